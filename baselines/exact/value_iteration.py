"""Relative value iteration on all cores, with its limits and its progress."""

import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from decimal import Decimal
from functools import wraps
from itertools import pairwise
from typing import Any, ParamSpec, TypeVar

import numba

from baselines.exact.factored import FactoredMdp, Values, apply_axis, axis_buffers, improve, is_tight, sweep
from qswitch_env.common.arrays import Floats
from qswitch_env.common.values import checked_count, checked_positive
from qswitch_env.common.waiting import log
from qswitch_env.errors import TooLargeError

MEMORY_LIMIT = 2.0  # GB
MAX_SWEEPS = 1_000_000
_STATES_FOR_THREADS = 150_000
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Solution:
    """What an exact solver found.

    Attributes:
        value: its best estimate, in the units that the solver states.
        bounds: a lower and an upper bound, which hold whether or not it converged.
        converged: whether the bounds lie within the tolerance.
        states: how many the MDP has.
    """

    value: float
    bounds: tuple[float, float]
    converged: bool
    states: int


def check_memory(what: str, states: int, memory_limit: float, instead: str, arrays: int = 3, extra: int = 0) -> None:
    """Refuse, before anything is allocated, `arrays` floats a state and `extra` bytes that exceed the limit."""
    needed, limit = 8 * arrays * states + extra, checked_positive("memory_limit", memory_limit)
    installed = _installed_gigabytes()
    if needed > min(limit, installed) * 1e9:
        count = f"{states:,}" if states < 10**15 else f"{Decimal(states):.1e}"
        past = f"the limit of {limit:g} GB; use {instead}, or raise --memory-limit"
        if limit > installed:
            past = f"this machine's {installed:.3g} GB; use {instead}"
        raise TooLargeError(f"{what} has {count} states and needs {Decimal(needed) / 10**9:.3g} GB, past {past}")


def _installed_gigabytes() -> float:
    """Linux grants more memory than it has and kills the process later, so asking for it proves nothing."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    except (AttributeError, ValueError, OSError):
        return math.inf


def within_memory(solve: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Turn running out of memory, under a limit set too high, into a refusal."""

    @wraps(solve)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return solve(*arguments, **keywords)
        except MemoryError:
            raise TooLargeError("the exact solver ran out of memory; lower --memory-limit, or use price") from None

    return guarded


def sweep_seconds(states: int, axes: int, actions: int) -> float:
    """A rough cost on one core. A formula and not a timing, so that every machine makes the same choices."""
    return 1e-9 * min(states, 10**30) * (2 * axes + 0.25 * min(actions, 10**30))


def iterate(
    mdp: FactoredMdp, rewards: Floats, values: Values, label: str, tolerance: float, max_sweeps: int, unit: float = 1.0
) -> Solution:
    """Sweep `values` in place until the bounds on the gain meet. Progress goes to the "qswitch" logger."""
    checked_positive("tolerance", tolerance)
    checked_count("max_sweeps", max_sweeps)
    states, threads = len(values.relative), numba.config.NUMBA_NUM_THREADS
    done, reported = 0, time.monotonic()
    with ThreadPoolExecutor(threads) as pool:
        while True:
            if states >= _STATES_FOR_THREADS and threads > 1:
                (least, largest), count = _shared_sweep(pool, threads, mdp, rewards, values), 1
            else:  # in short bursts, so that Ctrl-C is heard
                burst = min(max_sweeps - done, math.ceil(5e6 / states))
                least, largest, count = sweep(mdp, rewards, values, tolerance, unit, burst)
            done += count
            converged = is_tight(least, largest, tolerance, unit)
            if converged or done >= max_sweeps:
                return Solution((least + largest) / 2, (least, largest), converged, states)
            if time.monotonic() - reported > 2:
                log.info("%s: %s states, sweep %d, bounds %.2g apart", label, f"{states:,}", done, largest - least)
                reported = time.monotonic()


def _shared_sweep(
    pool: ThreadPoolExecutor, threads: int, mdp: FactoredMdp, rewards: Floats, values: Values
) -> tuple[float, float]:
    """The kernels release the GIL, so plain threads share each pass."""

    def in_parts(function: Callable[..., Any], total: int, *arguments: Any) -> list[Any]:
        first, *others = pairwise(total * part // threads for part in range(threads + 1))
        running = [pool.submit(function, *arguments, *part) for part in others]
        return [function(*arguments, *first), *(future.result() for future in running)]

    for axis, size in enumerate(mdp.axes.sizes.tolist()):
        source, target = axis_buffers(values, axis, len(mdp.axes.sizes))
        in_parts(apply_axis, len(source) // size, mdp.axes, axis, source, target)
    bounds = in_parts(improve, len(mdp.row_cost), mdp, rewards, values)
    return min(least for least, _ in bounds), max(largest for _, largest in bounds)
