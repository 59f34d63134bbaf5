"""Running agents' jobs as cells, on any switches: what they would cost, what can be reused, and who failed."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from qswitch_env import QSwitchError, Switch
from qswitch_env.common.waiting import duration, log
from qswitch_suite.common.dependencies import FileDigests, changed_between
from qswitch_suite.common.results import Problem
from qswitch_suite.loading.agent_spec import AgentSpec, SchedulerOptions
from qswitch_suite.storage.cells import CELLS_FOLDER, Cell, Outcome, cell_path, save_outcome, saved_outcome
from qswitch_suite.sweeps.attempt import Finished
from qswitch_suite.sweeps.measurements import probe_behaviour, time_agent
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
    where: str = ""  # ends the reason, if it fails
    is_pilot: bool = False  # pilots run first, and if one fails, its agent's other jobs do not run


@dataclass(kw_only=True)
class Sweep:
    """It collects who was left out, and who failed."""

    way_to_fit: ClassVar[str] = "raise --time-limit"

    options: SchedulerOptions
    workers: Workers
    folder: Path | None
    left_out: list[Problem] = field(default_factory=list)
    failures: list[Problem] = field(default_factory=list)
    _timings: dict[tuple[str, int], float] = field(default_factory=dict)

    def cost(self, agent: AgentSpec, switch: Switch, load: float | None, slots: int) -> float | None:
        """Rough seconds for the agent's `slots`, or None if it is left out."""
        try:
            seconds = agent.setup_seconds(switch, self.options) + self._timed_slot(agent, switch, slots) * slots
            if seconds <= self.workers.time_limit:
                return seconds
            reason = f"it would take about {duration(seconds)}; {self.way_to_fit}"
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
        for index, outcome in self._pilots_first(jobs, pending):
            outcomes[index] = outcome
            if index in paths and outcome.value is not None:
                save_outcome(paths[index], outcome)
            report(len(outcomes), len(cells))
        files: dict[str, FileDigests] = {job.agent.label: dict(job.agent.files) for job in jobs}
        return [self._value(job, outcomes[index], files[job.agent.label]) for index, job in enumerate(jobs)]

    def _pilots_first(self, jobs: Sequence[Job], cells: Mapping[int, Cell]) -> Finished:
        spread, failed = self.workers.are_worthwhile(list(cells.values())), set()
        pilots = {index: cell for index, cell in cells.items() if jobs[index].is_pilot}
        for index, outcome in self.workers.run(pilots, spread) if pilots else ():
            failed |= {jobs[index].agent.label} if outcome.error else set()
            yield index, outcome
        others = {index: cell for index, cell in cells.items() if index not in pilots}
        hopeless = {index for index in others if jobs[index].agent.label in failed}
        yield from ((index, Outcome()) for index in hopeless)
        yield from self.workers.run({index: others[index] for index in others if index not in hopeless}, spread)

    def _timed_slot(self, agent: AgentSpec, switch: Switch, slots: int) -> float:
        """A user's agent is timed once for each size of switch. If that trial fails, its run will say why."""
        guess, key = agent.slot_seconds(switch, self.options), (agent.label, len(switch.edges).bit_length())
        if agent.is_users and agent.kind != "learner" and key not in self._timings:
            cell = self._cell(Job(time_agent, agent, switch, arguments=(), seconds=guess * slots))
            spread = self.workers.are_worthwhile([cell, cell])  # where its runs will be, in case it kills its process
            ((_, outcome),) = self.workers.run({0: cell}, spread)
            self._timings[key] = outcome.value or guess
        return self._timings.get(key, guess)

    def _cell(self, job: Job) -> Cell:
        title = job.agent.label + (f" at load {job.load:.3g}" if job.load else f" on {job.switch.name}")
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
            if cell.watched and cell.portable and job.agent.kind != "learner"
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
            problems.append(Problem(agent=job.agent.label, load=job.load, reason=outcome.error + job.where))
            if job.seed is not None:
                problems[-1]["seed"] = job.seed
        return outcome.value
