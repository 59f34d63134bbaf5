"""Pools with exact values from a separate solver, random ones, and a plain model of a slot that tries every split."""

from collections import defaultdict
from itertools import combinations, product

import numpy as np
from hypothesis import strategies as st
from oracles import all_matchings, joint, node_law, wide_switches
from scipy import sparse

from qswitch_env import SCENARIOS, Switch

FIVE = Switch(combinations("abcde", 2), generation=0.4, decoherence=1, buffer=1, demand=0.01)
CHAIN = SCENARIOS["bottleneck"].replace(demand=0.08)
GROUP = Switch(
    [("a", "b"), ("a", "b", "c")], generation=[0.5, 0.4, 0.6], decoherence=[0.05, 0.05, 0.3], buffer=[2, 2, 1],
    demand=[0.12, 0.08], memories=3,
)  # fmt: skip
ONE_ANALYSER = Switch(
    [("a", "b"), ("c", "d")], generation=[0.8, 0.7, 0.6, 0.9], decoherence=[0.02, 0.3, 0.1, 0.5], buffer=2,
    demand=[0.25, 0.2], max_swaps=1, memories=3,
)  # fmt: skip
# The switch, its capacity, and its least backlog with the queues cut at 12 and at 30
REFERENCE = {
    "five users, 2 memories": (FIVE.replace(memories=2), 1.6, None),
    "five users, 3 memories": (FIVE.replace(memories=3), 3.52, None),
    "five users, 4 memories": (FIVE.replace(memories=4), 5.504, None),
    "five users, 5 memories": (FIVE.replace(memories=5), 7.5008, None),
    "five unequal users": (
        FIVE.replace(memories=3, generation=[0.6, 0.5, 0.9, 0.8, 0.7], demand=0.05),
        1.5968281,
        None,
    ),
    "chain, 2 memories": (CHAIN.replace(memories=2), 1.1645393, (3.295, 3.831)),
    "chain, 3 memories": (CHAIN.replace(memories=3), 1.5706939, (1.372, 1.374)),
    "chain, swaps that fail": (CHAIN.replace(memories=3, swap_success=0.5, demand=0.04), 1.5706939, (1.672, 1.678)),
    "a group": (GROUP, 1.7444751, (0.851, 0.851)),
    "one analyser": (ONE_ANALYSER, 1.6365092, (1.258, 1.258)),
    "pool": (SCENARIOS["pool"], 1.2654219, (3.694, 3.738)),
}


@st.composite
def pools(draw, **keywords):
    switch = draw(wide_switches(**keywords))
    return switch.replace(memories=draw(st.integers(2, int(switch.buffer.sum()))))


def all_shares(switch):
    """Also those that leave memories unused."""
    return [shares for shares in product(*(range(b + 1) for b in switch.buffer)) if sum(shares) <= switch.memories]


def pooled_law(switch, left, shares):
    """Of the next counts, from those after service: decay, the drop to the share, and then an arrival."""
    laws = []
    for level, share, generation, decoherence in zip(left, shares, switch.generation, switch.decoherence, strict=True):
        laws.append(defaultdict(float))
        for kept, chance in node_law(level, 0, decoherence, level).items():
            for landing, more in node_law(min(kept, share), generation, 0, share).items():
                laws[-1][landing] += chance * more
    return joint(laws)


def after_service(switch, levels, matching):
    busy = {v for e in matching for v in switch.members[e]}
    return tuple(level - (v in busy) for v, level in enumerate(levels))


def pooled_gain(switch, weights):
    """The fixed-weight MDP by plain value iteration."""
    states = all_shares(switch)
    index = {state: i for i, state in enumerate(states)}
    moves = sparse.lil_array((len(states) ** 2, len(states)))
    for row, (left, shares) in enumerate(product(states, states)):
        for landing, chance in pooled_law(switch, left, shares).items():
            moves[row, index[landing]] = chance
    matchings, moves, values = all_matchings(switch), moves.tocsr(), np.zeros(len(states))
    landings = np.array([[index.get(after_service(switch, state, m), -1) for m in matchings] for state in states])
    rewards = np.where(landings < 0, -np.inf, [(weights * switch.swap_success)[list(m)].sum() for m in matchings])
    for _ in range(5000):
        change = (rewards + (moves @ values).reshape(len(states), -1).max(axis=1)[landings]).max(axis=1) - values
        if np.ptp(change) < 1e-9:
            break
        values += 0.8 * (change - change[0])
    return change[0]
