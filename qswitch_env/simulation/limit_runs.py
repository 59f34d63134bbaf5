"""The runs from which a limit is measured. They share a budget of slots and time, and each has its own traffic."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from qswitch_env.common.arrays import Floats
from qswitch_env.engine.states import start_state
from qswitch_env.schedulers.base import Scheduler
from qswitch_env.simulation.player import played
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
        least = self._slots_for(_REQUESTS_TO_SETTLE * length, load)
        return self._play(self.stretched(queues, length), load, length, True, is_enough, least, share)

    def at_fixed_load(self, queues: Floats, load: float, length: float, is_enough: IsEnough, share: float) -> Rates:
        """From `queues` as they are, of which the long ones have about that `length`."""
        least = self._slots_for(_REQUESTS_AT_A_FIXED_LOAD, load)
        return self._play(queues, load, length, False, is_enough, least, share)

    def stretched(self, queues: Floats, length: float) -> Floats:
        """The long queues in the same proportions, so that the longest has this length. Short ones stay."""
        counted = queues * sway_of(self.switch.demand)
        longest = max(counted.max(), 1)
        return np.where(counted >= LONG_SHARE * longest, queues * length / longest, queues)

    def _slots_for(self, requests: float, load: float) -> float:
        """Those in which a typical edge gets so many."""
        return requests / (max(load, 0.25) * typical_demand(self.switch.demand))

    def _play(
        self, queues: Floats, load: float, length: float, is_steered: bool, is_enough: IsEnough, least: float,
        share: float,
    ) -> Rates:  # fmt: skip
        """In at most a `share` of the slots and the time that are left."""
        slots, seconds = max(int(share * self.slots_left), STEPS), share * self.seconds_left
        load = min(max(load, 0), 1)
        rates = played(
            lambda player: SaturatedRun(player, self.switch, load, length, is_steered).play_until(
                is_enough, least, slots, seconds
            ),
            self.switch, self._scheduler_at(load), self.seed + (len(self.played) + 1) * _SEEDS_APART,
            start_state(self.switch, {"requests": np.rint(queues)})[0], slots, self.plain,
        )  # fmt: skip
        self.played.append(rates)
        self.progress(1 - 0.7 ** len(self.played))
        return rates

    def _scheduler_at(self, load: float) -> Scheduler:
        if self.reads_demand:
            return self.build(self.switch.scaled(min(max(load, 0.01), 0.99)))
        self._scheduler = self._scheduler or self.build(self.switch.scaled(FIRST_LOAD))
        return self._scheduler
