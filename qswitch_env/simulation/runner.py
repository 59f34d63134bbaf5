"""Long runs of a scheduler on a switch."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qswitch_env.catalogue.loading import SwitchSource, load_switch
from qswitch_env.common.limits import MAX_SLOTS
from qswitch_env.common.values import checked_count
from qswitch_env.common.waiting import duration, log, notebook_bar
from qswitch_env.engine.states import start_state
from qswitch_env.schedulers.adapters import as_scheduler
from qswitch_env.simulation.pace import DEFAULT_SLOTS
from qswitch_env.simulation.player import Player, played
from qswitch_env.simulation.recording import Recorder, clear_totals
from qswitch_env.simulation.trace import BATCHES, Trace

_FEWEST_BATCHED_SLOTS = 2000  # a shorter run is over before batches would pay
_SECONDS_WORTH_AN_ESTIMATE = 10


def simulate(
    switch: SwitchSource,
    scheduler: Any,
    slots: int = DEFAULT_SLOTS,
    *,
    seed: int = 0,
    warmup: int | None = None,
    start: Mapping[str, Any] | None = None,
    progress: Callable[[float], None] | None = None,
    plain: bool = False,
    in_relay: bool = True,
) -> Trace:
    """Run a scheduler on the arrivals that the environment has for the same seed.

    Args:
        switch: anything that `qswitch_env.load_switch` takes.
        scheduler: anything that `as_scheduler` takes.
        slots: how many are measured.
        seed: of the traffic, and apart from it of the scheduler.
        warmup: slots that are played first and dropped; by default a tenth of `slots`.
        start: a state, as in the environment's reset options; by default empty.
        progress: gets the share done, from 0 to 1.
        plain: ask a policy about one state at a time. Otherwise one that takes batches and has no memory is asked
            about many at once, which gives the same run far sooner.
        in_relay: False is another way to say `plain=True`.

    Returns:
        The run's totals, for `summarize` and `paired_difference`.
    """
    switch = load_switch(switch)
    slots = checked_count("slots", slots, least=BATCHES, most=MAX_SLOTS)
    warmup = slots // 10 if warmup is None else checked_count("warmup", warmup, least=0, most=MAX_SLOTS)
    seed, first_state = checked_count("seed", seed, least=0), start_state(switch, start)[0]
    is_plain = plain or not in_relay or slots < _FEWEST_BATCHED_SLOTS

    def recorded(player: Player) -> Trace:
        recorder, report, seconds = Recorder(switch, slots, warmup, player.run), progress or _Estimate(), 0.0
        for window, (first, stop) in enumerate(zip(recorder.starts.tolist(), recorder.stops.tolist(), strict=True)):
            clear_totals(player.run)
            began = time.perf_counter()
            player.play(first, stop)
            if first >= warmup:
                seconds += time.perf_counter() - began
            recorder.add(window, player.run)
            report(stop / recorder.stops[-1])
            show(stop / recorder.stops[-1])
        return recorder.trace(seed, seconds)

    with notebook_bar("slots") as show:
        return played(recorded, switch, as_scheduler(scheduler, switch), seed, first_state, warmup + slots, is_plain)


class _Estimate:
    """Where the caller follows no progress: logs how long a long run will take, from its second window."""

    def __init__(self) -> None:
        self._reports: list[tuple[float, float]] = []

    def __call__(self, share: float) -> None:
        self._reports.append((time.perf_counter(), share))
        if len(self._reports) == 2:
            seconds, done = np.subtract(self._reports[1], self._reports[0])
            if seconds / done > _SECONDS_WORTH_AN_ESTIMATE:
                log.info("This run should take about %s", duration(seconds / done))
