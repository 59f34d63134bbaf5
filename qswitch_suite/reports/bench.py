"""The benchmark's results as tables, figures, TensorBoard logs and a score matrix."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from qswitch_env.common.arrays import Floats
from qswitch_env.common.storage import write_atomically, write_json
from qswitch_env.errors import printable
from qswitch_env.simulation.limit import PRECISION
from qswitch_suite.common.results import BenchResults, BenchRow, TaskScore
from qswitch_suite.reports.plotting import colours_for, drawing
from qswitch_suite.reports.summaries import longer_side, mode_lines, problem_line
from qswitch_suite.reports.tables import Table, as_csv, as_documents
from qswitch_suite.reports.tensorboard_logs import TensorBoardLogger, clear_logs
from qswitch_suite.storage.outputs import Outputs

_DOUBTS: dict[str, tuple[str, Callable[[dict[str, Any]], bool]]] = {
    "backlog": (
        "{agent}: no verdict in the longest runs on {tasks}; scored by their backlog.",
        lambda run: run["stable"] is None,
    ),
    "throughput": (
        "{agent}: the limit's interval is wider than ±0.01 on {tasks}.",
        lambda run: longer_side(run["limit"], run["interval"]) > PRECISION,
    ),
}


def heading(results: BenchResults) -> list[str]:
    if results["score"] == "throughput":
        return [
            f"{results['tasks']}: a task's score is the agent's limit, as a share of {results['judge']}.",
            "The score is the interquartile mean over tasks, with its 95% interval.",
        ]
    return [
        f"{results['tasks']}: a run scores {results['judge']}'s backlog over the agent's, and 0 if it is unstable.",
        "The score is the interquartile mean over tasks and runs, with its 95% bootstrap interval.",
    ]


def remarks(results: BenchResults) -> list[str]:
    lines = mode_lines(results["results"]) + doubts(results) + guarantee_lines(results)
    return lines + [f"Left out: {problem_line(problem)}" for problem in results["left_out"]]


def doubts(results: BenchResults) -> list[str]:
    line, is_doubtful = _DOUBTS[results["score"]]
    return [
        line.format(agent=row["agent"], tasks=", ".join(names))
        for row in results["results"]
        if (names := [task["task"] for task in row["tasks"] if any(map(is_doubtful, task["runs"]))])
    ]


def guarantee_lines(results: BenchResults) -> list[str]:
    """What the paper's schedulers carry, beside what its theorem promises."""
    lines = []
    for row in results["results"]:
        pairs = [(task["score"], promised) for task in row["tasks"] if (promised := task.get("guarantee")) is not None]
        if pairs:
            carried, guaranteed = np.transpose(pairs)
            lines.append(
                f"{row['agent']}: on the {len(pairs)} tasks with a guarantee it carries {carried.mean():.3f} on "
                f"average, where {guaranteed.mean():.3f} is guaranteed. "
                f"Its least lead is {min(carried - guaranteed):+.3f}."
            )
    return lines


def score_table(results: BenchResults) -> Table:
    families = list(results["results"][0]["families"])
    rows = [
        [
            row["agent"],
            f"{row['score']:.3f}",
            "{:.3f} to {:.3f}".format(*row["interval"]),
            f"{row['worst']['score']:.2f} ({row['worst']['task'].rpartition('/')[2]})",
            *(f"{row['families'][family]:.3f}" for family in families),
        ]
        for row in sorted(results["results"], key=lambda row: -row["score"])
    ]
    return Table(["agent", "score", "interval", "worst (task)", *families], rows)


def task_table(results: BenchResults) -> Table:
    by_task = zip(*(row["tasks"] for row in results["results"]), strict=True)
    rows = [[own[0]["task"], own[0]["family"], *map(_task_cell, own)] for own in by_task]
    return Table(["task", "family", *(row["agent"] for row in results["results"])], rows, 2)


def _task_cell(task: TaskScore) -> str:
    guarantee = task.get("guarantee")
    return f"{task['score']:.3f}" + ("" if guarantee is None else f" (guarantee {guarantee:.3f})")


def score_matrix(row: BenchRow) -> Floats:
    """Runs × tasks."""
    return np.transpose([[run["score"] for run in task["runs"]] for task in row["tasks"]])


def write_bench(results: BenchResults, outputs: Outputs) -> None:
    notes = [*heading(results), *remarks(results), *(f"Failed: {problem_line(each)}" for each in results["failures"])]
    with outputs.staged() as folder:
        write_json(folder / "results.json", results, indent=None)
        for ending, text in as_documents(
            notes, {"Results": score_table(results), "By task": task_table(results)}
        ).items():
            write_atomically(folder / f"results{ending}", text)
        for name, records in _records(results).items():
            versioned = [record | {"format_version": results["format_version"]} for record in records]
            write_atomically(folder / f"{name}.csv", as_csv(versioned))
        write_atomically(folder / "scores.npz", _archive(results))
        draw_profile(results, folder / "profile")
        draw_tasks(results, folder / "tasks")
    _log(results, outputs.folder)


def draw_profile(results: BenchResults, place: Path) -> None:
    rows = sorted(results["results"], key=lambda row: -row["score"])
    colours, top = colours_for(row["agent"] for row in rows), max(1, *(score_matrix(row).max() for row in rows))
    with drawing(place, 8, 4.5) as figure:
        axes = figure.subplots()
        for row in rows:
            scores = np.sort(score_matrix(row), axis=None)
            label = f" {printable(row['agent'])} {row['score']:.2f}"
            axes.step(
                np.append(0, scores),
                np.linspace(1, 0, len(scores) + 1),
                where="post",
                color=colours[row["agent"]],
                label=label,
            )
        axes.axvline(1, color="grey", linestyle="--", linewidth=1)
        axes.set(title=f"{results['tasks']}: performance profile", xlim=(0, 1.03 * top), ylim=(0, 1.02))
        axes.set(xlabel=f"score τ (1 is {results['judge']})", ylabel="share of runs that score above τ")
        figure.legend(loc="outside right center")


def draw_tasks(results: BenchResults, place: Path) -> None:
    rows, tasks = results["results"], results["results"][0]["tasks"]
    colours = colours_for(row["agent"] for row in rows)
    with drawing(place, 8, 1.5 + 0.22 * len(tasks)) as figure:
        axes = figure.subplots()
        for row in rows:
            scores = [task["score"] for task in row["tasks"]]
            axes.plot(
                scores,
                range(len(tasks)),
                "o",
                markersize=5,
                alpha=0.8,
                color=colours[row["agent"]],
                label=" " + printable(row["agent"]),
            )
        axes.set_yticks(range(len(tasks)), [f"{task['family']} {index}" for index, task in enumerate(tasks)])
        axes.axvline(1, color="grey", linestyle="--", linewidth=1)
        axes.set(
            title=f"{results['tasks']}: each task",
            xlabel=f"score (1 is {results['judge']})",
            ylim=(len(tasks) - 0.4, -0.6),
        )
        figure.legend(loc="outside right center")


def _records(results: BenchResults) -> dict[str, list[dict[str, Any]]]:
    rows = results["results"]
    runs = [
        ({"agent": row["agent"], "task": task["task"], "family": task["family"], "run": number}, run)
        for row in rows
        for task in row["tasks"]
        for number, run in enumerate(task["runs"])
    ]
    return {
        "results": [
            {"agent": row["agent"], "mode": row["mode"], "score": row["score"]}
            | dict(zip(("score_low", "score_high"), row["interval"], strict=True))
            | {"mean": row["mean"], "worst_task": row["worst"]["task"], "worst_score": row["worst"]["score"]}
            | row["families"]
            for row in rows
        ],
        "tasks": [who | _run_columns(run) for who, run in runs],
        "edges": [
            who | {"edge": e, "throughput": rate}
            for who, run in runs
            for e, rate in enumerate(run["throughput_by_edge"])
        ],
    }


def _run_columns(run: dict[str, Any]) -> dict[str, Any]:
    columns = {key: value for key, value in run.items() if key not in ("throughput_by_edge", "interval")}
    return columns | dict(zip(("limit_low", "limit_high"), run.get("interval", ()), strict=False))


def _archive(results: BenchResults) -> bytes:
    """As `numpy.savez` writes it, which would refuse an agent named "file". The version is the zip's comment."""
    content = io.BytesIO()
    with ZipFile(content, "w") as archive:
        archive.comment = f"format_version {results['format_version']}".encode()
        for row in results["results"]:
            with archive.open(f"{row['agent']}.npy", "w") as file:
                np.save(file, score_matrix(row))
    return content.getvalue()


def _log(results: BenchResults, folder: Path) -> None:
    """The step is the task's number, or for the profile the score in percent."""
    clear_logs(folder)
    name = results["tasks"] + ("_throughput" if results["score"] == "throughput" else "")
    for row in results["results"]:
        with TensorBoardLogger(folder, row["agent"]) as logger:
            overall = {"score": row["score"], "worst": row["worst"]["score"], **row["families"]}
            logger.log(0, {f"{name}/{key}": value for key, value in overall.items()})
            for step, task in enumerate(row["tasks"]):
                figures = {
                    "score": task["score"],
                    "backlog": task["backlog"],
                    "throughput": np.mean([run["throughput"] for run in task["runs"]]),
                }
                logger.log(
                    step, {f"{name}_by_task/{key}": float(value) for key, value in figures.items() if value is not None}
                )
            for percent in range(0, 151, 2):
                logger.log(percent, {f"{name}/profile": float((score_matrix(row) > percent / 100).mean())})
