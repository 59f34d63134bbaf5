"""A vector environment in which each copy is another switch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from qswitch_env.catalogue.loading import SwitchSource, load_switch
from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.common.limits import MAX_COPIES, MAX_GROUP
from qswitch_env.common.values import check_keys, checked_count
from qswitch_env.engine.actions import longest_first
from qswitch_env.engine.ages import life_at
from qswitch_env.engine.compilation import kernel
from qswitch_env.engine.dynamics import advance, is_servable
from qswitch_env.engine.model import ENDLESS, Model, build_model
from qswitch_env.engine.randomness import stream_of
from qswitch_env.envs.random_switches import LARGEST_BUFFER, MOST_EDGES_A_NODE, random_switch
from qswitch_env.envs.single import EPISODE_SLOTS
from qswitch_env.envs.vector import time_limit
from qswitch_env.errors import QSwitchError, brief
from qswitch_env.switch import Switch

RANDOM_ID = "QuantumSwitch-Random-v0"
_FIRST_SEED = 2**32  # the benchmark's tasks were drawn with smaller ones


class _Copies(NamedTuple):
    """A row for each, padded."""

    nodes: Array
    edges: Array
    survival: Ints
    facts: Ints  # its numbers of nodes and edges, process, max_swaps, uses_youngest, and stream
    states: Ints


class RandomSwitchVectorEnv(VectorEnv[dict[str, Array], Array, Array]):
    """Each copy is another switch, drawn again at each reset, with an observation for a graph network.

    ## Observation
    A `Dict`, padded with zeros to the most nodes and edges:
    - "nodes": entanglements, generation, decoherence, buffer, cut-off (0 for none), fidelity, 1 / memory time.
    - "lifetimes": by node with a cut-off, the slots left to each entanglement, the longest first.
    - "edges": requests, whether it is servable, demand, swap success.
    - "members": by edge, its nodes' indexes, and then -1.
    - "switch": max_swaps (0 for none); and whether it uses the youngest, has Poisson requests, has geometric ones.
    - "node_mask", "edge_mask": which are real.

    ## Actions, rewards and ends
    As `QuantumSwitchEnv` with `actions="edges"` and the "backlog" reward; actions on padding are ignored. Copy i is
    `switches[i]` on the traffic of seed `seeds[i]`. Autoreset is `NEXT_STEP`, for all copies together.

    Args:
        num_envs: how many copies.
        draw: a function from a seed to a switch; by default `random_switch` with the other `keywords`.
        max_nodes, max_edges, max_buffer: the padding. By default, enough for `random_switch`.
        max_episode_steps: the slots after which all are truncated; None for never.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        draw: Callable[[int], SwitchSource] | None = None,
        *,
        max_nodes: int | None = None,
        max_edges: int | None = None,
        max_buffer: int = LARGEST_BUFFER,
        max_episode_steps: int | None = EPISODE_SLOTS,
        **keywords: Any,
    ) -> None:
        check_keys("argument", keywords, () if draw else ("kind", "nodes", "edges", "load"))
        self.num_envs = checked_count("num_envs", num_envs, most=MAX_COPIES)
        self._draw: Callable[..., SwitchSource] = draw or partial(random_switch, **keywords)
        n = checked_count("max_nodes", max_nodes or keywords.get("nodes") or 5)
        m = checked_count(
            "max_edges", max_edges or keywords.get("edges") or min(n * (n - 1) // 2, MOST_EDGES_A_NODE * n)
        )
        self._room, self._limit = (n, m, checked_count("max_buffer", max_buffer)), time_limit(max_episode_steps)
        shapes = {"nodes": (n, 7), "lifetimes": (n, max_buffer), "edges": (m, 4), "switch": (4,)}
        parts: dict[str, spaces.Space[Any]] = {key: spaces.Box(0, 2.0**63, shape) for key, shape in shapes.items()}
        parts |= {
            "members": spaces.Box(-1, n - 1, (m, MAX_GROUP), np.int64),
            "node_mask": spaces.MultiBinary(n),
            "edge_mask": spaces.MultiBinary(m),
        }
        self.single_observation_space, self.single_action_space = spaces.Dict(parts), spaces.MultiBinary(m)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.switches: Sequence[Switch] = ()
        self.seeds: Sequence[int] = ()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        """Draw new switches, all empty. `seed` fixes them and all later ones. It takes no `options`."""
        if options:
            raise QSwitchError(f"options is {brief(options)}; the copies all start together, and empty")
        super().reset(seed=seed)
        seeds = self.np_random.integers(_FIRST_SEED, 2**62, self.num_envs).tolist()
        self.switches, self.seeds = tuple(self._fitting(load_switch(self._draw(each))) for each in seeds), tuple(seeds)
        self._copies, self._slot = self._stacked(), 0
        self._seen = {key: np.zeros(space.shape, space.dtype) for key, space in self.observation_space.items()}  # type: ignore[attr-defined]
        for copy, switch in enumerate(self.switches):
            _describe(switch, {key: rows[copy] for key, rows in self._seen.items()})
        return self._observation(), {}

    def step(self, actions: Array) -> tuple[dict[str, Array], Array, Array, Array, dict[str, Any]]:
        """Play one slot with `actions`, a row of 0 and 1 by edge for each copy. The infos hold "served"."""
        if not self.switches:
            raise ResetNeeded("call reset() before step()")
        given, none = np.asarray(actions), np.zeros(self.num_envs, np.bool_)
        if given.shape != self.action_space.shape or not ((given == 0) | (given == 1)).all():
            raise QSwitchError(f"actions is {brief(actions)}; give shape {self.action_space.shape} with 0 and 1")
        served = np.zeros(given.shape, np.int64)
        infos = {"served": served, "_served": ~none}
        if self._slot >= self._limit:
            return self.reset()[0], np.zeros(self.num_envs), none, none.copy(), infos
        n, m, _ = self._room
        rewards, scratch = np.zeros(self.num_envs), (np.zeros(n, np.int64), np.zeros(m, np.int64), np.zeros(m))
        seen = self._seen["nodes"], self._seen["lifetimes"], self._seen["edges"]
        _step(self._copies, self._slot, np.ascontiguousarray(given, np.int64), *scratch, served, rewards, *seen)
        self._slot += 1
        return self._observation(), rewards, none, none | (self._slot >= self._limit), infos

    def _observation(self) -> dict[str, Array]:
        return {key: rows.copy() for key, rows in self._seen.items()}

    def _fitting(self, switch: Switch) -> Switch:
        sizes = len(switch.nodes), len(switch.edges), int(switch.buffer.max())
        for name, size, room in zip(("max_nodes", "max_edges", "max_buffer"), sizes, self._room, strict=True):
            if size > room:
                raise QSwitchError(f"{switch.name} needs {name}={size}, and it is {room}; raise it")
        return switch

    def _stacked(self) -> _Copies:
        (n, m, buffer), models = self._room, [build_model(switch, wide=True) for switch in self.switches]
        widths = {"nodes": n, "edges": m, "survival": n * (buffer + 1)}
        padded = {key: np.zeros((self.num_envs, width), getattr(models[0], key).dtype) for key, width in widths.items()}
        for copy, model in enumerate(models):
            for key, rows in padded.items():
                rows[copy, : len(getattr(model, key))] = getattr(model, key)
        facts = [
            (len(model.nodes), len(model.edges), model.process, model.max_swaps, model.uses_youngest, stream_of(seed))
            for model, seed in zip(models, self.seeds, strict=True)
        ]
        return _Copies(
            **padded, facts=np.array(facts, np.int64), states=np.zeros((self.num_envs, n + m + n * buffer), np.int64)
        )


def _describe(switch: Switch, seen: dict[str, Array]) -> None:
    n, m = len(switch.nodes), len(switch.edges)
    cutoff = np.where(np.isfinite(switch.cutoff), switch.cutoff, 0)
    seen["nodes"][:n, 1:] = np.transpose(
        [switch.generation, switch.decoherence, switch.buffer, cutoff, switch.fidelity, 1 / switch.memory_time]
    )
    seen["edges"][:m, 2:] = np.transpose([switch.demand, switch.swap_success])
    seen["switch"][:] = (
        switch.max_swaps or 0,
        switch.use == "youngest",
        switch.requests == "poisson",
        switch.requests == "geometric",
    )
    seen["members"][:], seen["node_mask"][:n], seen["edge_mask"][:m] = -1, 1, 1
    for row, members in zip(seen["members"], switch.members, strict=False):
        row[: len(members)] = members


@kernel
def _step(
    copies: _Copies, slot: int, actions: Ints, busy: Ints, matching: Ints, fidelities: Floats,
    served: Ints, rewards: Floats, seen_nodes: Array, seen_lifetimes: Array, seen_edges: Array,
) -> None:  # fmt: skip
    for c in range(len(actions)):
        facts, state = copies.facts[c], copies.states[c]
        n, m = facts[0], facts[1]
        model = Model(copies.nodes[c, :n], copies.edges[c, :m], copies.survival[c], facts[2], facts[3], facts[4] > 0)
        levels, requests, lifetimes = state[:n], state[n : n + m], state[n + m :]
        size = longest_first(model.edges, model.max_swaps, actions[c], levels, requests, busy, matching)
        advance(model, facts[5], slot, levels, requests, lifetimes, matching[:size], served[c], fidelities)
        for e in range(m):
            seen_edges[c, e, 0], seen_edges[c, e, 1] = requests[e], is_servable(model.edges, e, levels, requests)
            rewards[c] -= requests[e]
        for v in range(n):
            seen_nodes[c, v, 0] = levels[v]
            if model.nodes[v]["life"] < ENDLESS:
                life = life_at(model.nodes, v, lifetimes)
                for place in range(len(life)):
                    seen_lifetimes[c, v, place] = life[place]
