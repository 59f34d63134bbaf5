"""What runs with long queues show about a limit: its bounds, and which edge is in doubt."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qswitch_env.common.arrays import Array, Floats
from qswitch_env.simulation.saturation import Rates

SURE = 1.8  # a 95% margin times this is one of 99.9%
GROWTH = 4  # of the queues' set length, from one run to the next


class Estimate(NamedTuple):
    """In rising order."""

    sure_low: float
    low: float
    limit: float
    high: float
    sure_high: float

    @property
    def widest_side(self) -> float:
        """No limit lies above the capacity."""
        _, low, limit, high, _ = np.clip(self, 0, 1)
        return float(max(limit - low, high - limit))

    def with_lows_at_most(self, sure_low: float, low: float) -> "Estimate":
        return self._replace(sure_low=min(self.sure_low, sure_low), low=min(self.low, low))


class Finding(NamedTuple):
    estimate: Estimate
    last: Rates  # a run whose queues have the scheduler's own proportions
    edge: int | None = None  # one that was seen too little
    doubt: str | None = None  # any other reason for a wide interval


def estimate_of(last: Rates, ahead: Sequence[Rates], precision: float, shorter: Rates | None = None) -> Estimate:
    """The low end is that of the worst edge. At the high end the long queues, taken together, grow."""
    rest = _rest_of_trend(shorter, last) if shorter else 0
    is_blind = _might_hold_others_up(last, ahead, precision).any()

    def low(margins: float) -> float:
        held = min(held_by_every_edge([last, *ahead], margins), min(last.load, 1) - margins * last.margin)
        return held + min(rest, 0)

    def high(margins: float) -> float:
        return math.inf if is_blind else last.load + margins * last.margin + surplus_of(last) + max(rest, 0)

    return Estimate(low(SURE), low(1), last.load, high(1), high(SURE))


def surplus_of(rates: Rates) -> float:
    """What draining queues got beyond the others, and might go to the others."""
    return float(rates.weights @ np.clip(rates.lows() - rates.load, 0, 1))


def _step(shorter: Rates, longer: Rates) -> tuple[float, float]:
    """What longer queues added to the rate, and its margin."""
    # The shorter run may have served more than it was offered, from queues that had not settled.
    step = longer.load - np.clip(longer.load, min(shorter.offered, shorter.load, 1), shorter.load)
    return float(step), math.hypot(shorter.margin, longer.margin)


def _rest_of_trend(shorter: Rates, longer: Rates) -> float:
    """What endless queues would add, if the error falls as 1 / length. One standard error is put down to chance."""
    step, margin = _step(shorter, longer)
    return math.copysign(max(abs(step) - margin / 2, 0), step) / (GROWTH - 1)


def surely_fell(shorter: Rates, longer: Rates, precision: float) -> bool:
    step, margin = _step(shorter, longer)
    return step + SURE * margin < -precision


def held_by_every_edge(evidence: Sequence[Rates], margins: float = 1) -> float:
    """The worst edge's lower bound, if the scheduler shares its time among these runs as suits that edge best."""
    if len(evidence) == 1:
        return float(evidence[0].lows(margins).min())
    from scipy.optimize import linprog  # slow to import, and most switches never need it

    lows = np.minimum([rates.lows(margins) for rates in evidence], 1e4).T
    # The variables are each run's share of the time, and last the least bound.
    best = linprog(
        c=np.append(np.zeros(len(evidence)), -1),
        A_ub=np.column_stack([-lows, np.ones(len(lows))]),
        b_ub=np.zeros(len(lows)),
        A_eq=[np.append(np.ones(len(evidence)), 0)],
        b_eq=[1],
    )
    return float(best.x[-1])


def best_lows(evidence: Sequence[Rates]) -> Floats:
    return np.asarray(np.max([rates.lows() for rates in evidence], axis=0))


def _might_hold_others_up(last: Rates, ahead: Sequence[Rates], precision: float) -> Array:
    """By edge, whether a few of its requests could take up a fair part of the run, and so lower the others' rates."""
    return ~last.is_seen & (last.margin_by_edge > precision * best_lows([last, *ahead]))


def edge_in_doubt(last: Rates, ahead: Sequence[Rates], precision: float) -> int | None:
    """The one that makes the interval wider than the run's own margin does."""
    if (is_unknown := _might_hold_others_up(last, ahead, precision)).any():
        return int((is_unknown * last.margin_by_edge).argmax())
    if held_by_every_edge([last, *ahead]) < min(last.load, 1) - last.margin - precision:
        return int(best_lows([last, *ahead]).argmin())
    return None


def is_lagging(rates: Rates, precision: float) -> Array:
    """By edge, whether its queue surely grew."""
    return rates.highs(SURE) < min(rates.load, 1) - precision
