"""The same jobs as a researcher would first write them: NumPy, NetworkX, PuLP with CBC, and pymdptoolbox."""

import warnings
from collections.abc import Callable
from functools import reduce
from itertools import combinations
from math import comb

import networkx as nx
import numpy as np
import pulp
from mdptoolbox.mdp import RelativeValueIteration

from qswitch_env import Switch
from qswitch_env.common.arrays import Array
from qswitch_env.engine.actions import list_matchings

warnings.filterwarnings("ignore", message=".*PULP_CBC_CMD.*")
Rule = Callable[[int, Array, Array], list[int]]


def simulate(switch: Switch, rule: Rule, slots: int) -> float:
    rng = np.random.default_rng(0)
    levels, queues, backlog = np.zeros(len(switch.nodes), int), np.zeros(len(switch.edges), int), 0
    for slot in range(slots):
        backlog += queues.sum()
        for e in rule(slot, levels, queues):
            u, v = switch.ends[e]
            if queues[e] and levels[u] and levels[v]:
                queues[e] -= 1
                levels[u] -= 1
                levels[v] -= 1
        levels -= rng.binomial(levels, switch.decoherence)
        levels = np.minimum(levels + (rng.random(len(levels)) < switch.generation), switch.buffer)
        queues += rng.random(len(queues)) < switch.demand
    return backlog / slots


def best_matching(switch: Switch, weights: Array) -> list[int]:
    wanted = np.flatnonzero(weights > 0)
    if len(wanted) <= 1:
        return list(wanted)
    graph = nx.Graph()
    for e in wanted:
        graph.add_edge(*switch.ends[e].tolist(), weight=weights[e].item(), index=e)
    return [graph.edges[edge]["index"] for edge in nx.max_weight_matching(graph)]


def maxweight(switch: Switch) -> Rule:
    return lambda slot, levels, queues: best_matching(switch, queues * (levels[switch.ends] > 0).all(axis=1))


def solve_lp(switch: Switch, weights: Array) -> Array:
    """Without odd sets, which no λ here makes bind."""
    problem = pulp.LpProblem("rates", pulp.LpMaximize)
    x = [problem.add_variable(f"x{e}", lowBound=0) for e in range(len(weights))]
    problem += pulp.lpDot(weights.tolist(), x)
    for v, generation in enumerate(switch.generation):
        problem += pulp.lpSum(x[e] for e in np.flatnonzero((switch.ends == v).any(axis=1))) <= generation
    problem.solve(pulp.PULP_CBC_CMD(msg=False))
    return np.array([variable.value() for variable in x])


def decompose(switch: Switch, rates: Array) -> tuple[Array, list[list[int]]]:
    """Algorithm 1 on the edges with a rate, from the empty matching and the single edges."""
    support = np.flatnonzero(rates > 1e-9)
    matchings = [[], *([e] for e in support)]
    while True:
        problem = pulp.LpProblem("master", pulp.LpMinimize)
        p = [problem.add_variable(f"p{k}", lowBound=0) for k in range(len(matchings))]
        over, under = ({e: problem.add_variable(f"{name}{e}", lowBound=0) for e in support} for name in "ab")
        problem += pulp.lpSum([*over.values(), *under.values(), 0 * p[0]])
        for e in support:
            mixed = pulp.lpSum(p[k] for k, matching in enumerate(matchings) if e in matching)
            problem += mixed + over[e] - under[e] == rates[e], f"edge{e}"
        problem += pulp.lpSum(p) == 1, "total"
        problem.solve(pulp.PULP_CBC_CMD(msg=False))
        y = np.zeros(len(rates))
        y[support] = [problem.get_constraint_by_name(f"edge{e}").pi for e in support]
        best = best_matching(switch, y)
        if y[best].sum() <= -problem.get_constraint_by_name("total").pi + 1e-7:
            chances = np.array([max(variable.value(), 0) for variable in p])
            return chances / chances.sum(), matchings
        matchings.append(best)


def lp(switch: Switch, frame: int) -> Rule:
    rng, plan = np.random.default_rng(1), []

    def rule(slot: int, levels: Array, queues: Array) -> list[int]:
        if slot % frame == 0:
            plan[:] = decompose(switch, solve_lp(switch, queues))
        return plan[1][rng.choice(len(plan[0]), p=plan[0])]

    return rule


def toolbox_gain(switch: Switch, tolerance: float) -> float:
    """Unit weights. The matrices are Kronecker products, which is the quick way to build them."""
    moves = []
    for generation, decoherence, buffer in zip(switch.generation, switch.decoherence, switch.buffer, strict=True):
        move = np.zeros((buffer + 1, buffer + 1))
        for kept, level in [*combinations(range(buffer + 1), 2), *((level, level) for level in range(buffer + 1))]:
            chance = comb(level, kept) * (1 - decoherence) ** kept * decoherence ** (level - kept)
            move[level, kept] += chance * (1 - generation)
            move[level, min(kept + 1, buffer)] += chance * generation
        moves.append(move)
    joint, shape = reduce(np.kron, moves), tuple(switch.buffer + 1)
    levels = np.indices(shape).reshape(len(shape), -1).T
    transitions, rewards = [], []
    for matching in list_matchings(switch):
        after, reward = levels.copy(), np.zeros(len(levels))
        for ends in switch.ends[list(matching)]:
            ready = (levels[:, ends] > 0).all(axis=1)
            after[:, ends] -= ready[:, None]
            reward += ready
        transitions.append(joint[np.ravel_multi_index(after.T, shape)])
        rewards.append(reward)
    solver = RelativeValueIteration(transitions, np.transpose(rewards), epsilon=tolerance, max_iter=100_000)
    solver.run()
    return solver.average_reward
