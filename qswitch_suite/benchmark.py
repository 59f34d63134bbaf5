"""`bench`: agents on a frozen set of tasks, scored by their backlog or by their throughput limit."""

from collections.abc import Sequence

import numpy as np

from qswitch_env.common.arrays import Floats
from qswitch_env.common.limits import MAX_SEEDS
from qswitch_env.common.values import checked_count
from qswitch_env.errors import QSwitchError, unknown
from qswitch_env.tasks import Task, task_set
from qswitch_suite.common.packages import versions
from qswitch_suite.common.results import BenchResults, BenchRow, TaskScore
from qswitch_suite.common.statistics import bootstrap_interval, interquartile_mean, propagated_interval
from qswitch_suite.loading.agent_spec import AgentSpec
from qswitch_suite.loading.by_task import Entrants, agents_by_task
from qswitch_suite.loading.resolve import Agents
from qswitch_suite.storage.results_folder import FORMAT_VERSION, claimed_folder
from qswitch_suite.sweeps.options import SweepOptions, takes_sweep_options
from qswitch_suite.sweeps.sweep import Job, Sweep
from qswitch_suite.sweeps.task_scores import SCORES, Score


@takes_sweep_options
def bench(
    agents: Agents,
    tasks: str = "exact-v0",
    *,
    seeds: int = 1,
    score: str = "backlog",
    options: SweepOptions,
) -> BenchResults:
    """Score agents on a frozen set of tasks.

    Args:
        agents: as for `compare`. In a name, {task} stands for each task, such as exact-v0/7, and {seed} for each
            training seed. An agent may also be a dict from each task's name to an agent, or to a list of them by seed.
        tasks: "exact-v0", "fibre-v0" or "large-v0".
        seeds: how many training seeds {seed} counts, from 0.
        score: "backlog" is the judge's backlog over the agent's, or 0 if it is unstable. "throughput" is the
            agent's limit, as a share of the exact capacity or else of the LP bound.

    Returns:
        What `qswitch bench --json` prints. An agent that fails or is left out on any task gets no score.
    """
    if not isinstance(score, str) or score not in SCORES:
        raise QSwitchError(unknown("score", score, SCORES))
    chosen, seeds = task_set(tasks), checked_count("seeds", seeds, most=MAX_SEEDS)
    sweep = Sweep(options=options.for_schedulers(), workers=options.workers(), folder=options.folder)
    entrants = agents_by_task(agents, [task.switch for task in chosen], seeds, options.mode, options.allow_pickle)
    asked = {"frame": sweep.options.frame, "solver": options.solver and str(options.solver)}
    runs = [(label, members[0][0].mode, len(members[0])) for label, members in entrants.items()]
    plan = {"kind": "bench", "tasks": tasks, "score": score, "asked": asked, "runs": runs}
    with claimed_folder(sweep.folder, plan, options.force) as outputs:
        scoring = SCORES[score](sweep)
        rows = _scored_rows(sweep, scoring, chosen, entrants)
        results = BenchResults(
            format_version=FORMAT_VERSION, kind="bench", tasks=tasks, score=score, judge=scoring.judge(tasks, chosen),
            results=rows, asked=asked, left_out=sweep.left_out, failures=sweep.failures, versions=versions(),
        )  # fmt: skip
        if outputs and rows:
            from qswitch_suite.reports.bench import write_bench  # Matplotlib and TensorBoard are slow to import

            write_bench(results, outputs)
    return results


def _scored_rows(sweep: Sweep, scoring: Score, tasks: Sequence[Task], entrants: Entrants) -> list[BenchRow]:
    planned = {label: found for label, members in entrants.items() if (found := _jobs(sweep, scoring, tasks, members))}
    outcomes = iter(sweep.run([job for by_task in planned.values() for jobs in by_task for job in jobs]))
    rows = []
    for label, jobs_by_task in planned.items():
        outcomes_by_task = [[next(outcomes) for _ in jobs] for jobs in jobs_by_task]
        if all(map(all, outcomes_by_task)):
            scored = list(map(scoring.of_task, tasks, jobs_by_task, outcomes_by_task))
            rows.append(_row(label, [job.agent for jobs in jobs_by_task for job in jobs], scored))
    return rows


def _jobs(
    sweep: Sweep, scoring: Score, tasks: Sequence[Task], members: Sequence[Sequence[AgentSpec]]
) -> list[list[Job]] | None:
    """By task. One agent gets all the frozen seeds; of several, each takes the next."""
    found = []
    for task, agents in zip(tasks, members, strict=True):
        seeds = list(task.judge)
        shares = [seeds] if len(agents) == 1 else [[seeds[place % len(seeds)]] for place in range(len(agents))]
        own, where = [], f" (on {task.switch.name})"
        for agent, share in zip(agents, shares, strict=True):
            job = scoring.job(task, agent, share)
            if job is None:
                sweep.left_out[-1]["reason"] += where
                return None
            own.append(job._replace(where=where))
        found.append(own)
    return found


def _interval(scores: Floats, tasks: Sequence[TaskScore]) -> list[float]:
    """A single run a task cannot be drawn again, but it has an interval of its own."""
    if len(scores) > 1:
        return bootstrap_interval(scores)
    return propagated_interval(scores[0], np.array([task["runs"][0]["interval"] for task in tasks]))


def _row(label: str, agents: Sequence[AgentSpec], tasks: list[TaskScore]) -> BenchRow:
    scores = np.transpose([[run["score"] for run in task["runs"]] for task in tasks])
    families, worst = np.array([task["family"] for task in tasks]), min(tasks, key=lambda task: task["score"])
    return BenchRow(
        agent=label,
        mode=agents[0].mode,
        network=agents[0].network if len({agent.network for agent in agents}) == 1 else None,
        score=interquartile_mean(scores),
        interval=_interval(scores, tasks),
        mean=float(scores.mean()),
        worst={"task": worst["task"], "score": worst["score"]},
        families={
            family: interquartile_mean(scores[:, families == family]) for family in dict.fromkeys(families.tolist())
        },
        tasks=tasks,
    )
