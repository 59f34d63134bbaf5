"""How often the limit's interval misses a limit that is known exactly. Rewrites the table of docs/methods/limit.md."""

import os
import sys

import numpy as np
from joblib import Parallel, delayed
from pages import ROOT, publish, unfinished_rows

from qswitch_env.simulation.limit import Limit, measure_limit
from qswitch_suite.reports.tables import Table

os.environ["PYTHONPATH"] = str(ROOT / "tests" / "support")  # for the workers too
sys.path.append(os.environ["PYTHONPATH"])
from known_limits import CASES, PERIODIC_CASES, UNEVEN_CASES, following_the_demand

FOLLOWER = "a rule that follows the demand"
EVERY_CASE = CASES | UNEVEN_CASES | {FOLLOWER: following_the_demand} | PERIODIC_CASES
RUNS, SLOTS = 50, 10_000_000
SHORT_BUDGETS = {
    "200,000 slots": {"slots": 200_000},
    "100,000 slots": {"slots": 100_000},
    "0.05 seconds": {"slots": SLOTS, "seconds": 0.05},
}
ROWS = unfinished_rows("limits")


@ROWS.cache
def measure(name: str) -> list[str]:
    switch, build, exact = EVERY_CASE[name]()

    def measured(first_seed: int, **budget: float) -> list[Limit]:
        seeds = range(first_seed, first_seed + RUNS)
        return [measure_limit(switch, build, seed=seed, reads_demand=name == FOLLOWER, **budget) for seed in seeds]

    def misses(found: list[Limit]) -> str:
        return f"{np.mean([not each.interval[0] <= exact <= each.interval[1] for each in found]):.0%}"

    ample = measured(0, slots=SLOTS)
    short = [measured(place * RUNS, **budget) for place, budget in enumerate(SHORT_BUDGETS.values(), 1)]
    limits, (low, high) = np.array([each.limit for each in ample]), np.transpose([each.interval for each in ample])
    everything = [each for found in (ample, *short) for each in found]
    row = [
        name,
        f"{exact:.4f}",
        f"{limits.mean() - exact:+.4f}",
        f"{np.maximum(limits - low, high - limits).mean():.3f}",
        f"{np.mean([each.slots_played for each in ample]) / 1e6:.2f}",
        *map(misses, (ample, *short)),
        str(sum(each.sustained >= exact or (each.unstable_at or np.inf) <= exact for each in everything)),
    ]
    print(" | ".join(row), file=sys.stderr, flush=True)
    return row


if __name__ == "__main__":
    rows = Parallel(-1)(delayed(measure)(name) for name in EVERY_CASE)
    header = ["case", "exact limit", "mean error", "mean ±", "million slots", "misses"]
    header += [*(f"misses in {budget}" for budget in SHORT_BUDGETS), "wrong sure loads"]
    publish("docs/methods/limit.md", "coverage", Table(header, rows).as_markdown())
    ROWS.clear(warn=False)
