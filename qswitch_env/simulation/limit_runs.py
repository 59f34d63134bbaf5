"""The runs from which a limit is measured. They share a budget of slots and time, and each has its own traffic."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qswitch_env.common.arrays import Floats
from qswitch_env.engine.states import start_state
from qswitch_env.schedulers.base import Scheduler
from qswitch_env.simulation.player import Player, played
from qswitch_env.simulation.saturation import (
    LONG_SHARE,
    STEPS,
    Rates,
    SaturatedRun,
    sway_of,
    typical_demand,
)
from qswitch_env.switch import Switch

FIRST_LOAD = 0.9
_REQUESTS_TO_SETTLE = 10  # on a typical edge, as a multiple of the set length
_REQUESTS_AT_A_FIXED_LOAD = 250
_SEEDS_APART = 2**64  # from run to run, and so from any seed that a user would name

IsEnough = Callable[[Rates], bool]


class _Plan(NamedTuple):
    queues: Floats
    load: float
    built_for: float  # the load that the scheduler is given
    length: float
    is_steered: bool
    seed: int
    least_slots: float
    slots: int
    seconds: float


@dataclass
class LimitRuns:
    """`switch` is at load 1. A scheduler that `reads_demand` is built anew for the load of each run."""

    switch: Switch
    build: Callable[[Switch], Scheduler]
    reads_demand: bool
    seed: int
    plain: bool
    progress: Callable[[float], None]
    slots: int
    seconds: float
    played: list[Rates] = field(default_factory=list)
    _scheduler: Scheduler | None = None

    @property
    def slots_played(self) -> int:
        return sum(run.slots for run in self.played)

    @property
    def seconds_left(self) -> float:
        return self.seconds - sum(run.seconds for run in self.played)

    @property
    def slots_left(self) -> float:
        """Those that fit the time too. Long queues can make a matching far harder to find, so the last run tells."""
        in_time = [self.seconds_left * run.slots / run.seconds for run in self.played[-1:]]
        return max(min([self.slots - self.slots_played, *in_time]), 0)

    @property
    def time_is_up(self) -> bool:
        """Most of it is spent, and more of it than of the slots."""
        return 1 - self.seconds_left / self.seconds > max(self.slots_played / self.slots, 0.5)

    def steered(self, queues: Floats, load: float, length: float, is_enough: IsEnough, share: float) -> Rates:
        """From `queues`, stretched to `length`. The demand moves around `load`, so that they stay so long."""
        return self._play(self._steered_plan(queues, load, length, share), is_enough)

    def steered_twice(
        self, queues: Floats, load: float, other_load: float, length: float, is_enough: IsEnough, share: float
    ) -> tuple[Rates, Rates]:
        """The same run on the same traffic, with the scheduler built for `load` and then for `other_load`."""
        plan = self._steered_plan(queues, load, length, share)
        first = self._play(plan, is_enough)
        return first, self._play(
            plan._replace(built_for=other_load, seconds=math.inf), lambda r: r.slots >= first.slots
        )

    def at_fixed_load(self, queues: Floats, load: float, length: float, is_enough: IsEnough, share: float) -> Rates:
        """From `queues` as they are, of which the long ones have about that `length`."""
        return self._play(self._plan(queues, load, length, False, _REQUESTS_AT_A_FIXED_LOAD, share), is_enough)

    def stretched(self, queues: Floats, length: float) -> Floats:
        """The long queues in the same proportions, so that the longest has this length. Short ones stay."""
        counted = queues * sway_of(self.switch.demand)
        longest = max(counted.max(), 1)
        return np.where(counted >= LONG_SHARE * longest, queues * length / longest, queues)

    def _steered_plan(self, queues: Floats, load: float, length: float, share: float) -> _Plan:
        return self._plan(self.stretched(queues, length), load, length, True, _REQUESTS_TO_SETTLE * length, share)

    def _plan(
        self, queues: Floats, load: float, length: float, is_steered: bool, requests: float, share: float
    ) -> _Plan:
        """For at least `requests` on a typical edge, and at most a `share` of the slots and the time that are left."""
        return _Plan(
            queues=queues,
            load=min(max(load, 0), 1),
            built_for=load,
            length=length,
            is_steered=is_steered,
            seed=self.seed + (len(self.played) + 1) * _SEEDS_APART,
            least_slots=requests / (max(load, 0.25) * typical_demand(self.switch.demand)),
            slots=max(int(share * self.slots_left), STEPS),
            seconds=share * self.seconds_left,
        )

    def _play(self, plan: _Plan, is_enough: IsEnough) -> Rates:
        def rates_of(player: Player) -> Rates:
            run = SaturatedRun(player, self.switch, plan.load, plan.length, plan.is_steered)
            return run.play_until(is_enough, plan.least_slots, plan.slots, plan.seconds)

        scheduler = self._scheduler_at(plan.built_for)
        state = start_state(self.switch, {"requests": np.rint(plan.queues)})
        self.played.append(played(rates_of, self.switch, scheduler, plan.seed, state[0], plan.slots, self.plain))
        self.progress(1 - 0.7 ** len(self.played))
        return self.played[-1]

    def _scheduler_at(self, load: float) -> Scheduler:
        if self.reads_demand:
            return self.build(self.switch.scaled(min(max(load, 0.01), 0.99)))
        self._scheduler = self._scheduler or self.build(self.switch.scaled(FIRST_LOAD))
        return self._scheduler
