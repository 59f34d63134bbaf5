"""The benchmark's results as tables, figures, TensorBoard logs and a score matrix."""

import io
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from qswitch_env.common.arrays import Floats
from qswitch_env.common.storage import write_atomically, write_json
from qswitch_env.errors import printable
from qswitch_suite.common.results import BenchResults, BenchRow
from qswitch_suite.reports.plotting import colours_for, drawing
from qswitch_suite.reports.summaries import mode_lines, problem_line
from qswitch_suite.reports.tables import Table, as_csv, as_documents
from qswitch_suite.reports.tensorboard_logs import TensorBoardLogger, clear_logs
from qswitch_suite.storage.outputs import Outputs


def heading(results: BenchResults) -> list[str]:
    return [
        f"{results['tasks']}: a run scores {results['judge']}'s backlog over the agent's, and 0 if it is unstable.",
        "The score is the interquartile mean over tasks and runs, with its 95% bootstrap interval.",
    ]


def remarks(results: BenchResults) -> list[str]:
    lines = mode_lines(results["results"])
    for row in results["results"]:
        if undecided := [task["task"] for task in row["tasks"] if any(run["stable"] is None for run in task["runs"])]:
            lines.append(
                f"{row['agent']}: no verdict in the longest runs on {', '.join(undecided)}; scored by their backlog."
            )
    return lines + [f"Left out: {problem_line(problem)}" for problem in results["left_out"]]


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
    rows = [[own[0]["task"], own[0]["family"], *(f"{task['score']:.3f}" for task in own)] for own in by_task]
    return Table(["task", "family", *(row["agent"] for row in results["results"])], rows, 2)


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
            write_atomically(
                folder / f"{name}.csv",
                as_csv([record | {"format_version": results["format_version"]} for record in records]),
            )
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
        "tasks": [who | {key: value for key, value in run.items() if key != "throughput_by_edge"} for who, run in runs],
        "edges": [
            who | {"edge": e, "throughput": rate}
            for who, run in runs
            for e, rate in enumerate(run["throughput_by_edge"])
        ],
    }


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
    name = results["tasks"]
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
