"""A scheduler as a function. Run this file, or: qswitch compare --agents maxweight,scheduler_function.py"""

import numpy as np

from qswitch_env import Switch
from qswitch_suite import compare


def schedule(switch: Switch, entanglements: np.ndarray, requests: np.ndarray) -> list[int]:
    """Serve first the edges whose entanglements decay soonest."""
    fragility = [max(switch.decoherence[v] for v in members) for members in switch.members]
    matching: list[int] = []
    busy: set[int] = set()
    for e in sorted(np.flatnonzero(switch.servable(entanglements, requests)), key=lambda e: -fragility[e]):
        if busy.isdisjoint(switch.members[e]):
            busy.update(switch.members[e])
            matching.append(e)
    return matching[: switch.max_swaps]


if __name__ == "__main__":
    results = compare("bottleneck", {"maxweight": "maxweight", "fragile first": schedule}, loads=[0.6], slots=50_000)
    for row in results["results"]:
        print(f"{row['agent']}: backlog {row['backlog']:.2f}")
