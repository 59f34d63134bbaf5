"""`qswitch list` and `qswitch show`."""

import math

from qswitch_suite.cli import options
from qswitch_suite.cli.console import emit, say
from qswitch_suite.cli.options import SwitchOptions, with_option_groups
from qswitch_suite.common.packages import require_ours


def list_names(as_json: options.Json = False) -> None:
    """List the scenarios, the tasks, the agents and the families of graphs."""
    require_ours("baselines")
    from qswitch_env import TASKS
    from qswitch_env.families import FAMILIES
    from qswitch_env.scenarios import DEFAULT_ID, PURPOSES, SCENARIO_BY_ID, SCENARIOS
    from qswitch_suite.loading.resolve import AGENTS
    from qswitch_suite.reports.tables import Table

    ids = {name: env_id for env_id, name in SCENARIO_BY_ID.items()}
    scenarios = [
        {"name": name, "id": ids[name], "nodes": len(switch.nodes), "edges": len(switch.edges), "about": PURPOSES[name]}
        for name, switch in SCENARIOS.items()
    ]
    graphs = [f"{name}:{family.example}" for name, family in FAMILIES.items()]
    emit(
        {
            "scenarios": scenarios,
            "agents": [{"name": name, "about": about} for name, about in AGENTS.items()],
            "graphs": graphs,
            "tasks": {name: len(switches) for name, switches in TASKS.items()},
        },
        as_json,
        [
            Table(["scenario", "id", "nodes", "edges", "why"], [list(map(str, row.values())) for row in scenarios], 5),
            Table(["agent", "what it is"], list(AGENTS.items()), 2),
            f"{DEFAULT_ID} is {SCENARIO_BY_ID[DEFAULT_ID]}. --switch also takes a file, or a graph: {' '.join(graphs)}",
            "Or a task of the benchmark: "
            + ", ".join(f"{name}/0 to {name}/{len(own) - 1}" for name, own in TASKS.items()),
            "--agents also takes a run's folder, module:name or file.py:name; and with --allow-pickle a saved model.",
        ],
    )


@with_option_groups
def show(
    source: SwitchOptions,
    load: options.Load = None,
    out: options.Figure = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Print and draw a switch as it was understood. Its JSON is a switch file."""
    from baselines import at_load
    from baselines.lp.rates import LEAST_DEMAND, lp_bound
    from qswitch_env.common.values import EDGE_FIELDS, NODE_FIELDS
    from qswitch_env.display.drawing import draw_switch
    from qswitch_suite.reports.plotting import claim_figure, save_figure
    from qswitch_suite.reports.tables import Table

    switch = source.load() if load is None else at_load(source.load(any_unit=True), load)
    bound = lp_bound(switch) if switch.demand.max() >= LEAST_DEMAND else 1
    outputs, name = claim_figure(out, "switch.png", switch.to_dict(), force)
    with outputs.staged() as folder:
        save_figure(draw_switch(switch), folder / name)
    by_node = [switch.node_values(v) for v in range(len(switch.nodes))]
    fields = [field for field in NODE_FIELDS if any(field in values for values in by_node)]
    nodes = [
        [str(node), *(f"{x:.7g}" if (x := getattr(switch, field)[v]) < math.inf else "–" for field in fields)]
        for v, node in enumerate(switch.nodes)
    ]
    edges = [
        [str(e), name, *(f"{x:.6g}" for x in switch.edge_values(e).values())]
        for e, name in enumerate(switch.edge_names)
    ]
    title = f"{switch.name}: {len(nodes)} nodes, {len(edges)} edges, {switch.requests} requests"
    title += f", max_swaps {switch.max_swaps}" * bool(switch.max_swaps) + ", uses the youngest" * (
        switch.use != "oldest"
    )
    emit(
        switch.to_dict(),
        as_json,
        [title, Table(["node", *fields], nodes), Table(["index", "edge", *EDGE_FIELDS], edges, 2)],
    )
    if bound < 1 - 1e-9:
        say(f"note: the demand is beyond capacity; at most {bound:.3g} of it can be served")
    say(f"Figure: {outputs.first_path}")
