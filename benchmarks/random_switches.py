"""Seeded small switches with unequal hardware."""

from collections.abc import Iterator
from itertools import count

import networkx as nx
import numpy as np

from baselines import exact_capacity
from baselines.rules.maxweight import MaxWeight
from qswitch_env import Switch, simulate, summarize


def random_switch(seed: int) -> Switch:
    """A connected graph of 3 to 5 nodes, with its demand scaled to the exact capacity."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 6))
    while not nx.is_connected(graph := nx.gnp_random_graph(size, 0.55, seed=int(rng.integers(2**31)))):
        pass
    switch = Switch(
        graph.edges,
        nodes=range(size),
        generation=rng.uniform(0.1, 0.95, size),
        decoherence=np.exp(rng.uniform(np.log(0.005), np.log(0.9), size)),
        buffer=rng.integers(1, 5, size),
        demand=rng.uniform(0.2, 1, len(graph.edges)),
        name=f"seed {seed}",
    )
    return switch.scaled(exact_capacity(switch).value)


def with_verdicts(first_seed: int) -> Iterator[tuple[Switch, bool]]:
    """Each switch from `first_seed` on, and whether MaxWeight's queues grow at 96% of its capacity."""
    for switch in map(random_switch, count(first_seed)):
        yield switch, summarize(simulate(switch.scaled(0.96), MaxWeight, 2_000_000)).stable is False
