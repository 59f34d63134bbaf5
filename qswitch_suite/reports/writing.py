"""The files of a results folder."""

from collections.abc import Mapping
from pathlib import Path

from qswitch_env.common.storage import write_atomically, write_json
from qswitch_suite.common.results import ComparisonResults, StabilityResults, SwitchResults
from qswitch_suite.reports import figures, summaries, tensorboard_logs
from qswitch_suite.reports.records import tables_of
from qswitch_suite.reports.tables import Table, as_csv, as_documents
from qswitch_suite.storage.outputs import Outputs

_MOST_EDGE_COLUMNS = 10


def write_comparison(results: ComparisonResults, outputs: Outputs) -> None:
    tables = {
        "Results": summaries.main_table(results),
        "Tails, entanglements and time": summaries.detail_table(results),
    }
    if len(results["switch"]["edges"]) <= _MOST_EDGE_COLUMNS:
        tables["Throughput by edge"] = summaries.edge_table(results)
        if summaries.loses_fidelity(results):
            tables["Fidelity by edge"] = summaries.edge_fidelity_table(results)
    with outputs.staged() as folder:
        _write_text(results, folder / "results", tables)
        for name in ("results", "edges"):
            write_atomically(folder / f"{name}.csv", as_csv(tables_of(results)[name]))
        figures.draw_overview(results, folder / "comparison")
        figures.draw_throughput(results, folder / "throughput")
        figures.draw_delay(results, folder / "delay")
        figures.draw_backlog(results, folder / "backlog")
    if "curves" in results:
        tensorboard_logs.log_baselines(results, outputs.folder)
    else:
        tensorboard_logs.log_comparison(results, outputs.folder)


def write_stability(results: StabilityResults, outputs: Outputs) -> None:
    with outputs.staged() as folder:
        _write_text(results, folder / "stability", {"Throughput limits": summaries.stability_table(results)})
        write_atomically(folder / "stability.csv", as_csv(tables_of(results)["results"]))
        figures.draw_stability(results, folder / "stability")


def _write_text(results: SwitchResults, stem: Path, tables: Mapping[str, Table]) -> None:
    write_json(stem.with_suffix(".json"), results, indent=None)
    notes = [*summaries.heading(results), *summaries.remarks(results)]
    notes += [f"Failed: {summaries.problem_line(problem)}" for problem in results["failures"]]
    for ending, text in as_documents(notes, tables).items():
        write_atomically(stem.with_suffix(ending), text)
