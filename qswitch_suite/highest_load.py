"""The highest load that each agent holds."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from baselines.frames import DEFAULT_FRAME
from baselines.value_iteration import MEMORY_LIMIT
from qswitch_env import load_switch
from qswitch_env.loading import SwitchSource
from qswitch_env.values import checked_count, checked_positive
from qswitch_suite.measurements import find_highest_load
from qswitch_suite.roster import Tuning, resolve_agents
from qswitch_suite.study import TIME_LIMIT, Study, results_folder
from qswitch_suite.sweep import Workers
from qswitch_suite.yardstick import Yardstick

_RUN_SECONDS, _FEWEST_SLOTS, _MOST_SLOTS = 8, 200_000, 8_000_000
_FULL_RUNS_A_SEARCH = 4


def stability(
    switch: SwitchSource,
    agents: str | Sequence[Any] | Mapping[str, Any],
    *,
    slots: int | None = None,
    seed: int = 0,
    frame: int | str = DEFAULT_FRAME,
    solver: str | None = None,
    out: str | Path | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    memory_limit: float = MEMORY_LIMIT,
    time_limit: float = TIME_LIMIT,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Search the loads 0.01 to 0.99, and return what `qswitch stability --json` prints.

    "sustained" is the highest load shown stable, so it errs low, and "unstable_at" the lowest tried whose
    queues grew. `slots` is the longest run: by default 8 million, and fewer for slow agents. The other
    arguments are `compare`'s.
    """
    switch, tuning = load_switch(switch), Tuning(frame, solver, memory_limit)
    seed = checked_count("seed", seed, least=0)
    given = None if slots is None else checked_count("slots", slots, least=10_000)
    roster, workers = resolve_agents(agents, switch), Workers(jobs, cluster, progress)
    yardstick = Yardstick.of(switch, memory_limit)
    study = Study(yardstick, roster, tuning, workers, results_folder(out), checked_positive("time_limit", time_limit))

    def longest(per_slot: float) -> int:
        return given or int(round(min(max(_RUN_SECONDS / per_slot, _FEWEST_SLOTS), _MOST_SLOTS), -5))

    entered, cells = [], []
    for agent in roster:
        seconds = study.cost(agent, switch, None, lambda per_slot: _FULL_RUNS_A_SEARCH * longest(per_slot))
        if seconds is not None:
            length = longest(agent.cost(switch, tuning)[1])
            entered.append(agent)
            cells.append(study.cell(find_highest_load, agent, switch, seconds, yardstick.capacity, seed, length))
    outcomes = zip(entered, study.run(cells), strict=True)
    rows = [{"agent": agent.label, **outcome.value} for agent, outcome in outcomes if study.succeeded(outcome, agent)]
    results = study.results("stability", results=rows, seeds=[seed])
    if study.folder and rows:
        from qswitch_suite.reports import write_stability  # Matplotlib is slow to import

        write_stability(results, study.folder)
    return results
