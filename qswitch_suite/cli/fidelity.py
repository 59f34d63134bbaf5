"""`qswitch fidelity`."""

from typing import Annotated

from typer import Option

from qswitch_suite.cli import options
from qswitch_suite.cli.console import prints_to_stderr
from qswitch_suite.cli.options import SwitchOptions, numbers, with_option_groups
from qswitch_suite.cli.reporting import report
from qswitch_suite.common.option_groups import given


@with_option_groups
def fidelity(
    source: SwitchOptions,
    sweep: options.FidelityOptions,
    targets: Annotated[
        str | None, Option(metavar="F[,F...]", help="The fidelities demanded. [default: eight, up to the best]")
    ] = None,
    slots: Annotated[int | None, Option(metavar="N", help="The most slots, as for stability.")] = None,
    as_json: options.Json = False,
) -> None:
    """Draw the capacity, and the load that agents hold, against the fidelity demanded."""
    from qswitch_suite.fidelity import fidelity_trade
    from qswitch_suite.storage.results_folder import fresh_folder

    switch, wanted = source.load(any_unit=True), None if targets is None else numbers("targets", targets)
    folder = sweep.out or fresh_folder(f"{switch.name}-fidelity")
    try:
        with prints_to_stderr():
            results = fidelity_trade(switch, targets=wanted, slots=slots, **given(**vars(sweep)) | {"out": folder})
    finally:
        if not (sweep.out or any(folder.iterdir())):
            folder.rmdir()
    report({**results, "figure": str(folder / "fidelity.png")}, as_json, folder)
