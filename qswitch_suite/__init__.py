"""Comparisons of agents on paired arrivals, and the `qswitch` command."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qswitch_suite.common.packages import require_ours

if TYPE_CHECKING:
    from qswitch_suite.benchmark import bench
    from qswitch_suite.comparison import compare
    from qswitch_suite.fidelity import fidelity_trade
    from qswitch_suite.stability_limit import stability

__all__ = ["bench", "compare", "fidelity_trade", "stability"]
_HOMES = {
    "bench": "benchmark",
    "compare": "comparison",
    "fidelity_trade": "fidelity",
    "stability": "stability_limit",
}


def __getattr__(name: str) -> Any:
    """Imported late, so that `qswitch --help` is quick."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_ours("baselines")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
