import logging
import tracemalloc
from itertools import product

import numpy as np
import pulp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import all_matchings, entanglement_chain, switches, transition_law
from scipy import stats
from scipy.optimize import linprog

from baselines import (
    capacity_slice,
    coherence_factor,
    exact_capacity,
    in_capacity_region,
    least_backlog,
    lp_bound,
    solve_lp,
    solve_mdp,
    solve_occupancy_lp,
)
from baselines.exact.backlog import optimal
from baselines.exact.backlog.capped_mdp import solve_capped
from baselines.exact.solver import passes
from baselines.exact.throughput import capacity
from qswitch_env import SCENARIOS, QSwitchError, Switch, TooLargeError, load_switch


@pytest.fixture
def short_audit(monkeypatch):
    monkeypatch.setattr(optimal, "_AUDIT_SLOTS", 50_000)


@settings(max_examples=60)
@given(switches(), st.integers(0, 99))
def test_iteration_meets_the_occupancy_lp_between_the_papers_bounds(switch, seed):
    weights = np.random.default_rng(seed).integers(0, 5, len(switch.edges))
    iterated, programmed, relaxed = (
        solve_mdp(switch, weights),
        solve_occupancy_lp(switch, weights),
        solve_lp(switch, weights),
    )
    assert iterated.converged
    assert programmed.bounds == pytest.approx(iterated.bounds, abs=1e-5)
    assert coherence_factor(switch) * relaxed.value - 1e-6 <= iterated.value <= relaxed.value + 1e-6


def capacity_by_one_lp(switch):
    """max t over occupancy measures that serve t × demand, with every transition written out."""
    balances, services = [], []
    for matching in all_matchings(switch):
        states, matrix = entanglement_chain(switch, [(1.0, matching)])
        balances.append((np.eye(len(states)) - matrix).T)
        ready = (np.array(states) > 0)[:, switch.ends].all(axis=2)
        services.append((ready * np.isin(range(len(switch.edges)), matching) * switch.swap_success).T)
    balance, service = np.hstack(balances), np.hstack(services)
    equalities = np.vstack([balance[1:], np.ones(balance.shape[1])])
    return -linprog(
        [0] * service.shape[1] + [-1], np.column_stack([-service, switch.demand]), np.zeros(len(service)),
        np.column_stack([equalities, np.zeros(len(equalities))]), [0] * (len(balance) - 1) + [1],
    ).fun  # fmt: skip


@settings(max_examples=30)
@given(switches(generation=st.sampled_from([0.2, 0.5, 0.9, 1.0])))
def test_capacity_equals_one_large_lp(switch):
    solution = exact_capacity(switch)
    assert solution.converged
    assert solution.bounds == pytest.approx([capacity_by_one_lp(switch)] * 2, rel=1e-5)
    assert coherence_factor(switch) * lp_bound(switch) - 1e-6 <= solution.value <= lp_bound(switch) + 1e-6


def test_symmetry_does_not_change_the_capacity():
    demand = np.array([0.1, 0.02, 0.02, 0.02, 0.02, 0.1])
    nudged = demand * (1 + 1e-9 * np.arange(6))
    assert exact_capacity("k4", demand).value == pytest.approx(exact_capacity("k4", nudged).value, rel=1e-6)


def test_membership_of_the_region():
    edge = 0.12 * 1.2242865
    assert in_capacity_region("bottleneck", [edge * 0.9999] * 2)
    assert not in_capacity_region("bottleneck", [edge * 1.0001] * 2)
    assert in_capacity_region("bottleneck", [0, 0])
    assert not in_capacity_region("k32", [0.5] * 496)


def test_a_slice_nests_its_regions():
    regions = capacity_slice("triangle", (0, 2), rays=5)
    assert (regions["lp"] <= regions["exact"]).all()
    assert (regions["exact"] <= regions["lp_bound"]).all()
    assert regions["lp_bound"].sum(axis=1) == pytest.approx([0.3] * 5)
    assert regions["exact"][0, 0] == pytest.approx(solve_mdp("triangle", [1, 0, 0]).value, rel=1e-4)


def test_threads_change_nothing(monkeypatch):
    alone, capped = solve_mdp("k4", [3, 1, 2, 0, 5, 1]), solve_capped(SCENARIOS["hub"], 0.01, 10**4, 2.0)
    monkeypatch.setattr(passes, "_STATES_FOR_THREADS", 1)
    monkeypatch.setattr(passes.numba.config, "NUMBA_NUM_THREADS", 3)
    assert solve_mdp("k4", [3, 1, 2, 0, 5, 1]).bounds == pytest.approx(alone.bounds, rel=1e-10)
    assert solve_capped(SCENARIOS["hub"], 0.01, 10**4, 1.9).bounds == capped.bounds


@pytest.mark.parametrize(
    ("process", "variance"), [("bernoulli", 0.3 * 0.7), ("poisson", 0.3), ("geometric", 0.3 * 1.3)]
)
def test_least_backlog_of_a_single_queue(short_audit, process, variance):
    switch = Switch([(0, 1)], generation=1, decoherence=0, buffer=1, demand=0.3, swap_success=0.5, requests=process)
    exact = (variance + 0.3 * 0.7) / (2 * (0.5 - 0.3))
    solution = least_backlog(switch, tolerance=1e-5)
    assert solution.value == pytest.approx(exact, rel=1e-4)
    assert solution.bounds[0] <= exact <= solution.bounds[1]


def test_the_capped_mdp_equals_plain_value_iteration():
    switch = Switch(
        [(0, 1), (1, 2), (2, 3)], generation=[0.9, 0.8, 0.9, 1], decoherence=[0.1, 0.3, 0, 1], buffer=1,
        demand=[0.02, 0, 0.03], swap_success=[0.6, 1, 0.8], requests="poisson",
    )  # fmt: skip
    found = solve_capped(switch, 1e-3, 10**5, 2.0)
    caps = [1, 1, 1, 1, *found.caps]
    states = list(product(*(range(cap + 1) for cap in caps)))
    index = {state: i for i, state in enumerate(states)}
    arrivals = [dict(enumerate(stats.poisson(mean).pmf(range(5 if mean else 1)))) for mean in switch.demand]
    matrices = np.zeros((4, len(states), len(states)))
    for (action, matching), state in product(enumerate([(), (0,), (2,), (0, 2)]), states):
        for landing, chance in transition_law(switch, state[:4], state[4:], matching, arrivals).items():
            matrices[action, index[state], index[tuple(map(min, landing, caps))]] += chance
    matrices /= matrices.sum(axis=2, keepdims=True)
    values = np.zeros(len(states))
    for _ in range(150):
        values = np.array(states)[:, 4:].sum(axis=1) + (matrices @ (values - values[0])).min(axis=0)
    assert found.bounds == pytest.approx((values[0], values[0]), rel=5e-4)


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda: solve_mdp("metro", np.ones(24)), "1,099,511,627,776 states.*LP bound.*--memory-limit"),
        (lambda: solve_mdp("k8", np.ones(28), memory_limit=0.01), "1,679,616 states"),
        (lambda: exact_capacity("k32"), r"2.1e\+33 states"),
        (lambda: least_backlog("k8"), "states.*use the price scheduler"),
        (lambda: solve_occupancy_lp("k8", np.ones(28)), "use value iteration"),
    ],
)
def test_large_problems_are_refused_before_anything_is_allocated(solve, message):
    tracemalloc.start()
    with pytest.raises(TooLargeError, match=message):
        solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_where_the_memory_ends_the_lower_bound_reached_is_the_answer(short_audit, caplog):
    solution = least_backlog("pentagon", memory_limit=0.02)
    assert (solution.caps, solution.out_of_memory, solution.converged) == ((3,) * 5, True, False)
    assert solution.bounds[0] == pytest.approx(2.67154, abs=1e-4)  # by plain value iteration at cap 3
    assert "the memory ended at cap 3" in caplog.text


def test_caps_grow_only_where_queues_reach_them(monkeypatch):
    switch = load_switch("bottleneck", demand=[0.01, 0.15])
    together = solve_capped(switch, 1e-3, 10**5, 2.0)
    monkeypatch.setattr("baselines.exact.backlog.capped_mdp._EASY_STEP", 0)
    apart = solve_capped(switch, 1e-3, 10**5, 1.9)
    assert apart.settled and 2 * apart.caps[0] < apart.caps[1]
    assert apart.bounds[0] == pytest.approx(together.bounds[0], rel=1e-3)


def test_an_overloaded_switch_has_no_least_backlog():
    with pytest.raises(QSwitchError, match="no scheduler has a finite backlog"):
        least_backlog(SCENARIOS["bottleneck"].scaled(1.3))


@pytest.mark.parametrize(
    ("solve", "exact"),
    [
        (lambda: solve_mdp("triangle", [1, 1, 1], max_sweeps=5), 0.4341583),
        (lambda: exact_capacity("mixed", max_sweeps=5), 1.2367345),
        (lambda: least_backlog(load_switch("bottleneck"), max_sweeps=40), 3.8535),
    ],
)
def test_a_solver_that_stops_early_says_so_and_its_bounds_hold(short_audit, caplog, solve, exact):
    with caplog.at_level(logging.WARNING, "qswitch"):
        solution = solve()
    assert not solution.converged
    assert solution.bounds[0] <= exact <= solution.bounds[1]
    assert "did not converge" in caplog.text


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.skipif("PULP_CBC_CMD" not in pulp.listSolvers(), reason="PuLP 4 has no CBC of its own")
def test_cbc_gives_the_gain_or_says_that_it_did_not_converge():
    named, as_it_comes = (
        solve_occupancy_lp("triangle", [3, 1, 2], solver=cbc) for cbc in ("PULP_CBC_CMD", pulp.PULP_CBC_CMD(msg=False))
    )
    assert (named.value, named.converged) == (pytest.approx(0.883851, abs=1e-6), True)
    assert as_it_comes.bounds[0] <= 0.8838514 <= as_it_comes.bounds[1] + 1e-6
    assert as_it_comes.converged == (np.ptp(as_it_comes.bounds) < 1e-5)


def test_a_least_backlog_whose_bounds_stay_apart_has_not_converged(monkeypatch):
    monkeypatch.setattr(optimal, "_audited_backlog", lambda scheduler: 1.0)
    solution = least_backlog(load_switch("path:2", buffer=1, demand=0.03))
    assert (solution.converged, solution.bounds[1]) == (False, 1.0)


@pytest.mark.parametrize("tiny", [1e-8, 1e-10, 1e-17, 1e-320])
def test_a_tiny_demand_leaves_the_capacity_of_the_rest(tiny):
    solution = exact_capacity("bottleneck", [0.1, tiny])
    assert solution.converged
    assert solution.value == pytest.approx(solve_mdp("bottleneck", [1, 0]).value / 0.1, rel=3e-7)


def test_a_column_that_highs_refuses_is_an_error():
    with pytest.raises(QSwitchError, match="HiGHS refused"):
        capacity._Master(2).add(np.array([1, 1e17]))


@pytest.mark.slow
def test_a_large_buffer_does_not_hide_a_rare_long_queue():
    """Each request waits a slot. After service, requests less stock is a walk whose law falls by `ratio` a step."""
    switch = Switch([(0, 1)], generation=[1, 0.5], decoherence=0, buffer=[1, 100], demand=0.48)
    ratio = (0.48 * 0.5) / (0.52 * 0.5)
    exact, found = 0.48 + 2 * ratio**101 / (1 - ratio**2), least_backlog(switch)
    assert exact == pytest.approx(0.4842, abs=1e-4)
    assert found.value == pytest.approx(exact, rel=5e-4) and found.bounds[0] <= exact <= found.bounds[1]
