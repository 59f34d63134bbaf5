"""The Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from qswitch_env.common.arrays import Array
from qswitch_env.common.values import checked_count
from qswitch_env.display.rendering import RENDER_METADATA, checked_render_mode, render_state
from qswitch_env.engine.batch import BatchOwner, Reward, SwitchBatch
from qswitch_env.env import EPISODE_SLOTS
from qswitch_env.errors import QSwitchError, brief
from qswitch_env.loading import SwitchSource, load_switch


class QuantumSwitchVectorEnv(BatchOwner, VectorEnv[Array, Array, Array]):
    """Copies of `QuantumSwitchEnv`, stepped by one compiled call.

    After `reset(seed=s)` copy i follows the single environment with seed s + i. Autoreset is `NEXT_STEP`: the
    step after a truncation ignores the action, and returns the empty switch with reward 0.

    Args:
        num_envs: how many copies.
        switch, actions, reward, render_mode, values: as for `QuantumSwitchEnv`.
        max_episode_steps: the slots after which a copy is truncated; None for never.
    """

    metadata = RENDER_METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        switch: SwitchSource = "triangle",
        *,
        actions: str | None = None,
        reward: Reward = "backlog",
        max_episode_steps: int | None = EPISODE_SLOTS,
        render_mode: str | None = None,
        **values: Any,
    ) -> None:
        self.render_mode = checked_render_mode(render_mode)
        self._batch = SwitchBatch(load_switch(switch, **values), num_envs, actions, reward)
        self.num_envs = num_envs
        self.matchings = self._batch.form.matchings
        self.single_observation_space = self._batch.observation_space()
        self.single_action_space = self._batch.form.space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._limit = time_limit(max_episode_steps)
        self._steps = 0
        self._deadlines = np.full(num_envs, self._limit)
        self._restarting: Array | None = None
        self._next_deadline = self._limit
        self._served = np.zeros((num_envs, len(self.switch.edges)), np.int64)
        self._everyone = np.ones(num_envs, np.bool_)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start the copies again.

        Args:
            seed: the first copy's, or one for each.
            options: one start state for all copies or a row for each, and "reset_mask", a boolean for each copy.

        Returns:
            The observations and the infos.
        """
        if seed is None or np.ndim(seed) == 0:  # type: ignore[arg-type]
            first = None if seed is None else checked_count("seed", seed, least=0)
            super().reset(seed=first)
            seed = [None if first is None else first + copy for copy in range(self.num_envs)]
        options = dict(options or {})
        chosen = _checked_mask(options.pop("reset_mask", self._everyone))
        if np.shape(seed) != (self.num_envs,) or chosen.shape != (self.num_envs,):  # type: ignore[arg-type]
            raise QSwitchError(f"a list of seeds or a reset_mask needs {self.num_envs} entries, one a copy")
        self._batch.reset(seed, options, chosen)  # type: ignore[arg-type]
        self._deadlines[chosen] = self._steps + self._limit
        self._next_deadline = self._steps
        if self._restarting is not None:
            self._restarting &= ~chosen
        self._served[chosen] = 0
        return self._batch.observe(), self._info(self._batch.masks(), np.zeros_like(self._served))

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Play one slot with `actions`, one a copy. Returns observations, rewards, terminations, truncations, infos."""
        rows = self._batch.checked(actions)
        observations, rewards, served, masks = self._batch.step(rows, self._restarting)
        self._steps += 1
        self._restarting = None
        truncated = np.zeros(self.num_envs, np.bool_)
        if self._steps >= self._next_deadline:
            truncated = self._deadlines <= self._steps
            self._restarting = truncated.copy()
            self._deadlines[truncated] = self._steps + 1 + self._limit
            self._next_deadline = int(self._deadlines.min())
        if self.render_mode:
            self._served = served.copy()
        return observations, rewards, np.zeros(self.num_envs, np.bool_), truncated, self._info(masks, served)

    def action_masks(self) -> Array:
        """The present masks as booleans, a row for each copy."""
        return self._batch.masks().view(np.bool_)

    def render(self) -> Any:
        """A tuple with each copy's state as text or as an RGB array, by `render_mode`."""
        states = zip(self._batch.counts, self._served, strict=True)
        return tuple(render_state(self.render_mode, self.switch, *state) for state in states)

    def _info(self, masks: Array, served: Array) -> dict[str, Any]:
        present = self._everyone
        return {"action_mask": masks, "_action_mask": present.copy(), "served": served, "_served": present.copy()}


def _checked_mask(given: object) -> Array:
    """Zeros and ones stand for booleans, unless they could as well be a list of copies."""
    mask = np.asarray(given)
    could_be_indexes = len(np.unique(mask)) == mask.size and not (mask == mask.size).any()
    if mask.dtype.kind != "b" and (mask.dtype.kind not in "iuf" or could_be_indexes or not np.isin(mask, (0, 1)).all()):
        raise QSwitchError(f"reset_mask is {brief(given)}; give True or False for each copy, not their indexes")
    return mask.astype(np.bool_)


def time_limit(max_episode_steps: int | None) -> int:
    """The slots of an episode. None, or Gymnasium's -1, means no limit."""
    return 2**62 if max_episode_steps in (None, -1) else checked_count("max_episode_steps", max_episode_steps)
