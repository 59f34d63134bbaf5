"""Copies of a run that go ahead of it on the same traffic, to find the states that it will meet.

The run plays only true answers, so scouts decide how fast it goes, and nothing else. There are two kinds.

- The near scout starts from the run's own state. Where an answer is missing it guesses, from a similar state, and goes
  on. That serves small switches, and queues that grow.
- Far scouts start at later slots, and wait for each answer. Stable queues forget how they started, so in time each
  scout falls into step with the trail of the next, and the run with them all. That serves switches with many states.
"""

from typing import NamedTuple

import numpy as np

from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.engine.actions import longest_first
from qswitch_env.engine.compilation import kernel
from qswitch_env.engine.dynamics import advance
from qswitch_env.engine.model import Model
from qswitch_env.engine.slot_loop import RunState
from qswitch_env.schedulers.policies.answers import choose
from qswitch_env.simulation.answer_table import (
    ANSWERED,
    FILLED,
    NO_ROW,
    AnswerTable,
    drop_oldest,
    most_similar,
    row_for,
    write_latest,
)

_FEWEST_NEAR_ROWS, _MOST_NEAR_ROWS = 4, 2048
_NEAR_ROWS_A_SLOT = 4  # for each slot that a recent batch has let the run play
_NEAR_SLOTS_A_ROW = 4
_FAR_SCOUTS, _ROOM_A_FAR_SLOT = 256, 8  # rows: a scout's trail is longer than its own part of the run
_SLOTS_A_GOOD_BATCH, _BATCHES_TO_JUDGE_BY = 50, 32
_RETIRED = -1


class _Copies(NamedTuple):
    """The near scout, and then the far ones in the order of their slots."""

    slots: Ints
    entanglements: Ints
    requests: Ints
    lifetimes: Ints
    histories: Ints
    matching: Ints  # this and the rest are work space
    served: Array
    fidelities: Floats
    every_edge: Ints


class Scouts:
    """They read no clock, so that a seed always gives the same batches."""

    def __init__(self, table: AnswerTable, model: Model, run: RunState, stream: int, slot: int, end: int) -> None:
        self._table, self._model, self._run, self._stream, self._end = table, model, run, stream, end
        self._last_slot, self._slots_a_batch, self._batches = slot, 1.0, 0
        self._far_scouts_help = len(table.answers) >= 16 * _FAR_SCOUTS
        count = 1 + _FAR_SCOUTS * self._far_scouts_help
        self._copies = _Copies(
            slots=np.full(count, _RETIRED),
            entanglements=np.tile(run.entanglements, (count, 1)),
            requests=np.tile(run.requests, (count, 1)),
            lifetimes=np.tile(run.lifetimes, (count, 1)),
            histories=np.tile(table.history, (count, 1)),
            matching=run.matching.copy(),
            served=run.just_served.copy(),
            fidelities=run.just_fidelity.copy(),
            every_edge=np.ones_like(run.requests),
        )

    def need_an_empty_table(self, slot: int) -> bool:
        """Call it before each `explore`. Far scouts that fill the table before the run joins them are no help."""
        far = self._copies.slots[1:]
        far[far <= slot] = _RETIRED
        self._slots_a_batch += (slot - self._last_slot - self._slots_a_batch) / 16
        self._last_slot, self._batches = slot, self._batches + 1
        are_out, room = (far != _RETIRED).any(), len(self._table.answers) - self._table.counts[FILLED]
        if room < self._near_rows() + len(far):
            self._far_scouts_help &= not are_out
            far[:] = _RETIRED
            return True
        if are_out:
            self._batches = 0
        is_slow = self._batches > _BATCHES_TO_JUDGE_BY and self._slots_a_batch < _SLOTS_A_GOOD_BATCH
        if self._far_scouts_help and is_slow:
            stretch = min(len(self._table.answers) // _ROOM_A_FAR_SLOT, self._end - slot)
            far[:] = slot + stretch * np.arange(1, len(far) + 1) // (len(far) + 1)
            self._copy_the_run(slice(1, None))
            return room < len(self._table.answers) * 3 // 4
        return False

    def explore(self, slot: int) -> None:
        """Add to the table the run's state at `slot`, and others that wait for an answer."""
        self._copies.slots[0], rows = slot, self._near_rows()
        self._copy_the_run(slice(1))
        near_stop = min(slot + _NEAR_SLOTS_A_ROW * rows, self._end)
        _explore(self._table, self._model, self._copies, self._stream, rows, near_stop, self._end)

    def _near_rows(self) -> int:
        wanted = max(int(_NEAR_ROWS_A_SLOT * self._slots_a_batch), _FEWEST_NEAR_ROWS)
        return min(wanted, _MOST_NEAR_ROWS, len(self._table.answers) // 2)

    def _copy_the_run(self, which: slice) -> None:
        copies, run = self._copies, self._run
        copies.entanglements[which], copies.requests[which] = run.entanglements, run.requests
        copies.lifetimes[which], copies.histories[which] = run.lifetimes, self._table.history


@kernel
def _explore(
    table: AnswerTable, model: Model, copies: _Copies, stream: int, near_rows: int, near_stop: int, end: int
) -> None:
    stop = end
    for c in range(len(copies.slots) - 1, 0, -1):
        if copies.slots[c] != _RETIRED:
            _play_ahead(table, model, copies, c, stream, stop, 0)
            has_caught_up = copies.slots[c] >= stop
            stop = stop if has_caught_up else copies.slots[c]
            copies.slots[c] = _RETIRED if has_caught_up else stop
    _play_ahead(table, model, copies, 0, stream, near_stop, table.counts[FILLED] + near_rows)


@kernel
def _play_ahead(
    table: AnswerTable, model: Model, copies: _Copies, c: int, stream: int, stop: int, guess_until_filled: int
) -> None:
    levels, queues, lifetimes = copies.entanglements[c], copies.requests[c], copies.lifetimes[c]
    history, matching = copies.histories[c], copies.matching
    for slot in range(copies.slots[c], stop):
        write_latest(history, table.observed, levels, queues, lifetimes)
        row = row_for(table, history, slot, levels, queues)
        if row >= table.counts[ANSWERED]:
            if table.counts[FILLED] >= guess_until_filled:
                return
            row = most_similar(table, row)
        if row == NO_ROW:
            busy = table.chooser.busy
            size = longest_first(model.edges, model.max_swaps, copies.every_edge, levels, queues, busy, matching)
        else:
            size = choose(table.chooser, table.answers[row], slot, levels, queues, matching)
        advance(model, stream, slot, levels, queues, lifetimes, matching[:size], copies.served, copies.fidelities)
        drop_oldest(history, table.observed)
        copies.slots[c] = slot + 1
