"""Long runs of a scheduler on a switch."""

import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from qswitch_env.common.limits import MAX_SLOTS
from qswitch_env.common.values import checked_count
from qswitch_env.engine.actions import checked_matching
from qswitch_env.engine.model import Model, build_model
from qswitch_env.engine.randomness import stream_of
from qswitch_env.engine.slot_loop import RunState, loop_for, new_run, play_one_slot
from qswitch_env.engine.states import observation_bounds, split_state, start_state
from qswitch_env.errors import QSwitchError, SchedulerError, brief
from qswitch_env.loading import SwitchSource, load_switch
from qswitch_env.schedulers.actors import takes_lifetimes
from qswitch_env.schedulers.adapters import as_scheduler
from qswitch_env.schedulers.base import Scheduler
from qswitch_env.schedulers.compiled import CompiledScheduler
from qswitch_env.schedulers.policies import PolicyScheduler
from qswitch_env.simulation.pace import DEFAULT_SLOTS
from qswitch_env.simulation.recording import Recorder, clear_totals
from qswitch_env.simulation.relay import Relay
from qswitch_env.simulation.trace import BATCHES, Trace
from qswitch_env.switch import Switch

_FEWEST_RELAY_SLOTS, _MOST_RELAY_EDGES = 2000, 5000


def simulate(
    switch: SwitchSource,
    scheduler: Any,
    slots: int = DEFAULT_SLOTS,
    *,
    seed: int = 0,
    warmup: int | None = None,
    start: Mapping[str, Any] | None = None,
    progress: Callable[[float], None] | None = None,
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
        in_relay: let a policy that acts on batches play all parts of the run at once, which is far quicker.

    Returns:
        The run's totals, for `summarize` and `paired_difference`.
    """
    switch = load_switch(switch)
    slots = checked_count("slots", slots, least=BATCHES, most=MAX_SLOTS)
    warmup = slots // 10 if warmup is None else checked_count("warmup", warmup, least=0, most=MAX_SLOTS)
    stream, model = stream_of(seed), build_model(switch)
    run = new_run(switch, start_state(switch, start)[0], warmup + slots)
    recorder, report = Recorder(switch, slots, warmup, run), progress or (lambda share: None)
    built = as_scheduler(scheduler, switch)
    built.reset(seed)
    with built.seeded_generators() if isinstance(built, PolicyScheduler) else nullcontext():
        if isinstance(built, PolicyScheduler) and in_relay and suits_a_relay(built, slots):
            return recorder.trace(seed, _play_in_relay(Relay(built, model, run, stream, recorder), recorder, report))
        is_compiled = type(built).schedule is CompiledScheduler.schedule
        play = partial(_play_compiled if is_compiled else partial(_play_plain, switch), built, model, run, stream)
        # Load or compile the kernels before the clock starts.
        play(0, 0)
        play_one_slot(model, run.mapped(np.copy), stream, 0, 0)
        seconds = 0.0
        for window, (first, stop) in enumerate(zip(recorder.starts.tolist(), recorder.stops.tolist(), strict=True)):
            clear_totals(run)
            began = time.perf_counter()
            play(first, stop)
            seconds += (time.perf_counter() - began) * (first >= warmup)
            recorder.add(window, run)
            report(stop / recorder.stops[-1])
    return recorder.trace(seed, seconds)


def suits_a_relay(scheduler: Scheduler, slots: int) -> bool:
    is_batched = isinstance(scheduler, PolicyScheduler) and scheduler.is_batched
    return is_batched and slots >= _FEWEST_RELAY_SLOTS and len(scheduler.switch.edges) <= _MOST_RELAY_EDGES


def _play_in_relay(relay: Relay, recorder: Recorder, report: Callable[[float], None]) -> float:
    began = time.perf_counter()
    try:
        windows = relay.play(report)
    except (Exception, SystemExit) as error:
        raise SchedulerError(f"the scheduler failed in slot {relay.slot}, on a batch: {_cause(error)}") from error
    for window, run in enumerate(windows):
        recorder.add(window, run)
    report(1.0)
    return time.perf_counter() - began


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
