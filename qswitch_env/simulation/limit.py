"""A scheduler's limit: the largest load at which its queues stay bounded. See docs/methods/limit.md."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qswitch_env.common.arrays import Array, Floats
from qswitch_env.engine.states import start_state
from qswitch_env.schedulers.base import Scheduler
from qswitch_env.simulation.pace import round_slots
from qswitch_env.simulation.player import played
from qswitch_env.simulation.saturation import LONG_SHARE, Carried, SaturatedRun, typical_queue
from qswitch_env.switch import Switch

PRECISION = 0.01
_FOR_CHANCE = 0.8  # of the precision. The rest is for the queues being finite.
_GROWTH = 4
_LENGTHS = tuple(25 * _GROWTH**stage for stage in range(5))  # of the typical queue
_FEWEST_REQUESTS = (300, 2000, 2000)  # on a typical edge: in the first stage, the second, and any later one
_REQUESTS_TO_SETTLE = 100  # on a typical edge. A shorter stage shows only what cannot be held.
_REQUESTS_FOR_PRECISION = 200_000  # over all edges, roughly
_TRIES_TO_CATCH_UP, _AHEAD = 3, 3
_VERY_LONG, _TRIES_TO_BALANCE = (2000, 20_000), 6
_FIRST_TOLD, _TOLD_LESS = 0.9, 0.9
_SURE = 1.8  # a 95% margin times this is one of 99.9%
_SEEDS_APART = 2**64  # from stage to stage, and so from any seed that a user would name


class Limit(NamedTuple):
    """As shares of the capacity."""

    limit: float
    interval: tuple[float, float]  # 95%, and wider for the queues being finite
    sustained: float  # in hundredths: surely held
    unstable_at: float | None  # surely not; None from 1 on
    slots_played: int
    slots_needed: int | None  # for the precision, if they ran out
    doubt: str | None  # why the interval is wide, if it is not for lack of slots


class _Estimate(NamedTuple):
    limit: float
    low: float
    high: float
    margin: float = 0  # the part of the interval that is for chance
    doubt: str | None = None


def measure_limit(
    switch: Switch,
    build: Callable[[Switch], Scheduler],
    *,
    slots: int,
    seed: int = 0,
    precision: float = PRECISION,
    seconds: float = math.inf,
    reads_demand: bool = True,
    plain: bool = False,
    progress: Callable[[float], None] | None = None,
) -> Limit:
    """Measure it to ± `precision`, in at most `slots` slots and roughly `seconds`.

    `switch` is at load 1, and `build` gets it at any load.
    """
    stages = _Stages(switch, build, slots, seconds, seed, reads_demand, plain, progress or (lambda share: None))
    even = np.where(switch.demand > 0, _LENGTHS[0], 0)
    first = stages.play(even, _FIRST_TOLD, _FIRST_TOLD, margin=0.05, requests=_FEWEST_REQUESTS[0], share=0.1)
    follows = reads_demand and _follows_what_it_is_told(stages, first)
    found, last = (_by_telling if follows else _by_longer_queues)(stages, first, precision)
    return stages.result(_after_very_long_queues(stages, found, last, precision), precision)


def expected_slots(switch: Switch, precision: float) -> int:
    """Roughly what `measure_limit` plays."""
    for_precision = _REQUESTS_FOR_PRECISION * (PRECISION / precision) ** 2 / switch.demand.sum()
    return int(max(for_precision, 2 * sum(_FEWEST_REQUESTS) / _typical_demand(switch)))


def _typical_demand(switch: Switch) -> float:
    """That of a request's edge, on average."""
    return float(switch.demand @ switch.demand / switch.demand.sum())


def _by_longer_queues(stages: "_Stages", first: Carried, precision: float) -> tuple[_Estimate, Carried]:
    """From stage to stage, until that changes little. Also returns the last stage."""
    shorter = stages.go_on(first, _LENGTHS[1], 1.5 * precision, _FEWEST_REQUESTS[1], share=0.25)
    for length in _LENGTHS[2:]:
        last = stages.go_on(shorter, length, _FOR_CHANCE * precision, _FEWEST_REQUESTS[2], share=0.7)
        last, is_starved = _with_laggards_ahead(stages, last, length, precision)
        rest = _rest_of_trend(shorter, last)
        low = last.load - last.below + min(rest, 0)
        high = last.load + last.margin + max(rest, 0)
        is_precise = max(last.load - low, high - last.load) <= precision
        if is_precise or is_starved.any() or stages.slots_left < 1.5 * last.slots:
            break
        shorter = last
    limit, doubt = last.load, None
    if is_starved.any():
        edge = int(np.where(is_starved, last.by_edge, np.inf).argmin())
        limit, low = last.by_edge[edge], last.by_edge[edge] - last.margin_by_edge[edge]
        high = limit + last.margin_by_edge[edge] if limit == 0 else high  # less load might leave it more
        doubt = f"the queue of edge {edge} kept falling behind"
    return _Estimate(limit, low if stages.has_settled(last, last.load) else 0, high, last.margin, doubt), last


def _after_very_long_queues(stages: "_Stages", found: _Estimate, last: Carried, precision: float) -> _Estimate:
    for length in _VERY_LONG:
        start = last
        for _ in range(_TRIES_TO_BALANCE):
            probe = stages.probe(start, length, 3 * precision)
            found = found._replace(high=max(found.high, probe.by_edge.min() - _SURE * probe.margin))
            # A probe's buffers start empty, so a short one serves less anyway.
            least = found.low - precision if stages.has_settled(probe, last.load) else found.low / 2
            if probe.load + _SURE * probe.margin >= least:
                break
            # Queues so long would take ages to find the proportions that suit the scheduler, so move them that way.
            shortfall = 1 - np.minimum(probe.by_edge / max(last.load, precision), 1.5)
            start = start._replace(queues=probe.queues * np.exp(shortfall), is_lagging=shortfall > 0)
        else:
            doubt = f"it serves less once queues are about {length:,} long"
            found = found._replace(limit=probe.load, low=probe.load - probe.margin, doubt=doubt)
    return found


def _with_laggards_ahead(stages: "_Stages", last: Carried, length: float, precision: float) -> tuple[Carried, Array]:
    """A queue that lags may only be waiting for its turn. Made the longest, it catches up or shows a lower limit.

    Returns the stage to go by, and by edge whether it lagged to the end.
    """
    is_behind = last.is_lagging & (last.by_edge < last.load - precision)
    for _ in range(_TRIES_TO_CATCH_UP):
        if not is_behind.any():
            break
        ahead = last._replace(queues=np.where(is_behind, _AHEAD * last.queues.max(), last.queues))
        trial = stages.go_on(ahead, length, _FOR_CHANCE * precision, _FEWEST_REQUESTS[2], share=0.4)
        is_behind &= trial.is_lagging & (trial.by_edge < last.load - precision)
        if is_behind.any() or trial.load + trial.margin < last.load:
            last = trial
    return last, is_behind


def _rest_of_trend(shorter: Carried, longer: Carried) -> float:
    """What endless queues would add, if the error falls as 1 / length. One standard error is put down to chance."""
    step = longer.load - shorter.load
    beyond_chance = max(abs(step) - math.hypot(shorter.margin, longer.margin) / 2, 0)
    return math.copysign(beyond_chance, step) / (_GROWTH - 1)


def _follows_what_it_is_told(stages: "_Stages", first: Carried) -> bool:
    """Such as a scheduler that serves at a multiple of the demand. Its limit with one demand says little of another."""
    told_more, told_less = (
        stages.go_on(first, _LENGTHS[0], 0.015, _FEWEST_REQUESTS[0], share=0.1, told=told)
        for told in (first.load, _TOLD_LESS * first.load)
    )
    return abs(told_more.load - told_less.load) > 0.01 + _SURE * math.hypot(told_more.margin, told_less.margin)


def _by_telling(stages: "_Stages", first: Carried, precision: float) -> tuple[_Estimate, Carried]:
    """Bisect for the largest load that it carries when it is told that very load. Also returns that load's stage."""
    held, not_held, last = 0.0, 1.0, first
    while not_held - held > precision and stages.slots_left > 10 * first.slots:
        told = (held + not_held) / 2
        found = stages.go_on(first, _LENGTHS[2], precision / 2, _FEWEST_REQUESTS[2], 0.25, told)
        carried = found.by_edge.min(where=found.is_lagging, initial=found.load)
        if carried + found.margin < told:
            not_held = told
        elif carried - found.below > told and stages.has_settled(found, found.load):
            held, last = told, found
        else:
            break
    doubt = "what it serves follows the demand that it is told" if not_held - held > precision else None
    return _Estimate(held, held, not_held, doubt=doubt), last._replace(load=held)


class _Stages:
    """Runs that share a budget of slots and time. Each has its own traffic, and starts from given queues."""

    def __init__(
        self, switch: Switch, build: Callable[[Switch], Scheduler], slots: int, seconds: float, seed: int,
        reads_demand: bool, plain: bool, progress: Callable[[float], None],
    ) -> None:  # fmt: skip
        self._switch, self._build, self._seed, self._plain, self._progress = switch, build, seed, plain, progress
        self._scheduler = None if reads_demand else build(switch.scaled(_FIRST_TOLD))
        self._slots, self.slots_left, self._count = slots, slots, 0
        self._played, self._seconds_left, self._is_out_of_time = 0, seconds, False

    def slots_for(self, requests: int, load: float) -> float:
        """Those in which a typical edge gets so many."""
        return requests / (max(load, 0.25) * _typical_demand(self._switch))

    def has_settled(self, stage: Carried, load: float) -> bool:
        return stage.slots >= self.slots_for(_REQUESTS_TO_SETTLE, load)

    def go_on(
        self, before: Carried, length: float, margin: float, requests: int, share: float, told: float | None = None
    ) -> Carried:
        queues = _stretched(before, length)
        return self.play(queues, before.load, before.load if told is None else told, margin, requests, share, length)

    def probe(self, before: Carried, length: float, margin: float) -> Carried:
        """At a fixed demand, since queues so long hardly move."""
        queues = _stretched(before, length)
        return self.play(queues, before.load, before.load, margin, _FEWEST_REQUESTS[0], share=0.5, length=None)

    def play(
        self, queues: Floats, load: float, told: float, margin: float, requests: int, share: float,
        length: float | None = _LENGTHS[0],
    ) -> Carried:  # fmt: skip
        """For `requests` on a typical edge or more, until `margin`, in at most a `share` of the slots that are left."""
        switch, most = self._switch, max(int(share * self.slots_left), 1)
        scheduler = self._scheduler or self._build(switch.scaled(min(max(told, 0.01), 0.99)))
        least = self.slots_for(requests, load)
        self._count += 1
        found = played(
            lambda player: SaturatedRun(player, switch, load, length).play_until(margin, least, most),
            switch, scheduler, self._seed + self._count * _SEEDS_APART,
            start_state(switch, {"requests": np.rint(queues)})[0], most, self._plain,
        )  # fmt: skip
        self._spend(found)
        self._progress(1 - 0.7**self._count)
        return found

    def _spend(self, found: Carried) -> None:
        """Long queues can make a matching far harder to find, so only a stage itself tells what slots cost."""
        self._played += found.slots
        self._seconds_left -= found.seconds
        self.slots_left -= found.slots
        least = self.slots_for(4 * _REQUESTS_TO_SETTLE, found.load)  # or the stages to come would show nothing
        affordable = max(self._seconds_left * found.slots / found.seconds, least)
        if affordable < self.slots_left:
            self.slots_left, self._is_out_of_time = int(affordable), True

    def result(self, found: _Estimate, precision: float) -> Limit:
        """No limit lies above the capacity."""
        limit, low, high, margin, doubt = found
        limit, low, high = np.clip([limit, low - max(limit - 1, 0), high], 0, 1).tolist()
        widest = max(limit - low, high - limit, margin)
        surely_not = math.floor(100 * (high + (_SURE - 1) * margin) + 1) / 100
        if widest > precision and self._is_out_of_time:
            doubt = doubt or "the time was up; raise --time-limit"
        is_short = widest > precision and doubt is None
        needed = min(self._slots * (widest / precision) ** 2, 4 * expected_slots(self._switch, precision))
        return Limit(
            limit=limit,
            interval=(low, high),
            sustained=max(math.ceil(100 * (low - (_SURE - 1) * margin) - 1), 0) / 100,
            unstable_at=surely_not if surely_not < 1 else None,
            slots_played=self._played,
            slots_needed=round_slots(max(needed, 2 * self._slots)) if is_short else None,
            doubt=doubt,
        )


def _stretched(before: Carried, length: float) -> Floats:
    """The long queues in the same proportions, so that the typical one has this length. Short ones stay as they are."""
    queues, typical = before.queues, max(typical_queue(before.queues), 1)
    return np.where((queues >= LONG_SHARE * typical) | before.is_lagging, queues * length / typical, queues)
