"""The work of one cell of a sweep. Each function runs in a worker and returns plain JSON."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from qswitch_env import Switch, simulate, summarize
from qswitch_env.common.storage import digest_of_json
from qswitch_env.engine.states import random_observations, split_state
from qswitch_env.schedulers.introspection import takes_lifetimes
from qswitch_env.simulation.trace import BATCHES
from qswitch_suite.loading.agent_spec import AgentSpec, SchedulerOptions
from qswitch_suite.sweeps.progress import report_share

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
    agent: AgentSpec, switch: Switch, options: SchedulerOptions, runs: Sequence[tuple[int, int]], part: float = 1
) -> list[dict[str, Any]]:
    """A trace for each (seed, slots). They make up `part` of their cell."""
    traces, done, total = [], 0, sum(slots for _, slots in runs)
    with agent.opened(options) as build:
        for seed, slots in runs:
            report = part_of_cell(part * done / total, part * slots / total)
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
                report = part_of_cell(done / len(seeds), 1 / len(seeds))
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


def part_of_cell(done: float, part: float) -> Callable[[float], None]:
    """For a run that makes up `part` of its cell, after `done` of it."""
    return lambda share: report_share(done + part * share)
