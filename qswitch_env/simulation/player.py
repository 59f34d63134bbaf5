"""Playing a scheduler's slots: in the compiled loop, one by one in Python, or with a policy asked in batches."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any, TypeVar

import numpy as np

from qswitch_env.common.arrays import Ints
from qswitch_env.common.user_errors import cause_of
from qswitch_env.engine.layout import split_state
from qswitch_env.engine.model import build_model
from qswitch_env.engine.randomness import stream_of
from qswitch_env.engine.slot_loop import UNDECIDED, loop_for, new_run, play_one_slot, state_of
from qswitch_env.engine.states import observation_bounds
from qswitch_env.errors import SchedulerError, brief
from qswitch_env.schedulers.base import Scheduler
from qswitch_env.schedulers.compiled import CompiledScheduler
from qswitch_env.schedulers.decisions import Decision, checked_decision
from qswitch_env.schedulers.introspection import takes_lifetimes
from qswitch_env.schedulers.policies.declarations import OR_PLAY
from qswitch_env.schedulers.policies.scheduler import PolicyScheduler
from qswitch_env.schedulers.policies.stand_ins import Slot
from qswitch_env.simulation.batched_run import BatchedRun, MustPlayPlainly
from qswitch_env.simulation.trace import BUILT_IN_RULE
from qswitch_env.switch import Switch

Result = TypeVar("Result")


class Player:
    """One run of at most `slots` slots. `play(first, stop)` goes on with it, and adds to the totals in `run`."""

    def __init__(
        self, switch: Switch, scheduler: Any, seed: int, state: Ints, slots: int, in_batches: bool = False
    ) -> None:
        self._switch, self._scheduler, self._stream = switch, scheduler, stream_of(seed)
        self.model, self.run = build_model(switch), new_run(switch, state, slots)
        scheduler.reset(seed)
        is_compiled = type(scheduler).schedule is CompiledScheduler.schedule
        has_unknown_wrappers = isinstance(scheduler, PolicyScheduler) and bool(scheduler.view.played)
        in_python = self._play_in_wrappers if has_unknown_wrappers else self._play_plainly
        self.play = self._play_compiled if is_compiled else in_python
        # Load or compile the kernels before any clock starts.
        self.play(0, 0)
        if not is_compiled:
            play_one_slot(self.model, new_run(switch, state, 1), self._stream, 0, 0)
        self.batches = (
            BatchedRun(scheduler, self.model, self.run, self._stream, slots, self.play) if in_batches else None
        )
        if self.batches:
            self.play = self.batches.play

    @property
    def state(self) -> Ints:
        return state_of(self.run)

    @property
    def shares_by(self) -> str | None:
        """Who chose the shares so far: "scheduler", or in any slot the "built-in rule". None without a pool."""
        rule = self.run.share_rule
        return None if rule is None else BUILT_IN_RULE if rule.uses[0] else "scheduler"

    def _play_compiled(self, slot: int, stop: int) -> None:
        scheduler, run, loop = self._scheduler, self.run, loop_for(type(self._scheduler).decide)
        size = UNDECIDED
        while (slot := loop(scheduler.policy, self.model, run, self._stream, slot, stop, size)) < stop:
            size = scheduler.decide_in_python(slot, run.entanglements, run.requests, run.lifetimes, run.decision)

    def _play_plainly(self, slot: int, stop: int) -> None:
        run, schedule = self.run, self._scheduler.schedule
        _, _, observed_lifetimes = split_state(self._switch, observation_bounds(self._switch))
        lifetimes = run.lifetimes[: len(observed_lifetimes)] if takes_lifetimes(schedule) else None
        for now in range(slot, stop):
            try:
                more = {} if lifetimes is None else {"lifetimes": lifetimes.copy()}
                self._play_decision(now, schedule(run.entanglements.copy(), run.requests.copy(), **more))
            except (Exception, SystemExit) as error:
                raise self._failure(now, error) from error

    def _play_in_wrappers(self, slot: int, stop: int) -> None:
        observed = len(observation_bounds(self._switch))

        def play_slot(decision: Decision) -> Slot:
            matching, served = self._play_decision(now, decision), np.zeros_like(self.run.requests)
            served[matching] = self.run.just_served[matching]
            fidelity = self.run.just_fidelity if self._switch.loses_fidelity else 1.0
            return Slot(self.state[:observed], served, served * fidelity)

        for now in range(slot, stop):
            try:
                self._scheduler.play_in_wrappers(self.state[:observed], play_slot)
            except (Exception, SystemExit) as error:
                raise self._failure(now, error) from error

    def _play_decision(self, slot: int, decision: Decision) -> Ints:
        """Returns its matching."""
        matching, shares = checked_decision(self._switch, decision)
        self.run.decision[: len(matching)] = matching
        if shares is not None:
            self.run.decision[len(self.run.requests) :] = shares
        play_one_slot(self.model, self.run, self._stream, slot, len(matching))
        return matching

    def _failure(self, slot: int, error: BaseException) -> SchedulerError:
        levels, queues = (brief(counts.tolist(), 200) for counts in (self.run.entanglements, self.run.requests))
        cause = cause_of(error, 200) + (OR_PLAY if isinstance(self._scheduler, PolicyScheduler) else "")
        return SchedulerError(
            f"the scheduler failed in slot {slot} (entanglements {levels}, requests {queues}): {cause}"
        )


def played(
    script: Callable[[Player], Result], switch: Switch, scheduler: Scheduler, seed: int, state: Ints, slots: int,
    plain: bool,
) -> Result:  # fmt: skip
    """What `script` makes of a run. It is called again, with a new one, if a policy turns out to need the plain run."""

    def attempt(in_batches: bool) -> Result:
        player = Player(switch, scheduler, seed, state, slots, in_batches)
        with scheduler.seeded_generators() if isinstance(scheduler, PolicyScheduler) else nullcontext():
            result = script(player)
            if player.batches:
                player.batches.finish()
        return result

    if isinstance(scheduler, PolicyScheduler) and scheduler.plays_in_batches and not plain:
        with suppress(MustPlayPlainly):
            return attempt(in_batches=True)
    return attempt(in_batches=False)
