"""One score from a matrix of runs × tasks, as Agarwal and others propose (arXiv 2108.13264)."""

import numpy as np

from qswitch_env.common.arrays import Floats

_RESAMPLES = 10_000


def interquartile_mean(scores: Floats) -> float:
    return float(_middle_half(scores.reshape(1, -1))[0])


def bootstrap_interval(scores: Floats) -> list[float]:
    """95% for the interquartile mean. Runs are drawn again within each task, since the tasks are fixed."""
    runs, tasks = scores.shape
    drawn = np.random.default_rng(0).integers(runs, size=(_RESAMPLES, runs, tasks))
    return np.quantile(_middle_half(scores[drawn, np.arange(tasks)].reshape(_RESAMPLES, -1)), [0.025, 0.975]).tolist()


def _middle_half(rows: Floats) -> Floats:
    cut = rows.shape[1] // 4
    return np.asarray(np.sort(rows)[:, cut : rows.shape[1] - cut].mean(axis=1))
