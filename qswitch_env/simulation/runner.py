"""Long runs of a scheduler on a switch."""

import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np

from qswitch_env.catalogue.loading import SwitchSource, load_switch
from qswitch_env.common.arrays import Ints
from qswitch_env.common.limits import MAX_SLOTS
from qswitch_env.common.values import checked_count
from qswitch_env.common.waiting import duration, log
from qswitch_env.engine.actions import checked_matching
from qswitch_env.engine.model import Model, build_model
from qswitch_env.engine.randomness import stream_of
from qswitch_env.engine.slot_loop import RunState, loop_for, new_run, play_one_slot
from qswitch_env.engine.states import observation_bounds, split_state, start_state
from qswitch_env.errors import QSwitchError, SchedulerError, brief
from qswitch_env.schedulers.adapters import as_scheduler
from qswitch_env.schedulers.base import Scheduler
from qswitch_env.schedulers.compiled import CompiledScheduler
from qswitch_env.schedulers.introspection import takes_lifetimes
from qswitch_env.schedulers.policies.scheduler import PolicyScheduler
from qswitch_env.simulation.batched_run import BatchedRun, MustPlayPlainly
from qswitch_env.simulation.pace import DEFAULT_SLOTS
from qswitch_env.simulation.recording import Recorder, clear_totals
from qswitch_env.simulation.trace import BATCHES, Trace
from qswitch_env.switch import Switch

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
    built = as_scheduler(scheduler, switch)
    play = partial(_play_run, switch, built, slots, warmup, seed, first_state, progress)
    takes_batches = isinstance(built, PolicyScheduler) and built.actor.is_batched
    if takes_batches and in_relay and not plain and slots >= _FEWEST_BATCHED_SLOTS:
        with suppress(MustPlayPlainly):
            return play(in_batches=True)
    return play(in_batches=False)


def _play_run(
    switch: Switch, scheduler: Any, slots: int, warmup: int, seed: int, first_state: Ints,
    progress: Callable[[float], None] | None, in_batches: bool,
) -> Trace:  # fmt: skip
    stream, model, run = stream_of(seed), build_model(switch), new_run(switch, first_state, warmup + slots)
    recorder, report = Recorder(switch, slots, warmup, run), progress or _Estimate()
    scheduler.reset(seed)
    is_compiled = type(scheduler).schedule is CompiledScheduler.schedule
    play = partial(_play_compiled if is_compiled else partial(_play_plain, switch), scheduler, model, run, stream)
    # Load or compile the kernels before the clock starts.
    play(0, 0)
    play_one_slot(model, run.mapped(np.copy), stream, 0, 0)
    batched = BatchedRun(scheduler, model, run, stream, warmup + slots, play) if in_batches else None
    seconds = 0.0
    with scheduler.seeded_generators() if isinstance(scheduler, PolicyScheduler) else nullcontext():
        for window, (first, stop) in enumerate(zip(recorder.starts.tolist(), recorder.stops.tolist(), strict=True)):
            clear_totals(run)
            began = time.perf_counter()
            (batched.play if batched else play)(first, stop)
            seconds += (time.perf_counter() - began) * (first >= warmup)
            recorder.add(window, run)
            report(stop / recorder.stops[-1])
    return recorder.trace(seed, seconds)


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


def _cause(error: BaseException) -> str:
    return str(error) if isinstance(error, QSwitchError) else f"it raised {brief(error, 200)}"


def _play_compiled(scheduler: Any, model: Model, run: RunState, stream: int, slot: int, stop: int) -> None:
    loop = loop_for(type(scheduler).decide)
    while (slot := loop(scheduler.policy, model, run, stream, slot, stop)) < stop:
        size = scheduler.decide_in_python(slot, run.entanglements, run.requests, run.matching)
        play_one_slot(model, run, stream, slot, size)
        slot += 1


def _play_plain(
    switch: Switch, scheduler: Scheduler, model: Model, run: RunState, stream: int, first: int, stop: int
) -> None:
    seen = run.lifetimes[: len(split_state(switch, observation_bounds(switch))[2])]
    schedule: Any = scheduler.schedule
    wants_lifetimes = takes_lifetimes(schedule)
    for slot in range(first, stop):
        try:
            more = {"lifetimes": seen.copy()} if wants_lifetimes else {}
            chosen = schedule(run.entanglements.copy(), run.requests.copy(), **more)
            matching = checked_matching(switch, chosen)
        except (Exception, SystemExit) as error:
            state = (
                f"entanglements {brief(run.entanglements.tolist(), 200)}, requests {brief(run.requests.tolist(), 200)}"
            )
            raise SchedulerError(f"the scheduler failed in slot {slot} ({state}): {_cause(error)}") from error
        run.matching[: len(matching)] = matching
        play_one_slot(model, run, stream, slot, len(matching))
