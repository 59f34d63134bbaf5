import networkx as nx
import numpy as np
import pytest
from oracles import is_matching

from baselines.common.matching import max_weight_matching, new_matcher
from qswitch_env import load_switch
from qswitch_env.engine.model import build_model


@pytest.mark.parametrize(("nodes", "edges"), [(4, 6), (7, 12), (12, 13), (12, 30), (40, 45), (40, 200)])
def test_matchings_weigh_what_networkx_finds(nodes, edges):
    for seed in range(8):
        switch = load_switch(nx.gnm_random_graph(nodes, edges, seed), generation=1, decoherence=0, buffer=1, demand=0)
        rng, matcher = np.random.default_rng(seed), new_matcher(build_model(switch).edges, edges)
        for weights in (
            rng.integers(0, 4, edges),
            rng.normal(0.5, 1, edges),
            10 ** rng.integers(0, 10, edges),
            np.ones(edges),
        ):
            graph = nx.Graph((u, v, {"weight": w}) for (u, v), w in zip(switch.edges, weights.tolist(), strict=True))
            best = sum(graph.edges[edge]["weight"] for edge in nx.max_weight_matching(graph))
            found = max_weight_matching(matcher, build_model(switch).edges, weights)
            assert is_matching(switch, found)
            assert weights[found].sum() == pytest.approx(best, rel=1e-13)
