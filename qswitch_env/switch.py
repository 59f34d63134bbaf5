"""The switch: a graph with its hardware and its demand."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from itertools import islice
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import numpy as np

from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.common.limits import MAX_EDGES, MAX_TOTAL_BUFFER, check_size
from qswitch_env.common.values import (
    ANY_UNIT,
    EDGE_FIELDS,
    FIELDS,
    FORMAT_VERSION,
    NODE_FIELDS,
    check_arguments,
    checked_process,
    checked_value,
    describe_edge,
    stray_node,
)
from qswitch_env.errors import QSwitchError, TooLargeError, brief

if TYPE_CHECKING:
    import networkx as nx

Edge: TypeAlias = tuple[Hashable, Hashable]
Values: TypeAlias = float | Sequence[Any] | Array | Mapping[Any, float] | None


class Switch:
    """An immutable, validated quantum switch on a simple graph.

    Each value is one number for all, a sequence in the order of `nodes` or `edges`, or a mapping
    from every node or edge.

    Args:
        edges: pairs of nodes.
        generation: λ, by node: the chance that an entanglement arrives in a slot.
        decoherence: μ, by node: the chance that each stored entanglement decays in a slot.
        buffer: B, by node: how many entanglements it stores.
        demand: ν, by edge: the mean number of requests in a slot.
        swap_success: by edge. A failed swap consumes both entanglements and keeps the request.
        requests: A(t): "bernoulli", "poisson" or "geometric", each with mean `demand`.
        nodes: the first nodes, in order. The others follow in order of first mention.
        name: a label for reports. Equality ignores it.
        positions: (x, y) for some or all nodes, by node, in any unit. Only drawings use them.

    The values come back as read-only arrays of the same names, and `ends[e]` holds the indexes of
    edge e's two nodes.
    """

    name: str
    nodes: tuple[Hashable, ...]
    edges: tuple[Edge, ...]
    ends: Ints
    generation: Floats
    decoherence: Floats
    buffer: Ints
    demand: Floats
    swap_success: Floats
    requests: str
    positions: Mapping[Hashable, tuple[float, float]]

    def __init__(
        self,
        edges: Iterable[Sequence[Hashable]],
        *,
        generation: Values = None,
        decoherence: Values = None,
        buffer: Values = None,
        demand: Values = None,
        swap_success: Values = 1.0,
        requests: str = "bernoulli",
        nodes: Iterable[Hashable] = (),
        name: str = "switch",
        positions: Mapping[Any, Sequence[float]] | None = None,
    ) -> None:
        pairs = _checked_edges(edges)
        index = _node_index(nodes, pairs)
        by_node = {node: f"node {brief(node)}" for node in index}
        by_edge = {frozenset(pair): describe_edge(pair) for pair in pairs}
        arrays: dict[str, Array] = {
            "ends": np.array([(index[u], index[v]) for u, v in pairs], dtype=np.int64),
            "generation": _spread("generation", generation, by_node),
            "decoherence": _spread("decoherence", decoherence, by_node),
            "buffer": _spread("buffer", buffer, by_node).astype(np.int64),
            "demand": _spread("demand", demand, by_edge),
            "swap_success": _spread("swap_success", swap_success, by_edge),
        }
        for array in arrays.values():
            array.flags.writeable = False
        process = checked_process(requests)
        vars(self).update(arrays, name=str(name), nodes=tuple(index), edges=pairs, requests=process)
        vars(self)["positions"] = _checked_positions(positions or {}, index)
        if process == "bernoulli" and self.demand.max() > 1:
            raise QSwitchError(
                f"demand of {describe_edge(pairs[self.demand.argmax()])} is {self.demand.max():.6g}, but "
                f"bernoulli requests allow at most 1; lower it, or set requests to poisson or geometric; {ANY_UNIT}"
            )
        if self.buffer.sum() > MAX_TOTAL_BUFFER:
            raise TooLargeError(
                f"buffer: {self.buffer.sum():,} in all is past the limit of {MAX_TOTAL_BUFFER:,}; lower it"
            )

    def replace(self, **values: Any) -> Switch:
        """A copy with other `values`, given as to the constructor, or another `name`."""
        check_arguments(values, (*FIELDS, "name", "positions"))
        return Switch(**(self.arguments() | values))

    def scaled(self, factor: float) -> Switch:
        """A copy with `factor` times the demand."""
        return self.replace(demand=self.demand * factor)

    def servable(self, entanglements: Array, requests: Array) -> Array:
        """By edge, whether it has one of the `requests` and both ends hold `entanglements`. Counts may be batched."""
        stocked = np.asarray(entanglements) > 0
        return (np.asarray(requests) > 0) & stocked[..., self.ends[:, 0]] & stocked[..., self.ends[:, 1]]

    def has_spaces_of(self, other: Switch) -> bool:
        """Whether `other` has the same edges and buffers, and so the same observations and actions."""
        return np.array_equal(np.sort(self.ends), np.sort(other.ends)) and np.array_equal(self.buffer, other.buffer)

    @staticmethod
    def from_networkx(graph: nx.Graph, **values: Any) -> Switch:
        """The switch in the node, edge and graph attributes of `graph`. `values` fill in or override them."""
        from qswitch_env.files.graphs import from_networkx

        return Switch(**from_networkx(graph, values))

    def to_networkx(self) -> nx.Graph:
        """A graph with the values as attributes, from which `from_networkx` gives this switch again."""
        import networkx as nx

        from qswitch_env.files.graphs import POSITION

        graph = nx.Graph(name=self.name, requests=self.requests)
        graph.add_nodes_from((node, self.node_values(v)) for v, node in enumerate(self.nodes))
        nx.set_node_attributes(graph, {node: {"x": x, "y": y} for node, (x, y) in self.positions.items()})
        graph.add_edges_from((*edge, {**self.edge_values(e), POSITION: e}) for e, edge in enumerate(self.edges))
        return graph

    @staticmethod
    def from_dict(document: Mapping[str, Any], **values: Any) -> Switch:
        """The switch in `document`, the contents of a switch file. `values` fill in or override them."""
        from qswitch_env.files.schema import from_document

        return Switch(**from_document(document, values))

    def to_dict(self) -> dict[str, Any]:
        """The contents of a switch file, ready for `json.dump`. Node names become text."""
        nodes = {str(node): self.node_values(v) for v, node in enumerate(self.nodes)}
        for v in np.setdiff1d(np.arange(len(self.nodes)), self.ends):
            nodes[str(self.nodes[v])]["isolated"] = True
        edges = [{"between": [str(u), str(v)], **self.edge_values(e)} for e, (u, v) in enumerate(self.edges)]
        header = {"format_version": FORMAT_VERSION, "name": self.name, "requests": self.requests}
        return {**header, "nodes": nodes, "edges": edges}

    def node_values(self, index: int) -> dict[str, Any]:
        """The values of the node at `index`, by name."""
        return {field: getattr(self, field)[index].item() for field in NODE_FIELDS}

    def edge_values(self, index: int) -> dict[str, Any]:
        """The values of the edge at `index`, by name."""
        return {field: getattr(self, field)[index].item() for field in EDGE_FIELDS}

    @property
    def edge_names(self) -> list[str]:
        """A label for each edge, such as a–b."""
        return [f"{u}–{v}" for u, v in self.edges]

    def arguments(self) -> dict[str, Any]:
        """The keywords with which the constructor gives this switch again."""
        keywords = {key: getattr(self, key) for key in ("edges", "nodes", "name", *FIELDS)}
        return keywords | {"positions": dict(self.positions)}

    def _identity(self) -> tuple[object, ...]:
        arrays = (getattr(self, field).tobytes() for field in (*NODE_FIELDS, *EDGE_FIELDS))
        return (tuple(map(str, self.nodes)), np.sort(self.ends).tobytes(), self.requests, *arrays)

    @cached_property
    def _hash(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Switch) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Switch, **self.arguments()), ()

    def __setattr__(self, name: str, value: object = None) -> NoReturn:
        raise AttributeError(f"a Switch is immutable; use switch.replace({name}=...)")

    __delattr__ = __setattr__

    def __repr__(self) -> str:
        return f"<Switch {self.name!r}: {len(self.nodes)} nodes, {len(self.edges)} edges>"


def _checked_edges(edges: Iterable[Sequence[Hashable]]) -> tuple[Edge, ...]:
    if isinstance(edges, str) or not isinstance(edges, Iterable):
        raise QSwitchError(f"edges is {brief(edges)}; it must be a list of pairs of nodes")
    given = list(islice(edges, MAX_EDGES + 1))
    check_size(edges=len(given))
    pairs: dict[frozenset[Hashable], Edge] = {}
    for edge in given:
        try:
            u, v = () if isinstance(edge, str) else edge
            key = frozenset((u, v))
        except (TypeError, ValueError):
            raise QSwitchError(f"edges: {brief(edge)} is not a pair; name exactly two nodes") from None
        if len(key) == 1:
            raise QSwitchError(f"{describe_edge((u, v))} is a self-loop; join two different nodes")
        if key in pairs:
            how = "twice" if pairs[key] == (u, v) else "twice, in both directions"
            raise QSwitchError(f"{describe_edge((u, v))} is given {how}; keep one")
        pairs[key] = (u, v)
    if not pairs:
        raise QSwitchError("edges: there are none; a switch needs at least one")
    return tuple(pairs.values())


def _node_index(listed: Iterable[Hashable], pairs: Sequence[Edge]) -> dict[Hashable, int]:
    nodes = dict.fromkeys([*listed, *(node for pair in pairs for node in pair)])
    check_size(nodes=len(nodes))
    by_text: dict[str, Hashable] = {}
    for node in nodes:
        if not str(node).strip():
            raise QSwitchError("nodes: a name is empty; give every node a name")
        twin = by_text.setdefault(str(node).strip(), node)
        if twin is not node:
            raise QSwitchError(f"nodes {brief(twin)} and {brief(node)} read the same; rename one")
    return {node: position for position, node in enumerate(nodes)}


def _checked_positions(given: Any, nodes: Mapping[Hashable, int]) -> Mapping[Hashable, tuple[float, float]]:
    try:
        places = {node: (float(x), float(y)) for node, (x, y) in given.items()}
        if places.keys() <= nodes.keys() and np.isfinite(list(places.values())).all():
            return MappingProxyType(places)
    except (AttributeError, TypeError, ValueError):
        pass
    raise QSwitchError(f"positions is {brief(given)}; give a dict from nodes to two numbers each")


def _spread(field: str, given: Values, owners: Mapping[Any, str]) -> Floats:
    """One checked value for each node or edge. `owners` maps each to its name in errors."""
    kind = "node" if field in NODE_FIELDS else "edge"
    if isinstance(given, Mapping):
        keyed = {}
        for key, value in given.items():
            owner = frozenset(key) if kind == "edge" and isinstance(key, tuple) else key
            if owner not in owners and kind == "node":
                raise stray_node(key, owners)
            if owner not in owners or owner in keyed:
                raise QSwitchError(f"{field}: {brief(key)} is not an edge, or is given twice; remove it")
            keyed[owner] = value
        given = [keyed.get(owner, 1.0 if field == "swap_success" else None) for owner in owners]
    if not isinstance(given, list | tuple) and np.asarray(given).ndim == 0:
        return np.full(len(owners), checked_value(field, given))
    values = list(given)  # type: ignore[arg-type]
    if len(values) != len(owners):
        raise QSwitchError(f"{field} has {len(values)} values for {len(owners)} {kind}s; give one each")
    return np.array([checked_value(field, *pair) for pair in zip(values, owners.values(), strict=True)])
