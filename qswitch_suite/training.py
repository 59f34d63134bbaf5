"""The main job: train PPO, then compare it with the baselines on the same arrivals."""

import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from agents.checkpoints import AGENT_FILE, RUN_MODEL_FOLDER, Checkpoint, load_checkpoint
from agents.training import export_sb3, new_checkpoint, train_from, validation_run
from baselines.frames import DEFAULT_FRAME
from baselines.registry import BASELINES
from qswitch_env import QSwitchError, Switch
from qswitch_suite.boards import Board
from qswitch_suite.comparison import run_comparison
from qswitch_suite.reports import write_comparison
from qswitch_suite.roster import resolve_agents
from qswitch_suite.runs import Run
from qswitch_suite.study import Study
from qswitch_suite.sweep import Cell, Workers, run_cells
from qswitch_suite.yardstick import Yardstick

SB3_FILE = "model.zip"
_LP_SECONDS = 30
_GLOBAL_SEEDS = threading.Lock()  # training seeds its whole process, and a Dask worker has several threads


def evaluation_slots(switch: Switch) -> int:
    """A million, or as many as `lp` plays in about half a minute."""
    affordable = _LP_SECONDS / BASELINES["lp"].slot_cost(switch, DEFAULT_FRAME)
    return next((slots for slots in (1_000_000, 500_000, 200_000, 100_000, 20_000) if slots <= affordable), 5_000)


def train_member(run: Run, label: str, device: str, progress: Callable[[int, int], None] | None = None) -> None:
    """Train one of the run's agents, from its checkpoint if it has one."""
    seed, folder = run.members()[label]
    model = folder / RUN_MODEL_FOLDER
    resumed = (model / AGENT_FILE).exists()
    start = load_checkpoint(model) if resumed else new_checkpoint(run.switch, run.settings, seed, run.command)
    with _GLOBAL_SEEDS, Board(run.folder, label, start.steps if resumed else None) as board:

        def report(steps: int, scalars: dict[str, float]) -> None:
            board.log(steps, scalars)
            if progress:
                progress(min(steps, run.settings.n_timesteps), run.settings.n_timesteps)

        trained = train_from(replace(start, settings=run.settings), model, device, report)
        export_sb3(trained, folder / SB3_FILE)


def train_members(run: Run, device: str, workers: Workers) -> None:
    """One agent trains here, with progress in steps; several, or any on a cluster, train as a sweep."""
    labels = list(run.members())
    if len(labels) == 1 and not workers.cluster:
        train_member(run, labels[0], device, workers.progress)
        return
    placed = replace(run, folder=run.folder.absolute())
    cells = [Cell(train_member, (placed, label, device), identity=None, seconds=60) for label in labels]
    for label, outcome in zip(labels, run_cells(cells, workers), strict=True):
        if outcome.error:
            raise QSwitchError(f"{label}: {outcome.error}; the other seeds are kept, and --resume {run.folder} goes on")


def evaluate_run(run: Run, yardstick: Yardstick, workers: Workers, time_limit: float) -> dict[str, Any]:
    """Every training seed is judged on the traffic of seed 0, which training never draws."""
    folders: dict[str, Path] = {label: folder for label, (_, folder) in run.members().items()}
    roster = resolve_agents(folders, run.switch) + resolve_agents(run.agents, run.switch)
    study = Study(yardstick, roster, run.tuning, workers, run.folder, time_limit)
    results = run_comparison(study, None, run.slots, [0], validation_run(run.switch))
    checkpoints: dict[str, Checkpoint] = {label: load_checkpoint(folder) for label, folder in folders.items()}
    results["curves"] = {label: checkpoint.curve for label, checkpoint in checkpoints.items()}
    results["training"] = {
        label: {"seed": checkpoint.seed, "steps": checkpoint.steps, "seconds": checkpoint.seconds}
        for label, checkpoint in checkpoints.items()
    }
    results["folder"] = str(run.folder)
    if results["results"]:
        write_comparison(results, run.folder)
    return results
