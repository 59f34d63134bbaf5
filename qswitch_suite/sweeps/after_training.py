"""All that a training run measures of one agent. It is one cell, so that `optimal` is solved once."""

from collections.abc import Sequence
from typing import Any

from qswitch_env import Switch, simulate, summarize
from qswitch_env.simulation.limit import PRECISION
from qswitch_env.simulation.trace import BATCHES
from qswitch_suite.loading.agent_spec import AgentSpec, SchedulerOptions
from qswitch_suite.sweeps.limits import limit_of
from qswitch_suite.sweeps.measurements import part_of_cell, trace_runs

_LOADS = (0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2)
_LIMIT_SLOTS, _SLOTS_A_LOAD = 4, 1 / 50  # as multiples of the comparison's
COST = 1.7  # roughly, as a multiple of the comparison's
_RUNS_SHARE, _LIMIT_SHARE = 0.75, 0.15  # of that cost


def offered_loads(switch: Switch, capacity: float) -> list[float]:
    return [load for load in _LOADS if load * capacity * switch.demand.max() <= 1]


def slots_a_load(slots: int) -> int:
    return max(round(slots * _SLOTS_A_LOAD), BATCHES)


def measure_after_training(
    agent: AgentSpec,
    switch: Switch,
    options: SchedulerOptions,
    runs: Sequence[tuple[int, int]],
    capacity: float,
    limit_seconds: float,
) -> list[Any]:
    """A trace for each of `runs`, of which the first is the comparison's; the limit; and the throughput by load."""
    seed, slots = runs[0]
    traces = trace_runs(agent, switch, options, runs, part=_RUNS_SHARE)
    progress = part_of_cell(_RUNS_SHARE, _LIMIT_SHARE)
    limit = limit_of(agent, switch, options, capacity, seed, _LIMIT_SLOTS * slots, PRECISION, limit_seconds, progress)
    rates = []
    with agent.opened_for_any_load(switch, options) as build:
        for load in offered_loads(switch, capacity):
            loaded = switch.scaled(load * capacity)
            rates.append(summarize(simulate(loaded, build(loaded), slots_a_load(slots), seed=seed)).throughput)
    return [*traces, limit, rates]
