"""Edge lists as spreadsheets save them: two node columns, and optional demand and swap_success columns."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from qswitch_env.common.limits import MAX_EDGES, check_size
from qswitch_env.common.values import EDGE_FIELDS, FIELDS, as_number, checked_value, plain_key
from qswitch_env.errors import QSwitchError, brief, nearest, unknown
from qswitch_env.files.documents import check_items, unique_keys
from qswitch_env.files.schema import SwitchArguments, assemble, with_decimal_point
from qswitch_env.files.text import clean_name, note

_DELIMITERS = "\t;,|"
_END_HEADERS = (
    ("source", "target"), ("source", "destination"), ("from", "to"), ("src", "dst"), ("src", "dest"),
    ("node1", "node2"), ("nodea", "nodeb"), ("nodeu", "nodev"), ("u", "v"),
)  # fmt: skip
_HEADER_SEARCH = 30
_ADD_HEADER = "put the header source,target,demand (demand is optional) above the edges"


class _Row(NamedTuple):
    line: int
    cells: list[str]  # without empty ones at the end


def read_edge_list(text: str, path: Path, overrides: Mapping[str, Any]) -> SwitchArguments:
    rows = _rows(text, _delimiter(text))
    header = next((i for i in range(min(len(rows), _HEADER_SEARCH)) if _is_header(rows, i)), None)
    if header is None:
        body, columns = _without_header(rows, path)
        width = len(columns)
    else:
        body, columns = rows[header + 1 :], _columns(rows[header], path)
        width = len(rows[header].cells)
        for row in rows[:header]:
            if sum(map(bool, row.cells)) > 1:
                note(path, f"line {row.line} is above the header, and is ignored")
    check_size(edges=len(body))
    if header is not None:
        for row in body:
            if row.cells == rows[header].cells:
                raise QSwitchError(f"line {row.line} repeats the header; remove it")
    return assemble(path.stem, {}, {}, [_edge(row, columns, width, overrides) for row in body], overrides)


def _delimiter(text: str) -> str:
    if declared := re.match(r'\s*"?sep=([\t;,|])"?\s*\n', text, re.IGNORECASE):
        return declared[1]
    filled = (match[0] for match in re.finditer(r"^[^\n\w#]*+\w.*", text, re.MULTILINE))
    lines = [re.sub(r'"[^"]*"', "s", line).strip(" ") for line in islice(filled, 200)]
    # Ties go to the earlier mark: beside tabs or semicolons, commas are decimal.
    counts = [sum(mark in line.strip("\t") for line in lines) for mark in _DELIMITERS]
    enough = [count > 0 and count >= max(counts) - (max(counts) > 2) for count in counts]
    return _DELIMITERS[enough.index(True)] if any(enough) else " "


def _rows(text: str, delimiter: str) -> list[_Row]:
    check_items(text.count(delimiter) + text.count("\n"))
    text = re.sub(r'"[ ]+(?=[\t;,|\n])', '"', text + "\n")  # spaces after a closing quote
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows: list[_Row] = []
    try:
        for raw in reader:
            cells = [clean_name(cell) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            is_comment = cells and (
                cells[0] == "#" or cells[0].startswith("# ") or (cells[0][:1] == "#" and len(cells) == 1)
            )
            if cells and not is_comment and not (not rows and cells[0].lower().startswith("sep=")):
                rows.append(_Row(reader.line_num, cells))
            if len(rows) > MAX_EDGES + _HEADER_SEARCH:
                check_size(edges=len(rows))
    except csv.Error as error:
        raise QSwitchError(f"line {reader.line_num}: not valid CSV ({error}); check its quotes") from None
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [_Row(row.line, row.cells[margin:]) for row in rows]


def _keys(row: _Row) -> list[str]:
    return [plain_key(cell.lstrip("#")) for cell in row.cells]


def _named_ends(keys: Sequence[str]) -> tuple[int, int] | None:
    joined = [key.replace("_", "") for key in keys]
    return next(((joined.index(u), joined.index(v)) for u, v in _END_HEADERS if u in joined and v in joined), None)


def _is_header(rows: Sequence[_Row], index: int) -> bool:
    keys = _keys(rows[index])
    if len(keys) > 2 and any(key in EDGE_FIELDS for key in keys):
        return True
    ends = _named_ends(keys)
    if ends is None or any(math.isfinite(as_number(with_decimal_point(key))) for key in keys):
        return False
    # "u,v" is an edge if those names are nodes elsewhere in the list.
    names = {rows[index].cells[end] for end in ends}
    others = (row for row in rows if row.cells != rows[index].cells)
    return len(keys) > 2 or not any(names.intersection(row.cells) for row in others)


def _columns(header: _Row, path: Path) -> dict[str, int]:
    keys = _keys(header)
    where = f"line {header.line}: "
    unique_keys(((key, None) for key in keys if key), where)
    others = [i for i, key in enumerate(keys) if key and key not in FIELDS]
    ends = _named_ends(keys) or (others if len(others) == 2 else None)
    if ends is None:
        raise QSwitchError(f"{where}cannot tell which columns hold the nodes; head them source and target")
    columns = {"source": ends[0], "target": ends[1]}
    for i, key in enumerate(keys):
        if key in EDGE_FIELDS:
            columns[key] = i
        elif key in FIELDS:
            raise QSwitchError(f"{where}{key} is not a value of an edge; remove the column and use --{key}")
        elif i not in ends and nearest(key, EDGE_FIELDS, cutoff=0.7):
            raise QSwitchError(where + unknown("column", header.cells[i], EDGE_FIELDS))
        elif i not in ends:
            note(path, f"column {brief(header.cells[i]) if key else i + 1} is ignored")
    return columns


def _without_header(rows: list[_Row], path: Path) -> tuple[list[_Row], dict[str, int]]:
    """Rows of source, target and perhaps demand, unless the first may be a header or a title."""
    while rows and len(rows[0].cells) == 1 and len(rows) > 1:
        note(path, f"line {rows[0].line} has one cell, and is taken for a title")
        rows = rows[1:]
    if not rows:
        raise QSwitchError("there are no edges; list at least one")
    first, width = rows[0], max(len(row.cells) for row in rows)
    if len(first.cells) == 3 and math.isnan(as_number(with_decimal_point(first.cells[2]))):
        raise QSwitchError(f"line {first.line}: " + unknown("column", first.cells[2], EDGE_FIELDS))
    has_demand = len(first.cells) > 2
    if len(rows) > 1 and not has_demand and not any(set(first.cells) & set(row.cells) for row in rows[1:]):
        numbers = all(math.isfinite(as_number(cell)) for cell in first.cells)
        if not numbers:
            raise QSwitchError(
                f"line {first.line}: cannot tell if {brief(first.cells)} is a header or an edge; {_ADD_HEADER}"
            )
    return rows, {"source": 0, "target": 1} | ({"demand": 2} if width > 2 else {})


def _edge(
    row: _Row, columns: Mapping[str, int], width: int, overrides: Mapping[str, Any]
) -> tuple[tuple[str, str], dict[str, float]]:
    if len(row.cells) > width:
        raise QSwitchError(
            f"line {row.line} has {len(row.cells)} cells for {width} columns; "
            "quote names that hold the separator, and write decimals with a point"
        )
    cells = {key: row.cells[i] for key, i in columns.items() if i < len(row.cells) and row.cells[i]}
    if "source" not in cells or "target" not in cells:
        raise QSwitchError(f"line {row.line}: {brief(row.cells)} lacks a node; give both ends, or remove the line")
    values = {
        field: checked_value(field, with_decimal_point(cells[field]), f"line {row.line}")
        for field in EDGE_FIELDS
        if field in cells and field not in overrides
    }
    return (cells["source"], cells["target"]), values
