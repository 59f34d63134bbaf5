"""A switch's values among the attributes of a NetworkX graph."""

import math
from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np

from qswitch_env.common.limits import check_size
from qswitch_env.common.model_values import EDGE_FIELDS, FIELDS, NODE_FIELDS
from qswitch_env.common.values import as_number, describe_edge, plain_key
from qswitch_env.errors import brief
from qswitch_env.files.attributes import Attributes
from qswitch_env.files.schema import EdgeEntry, SwitchArguments, assemble, in_one_direction

# NetworkX orders edges by node, so ours carry their position.
POSITION = "edge_index"
_AXES = (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("x", "y"))
_FOR_COORDINATES = (*(key for pair in _AXES for key in pair), "pos", "position", "graphics")
_DEFAULTS = {  # where NetworkX puts GraphML's
    "node_default": (NODE_FIELDS, "the default for nodes"),
    "edge_default": (EDGE_FIELDS, "the default for edges"),
}


def from_networkx(graph: nx.Graph, overrides: Mapping[str, Any]) -> SwitchArguments:
    check_size(graph.number_of_nodes(), graph.number_of_edges())
    edges = list(graph.edges(data=True))
    if all(isinstance(data.get(POSITION), int) for _, _, data in edges):
        edges.sort(key=lambda edge: edge[2][POSITION])
    picker = Attributes()
    defaults = picker.pick(graph.graph, FIELDS, "the graph", used=("name", *_DEFAULTS))
    for key, (fields, owner) in _DEFAULTS.items():
        if isinstance(graph.graph.get(key), Mapping):
            defaults |= picker.pick(graph.graph[key], fields, owner)
    entries: list[EdgeEntry] = [
        ((u, v), picker.pick(data, EDGE_FIELDS, describe_edge((u, v)), used=(POSITION,))) for u, v, data in edges
    ]
    nodes = {
        node: picker.pick(data, NODE_FIELDS, f"node {brief(node)}", used=_FOR_COORDINATES)
        for node, data in graph.nodes(data=True)
    }
    picker.note_the_rest()
    positions = {node: place for node, data in graph.nodes(data=True) if (place := _coordinates(data))}
    return {"positions": positions} | assemble(
        name=str(graph.graph.get("name") or "graph"),
        defaults=defaults,
        nodes=nodes,
        edges=in_one_direction(entries) if graph.is_directed() else entries,
        overrides=overrides,
    )


def _coordinates(attributes: Mapping[Any, Any]) -> tuple[float, float] | None:
    """A node's place, under any of the names that tools give it."""
    found = {plain_key(key): value for key, value in attributes.items()}
    if isinstance(found.get("graphics"), Mapping):
        found = dict(found["graphics"]) | found
    pairs = [(found.get(x), found.get(y)) for x, y in _AXES] + [found.get("pos"), found.get("position")]
    for pair in pairs:
        if isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2:
            x, y = map(as_number, pair)
            if math.isfinite(x + y):
                return x, y
    return None
