"""A demand matrix, with or without the nodes' names along its top and its side."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qswitch_env.common.arrays import Floats
from qswitch_env.common.limits import check_size
from qswitch_env.errors import QSwitchError, brief
from qswitch_env.files.documents import unique_keys
from qswitch_env.files.rows import Row, is_number, number_in
from qswitch_env.files.schema import SwitchArguments, assemble
from qswitch_env.files.text import note

_BLANKS = ("", "-", "–")
_LARGEST = 1000  # more cells than that are past the limit on a file's items


class Matrix(NamedTuple):
    names: list[str]
    rows: list[Row]  # in the order of `names`, and without them


def find_matrix(rows: Sequence[Row], path: Path) -> Matrix | None:
    """None if the rows are no square table, or could as well be a list of edges."""
    while len(rows) > 2 and len(rows[0].cells) == 1:  # a title
        rows = rows[1:]
    if not 2 <= len(rows) <= _LARGEST + 1:
        return None
    top, body, size = rows[0].cells, rows[1:], len(rows) - 1
    by_name = {row.cells[0]: Row(row.line, row.cells[1:]) for row in body}
    if size > 1 and len(top) - size in (0, 1) and sorted(top[-size:]) == sorted(by_name):
        found = Matrix(top[-size:], [by_name[name] for name in top[-size:]])
        if size > 2 or (_is_square(found) and not (top[0] and _numbers(found).trace())):
            return found
    if size > 2 and not top[0] and _is_square(Matrix(top[1:], [Row(row.line, row.cells[1:]) for row in body])):
        strays = sorted(set(top[1:]) ^ set(by_name))
        cause = f"{brief(strays[0])} is on only one of its top and its side" if strays else "it repeats a name"
        raise QSwitchError(f"this looks like a matrix, but {cause}; name each node once on both")
    readings = [
        Matrix([str(v) for v in range(len(rows))], list(rows)),
        Matrix(top, list(body)),
        Matrix([row.cells[0] for row in rows], [Row(row.line, row.cells[1:]) for row in rows]),
    ]
    for found in filter(_is_square, readings):
        values = _numbers(found)
        is_wide = max(len(row.cells) for row in rows) > 3  # more than a list without a header has
        is_one_sided = not (np.tril(values).any() and np.triu(values).any())
        if is_wide or (
            not values.trace() and ((values == values.T).all() or is_one_sided or (values[:, :2] % 1).any())
        ):
            return found
        if len(values) == 3 and not values.trace():
            note(path, "read as three edges, though it could be a matrix; a matrix with names is never in doubt")
    return None


def read_matrix(matrix: Matrix, path: Path, overrides: Mapping[str, Any]) -> SwitchArguments:
    names = list(unique_keys(((name, None) for name in matrix.names), "the matrix: "))
    for line, cells in matrix.rows:
        wrong = [cell for cell in cells if cell not in _BLANKS and not 0 <= number_in(cell) < np.inf]
        if wrong or len(cells) > len(names):
            found = brief(wrong[0]) if wrong else f"{len(cells)} values"
            raise QSwitchError(f"line {line} of the matrix has {found}; give {len(names)} numbers, each 0 or more")
    values = _numbers(matrix)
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
