"""The work of one cell of a sweep. Each function runs in a worker and returns plain JSON."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from qswitch_env import Metrics, Scheduler, Switch, simulate, summarize
from qswitch_env.common.arrays import Array
from qswitch_env.common.storage import digest_of_json
from qswitch_env.engine.states import observation_bounds, split_state, start_state
from qswitch_env.schedulers.actors import takes_lifetimes
from qswitch_env.schedulers.policies import PolicyScheduler
from qswitch_env.simulation.pace import DEFAULT_SLOTS
from qswitch_env.simulation.relay import seconds_in_relay
from qswitch_env.simulation.runner import suits_a_relay
from qswitch_env.simulation.trace import BATCHES
from qswitch_suite.loading.agent_spec import AgentSpec, SchedulerOptions
from qswitch_suite.sweeps.progress import report_share

LOAD_STEPS = 100
_FEWEST_SLOTS = 20_000
_TRIAL_SECONDS = 0.1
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
_PROBE_SLOTS, _PROBE_STATES, _LONGEST_PROBED_QUEUE = 300, 300, 1000


def trace_runs(
    agent: AgentSpec, switch: Switch, options: SchedulerOptions, runs: Sequence[tuple[int, int]]
) -> list[dict[str, Any]]:
    """A trace for each (seed, slots)."""
    traces, done, total = [], 0, sum(slots for _, slots in runs)
    with agent.opened(options) as build:
        for seed, slots in runs:
            report = _reporter(done / total, slots / total)
            traces.append(simulate(switch, build(switch), slots, seed=seed, progress=report).to_dict())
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
                metrics = summarize(simulate(switch, scheduler, slots, seed=seed, progress=report))
            runs.append({"seed": seed} | {key: getattr(metrics, key) for key in _KEPT_OF_A_RUN})
    return runs


def time_agent(agent: AgentSpec, switch: Switch, options: SchedulerOptions) -> float:
    """Its seconds a slot, from a trial of about a tenth of a second."""
    with agent.opened(options) as build:
        scheduler = build(switch)
        if isinstance(scheduler, PolicyScheduler) and suits_a_relay(scheduler, DEFAULT_SLOTS):
            return seconds_in_relay(scheduler)
        simulate(switch, scheduler, BATCHES, warmup=0)  # whatever it compiles or loads at first
        slots, seconds = BATCHES, simulate(switch, scheduler, BATCHES, warmup=0).seconds
        if seconds < _TRIAL_SECONDS / 4:
            slots = min(int(slots * _TRIAL_SECONDS / seconds), _PROBE_SLOTS)
            seconds = simulate(switch, scheduler, slots, warmup=0).seconds
    return seconds / slots


def probe_behaviour(agent: AgentSpec, switch: Switch, options: SchedulerOptions) -> str:
    """A digest of what the agent does on a short run, and in random states with queues of every length."""
    rng = np.random.default_rng(0)
    with agent.opened(options) as build:
        scheduler = build(switch)
        trace = simulate(switch, scheduler, _PROBE_SLOTS, warmup=0)
        answers = [trace.backlog.tolist(), trace.served.tolist()]
        for longest in np.geomspace(2, _LONGEST_PROBED_QUEUE, _PROBE_STATES).astype(int):
            levels, queues, lifetimes = _random_state(switch, rng, longest)
            more = {"lifetimes": lifetimes} if takes_lifetimes(scheduler.schedule) else {}
            answers.append(None)
            with suppress(Exception):  # it need not cope with states that its runs never reach
                answers[-1] = [int(e) for e in scheduler.schedule(levels, queues, **more)]
    return digest_of_json(answers)


def _random_state(switch: Switch, rng: np.random.Generator, longest: int) -> tuple[Array, Array, Array]:
    most = np.minimum(switch.buffer, switch.cutoff).astype(np.int64)
    counts = {"entanglements": rng.integers(0, most + 1), "requests": rng.integers(0, longest, len(switch.edges))}
    levels = zip(switch.nodes, switch.cutoff, counts["entanglements"], strict=True)
    ages = {node: rng.choice(int(cutoff), level, replace=False) for node, cutoff, level in levels if cutoff < np.inf}
    return split_state(switch, start_state(switch, counts | {"ages": ages})[0, : len(observation_bounds(switch))])


def find_highest_load(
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
            metrics = _longer_runs(loaded, scheduler, seed, slots, step / steps, 1 / steps)
            held, not_held = (middle, not_held) if metrics.stable else (held, middle)
            growing = middle / LOAD_STEPS if metrics.stable is False else growing
            if metrics.stable is None:
                needed = min(needed or math.inf, metrics.slots_needed or math.inf)
    return {"sustained": held / LOAD_STEPS, "unstable_at": growing, "slots": slots, "slots_needed": needed}


def _longer_runs(switch: Switch, scheduler: Scheduler, seed: int, slots: int, done: float, part: float) -> Metrics:
    """Until a verdict. Queues that are still filling can look unstable, so that must show twice."""
    lengths = [
        length for length in (slots // 64, slots // 16, slots // 4, slots) if length >= min(slots, _FEWEST_SLOTS)
    ]
    verdicts: list[bool | None] = []
    for length in lengths:
        share = part * length / sum(lengths)
        metrics = summarize(simulate(switch, scheduler, length, seed=seed, progress=_reporter(done, share)))
        verdicts.append(metrics.stable)
        done += share
        if metrics.stable or verdicts[-2:] == [False, False]:
            break
    return metrics


def _reporter(done: float, part: float) -> Callable[[float], None]:
    """For a run that makes up `part` of its cell, after `done` of it."""
    return lambda share: report_share(done + part * share)
