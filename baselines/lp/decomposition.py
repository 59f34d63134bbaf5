"""The paper's Algorithm 1: rates as a mixture of matchings, by column generation."""

from dataclasses import dataclass

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from baselines.common.matching import Matcher, match, max_weight_matching, new_matcher
from baselines.common.solvers import accepted, new_highs, run_highs
from baselines.common.weights import by_edge
from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.engine.actions import Matching
from qswitch_env.engine.compilation import kernel
from qswitch_env.engine.dynamics import build_model
from qswitch_env.errors import QSwitchError
from qswitch_env.loading import SwitchSource, load_switch

ACCURACY = 1e-8
_ZERO = 1e-12
_Mixture = tuple[Floats, Array]  # probabilities, and a row of booleans by edge for each


@dataclass(frozen=True, eq=False)
class Decomposition:
    """At most |E| + 1 matchings (tuples of edge indexes, the empty one included), likeliest first."""

    probabilities: Floats
    matchings: tuple[Matching, ...]


def decompose(switch: SwitchSource, rates: ArrayLike) -> Decomposition:
    """The paper's Algorithm 1.

    Args:
        switch: anything that `qswitch_env.load_switch` takes.
        rates: attempts a slot, by edge. Rates outside the matching polytope are an error.

    Returns:
        `matchings` and their `probabilities`, whose mixture equals `rates` to 1e-8.
    """
    switch = load_switch(switch)
    return decompose_rates(build_model(switch).edges, by_edge(switch, rates, "rates"))


def decompose_rates(all_edges: Array, all_rates: Floats) -> Decomposition:
    support = np.flatnonzero(all_rates > _ZERO)
    edges, rates = all_edges[support], all_rates[support]
    if not len(support):
        return Decomposition(np.ones(1), ((),))
    probabilities, members = _peeled(edges, rates)
    if not _is_solution(probabilities, members, rates):
        probabilities, members = _by_component(edges, rates)
    error = np.abs(probabilities @ members - rates).max()
    if error > ACCURACY:
        raise QSwitchError(
            f"rates are outside the matching polytope (a mixture misses by {error:.3g}); they may sum to at "
            "most 1 at a node, and to (|S| − 1) / 2 inside an odd set S of nodes"
        )
    order = np.argsort(-probabilities.round(12), kind="stable")
    return Decomposition(probabilities[order], tuple(tuple(support[members[k]].tolist()) for k in order))


def column_generation(edges: Array, rates: Floats, columns: list[Array]) -> _Mixture:
    """Algorithm 1, from the nonempty set of matchings `columns` (booleans by edge)."""
    master = _Master(rates, columns)
    matcher = _matcher_for(edges)
    while True:
        shortfall, y, z = master.solve()
        best = np.zeros(len(edges), np.bool_)
        best[max_weight_matching(matcher, edges, y)] = True
        if shortfall <= _ZERO or y @ best <= -z + 1e-9:
            return master.mixture()
        master.add(best)


class _Master:
    """The restricted Phase-I problem: min Σ (a⁺ + a⁻)  subject to  Σ p_M 1_M + a⁺ − a⁻ = x,  Σ p_M = 1."""

    def __init__(self, rates: Floats, columns: list[Array]) -> None:
        self._model, self._size = new_highs(), len(rates)
        self._columns: list[Array] = []
        targets, rows = np.append(rates, 1), np.arange(2 * self._size, dtype=np.int32)
        accepted(self._model.addRows(len(targets), targets, targets, 0, rows[:0], rows[:0], rates[:0]))
        ones = np.ones(len(rows))  # a⁺ and a⁻ of each edge, in turn: each costs 1, and has one entry in the edge's row
        row_of, signs = rows // 2, np.tile([1.0, -1.0], self._size)
        accepted(
            self._model.addCols(len(rows), ones, 0 * ones, highspy.kHighsInf * ones, len(rows), rows, row_of, signs)
        )
        for column in columns:
            self.add(column)

    def add(self, column: Array) -> None:
        rows = np.append(np.flatnonzero(column), self._size).astype(np.int32)
        accepted(self._model.addCol(0, 0, highspy.kHighsInf, len(rows), rows, np.ones(len(rows))))
        self._columns.append(column)

    def solve(self) -> tuple[float, Floats, float]:
        """The objective and the duals y and z."""
        self._solution = run_highs(self._model)
        duals = np.array(self._solution.row_dual)
        return self._model.getObjectiveValue(), duals[:-1], duals[-1]

    def mixture(self) -> _Mixture:
        """The solution is basic, so at most |E| + 1 of its probabilities are positive."""
        probabilities = np.array(self._solution.col_value[2 * self._size :])
        kept = probabilities > _ZERO
        return probabilities[kept] / probabilities[kept].sum(), np.array(self._columns)[kept]


def _is_solution(probabilities: Floats, members: Array, rates: Floats) -> bool:
    """Whether the starting set already brings the master's objective to zero, with few enough matchings."""
    return len(probabilities) <= len(rates) + 1 and np.abs(probabilities @ members - rates).max() <= 1e-10


def _by_component(edges: Array, rates: Floats) -> _Mixture:
    """Components share no node, so their mixtures are found apart and laid over one interval [0, 1]."""
    size = _node_count(edges)
    labels = connected_components(coo_array((rates, (edges["u"], edges["v"])), (size, size)), directed=False)[1]
    parts = []
    for label in np.unique(labels[edges["u"]]):
        own = np.flatnonzero(labels[edges["u"]] == label)
        probabilities, members = _peeled(edges[own], rates[own])
        if not _is_solution(probabilities, members, rates[own]):
            probabilities, members = column_generation(edges[own], rates[own], list(members))
        parts.append((own, np.cumsum(probabilities)[:-1], members))
    borders = np.unique(np.concatenate([[0, 1], *(inner for _, inner, _ in parts)]).round(12))
    merged = np.zeros((len(borders) - 1, len(edges)), np.bool_)
    for own, inner, members in parts:
        merged[:, own] = members[np.searchsorted(inner, (borders[:-1] + borders[1:]) / 2)]
    return np.diff(borders), merged


def _node_count(edges: Array) -> int:
    return int(max(edges["u"].max(), edges["v"].max())) + 1


def _matcher_for(edges: Array) -> Matcher:
    return new_matcher(_node_count(edges), len(edges))


def _peeled(edges: Array, rates: Floats) -> _Mixture:
    """The heuristic starting set. What probability is left over goes to the empty matching."""
    matcher = _matcher_for(edges)
    most = len(edges) + min(len(matcher.paid), 2 * len(edges)) + 1
    probabilities, members = np.zeros(most + 1), np.zeros((most + 1, len(edges)), np.bool_)
    scratch = np.zeros((2, len(matcher.paid))), np.zeros(len(edges), np.int64)
    count = _peel(matcher, edges, rates.copy(), probabilities[:most], members, *scratch)
    probabilities[count] = 1 - probabilities.sum()
    count += probabilities[count] > _ZERO
    return probabilities[:count], members[:count]


@kernel
def _peel(
    matcher: Matcher, edges: Array, rest: Floats, probabilities: Floats, members: Array, by_node: Floats, matching: Ints
) -> int:
    """Take a matching through the busiest nodes until an edge runs out or a node left out runs out of time."""
    busy, covered = by_node[0], by_node[1]
    time_left = 1.0
    for count in range(len(probabilities)):
        by_node[:] = 0
        for e in range(len(edges)):
            busy[edges[e]["u"]] += rest[e]
            busy[edges[e]["v"]] += rest[e]
        for e in range(len(edges)):
            weight = 0.0
            for node in (edges[e]["u"], edges[e]["v"]):
                weight += busy[node] + len(busy) * (busy[node] > time_left - _ZERO)
            matcher.weights[e] = weight * (rest[e] > _ZERO)
        size = match(matcher, edges, matching)
        step = time_left
        for e in matching[: max(size, 0)]:
            step = min(step, rest[e])
            covered[edges[e]["u"]] = covered[edges[e]["v"]] = 1
        for node in range(len(busy)):
            if not covered[node]:
                step = min(step, time_left - busy[node])
        if size <= 0 or step <= _ZERO:
            return count
        for e in matching[:size]:
            rest[e] -= step
            members[count, e] = True
        probabilities[count] = step
        time_left -= step
    return len(probabilities)
