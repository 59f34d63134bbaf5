"""How often the score's interval holds the true score. It rewrites the table in docs/methods/statistics.md.

Each case is a known law of scores on each task, from which a few runs are drawn, as one `bench` would give them.
"""

import numpy as np
from pages import ROOT, publish, unfinished_rows

from baselines import make_scheduler
from qswitch_env import TASKS, Switch, simulate
from qswitch_suite.common import statistics
from qswitch_suite.common.scores import score_matrix
from qswitch_suite.leaderboard.rules import checked_entries
from qswitch_suite.leaderboard.standings import standings
from qswitch_suite.reports.tables import Table

REPEATS, POPULATION, RUNS = 1000, 3000, (2, 3, 5)
ROWS = unfinished_rows("score-intervals")


@ROWS.cache
def real_runs() -> np.ndarray:
    """A row has one seed on all tasks, as in `bench`, so the tasks' scores may be correlated."""

    def backlogs(name: str, switch: Switch) -> list[int]:
        scheduler = make_scheduler(name, switch)
        return [simulate(switch, scheduler, 20_000, seed=seed).backlog.sum() for seed in range(150)]

    return np.transpose([np.divide(backlogs("price", task), backlogs("maxweight", task)) for task in TASKS["exact-v0"]])


def laws(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Many runs × 24 tasks."""
    shape, means = (POPULATION, 24), rng.uniform(0.6, 1, 24)
    skewed = (means - rng.exponential(rng.uniform(0.01, 0.1, 24), shape)).clip(0)
    rows = standings(checked_entries([ROOT / "leaderboard"]), "exact-v0", "backlog")["results"]
    stock = np.concatenate([score_matrix(row["tasks"]) for row in rows if row["steps"] and not row["uses_simulator"]])
    return {
        "real runs of MaxWeight beside price, on 150 traffic seeds": real_runs(),
        "skewed noise, as from training": skewed,
        "the same, and two runs in five fail": skewed * (rng.random(shape) > rng.uniform(0, 0.8, 24)),
        "one network for each seed, better or worse on all tasks": skewed + rng.normal(0, 0.05, (POPULATION, 1)),
        "the stock learners' real runs, pooled": stock[rng.integers(len(stock), size=shape), np.arange(24)],
    }


def coverage(every_run: np.ndarray, runs: int, rng: np.random.Generator) -> float:
    truth = statistics.interquartile_mean(every_run)
    samples = every_run[rng.integers(len(every_run), size=(REPEATS, runs))]
    return float(np.mean([low <= truth <= high for low, high in map(statistics.jackknife_interval, samples)]))


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    lines = [[name, *(f"{coverage(law, n, generator):.1%}" for n in RUNS)] for name, law in laws(generator).items()]
    table = Table(["scores on 24 tasks", *(f"{n} runs a task" for n in RUNS)], lines)
    publish("docs/methods/statistics.md", "score coverage", table.as_markdown())
    ROWS.clear(warn=False)
