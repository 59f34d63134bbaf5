"""A demand matrix, with or without the nodes' names along its top and its side."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qswitch_env.common.arrays import Floats
from qswitch_env.common.limits import check_size
from qswitch_env.errors import QSwitchError, brief
from qswitch_env.files.documents import unique_keys
from qswitch_env.files.rows import DASHES, MISSING, Row, is_number, number_in, whole_number_names
from qswitch_env.files.schema import SwitchArguments, assemble
from qswitch_env.files.text import note

_BLANKS = ("", *DASHES, *MISSING)
_TOTALS = ("total", "totals", "grand total", "sum", "all", "σ", "∑")
_TOTALS_ROUNDING = 0.05
_LARGEST = 1000  # more cells than that are past the limit on a file's items


class Matrix(NamedTuple):
    names: list[str]
    rows: list[Row]  # in the order of `names`, and without them


def find_matrix(rows: Sequence[Row], path: Path) -> Matrix | None:
    """None if the rows are no square table, or could as well be a list of edges."""
    while len(rows) > 2 and len(rows[0].cells) == 1 and not is_number(rows[0].cells[0]):  # a title
        rows = rows[1:]
    if not 2 <= len(rows) <= _LARGEST + 1:
        return None
    bare_rows = _without_totals(rows)
    found = _named_on_both_sides(bare_rows, path) or _named_at_most_once(bare_rows, path)
    if found and bare_rows != list(rows):
        note(path, "the matrix's totals are left out")
    return found


def matrix_under(rows: Sequence[Row], path: Path) -> Matrix | None:
    """Where the first row could be an edge list's header. Nothing but an empty diagonal then shows a matrix."""
    if len(rows) < 4 or len(rows[0].cells) < 3:
        return None
    is_matrix = False
    with warnings.catch_warnings(action="ignore"), suppress(QSwitchError, ValueError):
        found = find_matrix(rows, path)
        is_matrix = found is not None and set(found.names) <= set(rows[0].cells) and _numbers(found).trace() == 0
    return find_matrix(rows, path) if is_matrix else None  # again, for its notes


def _without_totals(rows: Sequence[Row]) -> list[Row]:
    """A last row or column holds totals if its numbers are the sums, and its label or a grand total says so."""
    width = max(len(row.cells) for row in rows)
    lacks_corner = len(rows[0].cells) == width - 1  # as R writes it
    top = ["", *rows[0].cells] if lacks_corner else rows[0].cells
    if len(rows) < 3 or width < 3 or len(top) < width:
        return list(rows)
    values = np.zeros((len(rows) - 1, width - 1))
    for target, row in zip(values, rows[1:], strict=True):
        target[: len(row.cells) - 1] = np.nan_to_num([number_in(cell) for cell in row.cells[1:]])
    has_grand_total = values[-1, -1] > 0 and top[-1] == rows[-1].cells[0] and not is_number(top[-1])

    def holds_totals(label: str, lines: Floats) -> bool:
        are_sums = np.allclose(lines[-1], lines[:-1].sum(axis=0), rtol=_TOTALS_ROUNDING, atol=0)
        return are_sums and (has_grand_total or label.lower().rstrip(":") in _TOTALS)

    has_row, has_column = holds_totals(rows[-1].cells[0], values), holds_totals(top[-1], values.T)
    if has_column:
        rows = [Row(rows[0].line, rows[0].cells[:-1]), *(Row(line, cells[: width - 1]) for line, cells in rows[1:])]
    return list(rows[:-1] if has_row else rows)


def _named_on_both_sides(rows: Sequence[Row], path: Path) -> Matrix | None:
    top, body, size = rows[0].cells, rows[1:], len(rows) - 1
    if any(0 < number_in(cell) < 1 for cell in top):  # these are values, whatever the corner holds
        return None
    by_name = {row.cells[0]: Row(row.line, row.cells[1:]) for row in body}
    if size > 1 and len(top) - size in (0, 1) and sorted(top[-size:]) == sorted(by_name):
        found = Matrix(top[-size:], [by_name[name] for name in top[-size:]])
        if all(cell in _BLANKS[1:] or is_number(cell) for cell in top) and not _numbers_are_names(top, found, path):
            return None
        if size > 2 or (_is_square(found) and not (top[0] and _numbers(found).trace())):
            return found
    if size > 2 and not top[0] and _is_square(Matrix(top[1:], [Row(row.line, row.cells[1:]) for row in body])):
        strays = sorted(set(top[1:]) ^ set(by_name))
        cause = f"{brief(strays[0])} is on only one of its top and its side" if strays else "it repeats a name"
        raise QSwitchError(f"this looks like a matrix, but {cause}; name each node once on both")
    return None


def _numbers_are_names(top: list[str], found: Matrix, path: Path) -> bool:
    """The first row of any symmetric matrix repeats its first column, just as names would."""
    if len(top) == len(found.names):  # without a corner, rows that have names are longer than the top
        return max(len(row.cells) for row in found.rows) == len(top)
    numbers = sorted(map(number_in, found.names))
    if not all(number.is_integer() for number in numbers):
        return False
    has_fractions = any(number_in(cell) % 1 > 0 for row in found.rows for cell in row.cells)
    if has_fractions:
        note(path, "the matrix's first row and column are taken for names, since they alone are whole numbers")
    elif numbers[0] <= 1 and (np.diff(numbers) == 1).all():
        raise QSwitchError(
            "cannot tell if the matrix's first row and column are names or values; "
            "put names on both, and leave the corner empty"
        )
    return has_fractions


def _named_at_most_once(rows: Sequence[Row], path: Path) -> Matrix | None:
    readings = [
        Matrix([str(v) for v in range(len(rows))], list(rows)),
        Matrix(rows[0].cells, list(rows[1:])),
        Matrix([row.cells[0] for row in rows], [Row(row.line, row.cells[1:]) for row in rows]),
    ]
    is_wide = max(len(row.cells) for row in rows) > 3  # more than a list without a header has
    for found in filter(_is_square, readings):
        values = _numbers(found)
        is_one_sided = not (np.tril(values).any() and np.triu(values).any())
        is_like_a_matrix = (values == values.T).all() or is_one_sided or (values[:, :2] % 1).any()
        if is_wide or (is_like_a_matrix and not values.trace()):
            _check_nothing_is_cut_off(found)
            return found
        if len(values) == 3 and not values.trace():
            note(path, "read as three edges, though it could be a matrix; a matrix with names is never in doubt")
    return None


def _check_nothing_is_cut_off(matrix: Matrix) -> None:
    """A triangle with empty cells loses a row and a column. And any table may happen to be square."""
    values = _numbers(matrix)
    has_gaps = any("" in row.cells or len(row.cells) < len(values) for row in matrix.rows)
    has_labels = (values % 1).any() and not ((values[0] % 1).any() and (values[:, 0] % 1).any())
    is_skewed = values.trace() and (values != values.T).any()
    if (is_skewed and (has_gaps or has_labels)) or any(0 < number_in(name) < 1 for name in matrix.names):
        raise QSwitchError(
            "cannot tell if this table is a whole matrix; name every node on its top and its side, "
            "or if it lists edges, head its columns source,target,demand"
        )


def read_matrix(matrix: Matrix, path: Path, overrides: Mapping[str, Any]) -> SwitchArguments:
    meant = whole_number_names(matrix.names)
    names = list(unique_keys(((meant[name], None) for name in matrix.names), "the matrix: "))
    for name in (name for name in names[-1:] if name.lower().rstrip(":") in _TOTALS):
        note(path, f"{brief(name)} is taken for a node, since its numbers are not the others' sums")
    for line, cells in matrix.rows:
        wrong = [cell for cell in cells if cell not in _BLANKS and not 0 <= number_in(cell) < np.inf]
        if wrong or len(cells) > len(names):
            found = brief(wrong[0]) if wrong else f"{len(cells)} values"
            raise QSwitchError(f"line {line} of the matrix has {found}; give {len(names)} numbers, each 0 or more")
    values = _numbers(matrix)
    if any(cell in MISSING and u != v for u, row in enumerate(matrix.rows) for v, cell in enumerate(row.cells)):
        note(path, "a missing value in the matrix is read as no demand")
    if values.trace():
        note(path, "the matrix's diagonal is ignored, since no node asks for itself")
    upper, lower = np.triu(values, 1), np.tril(values, -1).T
    is_symmetric = np.allclose(upper, lower, rtol=1e-9, atol=0)
    if not is_symmetric and upper.any() and lower.any():
        note(path, "the matrix is not symmetric, so each pair's two directions are added")
    demand = upper if is_symmetric else upper + lower
    check_size(edges=int(np.count_nonzero(demand)))
    edges = [((names[u], names[v]), {"demand": demand[u, v].item()}) for u, v in np.argwhere(demand)]
    return assemble(path.stem, {}, {name: {} for name in names}, edges, overrides)


def _is_square(matrix: Matrix) -> bool:
    size = len(matrix.names)
    if size < 2 or len(matrix.rows) != size or max(len(row.cells) for row in matrix.rows) != size:
        return False
    return all(cell in _BLANKS or is_number(cell) for row in matrix.rows for cell in row.cells)


def _numbers(matrix: Matrix) -> Floats:
    values = np.zeros((len(matrix.names),) * 2)
    for target, row in zip(values, matrix.rows, strict=True):
        target[: len(row.cells)] = [0 if cell in _BLANKS else number_in(cell) for cell in row.cells]
    return values
