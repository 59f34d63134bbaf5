"""`stability`: the highest load at which each agent's queues stay stable."""

from typing import cast

from qswitch_env.catalogue.loading import SwitchSource, load_switch
from qswitch_env.common.limits import MAX_SLOTS
from qswitch_env.common.values import checked_count
from qswitch_suite.common.results import StabilityResults, StabilityRow
from qswitch_suite.loading.resolve import Agents
from qswitch_suite.storage.results_folder import claimed_folder
from qswitch_suite.sweeps.experiment import Experiment
from qswitch_suite.sweeps.measurements import search_stability
from qswitch_suite.sweeps.options import SweepOptions, takes_sweep_options
from qswitch_suite.sweeps.run_lengths import search_slots, slowness
from qswitch_suite.sweeps.sweep import Job

_FULL_RUNS_A_SEARCH = 4


@takes_sweep_options
def stability(
    switch: SwitchSource,
    agents: Agents,
    *,
    slots: int | None = None,
    seed: int = 0,
    options: SweepOptions,
) -> StabilityResults:
    """Search the loads 0.01 to 0.99 for the highest that each agent holds.

    Args:
        switch, agents: as for `compare`.
        slots: the longest run. By default 8 million; fewer for slow agents, and more for slow hardware.
        seed: of the traffic.

    Returns:
        What `qswitch stability --json` prints. In each of "results", as shares of the capacity, "sustained" is
        the highest load shown stable, so it errs low, and "unstable_at" the lowest tried whose queues grew.
    """
    seed = checked_count("seed", seed, least=0)
    slots = None if slots is None else checked_count("slots", slots, least=10_000, most=MAX_SLOTS)
    experiment = Experiment.of(load_switch(switch, any_unit=True), agents, options)
    switch, capacity = experiment.scale.switch, experiment.scale.capacity
    lengths = [
        slots or search_slots(slowness(switch, capacity), experiment.slot_seconds(agent)) for agent in experiment.agents
    ]
    searches = list(zip(experiment.agents, lengths, strict=True))
    plan = experiment.plan(
        "stability", [seed], [(agent.label, None, length) for agent, length in searches], slots=slots
    )
    with claimed_folder(experiment.folder, plan, options.force) as outputs:
        entered = [
            Job(search_stability, agent, switch, arguments=(capacity, seed, length), seconds=seconds)
            for agent, length in searches
            if (seconds := experiment.cost(agent, switch, None, _FULL_RUNS_A_SEARCH * length)) is not None
        ]
        outcomes = zip(entered, experiment.run(entered), strict=True)
        rows = [
            cast(StabilityRow, {"agent": job.agent.label, "mode": job.agent.mode, **found})
            for job, found in outcomes
            if found
        ]
        results: StabilityResults = {**experiment.context(plan), "kind": "stability", "results": rows}
        if outputs and rows:
            from qswitch_suite.reports.writing import write_stability  # Matplotlib is slow to import

            write_stability(results, outputs)
    return results
