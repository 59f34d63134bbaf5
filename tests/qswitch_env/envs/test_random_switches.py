import numpy as np
import pytest

from baselines import exact_capacity
from baselines.exact.throughput.fixed_weight import state_count
from qswitch_env import QSwitchError, load_switch, random_switch


@pytest.mark.parametrize(
    ("kind", "features"),
    [("pairs", {(0, 0, 0)}), ("groups", {(1, 0, 0)}), ("analysers", {(0, 1, 0)}), ("cutoffs", {(0, 0, 1)})],
)
def test_each_kind_has_its_feature_and_no_other(kind, features):
    drawn = [random_switch(seed, kind, nodes=9, edges=12) for seed in range(12)]
    found = {(switch.largest_edge > 2, bool(switch.max_swaps), switch.has_cutoffs) for switch in drawn}
    assert features <= found <= features | {(0, 0, 0)}  # equal nodes may all draw no cut-off
    assert {(len(switch.nodes), len(switch.edges)) for switch in drawn} == {(9, 12)}
    assert (len(set(drawn)), drawn[0]) == (12, random_switch(0, kind, nodes=9, edges=12))


def test_the_true_load_is_at_most_about_the_one_asked_for():
    small = [switch for seed in range(25) if state_count(switch := random_switch(seed, nodes=3, load=0.8)) < 300]
    loads = [1 / exact_capacity(switch, tolerance=1e-3).value for switch in small]
    assert 0.5 < np.median(loads) < max(loads) < 0.83


@pytest.mark.slow
def test_fibre_has_every_feature_on_slow_links_and_its_load_is_about_the_one_asked_for():
    drawn = [random_switch(seed, "fibre", nodes=3) for seed in range(40)]
    for feature in (lambda s: s.largest_edge > 2, lambda s: s.max_swaps, lambda s: s.when_full == "keep"):
        assert 0 < sum(bool(feature(switch)) for switch in drawn) < 30
    assert np.median([switch.generation.min() for switch in drawn]) < 0.1
    assert {0.25, 0.5} < {success for switch in drawn for success in switch.swap_success}
    assert max(switch.demand.max() / switch.demand.min() for switch in drawn) == pytest.approx(30, rel=0.02)
    loads = [1 / exact_capacity(switch, tolerance=1e-3).value for switch in drawn if state_count(switch) < 200]
    assert 0.7 < np.median(loads) < max(loads) < 0.87


@pytest.mark.parametrize(("task", "seed"), [(2, 1520016), (9, 1591601)])
def test_a_fibre_seed_keeps_its_switch(task, seed):
    frozen = load_switch(f"fibre-v0/{task}")
    drawn = random_switch(seed, "fibre", nodes=len(frozen.nodes), edges=len(frozen.edges))
    assert np.ptp(frozen.demand / drawn.demand) < 0.01
    assert drawn.replace(demand=frozen.demand, requests=frozen.requests) == frozen


def test_a_range_of_sizes_gives_each_the_switch_that_its_seed_has_at_that_size():
    drawn = {seed: random_switch(seed, nodes=(3, 6)) for seed in range(20)}
    assert {len(switch.nodes) for switch in drawn.values()} == {3, 4, 5, 6}
    assert all(switch == random_switch(seed, nodes=len(switch.nodes)) for seed, switch in drawn.items())
    assert random_switch(3, nodes=range(3, 7)) == drawn[3]
    assert {len(random_switch(seed, nodes=[3, 5], edges=5).nodes) for seed in range(12)} == {4, 5}
    for nodes in ((5, 4), (3, 4, 5), range(3, 9, 2), (2, 4), range(0)):
        with pytest.raises(QSwitchError, match="nodes is"):
            random_switch(0, nodes=nodes)


@pytest.mark.parametrize("edges", [2, 4, 11])
def test_any_seed_can_have_a_number_of_edges(edges):
    assert {len(random_switch(seed, edges=edges).edges) for seed in range(30)} == {edges}


def test_pools_can_be_filled_and_hold_each_edge_and_their_load_is_at_most_the_one_asked_for():
    drawn = [random_switch(seed, "pool", nodes=(3, 6)) for seed in range(24)]
    assert all(each.is_short_of_memories and each.memories >= each.largest_edge for each in drawn)
    for feature in (lambda s: s.largest_edge > 2, lambda s: s.max_swaps, lambda s: s.memories >= len(s.nodes)):
        assert 0 < sum(bool(feature(switch)) for switch in drawn) <= 12
    generation, decoherence = (
        np.hstack([getattr(each, key) for each in drawn]) for key in ("generation", "decoherence")
    )
    assert generation.min() < 0.1 < 0.9 < generation.max() and decoherence.min() < 0.005 < decoherence.max() == 1
    loads = [1 / exact_capacity(switch, tolerance=1e-2).value for switch in drawn if state_count(switch) < 40]
    assert 0.65 < np.median(loads) < max(loads) < 0.83
    assert not any(random_switch(seed).memories for seed in range(20))


def test_a_demand_that_turns_on_a_last_bit_is_the_same_on_every_processor():
    """With AVX-512, NumPy's power gave 0.000445."""
    assert 0.000448 in random_switch(4294967301, kind="fibre").demand
