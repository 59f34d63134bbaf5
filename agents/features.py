"""What the networks see. Every feature is bounded, so no queue is outside their experience for long.

These definitions are part of the saved agent's format: a change needs a new format version.
"""

from typing import NamedTuple

import numpy as np

from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.engine.compilation import kernel, small_kernel
from qswitch_env.engine.dynamics import build_model
from qswitch_env.switch import Switch

NODE_FEATURES = 20
END_FEATURES = 2 * NODE_FEATURES + 6
_FIXED = 5
_GENERATION, _FRAGILITY, _SLOT_SHARE = range(3)
_WAITING, _LONGEST, _READY, _ON_FRAGILE, _ON_FAST, _STOCKED, _FILL, _ACTIVE, _RIVALS = range(9)


class Layout(NamedTuple):
    """What is fixed about a switch, and work space."""

    edges: Array
    fixed: Floats  # by node
    buffer: Ints
    share: Floats  # by edge and end: the edge's part of that node's demand
    swap_success: Floats
    sums: Floats  # by node: totals over its edges


def build_layout(switch: Switch) -> Layout:
    nodes, ends = len(switch.nodes), switch.ends
    attempts = np.repeat(switch.demand / switch.swap_success, 2).reshape(-1, 2)
    asked = np.bincount(ends.ravel(), attempts.ravel(), nodes)
    share = attempts / np.maximum(asked[ends], 1e-12)
    fragility = np.sqrt(switch.decoherence)
    partners_fragility = np.bincount(ends.ravel(), (share * fragility[ends[:, ::-1]]).ravel(), nodes)
    utilisation = np.minimum(asked / np.maximum(switch.generation, 1e-12), 2)
    fixed = np.column_stack([switch.generation, fragility, 1 / switch.buffer, utilisation, partners_fragility])
    return Layout(
        edges=build_model(switch).edges,
        fixed=fixed,
        buffer=np.array(switch.buffer),
        share=share,
        swap_success=np.array(switch.swap_success),
        sums=np.zeros((nodes, 9)),
    )


@small_kernel
def _soft(count: float, half: float) -> float:
    return count / (count + half)


@kernel
def describe_nodes(layout: Layout, levels: Ints, requests: Ints, out: Array) -> None:
    """Each node's hardware and stock, and totals over its edges and partners."""
    edges, fixed, sums = layout.edges, layout.fixed, layout.sums
    sums[:] = 0
    for e in range(len(edges)):
        sums[edges[e]["u"], _WAITING] += requests[e]
        sums[edges[e]["v"], _WAITING] += requests[e]
    for e in range(len(edges)):
        queue, ends = requests[e], (edges[e]["u"], edges[e]["v"])
        for side in range(2):
            v, partner, share = ends[side], ends[1 - side], layout.share[e, side]
            stocked = levels[partner] > 0
            sums[v, _LONGEST] = max(sums[v, _LONGEST], queue)
            sums[v, _READY] += queue * stocked
            sums[v, _ON_FRAGILE] += queue * fixed[partner, _FRAGILITY]
            sums[v, _ON_FAST] += queue * fixed[partner, _GENERATION]
            sums[v, _STOCKED] += share * stocked
            sums[v, _FILL] += share * levels[partner] * fixed[partner, _SLOT_SHARE]
            sums[v, _ACTIVE] += share * (queue > 0)
            sums[v, _RIVALS] += share * _soft(sums[partner, _WAITING] - queue, 5)
    for v in range(len(levels)):
        level, total = levels[v], sums[v]
        varying = (
            1.0 * (level > 0), 1.0 * (level > 1), 1.0 * (level == layout.buffer[v]),
            level / layout.buffer[v], _soft(level, 3),
            _soft(total[_WAITING], 2), _soft(total[_WAITING], 12), _soft(total[_LONGEST], 5),
            _soft(total[_READY], 5), _soft(total[_ON_FRAGILE], 4), _soft(total[_ON_FAST], 2),
            total[_STOCKED], total[_FILL], total[_ACTIVE], total[_RIVALS],
        )  # fmt: skip
        for i in range(_FIXED):
            out[v, i] = 2 * fixed[v, i] - 1
        for i in range(NODE_FEATURES - _FIXED):
            out[v, _FIXED + i] = 2 * varying[i] - 1


@kernel
def describe_edge(layout: Layout, nodes: Array, requests: Ints, e: int, out: Array) -> tuple[float, float]:
    """Edge e as seen from each end, after `describe_nodes`.

    Returns MaxWeight's weight and the reach of the learned correction. The reach is bounded, so with
    very long queues the policy is MaxWeight again.
    """
    queue, ends = float(requests[e]), (layout.edges[e]["u"], layout.edges[e]["v"])
    waiting = (layout.sums[ends[0], _WAITING], layout.sums[ends[1], _WAITING])
    for side in range(2):
        for i in range(NODE_FEATURES):
            out[side, i] = nodes[ends[side], i]
            out[side, NODE_FEATURES + i] = nodes[ends[1 - side], i]
        own = (
            _soft(queue, 2), _soft(queue, 10), queue / waiting[side], _soft(waiting[side] - queue, 4),
            layout.share[e, side], layout.swap_success[e],
        )  # fmt: skip
        for i in range(END_FEATURES - 2 * NODE_FEATURES):
            out[side, 2 * NODE_FEATURES + i] = 2 * own[i] - 1
    return queue * layout.swap_success[e], 1 + 16 * _soft(waiting[0] + waiting[1] - queue, 32)


@kernel
def describe_batch(
    layout: Layout, counts: Ints, starts: Ints, candidates: Ints,
    nodes: Array, waiting: Array, ends: Array, terms: Array,
) -> None:  # fmt: skip
    """Describe every node of each state, and its edges `candidates[starts[row] : starts[row + 1]]`."""
    n = len(layout.buffer)
    for row in range(len(counts)):
        describe_nodes(layout, counts[row, :n], counts[row, n:], nodes[row])
        for v in range(n):
            waiting[row, v] = layout.sums[v, _WAITING]
        for i in range(starts[row], starts[row + 1]):
            terms[0, i], terms[1, i] = describe_edge(layout, nodes[row], counts[row, n:], candidates[i], ends[i])
