"""What every comparison is made of, and how its results start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qswitch_env import QSwitchError, Switch
from qswitch_env.storage import writable_folder
from qswitch_suite.packages import versions
from qswitch_suite.roster import Agent, Tuning
from qswitch_suite.sweep import Cell, Outcome, Workers, run_cells
from qswitch_suite.yardstick import Yardstick

FORMAT_VERSION = 1
TIME_LIMIT = 3600.0
RUN_FILE = "run.json"


@dataclass
class Study:
    """Agents on one switch. It collects who was left out, and who failed."""

    yardstick: Yardstick
    agents: Sequence[Agent]
    tuning: Tuning
    workers: Workers
    folder: Path | None
    time_limit: float
    left_out: list[dict[str, Any]] = field(default_factory=list)
    failures: list[dict[str, Any]] = field(default_factory=list)

    def cost(self, agent: Agent, switch: Switch, load: float | None, slots: Callable[[float], int]) -> float | None:
        """Rough seconds for the agent's `slots` (given a slot's cost), or None if it is left out."""
        try:
            setup, per_slot = agent.cost(switch, self.tuning)
            seconds = setup + per_slot * slots(per_slot)
            if seconds <= self.time_limit:
                return seconds
            reason = f"it would take about {_duration(seconds)}; lower --slots, or raise --time-limit"
        except QSwitchError as error:
            reason = str(error)
        self.left_out.append({"agent": agent.label, "load": load, "reason": reason})
        return None

    def cell(self, function: Callable[..., Any], agent: Agent, switch: Switch, seconds: float, *rest: Any) -> Cell:
        acts = agent.identity(self.tuning)
        identity = None if acts is None else [acts, switch.to_dict(), rest]
        return Cell(function, (agent, switch, self.tuning, *rest), identity, seconds, portable=acts is not None)

    def run(self, cells: Sequence[Cell]) -> list[Outcome]:
        return run_cells(cells, self.workers, self.folder and self.folder / "cells")

    def succeeded(self, outcome: Outcome, agent: Agent, **where: Any) -> bool:
        if outcome.error is not None:
            problems = self.left_out if outcome.too_large else self.failures
            problems.append({"agent": agent.label, "load": None, **where, "reason": outcome.error})
        return outcome.error is None

    def results(self, kind: str, **contents: Any) -> dict[str, Any]:
        problems = {"left_out": self.left_out, "failures": self.failures}
        context = {"frame": self.tuning.frame, **self.yardstick.to_dict(), "versions": versions()}
        return {"format_version": FORMAT_VERSION, "kind": kind, **contents, **problems, **context}


def results_folder(out: str | Path | None) -> Path | None:
    if out is not None and (Path(out) / RUN_FILE).exists():
        raise QSwitchError(f"{out}: this folder holds a training run, whose results would be replaced; choose another")
    return None if out is None else writable_folder(Path(out))


def _duration(seconds: float) -> str:
    unit, size = next(
        pair
        for pair in (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
        if seconds >= 2 * pair[1] or pair[1] == 1
    )
    return f"{seconds / size:.0f} {unit}"
