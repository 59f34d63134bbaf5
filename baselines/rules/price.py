"""`price`: MaxWeight less a price on each entanglement. docs/schedulers.md derives it."""

from typing import NamedTuple

import numpy as np

from baselines.common.matching import Matcher, MatchingScheduler, match
from baselines.common.node_chain import entanglement_matrix
from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.engine.compilation import kernel, small_kernel
from qswitch_env.engine.dynamics import is_servable

_PRICED_LEVELS = 32  # a larger stock is priced as this one, which is next to free
_DAMPING = 0.9
_AVERAGING = 0.05  # the weight of the latest slot in a node's recent means
# The node MDPs assume endless queues, so full prices hoard while queues are short. An edge pays this share
# of them with no backlog around it, and half of the rest at this backlog.
_LEAST_SHARE, _HALF_FADE = 0.55, 60
_EAGERNESS = 0.5  # added to each queue: near a tie, a request served now beats one expected later


class _Market(NamedTuple):
    matcher: Matcher
    swap_success: Floats
    first_link: Ints  # by node, into `links`
    links: Ints  # rows of (edge, partner), each node's best offer first
    offers: Floats  # by link
    top: Ints  # by node: its highest priced level
    moves: Floats  # node × level after service × next level
    values: Floats  # node × level: h
    after_service: Floats  # node × level: the expected next h
    ready: Floats  # by node: the recent share of slots in which it held an entanglement
    spent: Floats  # by node: the recent mean of its price, counting an empty node as 0
    waiting: Floats  # by node: the requests on its edges


@small_kernel
def _price(market: _Market, v: int, level: int) -> float:
    """The marginal value of the node's `level`-th entanglement."""
    level = min(level, market.top[v])
    return max(market.after_service[v, level] - market.after_service[v, level - 1], 0.0) if level else 0.0


@kernel
def _sweep_node(market: _Market, v: int, requests: Ints) -> None:
    """One step of value iteration on the node's own MDP, in which it takes the best ready offer or waits."""
    first, stop = market.first_link[v], market.first_link[v + 1]
    links, offers = market.links, market.offers
    for link in range(first, stop):  # an insertion sort: the order barely changes between sweeps
        e, partner, place = links[link, 0], links[link, 1], link
        mean_price = market.spent[partner] / max(market.ready[partner], 1e-9)
        offer = requests[e] * market.swap_success[e] - mean_price
        while place > first and offers[place - 1] < offer:
            offers[place], links[place, 0], links[place, 1] = (
                offers[place - 1],
                links[place - 1, 0],
                links[place - 1, 1],
            )
            place -= 1
        offers[place], links[place, 0], links[place, 1] = offer, e, partner

    values, after = market.values[v], market.after_service[v]
    for level in range(1, market.top[v] + 1):
        price, surplus, none_better = _price(market, v, level), 0.0, 1.0
        for link in range(first, stop):
            if offers[link] <= price:
                break
            ready = market.ready[links[link, 1]]
            surplus += none_better * ready * (offers[link] - price)
            none_better *= 1 - ready
        values[level] += _DAMPING * (after[level] + surplus - after[0] - values[level])
    for level in range(market.top[v] + 1):
        expected = 0.0
        for landing in range(1, min(level + 1, market.top[v]) + 1):
            expected += market.moves[v, level, landing] * values[landing]
        after[level] = expected


@kernel
def _decide(market: _Market, edges: Array, slot: int, levels: Ints, requests: Ints, matching: Ints) -> int:
    for v in range(len(levels)):
        market.ready[v] += _AVERAGING * ((levels[v] > 0) - market.ready[v])
        market.spent[v] += _AVERAGING * (_price(market, v, levels[v]) - market.spent[v])
        _sweep_node(market, v, requests)
        market.waiting[v] = 0
    for e in range(len(edges)):
        market.waiting[edges[e]["u"]] += requests[e]
        market.waiting[edges[e]["v"]] += requests[e]
    for e in range(len(edges)):
        market.matcher.weights[e] = 0
        if is_servable(edges, e, levels, requests):
            u, v = edges[e]["u"], edges[e]["v"]
            backlog = market.waiting[u] + market.waiting[v] - requests[e]
            share = _LEAST_SHARE + (1 - _LEAST_SHARE) * backlog / (backlog + _HALF_FADE)
            prices = _price(market, u, levels[u]) + _price(market, v, levels[v])
            market.matcher.weights[e] = (requests[e] + _EAGERNESS) * market.swap_success[e] - share * prices
    return match(market.matcher, edges, matching)


class PriceScheduler(MatchingScheduler):
    """Serves the maximum-weight matching of queue length less both ends' prices. It never reads the demand."""

    decide = _decide

    def new_policy(self, stream: int) -> _Market:
        switch = self.switch
        nodes, ends = len(switch.nodes), switch.ends.ravel()
        order = np.argsort(ends, kind="stable")
        edge, side = np.divmod(order, 2)
        links = np.column_stack([edge, switch.ends[edge, 1 - side]])
        first_link = np.searchsorted(ends[order], np.arange(nodes + 1))
        top = np.minimum(switch.buffer, _PRICED_LEVELS)
        moves = np.zeros((nodes, top.max() + 1, top.max() + 1))
        for v, hardware in enumerate(zip(switch.generation, switch.decoherence, top.tolist(), strict=True)):
            moves[v, : top[v] + 1, : top[v] + 1] = entanglement_matrix(*hardware).toarray()
        return _Market(
            matcher=self.new_matcher(),
            swap_success=np.array(switch.swap_success),
            first_link=first_link,
            links=links,
            offers=np.zeros(len(links)),
            top=top,
            moves=moves,
            values=np.zeros(moves.shape[:2]),
            after_service=np.zeros(moves.shape[:2]),
            ready=np.array(switch.generation),
            spent=np.zeros(nodes),
            waiting=np.zeros(nodes),
        )
