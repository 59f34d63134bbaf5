"""The highest load that each agent holds."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import cast

from baselines.common.frames import DEFAULT_FRAME
from baselines.exact.value_iteration import MEMORY_LIMIT
from qswitch_env.common.limits import MAX_SLOTS
from qswitch_env.common.values import checked_count
from qswitch_env.loading import SwitchSource, load_switch
from qswitch_env.schedulers.policies.runs import independent_runs
from qswitch_suite.common.results import StabilityResults, StabilityRow
from qswitch_suite.loading.agent_spec import SchedulerOptions
from qswitch_suite.loading.resolve import Agents
from qswitch_suite.sweeps.experiment import Experiment
from qswitch_suite.sweeps.measurements import find_highest_load
from qswitch_suite.sweeps.run_lengths import search_slots, slowness
from qswitch_suite.sweeps.sweep import Job
from qswitch_suite.sweeps.workers import TIME_LIMIT, Workers

_FULL_RUNS_A_SEARCH = 4


@independent_runs()
def stability(
    switch: SwitchSource,
    agents: Agents,
    *,
    slots: int | None = None,
    seed: int = 0,
    mode: str | None = None,
    plain: bool = False,
    allow_pickle: bool = False,
    frame: int | str = DEFAULT_FRAME,
    solver: str | None = None,
    out: str | Path | None = None,
    force: bool = False,
    jobs: int | None = None,
    cluster: str | None = None,
    memory_limit: float = MEMORY_LIMIT,
    time_limit: float = TIME_LIMIT,
    progress: Callable[[int, int], None] | None = None,
) -> StabilityResults:
    """Search the loads 0.01 to 0.99 for the highest that each agent holds.

    Args:
        slots: the longest run. By default 8 million; fewer for slow agents, and more for slow hardware.
        seed: of the traffic.
        switch, agents, mode, plain, allow_pickle, frame, solver, out, force, jobs, cluster, memory_limit,
            time_limit, progress: as for `compare`.

    Returns:
        What `qswitch stability --json` prints. In each of "results", as shares of the capacity, "sustained" is
        the highest load shown stable, so it errs low, and "unstable_at" the lowest tried whose queues grew.
    """
    seed = checked_count("seed", seed, least=0)
    slots = None if slots is None else checked_count("slots", slots, least=10_000, most=MAX_SLOTS)
    workers = Workers(jobs, cluster, progress, time_limit)
    switch, options = load_switch(switch, any_unit=True), SchedulerOptions(frame, solver, memory_limit, plain)
    experiment = Experiment.of(switch, agents, options, workers, out, force, mode, allow_pickle)
    switch, capacity = experiment.scale.switch, experiment.scale.capacity
    lengths = [
        slots or search_slots(slowness(switch, capacity), experiment.slot_seconds(agent)) for agent in experiment.agents
    ]
    searches = list(zip(experiment.agents, lengths, strict=True))
    plan = experiment.plan(
        "stability", [seed], [(agent.label, None, length) for agent, length in searches], slots=slots
    )
    outputs = experiment.claim(plan)

    with outputs.held() if outputs else nullcontext():
        entered = [
            Job(find_highest_load, agent, switch, arguments=(capacity, seed, length), seconds=seconds)
            for agent, length in searches
            if (seconds := experiment.cost(agent, switch, None, _FULL_RUNS_A_SEARCH * length)) is not None
        ]
        outcomes = zip(entered, experiment.run(entered), strict=True)
        rows = [
            cast(StabilityRow, {"agent": job.agent.label, "mode": job.agent.mode, **found})
            for job, found in outcomes
            if found
        ]
        results: StabilityResults = {**experiment.context(plan), "kind": "stability", "results": rows}
        if outputs and rows:
            from qswitch_suite.reports.writing import write_stability  # Matplotlib is slow to import

            write_stability(results, outputs)
    return results
