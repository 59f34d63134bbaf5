"""`qswitch compare`."""

from typing import Annotated

from typer import Option

from qswitch_suite.cli import options
from qswitch_suite.cli.console import progress_bar
from qswitch_suite.cli.options import SwitchOptions, numbers, with_option_groups
from qswitch_suite.cli.reporting import report
from qswitch_suite.common.option_groups import given

_MOST_EDGE_COLUMNS = 6


@with_option_groups
def compare(
    source: SwitchOptions,
    sweep: options.CompareOptions,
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
        tables.append(summaries.edge_table)
        if switch.loses_fidelity:
            tables.append(summaries.edge_fidelity_table)
    report(results, as_json, tables, sweep.out)
