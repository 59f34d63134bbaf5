"""Copies of a switch that step together: the engine inside every environment."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.common.limits import MAX_COPIES
from qswitch_env.common.values import checked_count
from qswitch_env.engine.actions import ActionForm, longest_first
from qswitch_env.engine.compilation import kernel, small_kernel
from qswitch_env.engine.dynamics import Model, advance, build_model, is_servable
from qswitch_env.engine.randomness import stream_of
from qswitch_env.engine.states import start_state
from qswitch_env.errors import QSwitchError, unknown
from qswitch_env.loading import SwitchSource, load_switch
from qswitch_env.switch import Switch

Reward: TypeAlias = str | Callable[[Array, Array, Array], float]
REWARDS = ("backlog", "throughput", "weighted")
_BACKLOG, _THROUGHPUT, _WEIGHTED = range(3)
_STREAM, _SLOT = range(2)


class SwitchBatch:
    """`copies` independent switches. Every array that it returns is new, with a row for each copy."""

    def __init__(self, switch: Switch, copies: int, actions: str | None, reward: Reward) -> None:
        if not callable(reward) and reward not in REWARDS:
            raise QSwitchError(unknown("reward", reward, REWARDS))
        self.switch = switch
        self.copies = checked_count("num_envs", copies, most=MAX_COPIES)
        self.form = ActionForm(switch, actions)
        self.started = False
        self._reward_function = reward if callable(reward) else None
        self._reward_kind = _BACKLOG if callable(reward) else REWARDS.index(reward)
        self._model = build_model(switch)
        nodes, edges = len(switch.nodes), len(switch.edges)
        self.counts = np.zeros((copies, nodes + edges), np.int64)  # entanglements, then requests
        self._clocks = np.zeros((copies, 2), np.int64)
        self._scratch = np.zeros(nodes + edges, np.int64)
        self._no_copy = np.zeros(copies, np.bool_)

    def change_switch(self, source: SwitchSource) -> None:
        """Go on from the present state with other rates. The spaces cannot change."""
        switch = load_switch(source)
        if not self.switch.has_spaces_of(switch):
            raise QSwitchError(
                f"{switch.name} has other edges or buffers than {self.switch.name}; make a new environment"
            )
        self.switch, self._model = switch, build_model(switch)

    def checked(self, actions: object) -> Ints:
        """An action for each copy, as `step` takes them."""
        return self.form.checked(actions, (self.copies,))

    def observation_space(self) -> spaces.Box:
        # No queue can reach the upper bound; an infinite one makes Gymnasium's checker warn.
        high = np.concatenate([self.switch.buffer, np.full(len(self.switch.edges), 2.0**63)])
        return spaces.Box(0, high.astype(np.float32), dtype=np.float32)

    def reset(
        self, seeds: Sequence[int | None], options: Mapping[str, Any] | None, chosen: Array | None = None
    ) -> None:
        """Put the `chosen` copies (default all) in a start state. An unseeded one goes on with its stream."""
        start = start_state(self.switch, options, self.copies)
        chosen = ~self._no_copy if chosen is None else chosen
        clocks = self._clocks.copy()
        for copy, seed in enumerate(seeds):
            if seed is None and not self.started:
                seed = int(np.random.default_rng().integers(2**63))
            if seed is not None and (chosen[copy] or not self.started):
                clocks[copy] = stream_of(seed), 0
        self._clocks = clocks
        self.counts[chosen] = start[chosen]
        self.started = True

    def observe(self) -> Array:
        return self.counts.astype(np.float32)

    def masks(self) -> Array:
        masks = np.empty((self.copies, self.form.mask_size), np.int8)
        _write_all_masks(self._model.edges, self.form.table, self.counts, masks)
        return masks

    def step(self, actions: Ints, restarting: Array | None = None) -> tuple[Array, Floats, Array, Array]:
        """Observations, rewards, edges served and masks. A `restarting` copy empties and plays no slot."""
        if not self.started:
            raise ResetNeeded("call reset() before step()")
        restarting = self._no_copy if restarting is None else restarting
        before = self.observe() if self._reward_function else None
        observations = np.empty(self.counts.shape, np.float32)
        rewards = np.empty(self.copies)
        served = np.zeros((self.copies, self.form.edge_count), np.int64)  # wide, since users add these up
        masks = np.empty((self.copies, self.form.mask_size), np.int8)
        _step(
            *self._model, self.form.table, self._reward_kind, self.counts, self._clocks, self._scratch,
            actions, restarting, observations, rewards, served, masks,
        )  # fmt: skip
        if self._reward_function and before is not None:
            for copy in np.flatnonzero(~restarting):
                rewards[copy] = self._reward_function(before[copy], served[copy].copy(), observations[copy].copy())
        return observations, rewards, served, masks


class BatchOwner:
    """An environment on a `SwitchBatch`."""

    _batch: SwitchBatch

    @property
    def switch(self) -> Switch:
        """Set it to one with the same edges and buffers, and the dynamics follow from the next step."""
        return self._batch.switch

    @switch.setter
    def switch(self, source: SwitchSource) -> None:
        self._batch.change_switch(source)


@kernel
def _step(
    nodes: Array, edges: Array, survival: Ints, process: int, table: Array, reward_kind: int,
    counts: Ints, clocks: Ints, scratch: Ints, actions: Ints, restarting: Array,
    observations: Array, rewards: Floats, served: Array, masks: Array,
) -> None:  # fmt: skip
    model, n = Model(nodes, edges, survival, process), len(nodes)
    for copy in range(len(counts)):
        entanglements, requests = counts[copy, :n], counts[copy, n:]
        stream, slot = clocks[copy, _STREAM], clocks[copy, _SLOT]
        reward = 0
        if restarting[copy]:
            counts[copy] = 0
        else:
            if reward_kind == _WEIGHTED:  # the old queues wait here until the observation is written
                for e in range(len(edges)):
                    observations[copy, n + e] = requests[e]
            if len(table):
                row = table[np.uint64(actions[copy, 0])]
                advance(model, stream, slot, entanglements, requests, row[1 : 1 + row[0]], served[copy])
            else:
                size = longest_first(edges, actions[copy], entanglements, requests, scratch[:n], scratch[n:])
                advance(model, stream, slot, entanglements, requests, scratch[n : n + size], served[copy])
            clocks[copy, _SLOT] += 1
            for e in range(len(edges)):
                if reward_kind == _BACKLOG:
                    reward -= requests[e]
                elif served[copy, e]:
                    reward += 1 if reward_kind == _THROUGHPUT else int(observations[copy, n + e])
        rewards[copy] = reward
        _write_mask(edges, table, entanglements, requests, masks[copy])
    flat_counts, flat_observations = counts.flat, observations.flat
    for i in range(counts.size):
        flat_observations[i] = flat_counts[i]


@small_kernel
def _write_mask(edges: Array, table: Array, entanglements: Ints, requests: Ints, mask: Array) -> None:
    if len(table) == 0:
        for e in range(len(edges)):
            mask[2 * e] = 1
            mask[2 * e + 1] = is_servable(edges, e, entanglements, requests)
        return
    mask[0] = 1
    for e in range(len(edges)):
        mask[1 + e] = is_servable(edges, e, entanglements, requests)
    for action in range(1 + len(edges), len(table)):
        row = table[action]
        last_edge, without_it = row[row[0]], row[-1]
        mask[action] = mask[without_it] & mask[1 + last_edge]


@kernel
def _write_all_masks(edges: Array, table: Array, counts: Ints, masks: Array) -> None:
    n = counts.shape[1] - len(edges)
    for copy in range(len(counts)):
        _write_mask(edges, table, counts[copy, :n], counts[copy, n:], masks[copy])
