"""The compiled loop of a long simulation, and the base of the schedulers that run inside it."""

import copy
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from qswitch_env.arrays import Array, Floats, Ints
from qswitch_env.compilation import kernel, small_kernel, template
from qswitch_env.dynamics import Model, advance, build_model, request_arrivals
from qswitch_env.errors import QSwitchError
from qswitch_env.loading import SwitchSource
from qswitch_env.randomness import SCHEDULER, stream_of
from qswitch_env.scheduler import Scheduler
from qswitch_env.states import checked_state

NEEDS_PYTHON = -1
# Delays are counted exactly up to here, and beyond in bins 0.1% wide.
_EXACT_DELAYS, _BINS_PER_E_FOLD, _DELAY_BINS = 2048, 1000, 2048 + 22_000


class Run(NamedTuple):
    """A simulation's state and running totals. Their size does not depend on the number of slots."""

    entanglements: Ints
    requests: Ints
    matching: Ints
    just_served: Array
    backlog: Floats  # by edge, the sum over slots
    backlog_squared: Floats  # by edge, and last for the total
    served: Ints
    fates: Ints  # entanglements generated, used, decohered, overflowed
    delays: Ints  # a histogram
    oldest: Ints  # by edge: the slot in which its oldest request came, and how many of that slot are left


def new_run(entanglements: Ints, requests: Ints) -> Run:
    edges = len(requests)
    oldest = np.column_stack([np.full(edges, -1), requests])
    return Run(
        entanglements.copy(), requests.copy(), np.zeros(edges, np.int64), np.zeros(edges, np.int8),
        np.zeros(edges), np.zeros(edges + 1), np.zeros(edges, np.int64), np.zeros(4, np.int64),
        np.zeros(_DELAY_BINS, np.int64), oldest,
    )  # fmt: skip


def delay_of_bin(index: int) -> float:
    if index < _EXACT_DELAYS:
        return float(index)
    return float(round(_EXACT_DELAYS * math.exp((index - _EXACT_DELAYS + 0.5) / _BINS_PER_E_FOLD)))


@small_kernel
def play_slot(model: Model, run: Run, stream: int, slot: int, size: int) -> None:
    """Play the first `size` edges of `run.matching`, and add the slot to the totals."""
    total = 0
    for e in range(len(run.requests)):
        total += run.requests[e]
        queue = float(run.requests[e])
        run.backlog[e] += queue
        run.backlog_squared[e] += queue * queue
        run.oldest[e, 0] = run.oldest[e, 0] if queue else slot - 1
    run.backlog_squared[len(run.requests)] += float(total) * float(total)
    matching = run.matching[:size]
    fates = advance(model, stream, slot, run.entanglements, run.requests, matching, run.just_served)
    for fate in range(4):
        run.fates[fate] += fates[fate]
    for e in matching:
        if run.just_served[e]:
            run.served[e] += 1
            # First come, first served, without storing arrival times: the edge's arrivals are replayed.
            arrival, left = run.oldest[e, 0], run.oldest[e, 1]
            while left == 0:
                arrival += 1
                left = request_arrivals(model, stream, arrival, e)
            run.oldest[e, 0], run.oldest[e, 1] = arrival, left - 1
            delay = slot - arrival
            if delay > _EXACT_DELAYS:
                delay = _EXACT_DELAYS + int(_BINS_PER_E_FOLD * math.log(delay / _EXACT_DELAYS))
            run.delays[min(delay, _DELAY_BINS - 1)] += 1


@kernel
def play_one_slot(model: Model, run: Run, stream: int, slot: int, size: int) -> None:
    play_slot(model, run, stream, slot, size)


@template
def run_slots(
    decide: Callable[..., int], policy: Any, model: Model, run: Run, stream: int, slot: int, stop: int
) -> int:
    """Play until `stop`, or until `decide` needs Python. Returns the next slot to play."""
    while slot < stop:
        size = decide(policy, model.edges, slot, run.entanglements, run.requests, run.matching)
        if size == NEEDS_PYTHON:
            break
        play_slot(model, run, stream, slot, size)
        slot += 1
    return slot


class CompiledScheduler(Scheduler):
    """A scheduler whose rule is a kernel, so that a simulation needs no Python call in each slot.

    `decide(policy, edges, slot, entanglements, requests, matching)` writes edge indexes and returns
    their number, or `NEEDS_PYTHON` to have `assist` finish that slot. `loop` is `run_slots` bound to
    `decide`. `policy` is the tuple of arrays that `new_policy` makes for each run.
    """

    decide: ClassVar[Callable[..., int]]
    loop: ClassVar[Callable[..., int]]

    def __init__(self, switch: SwitchSource, *, actions: str | None = None) -> None:
        super().__init__(switch, actions=actions)
        self.edges = build_model(self.switch).edges
        self.policy: Any = None
        self.slot = 0

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "switch" and "edges" in vars(self) and value != self.switch:
            raise QSwitchError(f"this scheduler is built for {self.switch.name}; make a new one for another switch")
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo.update((id(part), part) for part in (self.switch, self.edges, *self.constants()))
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(self.__getstate__(), memo))  # type: ignore[call-overload]
        return twin

    def constants(self) -> tuple[Any, ...]:
        """Tables that no run changes, and that copies therefore share."""
        return ()

    def new_policy(self, stream: int) -> Any:
        raise NotImplementedError

    def assist(self, slot: int, entanglements: Ints, requests: Ints, matching: Ints) -> int:
        raise NotImplementedError

    def reset(self, seed: int = 0) -> None:
        super().reset(seed)
        self.policy = self.new_policy(stream_of(seed, SCHEDULER))
        self.slot = 0

    def schedule(self, entanglements: Ints, requests: Ints) -> Ints:
        if self.policy is None:
            self.reset()
        state = checked_state(self.switch, entanglements, requests)
        matching = np.empty(len(self.edges), np.int64)
        size = type(self).decide(self.policy, self.edges, self.slot, *state, matching)
        if size == NEEDS_PYTHON:
            size = self.assist(self.slot, *state, matching)
        self.slot += 1
        return np.sort(matching[:size])
