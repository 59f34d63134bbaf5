"""What a load is measured against."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from baselines.exact.solver.value_iteration import MEMORY_LIMIT
from baselines.exact.throughput.capacity import affordable_capacity, edge_beyond_the_pool
from baselines.lp.rates import lp_bound
from qswitch_env import QSwitchError, Switch, TooLargeError
from qswitch_env.catalogue.loading import SwitchSource, load_switch
from qswitch_env.common.values import checked_positive, describe_edge


@dataclass(frozen=True)
class LoadScale:
    """The exact capacity of a switch's demand, or the LP bound where that is too large to solve."""

    switch: Switch
    capacity: float
    exact: bool = False

    @property
    def basis(self) -> str:
        return "exact capacity" if self.exact else "LP bound"

    @staticmethod
    def of(switch: Switch, memory_limit: float) -> "LoadScale":
        bound = lp_bound(switch)
        if bound == 0:
            raise QSwitchError(
                "generation is 0 at a node with demand, so the capacity is 0; raise it, or drop that demand"
            )
        if (e := edge_beyond_the_pool(switch)) is not None:
            raise QSwitchError(
                f"{describe_edge(switch.edges[e])} needs {len(switch.edges[e])} memories at once, and memories is "
                f"{switch.memories}, so the capacity is 0; raise it, or drop that demand"
            )
        try:
            solution = affordable_capacity(switch, memory_limit)
        except TooLargeError:
            return LoadScale(switch, bound, exact=False)
        return LoadScale(switch, solution.value if solution.converged else bound, solution.converged)

    def at_capacity(self) -> Switch:
        """At load 1, where rounding could lift a demand above one request a slot."""
        return self.switch.replace(demand=np.minimum(self.capacity * self.switch.demand, 1))

    def at_load(self, load: float) -> Switch:
        factor = checked_positive("load", load) * self.capacity
        try:
            return self.switch.scaled(factor)
        except QSwitchError as error:
            raise QSwitchError(f"at load {load:g}, {error}") from None


def at_load(switch: SwitchSource, load: float, *, memory_limit: float = MEMORY_LIMIT, **values: Any) -> Switch:
    """A switch whose demand is a share of its capacity.

    Args:
        switch, values: as for `qswitch_env.load_switch`. The demand may be in any unit: only its proportions count.
        load: the share: of the exact capacity, or of the LP bound where that is too large to solve.
        memory_limit: in GB, for the exact capacity.

    Returns:
        The switch with its demand scaled, in requests a slot.
    """
    return LoadScale.of(load_switch(switch, any_unit=True, **values), memory_limit).at_load(load)
