"""One score from a matrix of runs × tasks, as Agarwal and others propose (arXiv 2108.13264)."""

import numpy as np
from scipy.special import stdtrit

from qswitch_env.common.arrays import Floats

_RESAMPLES, _NORMAL_95, _NO_VARIANCE = 10_000, 1.96, 1e-24


def interquartile_mean(scores: Floats) -> float:
    return float(_middle_half(scores.reshape(1, -1))[0])


def bootstrap_interval(scores: Floats) -> list[float]:
    """95% for the interquartile mean. Runs are drawn again within each task, since the tasks are fixed.

    The bootstrap's own percentiles are too narrow with few runs. So its variance gets Bessel's correction, and the
    interval is Student's, with Satterthwaite's degrees of freedom.
    """
    runs, tasks = scores.shape
    drawn = np.random.default_rng(0).integers(runs, size=(_RESAMPLES, runs, tasks))
    resampled = _middle_half(scores[drawn, np.arange(tasks)].reshape(_RESAMPLES, -1))
    error = resampled.std() * np.sqrt(runs / (runs - 1))
    by_task = np.clip(scores, *np.quantile(scores, [0.25, 0.75])).var(axis=0)  # the outer quarters do not move it
    telling_tasks = by_task.sum() ** 2 / (by_task**2).sum() if by_task.max() > _NO_VARIANCE else 1
    own, margin = interquartile_mean(scores), float(stdtrit((runs - 1) * telling_tasks, 0.975) * error)
    return [max(own - margin, 0.0), own + margin]


def propagated_interval(scores: Floats, intervals: Floats) -> list[float]:
    """95% for the interquartile mean of one run a task. Each is drawn from a normal law that fits its own interval."""
    noise = np.random.default_rng(0).standard_normal((_RESAMPLES, len(scores))) / _NORMAL_95
    sides = np.where(noise < 0, scores - intervals[:, 0], intervals[:, 1] - scores)
    low, high = np.quantile(_middle_half(scores + noise * sides), [0.025, 0.975]).tolist()
    own = interquartile_mean(scores)
    return [max(min(low, own), 0), max(high, own)]


def _middle_half(rows: Floats) -> Floats:
    cut = rows.shape[1] // 4
    return np.asarray(np.sort(rows)[:, cut : rows.shape[1] - cut].mean(axis=1))
