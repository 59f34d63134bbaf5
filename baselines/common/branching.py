"""Branch and bound for the best matching of groups, or of at most so many edges.

Edges that share no node, however indirectly, are searched apart. Under a limit, a knapsack then shares it out.
"""

from typing import NamedTuple

import numpy as np

from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.engine.compilation import kernel, small_kernel
from qswitch_env.engine.model import clash, members_of
from qswitch_env.engine.slot_loop import NEEDS_PYTHON

_EFFORT = 2_000_000  # edges looked at in one call: about as long as HiGHS would take
_TIE = 1e-13
_SPENT, _STAMP = range(2)


class _Work(NamedTuple):
    order: Ints
    gains: Floats  # by edge, as are the next three
    parts: Ints
    most_gain: Floats  # of this edge and the later ones of its part
    most_share: Floats  # the same, for each of an edge's members
    stamps: Ints  # by node
    counters: Ints
    stack: Ints  # the edges still open at each depth
    starts: Ints  # by depth, as are the next three
    stops: Ints
    chosen: Ints
    values: Floats
    taken: Array  # part × number of edges in all: how many of them that part has


def branch_and_bound(edges: Array, nodes: int, gains: Floats, limit: int) -> Ints | None:
    """The best matching of at most `limit` of these edges, whose `gains` are positive. None if that takes long."""
    count, matching = len(edges), np.empty(len(edges), np.int64)
    ints, floats = np.zeros(2 + 4 * nodes + count * (2 + min(nodes, 32)), np.int64), np.zeros(3 * nodes + 2 * count)
    taken = np.zeros((nodes // 2, limit + 1) if limit < count else (0, 0), np.int16)
    size = _solve(edges, nodes, gains, limit, ints, floats, taken, matching)
    return None if size == NEEDS_PYTHON else matching[:size]


@kernel
def _solve(
    edges: Array, n: int, gains: Floats, limit: int, ints: Ints, floats: Floats, taken: Array, matching: Ints
) -> int:
    count, by_edge = len(edges), ints[4 * n + 2 :]
    work = _Work(
        gains=gains, taken=taken, counters=ints[4 * n : 4 * n + 2],
        most_gain=floats[:count], most_share=floats[count : 2 * count], values=floats[2 * count :],
        stamps=ints[:n], starts=ints[n : 2 * n], stops=ints[2 * n : 3 * n], chosen=ints[3 * n : 4 * n],
        order=by_edge[:count], parts=by_edge[count : 2 * count], stack=by_edge[2 * count :],
    )  # fmt: skip
    for e in range(count):
        work.order[e] = e
    is_limited = limit < min(count, len(work.taken))
    _sort_into_parts(work, edges, count, is_limited)
    if work.parts[work.order[0]] == work.parts[work.order[count - 1]]:
        return _search(work, edges, 0, count, limit, matching)
    if is_limited and not _share_limit(work, edges, count, limit, matching):
        return NEEDS_PYTHON
    size, stop, part = 0, count, 0
    for i in range(count - 1):
        part += work.parts[work.order[i]] != work.parts[work.order[i + 1]]
    while stop:  # from the last part, as the knapsack is read
        first = stop - 1
        while first and work.parts[work.order[first - 1]] == work.parts[work.order[first]]:
            first -= 1
        allowed = work.taken[part, limit - size] if is_limited else count
        found = _search(work, edges, first, stop, allowed, matching[size:])
        if found == NEEDS_PYTHON:
            return NEEDS_PYTHON
        size, stop, part = size + found, first, part - 1
    return size


@kernel
def _share_limit(work: _Work, edges: Array, count: int, limit: int, matching: Ints) -> bool:
    """Fill `work.taken`. False if a search gave up."""
    nodes = len(work.stamps)
    so_far, own = work.values[nodes : 2 * nodes], work.values[2 * nodes :]  # by number of edges: the best of each
    so_far[:] = 0
    first = part = 0
    while first < count:
        stop = first + 1
        while stop < count and work.parts[work.order[stop]] == work.parts[work.order[first]]:
            stop += 1
        most = _search(work, edges, first, stop, limit, matching)
        for allowed in range(most, 0, -1):
            size = most if allowed == most else _search(work, edges, first, stop, allowed, matching)
            if size == NEEDS_PYTHON:
                return False
            own[allowed] = 0
            for e in matching[:size]:
                own[allowed] += work.gains[e]
        if most == NEEDS_PYTHON:
            return False
        for room in range(limit, -1, -1):
            work.taken[part, room] = 0
            for allowed in range(1, min(most, room) + 1):
                if so_far[room - allowed] + own[allowed] > so_far[room]:
                    so_far[room], work.taken[part, room] = so_far[room - allowed] + own[allowed], allowed
        first, part = stop, part + 1
    return True


@kernel
def _search(work: _Work, edges: Array, first: int, stop: int, limit: int, matching: Ints) -> int:
    """Depth first: take the best open edge, or leave it out for good."""
    stack, starts, stops, chosen, values = work.stack, work.starts, work.stops, work.chosen, work.values
    for i in range(first, stop):
        stack[i - first] = work.order[i]
    starts[0], stops[0], values[0] = 0, stop - first, 0.0
    depth, size, best = 0, 0, 0.0
    while depth >= 0:
        start, end = starts[depth], stops[depth]
        work.counters[_SPENT] += end - start
        if values[depth] + _bound(work, edges, start, end, limit - depth) <= best * (1 + _TIE):
            depth -= 1
            continue
        if work.counters[_SPENT] > _EFFORT or 2 * end - start > len(stack):
            return NEEDS_PYTHON
        e, top = stack[start], end
        for f in stack[start + 1 : end]:
            stack[top] = f
            top += not clash(edges, e, f)
        is_free = top - end == end - start - 1 and (work.gains[e] >= work.most_gain[e] or limit - depth >= end - start)
        starts[depth], chosen[depth] = end if is_free else start + 1, e
        depth += 1
        starts[depth], stops[depth], values[depth] = end, top, values[depth - 1] + work.gains[e]
        if values[depth] > best:
            best, size = values[depth], depth
            for i in range(size):
                matching[i] = chosen[i]
    return size


@small_kernel
def _bound(work: _Work, edges: Array, start: int, end: int, room: int) -> float:
    """The less of two bounds on what the open edges can add: each node's best share, and the `room` best gains."""
    work.counters[_STAMP] += 1
    by_nodes = by_edges = 0.0
    for i in range(start, end):
        e = work.stack[i]
        by_edges += work.most_gain[e] * (i - start < room)
        for v in members_of(edges, e):
            by_nodes += work.most_share[e] * (work.stamps[v] != work.counters[_STAMP])
            work.stamps[v] = work.counters[_STAMP]
    return min(by_nodes, by_edges)


@kernel
def _sort_into_parts(work: _Work, edges: Array, count: int, by_gain: bool) -> None:
    """Order the edges by part, and within it by their gain or by their gain for each member."""
    order, leaders, keys = work.order, work.chosen, work.most_gain  # the last two are free until the search
    for e in order:
        for v in members_of(edges, e):
            leaders[v] = v
    for e in order:
        for v in members_of(edges, e):
            leaders[_leader(leaders, v)] = _leader(leaders, edges[e]["members"][0])
    for e in order:
        work.parts[e] = _leader(leaders, edges[e]["members"][0])
        keys[e] = -work.gains[e] / (1 if by_gain else edges[e]["size"])
    for start in range(1, count):  # an insertion sort, because it allocates nothing
        e, place = order[start], start
        while place and (work.parts[e], keys[e]) < (work.parts[order[place - 1]], keys[order[place - 1]]):
            order[place] = order[place - 1]
            place -= 1
        order[place] = e
    gain = share = 0.0
    for i in range(count - 1, -1, -1):
        e = order[i]
        if i < count - 1 and work.parts[e] != work.parts[order[i + 1]]:
            gain = share = 0.0
        gain, share = max(gain, work.gains[e]), max(share, work.gains[e] / edges[e]["size"])
        work.most_gain[e], work.most_share[e] = gain, share


@small_kernel
def _leader(leaders: Ints, v: int) -> int:
    node = np.int64(v)
    while leaders[node] != node:
        leaders[node] = leaders[leaders[node]]
        node = leaders[node]
    return int(node)
