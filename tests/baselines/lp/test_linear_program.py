from itertools import combinations

import networkx as nx
import numpy as np
import pulp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import all_matchings, full_lp_value, is_matching, polytope, switches

from baselines import decompose, lp_bound, solve_lp
from baselines.lp import linear_program
from baselines.lp.decomposition import column_generation
from baselines.lp.linear_program import RateProgram
from baselines.lp.odd_sets import violated_odd_sets
from qswitch_env import QSwitchError, load_switch
from qswitch_env.engine.model import build_model

FAST_NODES = st.sampled_from([1.0, 1.0, 0.95, 0.9, 0.8, 0.3, 0.0])
GRAPHS = switches(max_nodes=9, generation=FAST_NODES)


def some_weights(switch, seed):
    rng, size = np.random.default_rng(seed), len(switch.edges)
    return [rng.integers(0, 3, size), np.ones(size), rng.uniform(1, 1.3, size), 10 ** rng.integers(0, 10, size)][
        seed % 4
    ]


def assert_exact(switch, rates, probabilities, matchings):
    assert len(matchings) <= len(switch.edges) + 1
    assert all(is_matching(switch, matching) for matching in matchings)
    assert (probabilities > 0).all()
    assert probabilities.sum() == pytest.approx(1, abs=1e-10)
    mixed = np.zeros(len(switch.edges))
    for chance, matching in zip(probabilities, matchings, strict=True):
        mixed[list(matching)] += chance
    assert mixed == pytest.approx(rates, abs=1e-8)


@settings(max_examples=150)
@given(GRAPHS, st.integers(0, 999))
def test_cutting_planes_equal_all_odd_sets_written_out(switch, seed):
    weights = some_weights(switch, seed)
    solution = solve_lp(switch, weights)
    rows, bounds = polytope(switch)
    assert (rows @ solution.rates <= bounds + 1e-9).all()
    assert solution.value == pytest.approx(full_lp_value(switch, weights), rel=1e-10, abs=1e-9)
    assert np.array_equal(solution.rates, solve_lp(switch, weights).rates)
    for rates in (solution.rates, solve_lp(switch, weights, scaled=True).rates):
        mixture = decompose(switch, rates)
        assert_exact(switch, rates, mixture.probabilities, mixture.matchings)


def test_separation_equals_brute_force():
    switch, verdicts = load_switch("complete:8", generation=1), []
    rows, bounds = polytope(switch)
    for seed in range(150):
        rng = np.random.default_rng(seed)
        dense = rng.choice(8, rng.choice([3, 5]), replace=False)
        rates = rng.random(28) * np.where(np.isin(switch.ends, dense).sum(axis=1) == 1, 0.02, 1)
        for _ in range(8):
            rates /= (rows[:8] @ rates)[switch.ends].max(axis=1)
        rates *= rng.uniform(0.7, 1)
        found = violated_odd_sets(switch.ends, rates)
        verdicts.append(bool(found))
        assert bool(found) == (rows @ rates > bounds + 1e-10).any()
    assert 20 < sum(verdicts) < 130


def test_separation_is_skipped_where_it_is_redundant(monkeypatch):
    monkeypatch.setattr(linear_program, "violated_odd_sets", None)
    assert solve_lp(load_switch("complete:5", generation=2 / 3), np.ones(10)).value == pytest.approx(5 / 3)
    assert solve_lp("pentagon", np.ones(5), scaled=True).value == pytest.approx(2 / 3 * 2.5 * 0.95)
    with pytest.raises(TypeError):
        solve_lp("pentagon", np.ones(5))


def test_a_small_weight_counts_beside_a_huge_one():
    assert solve_lp("path:5", [1e9, 1, 2, 1]).rates == pytest.approx([0.3, 0, 0.3, 0])
    assert solve_lp("path:5", [1e9, 1, 1, 2]).rates == pytest.approx([0.3, 0, 0, 0.3])


@given(GRAPHS)
def test_warm_solves_and_their_cones_are_optimal(switch):
    program = RateProgram(switch)
    for seed in range(3):
        weights = np.random.default_rng(seed).uniform(1, 2, len(switch.edges))
        solution = program.solve(weights)
        assert solution.value == pytest.approx(full_lp_value(switch, weights))
        cone = program.optimality_cone()
        assert (cone @ weights >= -1e-9).all()
        nearby = weights + np.random.default_rng(seed + 9).uniform(0, 0.2, len(weights))
        if (cone @ nearby >= 0).all():
            assert nearby * switch.swap_success @ solution.rates == pytest.approx(full_lp_value(switch, nearby))


@given(GRAPHS)
def test_the_lp_bound_is_the_tightest_constraint(switch):
    rows, bounds = polytope(switch)
    used = rows @ (switch.demand / switch.swap_success)
    assert lp_bound(switch) == pytest.approx((bounds[used > 0] / used[used > 0]).min())


@given(switches(max_nodes=7), st.integers(0, 999))
def test_any_point_of_the_polytope_decomposes(switch, seed):
    rng, matchings = np.random.default_rng(seed), all_matchings(switch)[::-1][:12]
    columns = np.array([[e in matching for e in range(len(switch.edges))] for matching in matchings])
    rates = rng.dirichlet(np.ones(len(matchings))) @ columns
    mixture = decompose(switch, rates)
    assert_exact(switch, rates, mixture.probabilities, mixture.matchings)
    chances, members = column_generation(build_model(switch).edges, len(rates), rates, [np.zeros(len(rates), bool)])
    assert_exact(switch, rates, chances, [np.flatnonzero(row) for row in members])


def test_disconnected_odd_cycles():
    graph = nx.disjoint_union_all([nx.cycle_graph(5), nx.petersen_graph(), nx.complete_graph(3), nx.empty_graph(1)])
    switch = load_switch(graph, generation=1, decoherence=0, buffer=1, demand=0.1)
    assert solve_lp(switch, np.ones(23)).value == pytest.approx(2 + 5 + 1)
    rates = np.array([0.4] * 5 + [1 / 3] * 18)
    mixture = decompose(switch, rates)
    assert_exact(switch, rates, mixture.probabilities, mixture.matchings)


@pytest.mark.parametrize("rates", [[0.5, 0.5, 0.5], [0.7, 0.7, 0], [1.001, 0, 0], [1 / 3, 1 / 3, 1 / 3 + 1e-6]])
def test_points_outside_the_polytope_are_refused(rates):
    with pytest.raises(QSwitchError, match="outside the matching polytope"):
        decompose("triangle", rates)


@pytest.mark.parametrize("weights", [[1, 2], [1, -1, 1], [1, np.nan, 1], "abc"])
def test_bad_weights_are_refused(weights):
    with pytest.raises(QSwitchError, match="weights"):
        solve_lp("triangle", weights)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("solver", pulp.listSolvers(onlyAvailable=True))
def test_other_solvers(solver):
    switch = load_switch(nx.Graph(combinations(range(5), 2)), generation=0.97, decoherence=0, buffer=1, demand=0)
    weights = np.random.default_rng(0).uniform(1, 1.1, 10)
    solution = solve_lp(switch, weights, solver=solver)
    assert solution.value == pytest.approx(full_lp_value(switch, weights), rel=1e-6)
    mixture = decompose(switch, solution.rates)
    assert_exact(switch, solution.rates, mixture.probabilities, mixture.matchings)


def test_a_solver_that_stops_early_or_errs_is_caught(monkeypatch):
    with pytest.raises(QSwitchError, match="no optimum"):
        solve_lp("k8", np.arange(28), solver=pulp.HiGHS(msg=False, presolve="off", simplex_iteration_limit=1))
    with pytest.raises(QSwitchError, match="unknown solver"):
        solve_lp("triangle", [1, 1, 1], solver="hihgs")
    monkeypatch.setattr(RateProgram, "_optimum", lambda self, costs: np.full(3, 0.2))
    with pytest.raises(QSwitchError, match="breaks a constraint"):
        solve_lp("triangle", [1, 1, 1])
