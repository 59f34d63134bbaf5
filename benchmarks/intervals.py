"""How often the 95% intervals miss an exact value. Rewrites that table of docs/methods/statistics.md."""

from collections.abc import Callable

import numpy as np
from joblib import Parallel, delayed
from pages import publish, unfinished_rows

from baselines import exact_capacity, least_backlog, make_scheduler
from qswitch_env import SCENARIOS, Switch, simulate, summarize
from qswitch_suite.reports.tables import Table

LENGTHS = (2_000, 20_000, 100_000, 1_000_000)
QUEUE_LOADS, BOTTLENECK_LOADS = (0.1, 0.5, 0.8, 0.9, 0.96, 0.98, 0.99), (0.5, 0.8, 0.9)
FIRST_SEED, RUNS, MOST_MISSES = 50_000, 400, 0.08
ROWS = unfinished_rows("intervals")


def single_queue(load: float) -> tuple[str, Switch, str, float]:
    """Geo/Geo/1, whose backlog is d(1 − d) / (s − d)."""
    demand = 0.5 * load
    switch = Switch([(0, 1)], generation=1, decoherence=0, buffer=1, demand=demand, swap_success=0.5)
    return "one edge", switch, "greedy", demand * (1 - demand) / (0.5 - demand)


def bottleneck(load: float) -> tuple[str, Switch, str, float]:
    switch = SCENARIOS["bottleneck"].scaled(load * exact_capacity("bottleneck").value)
    return "bottleneck", switch, "optimal", least_backlog(switch).value


@ROWS.cache
def row_for(case: Callable[[float], tuple[str, Switch, str, float]], load: float) -> tuple[list[str], float, float]:
    """The table's row, and the largest shares of runs whose backlog and throughput intervals missed."""
    name, switch, agent, exact = case(load)
    scheduler, cells, misses = make_scheduler(agent, switch), [], []
    for slots in LENGTHS:
        runs = [summarize(simulate(switch, scheduler, slots, seed=FIRST_SEED + run)) for run in range(RUNS)]
        printed = [run for run in runs if run.stable]
        missed = [
            sum(not low <= value <= high for low, high in (run.intervals[key] for run in group)) / RUNS
            for key, value, group in (("backlog", exact, printed), ("throughput", switch.demand.sum(), runs))
        ]
        misses.append(missed)
        cells.append(f"{missed[0]:.1%} ({len(printed) / RUNS:.0%})")
    margin = f"{np.median([run.intervals['backlog'][1] / run.backlog - 1 for run in printed]):.1%}"
    print(name, load, cells, misses, flush=True)
    return [name, f"{load:g}", f"{exact:.4g}", *cells, margin], *np.max(misses, axis=0)


def main() -> None:
    cases = [(single_queue, load) for load in QUEUE_LOADS] + [(bottleneck, load) for load in BOTTLENECK_LOADS]
    rows, backlog, throughput = zip(*Parallel(-1)(delayed(row_for)(*case) for case in cases[::-1])[::-1], strict=True)
    header = ["switch", "load", "exact backlog", *(f"{slots:,} slots" for slots in LENGTHS), "margin at a million"]
    summary = f"At worst {max(backlog):.1%} of runs miss the backlog, and {max(throughput):.1%} the throughput."
    publish("docs/methods/statistics.md", "coverage", f"{Table(header, rows).as_markdown()}\n{summary}")
    ROWS.clear(warn=False)
    if max(*backlog, *throughput) > MOST_MISSES:
        raise SystemExit(f"more than {MOST_MISSES:.0%} of runs missed")


if __name__ == "__main__":
    main()
