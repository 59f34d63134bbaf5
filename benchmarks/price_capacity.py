"""The limit of `price` on twenty random switches. Rewrites that table of docs/methods/price.md."""

from collections.abc import Iterator
from itertools import count

import networkx as nx
import numpy as np
from joblib import Parallel, delayed
from pages import publish, unfinished_rows

from baselines import exact_capacity
from baselines.rules.maxweight import MaxWeight
from qswitch_env import Switch, simulate, summarize
from qswitch_suite import stability
from qswitch_suite.reports.tables import Table

FIRST_SEED = 100_000  # price's constants were chosen on the scenarios and on seeds below 1,000
EACH = 10
ROWS = unfinished_rows("price")


def connected_graph(rng: np.random.Generator, size: int) -> nx.Graph:
    while not nx.is_connected(graph := nx.gnp_random_graph(size, 0.55, seed=int(rng.integers(2**31)))):
        pass
    return graph


def small_switch(seed: int) -> Switch:
    """A connected graph of 3 to 5 nodes, with its demand scaled to the exact capacity."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 6))
    graph = connected_graph(rng, size)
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
    for switch in map(small_switch, count(first_seed)):
        yield switch, summarize(simulate(switch.scaled(0.96), MaxWeight, 2_000_000)).stable is False


@ROWS.cache
def row_for(switch: Switch, hard: bool) -> list[str]:
    held = stability(switch, "maxweight,price", precision=0.005, jobs=1)["results"]
    kind = "hard for MaxWeight" if hard else "as drawn"
    return [
        switch.name,
        kind,
        f"{len(switch.nodes)}, {len(switch.edges)}",
        *(f"{row['limit']:.3f}" for row in held),
    ]


def main() -> None:
    chosen: list[tuple[Switch, bool]] = []
    for drawn, (switch, hard) in enumerate(with_verdicts(FIRST_SEED), 1):
        if drawn <= EACH or hard:
            chosen.append((switch, drawn > EACH))
        if len(chosen) == 2 * EACH:
            break
    rows = Parallel(-1)(delayed(row_for)(*pair) for pair in chosen)
    table = Table(["switch", "kind", "nodes, edges", "maxweight", "price"], rows, 3)
    passed = sum(float(row[-1]) >= 0.97 for row in rows)
    summary = f"The limit of `price` is at least 0.97 on {passed} of the {len(rows)}."
    summary += f" Finding the hard ones took {drawn - EACH} draws."
    publish("docs/methods/price.md", "price", f"{table.as_markdown()}\n{summary}")
    ROWS.clear(warn=False)


if __name__ == "__main__":
    main()
