"""A run whose demand follows its queues, so that they stay long and the scheduler serves all that it can."""

import math
import time
from typing import NamedTuple

import numpy as np

from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.engine.model import set_demand
from qswitch_env.simulation.intervals import is_surely_positive, rate_interval
from qswitch_env.simulation.player import Player
from qswitch_env.simulation.trace import BATCHES
from qswitch_env.switch import Switch

LONG_SHARE = 0.25  # of the typical queue
_WARMUP_BATCHES = 5
_CHANGES_A_RELAXATION = 4  # of the demand, in the time that the queues take to answer it
_LEAST_LOAD = 0.05  # around which the demand moves, however little is served
_FALSE_ALARM = 1e-3
_SETTLED = 0.3  # the drain, as a share of the margin
_ROOM_BELOW = 1.2  # the interval's lower side, as a multiple of the margin
_FOR_STOPPING = 1.15  # a run that ends once its interval is narrow has too narrow a one
_NEVER_REPLAYED = 2**62


class Carried(NamedTuple):
    """As loads: shares of the switch's demand."""

    load: float  # what the long queues are served at
    margin: float  # of its 95% interval
    drain: float  # the part of `load` that came from queues still falling to their place
    growth: float  # of the long queue that grew fastest. One edge may be that far short, hidden among the others.
    by_edge: Floats  # what each was served at; infinite without demand
    margin_by_edge: Floats
    is_lagging: Array  # by edge: its queue grew steadily, or was never served
    queues: Floats  # by edge, the mean over the last batches
    slots: int
    seconds: float

    @property
    def below(self) -> float:
        """The lower side of the interval."""
        return self.margin + self.drain + self.growth


def typical_queue(queues: Floats | Ints) -> float:
    """The length of a waiting request's queue, on average. Short queues beside a long one hardly count."""
    return float(queues @ queues.astype(np.float64) / max(queues.sum(), 1))


class SaturatedRun:
    """The demand is `switch`'s times `load` × (2 − the typical queue / `length`), or fixed if `length` is None."""

    def __init__(self, player: Player, switch: Switch, load: float, length: float | None) -> None:
        self._player, self._switch, self._load, self._length = player, switch, max(load, _LEAST_LOAD), length
        self._most_load = 1 / switch.demand.max() if switch.requests == "bernoulli" else 2 * self._load
        self._slots, self._began = 0, time.perf_counter()
        self._queues, self._served = [player.run.requests.copy()], [player.run.served.copy()]  # at the batches' ends
        player.run.oldest_left[:] = _NEVER_REPLAYED  # delays come from replaying arrivals, at a demand that stays

    def play_until(self, margin: float, least_slots: float, most_slots: int) -> Carried:
        """Lengthen the run until the interval is that narrow and the queues have settled, or until `most_slots`."""
        parts = _WARMUP_BATCHES + BATCHES
        batch_slots = max(int(min(least_slots, most_slots) / parts), 1)
        stride, batches = 1, 0
        while True:
            while batches < stride * parts:
                self._play_batch(batch_slots)
                batches += 1
            found = self._carried(stride, batch_slots * stride)
            unsettled = max(found.drain / _SETTLED, found.below / _ROOM_BELOW) / margin if self._length else 0
            excess = max((found.margin / margin) ** 2, unsettled)
            longer = min(math.ceil(stride * np.clip(1.1 * excess, 1.5, 4)), most_slots // (parts * batch_slots))
            if excess <= 1 or longer <= stride:
                return found
            stride = longer

    def _play_batch(self, slots: int) -> None:
        run, stop = self._player.run, self._slots + slots
        relaxation = (self._length or math.inf) / (self._load * self._switch.demand.max())
        while self._slots < stop:
            pressure = typical_queue(run.requests) / self._length if self._length else 1
            load = min(max(self._load * (2 - pressure), 0), self._most_load)
            set_demand(self._player.model, load * self._switch.demand)
            change = int(min(self._slots + 1 + relaxation / _CHANGES_A_RELAXATION, stop))
            self._player.play(self._slots, change)
            self._slots = change
        self._queues.append(run.requests.copy())
        self._served.append(run.served.copy())

    def _carried(self, stride: int, batch_slots: int) -> Carried:
        queues = np.array(self._queues[::stride])[_WARMUP_BATCHES:]
        served = np.diff(np.array(self._served[::stride])[_WARMUP_BATCHES:], axis=0)
        has_demand = self._switch.demand > 0
        at_load_1 = self._switch.demand * batch_slots
        divisors = np.where(has_demand, at_load_1, 1)
        by_edge = served / divisors
        # Only a long queue shows all that the scheduler can do. Its weight is fixed before the batch is played.
        weights = queues[:-1] + 1.0
        by_batch = (weights * served).sum(axis=1) / (weights @ at_load_1)
        squares = (queues.astype(np.float64) ** 2).sum(axis=1) / 2
        grows = is_surely_positive(np.diff(queues, axis=0), _FALSE_ALARM)
        is_lagging = grows | ((self._served[-1] == 0) & (queues[0] > 0))
        is_long = queues[-1] >= LONG_SHARE * typical_queue(queues[-1])
        growths = (queues[-1] - queues[0]) / (BATCHES * divisors)
        return Carried(
            load=float(by_batch.mean()),
            margin=_FOR_STOPPING * float(_margin(by_batch, served.sum(), at_load_1.sum())),
            drain=max(float((squares[0] - squares[-1]) / (weights @ at_load_1).sum()), 0),
            growth=float(growths.max(where=is_long & ~is_lagging, initial=0)),
            by_edge=np.where(has_demand, by_edge.mean(axis=0), np.inf),
            margin_by_edge=np.array(list(map(_margin, by_edge.T, served.sum(axis=0), divisors))),
            is_lagging=is_lagging,
            queues=queues[-BATCHES // 4 :].mean(axis=0),
            slots=self._slots,
            seconds=time.perf_counter() - self._began,
        )


def _margin(loads: Floats, count: int, at_load_1: float) -> float:
    """The upper side, which is the longer where few were served."""
    return rate_interval(count, BATCHES * at_load_1, loads)[1] - count / (BATCHES * at_load_1)
