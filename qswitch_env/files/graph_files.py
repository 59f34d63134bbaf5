"""GraphML and GML, as NetworkX and the Internet Topology Zoo write them."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import networkx as nx
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from qswitch_env.common.limits import check_size
from qswitch_env.common.values import EDGE_FIELDS
from qswitch_env.errors import QSwitchError, brief
from qswitch_env.files.documents import check_brackets, check_items, check_nesting
from qswitch_env.files.graphs import from_networkx, pick_values
from qswitch_env.files.schema import SwitchArguments
from qswitch_env.files.text import clean_name, note


def read_graph_file(text: str, path: Path, overrides: Mapping[str, Any]) -> SwitchArguments:
    is_gml = path.suffix.lower() == ".gml"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NetworkX remarks on untyped keys, whose text we read as numbers
            graph = _parse_gml(text) if is_gml else _parse_graphml(text)
    except QSwitchError:
        raise
    except DefusedXmlException:
        raise QSwitchError("XML entities are not allowed; remove the DOCTYPE") from None
    except Exception as error:  # NetworkX's parsers raise many kinds on a malformed file
        cause = " ".join(str(error).split())[:200]
        raise QSwitchError(f"not valid {'GML' if is_gml else 'GraphML'} ({cause}); export it again") from None

    from_zoo = "topology zoo" in str(graph.graph.get("Creator", "")).lower() or "GeoLocation" in graph.graph
    if from_zoo:
        _merge_parallel_links(graph, path)
    if is_gml or from_zoo or all(re.fullmatch(r"n?\d+", str(node)) for node in graph):
        names = _labels(graph, path)
    else:
        names = {node: clean_name(node) for node in graph}
    if len(set(names.values())) < len(names):
        twin = Counter(names.values()).most_common(1)[0][0]
        raise QSwitchError(f"two nodes are named {brief(twin)}; rename one")
    graph.graph["name"] = graph.graph.get("name") or path.stem
    return from_networkx(nx.relabel_nodes(graph, names), overrides)


def _parse_gml(text: str) -> nx.Graph:
    bare = re.sub(r'"[^"]*+"?|#.*', "s", text)
    check_brackets(bare)
    check_items(sum(1 for _ in re.finditer(r"\S+", bare)) // 2)
    check_size(len(re.findall(r"\bnode\s*\[", bare)), len(re.findall(r"\bedge\s*\[", bare)))
    # NetworkX reads 1e-3 as 1 followed by a key e, so give such numbers a decimal point.
    text = re.sub(r'("[^"]*")|(?<![\w.])(\d+)([eE][+-]?\d+)', lambda m: m[1] or f"{m[2]}.0{m[3]}", text)
    # The Zoo repeats links without declaring a multigraph.
    if not re.search(r"\bmultigraph\s", bare):
        text = re.sub(r"^(\s*graph\s*\[)", r"\1 multigraph 1 ", text, count=1, flags=re.MULTILINE)
    return nx.parse_gml(text, label=None)


def _parse_graphml(text: str) -> nx.Graph:
    text = re.sub(r"\A\s*<\?xml[^>]*>", "", text)  # already decoded
    depth, declared = 0, set()
    tags: Counter[str] = Counter()
    ends: list[str | None] = []
    for count, (event, element) in enumerate(iterparse(io.StringIO(text), ("start", "end"))):
        depth += 1 if event == "start" else -1
        check_nesting(depth)
        check_items(count // 2)
        if event == "end":
            tag = element.tag.rpartition("}")[2]
            tags[tag] += 1
            check_size(tags["node"], tags["edge"])
            if tag == "node" and element.get("id") in declared:
                raise QSwitchError(f"node {brief(element.get('id'))} is declared twice; keep one")
            if tag == "node":
                declared.add(element.get("id"))
            if tag == "edge":
                ends += element.get("source"), element.get("target")
            element.clear()
    if tags["graph"] != 1:
        raise QSwitchError(f"the file holds {tags['graph']} graphs; give exactly one")
    for end in ends:
        if end not in declared:
            raise QSwitchError(
                f"an edge ends at {brief(end)}, which is no declared node; add the node or mend the name"
            )
    graph = nx.parse_graphml(text, force_multigraph=True)
    if graph.number_of_edges() < tags["edge"]:  # NetworkX overwrites a repeated edge that has the same id
        raise QSwitchError("an edge is given twice; keep one")
    return graph


def _labels(graph: nx.Graph, path: Path) -> dict[Any, str]:
    """Labels as names, where ids are mere numbers. A label that repeats gets the id added."""
    labels = {node: clean_name(data.get("label", "")) or clean_name(node) for node, data in graph.nodes(data=True)}
    uses = Counter(labels.values())
    if len(uses) < len(labels):
        note(path, f"labels such as {brief(uses.most_common(1)[0][0])} repeat; their ids are added to the names")
    return {node: label if uses[label] == 1 else f"{label} ({node})" for node, label in labels.items()}


def _merge_parallel_links(graph: nx.Graph, path: Path) -> None:
    """The Zoo lists each physical link. Links that carry none of our values become one edge."""
    if not graph.is_multigraph():
        return
    spare = [
        (u, v, key)
        for u, v, key, data in graph.edges(keys=True, data=True)
        if (u == v or key != next(iter(graph[u][v]))) and not pick_values(data, EDGE_FIELDS, "an edge")
    ]
    graph.remove_edges_from(spare)
    if spare:
        note(path, f"{len(spare)} parallel or looping links are dropped, since a switch is a simple graph")
