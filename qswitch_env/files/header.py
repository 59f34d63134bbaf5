"""An edge list's header: which row it is, and what each column holds."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from string import ascii_lowercase
from typing import NamedTuple

from qswitch_env.common.values import EDGE_FIELDS, PAPER_FIELDS, plain_key, unknown_value
from qswitch_env.errors import QSwitchError, brief, nearest
from qswitch_env.files.documents import unique_keys
from qswitch_env.files.rows import HEADER_SEARCH, Row, is_number
from qswitch_env.files.text import note

_PAIRS = (
    ("source", "target"), ("source", "destination"), ("from", "to"), ("src", "dst"), ("src", "dest"), ("u", "v"),
)  # fmt: skip
_WORDS_FOR_A_NODE = ("node", "user", "member", "party", "client", "site", "vertex", "end", "endpoint", "peer")
_NUMBERINGS = ([str(place) for place in range(100)], [str(place) for place in range(1, 100)], ascii_lowercase, "uvwxyz")
_NUMBERED_NODE = re.compile(rf"({'|'.join(_WORDS_FOR_A_NODE)})(\d+|[a-z])")


class Columns(NamedTuple):
    """Indexes of cells."""

    nodes: Sequence[int]  # a pair's, and then a group's other members
    values: dict[str, int]
    width: int


def header_index(rows: Sequence[Row]) -> int | None:
    return next((index for index in range(min(len(rows), HEADER_SEARCH)) if _is_header(rows, index)), None)


def commented_header(comments: Sequence[Row], rows: Sequence[Row]) -> Row | None:
    """A comment that has a word for each column, and names the nodes or one of our values."""
    width = max((len(row.cells) for row in rows), default=0)
    for comment in reversed(comments):
        keys = _keys(comment)
        names_a_value = any(nearest(key, PAPER_FIELDS, cutoff=0.85) for key in keys[2:])
        if len(keys) == width and (_node_columns(keys) or names_a_value):
            return comment
    return None


def columns_of(header: Row, path: Path) -> Columns:
    keys, where = _keys(header), f"line {header.line}: "
    unique_keys(((key, None) for key in keys if key), where)
    others = [i for i, key in enumerate(keys) if key and key not in PAPER_FIELDS]
    nodes = _node_columns(keys) or (others if len(others) == 2 else None)
    if nodes is None or any(key in _PAIRS[0] and i not in nodes for i, key in enumerate(keys[: min(nodes)])):
        raise QSwitchError(
            f"{where}cannot tell which columns hold the nodes; head them source,target or node1,node2,node3"
        )
    for i, key in enumerate(keys):
        if key in EDGE_FIELDS or i in nodes:
            continue
        if key in PAPER_FIELDS:
            raise QSwitchError(f"{where}{key} is not a value of an edge; remove the column and use --{key}")
        if nearest(key, EDGE_FIELDS, cutoff=0.7):
            raise QSwitchError(where + unknown_value("column", header.cells[i], EDGE_FIELDS))
        note(path, f"column {brief(header.cells[i]) if key else i + 1} is ignored")
    return Columns(nodes=nodes, values={key: i for i, key in enumerate(keys) if key in EDGE_FIELDS}, width=len(keys))


def _keys(row: Row) -> list[str]:
    return [plain_key(cell.lstrip("#")) for cell in row.cells]


def _joined(key: str) -> str:
    return plain_key(key).replace("_", "")


def _node_columns(keys: Sequence[str]) -> list[int] | None:
    """Such as source and target, or node_a to node_c. Either may go on with node3, node4 and so on."""
    names = list(map(_joined, keys))
    series = [*_PAIRS, *([word + mark for mark in marks] for word in _WORDS_FOR_A_NODE for marks in _NUMBERINGS)]
    for wanted in series:
        if wanted[0] in names and len(found := list(takewhile(names.__contains__, wanted))) >= 2:
            more = [name for place in range(3, 100) if (name := f"node{place}") in names and name not in found]
            return [names.index(name) for name in (*found, *more)]
    return None


def _is_header(rows: Sequence[Row], index: int) -> bool:
    keys = _keys(rows[index])
    if len(keys) > 2 and any(key in EDGE_FIELDS for key in keys):
        return True
    nodes = _node_columns(keys)
    if nodes is None or any(is_number(key) for key in keys):
        return False
    # "u,v" is an edge if those names are nodes elsewhere in the list, and "user1,user2" if such names are.
    names = {rows[index].cells[column] for column in nodes}
    elsewhere = {cell for row in rows if row.cells != rows[index].cells for cell in row.cells}
    if word := _word_of(keys[nodes[0]]):
        names |= {cell for cell in elsewhere if _word_of(cell) == word}
    return len(keys) > len(nodes) or not names & elsewhere


def _word_of(name: str) -> str | None:
    """Of a name such as user3."""
    numbered = _NUMBERED_NODE.fullmatch(_joined(name))
    return numbered[1] if numbered else None
