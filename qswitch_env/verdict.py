"""Whether runs show stable queues, growing queues, or are too short to tell."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from qswitch_env.arrays import Array
from qswitch_env.trace import BATCHES, Trace

_FEWEST_SLOTS = 2000
_FALSE_ALARM = 1e-3
# The variance of a queue's batch means over its variance from slot to slot. It is near 1 for a queue that
# wanders, and falls below this once a batch outlasts the queue's memory about 3.6 times. A queue at exactly its
# capacity passes in about one run in a thousand.
_SETTLED_RATIO = 0.4


def judge(traces: Sequence[Trace]) -> tuple[bool | None, list[int]]:
    """True, False or None (too short to tell), and the edges whose queues grow in any of the runs."""
    if min(trace.slots for trace in traces) < _FEWEST_SLOTS:
        return None, []
    growing = np.any([_growing(trace) for trace in traces], axis=0)
    if growing.any():
        return False, np.flatnonzero(growing[:-1]).tolist()
    return (True if _settled(traces) else None), []


def _growing(trace: Trace) -> Array:
    """For each edge, and last for their sum: growth that is significant and does not level off."""
    steps = np.diff(np.column_stack([trace.queues, trace.queues.sum(axis=1)]), axis=0)
    critical = stdtrit(BATCHES - 1, 1 - _FALSE_ALARM / (2 * steps.shape[1]))
    significant = steps.mean(axis=0) > critical * steps.std(axis=0, ddof=1) / np.sqrt(BATCHES)
    early, late = steps[: BATCHES // 2].sum(axis=0), steps[BATCHES // 2 :].sum(axis=0)
    return significant & (late > 0.5 * early)


def _settled(traces: Sequence[Trace]) -> bool:
    slots = sum(trace.slots for trace in traces)
    batch_means = np.concatenate([trace.backlog / trace.batch_slots[:, None] for trace in traces])
    mean = sum(trace.backlog.sum(axis=0) for trace in traces) / slots
    variance = np.maximum(sum(trace.backlog_squared for trace in traces) / slots - mean**2, 0)
    never_served = (mean > 0) & (sum(trace.served.sum(axis=0) for trace in traces) == 0)
    never_served &= np.any([trace.queues[-1] > 0 for trace in traces], axis=0)
    return bool((batch_means.var(axis=0) <= _SETTLED_RATIO * variance).all() and not never_served.any())
