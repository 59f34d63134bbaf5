"""What happens between PPO's updates: evaluation, logging and checkpoints."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from agents.checkpoints import Checkpoint, save_checkpoint
from agents.model_arrays import model_arrays
from qswitch_env import QSwitchError, Switch, simulate, summarize

Report = Callable[[int, dict[str, float]], None]
VALIDATION_SEED = 2**62  # apart from the seeds of training and of the final scores
_CURVE_POINTS = 25
_SECONDS_BETWEEN_SAVES = 5


def validation_run(switch: Switch) -> tuple[int, int]:
    """The seed and the slots of the run that the learning curve is measured on."""
    return VALIDATION_SEED, min(200_000, max(1_000, 2_000_000 // len(switch.edges)))


class CheckpointCallback(BaseCallback):
    """Between updates: validates, reports and saves."""

    def __init__(self, start: Checkpoint, folder: Path, report: Report | None, interrupted: threading.Event) -> None:
        super().__init__()
        self.latest = start
        self._folder, self._report, self._interrupted = folder, report, interrupted
        self._began = time.monotonic() - start.seconds
        self._saved = -float("inf")

    def _on_step(self) -> bool:
        return not self._interrupted.is_set()

    def _on_rollout_start(self) -> None:
        self._record(last=False)
        if time.monotonic() - self._saved > _SECONDS_BETWEEN_SAVES:
            save_checkpoint(self.latest, self._folder)
            self._saved = time.monotonic()

    def _on_training_end(self) -> None:
        if not self._interrupted.is_set():  # else a rollout was cut short, and `latest` stands
            self._record(last=True)
        save_checkpoint(self.latest, self._folder)

    def _record(self, last: bool) -> None:
        steps, curve = self.model.num_timesteps, self.latest.curve
        arrays = model_arrays(self.model)
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise QSwitchError(f"training diverged at step {steps}; lower the learning_rate")
        self.latest = replace(self.latest, steps=steps, seconds=time.monotonic() - self._began, arrays=arrays)
        scalars = {key: float(value) for key, value in self.logger.name_to_value.items() if key.startswith("train/")}
        gap = 0 if last else self.latest.settings.n_timesteps / _CURVE_POINTS
        if not curve or steps > curve[-1]["steps"] + gap:
            switch = self.latest.switch
            seed, slots = validation_run(switch)
            metrics = summarize(simulate(switch, self.latest.scheduler(), slots, seed=seed))
            point = {"throughput": metrics.throughput, "backlog": metrics.observed_backlog}
            self.latest = replace(self.latest, curve=[*curve, {"steps": steps, **point}])
            scalars |= point
        if self._report:
            self._report(steps, scalars)
