"""Groups and a limit on analysers, through every solver."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from oracles import all_matchings, gain_by_plain_iteration, is_matching, matching_lp, wide_switches
from scipy.optimize import linprog

import baselines
from baselines import make_scheduler
from baselines.common import matching
from baselines.common.solvers import best_packing
from baselines.lp import group_program
from baselines.lp.coherence import guaranteed_load
from qswitch_env import QSwitchError, SchedulerError, Switch, load_switch, simulate, summarize
from qswitch_env.engine.model import build_model


def hypergraph(nodes, edges, seed, sizes=(2, 3), **values):
    rng, found = np.random.default_rng(seed), {}
    while len(found) < edges:
        found[tuple(sorted(rng.choice(nodes, rng.choice(sizes), replace=False).tolist()))] = None
    return Switch(found, **{"generation": 0.9, "decoherence": 0.05, "buffer": 2, "demand": 0.01} | values)


def best_weight(members, weights, room, busy=frozenset()):
    """By brute force."""
    if not members or not room:
        return 0
    without = best_weight(members[1:], weights[1:], room, busy)
    if busy.intersection(members[0]):
        return without
    return max(without, weights[0] + best_weight(members[1:], weights[1:], room - 1, busy.union(members[0])))


@pytest.mark.parametrize("limit", [None, 1, 2, 4])
@pytest.mark.parametrize(
    ("nodes", "edges", "sizes"), [(5, 6, (2, 3, 4)), (10, 30, (2, 3)), (30, 16, (2, 2, 3)), (14, 16, (2,))]
)
def test_the_best_matching_equals_brute_force(nodes, edges, sizes, limit):
    for seed in range(6):
        switch, rng = hypergraph(nodes, edges, seed, sizes, max_swaps=limit), np.random.default_rng(seed)
        model = build_model(switch)
        matcher = matching.new_matcher(model.edges, model.max_swaps)
        for weights in (rng.integers(0, 4, edges), rng.normal(1, 1, edges), 10 ** rng.integers(0, 9, edges)):
            found = matching.max_weight_matching(matcher, model.edges, weights)
            assert is_matching(switch, found)
            assert weights[found].sum() == pytest.approx(
                best_weight(switch.members, weights, limit or edges), rel=1e-12
            )


@pytest.mark.parametrize(("nodes", "edges", "limit"), [(24, 80, None), (60, 45, 8), (90, 260, None)])
def test_the_search_and_highs_agree_and_hand_over(nodes, edges, limit):
    switch, weights = hypergraph(nodes, edges, 0, max_swaps=limit), np.random.default_rng(0).uniform(1, 2, edges)
    model = build_model(switch)
    matcher = matching.new_matcher(model.edges, model.max_swaps)
    found = matching.max_weight_matching(matcher, model.edges, weights)
    assert (is_matching(switch, found), matcher.counts[2]) == (True, edges > 200)
    assert weights[found].sum() == pytest.approx(
        weights[best_packing(model.edges["members"], weights, model.max_swaps)].sum()
    )


@pytest.mark.parametrize("listed", [1, 200], ids=["generated", "listed"])
@given(switch=wide_switches(max_nodes=7, max_edges=9), seed=st.integers(0, 99))
def test_the_lp_equals_the_one_with_all_matchings_and_decomposes(listed, switch, seed):
    weights, (rows, bounds, served) = np.random.default_rng(seed).integers(0, 9, len(switch.edges)), matching_lp(switch)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(group_program, "FEW_MATCHINGS", listed)
        solution = baselines.solve_lp(switch, weights)
    assert solution.value == pytest.approx(
        -linprog(-weights * switch.swap_success @ served, rows, bounds).fun, abs=1e-7
    )
    covered = np.block([[rows, np.zeros((len(rows), 1))], [-served, (switch.demand / switch.swap_success)[:, None]]])
    most = -linprog([0] * served.shape[1] + [-1], covered, np.append(bounds, np.zeros(len(served)))).fun
    assert baselines.lp_bound(switch) == pytest.approx(most, rel=1e-7)

    has_lp23 = switch.largest_edge == 2 or not switch.max_swaps
    for rates in (solution.rates, *([baselines.solve_lp(switch, weights, scaled=True).rates] if has_lp23 else [])):
        mixture = baselines.decompose(switch, rates)
        assert all(is_matching(switch, each) for each in mixture.matchings)
        pairs = zip(mixture.probabilities, mixture.matchings, strict=True)
        assert sum(p * np.isin(range(len(rates)), each) for p, each in pairs) == pytest.approx(rates, abs=1e-8)


@pytest.mark.parametrize(("generation", "limit"), [(0.3, 3), (1, 4), (1, None)])
def test_one_lp_follows_new_weights_on_a_tangled_switch(generation, limit):
    switch = hypergraph(14, 24, 0, generation=generation, max_swaps=limit)
    (rows, bounds, served), program = matching_lp(switch), group_program.GroupProgram(switch)
    assert served.shape[1] > group_program.FEW_MATCHINGS
    for weights in np.random.default_rng(0).uniform(1, 2, (8, 24)):
        assert program.solve(weights).value == pytest.approx(-linprog(-weights @ served, rows, bounds).fun, abs=1e-7)


def test_a_slow_lp_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr(group_program, "_SLOW_SECONDS", 0)
    baselines.solve_lp(hypergraph(14, 24, 0, generation=1), np.random.default_rng(0).uniform(1, 2, 24))
    assert caplog.text.count("groups are tangled") == 1


def test_the_lp_of_the_largest_task_needs_no_columns(monkeypatch):
    monkeypatch.delattr(group_program.GroupProgram, "_generate")
    switch = load_switch("large-v0/7")
    weights = np.random.default_rng(0).uniform(1, 2, len(switch.edges))
    mixture = baselines.decompose(switch, baselines.solve_lp(switch, weights).rates)
    assert all(is_matching(switch, each) for each in mixture.matchings)
    nodes = [[v in edge for edge in switch.members] for v in range(len(switch.nodes))]
    bound = -linprog(
        -weights * switch.swap_success, [*nodes, 0 * weights + 1], [*switch.generation, switch.max_swaps]
    ).fun
    values = [(weights * switch.swap_success)[list(each)].sum() for each in mixture.matchings]
    assert mixture.probabilities @ values == pytest.approx(bound)


def test_the_fano_plane_needs_all_of_lp23s_scaling():
    fano = Switch(
        [[(v + step) % 7 for step in (0, 1, 3)] for v in range(7)], generation=1, decoherence=0, buffer=1, demand=0.1
    )
    assert [baselines.solve_lp(fano, np.ones(7), scaled=scaled).value for scaled in (False, True)] == pytest.approx(
        [1, 1]
    )
    with pytest.raises(QSwitchError, match="groups together with max_swaps"):
        make_scheduler("lp23", fano.replace(max_swaps=1))


@given(wide_switches(max_nodes=4), st.integers(0, 99))
def test_the_gain_is_the_plain_one_between_the_guarantee_and_the_lp(switch, seed):
    weights = np.random.default_rng(seed).integers(0, 5, len(switch.edges))
    gain, relaxed = baselines.solve_mdp(switch, weights).value, baselines.solve_lp(switch, weights).value
    assert gain == pytest.approx(gain_by_plain_iteration(switch, weights), abs=1e-6)
    assert baselines.coherence_factor(switch) * relaxed - 1e-6 <= gain <= relaxed + 1e-6


@pytest.mark.slow
@settings(max_examples=12)
@given(wide_switches(max_buffer=3, generation=st.sampled_from([0.7, 0.9, 1.0])))
def test_lp_and_lp23_are_stable_just_inside_their_guarantees_for_groups(switch):
    assume(baselines.coherence_factor(switch) > 0.15)
    for agent in ("lp", "lp23"):
        if guarantee := guaranteed_load(switch, scaled=agent == "lp23"):
            loaded = baselines.at_load(switch, 0.95 * guarantee)
            assert summarize(simulate(loaded, make_scheduler(agent, loaded, frame="adaptive"), 1_000_000)).stable


def test_a_kept_plan_for_groups_is_optimal():
    switch, rng = hypergraph(6, 8, 1, swap_success=[1, 0.6] * 4), np.random.default_rng(0)
    scheduler = make_scheduler("lp", switch, frame=1)
    for queues in rng.integers(0, 6, (150, 8)):
        scheduler.schedule([0] * len(switch.nodes), queues)
        plans = scheduler.policy
        ends = plans.cumulative[plans.clock[1]]
        chances = np.diff(ends[: ends.argmax() + 1], prepend=0)
        gains = [
            (plans.weights * switch.swap_success)[row[1 : 1 + row[0]]].sum() for row in plans.matchings[plans.clock[1]]
        ]
        assert chances @ gains[: len(chances)] == pytest.approx(baselines.solve_lp(switch, plans.weights).value)
    assert plans.clock[2] < 100


@given(wide_switches(max_nodes=7, max_edges=8), st.integers(0, 999))
def test_the_simple_rules_follow_their_definitions_for_groups(switch, seed):
    rng = np.random.default_rng(seed)
    levels, queues = (rng.random(len(switch.nodes)) < 0.9).astype(int), rng.integers(0, 5, len(switch.edges))
    servable = [e for e, members in enumerate(switch.members) if queues[e] and all(levels[v] for v in members)]
    feasible = [each for each in all_matchings(switch) if set(each) <= set(servable)]
    assert np.flatnonzero(switch.servable(levels, queues)).tolist() == servable
    for agent, key in (("greedy", lambda e: -queues[e]), ("priority", lambda e: -len(switch.edges[e]))):
        expected = ()
        for e in sorted(servable, key=key):
            expected = longer if (longer := tuple(sorted((*expected, e)))) in feasible else expected
        assert tuple(make_scheduler(agent, switch).schedule(levels, queues)) == expected
    drawn = tuple(make_scheduler("random", switch).schedule(levels, queues))
    assert drawn in feasible
    assert not any(set(drawn) < set(each) for each in feasible)


@pytest.mark.parametrize(
    "switch", [load_switch("hub"), load_switch("ghz"), load_switch("k32"), hypergraph(32, 200, 0)], ids=str
)
def test_stationary_draws_the_largest_multiple_of_the_demand(switch):
    cumulative, table = make_scheduler("stationary", switch).new_policy(0)[1:]
    rates = sum(
        p * np.isin(range(len(switch.edges)), row[1 : 1 + row[0]])
        for p, row in zip(np.diff(cumulative, prepend=0), table, strict=True)
    )
    assert rates == pytest.approx(switch.demand * baselines.lp_bound(switch), abs=1e-7)
    assert all(is_matching(switch, row[1 : 1 + row[0]]) for row in table)


def test_a_scheduler_that_exceeds_the_limit_is_told():
    with pytest.raises(SchedulerError, match=r"returned \[0, 1\], but max_swaps is 1"):
        simulate("hub", lambda *_: [0, 1], 20)


@pytest.mark.parametrize("users", [3, 4, 5])
def test_the_closed_forms_for_triples(users):
    """Nain, Vardoyan, Guha and Towsley. Their switch serves at once, as any rule that never idles does."""
    rate = 0.002
    switch = Switch(combinations(range(users), 3), generation=rate, decoherence=0, buffer=1, demand=1)
    exact = rate * users * (users - 1) * (users - 2) / (3 * users**2 - 6 * users + 2)
    assert baselines.solve_mdp(switch, np.ones(len(switch.edges))).value == pytest.approx(exact, rel=3e-3)
    roomy = switch.replace(generation=0.05, buffer=300)
    served = summarize(simulate(roomy, make_scheduler("maxweight", roomy), 1_000_000)).throughput
    assert served == pytest.approx(0.05 * users / 3, rel=0.015)
