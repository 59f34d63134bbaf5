"""A trained policy as a compiled scheduler. It needs no torch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from agents.features import (
    END_FEATURES,
    NODE_FEATURES,
    Layout,
    build_layout,
    describe_edge,
    describe_nodes,
    temperature,
)
from agents.gibbs import Blocks, new_blocks, visit_blocks
from baselines.common.matching import Matcher, MatchingScheduler, match
from qswitch_env.common.arrays import Array, Ints
from qswitch_env.common.limits import MAX_GROUP
from qswitch_env.engine.compilation import kernel, small_kernel, vector_kernel
from qswitch_env.engine.dynamics import is_servable
from qswitch_env.engine.model import members_of
from qswitch_env.engine.randomness import uniform
from qswitch_env.switch import Switch

ACTOR_LAYERS = ("actor.0", "actor.2", "actor.4")


class _Policy(NamedTuple):
    matcher: Matcher
    layout: Layout
    weights: tuple[Array, ...]  # outputs × inputs, for each layer
    biases: tuple[Array, ...]
    nodes: Array
    ends: Array
    hidden: Array


class Sampler(NamedTuple):
    policy: _Policy
    stream: int
    starts: Ints
    scores: Array  # by servable edge, as are the next two
    taken: Array
    uniforms: Array
    totals: Array  # the last draw's log-probability and entropy
    slopes: Array
    blocks: Blocks


@vector_kernel
def _dense(inputs: Array, weight: Array, bias: Array, rectify: bool, out: Array) -> None:
    """On two rows at once."""
    for j in range(len(weight)):
        first = second = bias[j]
        for i in range(weight.shape[1]):
            first += weight[j, i] * inputs[0, i]
            second += weight[j, i] * inputs[1, i]
        out[0, j], out[1, j] = (max(first, 0), max(second, 0)) if rectify else (first, second)


@small_kernel
def _score_edges(policy: _Policy, edges: Array, levels: Ints, requests: Ints, lifetimes: Ints) -> None:
    hidden, described = policy.hidden, False
    for e in range(len(edges)):
        policy.matcher.weights[e] = 0
        if is_servable(edges, e, levels, requests):
            if not described:
                describe_nodes(policy.layout, levels, requests, lifetimes, policy.nodes)
                described = True
            weight, reach = describe_edge(policy.layout, policy.nodes, requests, e, policy.ends)
            size = len(members_of(edges, e))
            for side in range(0, size, 2):
                _dense(policy.ends[side:], policy.weights[0], policy.biases[0], True, hidden[0])
                _dense(hidden[0], policy.weights[1], policy.biases[1], True, hidden[1])
                _dense(hidden[1], policy.weights[2], policy.biases[2], False, hidden[0])
                weight += reach * (hidden[0, 0, 0] + hidden[0, 1, 0] if side + 1 < size else hidden[0, 0, 0])
            policy.matcher.weights[e] = weight


@small_kernel
def _decide(
    policy: _Policy, edges: Array, slot: int, levels: Ints, requests: Ints, lifetimes: Ints, matching: Ints
) -> int:
    _score_edges(policy, edges, levels, requests, lifetimes)
    return match(policy.matcher, edges, matching)


@kernel
def sample(
    sampler: Sampler, edges: Array, slot: int, levels: Ints, requests: Ints, lifetimes: Ints, matching: Ints
) -> int:
    policy, count = sampler.policy, 0
    _score_edges(policy, edges, levels, requests, lifetimes)
    for e in range(len(edges)):
        if is_servable(edges, e, levels, requests):
            matching[count], sampler.taken[count] = e, False
            sampler.scores[count] = policy.matcher.weights[e] / temperature(policy.layout)
            sampler.uniforms[count] = uniform(sampler.stream, slot * len(edges) + e)
            count += 1
    sampler.starts[1], sampler.totals[0, 0] = count, 0
    if count:
        visit_blocks(
            edges, policy.matcher.limit, sampler.starts, matching, sampler.scores, sampler.taken, sampler.uniforms,
            sampler.totals, sampler.slopes, sampler.blocks,
        )  # fmt: skip
    size = 0
    for i in range(count):
        matching[size] = matching[i]
        size += sampler.taken[i]
    return size


def features_version(weights: Mapping[str, Array]) -> int | None:
    """Which features a network takes, by their number."""
    inputs = weights[f"{ACTOR_LAYERS[0]}.weight"].shape[-1]
    return next((version for version, count in END_FEATURES.items() if count == inputs), None)


class LearnedScheduler(MatchingScheduler):
    """Serves the policy's likeliest matching: the maximum-weight matching of its edge scores.

    `switch` is the one that it was trained on; at another load it keeps that switch's features.
    """

    decide = _decide
    policy_mode = "deterministic"
    reads_lifetimes = True

    def __init__(self, switch: Switch, weights: Mapping[str, Array], init: str, *, actions: str | None = None) -> None:
        super().__init__(switch, actions=actions)
        self._arrays, self._init = weights, init
        self._layout = build_layout(switch, features_version(weights) or 1, init)
        self._weights, self._biases = (
            tuple(np.array(weights[f"{layer}.{part}"], np.float32, order="C") for layer in ACTOR_LAYERS)
            for part in ("weight", "bias")
        )

    def constants(self) -> tuple[Any, ...]:
        return self._arrays, self._weights, self._biases

    def in_mode(self, mode: str) -> "LearnedScheduler":
        kind = SamplingScheduler if mode == "sampled" else LearnedScheduler
        return kind(self.switch, self._arrays, self._init, actions=self.actions)

    def new_policy(self, stream: int) -> Any:
        return _Policy(
            matcher=self.new_matcher(),
            layout=self._layout,
            weights=self._weights,
            biases=self._biases,
            nodes=np.zeros((len(self.switch.nodes), NODE_FEATURES[self._layout.version]), np.float32),
            ends=np.zeros((MAX_GROUP, END_FEATURES[self._layout.version]), np.float32),
            hidden=np.zeros((2, 2, len(self._biases[0])), np.float32),
        )


class SamplingScheduler(LearnedScheduler):
    """Draws its matching as in training."""

    decide = sample
    policy_mode = "sampled"

    def new_policy(self, stream: int) -> Sampler:
        size = len(self.edges)
        return Sampler(
            policy=super().new_policy(stream),
            stream=stream,
            starts=np.zeros(2, np.int64),
            scores=np.zeros(size, np.float32),
            taken=np.zeros(size, np.bool_),
            uniforms=np.zeros(size),
            totals=np.zeros((2, 1), np.float32),
            slopes=np.zeros((2, size), np.float32),
            blocks=new_blocks(size),
        )
