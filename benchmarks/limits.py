"""How often the limit's interval misses a limit that is known exactly. Rewrites the table of docs/methods/limit.md."""

import os
import sys

import numpy as np
from joblib import Parallel, delayed
from pages import ROOT, publish

from qswitch_env.simulation.limit import measure_limit
from qswitch_suite.reports.tables import Table

os.environ["PYTHONPATH"] = str(ROOT / "tests" / "support")  # for the workers too
sys.path.append(os.environ["PYTHONPATH"])
from known_limits import CASES

RUNS, SLOTS = 50, 32_000_000


def measure(name: str) -> list[str]:
    switch, build, exact = CASES[name]()
    found = [measure_limit(switch, build, slots=SLOTS, seed=seed, reads_demand=False) for seed in range(RUNS)]
    limits, (low, high) = np.array([each.limit for each in found]), np.transpose([each.interval for each in found])
    unsure = sum(each.sustained >= exact or (each.unstable_at or np.inf) <= exact for each in found)
    return [
        name,
        f"{exact:.4f}",
        f"{limits.mean() - exact:+.4f}",
        f"{np.maximum(limits - low, high - limits).mean():.4f}",
        f"{np.mean((exact < low) | (exact > high)):.0%}",
        str(unsure),
        f"{np.mean([each.slots_played for each in found]) / 1e6:.2f}",
    ]


if __name__ == "__main__":
    rows = Parallel(-1)(delayed(measure)(name) for name in CASES)
    header = ["case", "exact limit", "mean error", "mean ±", "intervals that miss", "wrong sure loads", "million slots"]
    publish("docs/methods/limit.md", "coverage", Table(header, rows).as_markdown())
