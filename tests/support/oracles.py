"""Slow, plain second methods that share no code with the packages, and random switches to try them on."""

from collections import defaultdict
from functools import cache
from itertools import combinations, product
from math import comb, prod

import numpy as np
from hypothesis import strategies as st
from scipy.optimize import linprog

from qswitch_env import Switch


def probabilities(least=0.05):
    return st.sampled_from([0.0, 1.0]) | st.floats(least, 1).map(lambda x: round(x, 3))


@st.composite
def switches(draw, max_nodes=4, max_buffer=2, generation=None, swaps=True):
    size = draw(st.integers(2, max_nodes))
    pairs = list(combinations(range(size), 2))
    present = draw(st.lists(st.sampled_from([True, True, False]), min_size=len(pairs), max_size=len(pairs)))
    edges = [pair for pair, there in zip(pairs, present, strict=True) if there] or pairs[:1]

    def each(strategy, count):
        return draw(st.lists(strategy, min_size=count, max_size=count))

    return Switch(
        edges,
        nodes=range(size),
        generation=each(probabilities() if generation is None else generation, size),
        decoherence=each(probabilities(0.02), size),
        buffer=each(st.integers(1, max_buffer), size),
        demand=each(st.sampled_from([0.02, 0.05, 0.1]), len(edges)),
        swap_success=each(st.sampled_from([1, 1, 0.7]), len(edges)) if swaps else 1,
    )


@st.composite
def wide_switches(draw, max_nodes=5, max_edges=5, max_buffer=2, ages=False, generation=None):
    """With groups, perhaps a limit, and with `ages` some cut-offs."""
    size = draw(st.integers(3, max_nodes))
    groups = st.frozensets(st.integers(0, size - 1), min_size=2, max_size=draw(st.sampled_from([2, 3, 3, 4])))
    edges = [sorted(group) for group in draw(st.lists(groups, min_size=2, max_size=max_edges, unique=True))]

    def each(strategy, count):
        return draw(st.lists(strategy, min_size=count, max_size=count))

    return Switch(
        edges,
        nodes=range(size),
        generation=each(st.sampled_from([0.2, 0.5, 0.9, 1.0]) if generation is None else generation, size),
        decoherence=each(st.sampled_from([0, 0.02, 0.3, 1] if generation is None else [0.01, 0.03]), size),
        buffer=each(st.integers(1, max_buffer), size),
        demand=each(st.sampled_from([0.02, 0.05, 0.1]), len(edges)),
        swap_success=each(st.sampled_from([1, 1, 0.7]), len(edges)),
        max_swaps=draw(st.sampled_from([None, None, 1, 2])),
        cutoff=each(st.sampled_from([None, 1, 2, 3]), size) if ages else None,
        use=draw(st.sampled_from(["oldest", "youngest"])) if ages else "oldest",
        when_full=draw(st.sampled_from(["replace", "keep"])) if ages else "replace",
    )


def aged_node_law(ages, attempted, generation, decoherence, buffer, cutoff, use, when_full):
    """The next sorted tuple of ages of a node that holds `ages`."""
    ages, law = sorted(ages), defaultdict(float)
    if attempted:
        ages.remove(max(ages) if use == "oldest" else min(ages))
    for *survives, arrived in product((0, 1), repeat=len(ages) + 1):
        chance = prod(1 - decoherence if kept else decoherence for kept in survives)
        after = [age + 1 for age, kept in zip(ages, survives, strict=True) if kept and age + 1 < cutoff] + [0] * arrived
        if len(after) > buffer:
            after.remove(max(after) if when_full == "replace" else 0)
        law[tuple(sorted(after))] += chance * (generation if arrived else 1 - generation)
    return law


def gain_by_plain_iteration(switch, weights):
    """The fixed-weight MDP with every state and transition written out. A node without a cut-off holds a count."""

    def law(v, state, attempted):
        hardware = switch.generation[v], switch.decoherence[v], switch.buffer[v]
        if np.isinf(switch.cutoff[v]):
            return node_law(state - attempted, *hardware)
        return aged_node_law(state, attempted, *hardware, switch.cutoff[v], switch.use, switch.when_full)

    own = [
        range(size + 1)
        if np.isinf(cutoff)
        else [s for k in range(size + 1) for s in combinations(range(int(cutoff)), k)]
        for size, cutoff in zip(switch.buffer, switch.cutoff, strict=True)
    ]
    index = {state: i for i, state in enumerate(product(*own))}
    matchings = all_matchings(switch)
    moves, rewards = np.zeros((len(matchings), len(index), len(index))), np.zeros((len(matchings), len(index)))
    for (action, matching), (state, i) in product(enumerate(matchings), index.items()):
        ready = [e for e in matching if all(state[v] for v in switch.members[e])]
        busy = {v for e in ready for v in switch.members[e]}
        rewards[action, i] = sum(weights[e] * switch.swap_success[e] for e in ready)
        for landing, chance in joint([law(v, held, v in busy) for v, held in enumerate(state)]).items():
            moves[action, i, index[landing]] += chance
    values = np.zeros(len(index))
    for _ in range(5000):
        change = (rewards + moves @ values).max(axis=0) - values
        if np.ptp(change) < 1e-9:
            break
        values += 0.8 * (change - change[0])
    return change[0]


def matching_lp(switch):
    """Rows for each node and for the total, over a column for every matching; their bounds; and each column's edges."""
    served = np.array([[e in matching for matching in all_matchings(switch)] for e in range(len(switch.edges))], float)
    at_nodes = np.array([[v in members for members in switch.members] for v in range(len(switch.nodes))]) @ served
    return np.vstack([at_nodes, np.ones(served.shape[1])]), np.append(switch.generation, 1), served


def is_matching(switch, edges):
    nodes = [node for e in edges for node in switch.edges[e]]
    return len(nodes) == len(set(nodes)) and len(edges) <= (switch.max_swaps or len(edges))


@cache
def all_matchings(switch):
    """By size. Each is a smaller one and a later edge."""
    found = [()]
    for smaller in found:
        later = range(smaller[-1] + 1 if smaller else 0, len(switch.edges))
        found += [(*smaller, e) for e in later if is_matching(switch, (*smaller, e))]
    return found


def node_law(level, generation, decoherence, buffer):
    """The next level of a node that holds `level` after service."""
    law = defaultdict(float)
    for kept, arrived in product(range(level + 1), (0, 1)):
        survive = comb(level, kept) * (1 - decoherence) ** kept * decoherence ** (level - kept)
        law[min(kept + arrived, buffer)] += survive * (generation if arrived else 1 - generation)
    return law


def joint(laws):
    return {
        tuple(value for value, _ in picks): prod(chance for _, chance in picks)
        for picks in product(*([item for item in law.items() if item[1]] for law in laws))
    }


def transition_law(switch, levels, queues, matching, arrivals=None):
    """The paper's equations (1) and (2). `arrivals` is a law for each edge; by default Bernoulli."""
    levels, served = list(levels), set()
    for e in matching:
        u, v = switch.ends[e]
        if queues[e] and levels[u] and levels[v]:
            levels[u], levels[v] = levels[u] - 1, levels[v] - 1
            served.add(e)
    laws = [node_law(*node) for node in zip(levels, switch.generation, switch.decoherence, switch.buffer, strict=True)]
    for e, queue in enumerate(queues):
        success, law = switch.swap_success[e] if e in served else 0, defaultdict(float)
        for count, chance in (arrivals[e] if arrivals else {0: 1 - switch.demand[e], 1: switch.demand[e]}).items():
            law[queue + count] += (1 - success) * chance
            if success:
                law[queue + count - 1] += success * chance
        laws.append(law)
    return joint(laws)


def entanglement_chain(switch, mixture):
    """The states and the transition matrix under endless requests and random matchings.

    `mixture` has pairs of a chance and a matching, or is a function that gives them for a state.
    """
    states = list(product(*(range(size + 1) for size in switch.buffer)))
    index, matrix = {state: i for i, state in enumerate(states)}, np.zeros((len(states), len(states)))
    endless, none = [1] * len(switch.edges), [{0: 1.0}] * len(switch.edges)
    for state in states:
        for chance, matching in mixture(state) if callable(mixture) else mixture:
            for landing, p in transition_law(switch, state, endless, matching, none).items():
                matrix[index[state], index[landing[: len(state)]]] += chance * p
    return states, matrix


def long_run_law(matrix):
    """From state 0, by squaring the lazy chain, which has the same limit and no period."""
    power = (np.eye(len(matrix)) + matrix) / 2
    for _ in range(40):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return power[0]


def polytope(switch):
    """The LP's constraints with every odd set written out."""
    size = len(switch.nodes)
    rows = [[v in ends for ends in switch.ends.tolist()] for v in range(size)]
    odd_sets = [set(nodes) for count in range(3, size + 1, 2) for nodes in combinations(range(size), count)]
    rows += [[set(ends) <= nodes for ends in switch.ends.tolist()] for nodes in odd_sets]
    return np.array(rows, float), np.array([*switch.generation, *((len(nodes) - 1) / 2 for nodes in odd_sets)])


def full_lp_value(switch, weights):
    return -linprog(-np.asarray(weights) * switch.swap_success, *polytope(switch)).fun


def saturated_rates(switch, rule):
    """By edge, what a fixed rule serves from endless queues. `rule(levels)` gives the chance of each matching."""
    states, matrix = entanglement_chain(switch, lambda levels: [(p, edges) for edges, p in rule(levels).items()])
    attempts = np.zeros(len(switch.edges))
    for levels, share in zip(states, long_run_law(matrix), strict=True):
        for matching, chance in rule(levels).items():
            attempts[[e for e in matching if all(levels[v] for v in switch.members[e])]] += share * chance
    return attempts * switch.swap_success


def graph_by_hand(switch, counts, nodes=None, edges=None):
    """The graph observation as the manual describes it, from the flat one."""
    n, m = len(switch.nodes), len(switch.edges)
    nodes, edges, rest = nodes or n, edges or m, list(counts[n + m :])
    shapes = {"nodes": (nodes, 7), "lifetimes": (nodes, 10), "edges": (edges, 4)}
    seen = {key: np.zeros(shape, np.float32) for key, shape in shapes.items()} | {"members": np.full((edges, 8), -1)}
    for v in range(n):
        cutoff = 0 if switch.cutoff[v] == np.inf else switch.cutoff[v]
        hardware = switch.generation[v], switch.decoherence[v], switch.buffer[v], cutoff, switch.fidelity[v]
        seen["nodes"][v] = counts[v], *hardware, 1 / switch.memory_time[v]
        for place in range(switch.buffer[v] if cutoff else 0):
            seen["lifetimes"][v, place] = rest.pop(0)
    for e, members in enumerate(switch.members):
        servable = counts[n + e] and all(counts[v] for v in members)
        seen["edges"][e] = counts[n + e], servable, switch.demand[e], switch.swap_success[e]
        seen["members"][e, : len(members)] = members
    whole = [switch.max_swaps or 0, switch.use == "youngest", *(switch.requests == p for p in ("poisson", "geometric"))]
    masks = {"node_mask": np.arange(nodes) < n, "edge_mask": np.arange(edges) < m}
    return seen | {"switch": np.float32(whole)} | {key: mask.astype(np.int8) for key, mask in masks.items()}
