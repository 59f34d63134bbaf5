"""`qswitch capacity`, `schedule`, `solve` and `coherence`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from qswitch_suite.cli import options
from qswitch_suite.cli.console import emit, say
from qswitch_suite.cli.options import SwitchOptions, given, numbers, with_option_groups
from qswitch_suite.common.packages import require_ours

Weights = Annotated[str | None, Option(metavar="W,W,...", help="One for each edge. [default: all 1]")]
Tolerance = Annotated[float | None, Option(metavar="X", help="How close the bounds must come, relatively.")]
MaxSweeps = Annotated[int | None, Option(metavar="N", help="Stop with the bounds reached by then. [default: 1000000]")]


@with_option_groups
def capacity(
    source: SwitchOptions,
    exact: Annotated[bool, Option("--exact", help="Solve exactly, however long it takes.")] = False,
    two_edges: Annotated[
        str | None, Option("--slice", metavar="E,F", help="Draw the regions of these two edges.")
    ] = None,
    out: options.Figure = None,
    force: options.Force = False,
    memory_limit: options.MemoryLimit = None,
    as_json: options.Json = False,
) -> None:
    """The exact capacity, the LP bound and the paper's guarantee."""
    import baselines
    from baselines.exact.capacity import affordable_capacity
    from baselines.lp.coherence import guaranteed_load, node_availabilities
    from qswitch_env import TooLargeError
    from qswitch_suite.reports.tables import Table, digits

    switch, limit = source.load(), given(memory_limit=memory_limit)
    bound, notes = baselines.lp_bound(switch), []
    if two_edges is not None:
        notes.append(_draw_slice(switch, numbers("slice", two_edges), out, force, limit))
    try:
        solution = (baselines.exact_capacity if exact else affordable_capacity)(switch, **limit)
    except TooLargeError as error:
        if exact:
            raise
        solution = None
        notes.append(f"No exact capacity: {error}.")
    low, high = solution.bounds if solution else ((guaranteed_load(switch) or 0) * bound, bound)
    settled = bool(solution and solution.converged)
    inside = False if high < 1 - 1e-9 else True if low >= 1 or settled else None
    availabilities = dict(zip(map(str, switch.nodes), node_availabilities(switch).tolist(), strict=True))
    document: dict[str, Any] = {
        "exact": solution.value if solution and settled else None,
        "bounds": [low, high],
        "lp_bound": bound,
        "gamma": baselines.coherence_factor(switch),
        "gamma_scaled": baselines.coherence_factor(switch, scaled=True),
        "availability": None if switch.has_cutoffs else availabilities,
        "inside": inside,
    }
    share = f"{switch.largest_edge}/{switch.largest_edge**2 - switch.largest_edge + 1}"
    guarantees = {
        "Γ: the load guaranteed to lp": document["gamma"],
        "Γ′": document["gamma_scaled"],
        f"({share})Γ′: the load guaranteed to lp23": guaranteed_load(switch, scaled=True),
    }
    rows = [
        ["exact capacity (× the demand)", digits(document["exact"], 7, 7) if settled else "–"],
        ["its bounds", f"{digits(low, 8, 8)} to {digits(high, 8, 8)}"],
        ["LP bound", digits(bound, 7, 7)],
        *([title, "–" if value is None else digits(value, 4)] for title, value in guarantees.items()),
        ["the demand is", {True: "inside the region", False: "beyond capacity", None: "between the bounds"}[inside]],
    ]
    nodes = Table(["node", "availability C"], [[node, digits(value, 4)] for node, value in availabilities.items()])
    emit(
        document,
        as_json,
        [Table([switch.name, ""], rows), "The guarantee does not cover cut-offs." if switch.has_cutoffs else nodes],
    )
    for note in notes:
        say(note)


def _draw_slice(switch: Any, indexes: list[float], out: Path | None, force: bool, limit: dict[str, Any]) -> str:
    from baselines import capacity_slice
    from qswitch_suite.reports.paper_study import draw_slice
    from qswitch_suite.reports.plotting import claim_figure

    edges: Any = tuple(int(index) if index.is_integer() else index for index in indexes)
    outputs, name = claim_figure(out, "capacity", [switch.to_dict(), edges], force)
    with outputs.staged() as folder:
        draw_slice(switch, edges, capacity_slice(switch, edges, **limit), folder / name)
    return f"Figure: {outputs.first_path}"


@with_option_groups
def schedule(
    source: SwitchOptions,
    weights: Weights = None,
    agent: Annotated[str, Option(metavar="lp|lp23")] = "lp",
    solver: options.Solver = None,
    as_json: options.Json = False,
) -> None:
    """Solve the paper's LP, and decompose its rates into matchings."""
    from baselines import decompose, solve_lp
    from qswitch_env.errors import QSwitchError, unknown
    from qswitch_suite.reports.tables import Table, digits

    switch = source.load()
    if agent not in ("lp", "lp23"):
        raise QSwitchError(unknown("agent", agent, ("lp", "lp23")))
    solution = solve_lp(switch, _weights(weights, len(switch.edges)), scaled=agent == "lp23", solver=solver)
    mixture = decompose(switch, solution.rates)
    pairs = list(zip(mixture.probabilities.tolist(), mixture.matchings, strict=True))
    names = switch.edge_names
    document = {
        "value": solution.value,
        "rates": solution.rates.tolist(),
        "matchings": [{"probability": chance, "edges": list(edges)} for chance, edges in pairs],
    }
    rates = Table(
        ["edge", "rate"], [[name, digits(rate, 6, 5)] for name, rate in zip(names, solution.rates, strict=True) if rate]
    )
    rows = [[digits(chance, 6, 5), ", ".join(names[e] for e in edges) or "(idle)"] for chance, edges in pairs]
    emit(
        document,
        as_json,
        [f"{agent} on {switch.name}: value {solution.value:.8g}", rates, Table(["probability", "matching"], rows, 2)],
    )


@with_option_groups
def solve(
    source: SwitchOptions,
    weights: Weights = None,
    objective: Annotated[
        str, Option(metavar="weighted|backlog", help="The paper's MDP, or the least backlog.")
    ] = "weighted",
    method: Annotated[
        str, Option(metavar="iteration|lp", help="lp is the occupancy LP, for tiny switches.")
    ] = "iteration",
    load: options.Load = None,
    tolerance: Tolerance = None,
    max_sweeps: MaxSweeps = None,
    solver: options.Solver = None,
    memory_limit: options.MemoryLimit = None,
    as_json: options.Json = False,
) -> None:
    """Solve an MDP exactly, with a lower and an upper bound."""
    import baselines
    from qswitch_env.errors import QSwitchError, unknown
    from qswitch_suite.reports.tables import Table

    switch, limit = source.load(any_unit=load is not None), given(memory_limit=memory_limit)
    for kind, choice, known in (
        ("objective", objective, ("weighted", "backlog")),
        ("method", method, ("iteration", "lp")),
    ):
        if choice not in known:
            raise QSwitchError(unknown(kind, choice, known))
    if objective == "backlog" and (weights is not None or method == "lp"):
        raise QSwitchError("--objective backlog takes neither --weights nor --method lp; leave them out")
    if load is not None:
        switch = baselines.at_load(switch, load, **limit)
    accuracy = given(tolerance=tolerance, max_sweeps=max_sweeps)
    solution: baselines.Solution
    if objective == "backlog":
        solution = baselines.least_backlog(switch, **accuracy, **limit)
    elif method == "lp":
        gains = _weights(weights, len(switch.edges))
        solution = baselines.solve_occupancy_lp(switch, gains, solver=solver, **given(tolerance=tolerance), **limit)
    else:
        solution = baselines.solve_mdp(switch, _weights(weights, len(switch.edges)), **accuracy, **limit)
    document, backlog = asdict(solution), objective == "backlog"
    rows = [
        [
            "least backlog" + " is at least" * document["out_of_memory"] if backlog else "optimal gain",
            f"{solution.value:.{5 if backlog else 9}g}",
        ],
        ["lower bound", f"{solution.bounds[0]:.9g}"],
        ["upper bound (99.9% confidence)" if backlog else "upper bound", f"{solution.bounds[1]:.9g}"],
        ["states" + (f", with queues up to {document['cap']}" if backlog else ""), f"{solution.states:,}"],
        ["converged", "yes" if solution.converged else "no"],
    ]
    emit(document, as_json, [Table([switch.name, ""], rows)])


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
        parts += [title, Table(["λ", "μ", *(f"B {size}" for size in shown), "B ∞", f"least B for {gamma:g}"], rows, 2)]
    emit(study | {"figure": str(outputs.first_path)}, as_json, [*parts, f"Figure: {outputs.first_path}"])


def _weights(text: str | None, edges: int) -> list[float]:
    return [1.0] * edges if text is None else numbers("weights", text)
