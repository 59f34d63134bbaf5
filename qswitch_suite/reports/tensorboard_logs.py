"""TensorBoard logs, one run an agent, written without torch."""

import time
from collections.abc import Mapping
from pathlib import Path
from types import TracebackType
from typing import Self

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.event_file_writer import EventFileWriter

from qswitch_suite.common.results import ComparisonResults, ComparisonRow
from qswitch_suite.reports.summaries import entry, has_value, limits_of, loses_fidelity, served_at
from qswitch_suite.storage.tensorboard_paths import EVENTS_SUFFIX, TENSORBOARD_FOLDER, our_event_files, run_name

_FIGURES = ("throughput", "backlog", "fidelity")
CHARTS = {
    **{key: f"comparison/{key}" for key in (*_FIGURES, "limit")},
    **{f"sampled_{key}": f"comparison_sampled/{key}" for key in _FIGURES},
}
_MOST_EDGE_CHARTS = 10
_FINAL, _BY_LOAD = "final", "by_load_percent"
_AFTER_TRAINING = (_FINAL, _BY_LOAD)  # a resumed run measures these again


class TensorBoardLogger:
    """One agent's run. It starts empty, or with `resume_after` keeps what was logged up to that step."""

    def __init__(self, folder: Path, label: str, resume_after: int | None = None) -> None:
        place = folder / TENSORBOARD_FOLDER / run_name(label)
        earlier = our_event_files(place)
        self._writer = EventFileWriter(str(place), flush_secs=2, filename_suffix=EVENTS_SUFFIX)
        # A running TensorBoard drops the points that it holds at any START but the first.
        for _ in range(2):
            self._writer.add_event(
                Event(wall_time=time.time(), step=0, session_log=SessionLog(status=SessionLog.START))
            )
        # TensorBoard's loaders differ on what a restart purges, so the points to keep move to the new file.
        for event in _points_up_to(resume_after, earlier) if resume_after is not None else ():
            self._writer.add_event(event)
        self._writer.flush()
        for file in earlier:
            file.unlink()

    def log(self, step: int, scalars: Mapping[str, float]) -> None:
        values = [Summary.Value(tag=CHARTS.get(tag, tag), simple_value=value) for tag, value in scalars.items()]
        self._writer.add_event(Event(wall_time=time.time(), step=step, summary=Summary(value=values)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._writer.close()


def _points_up_to(last_step: int, files: list[Path]) -> list[Event]:
    """Without those that an earlier restart has withdrawn."""
    kept: list[Event] = []
    for event in (event for file in files for event in LegacyEventFileLoader(str(file)).Load()):
        if event.session_log.status == SessionLog.START:
            kept = [point for point in kept if point.step < event.step]
        elif (
            event.summary.value
            and event.step <= last_step
            and not event.summary.value[0].tag.startswith(_AFTER_TRAINING)
        ):
            kept.append(event)
    return kept


def clear_logs(folder: Path) -> None:
    for run_folder in (folder / TENSORBOARD_FOLDER).glob("*"):
        for stale in our_event_files(run_folder):
            stale.unlink()


def log_comparison(results: ComparisonResults, folder: Path) -> None:
    """Charts over time for each load, and charts whose step is the load in percent."""
    clear_logs(folder)
    for label in dict.fromkeys(row["agent"] for row in results["results"]):
        with TensorBoardLogger(folder, label) as logger:
            for row in sorted(
                (row for row in results["results"] if row["agent"] == label), key=lambda row: row["load"]
            ):
                logger.log(round(100 * row["load"]), _tagged(_BY_LOAD, _steady_figures(results, row)))
                series = {key: entry(row["timeline"], key) for key in _FIGURES if key in row["timeline"]}
                for i, slot in enumerate(row["timeline"]["slots"]):
                    points = {key: values[i] for key, values in series.items()}
                    logger.log(slot, _tagged(f"over_time_at_load_{row['load']:.4g}", points))


def _steady_figures(results: ComparisonResults, row: ComparisonRow) -> dict[str, float | None]:
    keys = ["throughput", "backlog", "delay", "stored"]
    if loses_fidelity(results):
        keys += ["fidelity", "fidelity_p5"]
    figures = {key: entry(row, key) for key in keys}
    if has_value(results, "cutoff"):
        figures["expired"] = row["entanglements"]["expired"]
    if loses_fidelity(results):
        figures |= {
            f"fidelity_of_edge_{e}": value for e, value in enumerate(row["fidelity_by_edge"][:_MOST_EDGE_CHARTS])
        }
    return figures


def _tagged(group: str, figures: Mapping[str, float | None]) -> dict[str, float]:
    return {f"{group}/{key}": value for key, value in figures.items() if value is not None}


def log_baselines(results: ComparisonResults, folder: Path) -> None:
    """Level lines on the learning curves' charts, from the curves' own validation run; and the final scores."""
    limits = {label: row["limit"] for label, row in limits_of(results).items()}
    steps = sorted({int(point["steps"]) for curve in results["curves"].values() for point in curve})
    for row in results["results"]:
        if row["agent"] not in results["curves"]:
            level = {key: value for key, value in row["validation"].items() if entry(row, key) is not None}
            level |= {f"sampled_{key}": value for key, value in level.items()}
            level |= {"limit": limits[row["agent"]]} if row["agent"] in limits else {}
            with TensorBoardLogger(folder, row["agent"]) as logger:
                for step in steps:
                    logger.log(step, level)
    for row in results["results"]:
        with TensorBoardLogger(folder, row["agent"], resume_after=steps[-1]) as logger:
            logger.log(steps[-1], _tagged(_FINAL, _steady_figures(results, row) | {"limit": limits.get(row["agent"])}))
            for load, rate in served_at(results, row["agent"]).items():
                logger.log(round(100 * load), _tagged(_BY_LOAD, {"throughput": rate}))
