"""The metrics of a comparison's row, for its tables, its CSV file and TensorBoard."""

from typing import NamedTuple

from qswitch_suite.common.results import SwitchResults


class Metric(NamedTuple):
    key: str  # an attribute of `qswitch_env.Metrics`
    places: int | None  # its decimals in the table of details; None if it has an interval, and is in the main table
    is_charted: bool = True
    needs_fidelity: bool = False  # it is shown only where that can be below 1


METRICS = (
    Metric("throughput", None),
    Metric("backlog", None),
    Metric("delay", None),
    Metric("fidelity", None, needs_fidelity=True),
    Metric("delay_p95", 0, is_charted=False),
    Metric("delay_p99", 0, is_charted=False),
    Metric("fidelity_p5", 4, needs_fidelity=True),
    Metric("stored", 2),
)


def has_value(results: SwitchResults, *fields: str) -> bool:
    """Whether some node of the switch has one of these values on ages."""
    return any(field in node for node in results["switch"]["nodes"].values() for field in fields)


def loses_fidelity(results: SwitchResults) -> bool:
    return has_value(results, "fidelity", "memory_time")


def metrics_of(results: SwitchResults) -> list[Metric]:
    return [metric for metric in METRICS if loses_fidelity(results) or not metric.needs_fidelity]
