"""The trade between rate and fidelity as a table."""

from qswitch_suite.common.results import FidelityPoint, FidelityResults
from qswitch_suite.reports.summaries import limit_text
from qswitch_suite.reports.tables import Table, digits

LEGEND = (
    "Rates are requests a slot over all edges, at the demand's proportions. An agent's is its limit, "
    "with its load in brackets. ≤ marks the LP bound, where the exact capacity is too large to solve."
)
_MOST_CUTOFFS = 6


def fidelity_table(results: FidelityResults) -> Table:
    labels = labels_of(results)
    rows = []
    for point in results["results"]:
        held = {
            row["agent"]: f"{digits(row['limit_rate'] or row['rate'], 4)} ({limit_text(row)})"
            for row in point["agents"]
        }
        capacity = ("" if point["load_basis"] == "exact" else "≤ ") + digits(point["rate"], 4)
        rows.append(
            [f"{point['min_fidelity']:g}", _cutoffs(point), capacity, *(held.get(label, "–") for label in labels)]
        )
    return Table(["min fidelity", "cut-offs", "capacity", *labels], rows, 2)


def labels_of(results: FidelityResults) -> list[str]:
    return list(dict.fromkeys(row["agent"] for point in results["results"] for row in point["agents"]))


def _cutoffs(point: FidelityPoint) -> str:
    cutoffs = list(point["cutoffs"].values())
    if len(cutoffs) <= _MOST_CUTOFFS:
        return ", ".join(str(cutoff or "none") for cutoff in cutoffs)
    finite = [cutoff for cutoff in cutoffs if cutoff]
    return f"{min(finite)} to {max(finite)}" if finite else "none"
