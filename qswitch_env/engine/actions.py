"""The two action forms, and how each stands for a matching."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from gymnasium import spaces

from qswitch_env.common.arrays import Array, Ints
from qswitch_env.common.limits import MAX_LISTED_MATCHINGS
from qswitch_env.engine.compilation import kernel, small_kernel
from qswitch_env.engine.dynamics import is_servable
from qswitch_env.engine.model import members_of
from qswitch_env.errors import QSwitchError, SchedulerError, TooLargeError, brief, unknown
from qswitch_env.switch import Switch

Matching = tuple[int, ...]
FORMS = ("matching", "edges")


@lru_cache(maxsize=32)
def list_matchings(switch: Switch, limit: int = MAX_LISTED_MATCHINGS) -> tuple[Matching, ...] | None:
    """Every matching, by size and then by edge indexes; None if there are more than `limit`."""
    covers = [sum(1 << v for v in members) for members in switch.members[:limit]]
    found: list[tuple[Matching, int]] = [((), 0)]
    for matching, covered in found:
        if len(matching) == switch.max_swaps:
            break
        start = matching[-1] + 1 if matching else 0
        found += [((*matching, e), covered | c) for e, c in enumerate(covers[start:], start) if not covered & c]
        if len(found) > limit:
            return None
    return tuple(matching for matching, _ in found)


def matching_table(matchings: Sequence[Matching]) -> Array:
    """Matchings as kernels read them: a row for each, with its size and then its edges."""
    table = np.zeros((len(matchings), 1 + max(map(len, matchings), default=0)), np.uint32)
    for row, matching in zip(table, matchings, strict=True):
        row[: 1 + len(matching)] = (len(matching), *matching)
    return table


class ActionForm:
    """An action space: a choice among the listed `matchings`, or without them a 0 or 1 for each edge."""

    def __init__(self, edge_count: int, matchings: tuple[Matching, ...] | None = None) -> None:
        self.edge_count, self.matchings = edge_count, matchings
        self.name = "edges" if matchings is None else "matching"
        listed = self.matchings or ()
        self.mask_size = len(listed) or 2 * self.edge_count
        self._index = {matching: action for action, matching in enumerate(listed)}
        # Each row ends with the action that lacks the matching's last edge, on which its mask builds.
        shorter = np.array([self._index[matching[:-1]] for matching in listed], np.uint32)
        self.table = np.column_stack([matching_table(listed), shorter])
        self.listing = self.table if listed else None

    def space(self) -> spaces.Space[Any]:
        return spaces.Discrete(len(self.matchings)) if self.matchings else spaces.MultiBinary(self.edge_count)

    def encode(self, matching: Sequence[int] | Array) -> Array:
        """The action that serves `matching`."""
        if self.matchings:
            return np.array(self._index[tuple(sorted(matching))], np.int64)
        action = np.zeros(self.edge_count, np.int8)
        action[list(matching)] = 1
        return action

    def checked(self, actions: object, batch_shape: tuple[int, ...] = ()) -> Ints:
        """`actions` as one row of integers for each copy, or an error that says what is wanted."""
        shape, top = (batch_shape, len(self.matchings) - 1) if self.matchings else ((*batch_shape, self.edge_count), 1)
        try:
            given = np.asarray(actions)
        except ValueError:
            given = np.asarray(None)
        kind = given.dtype.kind
        if given.shape != shape or kind not in "iubf":
            problem = f"has shape {given.shape}" if kind in "iubf" else "is not numeric"
        elif kind == "f" and not np.isin(given, np.arange(top + 1)).all():
            problem = "is fractional or out of range"
        else:
            rows = np.ascontiguousarray(given, np.int64).reshape(-1, 1 if self.matchings else self.edge_count)
            if kind == "b" or ((0 <= rows.item() <= top) if rows.size == 1 else _within(rows, top)):
                return rows
            problem = "is out of range"
        wanted = f"shape {shape} with whole numbers" if shape else "one whole number"
        raise QSwitchError(f"action {brief(actions)} {problem}; actions={self.name!r} takes {wanted} from 0 to {top}")


def action_form(switch: Switch, name: str | None = None) -> ActionForm:
    """A switch's: "matching", "edges", or None for the first where it fits."""
    if name is not None and name not in FORMS:
        raise QSwitchError("actions: " + unknown("form", name, FORMS))
    form = _shared_form(switch, name == "edges")
    if name == "matching" and form.matchings is None:
        raise TooLargeError(f"actions: {switch.name} has over {MAX_LISTED_MATCHINGS:,} matchings; use actions='edges'")
    return form


@lru_cache(maxsize=32)
def _shared_form(switch: Switch, by_edge: bool) -> ActionForm:
    return ActionForm(len(switch.edges), None if by_edge else list_matchings(switch))


def checked_matching(switch: Switch, chosen: Any) -> Ints:
    """What a scheduler returned, as edge indexes. Raises unless it is a matching."""
    try:
        edges = list(chosen)
    except TypeError:
        raise SchedulerError(f"it returned {brief(chosen)}; return a list of edge indexes") from None
    busy = set()
    for e in edges:
        if isinstance(e, bool) or not isinstance(e, int | np.integer) or not 0 <= e < len(switch.edges):
            raise SchedulerError(f"it returned {brief(chosen)}; return edge indexes from 0 to {len(switch.edges) - 1}")
        for node in switch.edges[e]:
            if node in busy:
                listed = brief([int(e) if isinstance(e, np.integer) else e for e in edges])
                raise SchedulerError(f"it returned {listed}, which uses node {brief(node)} twice; return a matching")
            busy.add(node)
    if len(edges) > (switch.max_swaps or len(edges)):
        listed = brief([int(e) for e in edges])
        raise SchedulerError(
            f"it returned {listed}, but max_swaps is {switch.max_swaps}; return no more edges than that"
        )
    return np.array(edges, np.int64)


@kernel
def _within(rows: Ints, top: int) -> bool:
    outside = False
    for value in rows.flat:
        outside |= bool((value < 0) | (value > top))
    return not outside


@kernel
def longest_first(
    edges: Array, most: int, wanted: Array, entanglements: Ints, requests: Ints, busy: Array, matching: Ints
) -> int:
    """Write a matching of at `most` so many wanted, servable edges and return its size.

    Of edges that clash the longest queue wins, then the lowest index. `busy` (by node) is scratch
    space, and `matching` needs room for every edge.
    """
    count = 0
    for e in range(len(edges)):
        matching[count] = e
        count += (wanted[e] != 0) & is_servable(edges, e, entanglements, requests)
    sort_by_queue(matching[:count], requests)
    return keep_disjoint(edges, most, matching[:count], busy)


@kernel
def sort_by_queue(chosen: Ints, requests: Array) -> None:
    """Order edges by longest queue, then lowest index. A Shell sort, because it allocates nothing."""
    gap = 1
    while gap < len(chosen) // 3:
        gap = 3 * gap + 1
    while gap:
        for start in range(gap, len(chosen)):
            e, place = chosen[start], start
            while place >= gap and (requests[e], -e) > (requests[chosen[place - gap]], -chosen[place - gap]):
                chosen[place] = chosen[place - gap]
                place -= gap
            chosen[place] = e
        gap //= 3


@kernel
def keep_disjoint(edges: Array, most: int, chosen: Ints, busy: Array) -> int:
    """Move to the front each edge that clashes with no earlier kept one, up to `most`, and return their number."""
    busy[:] = False
    size = 0
    for e in chosen:
        if size < most and claim(edges, e, busy):
            chosen[size] = e
            size += 1
    return size


@small_kernel
def claim(edges: Array, e: int, busy: Array) -> bool:
    """Mark the edge's members as busy, unless one of them already is."""
    for v in members_of(edges, e):
        if busy[v]:
            return False
    for v in members_of(edges, e):
        busy[v] = True
    return True
