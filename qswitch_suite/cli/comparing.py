"""`qswitch compare` and `qswitch stability`."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from qswitch_suite.cli import options
from qswitch_suite.cli.console import emit, progress_bar, say, say_error
from qswitch_suite.cli.options import SwitchOptions, given, numbers, with_switch

Agents = Annotated[
    str, Option(metavar="A,B", help="Names from `qswitch list`, run folders, module:name or file.py:name.")
]
Seed = Annotated[int, Option(metavar="N", help="The first seed of the traffic.")]
_QUICK_AGENTS = "maxweight,price,greedy,random,lp,lp23"
_MOST_EDGE_COLUMNS = 6


@with_switch
def compare(
    source: SwitchOptions,
    agents: Agents = _QUICK_AGENTS,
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
    seed: Seed = 0,
    out: options.Out = None,
    force: options.Force = False,
    frame: options.Frame = None,
    solver: options.Solver = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    memory_limit: options.MemoryLimit = None,
    time_limit: options.TimeLimit = 3600,
    as_json: options.Json = False,
) -> None:
    """Compare agents on the same arrivals."""
    from qswitch_suite import comparison, summaries

    switch, loads = source.load(), None if load is None else numbers("load", load)
    with progress_bar("runs") as progress:
        results = comparison.compare(
            switch, agents, loads=loads, slots=slots, seeds=seeds, seed=seed, out=out, jobs=jobs, cluster=cluster,
            precision=precision, force=force, time_limit=time_limit, progress=progress,
            **given(frame=frame, solver=solver, memory_limit=memory_limit),
        )  # fmt: skip
    tables = [summaries.main_table, summaries.detail_table, summaries.edge_table]
    report(results, as_json, tables[: 2 + (len(switch.edges) <= _MOST_EDGE_COLUMNS)], out)


@with_switch
def stability(
    source: SwitchOptions,
    agents: Agents = _QUICK_AGENTS,
    slots: Annotated[
        int | None,
        Option(metavar="N", help="The longest run. [default: 8000000; fewer for slow agents, more for tiny rates]"),
    ] = None,
    seed: Seed = 0,
    out: options.Out = None,
    force: options.Force = False,
    frame: options.Frame = None,
    solver: options.Solver = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    memory_limit: options.MemoryLimit = None,
    time_limit: options.TimeLimit = 3600,
    as_json: options.Json = False,
) -> None:
    """Find the highest load that each agent holds."""
    from qswitch_suite import highest_load, summaries

    switch = source.load()
    with progress_bar("agents") as progress:
        results = highest_load.stability(
            switch, agents, slots=slots, seed=seed, out=out, jobs=jobs, cluster=cluster, time_limit=time_limit,
            force=force, progress=progress, **given(frame=frame, solver=solver, memory_limit=memory_limit),
        )  # fmt: skip
    report(results, as_json, [summaries.stability_table], out)


def report(results: dict[str, Any], as_json: bool, tables: Sequence[Any], folder: Path | None) -> None:
    """Print what was measured. Any failure, or having no result at all, ends with status 2."""
    from qswitch_suite import summaries

    if results["results"]:
        parts = [*summaries.heading(results), *(table(results) for table in tables), *summaries.remarks(results)]
        if folder:
            parts.append(f"Saved in {folder}")
        if folder and results["kind"] == "comparison":
            parts.append(f"tensorboard --logdir {shlex.quote(str(folder / 'tensorboard'))}")
        emit(results, as_json, parts)
        for line in summaries.remarks(results) if as_json else ():
            say(line)
    problems = results["failures"] or ([] if results["results"] else results["left_out"])
    for problem in problems:
        say_error(summaries.problem_line(problem))
    if problems:
        raise Exit(2)
