"""NetworkX's `write_edgelist`: on each line two nodes, and a Python dict of the edge's attributes."""

import ast
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qswitch_env.common.limits import check_size
from qswitch_env.common.model_values import EDGE_FIELDS
from qswitch_env.errors import QSwitchError, brief
from qswitch_env.files.attributes import Attributes
from qswitch_env.files.documents import check_brackets
from qswitch_env.files.schema import EdgeEntry, SwitchArguments, assemble, in_one_direction
from qswitch_env.files.text import clean_name

_LINE = re.compile(r"([^{#]++)(\{.*\})\s*(?:#.*)?")
_NODE = [re.compile(rf"\([^()]*\)|[^{mark}]+") for mark in (",", r"\t", ";", " ")]  # a grid's nodes are tuples
_LONGEST_LINE = 10_000


def has_attribute_dicts(text: str) -> bool:
    first = re.search(r"^[ \t]*[^#\s].*", text, re.MULTILINE)
    return bool(first and re.search(r"[\s,;]\{(\}|['\"])", first[0]))


def read_attribute_list(text: str, path: Path, overrides: Mapping[str, Any]) -> SwitchArguments:
    check_size(edges=text.count("\n") // 2)
    edges: list[EdgeEntry] = []
    picker = Attributes()
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line and not line.startswith("#"):
            ends, attributes = _parsed(line, f"line {number}")
            edges.append((ends, picker.pick(attributes, EDGE_FIELDS, f"line {number}", used=("edge_index",))))
    picker.note_the_rest()
    return assemble(path.stem, {}, {}, in_one_direction(edges), overrides)


def _parsed(line: str, where: str) -> tuple[tuple[str, str], dict[Any, Any]]:
    parts = _LINE.fullmatch(line) if len(line) <= _LONGEST_LINE else None
    attributes = None
    if parts:
        check_brackets(parts[2])
        try:
            attributes = ast.literal_eval(re.sub(r"\bnp\.\w+(?=\()", "", parts[2]))  # np.float64(0.1)
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            parts = None
    if not parts or not isinstance(attributes, dict):
        raise QSwitchError(f"{where}: {brief(line)} is not two nodes and a dict of plain values, as the first line is")
    for pattern in _NODE:
        ends = list(filter(None, map(clean_name, pattern.findall(parts[1]))))
        if len(ends) == 2 and all(end.count("(") == end.count(")") for end in ends):
            return (ends[0], ends[1]), attributes
    raise QSwitchError(f"{where}: cannot tell the two nodes in {brief(parts[1])}; write the list with delimiter=','")
