"""TensorBoard logs, one run an agent, written without torch."""

import re
import time
from collections.abc import Mapping
from pathlib import Path
from types import TracebackType
from typing import Self

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.event_file_writer import EventFileWriter

from qswitch_suite.summaries import Results

FOLDER = "tensorboard"
CHARTS = {"throughput": "comparison/throughput", "backlog": "comparison/backlog"}
_SUFFIX = ".qswitch"


class Board:
    """One agent's run. It starts empty, or with `resume_after` keeps what was logged up to that step."""

    def __init__(self, folder: Path, label: str, resume_after: int | None = None) -> None:
        place = folder / FOLDER / run_name(label)
        if resume_after is None:
            _clear(place)
        self._writer = EventFileWriter(str(place), flush_secs=2, filename_suffix=_SUFFIX)
        if resume_after is not None:
            restart = SessionLog(status=SessionLog.START)
            self._writer.add_event(Event(wall_time=time.time(), step=resume_after + 1, session_log=restart))

    def log(self, step: int, scalars: Mapping[str, float]) -> None:
        values = [Summary.Value(tag=CHARTS.get(tag, tag), simple_value=value) for tag, value in scalars.items()]
        self._writer.add_event(Event(wall_time=time.time(), step=step, summary=Summary(value=values)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._writer.close()


def run_name(label: str) -> str:
    """A label as a folder's name. Different labels stay different."""
    return re.sub(r"[^A-Za-z0-9_-]", lambda mark: "".join(f"%{byte:02X}" for byte in mark[0].encode()), label)[-200:]


def log_comparison(results: Results, folder: Path) -> None:
    """Charts over time for each load, and charts whose step is the load in percent."""
    for stale in (folder / FOLDER).glob("*"):
        _clear(stale)
    for label in dict.fromkeys(row["agent"] for row in results["results"]):
        with Board(folder, label) as board:
            for row in sorted(
                (row for row in results["results"] if row["agent"] == label), key=lambda row: row["load"]
            ):
                steady = {key: row[key] for key in ("throughput", "backlog", "delay") if row[key] is not None}
                board.log(round(100 * row["load"]), {f"by_load_percent/{key}": value for key, value in steady.items()})
                for i, slot in enumerate(row["timeline"]["slots"]):
                    board.log(
                        slot, {f"over_time_at_load_{row['load']:.4g}/{key}": row["timeline"][key][i] for key in CHARTS}
                    )


def log_baselines(results: Results, folder: Path) -> None:
    """Level lines on the learning curves' charts, from the curves' own validation run."""
    steps = sorted({int(point["steps"]) for curve in results["curves"].values() for point in curve})
    for row in results["results"]:
        if row["agent"] not in results["curves"]:
            level = {key: value for key, value in row["validation"].items() if row[key] is not None}
            with Board(folder, row["agent"]) as board:
                for step in steps:
                    board.log(step, level)


def _clear(place: Path) -> None:
    for events in place.glob(f"events.out.tfevents.*{_SUFFIX}"):
        events.unlink()
