"""`qswitch compare`, `stability` and `fidelity`."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from qswitch_suite.cli import options
from qswitch_suite.cli.console import emit, progress_bar, say, say_error
from qswitch_suite.cli.options import SwitchOptions, given, numbers, with_option_groups
from qswitch_suite.common.results import Results

_MOST_EDGE_COLUMNS = 6


@with_option_groups
def compare(
    source: SwitchOptions,
    sweep: options.SweepOptions,
    load: Annotated[
        str | None, Option(metavar="X[,X...]", help="Shares of the capacity. [default: the switch's demand]")
    ] = None,
    slots: Annotated[
        int | None, Option(metavar="N", help="Slots measured in each run. [default: 1000000; more for tiny rates]")
    ] = None,
    precision: Annotated[
        float | None,
        Option(metavar="X", help="Lengthen the runs until the intervals are within this share, such as 0.02."),
    ] = None,
    seeds: Annotated[int, Option(metavar="K", help="Runs of each agent at each load.")] = 1,
    as_json: options.Json = False,
) -> None:
    """Compare agents on the same arrivals."""
    from qswitch_suite import comparison
    from qswitch_suite.reports import summaries

    switch, loads = source.load(any_unit=load is not None), None if load is None else numbers("load", load)
    with progress_bar("runs") as progress:
        results = comparison.compare(
            switch,
            loads=loads,
            slots=slots,
            precision=precision,
            seeds=seeds,
            progress=progress,
            **given(**vars(sweep)),
        )
    tables = [summaries.main_table, summaries.detail_table]
    if len(switch.edges) <= _MOST_EDGE_COLUMNS:
        tables += [summaries.edge_table] + [summaries.edge_fidelity_table] * switch.loses_fidelity
    report(results, as_json, tables, sweep.out)


@with_option_groups
def stability(
    source: SwitchOptions,
    sweep: options.SweepOptions,
    slots: Annotated[
        int | None,
        Option(metavar="N", help="The longest run. [default: 8000000; fewer for slow agents, more for tiny rates]"),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Find the highest load that each agent holds."""
    from qswitch_suite import highest_load
    from qswitch_suite.reports import summaries

    switch = source.load(any_unit=True)
    with progress_bar("agents") as progress:
        results = highest_load.stability(switch, slots=slots, progress=progress, **given(**vars(sweep)))
    report(results, as_json, [summaries.stability_table], sweep.out)


@with_option_groups
def fidelity(
    source: SwitchOptions,
    sweep: options.FidelityOptions,
    targets: Annotated[
        str | None, Option(metavar="F[,F...]", help="The fidelities demanded. [default: eight, up to the best]")
    ] = None,
    slots: Annotated[int | None, Option(metavar="N", help="The longest run, as for stability.")] = None,
    as_json: options.Json = False,
) -> None:
    """Draw the capacity, and the load that agents hold, against the fidelity demanded."""
    from qswitch_suite.rate_and_fidelity import fidelity_trade
    from qswitch_suite.reports.fidelity import LEGEND, fidelity_table
    from qswitch_suite.reports.summaries import problem_line
    from qswitch_suite.storage.results_folder import fresh_folder

    switch, wanted = source.load(any_unit=True), None if targets is None else numbers("targets", targets)
    folder = sweep.out or fresh_folder(f"{switch.name}-fidelity")
    try:
        with progress_bar("fidelities") as progress:
            results = fidelity_trade(
                switch, targets=wanted, slots=slots, progress=progress, **given(**vars(sweep)) | {"out": folder}
            )
    finally:
        if not (sweep.out or any(folder.iterdir())):
            folder.rmdir()
    emit(
        {**results, "figure": str(folder / "fidelity.png")},
        as_json,
        [fidelity_table(results), LEGEND, f"Saved in {folder}"],
    )
    for line in dict.fromkeys(map(problem_line, results["left_out"])):
        say(f"Left out: {line}")
    end_on_problems(results)


def report(results: Results, as_json: bool, tables: Sequence[Any], folder: Path | None) -> None:
    """Print what was measured."""
    from qswitch_suite.reports import summaries

    if results["results"]:
        parts = [*summaries.heading(results), *(table(results) for table in tables), *summaries.remarks(results)]
        parts += where_saved(folder, has_logs=results["kind"] == "comparison")
        emit(results, as_json, parts)
        for line in summaries.remarks(results) if as_json else ():
            say(line)
    end_on_problems(results)


def where_saved(folder: Path | None, has_logs: bool) -> list[str]:
    if folder is None:
        return []
    return [f"Saved in {folder}"] + [f"tensorboard --logdir {shlex.quote(str(folder / 'tensorboard'))}"] * has_logs


def end_on_problems(results: Mapping[str, Any]) -> None:
    """Any failure, or having no result at all, ends with status 2."""
    from qswitch_suite.reports.summaries import problem_line

    problems = results["failures"] or ([] if results["results"] else results["left_out"])
    for line in dict.fromkeys(map(problem_line, problems)):
        say_error(line)
    if problems:
        raise Exit(2)
