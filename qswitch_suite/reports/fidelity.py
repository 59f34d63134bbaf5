"""The trade between rate and fidelity as a table and a figure."""

from pathlib import Path

from qswitch_env.common.storage import write_atomically, write_json
from qswitch_env.errors import printable
from qswitch_suite.common.results import FidelityPoint, FidelityResults
from qswitch_suite.reports.plotting import colours_for, drawing
from qswitch_suite.reports.records import tables_of
from qswitch_suite.reports.summaries import limit_text
from qswitch_suite.reports.tables import Table, as_csv, as_documents, digits
from qswitch_suite.storage.outputs import Outputs

LEGEND = (
    "Rates are requests a slot over all edges, at the demand's proportions. An agent's is its limit, "
    "with its load in brackets. ≤ marks the LP bound, where the exact capacity is too large to solve."
)
_MOST_CUTOFFS = 6


def fidelity_table(results: FidelityResults) -> Table:
    labels = _labels(results)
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


def write_fidelity(results: FidelityResults, outputs: Outputs) -> None:
    table = fidelity_table(results)
    with outputs.staged() as folder:
        write_json(folder / "fidelity.json", results, indent=None)
        for ending, text in as_documents([LEGEND], {"Rate against fidelity": table}).items():
            write_atomically(folder / f"fidelity{ending}", text)
        write_atomically(folder / "fidelity.csv", as_csv(tables_of(results)["results"]))
        draw_trade(results, folder / "fidelity")


def draw_trade(results: FidelityResults, place: Path) -> None:
    points, colours = results["results"], colours_for(_labels(results))
    with drawing(place, 8, 4.5) as figure:
        axes = figure.subplots()
        for basis, label, style in (("exact", "exact capacity", "o-"), ("lp_bound", "LP bound (not solved)", "v:")):
            if own := [point for point in points if point["load_basis"] == basis]:
                rates = [point["rate"] for point in own]
                axes.plot([point["min_fidelity"] for point in own], rates, style, color="black", label=label)
        for position, (label, colour) in enumerate(colours.items()):
            held = [
                (point["min_fidelity"], row["limit_rate"])
                for point in points
                for row in point["agents"]
                if row["agent"] == label
            ]
            axes.plot(
                *zip(*held, strict=True),
                "o-",
                color=colour,
                markersize=5 - 2 * position / len(colours),
                linewidth=1.2,
                label=f"held by {printable(label)}",
            )
        axes.set(title=f"{printable(results['switch']['name'])}: rate against fidelity", ylim=(0, None))
        axes.set(xlabel="the least fidelity that any request may get", ylabel="requests served a slot")
        figure.legend(loc="outside right center")


def _labels(results: FidelityResults) -> list[str]:
    return list(dict.fromkeys(row["agent"] for point in results["results"] for row in point["agents"]))


def _cutoffs(point: FidelityPoint) -> str:
    cutoffs = list(point["cutoffs"].values())
    if len(cutoffs) <= _MOST_CUTOFFS:
        return ", ".join(str(cutoff or "none") for cutoff in cutoffs)
    finite = [cutoff for cutoff in cutoffs if cutoff]
    return f"{min(finite)} to {max(finite)}" if finite else "none"
