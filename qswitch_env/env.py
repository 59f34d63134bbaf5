"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from qswitch_env.common.arrays import Array
from qswitch_env.display.rendering import RENDER_METADATA, checked_render_mode, render_state
from qswitch_env.engine.actions import Matching
from qswitch_env.engine.batch import BatchOwner, Reward, SwitchBatch
from qswitch_env.loading import SwitchSource, load_switch

EPISODE_SLOTS = 1000


class QuantumSwitchEnv(BatchOwner, gym.Env[Array, Any]):
    """A quantum switch: each step is one slot, in which the agent serves a matching.

    A slot runs as schedule, service, decoherence, arrivals. An edge of the matching is attempted only
    if it has a request and both ends hold an entanglement; otherwise nothing is consumed.

    ## Observation
    A float32 `Box` of raw counts: entanglements in the order of `switch.nodes`, then requests in
    the order of `switch.edges`. Request queues are never clipped.

    ## Actions
    - `actions="matching"`: `Discrete`; action i serves `matchings[i]`, and 0 idles. The mask allows the
      matchings whose edges are all servable. A masked action is no error: its servable edges are served.
    - `actions="edges"`: `MultiBinary` over edges. Of servable edges that clash, the longest queue wins,
      then the lowest index. The mask has two entries an edge (may be 0, may be 1), as sb3-contrib wants.

    The default is "matching" up to 10,000 matchings. `action_masks()` gives the mask as booleans and
    `info["action_mask"]` as int8. `info["served"]` is 0 or 1 by edge.

    ## Reward
    - "backlog" (default): minus the total requests in the new observation.
    - "throughput": the requests served.
    - "weighted": the paper's: the queue lengths, at the slot's start, of the edges served.
    - a function `(observation, served, next_observation) -> float`.

    ## Start and end
    Empty, or `reset(options={"entanglements": [...], "requests": [...]})`. Nothing terminates;
    `gymnasium.make` truncates after 1,000 slots. One seed gives the same arrivals whatever the actions.

    ## Arguments
    `switch` is a `Switch`, a scenario's name, a graph such as "cycle:5", a file's path or a NetworkX
    graph. `render_mode` is "ansi" or "rgb_array". Other `values`, such as `demand=0.05`, go to `load_switch`.
    """

    metadata = RENDER_METADATA

    def __init__(
        self,
        switch: SwitchSource = "triangle",
        *,
        actions: str | None = None,
        reward: Reward = "backlog",
        render_mode: str | None = None,
        **values: Any,
    ) -> None:
        self.render_mode = checked_render_mode(render_mode)
        self._batch = SwitchBatch(load_switch(switch, **values), 1, actions, reward)
        self.matchings: tuple[Matching, ...] | None = self._batch.form.matchings
        self.observation_space = self._batch.observation_space()
        self.action_space = self._batch.form.space()
        self._served = np.zeros(len(self.switch.edges), np.int64)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start from the counts in `options`, or empty. `seed` picks the traffic. Returns the observation and info."""
        super().reset(seed=seed)
        if seed is None and not self._batch.started:
            seed = int(self.np_random.integers(2**63))
        self._batch.reset([seed], options)
        self._served = np.zeros_like(self._served)
        return self._batch.observe()[0], {"action_mask": self._batch.masks()[0], "served": self._served.copy()}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Play one slot with `action`. Returns the observation, the reward, False, False and the info."""
        observations, rewards, served, masks = self._batch.step(self._batch.form.checked(action))
        if self.render_mode:
            self._served = served[0].copy()
        return observations[0], rewards.item(), False, False, {"action_mask": masks[0], "served": served[0]}

    def action_masks(self) -> Array:
        """The present mask as booleans, as sb3-contrib takes it."""
        return self._batch.masks()[0].view(np.bool_)

    def render(self) -> Any:
        """The present state as text or as an RGB array, by `render_mode`."""
        return render_state(self.render_mode, self.switch, self._batch.counts[0], self._served)
