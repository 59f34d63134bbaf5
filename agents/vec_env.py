"""The batched switch as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices

from qswitch_env.common.arrays import Array
from qswitch_env.display.rendering import RENDER_METADATA, checked_render_mode, render_state
from qswitch_env.engine.batch import BatchOwner, Reward, SwitchBatch
from qswitch_env.engine.states import start_state
from qswitch_env.env import EPISODE_SLOTS
from qswitch_env.loading import SwitchSource, load_switch
from qswitch_env.vector_env import time_limit


class SwitchVecEnv(BatchOwner, VecEnv):
    """`num_envs` copies of `QuantumSwitchEnv`, for `PPO`, `MaskablePPO` and the like.

    After `seed(s)` and `reset()` copy i follows the single environment with seed s + i. At the time limit
    all copies start again, empty, and `infos` hold `terminal_observation` and `TimeLimit.truncated`, so
    that the value is bootstrapped. Other steps' infos are empty, for speed: `served` holds the edges
    served in the last step, a row for each copy. Wrap it in `VecMonitor` for episode returns.

    Args:
        num_envs: how many copies.
        switch, actions, reward, render_mode, values: as for `QuantumSwitchEnv`.
        max_episode_steps: the slots after which the copies are truncated; None for never.
    """

    def __init__(
        self,
        switch: SwitchSource = "triangle",
        num_envs: int = 1,
        *,
        actions: str | None = None,
        reward: Reward = "backlog",
        max_episode_steps: int | None = EPISODE_SLOTS,
        render_mode: str | None = None,
        **values: Any,
    ) -> None:
        self.render_mode = checked_render_mode(render_mode)
        self._batch = SwitchBatch(load_switch(switch, **values), num_envs, actions, reward)
        self.matchings = self._batch.form.matchings
        self.served = np.zeros((num_envs, len(self.switch.edges)), np.int64)
        self._limit = time_limit(max_episode_steps)
        self._steps = 0
        super().__init__(num_envs, self._batch.observation_space(), self._batch.form.space())
        self.metadata = dict(RENDER_METADATA)

    def reset(self) -> Array:
        starts = np.concatenate([start_state(self.switch, options) for options in self._options])
        entanglements, requests = np.hsplit(starts, [len(self.switch.nodes)])
        self._batch.reset(self._seeds, {"entanglements": entanglements, "requests": requests})
        self._reset_seeds()
        self._reset_options()
        self._steps = 0
        return self._batch.observe()

    def step_async(self, actions: Array) -> None:
        self._actions = self._batch.checked(actions).copy()  # the caller may reuse its array before step_wait

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, self.served, _ = self._batch.step(self._actions)
        self._steps += 1
        truncated = self._steps >= self._limit
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if truncated:
            infos = [{"terminal_observation": last, "TimeLimit.truncated": True} for last in observations]
            self._batch.reset([], None)
            observations, self._steps = self._batch.observe(), 0
        return observations, rewards.astype(np.float32), np.full(self.num_envs, truncated), infos

    def action_masks(self) -> Array:
        """The present masks as booleans, a row for each copy."""
        return self._batch.masks().view(np.bool_)

    def get_images(self) -> Sequence[Any]:
        return [
            render_state("rgb_array", self.switch, *state)
            for state in zip(self._batch.counts, self.served, strict=True)
        ]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if indices is not None:
            raise NotImplementedError("the copies of a SwitchVecEnv share their attributes")
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name != "action_masks":
            raise AttributeError(f"the copies of a SwitchVecEnv have action_masks, and no {method_name}")
        masks = self.action_masks()
        return list(masks if indices is None else masks[list(self._get_indices(indices))])

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def close(self) -> None:
        """There is nothing to release."""
