"""Which reader a file goes to."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qswitch_env.errors import QSwitchError, unknown
from qswitch_env.files.documents import parse_json, parse_toml, parse_yaml
from qswitch_env.files.edge_list import read_edge_list
from qswitch_env.files.schema import SwitchArguments, from_document
from qswitch_env.files.text import read_text

_PARSERS = {".toml": parse_toml, ".yaml": parse_yaml, ".yml": parse_yaml, ".json": parse_json}
_EDGE_LISTS = (".csv", ".tsv", ".txt")
_GRAPH_FILES = (".graphml", ".gml")


def read_switch(path: Path, encoding: str | None, overrides: Mapping[str, Any]) -> SwitchArguments:
    """The switch in a file, by its ending."""
    ending, endings = path.suffix.lower(), (*_PARSERS, *_EDGE_LISTS, *_GRAPH_FILES)
    if ending not in endings:
        raise QSwitchError(unknown("file ending", ending, endings))
    text = read_text(path, encoding)
    if ending in _PARSERS:
        return from_document(_PARSERS[ending](text), overrides, name=path.stem)
    if ending in _EDGE_LISTS:
        return read_edge_list(text, path, overrides)
    from qswitch_env.files.graph_files import read_graph_file  # NetworkX is slow to import

    return read_graph_file(text, path, overrides)
