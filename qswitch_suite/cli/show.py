"""`qswitch show`."""

import math

from qswitch_suite.cli import options
from qswitch_suite.cli.console import emit, say
from qswitch_suite.cli.options import SwitchOptions, with_option_groups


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
    from qswitch_env.common.model_values import EDGE_FIELDS, NODE_FIELDS
    from qswitch_env.display.drawing import draw_switch, switch_notes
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
    title = ", ".join([title, *switch_notes(switch)])
    emit(
        switch.to_dict(),
        as_json,
        [title, Table(["node", *fields], nodes), Table(["index", "edge", *EDGE_FIELDS], edges, 2)],
    )
    if bound < 1 - 1e-9:
        say(f"note: the demand is beyond capacity; at most {bound:.3g} of it can be served")
    say(f"Figure: {outputs.first_path}")
