"""`qswitch schedule`."""

from typing import Annotated

from typer import Option

from qswitch_suite.cli import options
from qswitch_suite.cli.console import emit
from qswitch_suite.cli.options import SwitchOptions, with_option_groups


@with_option_groups
def schedule(
    source: SwitchOptions,
    weights: options.Weights = None,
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
    solution = solve_lp(switch, options.weights_of(weights, len(switch.edges)), scaled=agent == "lp23", solver=solver)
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
