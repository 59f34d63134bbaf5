"""Checks on the states that callers hand in. Kernels check no bounds, so every state passes here first."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qswitch_env.common.arrays import Ints
from qswitch_env.common.limits import MAX_REQUESTS
from qswitch_env.common.values import check_keys
from qswitch_env.errors import QSwitchError, brief
from qswitch_env.switch import Switch

START_KEYS = ("entanglements", "requests")


def checked_state(switch: Switch, entanglements: object, requests: object) -> tuple[Ints, Ints]:
    """One state, as new arrays."""
    levels, queues = _counts(entanglements, switch.buffer), _counts(requests, _most_requests(switch))
    if levels is None or queues is None or (levels.ndim, queues.ndim) != (1, 1):
        raise QSwitchError(
            f"entanglements {brief(entanglements)} and requests {brief(requests)} are no state of {switch.name}; "
            f"give whole numbers for its {len(switch.nodes)} nodes, then for its {len(switch.edges)} edges"
        )
    return levels, queues


def checked_observations(switch: Switch, observations: Any) -> Ints:
    """One observation or a batch, as a row for each."""
    top = np.concatenate([switch.buffer, _most_requests(switch)])
    rows = _counts(observations, top)
    if rows is None or rows.ndim > 2 or not rows.size:
        raise QSwitchError(
            f"observation {brief(observations)} is no state of {switch.name}; pass its {len(top)} raw counts"
        )
    return np.atleast_2d(rows)


def start_state(switch: Switch, options: Mapping[str, Any] | None, copies: int = 1) -> Ints:
    """The counts that `options` ask for: one state for all copies, or a row for each."""
    options = options or {}
    tops = {"entanglements": switch.buffer, "requests": _most_requests(switch)}
    check_keys("key", options, START_KEYS, "options: ")
    parts = []
    for key, top in tops.items():
        counts = _counts(options.get(key, np.zeros_like(top)), top)
        if counts is None or counts.shape not in (top.shape, (copies, len(top))):
            span = "one for each edge, 0 or more" if key == "requests" else "from 0 to each node's buffer"
            raise QSwitchError(f"{key} is {brief(options[key])}; give {len(top)} whole numbers, {span}")
        parts.append(np.broadcast_to(counts, (copies, len(top))))
    return np.ascontiguousarray(np.hstack(parts))


def _most_requests(switch: Switch) -> Ints:
    return np.full(len(switch.edges), MAX_REQUESTS)


def _counts(given: object, top: Ints) -> Ints | None:
    """`given` if its last axis holds whole numbers from 0 to `top`."""
    try:
        numbers = np.asarray(given)
        numbers = numbers if numbers.dtype.kind == "i" else numbers.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        return None
    if numbers.shape[-1:] != top.shape or not ((numbers >= 0) & (numbers <= top)).all():
        return None
    counts = numbers.astype(np.int64, order="C")
    return counts if numbers.dtype.kind == "i" or (counts == numbers).all() else None
