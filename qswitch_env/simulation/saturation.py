"""One run with long queues, in which the scheduler serves all that it can; and the rate that each edge gets."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from qswitch_env.common.arrays import Array, Floats
from qswitch_env.engine.model import set_demand
from qswitch_env.simulation.player import Player
from qswitch_env.simulation.trace import BATCHES
from qswitch_env.switch import Switch

LONG_SHARE = 0.25  # of the set length. A queue is long from there on.
_RARE = 0.1  # of the typical demand
_WARMUP_BATCHES = 5
STEPS = _WARMUP_BATCHES + BATCHES  # between two looks at the rates
_MOST_STEPS = 8 * STEPS  # that are kept. Then they merge in pairs.
_LEAST_LOAD = 0.05  # around which the demand moves, however little is served
_STUDENT = 1.15 * stdtrit(BATCHES - 1, 0.975)  # wider, since a run ends at a moment when its interval is narrow
_UNSEEN_REQUESTS = 3.7  # the mean of a Poisson count that is 0 in one run of 40
_FEW_REQUESTS = 100
_NEVER_REPLAYED = 2**62


class Rates(NamedTuple):
    """As loads, which are shares of the switch's demand. Margins are those of 95% intervals."""

    offered: float
    by_edge: Floats  # the offered load, less the queue's growth; infinite without demand
    margin_by_edge: Floats
    is_seen: Array  # by edge: whether enough requests were due or served. Fewer can miss the bursts of its service.
    load: float  # the mean over the edges, by `weights`
    margin: float
    weights: Floats  # by edge: its queue times its demand, as a share of all
    queues: Floats  # by edge, the mean over the last batches
    slots: int
    seconds: float
    shares_by: str | None = None

    def lows(self, margins: float = 1) -> Floats:
        return np.where(self.is_seen, np.maximum(self.by_edge - margins * self.margin_by_edge, 0), 0)

    def highs(self, margins: float = 1) -> Floats:
        return np.where(self.is_seen, self.by_edge + margins * self.margin_by_edge, np.inf)


def typical_demand(demand: Floats) -> float:
    """That of a request's edge, on average."""
    return float(demand @ demand / demand.sum())


def sway_of(demand: Floats) -> Floats:
    """By edge, how far its queue counts as the longest: 1, or less on a rare edge, which is too slow to steer."""
    return np.minimum(demand / (_RARE * typical_demand(demand)), 1)


class SaturatedRun:
    """The demand is `switch`'s times `load`. If it `is_steered`, it keeps the longest queue at `length`."""

    def __init__(self, player: Player, switch: Switch, load: float, length: float, is_steered: bool) -> None:
        self._player, self._demand, self._length, self._is_steered = player, switch.demand, length, is_steered
        self._load = max(load, _LEAST_LOAD) if is_steered else load
        self._busiest, self._sway = float(switch.demand.max()), sway_of(switch.demand)
        self._most_load = 1 / self._busiest if switch.requests == "bernoulli" else np.inf
        self._slots, self._began = 0, time.perf_counter()
        self._offered = 0.0  # the load, summed over the slots
        self._fractions = np.zeros(len(switch.edges))  # of a request, which a queue is owed
        self._history = [self._totals()]  # at the end of each step
        player.run.oldest_left[:] = _NEVER_REPLAYED  # delays come from replaying arrivals, at a demand that stays

    def play_until(self, is_enough: Callable[[Rates], bool], least_slots: float, slots: int, seconds: float) -> Rates:
        """Lengthen the run until its rates are enough, within `slots` and roughly `seconds`."""
        looks = max(slots // least_slots, 1)  # where they are few, the last one ends with the slots
        step = max(int((least_slots if looks > _MOST_STEPS / STEPS else slots / looks) / STEPS), 1)
        while True:
            for _ in range(STEPS):
                self._play(step)
                self._history.append(self._totals())
            if len(self._history) > _MOST_STEPS:
                self._history, step = self._history[::2], 2 * step
            rates, longer = self._rates(), self._slots + STEPS * step
            if longer > slots or rates.seconds * longer / self._slots > seconds or is_enough(rates):
                return rates

    def _play(self, slots: int) -> None:
        """In windows of half the time that the queues take to answer a change of the demand."""
        stop = self._slots + slots
        while self._slots < stop:
            load = min(self._steered_load() if self._is_steered else self._load, self._most_load)
            window = self._length / (2 * max(load, self._load, _LEAST_LOAD) * self._busiest)
            self._play_window(load, int(min(1 + window, stop - self._slots)))

    def _steered_load(self) -> float:
        """Beyond any capacity once no queue is long, since `load` may be far too low."""
        pressure = (self._player.run.requests * self._sway).max() / self._length
        return float(max(self._load * (2 - pressure), 2 * (1 - pressure / LONG_SHARE), 0))

    def _play_window(self, load: float, slots: int) -> None:
        """A long queue ends up with its mean number of arrivals. Their noise would only slow the measurement."""
        run, demand = self._player.run, load * self._demand
        is_long, before = run.requests >= LONG_SHARE * self._length, run.requests + run.served
        set_demand(self._player.model, demand)
        self._player.play(self._slots, self._slots + slots)
        arrivals = run.requests + run.served - before
        self._fractions += is_long * (demand * slots - arrivals)
        whole = np.maximum(np.rint(self._fractions).astype(np.int64), -run.requests)
        run.requests[:] += whole
        self._fractions -= whole
        self._slots += slots
        self._offered += load * slots

    def _totals(self) -> Floats:
        """The queues, and then the offered load."""
        return np.append(self._player.run.requests + self._fractions, self._offered)

    def _rates(self) -> Rates:
        totals = np.array(self._history[:: len(self._history) // STEPS])[_WARMUP_BATCHES:]
        batch_slots = self._slots / STEPS
        queues, offered = np.maximum(totals[:, :-1], 0), np.diff(totals[:, -1]) / batch_slots
        has_demand = self._demand > 0
        at_load_1 = np.where(has_demand, self._demand * batch_slots, np.inf)
        by_edge = offered[:, None] - np.diff(totals[:, :-1], axis=0) / at_load_1
        unseen = _UNSEEN_REQUESTS / (BATCHES * at_load_1)
        # Only a long queue shows all that the scheduler can do. Its weight is fixed before the batch is played.
        weights = (queues[:-1] + 1) * self._demand
        weights /= weights.sum(axis=1, keepdims=True)
        pooled = (weights * by_edge).sum(axis=1)
        return Rates(
            offered=float(offered.mean()),
            by_edge=np.where(has_demand, by_edge.mean(axis=0), np.inf),
            margin_by_edge=_margin(by_edge) + unseen,
            is_seen=at_load_1 * np.maximum(by_edge.sum(axis=0), BATCHES) >= _FEW_REQUESTS,
            load=float(pooled.mean()),
            margin=float(_margin(pooled) + (weights.mean(axis=0) * unseen).max()),
            weights=weights.mean(axis=0),
            queues=queues[-BATCHES // 4 :].mean(axis=0),
            slots=self._slots,
            seconds=time.perf_counter() - self._began,
            shares_by=self._player.shares_by,
        )


def _margin(batches: Floats) -> Floats:
    return np.asarray(_STUDENT * batches.std(axis=0, ddof=1) / np.sqrt(BATCHES))
