"""A trained policy as a compiled scheduler. It needs no torch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from agents.network.features import actor_inputs, critic_inputs, version_with
from agents.network.inputs import add_up, score_terms, temperature, write_actor_inputs
from agents.network.layout import Layout, build_layout
from agents.network.matching_distribution import LOG_PROB, Blocks, Draws, new_blocks, new_draws, visit_blocks
from baselines.common.matching import Matcher, MatchingScheduler, match
from qswitch_env.common.arrays import Array, Ints
from qswitch_env.common.limits import MAX_GROUP
from qswitch_env.engine.compilation import kernel, small_kernel, vector_kernel
from qswitch_env.engine.dynamics import is_servable
from qswitch_env.engine.model import members_of
from qswitch_env.engine.randomness import uniform
from qswitch_env.support import AGES, FIDELITY, MATCHINGS, PAPER, Support
from qswitch_env.switch import Switch

ACTOR_LAYERS = ("actor.0", "actor.2", "actor.4")


class _Actor(NamedTuple):
    matcher: Matcher  # its weights are the edges' scores
    layout: Layout
    weights: tuple[Array, ...]  # outputs × inputs, for each layer
    biases: tuple[Array, ...]
    # Work space. The layers take two members at a time.
    by_node: Array
    by_member: Array
    first_hidden: Array
    second_hidden: Array
    outputs: Array


class Sampler(NamedTuple):
    actor: _Actor
    stream: int
    draws: Draws  # for one state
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
def _score_edges(actor: _Actor, edges: Array, levels: Ints, requests: Ints, lifetimes: Ints) -> None:
    has_sums, outputs = False, actor.outputs
    for e in range(len(edges)):
        actor.matcher.weights[e] = 0
        if not is_servable(edges, e, levels, requests):
            continue
        if not has_sums:
            add_up(actor.layout, levels, requests)
            has_sums = True
        write_actor_inputs(actor.layout, levels, requests, lifetimes, e, actor.by_node, actor.by_member)
        score, scale = score_terms(actor.layout, requests, e)
        members = len(members_of(edges, e))
        for first in range(0, members, 2):
            _dense(actor.by_member[first:], actor.weights[0], actor.biases[0], True, actor.first_hidden)
            _dense(actor.first_hidden, actor.weights[1], actor.biases[1], True, actor.second_hidden)
            _dense(actor.second_hidden, actor.weights[2], actor.biases[2], False, outputs)
            score += scale * (outputs[0, 0] + outputs[1, 0] if first + 1 < members else outputs[0, 0])
        actor.matcher.weights[e] = score


@small_kernel
def _decide(
    actor: _Actor, edges: Array, slot: int, levels: Ints, requests: Ints, lifetimes: Ints, matching: Ints
) -> int:
    _score_edges(actor, edges, levels, requests, lifetimes)
    return match(actor.matcher, edges, matching)


@kernel
def sample(
    sampler: Sampler, edges: Array, slot: int, levels: Ints, requests: Ints, lifetimes: Ints, matching: Ints
) -> int:
    """A scheduler's kernel. It leaves the matching's log-probability in `sampler.draws`."""
    actor, draws, count = sampler.actor, sampler.draws, 0
    _score_edges(actor, edges, levels, requests, lifetimes)
    for e in range(len(edges)):
        if is_servable(edges, e, levels, requests):
            draws.candidates[count], draws.taken[count] = e, False
            draws.scores[count] = actor.matcher.weights[e] / temperature(actor.layout)
            draws.uniforms[count] = uniform(sampler.stream, slot * len(edges) + e)
            count += 1
    draws.starts[1], draws.totals[LOG_PROB, 0] = count, 0
    if count:
        visit_blocks(edges, actor.matcher.limit, draws, sampler.blocks)
    size = 0
    for i in range(count):
        matching[size] = draws.candidates[i]
        size += int(draws.taken[i])
    return size


def features_version(weights: Mapping[str, Array]) -> int | None:
    return version_with(weights[f"{ACTOR_LAYERS[0]}.weight"].shape[-1])


class LearnedScheduler(MatchingScheduler):
    """Serves the policy's most likely matching: the maximum-weight matching of its edge scores.

    `switch` is the one that it was trained on; at another load it keeps that switch's features.
    """

    decide = _decide
    support = Support("our network", uses=f"{PAPER} {MATCHINGS} {AGES}", ignores=f"{FIDELITY} memories")
    policy_mode = "deterministic"
    reads_lifetimes = True

    def __init__(self, switch: Switch, weights: Mapping[str, Array], init: str, *, actions: str | None = None) -> None:
        super().__init__(switch, actions=actions)
        self._arrays, self._init = weights, init
        self._layout = build_layout(switch, features_version(weights) or 1, init)
        self._weights = tuple(np.array(weights[f"{layer}.weight"], np.float32, order="C") for layer in ACTOR_LAYERS)
        self._biases = tuple(np.array(weights[f"{layer}.bias"], np.float32) for layer in ACTOR_LAYERS)

    def constants(self) -> tuple[Any, ...]:
        return self._arrays, self._weights, self._biases

    def in_mode(self, mode: str) -> "LearnedScheduler":
        kind = SamplingScheduler if mode == "sampled" else LearnedScheduler
        return kind(self.switch, self._arrays, self._init, actions=self.actions)

    def new_policy(self, stream: int) -> Any:
        version, width = self._layout.version, len(self._biases[0])
        return _Actor(
            matcher=self.new_matcher(),
            layout=self._layout,
            weights=self._weights,
            biases=self._biases,
            by_node=np.zeros((len(self.switch.nodes), len(critic_inputs(version))), np.float32),
            by_member=np.zeros((MAX_GROUP, len(actor_inputs(version))), np.float32),
            first_hidden=np.zeros((2, width), np.float32),
            second_hidden=np.zeros((2, width), np.float32),
            outputs=np.zeros((2, 1), np.float32),
        )


class SamplingScheduler(LearnedScheduler):
    """Draws its matching as in training."""

    decide = sample
    policy_mode = "sampled"

    def new_policy(self, stream: int) -> Sampler:
        size = len(self.edges)
        draws = new_draws(
            starts=np.zeros(2, np.int64),
            candidates=np.zeros(size, np.int64),
            scores=np.zeros(size, np.float32),
            taken=np.zeros(size, np.bool_),
            uniforms=np.zeros(size),
        )
        return Sampler(actor=super().new_policy(stream), stream=stream, draws=draws, blocks=new_blocks(size))
