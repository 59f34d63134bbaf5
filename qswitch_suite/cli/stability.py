"""`qswitch stability`."""

from typing import Annotated

from typer import Option

from qswitch_suite.cli import options
from qswitch_suite.cli.console import prints_to_stderr
from qswitch_suite.cli.options import SwitchOptions, with_option_groups
from qswitch_suite.cli.reporting import report
from qswitch_suite.common.option_groups import given


@with_option_groups
def stability(
    source: SwitchOptions,
    sweep: options.CompareOptions,
    slots: Annotated[
        int | None,
        Option(
            metavar="N", help="The most slots that an agent plays; each run gets at least a twentieth. [default: ample]"
        ),
    ] = None,
    precision: Annotated[
        float | None, Option(metavar="X", help="Each side of the interval, as a load. [default: 0.01]")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Measure each agent's limit: the largest load that it holds."""
    from qswitch_suite import stability_limit

    switch = source.load(any_unit=True)
    with prints_to_stderr():
        results = stability_limit.stability(switch, slots=slots, precision=precision, **given(**vars(sweep)))
    report(results, as_json, sweep.out)
