"""Training with MaskablePPO, with checkpoints that a later call resumes from."""

import io
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule, set_random_seed
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from agents.callbacks import CheckpointCallback, Report
from agents.checkpoints import Checkpoint
from agents.model_arrays import restore_arrays
from agents.policy import SharedPolicy
from agents.settings import Settings
from agents.vec_env import SwitchVecEnv
from qswitch_env import QSwitchError, Switch
from qswitch_env.common.storage import write_atomically

_FIRST_TRAINING_SEED = 2**63  # evaluation uses small seeds, so no agent is judged on traffic that it trained on
_PPO_SETTINGS = {
    "n_steps", "batch_size", "n_epochs", "gamma", "gae_lambda", "clip_range", "ent_coef", "vf_coef", "max_grad_norm",
}  # fmt: skip


def new_checkpoint(switch: Switch, settings: Settings, seed: int, command: str = "") -> Checkpoint:
    """The starting point of a run: no steps, and no weights yet."""
    return Checkpoint(
        switch=switch, settings=settings, seed=seed, steps=0, seconds=0.0, command=command, curve=[], arrays={}
    )


def train_from(start: Checkpoint, folder: Path, device: str = "cpu", report: Report | None = None) -> Checkpoint:
    """Train until `settings.n_timesteps`, saving to `folder` every few seconds. The last weights are kept.

    `report` gets the step count and the latest scalars after each update. Ctrl-C saves, and then
    raises `KeyboardInterrupt`.
    """
    settings = start.settings
    env = SwitchVecEnv(start.switch, settings.n_envs, actions="edges", max_episode_steps=settings.episode_slots)
    with _one_thread(), _deferred_interrupt() as interrupted:
        model = _build_model(start, _ScaledReward(env, 1 - settings.gamma), checked_device(device))
        # Each seed, and each resumption, gets its own traffic and its own samples.
        fresh = int(np.random.SeedSequence([start.seed, start.steps]).generate_state(1)[0])
        env.seed(_FIRST_TRAINING_SEED + fresh * settings.n_envs)
        set_random_seed(fresh)  # torch draws the actions, and NumPy's global generator the minibatches
        callback = CheckpointCallback(start, folder, report, interrupted)
        model.learn(max(settings.n_timesteps - start.steps, 0), callback, reset_num_timesteps=False)
    if interrupted.is_set():
        raise KeyboardInterrupt
    return callback.latest


def export_sb3(checkpoint: Checkpoint, path: Path) -> None:
    """Write a zip for `MaskablePPO.load`, acting in the switch's default action form."""
    archive = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="You have specified a mini-batch size")
        _build_model(checkpoint, SwitchVecEnv(checkpoint.switch), "cpu").save(archive)
    write_atomically(path, archive.getvalue())


def checked_device(device: str) -> str:
    if device == "auto":
        return "cpu"  # the networks are too small to gain from an accelerator
    try:
        torch.zeros(1, device=device).cpu()
    except Exception:  # torch's error differs by device and build
        raise QSwitchError(f"device {device!r} is not available; use cpu") from None
    return device


def _build_model(checkpoint: Checkpoint, env: VecEnv, device: str) -> MaskablePPO:
    settings = checkpoint.settings
    torch.manual_seed(checkpoint.seed)
    model = MaskablePPO(
        SharedPolicy,
        env,
        learning_rate=LinearSchedule(settings.learning_rate, 0.0, 1.0),
        policy_kwargs={"switch": checkpoint.switch.to_dict(), "width": settings.width},
        device=device,
        **settings.model_dump(include=_PPO_SETTINGS),
    )
    model.set_logger(Logger(None, []))
    model.num_timesteps = checkpoint.steps
    if checkpoint.arrays:
        restore_arrays(model, checkpoint.arrays)
    return model


class _ScaledReward(VecEnvWrapper):
    """Scaling by 1 − γ makes a value about minus the backlog, whatever γ is."""

    def __init__(self, env: VecEnv, factor: float) -> None:
        super().__init__(env)
        self._factor = factor

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        return observations, rewards * self._factor, dones, infos


@contextmanager
def _one_thread() -> Iterator[None]:
    """More threads gain little here, and would make the result depend on the machine's core count."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into a flag, so that neither lands in the middle of an update."""
    flag = threading.Event()
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = [signal.signal(number, lambda *_: flag.set()) for number in signals]
    try:
        yield flag
    finally:
        for number, handler in zip(signals, before, strict=True):
            signal.signal(number, handler)
