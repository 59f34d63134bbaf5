"""A scheduler with memory. Run this file, or: qswitch compare --agents maxweight,scheduler_class:RoundRobin"""

import numpy as np

from qswitch_env import Scheduler, simulate, summarize


class RoundRobin(Scheduler):
    """Serves the servable edges that were served longest ago."""

    def reset(self, seed: int = 0) -> None:
        super().reset(seed)
        self.order = list(range(len(self.switch.edges)))

    def schedule(self, entanglements: np.ndarray, requests: np.ndarray) -> list[int]:
        free = np.array(entanglements)
        matching = []
        for e in self.order:
            members = list(self.switch.members[e])
            if requests[e] and free[members].all() and len(matching) != self.switch.max_swaps:
                free[members] = 0
                matching.append(e)
        self.order = [e for e in self.order if e not in matching] + matching
        return matching


if __name__ == "__main__":
    metrics = summarize(simulate("triangle", RoundRobin, slots=50_000))
    print(f"round robin: backlog {metrics.backlog:.2f}, 99th percentile of delay {metrics.delay_p99:.0f}")
