"""The benchmark: agents on a frozen set of tasks, each scored against the judge's runs on the same traffic."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from baselines.common.frames import DEFAULT_FRAME
from baselines.exact.value_iteration import MEMORY_LIMIT
from qswitch_env.common.limits import MAX_SEEDS
from qswitch_env.common.values import checked_count
from qswitch_env.schedulers.policies.runs import independent_runs
from qswitch_env.tasks import JUDGES, Task, task_set
from qswitch_suite.common.packages import versions
from qswitch_suite.common.results import BenchResults, BenchRow, TaskScore
from qswitch_suite.common.statistics import bootstrap_interval, interquartile_mean
from qswitch_suite.loading.agent_spec import AgentSpec, SchedulerOptions
from qswitch_suite.loading.by_task import agents_by_task
from qswitch_suite.loading.resolve import Agents
from qswitch_suite.storage.results_folder import FORMAT_VERSION, claim_folder
from qswitch_suite.sweeps.measurements import runs_to_a_verdict
from qswitch_suite.sweeps.sweep import Job, Sweep
from qswitch_suite.sweeps.workers import TIME_LIMIT, Workers

_LONGER = 4  # the last try at a verdict is this many times the judge's longest run


@independent_runs()
def bench(
    agents: Agents,
    tasks: str = "exact-v0",
    *,
    seeds: int = 1,
    mode: str | None = None,
    plain: bool = False,
    allow_pickle: bool = False,
    frame: int | str = DEFAULT_FRAME,
    solver: str | None = None,
    out: str | Path | None = None,
    force: bool = False,
    jobs: int | None = None,
    cluster: str | None = None,
    memory_limit: float = MEMORY_LIMIT,
    time_limit: float = TIME_LIMIT,
    progress: Callable[[int, int], None] | None = None,
) -> BenchResults:
    """Score agents on a frozen set of tasks.

    Args:
        agents: as for `compare`. In a name, {task} stands for each task, such as exact-v0/7, and {seed} for each
            training seed. An agent may also be a dict from each task's name to an agent, or to a list of them by seed.
        tasks: "exact-v0" or "large-v0".
        seeds: how many training seeds {seed} counts, from 0.
        mode, plain, allow_pickle, frame, solver, out, force, jobs, cluster, memory_limit, time_limit, progress: as
            for `compare`.

    Returns:
        What `qswitch bench --json` prints. A run's score is the judge's backlog over the agent's, or 0 if it is
        unstable. An agent that fails or is left out on any task gets no score.
    """
    chosen, seeds = task_set(tasks), checked_count("seeds", seeds, most=MAX_SEEDS)
    options, workers = (
        SchedulerOptions(frame, solver, memory_limit, plain),
        Workers(jobs, cluster, progress, time_limit),
    )
    entrants = agents_by_task(agents, [task.switch for task in chosen], seeds, mode, allow_pickle)
    sweep = Sweep(options=options, workers=workers, folder=None if out is None else Path(out))
    asked = {"frame": options.frame, "solver": solver and str(solver)}
    runs = [(label, members[0][0].mode, len(members[0])) for label, members in entrants.items()]
    plan = {"kind": "bench", "tasks": tasks, "asked": asked, "runs": runs}
    outputs = claim_folder(sweep.folder, plan, force) if sweep.folder else None

    with outputs.held() if outputs else nullcontext():
        planned = {label: found for label, members in entrants.items() if (found := _jobs(sweep, chosen, members))}
        values = iter(sweep.run([job for by_task in planned.values() for own in by_task for job in own]))
        rows = []
        for label, by_task in planned.items():
            measured = [[next(values) for _ in own] for own in by_task]
            if all(map(all, measured)):
                scores = [
                    _task_score(task, [run for part in own for run in part])
                    for task, own in zip(chosen, measured, strict=True)
                ]
                rows.append(_row(label, by_task[0][0].agent.mode, scores))
        results = BenchResults(
            format_version=FORMAT_VERSION, kind="bench", tasks=tasks, judge=JUDGES[tasks], results=rows, asked=asked,
            left_out=sweep.left_out, failures=sweep.failures, versions=versions(),
        )  # fmt: skip
        if outputs and rows:
            from qswitch_suite.reports.bench import write_bench  # Matplotlib and TensorBoard are slow to import

            write_bench(results, outputs)
    return results


def _jobs(sweep: Sweep, tasks: Sequence[Task], members: Sequence[Sequence[AgentSpec]]) -> list[list[Job]] | None:
    """By task. One agent runs on each of the frozen seeds; of several, each takes the next."""
    found = []
    for task, agents in zip(tasks, members, strict=True):
        seeds, lengths = list(task.judge), sorted(next(iter(task.judge.values())))
        shares = [seeds] if len(agents) == 1 else [[seeds[place % len(seeds)]] for place in range(len(agents))]
        own, where = [], f" (on {task.switch.name})"
        for agent, share in zip(agents, shares, strict=True):
            seconds = sweep.cost(agent, task.switch, None, len(share) * lengths[0])
            if seconds is None:
                sweep.left_out[-1]["reason"] += where
                return None
            arguments = share, [*lengths, _LONGER * lengths[-1]], sweep.workers.time_limit / len(share)
            own.append(Job(runs_to_a_verdict, agent, task.switch, arguments=arguments, seconds=seconds, where=where))
        found.append(own)
    return found


def _task_score(task: Task, runs: Sequence[Mapping[str, Any]]) -> TaskScore:
    scored = []
    for run in runs:
        by_length = task.judge[run["seed"]]
        judge = by_length.get(run["slots"], by_length[max(by_length)])
        scored.append(
            {**run, "judge": judge, "score": 0.0 if run["stable"] is False else judge / run["observed_backlog"]}
        )
    score, backlog, judge = (
        float(np.mean([run[key] for run in scored])) for key in ("score", "observed_backlog", "judge")
    )
    is_unstable = any(run["stable"] is False for run in scored)
    return TaskScore(
        task=task.switch.name,
        family=task.family,
        score=score,
        backlog=None if is_unstable else backlog,
        judge=judge,
        runs=scored,
    )


def _row(label: str, mode: str | None, tasks: list[TaskScore]) -> BenchRow:
    scores = np.transpose([[run["score"] for run in task["runs"]] for task in tasks])
    families, worst = np.array([task["family"] for task in tasks]), min(tasks, key=lambda task: task["score"])
    return BenchRow(
        agent=label,
        mode=mode,
        score=interquartile_mean(scores),
        interval=bootstrap_interval(scores),
        mean=float(scores.mean()),
        worst={"task": worst["task"], "score": worst["score"]},
        families={
            family: interquartile_mean(scores[:, families == family]) for family in dict.fromkeys(families.tolist())
        },
        tasks=tasks,
    )
