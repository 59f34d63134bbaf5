"""The benchmark's output folder: tables, a score matrix, figures and TensorBoard logs."""

import io
import math
from pathlib import Path
from zipfile import ZipFile

import numpy as np

from qswitch_env.catalogue.loading import load_switch
from qswitch_env.common.limits import MAX_SLOTS
from qswitch_env.common.storage import write_atomically, write_json
from qswitch_suite.common.results import BenchResults
from qswitch_suite.common.scores import score_matrix
from qswitch_suite.reports.bench import (
    budgets_of,
    curves_of,
    heading,
    number_of,
    remarks,
    score_table,
    task_table,
    with_distinct_names,
)
from qswitch_suite.reports.bench_figures import draw_learning, draw_profile, draw_tasks
from qswitch_suite.reports.records import tables_of
from qswitch_suite.reports.summaries import problem_line
from qswitch_suite.reports.tables import as_csv, as_documents
from qswitch_suite.reports.tensorboard_logs import FIRST_GROUP, TensorBoardLogger, clear_logs
from qswitch_suite.storage.outputs import Outputs

_STEPS_A_TASK, _STEPS_TO_SETTLE = 100, 16  # TensorBoard's smoothing has forgotten the last task by then


def write_bench(results: BenchResults, outputs: Outputs) -> None:
    notes = [*heading(results), *remarks(results), *(f"Failed: {problem_line(each)}" for each in results["failures"])]
    distinct = with_distinct_names(results)
    with outputs.staged() as folder:
        write_json(folder / "results.json", results, indent=None)
        for ending, text in as_documents(
            notes, {"Results": score_table(results), "By task": task_table(distinct)}
        ).items():
            write_atomically(folder / f"results{ending}", text)
        for name, records in tables_of(results).items():
            write_atomically(folder / f"{name}.csv", as_csv(records))
        write_atomically(folder / "scores.npz", _archive(distinct))
        draw_profile(distinct, folder / "profile")
        draw_tasks(distinct, folder / "tasks")
        if len(budgets_of(results)) > 1:
            draw_learning(results, folder / "learning")
    clear_logs(outputs.folder)
    _log(distinct, outputs.folder)
    _log_by_steps(results, outputs.folder)


def _archive(results: BenchResults) -> bytes:
    """As `numpy.savez` writes it, which would refuse an agent named "file". The version is the zip's comment."""
    content = io.BytesIO()
    with ZipFile(content, "w") as archive:
        archive.comment = f"format_version {results['format_version']}".encode()
        for row in results["results"]:
            with archive.open(f"{row['agent']}.npy", "w") as file:
                np.save(file, score_matrix(row["tasks"]))
    return content.getvalue()


def _chart_group(results: BenchResults) -> str:
    return results["tasks"] + "_partial" * results["partial"] + "_throughput" * (results["score"] == "throughput")


def _log_by_steps(results: BenchResults, folder: Path) -> None:
    """Each learner's score by budget, and each agent's as a level line."""
    budgets = budgets_of(results)
    for agent, rows in curves_of(results).items() if budgets else ():
        with TensorBoardLogger(folder, agent, resume_after=MAX_SLOTS) as logger:
            for row in rows:
                for steps in [row["steps"]] if row["steps"] else budgets:
                    logger.line_to(steps, {f"{_chart_group(results)}/score_by_steps": row["score"]})


def _log(results: BenchResults, folder: Path) -> None:
    """Task n is level from step 100 n to the next task. In the profile the step is the score in thousandths."""
    name = _chart_group(results)
    for row in results["results"]:
        with TensorBoardLogger(folder, row["agent"]) as logger:
            overall = {"score": row["score"], "worst": row["worst"]["score"], **row["families"]}
            logger.log(0, {f"{name}/{key}": value for key, value in overall.items()})
            for task in row["tasks"]:
                figures = {f"{name}_by_task/score": task["score"]}
                if results["score"] == "throughput":
                    figures[f"{FIRST_GROUP}/limit_by_task"] = task["score"]
                else:
                    served = np.mean([run["throughput"] for run in task["runs"]])
                    figures[f"{FIRST_GROUP}/share_served_by_task"] = served / load_switch(task["task"]).demand.sum()
                    figures[f"{name}_by_task/backlog"] = math.nan if task["backlog"] is None else task["backlog"]
                for step in (*range(_STEPS_TO_SETTLE), _STEPS_A_TASK - 1):
                    logger.log(_STEPS_A_TASK * number_of(task) + step, figures)
            scores = score_matrix(row["tasks"])
            for thousandths in range(0, 1501, 2):
                logger.log(thousandths, {f"{name}/profile": float((scores > thousandths / 1000).mean())})
