"""Passes over an MDP's states, shared among the cores. The kernels release the GIL, so plain threads serve."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numba

from baselines.exact.solver.factored import Axes, Values, apply_axis, axis_buffers, expect

_STATES_FOR_THREADS = 150_000


class Passes(ThreadPoolExecutor):
    """No result depends on the number of threads."""

    def __init__(self, states: int) -> None:
        self.threads = numba.config.NUMBA_NUM_THREADS if states >= _STATES_FOR_THREADS else 1
        super().__init__(self.threads)

    def in_parts(self, function: Callable[..., Any], total: int, *arguments: Any) -> list[Any]:
        """`function(*arguments, start, stop)`, for ranges that make up `total`."""
        first, *others = pairwise(total * part // self.threads for part in range(self.threads + 1))
        running = [self.submit(function, *arguments, *part) for part in others]
        return [function(*arguments, *first), *(future.result() for future in running)]

    def bounds(self, function: Callable[..., tuple[float, float]], total: int, *arguments: Any) -> tuple[float, float]:
        """As `in_parts`, of a function that returns its least and its largest value."""
        leasts, largests = zip(*self.in_parts(function, total, *arguments), strict=True)
        return min(leasts), max(largests)

    def expect(self, axes: Axes, values: Values) -> None:
        if self.threads == 1:
            expect(axes, values)
            return
        for axis, size in enumerate(axes.sizes.tolist()):
            source, target = axis_buffers(values, axis, len(axes.sizes))
            self.in_parts(apply_axis, len(source) // size, axes, axis, source, target)
