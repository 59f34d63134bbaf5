import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import data_equivalence
from oracles import graph_by_hand
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from agents import SwitchVecEnv
from baselines import make_scheduler
from qswitch_env import QSwitchError, QuantumSwitchEnv, as_scheduler, load_switch, simulate

RANDOM = "QuantumSwitch-Random-v0"


@pytest.mark.parametrize("name", ["triangle", "expiry", "exact-v0/7", "fibre-v0/13", "large-v0/0"])
def test_the_graph_shows_what_the_counts_and_the_switch_hold(name):
    graph, flat = (QuantumSwitchEnv(name, observation=form, actions="edges") for form in ("graph", "counts"))
    graph.reset(seed=0), flat.reset(seed=0), flat.action_space.seed(0)
    for step in range(60):
        if step == 30:
            graph.switch = flat.switch = flat.switch.scaled(0.5)
        action = flat.action_space.sample()
        seen = graph.step(action)[0]
        assert seen in graph.observation_space
        assert data_equivalence(seen, graph_by_hand(flat.switch, flat.step(action)[0]), exact=True)


def test_each_copy_shows_its_own_demand_and_long_buffers_widen_the_lifetimes():
    envs = gym.make_vec("QuantumSwitch-v0", 2, observation="graph", cutoff=20, buffer=12)
    seen, _ = envs.reset(seed=0, options={"demand": [[0.25], [0.5]], "entanglements": [12, 0, 0]})
    assert seen["edges"][..., 2].tolist() == [[0.25] * 3, [0.5] * 3]
    assert seen["lifetimes"][1, 0].tolist() == list(range(20, 8, -1))


class Servable(torch.nn.Module):
    observation, has_memory = "graph", False

    def forward(self, graph):
        return 4 * graph["edges"][..., 1] - 2


def one_graph(observation):
    return observation["edges"][:, 1]


def by_mask(observations, action_masks):
    assert observations["members"].ndim == 3
    return action_masks[:, 1::2]


one_graph.observation = by_mask.observation = "graph"
by_mask.has_memory = False


@pytest.mark.parametrize("name", ["k4", "exact-v0/20", "large-v0/0"])
@pytest.mark.parametrize("policy", [Servable(), one_graph, by_mask])
def test_a_graph_policy_that_wants_every_servable_edge_is_greedy(name, policy):
    with warnings.catch_warnings(action="error"):
        found = simulate(name, policy, 2500)
    assert found.backlog.tolist() == simulate(name, make_scheduler("greedy", name), 2500).backlog.tolist()


def backlog_in_environment(model, name, slots, normalise=lambda seen: seen):
    """The random environment, held to one switch and one traffic."""
    switch = load_switch(name)
    env, m = QuantumSwitchEnv(switch, actions="edges"), len(switch.edges)
    (counts, info), total = env.reset(seed=0), 0
    for _ in range(slots):
        total += counts[len(switch.nodes) :][:m].sum()
        mask = np.array([*info["action_mask"], *[1, 0] * (6 - m)], bool)
        masks = {"action_masks": mask} if isinstance(model, MaskablePPO) else {}
        action, _ = model.predict(normalise(graph_by_hand(switch, counts, 4, 6)), deterministic=True, **masks)
        counts, *_, info = env.step(action[:m])
    return total


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO])
def test_a_stable_baselines3_model_from_the_random_environment_is_scored_with_its_padding(algorithm):
    keywords = {"pool": 8, "nodes": (3, 4), "max_episode_steps": 20}
    fast = SwitchVecEnv(gym.make_vec(RANDOM, 4, **keywords))
    envs = (
        VecNormalize(fast, norm_obs_keys=["nodes", "edges"])
        if algorithm is PPO
        else make_vec_env(RANDOM, 2, env_kwargs=keywords)
    )
    model = algorithm("MultiInputPolicy", envs, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(64)
    torch.nn.init.normal_(model.policy.action_net.weight)  # so that its actions vary
    with warnings.catch_warnings(action="error"):
        trace = simulate("expiry", model, 2100, warmup=0)
    assert trace.served.any()
    wanted = backlog_in_environment(model, "expiry", 2100, getattr(envs, "normalize_obs", lambda seen: seen))
    assert trace.backlog.sum() == wanted
    with pytest.raises(QSwitchError, match="use the switch that it was trained on"):
        as_scheduler(model, "k8")
    if algorithm is PPO:
        model.env = None
        with pytest.raises(QSwitchError, match="statistics are missing"):
            as_scheduler(model, "expiry")


def test_the_fast_vec_env_follows_stable_baselines3s_own_on_random_switches():
    keywords = {"pool": 8, "max_episode_steps": 5}
    ours, theirs = SwitchVecEnv(gym.make_vec(RANDOM, 3, **keywords)), make_vec_env(RANDOM, 3, env_kwargs=keywords)
    ours.seed(4), theirs.seed(4)
    assert data_equivalence(ours.reset(), dict(theirs.reset()), exact=True)
    for _ in range(12):
        (seen, rewards, ended, infos), wanted = ours.step(np.ones((3, 10))), theirs.step(np.ones((3, 10)))
        assert data_equivalence((seen, rewards, ended), (dict(wanted[0]), *wanted[1:3]), exact=True)
        assert data_equivalence(infos[2].get("terminal_observation"), wanted[3][2].get("terminal_observation"))
    with pytest.raises(QSwitchError, match="has its own reward"):
        SwitchVecEnv(gym.make_vec(RANDOM, 3), reward="throughput")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pool", "expiry"])
def test_a_model_with_padded_shares_is_scored_as_it_acts_with_or_without_a_pool(name):
    switch, sizes = load_switch(name), {"max_nodes": 5, "max_edges": 6, "max_episode_steps": -1}
    env = gym.make(RANDOM, draw=lambda _: switch, with_shares=True, **sizes)
    model = MaskablePPO("MultiInputPolicy", env, seed=0)
    torch.nn.init.normal_(model.policy.action_net.weight)
    seen, total = env.reset(seed=0)[0], 0
    for _ in range(59):
        seen, reward, *_ = env.step(
            model.predict(seen, deterministic=True, action_masks=env.unwrapped.action_masks())[0]
        )
        total -= reward
    (seed,) = env.unwrapped._batch.seeds
    trace = simulate(switch, model, 60, seed=seed, warmup=0)
    assert (trace.backlog.sum(), trace.shares_by) == (total, "scheduler" if name == "pool" else None)
    sampled = as_scheduler(model, switch, mode="sampled")
    assert np.array_equal(*(simulate(switch, sampled, 2000, plain=plain).backlog for plain in (False, True)))
