"""Probes: short runs from very long queues. A network may fail at queues that it never met in training."""

import math
from collections.abc import Sequence

from qswitch_env.simulation.limit_bounds import SURE, Estimate, Finding, estimate_of, surplus_of
from qswitch_env.simulation.limit_runs import LimitRuns
from qswitch_env.simulation.limit_search import VERY_LONG, with_doubtful_edges_ahead
from qswitch_env.simulation.saturation import Rates

_ROUGHER = 3  # the margin with which a run may pass, as a multiple of the precision


def after_very_long_queues(runs: LimitRuns, found: Finding, precision: float) -> Finding:
    """The scheduler must hold nearly its limit there too."""
    for length in (VERY_LONG // 10, VERY_LONG):
        found = _after_queues_of(runs, found, length, precision)
    return found


def _after_queues_of(runs: LimitRuns, found: Finding, length: int, precision: float) -> Finding:
    def is_decided(probe: Rates) -> bool:
        return _passes(probe, precision) or _fails(probe, precision)

    estimate = found.estimate
    load = max(estimate.low, min(estimate.limit, 1) - precision, precision)
    probe = runs.at_fixed_load(runs.stretched(found.last.queues, length), load, length, is_decided, share=0.5)
    least = probe.lows(SURE).min()
    estimate = estimate._replace(high=max(estimate.high, least), sure_high=max(estimate.sure_high, least))
    # The mean hides a starved edge if the others get its share.
    ahead, starved = with_doubtful_edges_ahead(runs, probe._replace(load=load), load, precision)
    if _fails(probe, precision) or starved is not None:
        later = _once_settled(runs, probe, ahead, length, precision)
        if later.limit < load - precision or later.low < load - _ROUGHER * precision:
            estimate = estimate.with_lows_at_most(later.sure_low, later.low)
            estimate = estimate._replace(limit=min(estimate.limit, later.limit))
            found = found._replace(doubt=f"it may serve less once queues are about {length:,} long")
    elif not _passes(probe, precision):  # it was cut short, and shows no more than its own interval
        estimate = estimate.with_lows_at_most(probe.load - SURE * probe.margin, probe.load - probe.margin)
    return found._replace(estimate=estimate)


def _fails(probe: Rates, precision: float) -> bool:
    """The long queues, taken together, surely grow."""
    return probe.load + SURE * probe.margin < probe.offered - precision


def _passes(probe: Rates, precision: float) -> bool:
    """They keep up in a run that is long enough, or they surely shrink."""
    keeps_up = probe.load >= probe.offered - precision and probe.margin <= _ROUGHER * precision
    return keeps_up or probe.load - SURE * probe.margin > probe.offered


def _once_settled(runs: LimitRuns, probe: Rates, ahead: Sequence[Rates], length: int, precision: float) -> Estimate:
    """The queues may only need other proportions, or less load to get their turn. A full run lets them find both."""

    def is_enough(rates: Rates) -> bool:
        return estimate_of(rates, ahead, precision).widest_side <= precision

    last = runs.steered(probe.queues, probe.offered, length, is_enough, share=0.75)
    estimate = estimate_of(last, ahead, precision)
    if surplus_of(last) > precision:  # while some queues still drain, the others' rates bound the limit only from below
        return estimate._replace(limit=math.inf)
    # A rough run counts only as far as its high end, since its rate may be far too low by chance.
    return estimate._replace(limit=estimate.high - min(last.margin, precision))
