"""Formats that we know and do not read. Each is refused by its name, with a way in."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from qswitch_env.errors import QSwitchError


class _Format(NamedTuple):
    name: str
    endings: tuple[str, ...]
    start: str | None  # a pattern near the top of such a file
    way_in: str


def _by_networkx(reader: str) -> str:
    return f"read it with networkx.{reader}, and pass the graph or save it with networkx.write_graphml"


_AS_CSV = "list its links in a CSV file under the header source,target"
_DOT = r"^(strict\s+)?(di)?graph\b[^\[,;\n]*\{(?!['}])"
_FORMATS = (
    _Format("SNDlib's native format", (), r"\A\s*\?SNDlib|^NODES \($", f"take TopoHub's JSON of it, or {_AS_CSV}"),
    _Format("SNDlib's XML", (), r"<network[^>]*sndlib", f"take TopoHub's JSON of it, or {_AS_CSV}"),
    _Format("GEXF", (".gexf",), r"<gexf[\s>]", _by_networkx("read_gexf")),
    _Format("Pajek", (".net", ".paj"), r"(?i)^\*vertices\s+\d", _by_networkx("read_pajek")),
    _Format("Graphviz DOT", (".dot", ".gv"), _DOT, _by_networkx("nx_pydot.read_dot")),
    _Format("Matrix Market", (".mtx",), r"\A%%MatrixMarket", "read it with scipy.io.mmread, and save it as CSV"),
    _Format("DIMACS", (".col", ".gr", ".dimacs"), r"^p (edge|col|sp|max|min) \d+ \d", _AS_CSV),
    _Format("BRITE", (".brite",), r"\ATopology: \(", _AS_CSV),
    _Format("Rocketfuel", (".cch",), None, _AS_CSV),
    _Format("UCINET DL", (".dl",), r"(?i)\Adl[ ,]+n\s*=", _AS_CSV),
    _Format("LEDA", (".gw", ".lgr"), r"^LEDA\.GRAPH", _by_networkx("read_leda")),
    _Format("graph6", (".g6",), r"\A>>graph6<<", _by_networkx("read_graph6")),
    _Format("sparse6", (".s6",), r"\A>>sparse6<<", _by_networkx("read_sparse6")),
    _Format("an adjacency list", (".adjlist",), r"\A#.*\n# GMT .*\n# ", _by_networkx("read_adjlist")),
    _Format("a pickle", (".gpickle", ".pickle", ".pkl"), None, "load it yourself, and pass the graph"),
    _Format("a NumPy array", (".npy", ".npz"), None, "save the matrix as CSV, with numpy.savetxt"),
)  # fmt: skip
_JSON_FORMATS = {
    "adjacency": ("NetworkX's adjacency JSON", _by_networkx("adjacency_graph")),
    "elements": ("Cytoscape's JSON", _by_networkx("cytoscape_graph")),
    "features": ("GeoJSON", _AS_CSV),
    **dict.fromkeys(
        ("qconnections", "qchannels", "cconnections", "cchannels"),
        ("a SeQUeNCe configuration", "it describes fibres and not requests, so list the pairs that ask in a CSV file"),
    ),
}


def refuse_foreign_file(ending: str, text: str = "") -> None:
    for known in _FORMATS:
        if ending in known.endings or (known.start and re.search(known.start, text[:4000], re.MULTILINE)):
            raise _refusal(known.name, known.way_in)


def refuse_foreign_document(document: object) -> None:
    for key, (name, way_in) in _JSON_FORMATS.items():
        if isinstance(document, Mapping) and key in document and "edges" not in document:
            raise _refusal(name, way_in)


def _refusal(name: str, way_in: str) -> QSwitchError:
    return QSwitchError(f"this is {name}, which qswitch does not read; {way_in}")
