"""Long runs of a scheduler on a switch."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from qswitch_env.common.limits import MAX_SLOTS
from qswitch_env.common.values import checked_count
from qswitch_env.engine.actions import checked_matching
from qswitch_env.engine.dynamics import Model, build_model
from qswitch_env.engine.randomness import stream_of
from qswitch_env.engine.slot_loop import RunState, loop_for, new_run, play_one_slot
from qswitch_env.engine.states import start_state
from qswitch_env.errors import QSwitchError, SchedulerError, brief
from qswitch_env.loading import SwitchSource, load_switch
from qswitch_env.schedulers.adapters import as_scheduler
from qswitch_env.schedulers.base import Scheduler
from qswitch_env.schedulers.compiled import CompiledScheduler
from qswitch_env.simulation.pace import DEFAULT_SLOTS, significant_edges
from qswitch_env.simulation.trace import BATCHES, WINDOWS_PER_BATCH, Trace
from qswitch_env.switch import Switch

_WARMUP_WINDOWS = 20


def simulate(
    switch: SwitchSource,
    scheduler: Any,
    slots: int = DEFAULT_SLOTS,
    *,
    seed: int = 0,
    warmup: int | None = None,
    start: Mapping[str, Any] | None = None,
    progress: Callable[[float], None] | None = None,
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

    Returns:
        The run's totals, for `summarize` and `paired_difference`.
    """
    switch = load_switch(switch)
    slots = checked_count("slots", slots, least=BATCHES, most=MAX_SLOTS)
    warmup = slots // 10 if warmup is None else checked_count("warmup", warmup, least=0, most=MAX_SLOTS)
    stream, model = stream_of(seed), build_model(switch)
    counts = start_state(switch, start)[0]
    run = new_run(counts[: len(switch.nodes)], counts[len(switch.nodes) :])
    built = as_scheduler(scheduler, switch)
    built.reset(seed)
    play = _play_compiled if type(built).schedule is CompiledScheduler.schedule else partial(_play_plain, switch)

    windows = BATCHES * min(WINDOWS_PER_BATCH, slots // BATCHES)
    warmup_stops = np.unique(np.arange(1, _WARMUP_WINDOWS + 1) * warmup // _WARMUP_WINDOWS)
    warmup_stops = warmup_stops[warmup_stops > 0]
    stops = np.concatenate([warmup_stops, warmup + np.arange(1, windows + 1) * slots // windows])
    backlog, squared = np.zeros((BATCHES, len(switch.edges))), np.zeros(len(switch.edges) + 1)
    served, queues = (
        np.zeros((BATCHES, len(switch.edges)), np.int64),
        np.zeros((BATCHES + 1, len(switch.edges)), np.int64),
    )
    timeline, lengths = np.zeros((len(stops), 2)), np.zeros(BATCHES, np.int64)

    # Load or compile the kernels before the clock starts.
    play(built, model, run, stream, 0, 0)
    play_one_slot(model, new_run(run.entanglements, run.requests), stream, 0, 0)
    slot, seconds = 0, 0.0
    for window, stop in enumerate(stops.tolist()):
        if slot == warmup:
            run.fates[:], run.delays[:], queues[0] = 0, 0, run.requests
        run.backlog[:], run.backlog_squared[:], run.served[:] = 0, 0, 0
        began = time.perf_counter()
        play(built, model, run, stream, slot, stop)
        timeline[window] = run.backlog.sum() / (stop - slot), run.served.sum() / (stop - slot)
        if slot >= warmup:
            seconds += time.perf_counter() - began
            batch = (window - len(warmup_stops)) * BATCHES // windows
            lengths[batch] += stop - slot
            backlog[batch] += run.backlog
            squared += run.backlog_squared
            served[batch] += run.served
            queues[batch + 1] = run.requests
        slot = stop
        if progress:
            progress(slot / stops[-1])

    return Trace(
        seed=seed, warmup=warmup, seconds=seconds, demand=np.array(switch.demand),
        batch_slots=lengths, backlog=backlog, backlog_squared=squared[:-1], served=served, queues=queues,
        entanglement_fates=run.fates, final_entanglements=run.entanglements, delays=np.trim_zeros(run.delays, "b"),
        window_ends=stops, window_backlog=timeline[:, 0], window_throughput=timeline[:, 1],
        total_squared=float(squared[-1]), significant_edges=significant_edges(switch),
    )  # fmt: skip


def _play_compiled(scheduler: Any, model: Model, run: RunState, stream: int, slot: int, stop: int) -> None:
    loop = loop_for(type(scheduler).decide)
    while (slot := loop(scheduler.policy, model, run, stream, slot, stop)) < stop:
        size = scheduler.decide_in_python(slot, run.entanglements, run.requests, run.matching)
        play_one_slot(model, run, stream, slot, size)
        slot += 1


def _play_plain(
    switch: Switch, scheduler: Scheduler, model: Model, run: RunState, stream: int, first: int, stop: int
) -> None:
    for slot in range(first, stop):
        try:
            chosen = scheduler.schedule(run.entanglements.copy(), run.requests.copy())
            matching = checked_matching(switch, chosen)
        except (Exception, SystemExit) as error:
            cause = str(error) if isinstance(error, QSwitchError) else f"it raised {brief(error, 200)}"
            state = (
                f"entanglements {brief(run.entanglements.tolist(), 200)}, requests {brief(run.requests.tolist(), 200)}"
            )
            raise SchedulerError(f"the scheduler failed in slot {slot} ({state}): {cause}") from error
        run.matching[: len(matching)] = matching
        play_one_slot(model, run, stream, slot, len(matching))
