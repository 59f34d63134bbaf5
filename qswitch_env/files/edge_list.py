"""Edge lists as spreadsheets save them: node columns, and optional demand and swap_success columns."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qswitch_env.common.limits import check_size
from qswitch_env.common.values import EDGE_FIELDS, PAPER_FIELDS, checked_entry, plain_key
from qswitch_env.errors import QSwitchError, brief, nearest, unknown
from qswitch_env.files.attribute_list import has_attribute_dicts, read_attribute_list
from qswitch_env.files.documents import unique_keys
from qswitch_env.files.matrix import find_matrix, read_matrix
from qswitch_env.files.rows import HEADER_SEARCH, Row, is_number, number_in, read_rows
from qswitch_env.files.schema import SwitchArguments, assemble, with_decimal_point
from qswitch_env.files.text import note

_END_HEADERS = (
    ("source", "target"), ("source", "destination"), ("from", "to"), ("src", "dst"), ("src", "dest"),
    ("node1", "node2"), ("nodea", "nodeb"), ("nodeu", "nodev"), ("u", "v"),
)  # fmt: skip
_MORE_NODES = tuple(f"node{place}" for place in range(3, 100))  # of a group
_ADD_HEADER = "put the header source,target,demand (demand is optional) above the edges"
_MISSING = {"NA", "NaN", "nan", "NULL", "null", "None", "#N/A"}


def read_edge_list(text: str, path: Path, overrides: Mapping[str, Any]) -> SwitchArguments:
    """The edges in a text table, which may also be a matrix or NetworkX's list."""
    if has_attribute_dicts(text):
        return read_attribute_list(text, path, overrides)
    rows, comments = read_rows(text, path)
    index = next((i for i in range(min(len(rows), HEADER_SEARCH)) if _is_header(rows, i)), None)
    header = _commented_header(comments, rows) if index is None else rows[index]
    if header is None and (matrix := find_matrix(rows, path)):
        return read_matrix(matrix, path, overrides)
    if header is None:
        body, columns = _without_header(rows, comments, path)
        width = max(columns.values()) + 1
    else:
        body = _without_count(rows, path) if index is None else rows[index + 1 :]
        columns, width = _columns(header, path), len(header.cells)
        for row in rows[: index or 0]:
            if sum(map(bool, row.cells)) > 1:
                note(path, f"line {row.line} is above the header, and is ignored")
        for row in body:
            if row.cells == header.cells:
                raise QSwitchError(f"line {row.line} repeats the header; remove it")
    check_size(edges=len(body))
    edges = [_edge(row, columns, width, overrides) for row in body]
    if missing := _MISSING.intersection(node for ends, _ in edges for node in ends):
        note(path, f"{min(missing)!r} is taken for a node's name, though it often marks a missing value")
    return assemble(path.stem, {}, {}, edges, overrides)


def _commented_header(comments: Sequence[Row], rows: Sequence[Row]) -> Row | None:
    """A comment that has a word for each column, and names the nodes or one of our values."""
    width = max((len(row.cells) for row in rows), default=0)
    for comment in reversed(comments):
        keys = _keys(comment)
        if len(keys) == width and (
            _named_ends(keys) or any(nearest(key, PAPER_FIELDS, cutoff=0.85) for key in keys[2:])
        ):
            return comment
    return None


def _keys(row: Row) -> list[str]:
    return [plain_key(cell.lstrip("#")) for cell in row.cells]


def _named_ends(keys: Sequence[str]) -> tuple[int, int] | None:
    joined = [key.replace("_", "") for key in keys]
    return next(((joined.index(u), joined.index(v)) for u, v in _END_HEADERS if u in joined and v in joined), None)


def _is_header(rows: Sequence[Row], index: int) -> bool:
    keys = _keys(rows[index])
    if len(keys) > 2 and any(key in EDGE_FIELDS for key in keys):
        return True
    ends = _named_ends(keys)
    if ends is None or any(is_number(key) for key in keys):
        return False
    # "u,v" is an edge if those names are nodes elsewhere in the list.
    names = {rows[index].cells[end] for end in ends}
    others = (row for row in rows if row.cells != rows[index].cells)
    return len(keys) > 2 or not any(names.intersection(row.cells) for row in others)


def _columns(header: Row, path: Path) -> dict[str, int]:
    keys = _keys(header)
    where = f"line {header.line}: "
    unique_keys(((key, None) for key in keys if key), where)
    others = [i for i, key in enumerate(keys) if key and key not in PAPER_FIELDS]
    ends = _named_ends(keys) or (others if len(others) == 2 else None)
    if ends is None:
        raise QSwitchError(f"{where}cannot tell which columns hold the nodes; head them source and target")
    columns = {"source": ends[0], "target": ends[1]}
    for i, key in enumerate(keys):
        if key in EDGE_FIELDS or key.replace("_", "") in _MORE_NODES:
            columns[key if key in EDGE_FIELDS else key.replace("_", "")] = i
        elif key in PAPER_FIELDS:
            raise QSwitchError(f"{where}{key} is not a value of an edge; remove the column and use --{key}")
        elif i not in ends and nearest(key, EDGE_FIELDS, cutoff=0.7):
            raise QSwitchError(where + unknown("column", header.cells[i], EDGE_FIELDS))
        elif i not in ends:
            note(path, f"column {brief(header.cells[i]) if key else i + 1} is ignored")
    return columns


def _without_header(rows: list[Row], comments: Sequence[Row], path: Path) -> tuple[list[Row], dict[str, int]]:
    """Rows of source, target and perhaps demand, unless the first may be a header or a title."""
    while rows and len(rows[0].cells) == 1 and len(rows) > 1:
        note(path, f"line {rows[0].line} has one cell, and is taken for a title")
        rows = rows[1:]
    if not rows:
        raise QSwitchError("there are no edges; list at least one")
    if _numbers_the_columns(rows):
        note(path, f"line {rows[0].line} is taken for pandas' column numbers; if it is an edge, {_ADD_HEADER}")
        rows = [Row(row.line, row.cells[rows[0].cells.index("0") :]) for row in rows[1:]]
    else:
        rows = _without_count(rows, path)
        _check_first_row(rows, path)
    has_demand = any(len(row.cells) > 2 for row in rows)
    if has_demand and comments and len(comments[-1].cells) == 3:
        note(path, f"the third column is read as demand, whatever line {comments[-1].line} calls it")
    return rows, {"source": 0, "target": 1} | ({"demand": 2} if has_demand else {})


def _numbers_the_columns(rows: Sequence[Row]) -> bool:
    """Whether the first row is the header 0,1 or 0,1,2, which pandas gives a table without names."""
    first, rest = rows[0].cells, rows[1:]
    if not rest or first[not first[0] :] not in (["0", "1"], ["0", "1", "2"]):
        return False
    repeats = any(sorted(row.cells[:2]) == ["0", "1"] for row in rest)
    has_names = not any(is_number(cell) for row in rest for cell in row.cells[:2])
    has_rates = len(first) == 3 and all(number_in(row.cells[-1]) < 1 for row in rest)
    return not first[0] or repeats or has_names or has_rates


def _without_count(rows: list[Row], path: Path) -> list[Row]:
    """Without a first line that counts the nodes and the edges, in either order."""
    first, rest = rows[0].cells, rows[1:]
    if not (rest and all(cell.isdecimal() and len(cell) < 10 for cell in first)):
        return rows
    nodes = {cell for row in rest for cell in row.cells[:2]}
    largest = max((int(node) for node in nodes if node.isdecimal() and len(node) < 10), default=-2)
    sizes = {size for size in (len(nodes), largest, largest + 1) if size >= len(nodes)}
    counts, edges = [int(cell) for cell in first], len(rest)
    has_spare_nodes = counts[1:] == [edges] and counts[0] > max(sizes)
    if not (has_spare_nodes or any(counts in ([n, edges], [edges, n], [n, n, edges]) for n in sizes)):
        return rows
    is_new = all(set(row.cells[:2]) != set(first[:2]) for row in rest) and first[0] != first[1]
    if (
        is_new
        and len(first) == len(rest[0].cells)
        and (nodes.issuperset(first) or (counts[1] != edges and largest > 0))
    ):
        note(path, f"line {rows[0].line} is taken for an edge; if it counts the nodes and the edges, remove it")
        return rows
    note(path, f"line {rows[0].line} is taken for a count of nodes and edges; if it is an edge, {_ADD_HEADER}")
    return rest


def _check_first_row(rows: Sequence[Row], path: Path) -> None:
    line, cells = rows[0]
    if len(cells) == 3 and math.isnan(number_in(cells[2])):
        groups = "for groups, head the columns node1,node2,node3"
        raise QSwitchError(f"line {line}: {unknown('column', cells[2], EDGE_FIELDS)} ({groups})")
    if len(rows) > 1 and len(cells) < 3 and not any(set(cells) & set(row.cells) for row in rows[1:]):
        if not all(map(is_number, cells)):
            raise QSwitchError(f"line {line}: cannot tell if {brief(cells)} is a header or an edge; {_ADD_HEADER}")
        note(path, f"line {line} is taken for an edge, though no other names its nodes; if it is a header, remove it")


def _edge(
    row: Row, columns: Mapping[str, int], width: int, overrides: Mapping[str, Any]
) -> tuple[tuple[str, ...], dict[str, float]]:
    if len(row.cells) > width:
        raise QSwitchError(
            f"line {row.line} has {len(row.cells)} cells for {width} columns; "
            "quote names that hold the separator, and write decimals with a point"
        )
    cells = {key: row.cells[i] for key, i in columns.items() if i < len(row.cells) and row.cells[i]}
    if "source" not in cells or "target" not in cells:
        raise QSwitchError(f"line {row.line}: {brief(row.cells)} lacks a node; give both ends, or remove the line")
    values = {
        field: checked_entry(field, with_decimal_point(cells[field]), f"line {row.line}")
        for field in EDGE_FIELDS
        if field in cells and field not in overrides
    }
    return tuple(cells[key] for key in ("source", "target", *_MORE_NODES) if key in cells), values
