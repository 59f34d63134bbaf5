"""`qswitch stability`."""

from typing import Annotated

from typer import Option

from qswitch_suite.cli import options
from qswitch_suite.cli.console import progress_bar
from qswitch_suite.cli.options import SwitchOptions, given, with_option_groups
from qswitch_suite.cli.reporting import report


@with_option_groups
def stability(
    source: SwitchOptions,
    sweep: options.CompareOptions,
    slots: Annotated[
        int | None,
        Option(metavar="N", help="The longest run. [default: 8000000; fewer for slow agents, more for tiny rates]"),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Find the highest load that each agent holds."""
    from qswitch_suite import stability_limit
    from qswitch_suite.reports import summaries

    switch = source.load(any_unit=True)
    with progress_bar("agents") as progress:
        results = stability_limit.stability(switch, slots=slots, progress=progress, **given(**vars(sweep)))
    report(results, as_json, [summaries.stability_table], sweep.out)
