"""Starting queues, and the slots in which enough requests come."""

from qswitch_env.common.arrays import Array, Floats
from qswitch_env.switch import Switch

VERY_LONG = 20_000
_RARE = 1 / 30  # of the typical demand


def typical_demand(switch: Switch) -> float:
    """That of a request's edge, on average."""
    return float(switch.demand @ switch.demand / switch.demand.sum())


def rare_edges(switch: Switch) -> Array:
    """By edge, whether its requests are too few for its queue to find its own length within a run."""
    return switch.demand < _RARE * typical_demand(switch)


def slots_for(requests: float, switch: Switch, load: float) -> float:
    """For so many on a typical edge. A scheduler that holds little is measured by what it fails to serve."""
    return requests / (max(load, 0.25) * typical_demand(switch))


def stretched(queues: Floats, length: float) -> Floats:
    """In the same proportions, so that the longest has this length. Empty queues all get it."""
    return queues * length / queues.max() if queues.any() else queues + length
