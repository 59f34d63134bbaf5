from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
import torch
from oracles import all_matchings, is_matching

from agents import SwitchVecEnv
from agents.network.features import actor_inputs, critic_inputs
from agents.network.inputs import add_up, write_actor_inputs
from agents.network.layout import build_layout
from agents.network.matching_distribution import draw_or_score, new_draws
from agents.network.scheduler import LearnedScheduler
from agents.policy import SharedPolicy
from baselines import make_scheduler
from qswitch_env import SCENARIOS, QSwitchError, QuantumSwitchEnv, QuantumSwitchVectorEnv, Switch, load_switch, simulate
from qswitch_env.engine.layout import split_state
from qswitch_env.engine.model import build_model


def policy_for(name, actions, noise=0.3, features=3):
    torch.manual_seed(0)
    env = QuantumSwitchEnv(name, actions=actions)
    policy = SharedPolicy(
        env.observation_space, env.action_space, lambda _: 1e-3, env.switch.to_dict(), features=features
    )
    with torch.no_grad():
        policy.actor[4].weight.normal_(0, noise)
    return policy


def some_states(switch, count):
    rng = np.random.default_rng(0)
    envs = QuantumSwitchVectorEnv(count, switch, actions="edges")
    levels = rng.integers(0, switch.buffer + 1, (count, len(switch.nodes)))
    envs.reset(seed=0, options={"entanglements": levels, "requests": rng.poisson(0.9, (count, len(switch.edges)))})
    return envs.step(np.zeros((count, len(switch.edges)), int))[0]


def score_all(switch, scores, taken, uniforms=None):
    size = len(switch.edges)
    starts, candidates = size * np.arange(len(taken) + 1), np.tile(np.arange(size), len(taken))
    draws = new_draws(starts, candidates, np.tile(scores, len(taken)), taken.ravel(), uniforms)
    draw_or_score(build_model(switch).edges, switch.max_swaps or size, draws)
    return draws.totals, draws.slopes


@pytest.mark.parametrize("limit", [None, 2])
def test_likelihood_entropy_and_slopes_equal_a_softmax_over_all_matchings(limit):
    switch = load_switch("grid:2,4", max_swaps=limit)
    members = np.array([[e in matching for e in range(10)] for matching in all_matchings(switch)])
    scores = torch.tensor(np.random.default_rng(0).normal(size=10), dtype=torch.float32, requires_grad=True)
    listed = torch.distributions.Categorical(logits=torch.tensor(members, dtype=torch.float32) @ scores)
    totals, slopes = score_all(switch, scores.detach().numpy(), members)
    assert totals[0] == pytest.approx(listed.logits.detach().numpy(), abs=1e-5)
    assert totals[1, 0] == pytest.approx(listed.entropy().item(), abs=1e-5)
    for row, target in enumerate((listed.logits[-1], listed.entropy())):
        assert slopes[row, -10:] == pytest.approx(
            torch.autograd.grad(target, scores, retain_graph=True)[0].numpy(), abs=1e-5
        )


@pytest.mark.parametrize("limit", [None, 2])
def test_draws_follow_the_likelihood_when_a_group_is_cut_into_blocks(limit):
    switch, rng, draws = load_switch("complete:6", max_swaps=limit), np.random.default_rng(0), 40_000
    matchings, scores = all_matchings(switch), rng.normal(size=15).astype(np.float32)
    chances = np.exp(score_all(switch, scores, np.array([[e in m for e in range(15)] for m in matchings]))[0][0])
    assert chances.sum() == pytest.approx(1, abs=1e-5)
    taken = np.zeros((draws, 15), bool)
    score_all(switch, scores, taken, rng.random(taken.size))
    counts = Counter(tuple(np.flatnonzero(row).tolist()) for row in taken)
    assert [counts[matching] / draws for matching in matchings] == pytest.approx(chances, abs=0.006)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "actions"),
    [
        ("k4", "matching"),
        ("metro", "edges"),
        ("k32", "edges"),
        ("ghz", "matching"),
        ("hub", "edges"),
        ("expiry", "edges"),
    ],
)
def test_torch_and_the_compiled_scheduler_agree(name, actions):
    policy, switch = policy_for(name, actions), SCENARIOS[name]
    states = some_states(switch, 8 if name == "k32" else 200)
    compiled = LearnedScheduler(
        switch, {k: v.numpy() for k, v in policy.state_dict().items()}, "maxweight", actions=actions
    )
    assert np.array_equal(policy.predict(states, deterministic=True)[0], compiled.predict(states)[0])

    sampled, _, log_chances = policy(torch.tensor(states))
    assert policy.evaluate_actions(torch.tensor(states), sampled)[1].detach() == pytest.approx(log_chances, abs=1e-4)
    if isinstance(policy.action_space, gym.spaces.MultiBinary):
        assert all(is_matching(switch, np.flatnonzero(row)) for row in sampled.numpy())
        assert (sampled.numpy() <= switch.servable(*split_state(switch, states)[:2])).all()


def test_the_untrained_policy_is_maxweight():
    weights = {name: tensor.numpy() for name, tensor in policy_for("k8", "edges", noise=0).state_dict().items()}
    traces = [
        simulate("k8", agent, 5000)
        for agent in (LearnedScheduler(SCENARIOS["k8"], weights, "maxweight"), make_scheduler("maxweight", "k8"))
    ]
    assert np.array_equal(traces[0].backlog, traces[1].backlog)


def test_the_policy_refuses_what_is_no_state():
    with pytest.raises(QSwitchError, match="no state of path:2"):
        policy_for("path:2", "edges").predict_values(torch.ones(4, 9))


def test_the_distribution_is_the_one_that_it_samples_from():
    env = SwitchVecEnv("k4")
    policy = SharedPolicy(env.observation_space, env.action_space, lambda _: 0.0, env.switch.to_dict())
    state = torch.tensor([[1.0, 2, 1, 1, 1, 0, 2, 1, 1, 0]])
    chances = policy.get_distribution(state).distribution.probs[0].detach().numpy()
    queues = state[0, 4:].numpy()
    weights = np.array([np.exp(queues[list(m)].sum()) * queues[list(m)].all() for m in env.matchings])
    assert chances == pytest.approx(weights / weights.sum(), abs=1e-6)
    env = SwitchVecEnv("k4", actions="edges")
    with pytest.raises(NotImplementedError, match="use evaluate_actions"):
        SharedPolicy(env.observation_space, env.action_space, lambda _: 0.0, env.switch.to_dict()).get_distribution(
            state
        )


def inputs_from_the_middle(switch, version, levels=(1, 3, 0), requests=(2, 8)):
    """Of the first edge of a path."""
    levels, requests, layout = np.array(levels), np.array(requests), build_layout(switch, version, "scratch")
    by_node = np.zeros((3, len(critic_inputs(version))), np.float32)
    by_member = np.zeros((2, len(actor_inputs(version))), np.float32)
    add_up(layout, levels, requests)
    write_actor_inputs(layout, levels, requests, levels[:0], 0, by_node, by_member)
    return dict(zip(actor_inputs(version), (by_member[1] + 1) / 2, strict=True))


def test_relative_inputs_ignore_the_length_of_a_slot_and_count_attempts():
    def seen(slot, version):
        rates = {"generation": [9, 3, 2], "decoherence": [1, 0.2, 8], "demand": [0.5, 0.25]}
        by_slot = {name: np.multiply(values, slot) for name, values in rates.items()}
        return inputs_from_the_middle(Switch([(0, 1), (1, 2)], **by_slot, buffer=4, swap_success=[0.5, 0.25]), version)

    assert seen(1e-3, 3) == pytest.approx(seen(1e-6, 3), abs=0.004)
    assert seen(1e-3, 2) != pytest.approx(seen(1e-6, 2), abs=0.05)
    expected = {
        "edge.queue_10": 4 / 14, "edge.others_4": 32 / 36, "edge.others_success": 0.25, "edge.worth_share": 1 / 3,
        "edge.partners_pace": 0.75, "edge.scarcity": 1 / 9, "member.fragility": 0.25, "member.utilisation": 2 / 3,
    }  # fmt: skip
    assert {name: seen(1e-6, 3)[name] for name in expected} == pytest.approx(expected, abs=1e-5)


def test_very_long_queues_look_alike_in_relative_units():
    long, longer = (inputs_from_the_middle(SCENARIOS["bottleneck"], 3, requests=(n, 2 * n)) for n in (3000, 300_000))
    assert long == pytest.approx(longer, abs=0.002)


def test_each_input_is_the_feature_that_its_name_says():
    switch = Switch([(0, 1), (1, 2)], generation=[0.9, 0.3, 0.2], decoherence=0.04, buffer=4, demand=[0.1, 0.05])
    from_the_middle = inputs_from_the_middle(switch, 2)
    expected = {
        "member.generation": 0.3, "partners.generation": 0.9, "member.fragility": 0.2, "member.utilisation": 0.5,
        "member.fill": 0.75, "partners.has_two": 0, "member.waiting_12": 10 / 22, "member.longest_share": 8 / 11,
        "member.ready_5": 2 / 7, "member.partners_stocked": 2 / 3, "edge.queue_10": 2 / 12, "edge.others_4": 8 / 12,
        "edge.queue_over_longest": 0.25, "edge.demand_share": 2 / 3, "edge.inverse_partners": 1,
    }  # fmt: skip
    assert {name: from_the_middle[name] for name in expected} == pytest.approx(expected, abs=1e-6)
