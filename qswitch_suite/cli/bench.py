"""`qswitch bench`."""

from typing import Annotated

from typer import Option

from qswitch_suite.cli import options
from qswitch_suite.cli.console import emit, progress_bar, say
from qswitch_suite.cli.options import given, with_option_groups
from qswitch_suite.cli.reporting import end_on_problems, where_saved


@with_option_groups
def bench(
    sweep: options.BenchOptions,
    tasks: Annotated[str, Option(metavar="exact-v0|fibre-v0|large-v0", help="The frozen set.")] = "exact-v0",
    seeds: Annotated[int, Option(metavar="K", help="Training seeds, for {seed} in an agent's name.")] = 1,
    score: Annotated[
        str, Option(metavar="backlog|throughput", help="The backlog against a judge's, or the limit against capacity.")
    ] = "backlog",
    as_json: options.Json = False,
) -> None:
    """Score agents on a frozen set of tasks. In a name, {task} stands for each task."""
    from qswitch_suite import benchmark
    from qswitch_suite.reports.bench import heading, remarks, score_table

    with progress_bar("tasks") as progress:
        results = benchmark.bench(tasks=tasks, seeds=seeds, score=score, progress=progress, **given(**vars(sweep)))
    if results["results"]:
        emit(
            results,
            as_json,
            [*heading(results), score_table(results), *remarks(results), *where_saved(sweep.out, True)],
        )
        for line in remarks(results) if as_json else ():
            say(line)
    end_on_problems(results)
