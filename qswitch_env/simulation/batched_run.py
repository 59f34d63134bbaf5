"""The plain run of a policy without memory, with the policy asked about many states at once.

The run goes from its first slot to its last in the compiled loop, and looks each answer up by state. Where one is
missing, scouts go ahead on the same traffic and collect the states that the run is likely to meet. They make one
batch. All this holds only if an answer depends on nothing but the state, so any sign that it does not ends it.
"""

import warnings
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qswitch_env.common.arrays import Array, Ints
from qswitch_env.engine.model import Model
from qswitch_env.engine.slot_loop import RunState, loop_for
from qswitch_env.engine.states import observation_bounds
from qswitch_env.errors import InputWarning, SchedulerError
from qswitch_env.schedulers.policies.declarations import how_to_declare
from qswitch_env.schedulers.policies.runs import global_generators_state
from qswitch_env.schedulers.policies.scheduler import PolicyScheduler
from qswitch_env.schedulers.policies.snapshot import Snapshot
from qswitch_env.simulation.answer_table import (
    ANSWERED,
    AnswerTable,
    clear,
    decide_by_table,
    new_table,
    store_answers,
)
from qswitch_env.simulation.scouts import Scouts

_WATCHED_SLOTS = 16  # a run's first ones are played singly, so that most memory shows before it is disturbed
_ASKED_AGAIN, _ROUNDING = 8, 1e-4
_VALUES_COMPARED_A_BATCH = 1000


class Sign(NamedTuple):
    """That a policy's answer may depend on more than the state."""

    message: str | None = None  # for a warning; None where the policy has said so itself, or only draws at random


class MustPlayPlainly(Exception):
    """A sign showed once batches had been asked, so the run must start again."""


class BatchedRun:
    def __init__(
        self, policy: PolicyScheduler, model: Model, run: RunState, stream: int, end: int,
        play_plainly: Callable[[int, int], None],
    ) -> None:  # fmt: skip
        self._policy, self._model, self._run, self._stream, self._end = policy, model, run, stream, end
        self._play_plainly = play_plainly
        self._frames = policy.observer.frames or 1
        self._latest_states: deque[Ints] = deque(maxlen=self._frames)
        self._is_plain = policy.observer.frames is None or policy.actor.has_memory
        self._table: AnswerTable | None = None
        self._batches = 0

    def play(self, slot: int, stop: int) -> None:
        while slot < stop and self._table is None and not self._is_plain:
            self._play_watched(slot)
            slot += 1
        if self._table is None:
            self._play_plainly(slot, stop)
            return
        loop = loop_for(decide_by_table)
        while (slot := loop(self._table, self._model, self._run, self._stream, slot, stop)) < stop:
            self._ask_ahead(self._table, slot)

    def finish(self) -> None:
        if self._table is not None:
            self._check(self._table, thoroughly=True)

    def _play_watched(self, slot: int) -> None:
        policy, run = self._policy, self._run
        state = np.concatenate([run.entanglements, run.requests, run.lifetimes])
        self._latest_states.append(state[: len(observation_bounds(policy.switch))])
        if slot == 0:
            policy.start_afresh()
            self._as_given = Snapshot(policy.actor.source)
        self._play_plainly(slot, slot + 1)
        if slot == 0:  # a first call may set things up
            is_trusted = policy.actor.declared.has_memory is False
            self._watched = Snapshot(*([] if is_trusted else [policy.actor.source]), *policy.observer.unknown_parts())
            self._generators = global_generators_state()
        if sign := self._sign_of_memory():
            self._is_plain = True
            _warn_of(sign)
        elif slot >= max(_WATCHED_SLOTS, self._frames):
            self._start_table(slot + 1)

    def _start_table(self, slot: int) -> None:
        policy = self._policy
        assert policy.chooser is not None
        self._form = policy.latest.form
        self._batches_between_checks = 1 + self._watched.size // _VALUES_COMPARED_A_BATCH
        history = np.roll(self._latest_states, -1, axis=0)  # the last row is room for the next state
        self._table = new_table(policy.chooser, history, policy.latest.rows.shape[1], self._end)
        self._scouts = Scouts(self._table, self._model, self._run, self._stream, slot, self._end)

    def _ask_ahead(self, table: AnswerTable, slot: int) -> None:
        if self._scouts.need_an_empty_table(slot):
            self._check(table, thoroughly=True)
            clear(table)
        self._scouts.explore(slot)
        store_answers(table, self._answers(table, np.arange(*table.counts)))
        self._batches += 1
        is_power_of_two = self._batches.bit_count() == 1
        if is_power_of_two or self._batches % self._batches_between_checks == 0:
            self._check(table, thoroughly=is_power_of_two)

    def _answers(self, table: AnswerTable, rows: Ints) -> Array:
        try:
            answers = self._policy.answer_histories(table.histories[rows].reshape(len(rows), self._frames, -1))
        except (Exception, SystemExit):  # perhaps for a state that the run never meets; a plain run will tell
            answers = None
        if answers is None or answers.form is not self._form or answers.rows.shape[1] != table.answers.shape[1]:
            raise self._giving_up(Sign("fails on a batch of the states that may lie ahead"))
        return answers.rows

    def _check(self, table: AnswerTable, thoroughly: bool) -> None:
        sign = self._sign_of_memory()
        if not sign and thoroughly and table.counts[ANSWERED] and not self._answers_as_before(table):
            sign = Sign("gives another answer when it is asked about a state again, alone")
        if sign:
            raise self._giving_up(sign)

    def _answers_as_before(self, table: AnswerTable) -> bool:
        rows = np.unique(np.linspace(0, table.counts[ANSWERED] - 1, _ASKED_AGAIN).astype(np.int64))
        again = np.concatenate([self._answers(table, row[None]) for row in rows])
        return bool(np.abs(again - table.answers[rows]).max() <= _ROUNDING)

    def _sign_of_memory(self) -> Sign | None:
        if self._policy.recurrent_state is not None or global_generators_state() != self._generators:
            return Sign()
        if name := self._watched.first_change():
            remedy = how_to_declare("has_memory=True", "has_memory=False")
            return Sign(f"changes the value of {name!r}, in which it may remember something; {remedy}")
        return None

    def _giving_up(self, sign: Sign) -> Exception:
        """The batches may have left their mark on the policy, and the plain run must not see that."""
        is_undone = self._policy.actor.declared.has_memory is False or self._as_given.restore()
        if not is_undone and self._watched.first_change():
            return SchedulerError(f"the policy changed during the run; {how_to_declare('has_memory=True')}")
        _warn_of(sign)
        return MustPlayPlainly()


def _warn_of(sign: Sign) -> None:
    if sign.message:
        message = f"the policy is asked one slot at a time, which is slow, since it {sign.message}"
        warnings.warn(message, InputWarning, stacklevel=2)
