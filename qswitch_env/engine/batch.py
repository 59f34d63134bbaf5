"""Copies of a switch that step together: the engine inside every environment."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from gymnasium.error import ResetNeeded

from qswitch_env.catalogue.loading import SwitchSource, load_switch
from qswitch_env.common.arrays import Array, Floats, Ints, unsigned
from qswitch_env.common.limits import MAX_COPIES
from qswitch_env.common.values import check_keys, checked_count
from qswitch_env.engine.actions import ActionForm, longest_first
from qswitch_env.engine.compilation import kernel, small_kernel
from qswitch_env.engine.dynamics import advance, is_servable
from qswitch_env.engine.model import Model, build_model, is_wide, lifetime_layout
from qswitch_env.engine.observations import ObservationForm
from qswitch_env.engine.randomness import stream_of
from qswitch_env.engine.states import START_KEYS, observation_bounds, start_state
from qswitch_env.errors import QSwitchError, brief, unknown
from qswitch_env.switch import Switch

Reward: TypeAlias = str | Callable[[Array, Array, Array], float]
REWARDS = ("backlog", "throughput", "weighted", "fidelity")
_BACKLOG, _THROUGHPUT, _WEIGHTED, _FIDELITY = range(4)
_STREAM, _SLOT = range(2)


class SwitchBatch:
    """`copies` independent switches. Every array that it returns is new, with a row for each copy."""

    def __init__(
        self,
        switch: Switch,
        copies: int,
        actions: str | None = None,
        reward: Reward = "backlog",
        observation: str = "counts",
        with_mask: str | None = None,
    ) -> None:
        if not callable(reward) and reward not in REWARDS:
            raise QSwitchError(unknown("reward", reward, REWARDS))
        self.switches = [switch]  # one for all copies, or one each
        self.copies = checked_count("num_envs", copies, most=MAX_COPIES)
        self.form = ActionForm(switch, actions)
        self.view = ObservationForm(switch, self.form.mask_size, observation, with_mask)
        self.started, self.loses_fidelity = False, switch.loses_fidelity
        self._reward_function = reward if callable(reward) else None
        self._reward_kind = _BACKLOG if callable(reward) else REWARDS.index(reward)
        self._model = _stacked(self.switches)
        nodes, edges = len(switch.nodes), len(switch.edges)
        self.counts = start_state(switch, None, copies)
        self.observed = len(observation_bounds(switch))  # how many of a state's entries
        self.fidelities = np.zeros((copies, edges * switch.is_wide))  # of the requests served in the last step
        self._clocks = np.zeros((copies, 2), np.int64)
        self._scratch = None if self.form.matchings else np.zeros(nodes + edges, np.int64)
        self._no_copy = np.zeros(copies, np.bool_)

    @property
    def switch(self) -> Switch:
        return self.switches[0]

    def switch_of(self, copy: int) -> Switch:
        return self.switches[min(copy, len(self.switches) - 1)]

    def change_switch(self, source: SwitchSource) -> None:
        """Go on from the present state with other rates. The spaces cannot change."""
        self._take([load_switch(source)])

    def change_switches(self, by_copy: Mapping[int, Switch]) -> None:
        self._take([by_copy.get(copy) or self.switch_of(copy) for copy in range(self.copies)])

    def change_demand(self, demand: Any, chosen: Array) -> None:
        """`demand` is as for `Switch`, or has a row for each copy."""
        rows = np.array(demand, object)
        if rows.ndim < 2:
            self.change_switches(dict.fromkeys(np.flatnonzero(chosen).tolist(), self.switch.replace(demand=demand)))
            return
        if rows.shape not in ((self.copies, 1), (self.copies, len(self.switch.edges))):
            raise QSwitchError(
                f"demand is {brief(demand)}; by copy it needs {self.copies} rows, each with one value or one an edge"
            )
        asked = {copy: tuple(np.broadcast_to(rows[copy], len(self.switch.edges))) for copy in np.flatnonzero(chosen)}
        switches = {row: self.switch.replace(demand=row) for row in set(asked.values())}
        self.change_switches({int(copy): switches[row] for copy, row in asked.items()})

    def _take(self, switches: list[Switch]) -> None:
        distinct, first = set(switches), switches[0]
        if not self.switch.has_spaces_of(first):
            raise QSwitchError(
                f"{first.name} has other edges or buffers than {self.switch.name}, or other cut-offs or max_swaps; "
                "make a new environment"
            )
        if first.is_wide != self.switch.is_wide or (lifetime_layout(first)[0] != lifetime_layout(self.switch)[0]).any():
            raise QSwitchError(f"{first.name} keeps other ages than {self.switch.name}; make a new environment")
        for other in distinct - {first}:
            if not (first.has_spaces_of(other) and first.replace(demand=other.demand) == other):
                raise QSwitchError("the copies share their hardware and their request process; only demand can differ")
        self.switches = switches if len(distinct) > 1 else [first]
        self._model, self.loses_fidelity = _stacked(self.switches), first.loses_fidelity

    def checked(self, actions: object) -> Ints:
        """An action for each copy, as `step` takes them."""
        return self.form.checked(actions, (self.copies,))

    def reset(
        self, seeds: Sequence[int | None], options: Mapping[str, Any] | None, chosen: Array | None = None
    ) -> None:
        """Put the `chosen` copies (default all) in a start state. An unseeded one goes on with its stream."""
        options = dict(options or {})
        check_keys("key", options, (*START_KEYS, "demand"), "options: ")
        demand = options.pop("demand", None)
        start = start_state(self.switch, options, self.copies)
        chosen = ~self._no_copy if chosen is None else chosen
        clocks = self._clocks.copy()
        for copy, seed in enumerate(seeds):
            if seed is None and not self.started:
                seed = int(np.random.default_rng().integers(2**63))
            if seed is not None and (chosen[copy] or not self.started):
                clocks[copy] = stream_of(seed), 0
        if demand is not None:
            self.change_demand(demand, chosen)
        self._clocks = clocks
        self.counts[chosen], self.fidelities[chosen] = start[chosen], 0
        self.started = True

    def reset_each(self, seeds: Sequence[int | None], options: Sequence[Mapping[str, Any] | None]) -> None:
        """Reset all copies, each with its own options."""
        own = {copy: dict(each) for copy, each in enumerate(options) if each}
        switches = {
            copy: self.switch.replace(demand=each.pop("demand")) for copy, each in own.items() if "demand" in each
        }
        starts = {copy: start_state(self.switch, each)[0] for copy, each in own.items()}
        self.reset(seeds, None)
        self.change_switches(switches)
        for copy, start in starts.items():
            self.counts[copy] = start

    def observe(self) -> Array:
        return self.counts[:, : self.observed].astype(np.float32)

    def masks(self) -> Array:
        return action_masks_of(self._model.edges[0], len(self.switch.nodes), self.form, self.counts)

    def sample_masks(self) -> Array:
        """As the action space's `sample` takes them. `MultiBinary` reads 0 as never, and 2 as at random."""
        return self.masks() if self.form.matchings else 2 * self.masks()[:, 1::2]

    def step(self, actions: Ints, restarting: Array | None = None) -> tuple[Array, Floats, Array, Array]:
        """Observations, rewards, edges served and masks. A `restarting` copy empties and plays no slot."""
        if not self.started:
            raise ResetNeeded("call reset() before step()")
        restarting = self._no_copy if restarting is None else restarting
        before = self.observe() if self._reward_function else None
        observations = np.empty((self.copies, self.observed), np.float32)
        rewards = np.empty(self.copies)
        served = np.zeros((self.copies, self.form.edge_count), np.int64)  # wide, since users add these up
        masks = np.empty((self.copies, self.form.mask_size), np.int8)
        _step(
            *self._model, self.form.listing, self._scratch, self._reward_kind, self.counts, self._clocks,
            actions, restarting, observations, rewards, served, self.fidelities, masks,
        )  # fmt: skip
        if self._reward_function and before is not None:
            for copy in np.flatnonzero(~restarting):
                rewards[copy] = self._reward_function(before[copy], served[copy].copy(), observations[copy].copy())
        return observations, rewards, served, masks


def action_masks_of(edges: Array, node_count: int, form: ActionForm, states: Ints) -> Array:
    """As int8, with a row for each state."""
    masks = np.empty((len(states), form.mask_size), np.int8)
    _write_all_masks(edges, node_count, form.listing, states, masks)
    return masks


def _stacked(switches: Sequence[Switch]) -> Model:
    """One model whose edges have a row for each switch."""
    models = {switch: build_model(switch) for switch in set(switches)}
    return models[switches[0]]._replace(edges=np.stack([models[switch].edges for switch in switches]))


@kernel
def _step(
    nodes: Array, edges_by_copy: Array, survival: Ints, process: int, max_swaps: int, uses_youngest: bool,
    table: Array | None, scratch: Ints | None, reward_kind: int, states: Ints, clocks: Ints, actions: Ints,
    restarting: Array, observations: Array, rewards: Floats, served: Array, fidelities: Floats, masks: Array,
) -> None:  # fmt: skip
    """Listed matchings come with a `table`, and actions by edge with `scratch`. What is None is not compiled."""
    n, m = len(nodes), edges_by_copy.shape[1]
    for copy in range(len(states)):
        edges = edges_by_copy[min(copy, len(edges_by_copy) - 1)]
        state, done, quality = states[copy], served[copy], fidelities[copy]
        entanglements, requests, lifetimes = state[:n], state[n : n + m], state[n + m :]
        reward = 0.0
        for e in range(len(quality) if is_wide(edges) else 0):
            quality[e] = 0
        if restarting[copy]:
            for i in range(len(state)):
                state[i] = 0
        else:
            model = Model(nodes, edges, survival, process, max_swaps, uses_youngest)
            stream, slot = clocks[copy, _STREAM], clocks[copy, _SLOT]
            clocks[copy, _SLOT] = slot + 1
            if reward_kind == _WEIGHTED:  # the old queues wait here until the observation is written
                for e in range(m):
                    observations[copy, n + e] = requests[e]
            if table is not None:
                row = table[unsigned(actions[copy, 0])]
                advance(model, stream, slot, entanglements, requests, lifetimes, row[1 : 1 + row[0]], done, quality)
            if scratch is not None:
                busy, matching = scratch[:n], scratch[n:]
                size = longest_first(edges, max_swaps, actions[copy], entanglements, requests, busy, matching)
                advance(model, stream, slot, entanglements, requests, lifetimes, matching[:size], done, quality)
            if reward_kind == _BACKLOG:
                backlog = 0
                for e in range(m):
                    backlog += requests[e]
                reward -= backlog
            else:
                for e in range(m):
                    worth = observations[copy, n + e] if reward_kind == _WEIGHTED else 1.0
                    worth = quality[e] if is_wide(edges) and reward_kind == _FIDELITY else worth
                    reward += done[e] * worth
        rewards[copy] = reward
        _write_mask(edges, table, entanglements, requests, masks[copy])
        for i in range(observations.shape[1]):
            observations[copy, i] = state[i]


@small_kernel
def _write_mask(edges: Array, table: Array | None, entanglements: Ints, requests: Ints, mask: Array) -> None:
    if table is None:
        for e in range(len(edges)):
            mask[2 * e] = 1
            mask[2 * e + 1] = is_servable(edges, unsigned(e), entanglements, requests)
        return
    mask[0] = 1
    for e in range(len(edges)):
        mask[1 + e] = is_servable(edges, unsigned(e), entanglements, requests)
    for action in range(1 + len(edges), len(table)):
        row = table[action]
        last_edge, without_it = row[row[0]], row[-1]
        mask[action] = mask[without_it] & mask[1 + last_edge]


@kernel
def _write_all_masks(edges: Array, n: int, table: Array | None, counts: Ints, masks: Array) -> None:
    for copy in range(len(counts)):
        _write_mask(edges, table, counts[copy, :n], counts[copy, n:], masks[copy])
