"""A scheduler's limit: the largest load at which its queues stay bounded. See docs/methods/limit.md."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qswitch_env.schedulers.base import Scheduler
from qswitch_env.simulation.limit_bounds import (
    GROWTH,
    Finding,
    best_lows,
    edge_in_doubt,
    estimate_of,
    is_lagging,
    surely_fell,
)
from qswitch_env.simulation.limit_probes import after_very_long_queues
from qswitch_env.simulation.limit_runs import FIRST_LOAD, LimitRuns
from qswitch_env.simulation.limit_search import (
    by_bisection,
    by_one_edge,
    with_doubtful_edges_ahead,
    with_the_rare_edges_rate,
)
from qswitch_env.simulation.pace import round_slots
from qswitch_env.simulation.saturation import Rates, sway_of, typical_demand
from qswitch_env.simulation.trace import shares_by_of
from qswitch_env.switch import Switch

PRECISION = 0.01
_FOR_CHANCE = 0.8  # of the precision. The rest is for the queues being finite.
_FIRST_LENGTH, _LAST_LENGTH = 25, 6400  # of the longest queue
_LOADS_APART = 0.3
_DECIMALS = 7  # so that rounding errors do not show in a limit of 0
_REQUESTS_FOR_PRECISION, _LEAST_ON_AN_EDGE = 200_000, 8000  # roughly: in all, and on a typical edge
_STILL_FALLING = "it serves less the longer its queues are"


class Limit(NamedTuple):
    """As shares of the capacity."""

    limit: float
    interval: tuple[float, float]  # 95%, and wider for the queues being finite
    sustained: float  # in hundredths: surely held
    unstable_at: float | None  # surely not; None from 1 on
    slots_played: int
    slots_needed: int | None  # for the precision, if they ran out
    doubt: str | None  # why the interval is wide
    shares_by: str | None  # as in `Metrics`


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
    runs = LimitRuns(switch, build, reads_demand, seed, plain, progress or (lambda share: None), slots, seconds)
    queues = _FIRST_LENGTH * sway_of(switch.demand)
    first = runs.steered(queues, FIRST_LOAD, _FIRST_LENGTH, lambda rates: rates.margin <= 0.05, share=0.05)
    if reads_demand and _may_follow_the_demand(runs, first):
        found = by_bisection(runs, first, GROWTH**2 * _FIRST_LENGTH, precision)
    else:
        found = _by_longer_queues(runs, first, precision)
    return _limit(runs, after_very_long_queues(runs, found, precision), precision)


def expected_slots(switch: Switch, precision: float) -> int:
    """Roughly what `measure_limit` plays."""
    for_precision = _REQUESTS_FOR_PRECISION * (PRECISION / precision) ** 2 / switch.demand.sum()
    return int(max(for_precision, _LEAST_ON_AN_EDGE / typical_demand(switch.demand)))


def _may_follow_the_demand(runs: LimitRuns, first: Rates) -> bool:
    """Such as a scheduler that serves at a multiple of the demand. Its limit with one demand says little of another.

    It is cleared only if it acts the same with two demands, or is shown to serve nearly the same.
    """
    load = min(first.load, 1)
    other_load = load - _LOADS_APART if load > 0.5 else load + _LOADS_APART
    one, other = runs.steered_twice(
        first.queues, load, other_load, _FIRST_LENGTH, lambda r: r.margin <= 0.015, share=0.1
    )
    most_change = abs(one.load - other.load) + math.hypot(one.margin, other.margin)
    return not np.array_equal(one.by_edge, other.by_edge) and most_change > _LOADS_APART / 4


def _by_longer_queues(runs: LimitRuns, first: Rates, precision: float) -> Finding:
    """Make the queues longer from run to run, until that changes little and every edge is shown to keep up."""
    length = GROWTH * _FIRST_LENGTH
    shorter = last = runs.steered(first.queues, first.load, length, lambda r: r.margin <= 1.5 * precision, share=0.15)
    ahead, _ = with_doubtful_edges_ahead(runs, last, last.load, precision)
    examined, length = np.zeros(len(runs.switch.edges), bool), GROWTH * length

    def has_settled(rates: Rates) -> bool:
        """More slots would not narrow the interval by enough."""
        return estimate_of(rates, ahead, precision).widest_side <= _FOR_CHANCE * precision

    def is_enough(rates: Rates) -> bool:
        if rates.margin > _FOR_CHANCE * precision:
            return False
        is_precise = estimate_of(rates, ahead, precision, shorter).widest_side <= precision
        may_starve = is_lagging(rates, precision) & ~examined & (best_lows([rates, *ahead]) < 1)
        return is_precise or has_settled(rates) or bool(may_starve.any())

    while True:
        last = runs.steered(last.queues, last.load, length, is_enough, share=0.75)
        starved = None
        if estimate_of(last, ahead, precision, shorter).widest_side > precision:
            more, starved = with_doubtful_edges_ahead(runs, last, last.load, precision)
            ahead += more
        examined |= is_lagging(last, precision)
        found = Finding(estimate_of(last, ahead, precision, shorter), last, edge_in_doubt(last, ahead, precision))
        if starved is not None:
            return by_one_edge(runs, found, starved, precision)
        if found.estimate.widest_side <= precision or runs.slots_left < 1.5 * last.slots or length == _LAST_LENGTH:
            if surely_fell(shorter, last, precision):  # a network's rate can fall ever faster, so no trend bounds it
                found = found._replace(estimate=found.estimate.with_lows_at_most(0, 0), doubt=_STILL_FALLING)
            return with_the_rare_edges_rate(runs, found, ahead)
        if has_settled(last):
            shorter, length = last, GROWTH * length


def _limit(runs: LimitRuns, found: Finding, precision: float) -> Limit:
    sure_low, low, limit, high, sure_high = np.clip(found.estimate, 0, 1).round(_DECIMALS).tolist()
    widest, reasons, needed = found.estimate.widest_side, [], None
    if widest > precision:
        reasons = [found.doubt] if found.doubt else []
        if found.edge is not None:
            reasons.append(f"edge {found.edge} ({runs.switch.edge_names[found.edge]}) was seen too little")
        if runs.time_is_up:
            reasons.append("the time was up; raise --time-limit")
        elif not found.doubt:
            needed = _slots_needed(runs, found.edge, widest, precision)
    surely_not = math.floor(100 * sure_high + 1) / 100
    return Limit(
        limit=limit,
        interval=(low, high),
        sustained=max(math.ceil(100 * sure_low - 1), 0) / 100,
        unstable_at=surely_not if surely_not < 1 else None,
        slots_played=runs.slots_played,
        slots_needed=needed,
        doubt=", and ".join(reasons) or None,
        shares_by=shares_by_of([run.shares_by for run in runs.played]),
    )


def _slots_needed(runs: LimitRuns, edge: int | None, widest: float, precision: float) -> int:
    """An interval narrows with the root of the slots. Far too few say little, so the demand sets a ceiling."""
    demand = runs.switch.demand
    most = 4 * expected_slots(runs.switch, precision) * (1 if edge is None else demand.sum() / demand[edge])
    return round_slots(max(min(runs.slots * (widest / precision) ** 2, most), 2 * runs.slots))
