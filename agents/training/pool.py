"""The random switches that `generalist` is trained and validated on. All their seeds stay below the tasks'."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from agents.settings import busiest_attempts
from baselines import exact_capacity, make_scheduler
from baselines.exact.backlog.capped_mdp import solve_capped
from baselines.exact.solver.value_iteration import MAX_SWEEPS, MEMORY_LIMIT
from baselines.exact.throughput.fixed_weight import state_count
from qswitch_env import Switch, random_switch, simulate
from qswitch_env.simulation.pace import slots_holding

_BUSY = 0.94  # the load that a switch is drawn at, before it is scaled at random
_SOLVED_STATES = 600  # up to so many, that load is of the exact capacity
_HARD = 1.5  # MaxWeight's backlog over price's
_DRAWS = 40  # seeds that are tried for each switch
_FIBRE_DRAWS, _PICKED_STATES = 20, {2: 300, 3: 100}  # by the number of edges
_LIGHT, _ROUGHLY, _HARD_FIBRE = 0.55, 0.3, 1.12
RULES = ("maxweight", "price")
_LEAST_ATTEMPTS = 0.002  # a slot, at the busiest node. Slower switches look the same to the network, and cost more.
_REQUESTS = 10_000  # in a run that tells whether a switch is hard


def pool_switch(number: int) -> Switch:
    """Of ten, four are fibre. Three of those and three others are picked to be hard, which few random switches are."""
    rng = np.random.default_rng([number, 1])
    seeds = range(_DRAWS * number, _DRAWS * (number + 1))
    nodes, place = int(rng.choice([3, 3, 3, 3, 4, 4, 4, 4, 5, 6, 8, 12])), number % 10
    if place < 3:
        busy = _near_capacity(_hard_fibre_switch(seeds, rng))
    elif place < 4:
        busy = _near_capacity(next(_fibre_switches(seeds, int(rng.choice([3, 4, 4, 5, 5, 6, 8])))))
    elif place < 7:
        busy = _hard_switch(seeds, nodes, rng)
    elif place < 8:
        busy = _equal_switch(seeds, rng)
    else:
        busy = _near_capacity(random_switch(seeds[0], nodes=nodes * (place - 7), load=_BUSY))
    return busy.scaled(rng.triangular(0.55, 0.92, 1.02))


def backlog_of(switch: Switch, scheduler: object, requests: int) -> float:
    slots = slots_holding(requests, switch)
    return float(simulate(switch, scheduler, slots).backlog.sum() / slots)


def _maxweight_over_price(switch: Switch) -> float:
    maxweight, price = (backlog_of(switch, make_scheduler(name, switch), 2 * _REQUESTS) for name in RULES)
    return maxweight / price


def _fibre_switches(seeds: range, nodes: int, edges: int | None = None) -> Iterator[Switch]:
    for seed in seeds:
        switch = random_switch(seed, "fibre", nodes=nodes, edges=edges, load=_BUSY)
        if busiest_attempts(switch) >= _LEAST_ATTEMPTS:
            yield switch


def _hard_fibre_switch(seeds: range, rng: np.random.Generator) -> Switch:
    """The first of a few on which both rules are well above a rough optimum at a light load, or else the last."""
    nodes, edges = int(rng.choice([3, 3, 4])), int(rng.choice([2, 3]))
    for switch in islice(_fibre_switches(seeds, nodes, edges), _FIBRE_DRAWS):
        if state_count(switch) <= _PICKED_STATES[edges]:
            light = switch.scaled(_LIGHT / _BUSY)
            least = solve_capped(light, _ROUGHLY, MAX_SWEEPS, MEMORY_LIMIT).bounds[0]
            if all(backlog_of(light, make_scheduler(rule, light), _REQUESTS) > _HARD_FIBRE * least for rule in RULES):
                break
    return switch


def _hard_switch(seeds: range, nodes: int, rng: np.random.Generator) -> Switch:
    """The first on which MaxWeight is far behind `price`, or else the last."""
    for seed in seeds:
        switch = _near_capacity(random_switch(seed, nodes=nodes, edges=nodes - 1 + int(rng.random() < 0.3), load=_BUSY))
        if _maxweight_over_price(switch) > _HARD:
            break
    return switch


def _equal_switch(seeds: range, rng: np.random.Generator) -> Switch:
    """The first whose nodes are all alike, or else the last. It has cycles, so the choice of matching matters."""
    nodes, kind = int(rng.choice([4, 5, 6, 7, 8, 10, 12])), "pairs" if rng.random() < 0.5 else None
    edges = min(round(nodes * rng.choice([1, 1, 1.5, 2, 4])), math.comb(nodes, 2))
    for seed in seeds:
        switch = random_switch(seed, kind, nodes=nodes, edges=edges, load=_BUSY)
        if np.ptp(switch.generation) == 0:
            break
    return _near_capacity(switch)


def _near_capacity(switch: Switch) -> Switch:
    """By its exact capacity where that is quick."""
    scale = 1.0
    if state_count(switch) <= _SOLVED_STATES and len(switch.edges) <= 6:
        scale = _BUSY * exact_capacity(switch, tolerance=1e-2).value
    return switch.scaled(min(scale, 0.97 / switch.demand.max()))
