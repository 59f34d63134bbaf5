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

from qswitch_suite.common.results import (
    ComparisonResults,
)
from qswitch_suite.reports.summaries import entry
from qswitch_suite.storage.tensorboard_paths import EVENTS_SUFFIX, TENSORBOARD_FOLDER, our_event_files, run_name

CHARTS = {"throughput": "comparison/throughput", "backlog": "comparison/backlog"}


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
        elif event.summary.value and event.step <= last_step:
            kept.append(event)
    return kept


def log_comparison(results: ComparisonResults, folder: Path) -> None:
    """Charts over time for each load, and charts whose step is the load in percent."""
    for run_folder in (folder / TENSORBOARD_FOLDER).glob("*"):
        for stale in our_event_files(run_folder):
            stale.unlink()
    for label in dict.fromkeys(row["agent"] for row in results["results"]):
        with TensorBoardLogger(folder, label) as logger:
            for row in sorted(
                (row for row in results["results"] if row["agent"] == label), key=lambda row: row["load"]
            ):
                steady = {
                    key: entry(row, key) for key in ("throughput", "backlog", "delay") if entry(row, key) is not None
                }
                logger.log(round(100 * row["load"]), {f"by_load_percent/{key}": value for key, value in steady.items()})
                for i, slot in enumerate(row["timeline"]["slots"]):
                    logger.log(
                        slot,
                        {
                            f"over_time_at_load_{row['load']:.4g}/{key}": entry(row["timeline"], key)[i]
                            for key in CHARTS
                        },
                    )


def log_baselines(results: ComparisonResults, folder: Path) -> None:
    """Level lines on the learning curves' charts, from the curves' own validation run."""
    steps = sorted({int(point["steps"]) for curve in results["curves"].values() for point in curve})
    for row in results["results"]:
        if row["agent"] not in results["curves"]:
            level = {key: value for key, value in row["validation"].items() if entry(row, key) is not None}
            with TensorBoardLogger(folder, row["agent"]) as logger:
                for step in steps:
                    logger.log(step, level)
