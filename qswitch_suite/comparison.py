"""Agents × loads × seeds, on paired arrivals."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from baselines.frames import DEFAULT_FRAME
from baselines.value_iteration import MEMORY_LIMIT
from qswitch_env import QSwitchError, load_switch, paired_difference, summarize
from qswitch_env.loading import SwitchSource
from qswitch_env.trace import BATCHES, Trace
from qswitch_env.values import checked_count, checked_positive
from qswitch_suite.measurements import trace_runs
from qswitch_suite.roster import Tuning, resolve_agents
from qswitch_suite.study import TIME_LIMIT, Study, results_folder
from qswitch_suite.sweep import Workers
from qswitch_suite.yardstick import Yardstick

_Runs = dict[tuple[float, str], list[Trace]]


def compare(
    switch: SwitchSource,
    agents: str | Sequence[Any] | Mapping[str, Any],
    *,
    loads: Sequence[float] | None = None,
    slots: int = 1_000_000,
    seeds: int = 1,
    seed: int = 0,
    frame: int | str = DEFAULT_FRAME,
    solver: str | None = None,
    out: str | Path | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    memory_limit: float = MEMORY_LIMIT,
    time_limit: float = TIME_LIMIT,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Run every agent on the same arrivals, and return what `qswitch compare --json` prints.

    Args:
        agents: a list, or a dict by label, of names as the command takes them or of anything that
            `qswitch_env.as_scheduler` takes. Python objects run in this process, and are never cached.
        loads: shares of the capacity; by default the switch's own demand.
        slots: measured in each run, after a tenth as many of warm-up.
        seeds: how many runs, with seeds from `seed` on.
        out: a folder for tables, figures, TensorBoard logs, and finished cells to go on from.
        jobs, cluster: local processes (default: one a core), or a Dask scheduler's address.
        time_limit: a run estimated to take more seconds is left out.
        progress: gets the number of cells done, and in all.

    An agent that fails is listed under "failures", and one that is too large under "left_out".
    """
    switch, tuning = load_switch(switch), Tuning(frame, solver, memory_limit)
    first = checked_count("seed", seed, least=0)
    run_seeds = list(range(first, first + checked_count("seeds", seeds)))
    slots = checked_count("slots", slots, least=BATCHES)
    loads = None if loads is None else [checked_positive("load", load) for load in np.ravel(loads).tolist()]
    if loads is not None and not 0 < len(loads) == len(set(loads)):
        raise QSwitchError("load: give one or more, and none twice")
    roster, workers = resolve_agents(agents, switch), Workers(jobs, cluster, progress)
    yardstick = Yardstick.of(switch, memory_limit)
    for load in loads or ():
        yardstick.at_load(load)  # before the folder is made
    study = Study(yardstick, roster, tuning, workers, results_folder(out), checked_positive("time_limit", time_limit))
    results = run_comparison(study, loads, slots, run_seeds)
    if study.folder and results["results"]:
        from qswitch_suite.reports import write_comparison  # Matplotlib and TensorBoard are slow to import

        write_comparison(results, study.folder)
    return results


def run_comparison(
    study: Study,
    loads: Sequence[float] | None,
    slots: int,
    seeds: Sequence[int],
    validation: tuple[int, int] | None = None,
) -> dict[str, Any]:
    """With `validation`, a (seed, slots), each row also holds that run's throughput and backlog."""
    yardstick = study.yardstick
    switches = (
        {load: yardstick.at_load(load) for load in loads} if loads else {1 / yardstick.capacity: yardstick.switch}
    )
    places, cells = [], []
    for load, switch in switches.items():
        for agent in study.agents:
            seconds = study.cost(agent, switch, load, lambda per_slot: slots)
            for seed in seeds if seconds is not None else ():
                lengths = [(seed, slots), validation] if validation else [(seed, slots)]
                places.append((load, agent, seed))
                cells.append(study.cell(trace_runs, agent, switch, seconds or 0, lengths))

    runs: _Runs = defaultdict(list)
    extras = {}
    for (load, agent, seed), outcome in zip(places, study.run(cells), strict=True):
        if study.succeeded(outcome, agent, load=load, seed=seed):
            runs[load, agent.label].append(Trace.from_dict(outcome.value[0]))
            if validation:
                metrics = summarize(Trace.from_dict(outcome.value[1]))
                extras[load, agent.label] = {
                    "validation": {"throughput": metrics.throughput, "backlog": metrics.observed_backlog}
                }
    # A row from fewer seeds than the others would not be paired with them.
    runs = {key: traces for key, traces in runs.items() if len(traces) == len(seeds)}
    rows = {key: _row(*key, traces) | extras.get(key, {}) for key, traces in runs.items()}
    differences = _differences(runs, rows)
    for row in rows.values():
        optimum = rows.get((row["load"], "optimal"), {}).get("backlog")
        row["gap"] = row["backlog"] / optimum - 1 if optimum and row["backlog"] is not None else None
    return study.results(
        "comparison", results=list(rows.values()), differences=differences, slots=slots, seeds=list(seeds)
    )


def _row(load: float, label: str, traces: list[Trace]) -> dict[str, Any]:
    row = {"agent": label, "load": load, "demand": float(traces[0].demand.sum()), **asdict(summarize(traces))}
    if load > 1 + 1e-6:  # no run can be stable there, however calm it looked
        row |= dict.fromkeys(("backlog", "delay", "delay_p95", "delay_p99")) | {"stable": False}
        row["intervals"] |= {"backlog": None, "delay": None}
    row["intervals"] = {key: interval and list(interval) for key, interval in row["intervals"].items()}
    row["timeline"] = {
        "slots": traces[0].window_ends.tolist(),
        "backlog": np.mean([trace.window_backlog for trace in traces], axis=0).round(4).tolist(),
        "throughput": np.mean([trace.window_throughput for trace in traces], axis=0).round(6).tolist(),
    }
    return row


def _differences(runs: _Runs, rows: Mapping[tuple[float, str], dict[str, Any]]) -> list[dict[str, Any]]:
    """Each agent less each earlier one, at each load."""
    found = []
    for earlier, later in combinations(runs, 2):
        if earlier[0] == later[0]:
            pairs = paired_difference(runs[later], runs[earlier])
            if not (rows[earlier]["stable"] and rows[later]["stable"]):
                pairs["backlog"] = pairs["backlog_ratio"] = None
            means = {key: pair and pair[0] for key, pair in pairs.items()}
            intervals = {key: pair and list(pair[1]) for key, pair in pairs.items()}
            found.append({"agent": later[1], "versus": earlier[1], "load": later[0], **means, "intervals": intervals})
    return found
