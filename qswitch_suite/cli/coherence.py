"""`qswitch coherence`."""

from typing import Annotated

from typer import Option

from qswitch_suite.cli import options
from qswitch_suite.cli.console import emit
from qswitch_suite.cli.options import numbers
from qswitch_suite.common.packages import require_ours


def coherence(
    generation: Annotated[str | None, Option(metavar="X[,X...]", help="[default: 0.1 to 0.5]")] = None,
    decoherence: Annotated[
        str | None, Option(metavar="X[,X...]", help="[default: 0.05 and 0.1 of the generation]")
    ] = None,
    buffer: Annotated[str | None, Option(metavar="B[,B...]", help="[default: 5 to 25]")] = None,
    gamma: Annotated[float, Option(metavar="X", help="Find the smallest buffer that reaches this guarantee.")] = 0.5,
    out: options.Figure = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """The paper's parameter study: the guarantee against the hardware."""
    require_ours("baselines")
    from qswitch_env.common.values import checked_value
    from qswitch_suite.reports import paper_study
    from qswitch_suite.reports.plotting import claim_figure
    from qswitch_suite.reports.tables import Table, digits

    generations = numbers("generation", generation) if generation else None
    hardware = paper_study.hardware_grid(generations, numbers("decoherence", decoherence) if decoherence else None)
    buffers = (
        sorted({int(checked_value("buffer", size)) for size in buffer.split(",")}) if buffer else paper_study.BUFFERS
    )
    outputs, name = claim_figure(out, "coherence", [hardware, buffers], force)
    study = paper_study.parameter_study(hardware, buffers, gamma)
    with outputs.staged() as folder:
        paper_study.draw_parameter_study(study, folder / name)

    shown = buffers if buffer else buffers[::5]
    parts: list[str | Table] = []
    by_point = {(row["generation"], row["decoherence"], row["buffer"]): row for row in study["results"]}
    for suffix, title in (("", "Γ, for lp"), ("_scaled", "Γ′, for lp23, which is guaranteed (2/3)Γ′")):
        rows = [
            [
                f"{lam:g}",
                f"{mu:g}",
                *(digits(by_point[lam, mu, size]["gamma" + suffix], 4) for size in shown),
                digits(limit["gamma" + suffix], 4),
                str(limit["smallest_buffer" + suffix] or "none"),
            ]
            for (lam, mu), limit in zip(hardware, study["limits"], strict=True)
        ]
        header = ["λ", "μ", *(f"B {size}" for size in shown), "B ∞", f"least B to guarantee {gamma:g}"]
        parts += [title, Table(header, rows, 2)]
    emit(study | {"figure": str(outputs.first_path)}, as_json, [*parts, f"Figure: {outputs.first_path}"])
