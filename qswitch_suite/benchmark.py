"""`bench`: agents on a frozen set of tasks, each scored against the judge's runs on the same traffic."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qswitch_env.common.limits import MAX_SEEDS
from qswitch_env.common.values import checked_count
from qswitch_env.tasks import JUDGES, Task, task_set
from qswitch_suite.common.packages import versions
from qswitch_suite.common.results import BenchResults, BenchRow, TaskScore
from qswitch_suite.common.statistics import bootstrap_interval, interquartile_mean
from qswitch_suite.loading.agent_spec import AgentSpec
from qswitch_suite.loading.by_task import Entrants, agents_by_task
from qswitch_suite.loading.resolve import Agents
from qswitch_suite.storage.results_folder import FORMAT_VERSION, claimed_folder
from qswitch_suite.sweeps.measurements import runs_to_a_verdict
from qswitch_suite.sweeps.options import SweepOptions, takes_sweep_options
from qswitch_suite.sweeps.sweep import Job, Sweep

_LONGER = 4  # the last try at a verdict is this many times the judge's longest run


@takes_sweep_options
def bench(
    agents: Agents,
    tasks: str = "exact-v0",
    *,
    seeds: int = 1,
    options: SweepOptions,
) -> BenchResults:
    """Score agents on a frozen set of tasks.

    Args:
        agents: as for `compare`. In a name, {task} stands for each task, such as exact-v0/7, and {seed} for each
            training seed. An agent may also be a dict from each task's name to an agent, or to a list of them by seed.
        tasks: "exact-v0" or "large-v0".
        seeds: how many training seeds {seed} counts, from 0.

    Returns:
        What `qswitch bench --json` prints. A run's score is the judge's backlog over the agent's, or 0 if it is
        unstable. An agent that fails or is left out on any task gets no score.
    """
    chosen, seeds = task_set(tasks), checked_count("seeds", seeds, most=MAX_SEEDS)
    sweep = Sweep(options=options.for_schedulers(), workers=options.workers(), folder=options.folder)
    entrants = agents_by_task(agents, [task.switch for task in chosen], seeds, options.mode, options.allow_pickle)
    asked = {"frame": sweep.options.frame, "solver": options.solver and str(options.solver)}
    runs = [(label, members[0][0].mode, len(members[0])) for label, members in entrants.items()]
    plan = {"kind": "bench", "tasks": tasks, "asked": asked, "runs": runs}
    with claimed_folder(sweep.folder, plan, options.force) as outputs:
        rows = _scored_rows(sweep, chosen, entrants)
        results = BenchResults(
            format_version=FORMAT_VERSION, kind="bench", tasks=tasks, judge=JUDGES[tasks], results=rows, asked=asked,
            left_out=sweep.left_out, failures=sweep.failures, versions=versions(),
        )  # fmt: skip
        if outputs and rows:
            from qswitch_suite.reports.bench import write_bench  # Matplotlib and TensorBoard are slow to import

            write_bench(results, outputs)
    return results


def _scored_rows(sweep: Sweep, tasks: Sequence[Task], entrants: Entrants) -> list[BenchRow]:
    planned = {label: found for label, members in entrants.items() if (found := _jobs(sweep, tasks, members))}
    outcomes = iter(sweep.run([job for by_task in planned.values() for jobs in by_task for job in jobs]))
    rows = []
    for label, by_task in planned.items():
        runs_by_task_and_job = [[next(outcomes) for _ in jobs] for jobs in by_task]
        if all(runs for by_job in runs_by_task_and_job for runs in by_job):
            runs_by_task = [[run for runs in by_job for run in runs] for by_job in runs_by_task_and_job]
            rows.append(_row(label, by_task[0][0].agent.mode, list(map(_task_score, tasks, runs_by_task))))
    return rows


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
