"""The paper's MDP: the entanglement queues alone, with endless requests and fixed weights."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from baselines.common.node_chain import entanglement_matrix
from baselines.common.weights import by_edge
from baselines.exact.factored import Action, FactoredMdp, Values, build_mdp, new_values
from baselines.exact.value_iteration import (
    MAX_SWEEPS,
    MEMORY_LIMIT,
    Solution,
    check_memory,
    iterate,
    log,
    sweep_seconds,
    within_memory,
)
from qswitch_env.common.arrays import Floats, Ints
from qswitch_env.engine.compilation import kernel
from qswitch_env.loading import SwitchSource, load_switch
from qswitch_env.switch import Switch

_INSTEAD = "the LP bound, or the price scheduler"
UNREACHABLE = -1e200


class FixedWeightMdp(NamedTuple):
    """Only the set of nodes served moves the state, so an action is a set, paid as its best matching."""

    mdp: FactoredMdp
    growth: Ints  # rows of (set, smaller set, the edge between them), smaller sets first
    rewards: Floats  # by set
    last_step: Ints  # by set: the row of `growth` that ends its best matching
    values: Values


def state_count(switch: Switch) -> int:
    return math.prod((switch.buffer + 1).tolist())


def node_matrices(switch: Switch) -> list[csr_array]:
    hardware = zip(switch.generation, switch.decoherence, switch.buffer.tolist(), strict=True)
    return [entanglement_matrix(*node) for node in hardware]


def sweep_cost(switch: Switch) -> float:
    """Rough seconds for one sweep."""
    return sweep_seconds(state_count(switch), len(switch.nodes), _most_sets(switch))


def solve_cost(switch: Switch) -> float:
    """Rough seconds for one solve. Sweeps grow with the time a buffer takes to decay or to cross its range."""
    pace = np.maximum(switch.decoherence, switch.generation / (switch.buffer * np.maximum(switch.buffer / 5, 1)))
    return sweep_cost(switch) * (100 + 10 / float(pace.min(where=pace > 0, initial=1)))


def _most_sets(switch: Switch) -> int:
    return 2 ** min(len(switch.nodes) - 1, len(switch.edges))


def check_fits(switch: Switch, memory_limit: float, arrays: int = 3) -> None:
    tables = _most_sets(switch) * (500 + 30 * len(switch.edges))
    entries = (switch.buffer + 1) * np.minimum(switch.buffer, 24 * np.sqrt(switch.buffer * switch.decoherence) + 40)
    extra = tables + 100 * int(entries.sum())
    check_memory(f"the MDP of {switch.name}", state_count(switch), memory_limit, _INSTEAD, arrays, extra)


@within_memory
def build_fixed_weight(switch: Switch, memory_limit: float, arrays: int = 3) -> FixedWeightMdp:
    check_fits(switch, memory_limit, arrays)
    states = state_count(switch)
    index, growth = {0: 0}, []
    for e, (u, v) in enumerate(switch.ends.tolist()):
        pair = 1 << u | 1 << v
        for smaller in [nodes for nodes in index if not nodes & pair]:
            growth.append((index.setdefault(smaller | pair, len(index)), index[smaller], e))
    members = ([v for v in range(len(switch.nodes)) if nodes >> v & 1] for nodes in index)
    mdp = build_mdp(node_matrices(switch), [Action(nodes, [(1.0, nodes)]) for nodes in members])
    return FixedWeightMdp(
        mdp=mdp,
        growth=np.array(growth),
        rewards=np.zeros(len(index)),
        last_step=np.zeros(len(index), np.int64),
        values=new_values(states),
    )


@kernel
def set_rewards(problem: FixedWeightMdp, gains: Floats) -> None:
    """The best matching of each set of nodes, by dynamic programming. `UNREACHABLE` gains bar an edge."""
    problem.rewards[:] = UNREACHABLE / 2
    problem.rewards[0] = 0
    for step in range(len(problem.growth)):
        larger, smaller, e = problem.growth[step, 0], problem.growth[step, 1], problem.growth[step, 2]
        if problem.rewards[smaller] + gains[e] > problem.rewards[larger]:
            problem.rewards[larger], problem.last_step[larger] = problem.rewards[smaller] + gains[e], step


@kernel
def matching_of(problem: FixedWeightMdp, action: int, matching: Ints) -> int:
    size = 0
    while action:
        step = problem.last_step[action]
        action, matching[size] = problem.growth[step, 1], problem.growth[step, 2]
        size += 1
    return size


def solve_for(problem: FixedWeightMdp, gains: Floats, label: str, tolerance: float, max_sweeps: int) -> Solution:
    """Solve from the values that `problem` holds. `gains` are the expected rewards of an attempt, by edge."""
    unit = float(gains.max()) or 1.0
    set_rewards(problem, gains / unit)
    found = iterate(problem.mdp, problem.rewards, problem.values, label, tolerance, max_sweeps)
    low, high = (max(bound, 0.0) * unit for bound in found.bounds)
    return replace(found, value=(low + high) / 2, bounds=(low, high))


def warn_unless_converged(what: str, solution: Solution) -> None:
    if not solution.converged:
        log.warning("%s did not converge; it lies between %.9g and %.9g", what, *solution.bounds)


def solve_mdp(
    switch: SwitchSource,
    weights: ArrayLike,
    *,
    tolerance: float = 1e-7,
    max_sweeps: int = MAX_SWEEPS,
    memory_limit: float = MEMORY_LIMIT,
) -> Solution:
    """The paper's MDP, by value iteration: the largest long-run mean of Σ weight × requests served.

    Args:
        switch: anything that `qswitch_env.load_switch` takes.
        weights: the worth of a served request, by edge; 0 or more.
        tolerance: it stops when the bounds are within this × min(gain, largest weight).
        max_sweeps: stop by then, with the bounds reached.
        memory_limit: in GB. A larger problem raises `TooLargeError`.

    Returns:
        The optimal gain r*, in weight a slot, with its bounds.
    """
    switch = load_switch(switch)
    gains = by_edge(switch, weights) * switch.swap_success
    solution = solve_for(build_fixed_weight(switch, memory_limit), gains, switch.name, tolerance, max_sweeps)
    warn_unless_converged("the gain", solution)
    return solution
