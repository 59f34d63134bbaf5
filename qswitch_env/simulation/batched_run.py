"""The plain run of a policy without memory, with the policy asked about many states at once.

The run goes from its first slot to its last in the compiled loop, and looks each answer up by state. Where one is
missing, a copy of the run goes ahead and collects the states that the run is likely to meet. They make one batch.
All this holds only if an answer depends on nothing but the state, so any sign that it does not ends it.
"""

import warnings
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from qswitch_env.common.arrays import Ints
from qswitch_env.common.generators import global_generators_state
from qswitch_env.engine.model import Model
from qswitch_env.engine.slot_loop import UNDECIDED, RunState, loop_for, state_of
from qswitch_env.engine.states import observation_bounds
from qswitch_env.errors import InputWarning
from qswitch_env.schedulers.policies.answers import Answers
from qswitch_env.schedulers.policies.scheduler import PolicyScheduler
from qswitch_env.simulation.answer_table import (
    ANSWERED,
    AnswerTable,
    clear,
    decide_by_table,
    new_table,
    store_answers,
)
from qswitch_env.simulation.look_ahead import LookAhead

_FIRST_SLOTS = 16  # are played singly. They show the form of its answers, and whether it draws at random.
_ROWS_OF_A_QUICK_CHECK, _ROWS_OF_THE_LAST_CHECK, _ROUNDING = 8, 64, 1e-4
_MASKED = 1e7  # a logit this far from 0 stands for an action that is ruled out


class MustPlayPlainly(Exception):
    """The batches cannot be trusted, so the run must start again."""


class BatchedRun:
    def __init__(
        self, policy: PolicyScheduler, model: Model, run: RunState, stream: int, end: int,
        play_plainly: Callable[[int, int], None],
    ) -> None:  # fmt: skip
        self._policy, self._model, self._run, self._stream, self._end = policy, model, run, stream, end
        self._play_plainly = play_plainly
        self._frames = policy.observer.frames
        self._latest_states: deque[Ints] = deque(maxlen=self._frames)
        self._is_plain = False
        self._table: AnswerTable | None = None
        self._batches = 0

    def play(self, slot: int, stop: int) -> None:
        while slot < stop and self._table is None and not self._is_plain:
            self._play_singly(slot)
            slot += 1
        if self._table is None:
            self._play_plainly(slot, stop)
            return
        loop = loop_for(decide_by_table)
        while (slot := loop(self._table, self._model, self._run, self._stream, slot, stop, UNDECIDED)) < stop:
            self._ask_ahead(self._table, slot)

    def finish(self) -> None:
        if self._table is not None:
            self._check(self._table, _ROWS_OF_THE_LAST_CHECK)

    def _play_singly(self, slot: int) -> None:
        self._latest_states.append(state_of(self._run)[: len(observation_bounds(self._policy.switch))])
        self._play_plainly(slot, slot + 1)
        if slot == 0:  # a first call may set things up
            self._generators = global_generators_state()
        self._is_plain = self._needs_every_slot()
        if not self._is_plain and slot >= max(_FIRST_SLOTS, self._frames):
            self._start_table(slot + 1)

    def _needs_every_slot(self) -> bool:
        return self._policy.recurrent_state is not None or global_generators_state() != self._generators

    def _start_table(self, slot: int) -> None:
        policy = self._policy
        assert policy.chooser is not None
        self._form = policy.latest.form
        history = np.roll(self._latest_states, -1, axis=0)  # the last row is room for the next state
        self._table = new_table(policy.chooser, history, policy.latest.rows.shape[1], self._end)
        self._look_ahead = LookAhead(self._table, self._model, self._run, self._stream, slot, self._end)

    def _ask_ahead(self, table: AnswerTable, slot: int) -> None:
        if not self._look_ahead.has_room():
            self._check(table, _ROWS_OF_THE_LAST_CHECK)
            clear(table)
        self._look_ahead.collect(slot)
        store_answers(table, self._answers(table, np.arange(*table.counts)).rows)
        self._batches += 1
        if self._batches.bit_count() == 1:  # a power of two
            self._check(table, _ROWS_OF_A_QUICK_CHECK)

    def _answers(self, table: AnswerTable, rows: Ints) -> Answers:
        try:
            answers = self._policy.answer_histories(table.histories[rows].reshape(len(rows), self._frames, -1))
        except (Exception, SystemExit):  # perhaps for a state that the run never meets; a plain run will tell
            answers = None
        if answers is None or answers.form is not self._form or answers.rows.shape[1] != table.answers.shape[1]:
            raise _giving_up("fails on a batch of the states that may lie ahead")
        return answers

    def _check(self, table: AnswerTable, count: int) -> None:
        """Ask again, one by one, about the first states, which are the common ones, and about some of the others."""
        if self._needs_every_slot():
            raise MustPlayPlainly
        if not (answered := table.counts[ANSWERED]):
            return
        rows = np.union1d(
            np.arange(min(count // 2, answered)), np.linspace(0, answered - 1, count // 2).astype(np.int64)
        )
        alone, together = [self._answers(table, row[None]) for row in rows], self._answers(table, rows)
        is_same = np.allclose(np.concatenate([each.rows for each in alone]), table.answers[rows], 0, _ROUNDING)
        if not is_same or (together.raw is not None and not all(map(_is_same_row, alone, together.raw))):
            raise _giving_up("answers differently for a state alone than in a batch")


def _is_same_row(alone: Answers, in_batch: Any) -> bool:
    """But for rounding, which grows with the row's numbers. Those of masked actions may be endless."""
    first, second = (np.asarray(tensor.cpu().double()).ravel() for tensor in (alone.raw, in_batch))
    size = np.abs(first[np.abs(first) < _MASKED]).max(initial=1)
    return np.allclose(first, second, _ROUNDING, _ROUNDING * size)


def _giving_up(reason: str) -> MustPlayPlainly:
    warnings.warn(
        f"the policy is asked one slot at a time, which is slow, since it {reason}", InputWarning, stacklevel=2
    )
    return MustPlayPlainly()
