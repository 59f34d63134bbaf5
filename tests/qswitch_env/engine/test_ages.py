"""Groups, ages and fidelity in the dynamics."""

from collections import Counter
from functools import reduce
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from oracles import aged_node_law, joint, wide_switches
from scipy import stats

from baselines import make_scheduler
from qswitch_env import (
    SCENARIOS,
    InputWarning,
    QSwitchError,
    QuantumSwitchEnv,
    QuantumSwitchVectorEnv,
    Switch,
    from_fibre,
    from_hardware,
    load_switch,
    request_fidelity,
    simulate,
    summarize,
)


@pytest.mark.slow
@pytest.mark.parametrize("use", ["oldest", "youngest"])
@pytest.mark.parametrize("when_full", ["replace", "keep"])
@pytest.mark.parametrize("serve", [0, 1])
def test_one_step_frequencies_of_ages_follow_a_plain_law(use, when_full, serve):
    hardware = {"generation": [0.6, 0.3, 0.5], "decoherence": [0.3, 0.1, 0], "buffer": [3, 2, 1], "cutoff": [5, 9, 3]}
    switch, ages = Switch([(0, 1, 2)], **hardware, demand=0, use=use, when_full=when_full), [[0, 2, 4], [1, 6], [1]]
    envs = QuantumSwitchVectorEnv(60_000, switch)
    assert envs.reset(seed=0, options={"ages": ages, "requests": [1]})[0][0].tolist() == [3, 2, 1, 1, 5, 3, 1, 8, 3, 2]
    rows = envs.step(np.full(60_000, serve))[0].astype(int)
    lifetimes = switch.lifetimes_by_node(rows[:, 4:])
    assert np.array_equal(np.transpose([(life > 0).sum(axis=1) for life in lifetimes]), rows[:, :3])
    by_node = (
        [tuple(cutoff - left for left in row if left) for row in life.tolist()]
        for life, cutoff in zip(lifetimes, hardware["cutoff"], strict=True)
    )
    counts = Counter(zip(*by_node, strict=True))
    nodes = zip(ages, *hardware.values(), strict=True)
    law = joint([aged_node_law(held, serve, *node, use, when_full) for held, *node in nodes])
    assert counts.keys() <= law.keys()
    assert stats.chisquare([counts[outcome] for outcome in law], [60_000 * p for p in law.values()]).pvalue > 1e-4


def counts_of(switch, agent="maxweight"):
    trace = simulate(switch, make_scheduler(agent, switch), 3000, seed=4)
    return trace.backlog.tolist(), trace.served.tolist(), trace.stored


@given(wide_switches())
def test_cutoff_1_is_decoherence_1_and_a_long_one_is_none(switch):
    assert counts_of(switch.replace(cutoff=1)) == counts_of(switch.replace(decoherence=1))
    assert counts_of(switch.replace(cutoff=5000)) == counts_of(switch)


@pytest.mark.parametrize("agent", ["maxweight", "price", "random", "lp"])
@pytest.mark.parametrize("name", ["k8", "ghz", "expiry"])
def test_fidelity_values_change_no_count(name, agent):
    assert counts_of(load_switch(name, fidelity=0.9, memory_time=7), agent) == counts_of(SCENARIOS[name], agent)


@given(wide_switches(max_buffer=3, ages=True))
def test_entanglements_are_conserved_with_ages(switch):
    trace = simulate(switch.replace(swap_success=1), make_scheduler("random", switch), 2000, warmup=0)
    generated, used, decohered, overflowed = trace.entanglement_fates
    assert generated == used + decohered + overflowed + trace.expired + trace.final_entanglements.sum()
    assert used == trace.served.sum(axis=0) @ [len(edge) for edge in switch.edges]


def fidelity_by_density_matrices(werners):
    """The switch projects its halves of Werner pairs on a GHZ state. The users should then hold that state."""
    size, bell = len(werners), np.array([1, 0, 0, 1]) / np.sqrt(2)
    whole = reduce(np.kron, (w * np.outer(bell, bell) + (1 - w) * np.eye(4) / 4 for w in werners))
    order = [*range(0, 2 * size, 2), *range(1, 2 * size, 2)]
    whole = whole.reshape([2] * 4 * size).transpose([*order, *(2 * size + q for q in order)]).reshape([2**size] * 4)
    ghz = np.isin(range(2**size), (0, 2**size - 1)) / np.sqrt(2)
    users = np.einsum("a,aibj,b->ij", ghz, whole, ghz)
    return ghz @ users @ ghz / users.trace()


@pytest.mark.parametrize(
    ("werners", "fidelity"), [([0.9, 0.8], 0.79), ([0.9, 0.8, 0.7], 0.61575), ([0.95, 0.9, 0.85, 0.6], 0.560746875)]
)
@pytest.mark.parametrize(("use", "age"), [("oldest", 7), ("youngest", 2)])
def test_fidelity_equals_that_of_density_matrices(werners, fidelity, use, age):
    assert request_fidelity(werners) == pytest.approx(fidelity) == fidelity_by_density_matrices(werners)
    values = {"generation": 0, "decoherence": 0, "buffer": 2, "demand": 0, "use": use, "cutoff": {0: 9}}
    switch = Switch([range(len(werners))], **values, fidelity=(3 * np.array(werners) + 1) / 4, memory_time=30)
    env = QuantumSwitchEnv(switch, reward="fidelity")
    env.reset(options={"ages": [[2, 7]] * len(werners), "requests": [1]})
    _, reward, _, _, info = env.step(1)
    assert (
        reward
        == info["fidelity"][0]
        == pytest.approx(fidelity_by_density_matrices(np.multiply(werners, np.exp(-age / 30))))
    )
    assert env.step(1)[1] == 0


def test_fidelity_metrics_equal_a_plain_count_in_the_environment():
    switch, scheduler, slots = SCENARIOS["expiry"], make_scheduler("greedy", "expiry"), 6000
    env, delivered, stored = QuantumSwitchEnv(switch), [], 0
    observation, _ = env.reset(seed=3)
    for _ in range(slots):
        stored += int(observation[:3].sum())
        observation, _, _, _, info = env.step(scheduler.predict(observation)[0])
        delivered += [(e, info["fidelity"][e]) for e in np.flatnonzero(info["served"])]
    edges, fidelities = np.transpose(delivered)
    metrics = summarize(simulate(switch, scheduler, slots, seed=3, warmup=0))
    assert (metrics.fidelity, metrics.stored) == pytest.approx((fidelities.mean(), stored / slots))
    assert metrics.fidelity_by_edge == pytest.approx([fidelities[edges == e].mean() for e in range(2)])
    assert metrics.fidelity_p5 == pytest.approx(np.quantile(fidelities, 0.05, method="inverted_cdf"), abs=1e-4)
    assert sum(metrics.entanglements.values()) == pytest.approx(1)


def test_fidelity_intervals_cover():
    switch = SCENARIOS["expiry"].scaled(0.8)
    scheduler = make_scheduler("maxweight", switch)
    truth = summarize(simulate(switch, scheduler, 10_000_000, seed=999))
    runs = [summarize(simulate(switch, scheduler, 20_000, seed=seed)) for seed in range(100)]
    for exact, intervals in (
        (truth.fidelity, [run.intervals["fidelity"] for run in runs]),
        (truth.fidelity_by_edge[1], [run.fidelity_intervals_by_edge[1] for run in runs]),
    ):
        assert sum(low <= exact <= high < low + 0.007 for low, high in intervals) >= 92


@pytest.mark.parametrize(
    ("name", "target", "use"), list(product(["triangle", "ghz"], [0.8, 0.9], ["oldest", "youngest"]))
)
def test_no_request_is_served_below_the_least_fidelity(name, target, use):
    values = {
        "fidelity": [0.99, 0.96, 0.98],
        "memory_time": [60, 25, np.inf],
        "use": use,
        "decoherence": 0,
        "demand": 0.03,
    }
    switch = load_switch(name, **values, min_fidelity=target)

    def least(switch):
        return 1 - (len(simulate(switch, make_scheduler("random", switch), 200_000).infidelities) - 1) / 10_000

    assert least(switch) >= target > least(load_switch(name, **values))


def test_the_cutoffs_are_the_longest_and_an_impossible_target_is_refused():
    cutoff = load_switch("k4", fidelity=0.98, memory_time=40, min_fidelity=0.8).cutoff
    oldest, too_old = ((1 + 3 * ((4 * 0.98 - 1) / 3 * np.exp(-age / 40)) ** 2) / 4 for age in (cutoff - 1, cutoff))
    assert (oldest >= 0.8).all() and (too_old < 0.8).all()
    assert load_switch("expiry", min_fidelity=0.85).cutoff.tolist() == [4, 4, 1]
    assert not load_switch("k4", memory_time=40, min_fidelity=0.25).has_cutoffs
    with pytest.raises(QSwitchError, match=r"fresh entanglements give edge 'a'–'b' only 0\.960533"):
        load_switch("expiry", min_fidelity=0.97)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ages": {"b": [2, 2]}}, "all different"),
        ({"ages": {"b": [6]}}, "from 0 to 5"),
        ({"ages": {"b": [0.5]}}, "whole numbers"),
        ({"ages": {"a": [0, 1]}}, "at most 1 "),
        ({"ages": {"z": [0]}}, "'z'"),
        ({"ages": [[0], [1]]}, "for each node"),
        ({"ages": {"b": [1]}, "entanglements": [0, 2, 0]}, "has 1 ages, and another count"),
    ],
)
def test_impossible_start_ages_are_refused(options, message):
    with pytest.raises(QSwitchError, match=message):
        QuantumSwitchEnv("expiry").reset(options=options)


def test_the_limit_holds_in_both_action_forms():
    assert QuantumSwitchEnv("hub").matchings == ((), (0,), (1,))
    env = QuantumSwitchEnv("hub", actions="edges")
    env.reset(options={"entanglements": [1, 1, 1, 1], "requests": [2, 3]})
    assert env.step([1, 1])[4]["served"].tolist() == [0, 1]


@given(wide_switches(ages=True))
def test_a_wide_switch_survives_its_file_and_a_graph_drops_nothing(switch):
    switch = switch.replace(fidelity=0.9)
    version = 3 if switch.when_full == "keep" else 2
    assert (switch.to_dict()["format_version"], Switch.from_dict(switch.to_dict())) == (version, switch)
    for older in range(1, version):
        with pytest.raises(QSwitchError, match=f"format_version is {older}, which has no place.*set it to {version}"):
            Switch.from_dict(switch.to_dict() | {"format_version": older})
    if switch.largest_edge == 2:
        assert Switch.from_networkx(switch.to_networkx()) == switch
    else:
        with pytest.raises(QSwitchError, match="a NetworkX graph holds pairs only"):
            switch.to_networkx()


def test_a_fibre_link_in_physical_units():
    link = from_fibre(
        length_km=[50, 0], attempt_rate_hz=2000, link_fidelity=0.97, memory_time=0.3, slot_length=0.01, efficiency=0.2
    )
    assert link.pop("generation") == pytest.approx([1 - 0.98**20, 1 - 0.8**20])
    assert link == pytest.approx({"decoherence": 0, "fidelity": 0.97, "memory_time": 30})


@pytest.mark.parametrize("attempts", [0.25, 0.5, 1, 1.5, 2.75])
def test_a_fibre_links_generation_is_that_of_evenly_spaced_attempts(attempts):
    by_slot = np.diff(np.floor(attempts * np.arange(401)))
    link = from_fibre(
        length_km=0, attempt_rate_hz=attempts, link_fidelity=1, memory_time=9, slot_length=1, efficiency=0.9
    )
    assert link["generation"] == pytest.approx(np.mean(1 - 0.1**by_slot))


def test_a_slot_in_picoseconds_is_warned_of():
    with pytest.warns(InputWarning, match="times are in seconds"):
        from_fibre(length_km=20, attempt_rate_hz=1e3, link_fidelity=0.9, memory_time=1e12, slot_length=1e9)
    with pytest.warns(InputWarning, match="times are in seconds") as notes:
        from_hardware(rate_hz=30, coherence_time=0.5, slot_length=1e9)
    assert len(notes) == 2
