"""The work of one cell of a sweep. Each function runs in a worker and returns plain JSON."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from qswitch_env import Metrics, Switch, simulate, summarize
from qswitch_env.common.storage import digest_of_json
from qswitch_env.engine.states import random_observations, split_state
from qswitch_env.schedulers.introspection import takes_lifetimes
from qswitch_env.simulation.trace import BATCHES, Trace
from qswitch_suite.loading.agent_spec import AgentSpec, SchedulerOptions
from qswitch_suite.sweeps.progress import report_share

LOAD_STEPS = 100
_FEWEST_SLOTS = 20_000
_TRIAL_SECONDS, _TRIAL_SLOTS, _SLOW_SLOT_SECONDS = 0.2, 10_000, 2e-3
_KEPT_OF_A_RUN = (
    "slots",
    "stable",
    "observed_backlog",
    "throughput",
    "delay",
    "delay_p99",
    "fidelity",
    "throughput_by_edge",
)
_PROBE_SLOTS = _PROBE_STATES = 300


def trace_runs(
    agent: AgentSpec, switch: Switch, options: SchedulerOptions, runs: Sequence[tuple[int, int]]
) -> list[dict[str, Any]]:
    """A trace for each (seed, slots)."""
    traces, done, total = [], 0, sum(slots for _, slots in runs)
    with agent.opened(options) as build:
        for seed, slots in runs:
            report = _reporter(done / total, slots / total)
            trace = simulate(switch, build(switch), slots, seed=seed, plain=options.plain, progress=report)
            traces.append(trace.to_dict())
            done += slots
    return traces


def runs_to_a_verdict(
    agent: AgentSpec,
    switch: Switch,
    options: SchedulerOptions,
    seeds: Sequence[int],
    lengths: Sequence[int],
    patience: float,
) -> list[dict[str, Any]]:
    """For each seed, the first of `lengths` that is long enough to tell; or the last that `patience` seconds allow."""
    runs = []
    with agent.opened(options) as build:
        scheduler = build(switch)
        for done, seed in enumerate(seeds):
            metrics = None
            for slots in lengths:
                if metrics and (metrics.stable is not None or slots * metrics.seconds_per_slot > patience):
                    break
                report = _reporter(done / len(seeds), 1 / len(seeds))
                metrics = summarize(simulate(switch, scheduler, slots, seed=seed, plain=options.plain, progress=report))
            runs.append({"seed": seed} | {key: getattr(metrics, key) for key in _KEPT_OF_A_RUN})
    return runs


def time_agent(agent: AgentSpec, switch: Switch, options: SchedulerOptions) -> float:
    """Its seconds a slot, from a trial of some tenths of a second."""
    with agent.opened(options) as build:
        scheduler = build(switch)
        simulate(switch, scheduler, BATCHES, warmup=0)  # whatever it compiles or loads at first
        seconds = simulate(switch, scheduler, BATCHES, warmup=0).seconds / BATCHES
        if seconds > _SLOW_SLOT_SECONDS:
            return seconds
        trial = _Trial()
        with suppress(_Trial.Over):
            simulate(switch, scheduler, _TRIAL_SLOTS, warmup=0, plain=options.plain, progress=trial.note)
    return trial.seconds_a_slot


class _Trial:
    """Ends a run after a while. Its first window, in which kernels may be compiled, is not counted."""

    class Over(Exception):
        pass

    _first: tuple[float, float] | None = None

    def note(self, share: float) -> None:
        if self._first is None or share <= self._first[1]:  # or it has started again
            self._first = time.perf_counter(), share
            return
        seconds = time.perf_counter() - self._first[0]
        self.seconds_a_slot = float(seconds / ((share - self._first[1]) * _TRIAL_SLOTS))
        if seconds > _TRIAL_SECONDS:
            raise self.Over


def probe_behaviour(agent: AgentSpec, switch: Switch, options: SchedulerOptions) -> str:
    """A digest of what the agent does on a short run, and in random states with queues of every length."""
    with agent.opened(options) as build:
        scheduler = build(switch)
        trace = simulate(switch, scheduler, _PROBE_SLOTS, warmup=0)
        answers = [trace.backlog.tolist(), trace.served.tolist()]
        for state in random_observations(switch, _PROBE_STATES):
            levels, queues, lifetimes = split_state(switch, state)
            more = {"lifetimes": lifetimes} if takes_lifetimes(scheduler.schedule) else {}
            answers.append(None)
            with suppress(Exception):  # it need not cope with states that its runs never reach
                answers[-1] = [int(e) for e in scheduler.schedule(levels, queues, **more)]
    return digest_of_json(answers)


def search_stability(
    agent: AgentSpec, switch: Switch, options: SchedulerOptions, capacity: float, seed: int, slots: int
) -> dict[str, Any]:
    """Bisect for the highest load, in hundredths, with a stable verdict. The agent is built for each load."""
    held, not_held, growing, needed = 0, LOAD_STEPS, None, None
    steps = math.ceil(math.log2(LOAD_STEPS))
    with agent.opened(options) as build:
        for step in range(steps):
            middle = (held + not_held) // 2
            if middle == held:
                break
            loaded = switch.scaled(capacity * middle / LOAD_STEPS)
            scheduler = build(switch if agent.is_solved_for_one_demand else loaded)
            play = partial(simulate, loaded, scheduler, seed=seed, plain=options.plain)
            metrics = _longer_runs(play, slots, step / steps, 1 / steps)
            held, not_held = (middle, not_held) if metrics.stable else (held, middle)
            growing = middle / LOAD_STEPS if metrics.stable is False else growing
            if metrics.stable is None:
                needed = min(needed or math.inf, metrics.slots_needed or math.inf)
    return {"sustained": held / LOAD_STEPS, "unstable_at": growing, "slots": slots, "slots_needed": needed}


def _longer_runs(play: Callable[..., Trace], slots: int, done: float, part: float) -> Metrics:
    """Until a verdict. Queues that are still filling can look unstable, so that must show twice."""
    lengths = [
        length for length in (slots // 64, slots // 16, slots // 4, slots) if length >= min(slots, _FEWEST_SLOTS)
    ]
    verdicts: list[bool | None] = []
    for length in lengths:
        share = part * length / sum(lengths)
        metrics = summarize(play(length, progress=_reporter(done, share)))
        verdicts.append(metrics.stable)
        done += share
        if metrics.stable or verdicts[-2:] == [False, False]:
            break
    return metrics


def _reporter(done: float, part: float) -> Callable[[float], None]:
    """For a run that makes up `part` of its cell, after `done` of it."""
    return lambda share: report_share(done + part * share)
