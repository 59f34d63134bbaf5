"""The trade between rate and quality: the capacity, and the load that agents hold, against the fidelity demanded."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from qswitch_env import QSwitchError, Switch, load_switch
from qswitch_env.catalogue.loading import SwitchSource
from qswitch_env.common.waiting import progress_bar
from qswitch_env.physics.fidelity import fresh_fidelities, with_min_fidelity
from qswitch_suite.common.packages import versions
from qswitch_suite.common.results import FidelityPoint, FidelityResults, StabilityResults
from qswitch_suite.loading.resolve import Agents, resolve_agents
from qswitch_suite.reports.shown import finished
from qswitch_suite.stability_limit import stability
from qswitch_suite.storage.outputs import Outputs
from qswitch_suite.storage.results_folder import FILES, FORMAT_VERSION

_DEFAULT_TARGETS, _DEFAULT_SPAN = 8, 0.25  # of the way from fresh entanglements down to useless ones


def fidelity_trade(
    switch: SwitchSource,
    agents: Agents = "maxweight,price",
    *,
    targets: Sequence[float] | None = None,
    out: str | Path | None = None,
    force: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **search: Any,
) -> FidelityResults:
    """For each demanded fidelity: set the cut-offs, solve the capacity, and measure each agent's limit.

    Args:
        switch: anything that `qswitch_env.load_switch` takes, with a `memory_time`.
        agents: as for `compare`.
        targets: the fidelities demanded; by default eight, up to that of fresh entanglements.
        out: a folder for the table and the figure.
        force: replace files in `out` that are not ours, or that hold results of other settings.
        progress: gets the number of targets done, and in all.
        search: keywords of `stability`, such as `slots` and `jobs`.

    Returns:
        What `qswitch fidelity --json` prints. Rates are requests a slot, over all edges.
    """
    switch = load_switch(switch, any_unit=True)
    if np.isinf(switch.memory_time).all():
        raise QSwitchError(f"{switch.name} has no memory_time, so waiting costs no fidelity; give one (--memory-time)")
    asked = _default_targets(switch) if targets is None else np.ravel(targets).tolist()
    switches = dict(sorted({target: with_min_fidelity(switch, target) for target in asked}.items()))
    if not switches:
        raise QSwitchError("targets: give one or more fidelities")
    labels = [
        agent.label for agent in resolve_agents(agents, switch, search.get("mode"), search.get("allow_pickle", False))
    ]
    plain = {
        key: str(value)
        for key, value in search.items()
        if key in ("slots", "precision", "seed", "mode", "frame", "solver")
    }
    outputs = (
        Outputs(Path(out), FILES["fidelity"], [switch.to_dict(), labels, list(switches), plain], force) if out else None
    )
    if outputs:
        outputs.check()

    with outputs.held() if outputs else nullcontext(), progress_bar("fidelities") as show:
        searched: dict[Switch, StabilityResults] = {}  # near targets may set the same cut-offs
        for done, cut in enumerate(switches.values(), 1):
            searched[cut] = searched.get(cut) or stability(cut, agents, **search)
            show(done / len(switches))
            if progress:
                progress(done, len(switches))
        results = FidelityResults(
            format_version=FORMAT_VERSION,
            kind="fidelity",
            switch=switch.to_dict(),
            results=[_point(target, cut, searched[cut]) for target, cut in switches.items()],
            left_out=[problem for found in searched.values() for problem in found["left_out"]],
            failures=[problem for found in searched.values() for problem in found["failures"]],
            versions=versions(),
        )
        return finished(results, outputs)


def _default_targets(switch: Switch) -> list[float]:
    best = math.floor(1000 * fresh_fidelities(switch).min()) / 1000
    worst = best - _DEFAULT_SPAN * (best - 0.5**switch.largest_edge)
    return np.linspace(worst, best, _DEFAULT_TARGETS).round(3).tolist()


def _point(target: float, switch: Switch, found: StabilityResults) -> FidelityPoint:
    rate = found["capacity"] * float(switch.demand.sum())
    return FidelityPoint(
        min_fidelity=target,
        cutoffs={str(node): switch.node_values(v).get("cutoff") for v, node in enumerate(switch.nodes)},
        capacity=found["capacity"],
        load_basis=found["load_basis"],
        rate=rate,
        agents=[
            {**row, "rate": row["sustained"] * rate, "limit_rate": row["limit"] * rate} for row in found["results"]
        ],
    )
