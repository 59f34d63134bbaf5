"""A switch's values among the attributes of a NetworkX graph."""

from collections.abc import Mapping
from typing import Any

import networkx as nx

from qswitch_env.common.limits import check_size
from qswitch_env.common.values import EDGE_FIELDS, FIELDS, NODE_FIELDS, describe_edge, plain_key
from qswitch_env.errors import QSwitchError, brief, nearest, unknown
from qswitch_env.files.schema import SwitchArguments, assemble

# NetworkX orders edges by node, so ours carry their position.
POSITION = "edge_index"


def from_networkx(graph: nx.Graph, overrides: Mapping[str, Any]) -> SwitchArguments:
    check_size(graph.number_of_nodes(), graph.number_of_edges())
    edges = list(graph.edges(data=True))
    if all(isinstance(data.get(POSITION), int) for _, _, data in edges):
        edges.sort(key=lambda edge: edge[2][POSITION])
    defaults = pick_values(graph.graph, FIELDS, "the graph")
    for key in ("node_default", "edge_default"):  # where NetworkX puts GraphML's defaults
        if isinstance(graph.graph.get(key), Mapping):
            defaults |= pick_values(graph.graph[key], FIELDS, "the graph")
    return assemble(
        name=str(graph.graph.get("name") or "graph"),
        defaults=defaults,
        nodes={node: pick_values(data, NODE_FIELDS, f"node {brief(node)}") for node, data in graph.nodes(data=True)},
        edges=[((u, v), pick_values(data, EDGE_FIELDS, describe_edge((u, v)))) for u, v, data in edges],
        overrides=overrides,
    )


def pick_values(attributes: Mapping[Any, Any], fields: tuple[str, ...], owner: str) -> dict[str, Any]:
    """Our values among a graph's attributes. Others are ignored, unless they look like ours."""
    picked = {}
    for key, value in attributes.items():
        field = plain_key(key)
        if field in picked:
            raise QSwitchError(f"{owner}: {field} is given twice; keep one")
        if field in fields:
            picked[field] = value
        elif field in FIELDS:
            home = "nodes" if field in NODE_FIELDS else "edges" if field in EDGE_FIELDS else "the graph"
            raise QSwitchError(f"{owner}: {field} belongs to {home}; move it")
        elif nearest(field, fields, cutoff=0.82):
            raise QSwitchError(f"{owner}: {unknown('attribute', key, fields)}")
    return picked
