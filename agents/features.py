"""What the networks see. Every feature is bounded, so no queue is outside their experience for long.

These definitions are part of the saved agent's format: a change needs a new version. Version 2 has all of version 1's,
and then ages, groups, the analysers, and the ratios that still tell long queues apart.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from baselines.common.age_sets import AgeLayout, age_layout
from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.common.values import REQUEST_PROCESSES
from qswitch_env.engine.compilation import kernel, small_kernel
from qswitch_env.engine.dynamics import is_servable
from qswitch_env.engine.model import build_model, is_wide, members_of
from qswitch_env.switch import Switch

VERSION = 2
_FIXED, _FIRST_NODE, _MORE_NODE, _FIRST_EDGE, _MORE_EDGE = 5, 20, 14, 6, 12
_FIRST_END = 2 * _FIRST_NODE + _FIRST_EDGE
NODE_FEATURES = {1: _FIRST_NODE, 2: _FIRST_NODE + _MORE_NODE}  # by version
END_FEATURES = {1: _FIRST_END, 2: _FIRST_END + 2 * _MORE_NODE + _MORE_EDGE}
_GENERATION, _FRAGILITY, _SLOT_SHARE = range(3)
_WAITING, _LONGEST, _READY, _ON_FRAGILE, _ON_FAST, _STOCKED, _FILL, _ACTIVE, _RIVALS = range(9)
_ON_GROUPS, _ON_SCARCE = 9, 10
_SHARE, _THEIR_FRAGILITY, _THEIR_GENERATION, _SCARCITY = range(4)
_BACKLOG, _SERVABLE, _BEST, _SECOND_BEST = range(4)


class Layout(NamedTuple):
    """What is fixed about a switch, and work space."""

    version: int
    prior: float  # how much of MaxWeight's weight a score holds
    edges: Array
    fixed: Floats  # by node
    buffer: Ints
    sides: Floats  # by edge and member: the edge's part of that node's demand, and what the other members are like
    swap_success: Floats
    ages: AgeLayout
    uses_youngest: bool
    max_swaps: int  # 0 for no limit
    analyser_load: float
    burstiness: float
    sums: Floats  # by node: totals over its edges
    totals: Floats  # over the whole switch


def build_layout(switch: Switch, version: int, init: str) -> Layout:
    incidence, attempts = switch.incidence, switch.demand / switch.swap_success
    asked = incidence.at_nodes(attempts)
    fragility = np.sqrt(switch.decoherence + (1 - switch.decoherence) / switch.cutoff)
    # The chance that a node holds an entanglement, if none is ever used.
    stocked = switch.generation / np.maximum(switch.generation + fragility**2 * (1 - switch.generation), 1e-12)
    sides, partners_fragility = np.zeros((len(switch.edges), switch.largest_edge, 4)), np.zeros(len(switch.nodes))
    for e, members in enumerate(switch.members):
        for side, v in enumerate(members):
            others, share = [u for u in members if u != v], attempts[e] / max(asked[v], 1e-12)
            worst, generation = max(fragility[u] for u in others), math.prod(switch.generation[u] for u in others)
            # The share of its chances that the edge needs.
            scarcity = attempts[e] / max(math.prod(stocked[u] for u in others), 1e-12)
            sides[e, side] = share, worst, generation, min(scarcity, 1)
            partners_fragility[v] += share * worst
    utilisation = np.minimum(asked / np.maximum(switch.generation, 1e-12), 2)
    return Layout(
        version=version,
        prior=float(init == "maxweight"),
        edges=build_model(switch).edges,
        fixed=np.column_stack([switch.generation, fragility, 1 / switch.buffer, utilisation, partners_fragility]),
        buffer=np.array(switch.buffer),
        sides=sides,
        swap_success=np.array(switch.swap_success),
        ages=age_layout(switch),
        uses_youngest=switch.use == "youngest",
        max_swaps=switch.max_swaps or 0,
        analyser_load=min(float(attempts.sum()) / (switch.max_swaps or math.inf), 1),
        burstiness=REQUEST_PROCESSES.index(switch.requests) / 2,
        sums=np.zeros((len(switch.nodes), 11)),
        totals=np.zeros(4),
    )


@small_kernel
def _soft(count: float, half: float) -> float:
    return count / (count + half)


@small_kernel
def temperature(layout: Layout) -> float:
    """Scores grow with the queues. Sampling divides them by this, so that it still explores at long ones."""
    return 1.0 if layout.version == 1 else 1 + layout.totals[_BACKLOG] / (4 * len(layout.buffer))


@small_kernel
def _add_up(layout: Layout, levels: Ints, requests: Ints) -> None:
    """Of a group's other members, the least ready one counts."""
    edges, fixed, sums, totals = layout.edges, layout.fixed, layout.sums, layout.totals
    flat = sums.flat
    for i in range(sums.size):
        flat[i] = 0
    totals[_BACKLOG] = totals[_SERVABLE] = totals[_BEST] = totals[_SECOND_BEST] = 0
    for e in range(len(edges)):
        totals[_BACKLOG] += requests[e]
        for v in members_of(edges, e):
            sums[v, _WAITING] += requests[e]
        if is_wide(edges) and is_servable(edges, e, levels, requests):
            totals[_SERVABLE] += 1
            totals[_SECOND_BEST] = max(totals[_SECOND_BEST], min(totals[_BEST], requests[e]))
            totals[_BEST] = max(totals[_BEST], requests[e])
    for e in range(len(edges)):
        queue, members = requests[e], members_of(edges, e)
        for side, v in enumerate(members):
            stocked, fill, rivals = True, 1.0, 0.0
            for partner in members:
                if partner != v:
                    stocked &= levels[partner] > 0
                    fill = min(fill, levels[partner] * fixed[partner, _SLOT_SHARE])
                    rivals = max(rivals, _soft(sums[partner, _WAITING] - queue, 5))
            share = layout.sides[e, side, _SHARE]
            sums[v, _LONGEST] = max(sums[v, _LONGEST], queue)
            sums[v, _READY] += queue * stocked
            sums[v, _ON_FRAGILE] += queue * layout.sides[e, side, _THEIR_FRAGILITY]
            sums[v, _ON_FAST] += queue * layout.sides[e, side, _THEIR_GENERATION]
            sums[v, _ON_SCARCE] += queue * layout.sides[e, side, _SCARCITY]
            sums[v, _STOCKED] += share * stocked
            sums[v, _FILL] += share * fill
            sums[v, _ACTIVE] += share * (queue > 0)
            sums[v, _RIVALS] += share * rivals
            sums[v, _ON_GROUPS] += queue * (len(members) > 2)


@small_kernel
def _lives(layout: Layout, v: int, level: int, lifetimes: Ints) -> tuple[float, float, float, float]:
    """Whether the next to be used is about to expire; its slots to spare; those of the one after it; and the most."""
    if not (level and layout.ages.cutoffs[v]):
        return 0.0, 1.0 * (level > 0), 1.0 * (level > 1), 1.0 * (level > 0)
    life = lifetimes[layout.ages.starts[v] :]
    first, second = (0, 1) if layout.uses_youngest else (level - 1, level - 2)
    half = max(3.0, 1 / max(layout.fixed[v, _GENERATION], 1e-9))
    spare = _soft(life[second] - 1, half) if level > 1 else 0.0
    return 1.0 * (life[first] == 1), _soft(life[first] - 1, half), spare, _soft(life[0] - 1, half)


@small_kernel
def describe_nodes(layout: Layout, levels: Ints, requests: Ints, lifetimes: Ints, out: Array) -> None:
    """Each node's hardware and stock, and totals over its edges and partners."""
    _add_up(layout, levels, requests)
    for v in range(len(levels)):
        level, total = levels[v], layout.sums[v]
        varying = (
            1.0 * (level > 0), 1.0 * (level > 1), 1.0 * (level == layout.buffer[v]),
            level / layout.buffer[v], _soft(level, 3),
            _soft(total[_WAITING], 2), _soft(total[_WAITING], 12), _soft(total[_LONGEST], 5),
            _soft(total[_READY], 5), _soft(total[_ON_FRAGILE], 4), _soft(total[_ON_FAST], 2),
            total[_STOCKED], total[_FILL], total[_ACTIVE], total[_RIVALS],
        )  # fmt: skip
        for i in range(_FIXED):
            out[v, i] = 2 * layout.fixed[v, i] - 1
        for i in range(_FIRST_NODE - _FIXED):
            out[v, _FIXED + i] = 2 * varying[i] - 1
        if layout.version > 1:
            each, backlog, is_limited = 1 / (total[_WAITING] + 1), layout.totals[_BACKLOG], layout.max_swaps > 0
            more = _lives(layout, v, level, lifetimes) + (  # noqa: RUF005 (Numba cannot unpack into a tuple)
                _soft(total[_WAITING], 60), total[_READY] * each, total[_ON_FRAGILE] * each, total[_ON_FAST] * each,
                total[_LONGEST] * each, total[_ON_GROUPS] * each,
                is_limited * _soft(backlog - total[_WAITING], 5), is_limited * total[_WAITING] / (backlog + 1),
                total[_ON_SCARCE] * each, layout.burstiness,
            )  # fmt: skip
            for i in range(_MORE_NODE):
                out[v, _FIRST_NODE + i] = 2 * more[i] - 1


@small_kernel
def describe_edge(layout: Layout, nodes: Array, requests: Ints, e: int, out: Array) -> tuple[float, float]:
    """Edge e as seen from each member, a row each, after `describe_nodes`.

    Returns the score's fixed part, and the reach of the learned one. Version 1's reach is bounded, so with very long
    queues that policy is MaxWeight again.
    """
    queue, members, sums = float(requests[e]), members_of(layout.edges, e), layout.sums
    around, partners = queue, len(members) - 1
    for side, v in enumerate(members):
        waiting, row = sums[v, _WAITING], out[side]
        around += waiting - queue
        own = (
            _soft(queue, 2), _soft(queue, 10), queue / waiting, _soft(waiting - queue, 4),
            layout.sides[e, side, _SHARE], layout.swap_success[e],
        )  # fmt: skip
        _copy_ends(nodes, members, v, 0, _FIRST_NODE, row)
        for i in range(_FIRST_EDGE):
            row[2 * _FIRST_NODE + i] = 2 * own[i] - 1
        if layout.version > 1:
            totals, is_limited = layout.totals, layout.max_swaps > 0
            rival = totals[_SECOND_BEST] if queue == totals[_BEST] else totals[_BEST]
            mine = layout.sides[e, side]
            fragile = max(sums[v, _ON_FRAGILE] - queue * mine[_THEIR_FRAGILITY], 0.0)  # on the node's other edges
            fast = max(sums[v, _ON_FAST] - queue * mine[_THEIR_GENERATION], 0.0)
            scarce = max(sums[v, _ON_SCARCE] - queue * mine[_SCARCITY], 0.0)
            more = (
                _soft(fragile, queue), _soft(fast, queue), _soft(scarce, queue / 2), _soft(fragile, 1), mine[_SCARCITY],
                layout.analyser_load,
                1 / partners, _soft(queue, 60), queue / sums[v, _LONGEST], _soft(waiting - queue, 1),
                is_limited * rival / (rival + queue), is_limited * _soft(totals[_SERVABLE], layout.max_swaps + 1e-9),
            )  # fmt: skip
            _copy_ends(nodes, members, v, _FIRST_NODE, _MORE_NODE, row[_FIRST_END:])
            for i in range(_MORE_EDGE):
                row[_FIRST_END + 2 * _MORE_NODE + i] = 2 * more[i] - 1
    reach = 1 + 16 * _soft(around, 32) if layout.version == 1 else (1 + around / 4) * 2 / len(members)
    return layout.prior * queue * layout.swap_success[e], reach


@small_kernel
def _copy_ends(nodes: Array, members: Any, v: int, first: int, count: int, out: Array) -> None:
    """Some of v's features, and then the mean of the same for the other members."""
    each, own, mean = np.float32(1 / (len(members) - 1)), nodes[v, first:], out[count:]
    for i in range(count):
        out[i] = own[i]
    for i in range(count):
        mean[i] = 0
    for partner in members:
        if partner != v:
            other = nodes[partner, first:]
            for i in range(count):
                mean[i] += each * other[i]


@kernel
def describe_batch(
    layout: Layout, states: Ints, starts: Ints, candidates: Ints,
    nodes: Array, waiting: Array, ends: Array, terms: Array,
) -> None:  # fmt: skip
    """Describe every node of each state, and its edges `candidates[starts[row] : starts[row + 1]]`.

    `ends` gets a row for each member of each candidate, and `terms` are already divided by the temperature.
    """
    n, m, filled = len(layout.buffer), len(layout.edges), 0
    for row in range(len(states)):
        requests = states[row, n : n + m]
        describe_nodes(layout, states[row, :n], requests, states[row, n + m :], nodes[row])
        for v in range(n):
            waiting[row, v] = layout.sums[v, _WAITING]
        for i in range(starts[row], starts[row + 1]):
            weight, reach = describe_edge(layout, nodes[row], requests, candidates[i], ends[filled:])
            terms[0, i], terms[1, i] = weight / temperature(layout), reach / temperature(layout)
            filled += layout.edges[candidates[i]]["size"]
