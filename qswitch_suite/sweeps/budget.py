"""A learner's `make_env`, and the budget of slots that all its environments share."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium as gym
import numpy as np
from filelock import FileLock

from qswitch_env import QSwitchError, Switch
from qswitch_env.catalogue.scenarios import DEFAULT_ID
from qswitch_env.common.arrays import Ints
from qswitch_env.common.values import checked_count
from qswitch_suite.sweeps.progress import report_share

_KEYWORDS = ("actions", "reward", "observation", "with_mask", "max_episode_steps", "render_mode")
_VECTOR_KEYWORDS = (*_KEYWORDS, "autoreset_mode")
_PROCESSES, _REFUSED, _WITHOUT_ENVIRONMENT, _FIRST_TALLY = range(4)
_MOST_PROCESSES, _ELSEWHERE = 2**16, 2**64
_TRAINING_SHARE = 0.8  # of a cell's progress
_threads = threading.Lock()


@dataclass(frozen=True)
class Budget:
    """The count lives in a mapped file, with a tally for each process. So copies and subprocesses share it too."""

    slots: int
    scoring_seeds: tuple[int, ...]
    file: Path

    @property
    def used(self) -> int:
        counts, _ = _mapped(self.file, os.getpid())
        return int(counts[_FIRST_TALLY : _FIRST_TALLY + counts[_PROCESSES]].sum())

    @property
    def has_refused(self) -> bool:
        return bool(_mapped(self.file, os.getpid())[0][_REFUSED])

    @property
    def was_spent_without_environment(self) -> bool:
        return bool(_mapped(self.file, os.getpid())[0][_WITHOUT_ENVIRONMENT])

    def spend(self, slots: int, in_environment: bool = True) -> None:
        """Raises, and counts nothing, if that many are not left."""
        with _threads:
            (counts, own), total = _mapped(self.file, os.getpid()), self.used + slots
            if total > self.slots:
                counts[_REFUSED] = 1
                raise self.exceeded()
            counts[own] += slots
            counts[_WITHOUT_ENVIRONMENT] |= not in_environment
        report_share(_TRAINING_SHARE * total / self.slots)

    def exceeded(self) -> QSwitchError:
        return QSwitchError(
            f"it went over its budget of {self.slots:,} steps. Each slot of each copy counts, and Stable-Baselines3 "
            "rounds up to whole rollouts; stop sooner"
        )

    def traffic_seed(self, seed: int) -> int:
        """No learner trains on the traffic that it is scored on."""
        return seed + _ELSEWHERE if seed in self.scoring_seeds else seed


@lru_cache(maxsize=8)
def _mapped(file: Path, process: int) -> tuple[Ints, int]:
    """The counts, and the place of this process's own."""
    with FileLock(file.with_suffix(".lock")):
        counts = np.memmap(file, np.int64, "r+").view(np.ndarray)
        counts[_PROCESSES] += 1
        return counts, _FIRST_TALLY + int(counts[_PROCESSES]) - 1


@contextmanager
def new_budget(slots: int, scoring_seeds: tuple[int, ...] = ()) -> Iterator[Budget]:
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        file = Path(folder, "slots")
        file.write_bytes(bytes(8 * (_FIRST_TALLY + _MOST_PROCESSES)))
        yield Budget(slots, scoring_seeds, file)


class MakeEnv:
    """Gives a task's environment, or with `num_envs` its vector form. `seed` fixes what a learner leaves unseeded."""

    def __init__(self, switch: Switch, budget: Budget, seed: int) -> None:
        self._switch, self._budget, self._seed = switch, budget, seed
        self._made, self._process = 0, os.getpid()

    def __call__(self, *, num_envs: int | None = None, **keywords: Any) -> Any:
        known = _KEYWORDS if num_envs is None else _VECTOR_KEYWORDS
        if others := [key for key in keywords if key not in known]:
            raise QSwitchError(
                f"make_env takes no {others[0]}; the task is fixed, and you may set num_envs, {', '.join(known)}"
            )
        if num_envs is None:
            env: Any = gym.make(DEFAULT_ID, switch=self._switch, **keywords)
        else:
            env = gym.make_vec(DEFAULT_ID, checked_count("num_envs", num_envs), switch=self._switch, **keywords)
        self._made += 1
        subprocess = 0 if os.getpid() == self._process else os.getpid()  # or all of them would play one traffic
        seed = int(np.random.default_rng([self._seed, self._made, subprocess]).integers(2**32, 2**62))
        env.unwrapped._batch.meter = self._budget
        env.unwrapped.reset(seed=seed)
        env.action_space.seed(seed)
        return env

    def spend(self, slots: int) -> None:
        """Count slots that were simulated outside these environments. The results then say so."""
        self._budget.spend(checked_count("slots", slots, least=0), in_environment=False)
