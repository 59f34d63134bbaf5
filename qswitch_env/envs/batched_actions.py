"""A vector environment's action space: Gymnasium's own, whose `sample` also takes a mask with a row for each copy."""

import copy
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space


class _Matchings(spaces.MultiDiscrete):
    """Gymnasium wants the rows as a tuple."""

    def sample(self, mask: Any = None, *others: Any, **keywords: Any) -> Any:
        return super().sample(tuple(mask) if isinstance(mask, np.ndarray) else mask, *others, **keywords)


class _ByEdge(spaces.Box):
    """Gymnasium batches actions by edge as a `Box`, which takes no mask."""

    def __init__(self, batched: spaces.Box, single: spaces.Space[Any]) -> None:
        super().__init__(batched.low, batched.high, dtype=batched.dtype.type, seed=batched.np_random)
        self._single = copy.deepcopy(single)

    def sample(self, mask: Any = None, *others: Any, **keywords: Any) -> Any:
        if mask is None:
            return super().sample(None, *others, **keywords)
        self._single.seed(int(self.np_random.integers(2**32)))
        return np.stack([self._single.sample(row) for row in mask])


def batched_actions(single: spaces.Space[Any], copies: int) -> spaces.Space[Any]:
    batched: Any = batch_space(single, copies)
    if isinstance(batched, spaces.MultiDiscrete):
        return _Matchings(batched.nvec, batched.dtype.type, seed=batched.np_random)
    return _ByEdge(batched, single)
