import math
import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from oracles import switches

from qswitch_env import SCENARIOS, QSwitchError, Switch, from_hardware, load_switch

VALUES = {"generation": 0.3, "decoherence": 0.03, "buffer": 5, "demand": 0.1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"generation": 1.2}, "generation is 1.2; it must be a probability from 0 to 1"),
        ({"decoherence": [0, math.nan]}, "decoherence of node 'b' is nan"),
        ({"buffer": 2.5}, "buffer is 2.5; it must be a whole number"),
        ({"buffer": True}, "buffer is True"),
        ({"buffer": 10**9}, "from 1 to 10000"),
        ({"swap_success": 0}, "above 0"),
        ({"demand": 1.5}, "bernoulli requests allow at most 1"),
        ({"demand": [0.1, 0.1]}, "demand has 2 values for 1 edges"),
        ({"demand": None}, "demand is missing"),
        ({"generation": {"a": 1, "b": 1, "z": 1}}, "'z' has values but is on no edge"),
        ({"generation": {"a": 1}}, "generation of node 'b' is missing"),
        ({"requests": "poison"}, "did you mean 'poisson'"),
        ({"edges": [("a", "a")]}, "self-loop"),
        ({"edges": [("a", "b"), ("a", "b")]}, "given twice"),
        ({"edges": [("a", "b"), ("b", "a")]}, "in both directions"),
        ({"edges": [("a",)]}, "not a pair"),
        ({"edges": [("a", "b", "a")]}, "'a'–'b'–'a' has a node twice"),
        ({"edges": [("a", "b", "c"), ("c", "a", "b")]}, "given twice, in two orders"),
        ({"edges": [range(9)]}, "has 9 nodes; name 2 to 8"),
        ({"max_swaps": 0}, "max_swaps is 0; it must be a whole number, 1 or more"),
        ({"max_swaps": 1.5}, "max_swaps is 1.5"),
        ({"cutoff": 0}, "cutoff is 0; it must be a whole number of slots"),
        ({"cutoff": [2.5, None]}, "cutoff of node 'a' is 2.5"),
        ({"fidelity": 0.25}, "fidelity is 0.25; it must be a number above 0.25 and at most 1"),
        ({"fidelity": 1.01}, "fidelity is 1.01"),
        ({"memory_time": 0}, "memory_time is 0"),
        ({"when_full": "drop"}, "when_full: unknown rule 'drop'"),
        ({"use": "newest"}, "use: unknown order 'newest'"),
        ({"edges": [(1, "1")]}, "read the same"),
        ({"edges": []}, "at least one"),
    ],
)
def test_bad_values_are_named(change, message):
    with pytest.raises(QSwitchError, match=message):
        Switch(**{"edges": [("a", "b")], **VALUES, **change})


def test_a_switch_is_immutable_even_after_pickling():
    demand = np.array([0.1])
    switch = pickle.loads(pickle.dumps(Switch([("a", "b")], **{**VALUES, "demand": demand})))
    with pytest.raises(AttributeError, match="immutable"):
        switch.demand = demand
    with pytest.raises(ValueError, match="read-only"):
        switch.demand[0] = 1


@given(switches(max_nodes=6))
def test_round_trips_keep_order_and_values(switch):
    shuffled = Switch(switch.edges[::-1], nodes=switch.nodes[::-1], **{**VALUES, "demand": switch.demand})
    for original in (switch, shuffled):
        assert Switch.from_networkx(original.to_networkx()) == original
        assert Switch.from_dict(original.to_dict()) == original
    assert switch.scaled(2) != switch


def test_graph_attributes_beat_defaults_and_lose_to_arguments():
    graph = nx.path_graph(3)
    graph.graph.update(VALUES)
    graph.nodes[1].update({"Buffer": 2, "Latitude": 51.5})
    assert load_switch(graph).buffer.tolist() == [5, 2, 5]
    assert load_switch(graph, buffer=7).buffer.tolist() == [7, 7, 7]
    graph.nodes[0]["generaton"] = 0.9
    with pytest.raises(QSwitchError, match="did you mean 'generation'"):
        load_switch(graph)


@pytest.mark.parametrize(
    ("spec", "nodes", "edges"),
    [
        ("complete:6", 6, 15),
        ("cycle:5", 5, 5),
        ("path:4", 4, 3),
        ("star:5", 6, 5),
        ("bipartite:3,3", 6, 9),
        ("grid:3,4", 12, 17),
    ],
)
def test_graph_families(spec, nodes, edges):
    switch = load_switch(spec, buffer=2)
    assert (len(switch.nodes), len(switch.edges), set(switch.buffer)) == (nodes, edges, {2})


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("complete:100000000", "past the limit"),
        ("cycle:2", "3 or more"),
        ("grid:3", "like grid:3,4"),
        ("cylce:5", "did you mean 'cycle'"),
        ("triangel", "did you mean 'triangle'"),
        ("QuantumSwitch-K5-v0", "unknown environment id"),
    ],
)
def test_bad_names(spec, message):
    with pytest.raises(QSwitchError, match=message):
        load_switch(spec)


def test_the_large_scenarios_are_as_published():
    metro = SCENARIOS["metro"].to_networkx()
    assert sorted(degree for _, degree in metro.degree) == [1] * 16 + [4] * 8
    assert [data["demand"] for data in metro["b0"].values()] == [0.1, 0.11, 0.02, 0.02]
    assert metro.nodes["c7"] == {"generation": 0.2, "decoherence": 0.9, "buffer": 1}
    for name, size, buffer, demand in (("k8", 8, 5, 0.045), ("k32", 32, 10, 0.01)):
        switch = SCENARIOS[name]
        assert len(switch.edges) == math.comb(size, 2)
        assert switch == switch.replace(generation=0.4, decoherence=0.02, buffer=buffer, demand=demand)


def test_hardware_figures():
    values = from_hardware(rate_hz=100 * math.log(2), coherence_time=1.0, slot_length=0.01)
    assert values["generation"] == pytest.approx(0.5)
    assert (1 - values["decoherence"]) ** 100 == pytest.approx(1 / math.e)
    with pytest.raises(QSwitchError, match="slot_length"):
        from_hardware(rate_hz=1, coherence_time=1, slot_length=0)
