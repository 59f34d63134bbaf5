"""From runs to figures with 95% intervals.

Slots are correlated, so intervals come from the means of long batches (Student's t, pooled over seeds).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from qswitch_env.arrays import Floats
from qswitch_env.errors import QSwitchError
from qswitch_env.slot_loop import delay_of_bin
from qswitch_env.trace import Trace
from qswitch_env.verdict import judge

Interval = tuple[float, float]


@dataclass(frozen=True)
class Metrics:
    """What runs of one scheduler measured. Backlog and delays are None unless `stable` is True."""

    stable: bool | None  # None: too short to tell
    growing_edges: list[int]
    throughput: float
    throughput_by_edge: list[float]
    backlog: float | None
    delay: float | None  # backlog over total demand (Little), in slots
    delay_p95: float | None  # first come, first served on each edge
    delay_p99: float | None
    intervals: dict[str, Interval | None]  # for throughput, backlog and delay
    observed_backlog: float  # the mean over these slots; no steady state unless stable
    entanglements: dict[str, float]  # the shares used, decohered and overflowed
    seconds_per_slot: float
    slots: int  # over all runs


def summarize(traces: Trace | Sequence[Trace]) -> Metrics:
    """Pool equally long runs of one scheduler on one switch, with different seeds."""
    runs = _as_runs(traces)
    slots = sum(run.slots for run in runs)
    stable, growing = judge(runs)
    by_edge = np.sum([run.served.sum(axis=0) for run in runs], axis=0) / slots
    backlog = float(sum(run.backlog.sum() for run in runs) / slots)
    demand = float(runs[0].demand.sum())
    low, high = _interval(backlog, _batch_means(runs, "backlog"))
    low = max(low, 0.0)
    least, most = _interval(float(by_edge.sum()), _batch_means(runs, "served"))
    has_delay = bool(stable) and demand > 0
    fates = np.sum([run.entanglement_fates for run in runs], axis=0)[1:]
    return Metrics(
        stable=stable,
        growing_edges=growing,
        throughput=float(by_edge.sum()),
        throughput_by_edge=by_edge.tolist(),
        backlog=backlog if stable else None,
        delay=backlog / demand if has_delay else None,
        delay_p95=_percentile(runs, 0.95) if stable else None,
        delay_p99=_percentile(runs, 0.99) if stable else None,
        intervals={
            "throughput": (max(least, 0.0), most),
            "backlog": (low, high) if stable else None,
            "delay": (low / demand, high / demand) if has_delay else None,
        },
        observed_backlog=backlog,
        entanglements=dict(
            zip(("used", "decohered", "overflowed"), (fates / max(fates.sum(), 1)).tolist(), strict=True)
        ),
        seconds_per_slot=sum(run.seconds for run in runs) / slots,
        slots=slots,
    )


def paired_difference(
    first: Trace | Sequence[Trace], second: Trace | Sequence[Trace]
) -> dict[str, tuple[float, Interval] | None]:
    """`first` less `second` on the same arrivals: (mean, 95% interval) for throughput and backlog.

    "backlog_ratio" is `first`'s backlog over `second`'s. Both backlog entries are None unless both are stable.
    """
    ours, theirs = _as_runs(first), _as_runs(second)
    traffic = [[(run.seed, run.warmup, run.slots, run.demand.tolist()) for run in runs] for runs in (ours, theirs)]
    if traffic[0] != traffic[1]:
        raise QSwitchError("the runs are not paired; use the same seeds, slots and demand for both")
    weights = np.concatenate([run.batch_slots for run in ours])

    def difference(field: str) -> tuple[float, Interval]:
        batches = _batch_means(ours, field) - _batch_means(theirs, field)
        mean = float(np.average(batches, weights=weights))
        return mean, _interval(mean, batches)

    found = {"throughput": difference("served"), "backlog": None, "backlog_ratio": None}
    if judge(ours)[0] and judge(theirs)[0]:
        found["backlog"] = difference("backlog")
        above, below = _batch_means(ours, "backlog"), _batch_means(theirs, "backlog")
        if base := float(np.average(below, weights=weights)):
            ratio = float(np.average(above, weights=weights)) / base
            found["backlog_ratio"] = ratio, _interval(ratio, (above - ratio * below) / base)  # the delta method
    return found


def _as_runs(traces: Trace | Sequence[Trace]) -> list[Trace]:
    runs = [traces] if isinstance(traces, Trace) else list(traces)
    alike = {(run.slots, run.demand.tobytes()) for run in runs}
    if len(alike) != 1 or len({run.seed for run in runs}) < len(runs):
        raise QSwitchError("give one or more runs with the same slots and demand, each with its own seed")
    return runs


def _batch_means(runs: Sequence[Trace], field: str) -> Floats:
    return np.concatenate([getattr(run, field).sum(axis=1) / run.batch_slots for run in runs])


def _interval(mean: float, batches: Floats) -> Interval:
    half = float(stdtrit(len(batches) - 1, 0.975) * batches.std(ddof=1) / np.sqrt(len(batches)))
    return mean - half, mean + half


def _percentile(runs: Sequence[Trace], share: float) -> float | None:
    histogram = np.zeros(max(len(run.delays) for run in runs))
    for run in runs:
        histogram[: len(run.delays)] += run.delays
    if not histogram.any():
        return None
    return delay_of_bin(int(np.searchsorted(np.cumsum(histogram), share * histogram.sum())))
