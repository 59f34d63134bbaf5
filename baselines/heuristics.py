"""MaxWeight, longest queue first, and a random maximal matching. All three choose among servable edges."""

from typing import Any, NamedTuple

import numpy as np

from baselines.matching import Matcher, MatchingScheduler, match
from qswitch_env.actions import keep_disjoint, longest_first
from qswitch_env.arrays import Array, Floats, Ints
from qswitch_env.compilation import kernel, small_kernel
from qswitch_env.dynamics import Model, is_servable
from qswitch_env.randomness import uniform
from qswitch_env.slot_loop import CompiledScheduler, Run, run_slots


class _MaxWeightPolicy(NamedTuple):
    matcher: Matcher
    swap_success: Floats


@small_kernel
def _max_weight(policy: _MaxWeightPolicy, edges: Array, slot: int, levels: Ints, requests: Ints, matching: Ints) -> int:
    for e in range(len(edges)):
        policy.matcher.weights[e] = is_servable(edges, e, levels, requests) * requests[e] * policy.swap_success[e]
    return match(policy.matcher, edges, matching)


@kernel
def _max_weight_loop(policy: Any, model: Model, run: Run, stream: int, slot: int, stop: int) -> int:
    return run_slots(_max_weight, policy, model, run, stream, slot, stop)


class MaxWeight(MatchingScheduler):
    """The matching with the largest sum of queue length × swap success."""

    decide, loop = _max_weight, _max_weight_loop

    def new_policy(self, stream: int) -> _MaxWeightPolicy:
        return _MaxWeightPolicy(self.new_matcher(), np.array(self.switch.swap_success))


@kernel
def _greedy(busy: Ints, edges: Array, slot: int, levels: Ints, requests: Ints, matching: Ints) -> int:
    return longest_first(edges, requests, levels, requests, busy, matching)


@kernel
def _greedy_loop(policy: Any, model: Model, run: Run, stream: int, slot: int, stop: int) -> int:
    return run_slots(_greedy, policy, model, run, stream, slot, stop)


class Greedy(CompiledScheduler):
    """Longest queue first; ties go to the lowest index."""

    decide, loop = _greedy, _greedy_loop

    def new_policy(self, stream: int) -> Ints:
        return np.zeros(len(self.switch.nodes), np.int64)


@kernel
def _random(policy: tuple[int, Ints], edges: Array, slot: int, levels: Ints, requests: Ints, matching: Ints) -> int:
    stream, busy = policy
    count = 0
    for e in range(len(edges)):
        if is_servable(edges, e, levels, requests):
            place = int(uniform(stream, slot * len(edges) + e) * (count + 1))  # Fisher-Yates, inside out
            matching[count] = matching[place]
            matching[place] = e
            count += 1
    return keep_disjoint(edges, matching[:count], busy)


@kernel
def _random_loop(policy: Any, model: Model, run: Run, stream: int, slot: int, stop: int) -> int:
    return run_slots(_random, policy, model, run, stream, slot, stop)


class RandomMaximal(CompiledScheduler):
    """The servable edges in random order, each taken if it still fits."""

    decide, loop = _random, _random_loop

    def new_policy(self, stream: int) -> tuple[int, Ints]:
        return stream, np.zeros(len(self.switch.nodes), np.int64)
