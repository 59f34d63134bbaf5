"""A two-edge slice of the capacity region, of the LP's region, and of the two guaranteed regions."""

import numpy as np

from baselines.exact.solver.value_iteration import MEMORY_LIMIT
from baselines.exact.throughput.capacity import CAPACITY, exact_capacity
from baselines.lp.coherence import guaranteed_load
from baselines.lp.rates import lp_bound
from qswitch_env.catalogue.loading import SwitchSource, load_switch
from qswitch_env.common.arrays import Floats
from qswitch_env.common.values import checked_count
from qswitch_env.errors import QSwitchError, brief


def capacity_slice(
    switch: SwitchSource, edges: tuple[int, int] = (0, 1), *, rays: int = 41, memory_limit: float = MEMORY_LIMIT
) -> dict[str, Floats]:
    """The regions of two edges' demands, with none on the other edges.

    Args:
        switch: anything that `qswitch_env.load_switch` takes.
        edges: the two edges' indexes.
        rays: how many points each boundary gets.
        memory_limit: in GB. A larger problem raises `TooLargeError`.

    Returns:
        Boundary points (rays × 2, in requests a slot) under "lp_bound", "exact", and the guarantees "lp"
        (Γ × exact) and "lp23" ((2/3)Γ′ × exact), where they apply.
    """
    switch = CAPACITY.checked(load_switch(switch))
    if len(edges) != 2 or len(set(edges) & set(range(len(switch.edges)))) != 2:
        raise QSwitchError(
            f"slice is {brief(edges)}; give two different edge indexes from 0 to {len(switch.edges) - 1}"
        )
    shares = np.linspace(0, 1, checked_count("rays", rays, least=2))
    directions = np.column_stack([1 - shares, shares])
    reaches = []
    for direction in directions:
        demand = np.zeros(len(switch.edges))
        demand[list(edges)] = direction
        ray = switch.replace(demand=demand)
        reaches.append((lp_bound(ray), exact_capacity(ray, tolerance=1e-5, memory_limit=memory_limit).bounds[0]))
    bound, exact = (directions * reach[:, None] for reach in np.transpose(reaches))
    loads = {"lp": guaranteed_load(switch), "lp23": guaranteed_load(switch, scaled=True)}
    guarantees = {agent: load * exact for agent, load in loads.items() if load is not None}
    return {"lp_bound": bound, "exact": exact, **guarantees}
