"""`greedy`: longest queue first."""

import numpy as np

from qswitch_env.common.arrays import Array, Ints
from qswitch_env.engine.actions import longest_first
from qswitch_env.engine.compilation import kernel
from qswitch_env.schedulers.compiled import CompiledScheduler


@kernel
def _greedy(busy: Ints, edges: Array, slot: int, levels: Ints, requests: Ints, matching: Ints) -> int:
    return longest_first(edges, requests, levels, requests, busy, matching)


class Greedy(CompiledScheduler):
    """Longest queue first; ties go to the lowest index."""

    decide = _greedy

    def new_policy(self, stream: int) -> Ints:
        return np.zeros(len(self.switch.nodes), np.int64)
