"""Further runs for a limit, where one run does not tell: edges far ahead, and bisection over the load."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from qswitch_env.common.arrays import Array
from qswitch_env.simulation.limit_bounds import SURE, Estimate, Finding, estimate_of, held_by_every_edge, is_lagging
from qswitch_env.simulation.limit_runs import LimitRuns
from qswitch_env.simulation.saturation import Rates, sway_of
from qswitch_env.switch import Switch

VERY_LONG = 20_000
TRIES = 6


def _is_rare(switch: Switch) -> Array:
    return sway_of(switch.demand) < 1


def with_doubtful_edges_ahead(
    runs: LimitRuns, last: Rates, load: float, precision: float
) -> tuple[list[Rates], int | None]:
    """A rare edge may not have asked yet, and a lagging one may be waiting for its turn. Far ahead, each shows that.

    Returns those runs, and the edge that fell furthest short and is not shown to be served, if there is one.
    """
    edges = (_is_rare(runs.switch) & (last.margin_by_edge > precision / 2)) | is_lagging(last, precision)
    load = min(load, 1) - precision / 2  # an edge that gets only what the others leave needs some room
    found: list[Rates] = []

    def is_enough(rates: Rates) -> bool:
        is_clear = (rates.lows(2 * SURE) > load) | (rates.highs(2 * SURE) < load)
        return bool(is_clear[edges].all()) or rates.slots >= 2 * last.slots

    while edges.any() and len(found) < TRIES:
        found.append(_run_ahead(runs, edges, load, is_enough))
        is_served = edges & (found[-1].lows() >= load)
        if not is_served.any():
            break
        edges &= ~is_served  # they may have been in the others' way
    if not found:
        return found, None
    # An ordinary edge may just need a longer run to settle. For a rare one that would take too long.
    highs = np.maximum(last.highs(), np.where(_is_rare(runs.switch), 0, found[-1].highs()))
    highs = np.where(edges & found[-1].is_seen, highs, np.inf)
    return found, int(highs.argmin()) if highs.min() < min(last.load, 1) - precision else None


def _run_ahead(runs: LimitRuns, edges: Array, load: float, is_enough: Callable[[Rates], bool]) -> Rates:
    """These edges start with very long queues, and the others empty. The rarest may need to be further ahead."""
    demand, length = runs.switch.demand, VERY_LONG
    lead = np.clip(demand.max() / np.maximum(100 * demand, 1e-300), 1, 500)
    return runs.at_fixed_load(edges * lead * length, load, length, is_enough, share=0.4)


def with_the_rare_edges_rate(runs: LimitRuns, found: Finding, ahead: Sequence[Rates]) -> Finding:
    """A rare edge in doubt pulls the estimate down to its own rate, the more so the better that is known."""
    if found.edge is None or not ahead or not _is_rare(runs.switch)[found.edge]:
        return found
    edge, estimate = found.edge, found.estimate
    best = max(ahead, key=lambda rates: (rates.lows()[edge], rates.slots))  # in the others it may have been crowded out
    shortfall = max(min(estimate.limit, 1) - best.by_edge[edge], 0)
    trust = 1 / (1 + best.margin_by_edge[edge] ** 2)
    limit = max(min(estimate.limit, 1) - trust * shortfall, estimate.low)
    return found._replace(estimate=estimate._replace(limit=limit))


def by_one_edge(runs: LimitRuns, found: Finding, edge: int, precision: float) -> Finding:
    """Less load might leave a starved edge more, so bisect for the load at which it keeps up."""
    only = np.arange(len(runs.switch.edges)) == edge
    others = np.where(only, 0, runs.switch.demand) / runs.switch.demand.sum()

    def served_at(load: float) -> tuple[float, float, float]:
        def bounds(rates: Rates) -> tuple[float, float, float]:
            """By chance the others may have needed more than their mean, and left this edge nothing."""
            is_fair = SURE * others @ rates.margin_by_edge < precision / 4
            return rates.lows(SURE)[edge], rates.by_edge[edge], rates.highs(SURE)[edge] if is_fair else math.inf

        return bounds(_run_ahead(runs, only, load, lambda rates: _is_decided(bounds(rates), load, precision)))

    # Each run's rate is a lower bound by itself, so only loads above the latest one need a search.
    top = min(found.estimate.sure_high, 1)
    latest = runs.played[-1]
    bottom = float(np.clip(latest.by_edge[edge], 0, min(latest.offered, top)))
    _, limit, not_held = _bisect(runs, served_at, bottom, top, precision, {latest.offered: latest.by_edge[edge]})
    low = min(held_by_every_edge(runs.played, SURE), found.last.load - SURE * found.last.margin, limit)
    return Finding(Estimate(low, low, limit, not_held, not_held), found.last, edge)


def by_bisection(runs: LimitRuns, first: Rates, length: float, precision: float) -> Finding:
    """The largest load that the scheduler holds when it is built for that very load."""

    def served_at(load: float) -> tuple[float, float, float]:
        def bounds(rates: Rates, ahead: Sequence[Rates] = ()) -> tuple[float, float, float]:
            return estimate_of(rates, ahead, precision)[::2]

        def is_enough(rates: Rates) -> bool:
            """Finer than elsewhere, since the rate may stay close to the load over a wide range."""
            return _is_decided(bounds(rates), load, 0) or SURE * rates.margin < precision / 4

        last = runs.steered(first.queues, load, length, is_enough, share=0.4)
        return bounds(last, with_doubtful_edges_ahead(runs, last, load, precision)[0])

    held, limit, not_held = _bisect(runs, served_at, 0, 1, precision, {})
    doubt = "what it serves may follow the demand that it is given"
    return Finding(Estimate(held, held, max(limit, held), not_held, not_held), first, doubt=doubt)


def _is_decided(bounds: Sequence[float], load: float, precision: float) -> bool:
    low, _, high = bounds
    return not low <= load <= high or high - low < precision


def _bisect(
    runs: LimitRuns,
    served_at: Callable[[float], Sequence[float]],
    held: float,
    not_held: float,
    precision: float,
    known: Mapping[float, float],
) -> tuple[float, float, float]:
    """Narrow down a load that is held and one that is surely not. Returns them, and between them the best estimate.

    `served_at` gives a rate between its sure bounds. Where those leave a load undecided, both sides of it are searched.
    The estimate also uses the rates that are `known` already, by load.
    """
    finest = precision / 2
    undecided: list[float] = []
    rates = dict(known)
    for _ in range(2 * TRIES):
        undecided = [load for load in undecided if held < load < not_held]
        gaps = (held, min(undecided, default=not_held)), (max(undecided, default=held), not_held)
        start, end = max(gaps, key=lambda gap: gap[1] - gap[0])
        if len(rates) > len(known) and (end - start <= finest or runs.slots_left < runs.played[0].slots):
            break
        load = (start + end) / 2
        low, rates[load], high = served_at(load)
        if low > load:
            held = load
        elif high < load:
            not_held = load
        else:
            undecided.append(load)
            finest = max(finest, (high - low) / 4)  # a nearer load would be undecided too
    loads = np.linspace(0, not_held, 2001)
    excess = np.interp(loads, *np.transpose(sorted(rates.items()))) - loads
    return held, float(loads[np.abs(excess).argmin()]), not_held
