"""The highest load that each agent holds."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from baselines.frames import DEFAULT_FRAME
from baselines.value_iteration import MEMORY_LIMIT
from qswitch_env.limits import MAX_SLOTS
from qswitch_env.loading import SwitchSource
from qswitch_env.values import checked_count
from qswitch_suite.measurements import find_highest_load
from qswitch_suite.roster import Agents, Tuning
from qswitch_suite.run_lengths import search_slots, slowness
from qswitch_suite.study import Job, Study
from qswitch_suite.workers import TIME_LIMIT, Workers

_FULL_RUNS_A_SEARCH = 4


def stability(
    switch: SwitchSource,
    agents: Agents,
    *,
    slots: int | None = None,
    seed: int = 0,
    frame: int | str = DEFAULT_FRAME,
    solver: str | None = None,
    out: str | Path | None = None,
    force: bool = False,
    jobs: int | None = None,
    cluster: str | None = None,
    memory_limit: float = MEMORY_LIMIT,
    time_limit: float = TIME_LIMIT,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Search the loads 0.01 to 0.99 for the highest that each agent holds.

    Args:
        slots: the longest run. By default 8 million; fewer for slow agents, and more for slow hardware.
        seed: of the traffic. The other arguments are `compare`'s.

    Returns:
        What `qswitch stability --json` prints. In each of "results", as shares of the capacity, "sustained" is
        the highest load shown stable, so it errs low, and "unstable_at" the lowest tried whose queues grew.
    """
    seed = checked_count("seed", seed, least=0)
    slots = None if slots is None else checked_count("slots", slots, least=10_000, most=MAX_SLOTS)
    workers = Workers(jobs, cluster, progress, time_limit)
    study = Study.of(switch, agents, Tuning(frame, solver, memory_limit), workers, out, force)
    switch, capacity = study.yardstick.switch, study.yardstick.capacity
    lengths = [slots or search_slots(slowness(switch, capacity), study.slot_seconds(agent)) for agent in study.agents]
    searches = list(zip(study.agents, lengths, strict=True))
    plan = study.plan("stability", [seed], [(agent.label, None, length) for agent, length in searches], slots=slots)
    outputs = study.claim(plan)

    entered = [
        Job(find_highest_load, agent, switch, (capacity, seed, length), seconds, place={})
        for agent, length in searches
        if (seconds := study.cost(agent, switch, None, _FULL_RUNS_A_SEARCH * length)) is not None
    ]
    rows = [
        {"agent": job.agent.label, **found} for job, found in zip(entered, study.run(entered), strict=True) if found
    ]
    results = study.results(plan, results=rows)
    if outputs and rows:
        from qswitch_suite.reports import write_stability  # Matplotlib is slow to import

        write_stability(results, outputs)
    return results
