"""The named families of graphs, such as cycle:5."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import networkx as nx

from qswitch_env.common.limits import check_size
from qswitch_env.errors import QSwitchError, brief, unknown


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


def from_family(spec: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a `Switch` on a graph such as "grid:3,4", with `triangle`'s hardware and node demand."""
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
    return {"edges": graph.edges, "nodes": graph.nodes, "name": spec, **defaults, **overrides}
