"""Collecting PPO's rollouts in one compiled loop, from twins on the same traffic."""

import math
from typing import NamedTuple

import numpy as np

from agents.network.matching_distribution import LOG_PROB
from agents.network.scheduler import Sampler, sample
from agents.settings import Settings
from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.engine.compilation import kernel
from qswitch_env.engine.dynamics import advance
from qswitch_env.engine.model import Model, build_model
from qswitch_env.engine.randomness import stream_of
from qswitch_env.engine.states import observation_bounds, split_state, start_state
from qswitch_env.switch import Switch

_FIRST_TRAINING_SEED = 2**63  # evaluation uses small seeds, so no agent is judged on traffic that it trained on
_LEAST_LONG, _MOST_LONG = 3, 300  # requests at a node, in a long start
_BALANCE = 0.7  # the shape of a gamma distribution, by which its queues differ


class Rollout(NamedTuple):
    """All are copy × slot. The first three have one slot more, for the state at the end."""

    observations: Ints
    state_keys: Ints  # equal for equal observations
    backlogs: Floats
    actions: Array  # by edge
    action_keys: Ints
    log_probs: Array


class Rollouts:
    """Copies of a switch in groups of `twins`, which start each rollout alike and differ only in what they draw."""

    def __init__(self, switch: Switch, settings: Settings, rng: np.random.Generator) -> None:
        self.twins = math.gcd(settings.twins, settings.n_envs)
        self._switch, self._settings, self._rng, self._model = switch, settings, rng, build_model(switch)
        self._leaders = start_state(switch, None, settings.n_envs // self.twins)
        first = _FIRST_TRAINING_SEED + int(rng.integers(2**32)) * settings.n_envs
        self._streams = np.array([stream_of(first + group) for group in range(len(self._leaders))])
        self._hashing = rng.integers(2**63, size=len(observation_bounds(switch)) + len(switch.edges)) * 2 + 1
        self._slot = 0
        self._restart(np.ones(len(self._leaders), np.bool_))

    def collect(self, sampler: Sampler) -> Rollout:
        settings, edges = self._settings, len(self._switch.edges)
        steps, ends = (settings.n_envs, settings.n_steps), (settings.n_envs, settings.n_steps + 1)
        rollout = Rollout(
            observations=np.empty((*ends, len(observation_bounds(self._switch))), np.int64),
            state_keys=np.empty(ends, np.int64),
            backlogs=np.empty(ends),
            actions=np.zeros((*steps, edges), np.bool_),
            action_keys=np.zeros(steps, np.int64),
            log_probs=np.empty(steps, np.float32),
        )
        states, streams = np.repeat(self._leaders, self.twins, axis=0), np.repeat(self._streams, self.twins)
        matching, served, fidelities = np.empty(edges, np.int64), np.empty(edges, np.int8), np.empty(edges)
        _play(self._model, sampler, states, streams, self._slot, self._hashing, rollout, matching, served, fidelities)
        self._leaders, self._slot = states[:: self.twins], self._slot + settings.n_steps
        self._restart(self._rng.random(len(self._leaders)) < settings.n_steps / settings.episode_slots)
        return rollout

    def _restart(self, chosen: Array) -> None:
        """Empty, or with long queues of every size and balance, which a good policy would seldom meet by itself."""
        rng, count, switch = self._rng, int(chosen.sum()), self._switch
        requests_a_node = np.exp(rng.uniform(math.log(_LEAST_LONG), math.log(_MOST_LONG), (count, 1)))
        is_long = rng.random((count, 1)) < self._settings.long_starts
        edges_a_node = len(switch.incidence.nodes) / len(switch.nodes)
        unevenness = rng.gamma(_BALANCE, 1 / _BALANCE, (count, len(switch.edges)))
        self._leaders[chosen] = 0
        _, requests, _ = split_state(switch, self._leaders)
        requests[chosen] = requests_a_node * is_long / edges_a_node * unevenness * (switch.demand > 0)


@kernel
def _play(
    model: Model, sampler: Sampler, states: Ints, streams: Ints, first_slot: int, hashing: Ints, out: Rollout,
    matching: Ints, served: Array, fidelities: Floats,
) -> None:  # fmt: skip
    n, m, steps, observed = len(model.nodes), len(model.edges), out.actions.shape[1], out.observations.shape[2]
    for copy in range(len(states)):
        state = states[copy]
        levels, requests, lifetimes = state[:n], state[n : n + m], state[n + m :]
        for step in range(steps + 1):
            key = backlog = 0
            for i in range(observed):
                out.observations[copy, step, i] = state[i]
                key += hashing[i] * state[i]
            for queue in requests:
                backlog += queue
            out.state_keys[copy, step], out.backlogs[copy, step] = key, backlog
            if step < steps:
                size = sample(sampler, model.edges, copy * steps + step, levels, requests, lifetimes, matching)
                out.log_probs[copy, step] = sampler.draws.totals[LOG_PROB, 0]
                for e in matching[:size]:
                    out.actions[copy, step, e] = True
                    out.action_keys[copy, step] += hashing[observed + e]
                slot = first_slot + step
                advance(model, streams[copy], slot, levels, requests, lifetimes, matching[:size], served, fidelities)
