"""A scheduler's throughput limit: the largest load at which its queues stay bounded. See docs/methods/limit.md."""

from qswitch_env.simulation.limit.measure import PRECISION, SHORTEST_RUN, Limit, expected_slots, measure_limit

__all__ = ["PRECISION", "SHORTEST_RUN", "Limit", "expected_slots", "measure_limit"]
