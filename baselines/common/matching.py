"""Exact maximum-weight matching.

The edges that can be served in a slot mostly form small trees. A kernel folds the trees away and
searches what is left; rustworkx takes over where that search would be long.
"""

import math
from typing import NamedTuple

import numpy as np
import rustworkx
from numba.cpython.unsafe.numbers import trailing_zeros

from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.engine.compilation import kernel, small_kernel
from qswitch_env.engine.slot_loop import NEEDS_PYTHON
from qswitch_env.schedulers.compiled import CompiledScheduler

_SEARCH_AT_ONCE, _LARGEST_SEARCH, _SEARCH_STEPS = 6, 40, 6000


class Matcher(NamedTuple):
    """Work space. Set `weights`, then call `match`. Edges whose weight is not positive stay out."""

    weights: Floats
    live: Ints  # the edges still to decide
    folded: Ints
    sizes: Ints  # of `live` and `folded`
    paid: Floats  # by node: the weight folded into it
    marks: Ints  # by node; all zero between calls
    search_weights: Floats
    search_masks: Ints


def new_matcher(nodes: int, edges: int) -> Matcher:
    return Matcher(
        weights=np.zeros(edges),
        live=np.zeros(edges, np.int64),
        folded=np.zeros(edges, np.int64),
        sizes=np.zeros(2, np.int64),
        paid=np.zeros(nodes),
        marks=np.zeros(nodes, np.int64),
        search_weights=np.zeros((2, _LARGEST_SEARCH + 2)),
        search_masks=np.zeros((3, _LARGEST_SEARCH + 2), np.int64),
    )


def max_weight_matching(matcher: Matcher, edges: Array, weights: Array) -> Ints:
    matcher.weights[:] = weights
    matching = np.empty(len(edges), np.int64)
    size = match(matcher, edges, matching)
    return np.sort(matching[: finish(matcher, edges, matching) if size == NEEDS_PYTHON else size])


@small_kernel
def match(matcher: Matcher, edges: Array, matching: Ints) -> int:
    """Write the best matching and return its size, or `NEEDS_PYTHON` for `finish` to go on."""
    count = 0
    for e in range(len(edges)):
        matcher.live[count] = e
        count += matcher.weights[e] > 0
    if count <= 1:
        matching[0] = matcher.live[0]
        return count
    if count <= _SEARCH_AT_ONCE:
        for i in range(count):
            matcher.search_weights[0, i] = matcher.weights[matcher.live[i]]
        return _search(edges, matcher.live, count, matcher.search_weights, matcher.search_masks, matching)
    return _fold_and_search(matcher, edges, count, matching)


def finish(matcher: Matcher, edges: Array, matching: Ints) -> int:
    """Match with rustworkx the edges that `match` left."""
    live = matcher.live[: matcher.sizes[0]]
    u, v = edges["u"][live], edges["v"][live]
    weights = matcher.weights[live] - matcher.paid[u] - matcher.paid[v]
    # rustworkx takes integers; a power of two keeps whole weights exact.
    whole = np.ldexp(weights, 52 - math.frexp(weights.max())[1]).astype(np.int64).tolist()
    nodes, renumbered = np.unique(np.concatenate([u, v]), return_inverse=True)
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(len(nodes)))
    graph.add_edges_from(list(zip(*renumbered.reshape(2, -1).tolist(), range(len(live)), strict=True)))
    chosen = [graph.get_edge_data(*pair) for pair in rustworkx.max_weight_matching(graph, weight_fn=whole.__getitem__)]
    matching[: len(chosen)] = live[sorted(chosen)]
    return _unfold(matcher, edges, matching, len(chosen))


class MatchingScheduler(CompiledScheduler):
    """A compiled scheduler that ends each decision with `match(policy.matcher, ...)`."""

    def new_matcher(self) -> Matcher:
        return new_matcher(len(self.switch.nodes), len(self.edges))

    def decide_in_python(self, slot: int, entanglements: Ints, requests: Ints, matching: Ints) -> int:
        return finish(self.policy.matcher, self.edges, matching)


@kernel
def _fold_and_search(matcher: Matcher, edges: Array, count: int, matching: Ints) -> int:
    """A leaf's edge is taken unless its other end finds better, so charge its weight to that end."""
    live, paid, degree = matcher.live, matcher.paid, matcher.marks
    paid[:] = 0
    folded, before = 0, count + 1
    while 0 < count < before:
        before, count = count, 0
        for e in live[:before]:
            degree[edges[e]["u"]] += 1
            degree[edges[e]["v"]] += 1
        for e in live[:before]:
            u, v = edges[e]["u"], edges[e]["v"]
            weight = matcher.weights[e] - paid[u] - paid[v]
            if weight > 0 and degree[u] > 1 and degree[v] > 1:
                live[count] = e
                count += 1
                continue
            if weight > 0:
                paid[v if degree[u] == 1 else u] += weight
                matcher.folded[folded] = e
                folded += 1
            degree[u] -= 1
            degree[v] -= 1
        for e in live[:count]:
            degree[edges[e]["u"]] = degree[edges[e]["v"]] = 0

    matcher.sizes[0], matcher.sizes[1] = count, folded
    if count > _LARGEST_SEARCH:
        return NEEDS_PYTHON
    for i, e in enumerate(live[:count]):
        matcher.search_weights[0, i] = matcher.weights[e] - paid[edges[e]["u"]] - paid[edges[e]["v"]]
    size = _search(edges, live, count, matcher.search_weights, matcher.search_masks, matching)
    return size if size == NEEDS_PYTHON else _unfold(matcher, edges, matching, size)


@kernel
def _unfold(matcher: Matcher, edges: Array, matching: Ints, size: int) -> int:
    busy = matcher.marks
    for e in matching[:size]:
        busy[edges[e]["u"]] = busy[edges[e]["v"]] = 1
    for i in range(matcher.sizes[1] - 1, -1, -1):
        e = matcher.folded[i]
        if not (busy[edges[e]["u"]] or busy[edges[e]["v"]]):
            busy[edges[e]["u"]] = busy[edges[e]["v"]] = 1
            matching[size] = e
            size += 1
    for e in matching[:size]:
        busy[edges[e]["u"]] = busy[edges[e]["v"]] = 0
    return size


@small_kernel
def clash(edges: Array, e: int, f: int) -> bool:
    u, v, x, y = edges[e]["u"], edges[e]["v"], edges[f]["u"], edges[f]["v"]
    return (u == x) | (u == y) | (v == x) | (v == y)


@small_kernel
def _search(edges: Array, live: Ints, count: int, floats: Floats, masks: Ints, matching: Ints) -> int:
    """Depth-first over sets of edges held as bits. Of equal matchings the first in index order wins."""
    weights, saved_value = floats[0], floats[1]
    clashes, saved_open, saved_taken = masks[0], masks[1], masks[2]
    for i in range(count):
        later = 0
        for j in range(i + 1, count):
            later |= clash(edges, live[i], live[j]) << j
        clashes[i] = later

    undecided, taken, value, depth = (1 << count) - 1, 0, 0.0, 0
    best, best_value = 0, 0.0
    for _ in range(_SEARCH_STEPS):
        if undecided:
            i = trailing_zeros(undecided)
            undecided &= undecided - 1
            saved_open[depth], saved_taken[depth], saved_value[depth] = undecided, taken, value
            depth += (undecided & clashes[i]) != 0  # leaving an edge out can only pay if it clashes
            undecided &= ~clashes[i]
            taken |= 1 << i
            value += weights[i]
            continue
        if value > best_value:
            best, best_value = taken, value
        if depth == 0:
            size = 0
            while best:
                matching[size] = live[trailing_zeros(best)]
                best &= best - 1
                size += 1
            return size
        depth -= 1
        undecided, taken, value = saved_open[depth], saved_taken[depth], saved_value[depth]
    return NEEDS_PYTHON
