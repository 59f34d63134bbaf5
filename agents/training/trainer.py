"""Training by PPO, with checkpoints that a later call resumes from."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from agents.network.features import NEWEST_VERSION
from agents.network.scheduler import SamplingScheduler, features_version
from agents.policy import SharedPolicy
from agents.settings import Settings
from agents.shipped.checkpoints import Checkpoint, save_checkpoint
from agents.shipped.loading import generalist_folder, read_generalist
from agents.training.experience import experience_of
from agents.training.model_arrays import policy_arrays, restore_arrays
from agents.training.optimizer import Optimizer
from agents.training.ppo import Batch, update
from agents.training.rollouts import Rollouts
from agents.training.validation import is_due, validated
from agents.vec_env import SwitchVecEnv
from baselines.exact.load_scale import LoadScale
from qswitch_env import QSwitchError, Switch

Report = Callable[[int, dict[str, float]], None]
_SECONDS_BETWEEN_SAVES = 5
_REWARD_SCALE = 0.01  # which makes values of about 1


def new_checkpoint(switch: Switch, settings: Settings, seed: int, command: str = "") -> Checkpoint:
    """The starting point of a run: no steps, and no agent yet."""
    weights = read_generalist(generalist_folder())[0] if settings.init == "generalist" else {}
    if weights and (width := len(weights["actor.0.bias"])) != settings.width:
        raise QSwitchError(f"hyperparameter width is {settings.width}, but generalist's is {width}; leave it out")
    return Checkpoint(
        switch=switch, settings=settings, seed=seed, steps=0, seconds=0.0, command=command, curve=[], arrays={},
        selected_steps=0, latest=weights,
    )  # fmt: skip


def train_from(
    start: Checkpoint, folder: Path, device: str = "cpu", report: Report | None = None, scale: LoadScale | None = None
) -> Checkpoint:
    """Train until `settings.n_timesteps`, saving to `folder` every few seconds. The best in validation is kept.

    `report` gets the step count and the latest scalars after each update. With the switch's `scale`, the curve has
    the limit and the sampled policy too. Ctrl-C saves, and then raises `KeyboardInterrupt`.
    """
    settings, began, saved = start.settings, time.monotonic() - start.seconds, -np.inf
    checkpoint = start
    scalars: dict[str, float] = {}
    with one_thread(), _deferred_interrupt() as interrupted:
        policy = new_policy(start.switch, settings, start.seed, start.features_version).to(checked_device(device))
        if weights := start.latest or start.arrays:
            restore_arrays(policy, weights)
        rng = np.random.default_rng([start.seed, start.steps])  # each resumption gets its own traffic
        collector, optimizer = Collector(policy, start.switch, settings, rng), Optimizer(policy, settings)
        while True:
            is_last = checkpoint.steps >= settings.n_timesteps
            latest = policy_arrays(policy, with_optimizer=True)
            if not all(np.isfinite(array).all() for array in latest.values()):
                raise QSwitchError(f"training diverged at step {checkpoint.steps}; lower the learning_rate")
            if is_due(checkpoint, is_last):
                checkpoint = validated(checkpoint, policy_arrays(policy), scale)
                scalars |= {key: value for key, value in checkpoint.curve[-1].items() if key != "steps"}
            checkpoint = replace(checkpoint, latest=latest, seconds=time.monotonic() - began)
            if report:
                report(checkpoint.steps, scalars)
            is_last |= interrupted.is_set()
            if is_last or time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                save_checkpoint(checkpoint, folder)
                saved = time.monotonic()
            if is_last:
                break
            progress_remaining = 1 - checkpoint.steps / settings.n_timesteps
            scalars = update(optimizer, [collector.collect()], settings, progress_remaining, rng)
            checkpoint = replace(checkpoint, steps=checkpoint.steps + settings.rollout_slots)
    if interrupted.is_set():
        raise KeyboardInterrupt
    return checkpoint


def new_policy(
    switch: Switch,
    settings: Settings,
    seed: int,
    features: int = NEWEST_VERSION,
    kind: type[SharedPolicy] = SharedPolicy,
) -> SharedPolicy:
    """Untrained, in the action form that training uses."""
    env = SwitchVecEnv(switch, actions="edges")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return kind(
            env.observation_space, env.action_space, lambda _: 0.0, **policy_arguments(switch, settings, features)
        )


class Collector:
    """Plays a policy on the copies of one switch."""

    def __init__(self, policy: SharedPolicy, switch: Switch, settings: Settings, rng: np.random.Generator) -> None:
        self._policy, self._switch, self._settings, self._rng = policy, switch, settings, rng
        self._rollouts = Rollouts(switch, settings, rng)

    def collect(self) -> Batch:
        """From one more rollout."""
        policy, settings, weights = self._policy, self._settings, policy_arrays(self._policy)
        scheduler = SamplingScheduler(self._switch, weights, settings.init)
        rollout = self._rollouts.collect(scheduler.new_policy(int(self._rng.integers(2**63))))
        reward_scale = 1 - settings.gamma if features_version(weights) == 1 else _REWARD_SCALE
        twins, nodes = self._rollouts.twins, len(self._switch.nodes)
        return Batch(policy, experience_of(rollout, policy, settings, twins, reward_scale, nodes))


def policy_arguments(switch: Switch, settings: Settings, features: int) -> dict[str, Any]:
    return {"switch": switch.to_dict(), "width": settings.width, "features": features, "init": settings.init}


def checked_device(device: str) -> str:
    if device == "auto":
        return "cpu"  # the networks are too small to gain from an accelerator
    try:
        torch.zeros(1, device=device).cpu()
    except Exception:  # torch's error differs by device and build
        raise QSwitchError(f"device {device!r} is not available; use cpu") from None
    return device


@contextmanager
def one_thread() -> Iterator[None]:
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
