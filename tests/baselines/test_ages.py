"""Cut-offs, through the exact solvers and `price`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import gain_by_plain_iteration, wide_switches

import baselines
from baselines import make_scheduler
from qswitch_env import (
    SCENARIOS,
    QSwitchError,
    Switch,
    TooLargeError,
    load_switch,
    paired_difference,
    simulate,
    summarize,
)

EXPIRY = SCENARIOS["expiry"]


@settings(max_examples=25)
@given(wide_switches(max_nodes=3, max_edges=3, ages=True), st.integers(0, 99))
def test_the_gain_on_sets_of_ages_is_the_plain_one(switch, seed):
    weights = np.random.default_rng(seed).integers(0, 5, len(switch.edges))
    plain = gain_by_plain_iteration(switch, weights)
    assert baselines.solve_mdp(switch, weights).value == pytest.approx(plain, abs=1e-6)
    assert baselines.solve_occupancy_lp(switch, weights).value == pytest.approx(plain, abs=1e-5)


def test_cutoff_1_is_decoherence_1_and_a_long_one_is_none():
    plain = load_switch("bottleneck", buffer=[2, 1, 1], decoherence=[0.4, 0.3, 1])
    aged = plain.replace(decoherence=[0.4, 0.3, 0], cutoff=[30, 45, 1])
    assert baselines.exact_capacity(aged).value == pytest.approx(baselines.exact_capacity(plain).value, rel=1e-6)


def test_the_youngest_first_loses_capacity_and_the_guarantee_is_null():
    assert baselines.exact_capacity(EXPIRY.replace(use="youngest")).value == pytest.approx(1.1898431, abs=1e-6)
    assert baselines.coherence_factor(EXPIRY) is None


@pytest.mark.parametrize(
    ("generation", "cutoff", "rates"),
    [(0.5, 2, (0.33333, 0.35)), (0.3, 3, (0.17748, 0.19010)), (0.1, 6, (0.04819, 0.05244))],
)
def test_the_rate_of_one_link_by_what_a_full_buffer_does(generation, cutoff, rates):
    """The rates under "keep" are those of Iñesta, Vardoyan, Scavuzzo and Wehner's code."""
    for when_full, rate in zip(("keep", "replace"), rates, strict=True):
        link = Switch(
            [(0, 1)], generation=generation, decoherence=0, buffer=1, cutoff=cutoff, demand=1, when_full=when_full
        )
        assert baselines.exact_capacity(link).value == pytest.approx(rate, abs=6e-6)
        for agent in ("maxweight", "price"):
            served = summarize(simulate(link, make_scheduler(agent, link), 1_000_000)).throughput
            assert served == pytest.approx(rate, rel=0.012)


def test_too_many_sets_of_ages_are_refused_at_once():
    for solve in (baselines.exact_capacity, baselines.least_backlog, lambda switch: make_scheduler("mdp", switch)):
        with pytest.raises(TooLargeError, match="states"):
            solve(EXPIRY.replace(cutoff=5000, buffer=3))


@pytest.mark.parametrize("agent", ["optimal", "mdp-online", "price"])
def test_b_holds_an_entanglement_until_it_is_about_to_expire(agent):
    scheduler = make_scheduler(agent, EXPIRY)
    for life, served in ((6, []), (1, [0])):
        ready = [1, 0, 0, 0] * 30  # price learns from this how often c is
        answers = [scheduler.schedule([1, 1, c], [1, 9], [4, life, 0, c]).tolist() for c in ready]
        assert answers[-1] == served
    with pytest.raises(QSwitchError, match="pass lifetimes too"):
        scheduler.schedule([1, 1, 0], [1, 9])
    with pytest.raises(QSwitchError, match="do not fit"):
        scheduler.schedule([1, 2, 0], [1, 9], [4, 3, 3, 0])


@pytest.mark.slow
def test_price_pays_on_cutoffs_of_thousands_at_no_more_cost():
    def stretched(factor):
        rates = {"generation": EXPIRY.generation / factor, "demand": 0.8 * EXPIRY.demand / factor}
        return EXPIRY.replace(**rates, cutoff=np.round(EXPIRY.cutoff * factor / [1, 1, 2]))

    switch = stretched(20)
    price, maxweight = (simulate(switch, make_scheduler(agent, switch), 6_000_000) for agent in ("price", "maxweight"))
    assert paired_difference(price, maxweight)["backlog"][0] < 0
    far = make_scheduler("price", stretched(2000))
    assert summarize(simulate(far.switch, far, 1_000_000)).throughput > 0
    assert far.policy.values.shape[1] <= far.switch.buffer.max() + 1  # a slot's work grows with these states
