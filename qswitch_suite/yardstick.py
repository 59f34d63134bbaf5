"""What a load is measured against."""

from dataclasses import dataclass
from typing import Any

from baselines.capacity import affordable_capacity
from baselines.coherence import guaranteed_load
from baselines.linear_program import lp_bound
from qswitch_env import QSwitchError, Switch, TooLargeError
from qswitch_env.values import checked_positive


@dataclass(frozen=True)
class Yardstick:
    """The exact capacity of a switch's demand, or the LP bound where that is too large to solve."""

    switch: Switch
    capacity: float
    exact: bool

    @staticmethod
    def of(switch: Switch, memory_limit: float) -> "Yardstick":
        bound = lp_bound(switch)
        if bound == 0:
            raise QSwitchError(
                "generation is 0 at a node with demand, so the capacity is 0; raise it, or drop that demand"
            )
        try:
            solution = affordable_capacity(switch, memory_limit)
        except TooLargeError:
            return Yardstick(switch, bound, exact=False)
        return Yardstick(switch, solution.value if solution.converged else bound, solution.converged)

    def at_load(self, load: float) -> Switch:
        factor = checked_positive("load", load) * self.capacity
        try:
            return self.switch.scaled(factor)
        except QSwitchError as error:
            raise QSwitchError(f"at load {load:g}, {error}") from None

    def to_dict(self) -> dict[str, Any]:
        return {
            "switch": self.switch.to_dict(),
            "capacity": self.capacity,
            "load_basis": "exact" if self.exact else "lp_bound",
            "guarantee": {"lp": guaranteed_load(self.switch), "lp23": guaranteed_load(self.switch, scaled=True)},
        }
