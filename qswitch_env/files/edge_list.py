"""Edge lists as spreadsheets save them: node columns, and optional demand and swap_success columns."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qswitch_env.common.limits import check_size
from qswitch_env.common.values import EDGE_FIELDS, checked_entry
from qswitch_env.errors import QSwitchError, brief, unknown
from qswitch_env.files.attribute_list import has_attribute_dicts, read_attribute_list
from qswitch_env.files.header import Columns, columns_of, commented_header, header_index
from qswitch_env.files.matrix import find_matrix, matrix_under, read_matrix
from qswitch_env.files.rows import DASHES, MISSING, Row, is_number, number_in, read_rows, whole_number_names
from qswitch_env.files.schema import EdgeEntry, SwitchArguments, assemble, in_one_direction, with_decimal_point
from qswitch_env.files.text import note

_ADD_HEADER = "put the header source,target,demand (demand is optional) above the edges"
_JOINED = re.compile(r"(?<![\d.]e)\b[-–]\b")  # as in A-B, and not 1e-3
_PADDING = (*DASHES, *MISSING, "-1")  # where a group has no more members


def read_edge_list(text: str, path: Path, overrides: Mapping[str, Any]) -> SwitchArguments:
    """The edges in a text table, which may also be a matrix or NetworkX's list."""
    if has_attribute_dicts(text):
        return read_attribute_list(text, path, overrides)
    rows, comments = read_rows(text, path)
    index = header_index(rows)
    header = commented_header(comments, rows) if index is None else rows[index]
    if header is None and not _is_a_frame_of_edges(rows) and (matrix := find_matrix(rows, path)):
        return read_matrix(matrix, path, overrides)
    if index is not None and (matrix := matrix_under(rows[index:], path)):  # of nodes named node1, node2 and so on
        return read_matrix(matrix, path, overrides)
    if header is None:
        body, columns = _without_header(rows, comments, path)
    else:
        body = _without_count(rows, path) if index is None else rows[index + 1 :]
        columns = columns_of(header, path)
        for row in rows[: index or 0]:
            if sum(map(bool, row.cells)) > 1:
                note(path, f"line {row.line} is above the header, and is ignored")
        for row in body:
            if row.cells == header.cells:
                raise QSwitchError(f"line {row.line} repeats the header; remove it")
    check_size(edges=len(body))
    members = _members(body, columns, path)
    edges: list[EdgeEntry] = [(own, _values(row, columns, overrides)) for own, row in zip(members, body, strict=True)]
    return assemble(path.stem, {}, {}, in_one_direction(edges), overrides)


def _without_header(rows: list[Row], comments: Sequence[Row], path: Path) -> tuple[list[Row], Columns]:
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
    for row in (row for row in rows if any(0 < number_in(cell) < 1 for cell in row.cells[:2])):
        raise QSwitchError(
            f"line {row.line}: {brief(row.cells)} has a value where a node should be; {_ADD_HEADER}, "
            "or if it is a matrix, put the nodes' names on its top and its side"
        )
    has_demand = any(len(row.cells) > 2 for row in rows)
    if has_demand and comments and len(comments[-1].cells) == 3:
        note(path, f"the third column is read as demand, whatever line {comments[-1].line} calls it")
    return rows, Columns(nodes=(0, 1), values={"demand": 2} if has_demand else {}, width=2 + has_demand)


def _is_a_frame_of_edges(rows: Sequence[Row]) -> bool:
    """pandas' numbers along the top and the side would also fit a matrix of three nodes."""
    if not rows or rows[0].cells != ["", "0", "1", "2"]:
        return False
    ends = [row.cells[1:3] for row in rows[1:]]
    are_pairs = all(len(set(pair)) == 2 and not any(number_in(cell) % 1 > 0 for cell in pair) for pair in ends)
    has_rates = any(number_in(row.cells[-1]) % 1 > 0 for row in rows[1:])
    return len(ends) != 3 or (are_pairs and has_rates and all(map(all, ends)) and number_in(_cell(rows[3], 3)) > 0)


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
    pairs = {tuple(row.cells[:2]) for row in rows}
    if all(pair[::-1] in pairs for pair in pairs) and first[0] != first[1]:  # each edge in both directions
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
    if len(cells) > 3 and not any(map(is_number, cells)):
        raise QSwitchError(
            f"line {line}: {brief(cells)} is no header that qswitch knows; head the columns source,target,demand, "
            "or for groups node1,node2,node3,demand"
        )
    if all(len(row.cells) == 2 and _JOINED.search(row.cells[0]) and is_number(row.cells[1]) for row in rows):
        if any(number_in(row.cells[1]) % 1 for row in rows) or len({row.cells[1] for row in rows}) == len(rows):
            raise QSwitchError(f"line {line}: {brief(cells[0])} is one cell; give each node its own, and {_ADD_HEADER}")
        note(path, f"{brief(cells[0])} is taken for one node; if it names an edge, give each node a cell of its own")
    if len(cells) == 3 and math.isnan(number_in(cells[2])):
        groups = "for groups, head the columns node1,node2,node3"
        raise QSwitchError(f"line {line}: {unknown('column', cells[2], EDGE_FIELDS)} ({groups})")
    if len(rows) > 1 and len(cells) < 3 and not any(set(cells) & set(row.cells) for row in rows[1:]):
        if not all(map(is_number, cells)):
            raise QSwitchError(f"line {line}: cannot tell if {brief(cells)} is a header or an edge; {_ADD_HEADER}")
        note(path, f"line {line} is taken for an edge, though no other names its nodes; if it is a header, remove it")


def _members(rows: Sequence[Row], columns: Columns, path: Path) -> list[tuple[str, ...]]:
    """Each row's nodes."""
    cells = [[_cell(row, column) for column in columns.nodes] for row in rows]
    paired = {node for nodes in cells for node in nodes[:2]}
    members = []
    for row, (first, second, *more) in zip(rows, cells, strict=True):
        if len(row.cells) > columns.width:
            raise QSwitchError(
                f"line {row.line} has {len(row.cells)} cells for {columns.width} columns; "
                "quote names that hold the separator, and write decimals with a point"
            )
        if {first, second} & {"", *DASHES}:
            raise QSwitchError(f"line {row.line}: {brief(row.cells)} lacks a node; give both ends, or remove the line")
        members.append((first, second, *(node for node in more if node in paired or node not in ("", *_PADDING))))
    _check_no_value_is_a_node(rows, members, columns, paired)
    if missing := paired.intersection(MISSING):
        note(path, f"{min(missing)!r} is taken for a node's name, though it often marks a missing value")
    names = whole_number_names({node for nodes in members for node in nodes})
    return [tuple(names[node] for node in nodes) for nodes in members]


def _check_no_value_is_a_node(
    rows: Sequence[Row], members: Sequence[tuple[str, ...]], columns: Columns, paired: set[str]
) -> None:
    """A value slips into a node's column where a cell is left out."""
    are_all_numbers = all(map(is_number, paired))
    has_decimal_names = any(number_in(nodes[0]) % 1 > 0 for nodes in members)
    for row, nodes in zip(rows, members, strict=True):
        last = nodes[-1]
        is_short = bool(columns.values) and len(row.cells) <= min(columns.values.values())
        is_odd_one = len(nodes) > 2 and is_short and last not in paired and not are_all_numbers
        if is_number(last) and (is_odd_one or (number_in(last) % 1 > 0 and not has_decimal_names)):
            raise QSwitchError(
                f"line {row.line}: {brief(last)} looks like a value, but stands in a node's column; "
                "give each node a cell, and leave a cell empty for each member that a group lacks"
            )


def _values(row: Row, columns: Columns, overrides: Mapping[str, Any]) -> dict[str, float]:
    return {
        field: checked_entry(field, with_decimal_point(_cell(row, column)), f"line {row.line}")
        for field, column in columns.values.items()
        if _cell(row, column) and field not in overrides
    }


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""
