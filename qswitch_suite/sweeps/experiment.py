"""What every comparison is made of: agents on one switch, their cells, and how their results start."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from baselines.exact.load_scale import LoadScale
from baselines.lp.coherence import guaranteed_load
from qswitch_env import QSwitchError, Switch, load_switch
from qswitch_env.loading import SwitchSource
from qswitch_suite.common.dependencies import FileDigests, changed_between
from qswitch_suite.common.packages import versions
from qswitch_suite.common.results import Context, Problem
from qswitch_suite.loading.agent_spec import AgentSpec, SchedulerOptions
from qswitch_suite.loading.resolve import Agents, resolve_agents
from qswitch_suite.storage.cells import CELLS_FOLDER, Cell, Outcome, cell_path, save_outcome, saved_outcome
from qswitch_suite.storage.outputs import Outputs
from qswitch_suite.storage.results_folder import FORMAT_VERSION, claim_folder
from qswitch_suite.sweeps.measurements import probe_behaviour, time_agent
from qswitch_suite.sweeps.progress import duration, log
from qswitch_suite.sweeps.workers import Workers

_SECONDS_WORTH_AN_ESTIMATE = 10


class Job(NamedTuple):
    """The call `function(agent, switch, options, *arguments)`."""

    function: Callable[..., Any]
    agent: AgentSpec
    switch: Switch
    arguments: tuple[Any, ...]
    seconds: float
    load: float | None = None
    seed: int | None = None


@dataclass
class Experiment:
    """Agents on one switch. It collects who was left out, and who failed."""

    scale: LoadScale
    agents: Sequence[AgentSpec]
    options: SchedulerOptions
    workers: Workers
    folder: Path | None
    force: bool = False
    left_out: list[Problem] = field(default_factory=list)
    failures: list[Problem] = field(default_factory=list)
    _timings: dict[str, float] = field(default_factory=dict)

    @staticmethod
    def of(
        switch: SwitchSource,
        agents: Agents,
        options: SchedulerOptions,
        workers: Workers,
        out: str | Path | None,
        force: bool,
        mode: str | None,
        allow_pickle: bool,
    ) -> "Experiment":
        switch = load_switch(switch)
        specs = resolve_agents(agents, switch, mode, allow_pickle)
        scale = LoadScale.of(switch, options.memory_limit)
        return Experiment(
            scale=scale,
            agents=specs,
            options=options,
            workers=workers,
            folder=None if out is None else Path(out),
            force=force,
        )

    def plan(self, kind: str, seeds: Sequence[int], runs: Sequence[Any], **asked: Any) -> dict[str, Any]:
        """What `claim_folder` takes. `asked` are the options on the runs' length, as the user gave them."""
        solver = self.options.solver
        asked["solver"] = solver if solver is None or isinstance(solver, str) else type(solver).__name__
        if sampled := [agent.label for agent in self.agents if agent.mode == "sampled"]:
            asked["sampled"] = sampled
        switch, frame = self.scale.switch.to_dict(), self.options.frame
        return {"kind": kind, "switch": switch, "seeds": list(seeds), "frame": frame, "asked": asked, "runs": runs}

    def claim(self, plan: Mapping[str, Any], is_training: bool = False) -> Outputs | None:
        return claim_folder(self.folder, plan, self.force, is_training) if self.folder else None

    def slot_seconds(self, agent: AgentSpec) -> float:
        return agent.slot_seconds(self.scale.switch, self.options)

    def costliest_slot(self) -> float:
        """Rough seconds a slot of the slowest agent that is within the time limit at a million slots."""
        costs = sorted(map(self.slot_seconds, self.agents))
        return max((cost for cost in costs if cost * 1e6 <= self.workers.time_limit), default=costs[0])

    def cost(self, agent: AgentSpec, switch: Switch, load: float | None, slots: int) -> float | None:
        """Rough seconds for the agent's `slots`, or None if it is left out."""
        try:
            seconds = agent.setup_seconds(switch, self.options) + self._timed_slot(agent, slots) * slots
            if seconds <= self.workers.time_limit:
                return seconds
            reason = f"it would take about {duration(seconds)}; lower --slots, or raise --time-limit"
        except QSwitchError as error:
            reason = str(error)
        self.left_out.append({"agent": agent.label, "load": load, "reason": reason})
        return None

    def run(self, jobs: Sequence[Job]) -> list[Any]:
        """Each job's value, or None where it failed. With a folder each is saved as it ends, for reuse."""
        cells = dict(enumerate(map(self._cell, jobs)))
        paths = self._paths(jobs, cells)
        outcomes = {index: outcome for index, path in paths.items() if (outcome := saved_outcome(path))}
        pending = {index: cell for index, cell in cells.items() if index not in outcomes}
        self._announce(jobs, pending)
        report = self.workers.progress or (lambda done, total: None)
        report(len(outcomes), len(cells))
        for index, outcome in self.workers.run(pending):
            outcomes[index] = outcome
            if index in paths and outcome.error is None:
                save_outcome(paths[index], outcome)
            report(len(outcomes), len(cells))
        files: dict[str, FileDigests] = {agent.label: dict(agent.files) for agent in self.agents}
        return [self._value(job, outcomes[index], files[job.agent.label]) for index, job in enumerate(jobs)]

    def context(self, plan: Mapping[str, Any]) -> Context:
        switch = self.scale.switch
        return Context(
            format_version=FORMAT_VERSION,
            switch=switch.to_dict(),
            capacity=self.scale.capacity,
            load_basis="exact" if self.scale.exact else "lp_bound",
            guarantee={"lp": guaranteed_load(switch), "lp23": guaranteed_load(switch, scaled=True)},
            seeds=plan["seeds"],
            frame=plan["frame"],
            asked=plan["asked"],
            left_out=self.left_out,
            failures=self.failures,
            versions=versions(),
        )

    def _timed_slot(self, agent: AgentSpec, slots: int) -> float:
        """A user's agent is timed once. If that trial fails, its run will say why."""
        if agent.is_users and agent.label not in self._timings:
            guess = self.slot_seconds(agent)
            cell = self._cell(Job(time_agent, agent, self.scale.switch, arguments=(), seconds=guess * slots))
            spread = self.workers.are_worthwhile([cell, cell])  # where its runs will be, in case it kills its process
            ((_, outcome),) = self.workers.run({0: cell}, spread)
            self._timings[agent.label] = outcome.value or guess
        return self._timings.get(agent.label) or self.slot_seconds(agent)

    def _cell(self, job: Job) -> Cell:
        title = job.agent.label + (f" at load {job.load:.3g}" if job.load else "")
        arguments = job.agent, job.switch, self.options, *job.arguments
        return Cell(
            job.function,
            arguments,
            title=title,
            seconds=job.seconds,
            portable=job.agent.is_portable,
            watched=job.agent.reads_files,
        )

    def _paths(self, jobs: Sequence[Job], cells: Mapping[int, Cell]) -> dict[int, Path]:
        """Where each job that may be reused is saved."""
        if self.folder is None:
            return {}
        behaviours = self._behaviours(jobs, cells)
        paths = {}
        for index, job in enumerate(jobs):
            acts = job.agent.identity(self.options)
            behaviour = behaviours.get((job.agent.label, job.switch), "")
            if acts is not None and behaviour is not None:
                identity = [job.function.__name__, acts, behaviour, job.switch.to_dict(), job.arguments]
                paths[index] = cell_path(self.folder, identity)
        return paths

    def _behaviours(self, jobs: Sequence[Job], cells: Mapping[int, Cell]) -> dict[tuple[str, Switch], str | None]:
        """A user's code can depend on more than its files, so how it acts now is part of its identity."""
        probes = {
            (job.agent.label, job.switch): replace(cell, function=probe_behaviour, arguments=cell.arguments[:3])
            for job, cell in zip(jobs, cells.values(), strict=True)
            if cell.watched and cell.portable
        }
        spread = self.workers.are_worthwhile(list(cells.values()))
        outcomes = dict(self.workers.run(dict(enumerate(probes.values())), spread))
        return {key: outcomes[index].value for index, key in enumerate(probes)}

    def _announce(self, jobs: Sequence[Job], pending: Mapping[int, Cell]) -> None:
        if self.folder and len(pending) < len(jobs):
            reused, place = len(jobs) - len(pending), self.folder / CELLS_FOLDER
            log.info("Reused %d of %d runs from %s; delete that folder to measure them again", reused, len(jobs), place)
        seconds = self.workers.wall_seconds([cell.seconds for cell in pending.values()])
        if seconds > _SECONDS_WORTH_AN_ESTIMATE:
            by_agent: dict[str, float] = defaultdict(float)
            for index, cell in pending.items():
                by_agent[jobs[index].agent.label] += cell.seconds
            slow = [f"{label} {duration(cost)}" for label, cost in by_agent.items() if cost > seconds / 4]
            log.info("This should take about %s%s", duration(seconds), f" ({', '.join(slow)})" if slow else "")

    def _value(self, job: Job, outcome: Outcome, files: FileDigests) -> Any:
        """`files` are those that the agent has read so far."""
        if changed := changed_between(files, outcome.files or {}):
            outcome = Outcome(error=f"its files changed during the sweep ({changed[0]}); run the sweep again")
        files.update(outcome.files or {})
        if outcome.error is not None:
            problems = self.left_out if outcome.too_large else self.failures
            problems.append(Problem(agent=job.agent.label, load=job.load, reason=outcome.error))
            if job.seed is not None:
                problems[-1]["seed"] = job.seed
        return outcome.value
