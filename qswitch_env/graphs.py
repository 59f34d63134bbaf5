"""NetworkX graphs in and out, and the named families of graphs."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import networkx as nx

from qswitch_env.errors import QSwitchError, brief, nearest, unknown
from qswitch_env.files.schema import assemble
from qswitch_env.limits import check_size
from qswitch_env.switch import Switch, describe_edge
from qswitch_env.values import EDGE_FIELDS, FIELDS, NODE_FIELDS, plain_key

# NetworkX orders edges by node, so ours carry their position.
_POSITION = "edge_index"


def from_networkx(graph: nx.Graph, overrides: Mapping[str, Any]) -> Switch:
    check_size(graph.number_of_nodes(), graph.number_of_edges())
    edges = list(graph.edges(data=True))
    if all(isinstance(data.get(_POSITION), int) for _, _, data in edges):
        edges.sort(key=lambda edge: edge[2][_POSITION])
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


def to_networkx(switch: Switch) -> nx.Graph:
    graph = nx.Graph(name=switch.name, requests=switch.requests)
    graph.add_nodes_from((node, switch.node_values(v)) for v, node in enumerate(switch.nodes))
    graph.add_edges_from((*edge, {**switch.edge_values(e), _POSITION: e}) for e, edge in enumerate(switch.edges))
    return graph


class _Family(NamedTuple):
    example: str
    least: int
    size: Callable[..., tuple[int, int]]  # nodes and edges, known before the graph is built
    build: Callable[..., nx.Graph]


FAMILIES = {
    "complete": _Family("6", 2, lambda n: (n, n * (n - 1) // 2), nx.complete_graph),
    "cycle": _Family("5", 3, lambda n: (n, n), nx.cycle_graph),
    "path": _Family("4", 2, lambda n: (n, n - 1), nx.path_graph),
    "star": _Family("5", 1, lambda leaves: (leaves + 1, leaves), nx.star_graph),
    "bipartite": _Family("3,3", 1, lambda m, n: (m + n, m * n), nx.complete_bipartite_graph),
    "grid": _Family("3,4", 1, lambda m, n: (m * n, 2 * m * n - m - n), nx.grid_2d_graph),
}


def from_family(spec: str, overrides: Mapping[str, Any]) -> Switch:
    """A graph such as "grid:3,4", with `triangle`'s hardware and its demand at the busiest node."""
    name, _, text = spec.lower().partition(":")
    if name not in FAMILIES:
        raise QSwitchError(unknown("graph family", name, FAMILIES))
    family = FAMILIES[name]
    sizes = [int(part) if re.fullmatch(r"\s*[0-9]{1,12}\s*", part) else 0 for part in re.split("[,x]", text)]
    if len(sizes) != len(family.example.split(",")) or min(sizes) < family.least:
        raise QSwitchError(
            f"switch {brief(spec)}: write it like {name}:{family.example}, with sizes of {family.least} or more"
        )
    check_size(*family.size(*sizes))
    graph = nx.convert_node_labels_to_integers(family.build(*sizes))
    demand = 0.2 / max(1, *(degree for _, degree in graph.degree))
    defaults = {"generation": 0.3, "decoherence": 0.03, "buffer": 5, "demand": demand}
    return Switch(graph.edges, nodes=graph.nodes, name=spec, **(defaults | dict(overrides)))
