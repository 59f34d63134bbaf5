"""Edges that a symmetry of the switch maps onto each other."""

import numpy as np
import rustworkx

from qswitch_env.common.arrays import Ints
from qswitch_env.switch import Switch


def edge_orbits(switch: Switch) -> Ints:
    """A label from 0 for each edge, equal where an automorphism that keeps all values maps one to the other."""

    def with_mark(marked: int) -> rustworkx.PyGraph:
        graph = rustworkx.PyGraph()
        graph.add_nodes_from([switch.node_values(v) for v in range(len(switch.nodes))])
        for e, members in enumerate(switch.members):
            values = switch.edge_values(e), e == marked
            if len(members) == 2:
                graph.add_edge(members[0], members[1], values)
            else:
                hub = graph.add_node(values)
                graph.add_edges_from([(hub, v, None) for v in members])
        return graph

    def alike(first: rustworkx.PyGraph, second: rustworkx.PyGraph) -> bool:
        # Giving up at the call limit splits an orbit, which costs time but never correctness.
        return rustworkx.is_isomorphic(first, second, lambda a, b: a == b, lambda a, b: a == b, call_limit=10**6)

    leaders: list[rustworkx.PyGraph] = []
    labels = []
    for graph in map(with_mark, range(len(switch.edges))):
        labels.append(next((label for label, leader in enumerate(leaders) if alike(leader, graph)), len(leaders)))
        if labels[-1] == len(leaders):
            leaders.append(graph)
    return np.array(labels)
