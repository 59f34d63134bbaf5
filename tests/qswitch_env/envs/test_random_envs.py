import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from oracles import graph_by_hand

from qswitch_env import (
    QSwitchError,
    QuantumSwitchEnv,
    RandomSwitchEnv,
    RandomSwitchVectorEnv,
    load_switch,
    random_switch,
)

ID = "QuantumSwitch-Random-v0"


@pytest.mark.parametrize("reward", ["backlog", "throughput", "weighted", "fidelity"])
def test_each_copy_is_its_own_switch_on_its_own_traffic_until_the_next_reset(reward):
    envs = gym.make_vec(ID, 12, max_episode_steps=60, reward=reward)
    seen, _ = envs.reset(seed=0)
    first, singles = envs.switches, [QuantumSwitchEnv(each, actions="edges", reward=reward) for each in envs.switches]
    for single, seed in zip(singles, envs.seeds, strict=True):
        single.reset(seed=seed)
    envs.action_space.seed(0)
    for _ in range(60):
        actions = envs.action_space.sample()
        seen, rewards, _, truncated, infos = envs.step(actions)
        assert seen in envs.observation_space
        assert np.array_equal(infos["action_mask"], envs.action_masks())
        for row, (single, switch) in enumerate(zip(singles, first, strict=True)):
            m = len(switch.edges)
            counts, own_reward, _, _, info = single.step(actions[row, :m])
            assert data_equivalence({key: seen[key][row] for key in seen}, graph_by_hand(switch, counts, 5, 10), True)
            assert (own_reward, info["served"].tolist()) == (rewards[row], infos["served"][row, :m].tolist())
            assert infos["action_mask"][row].tolist() == [*info["action_mask"], *[1, 0] * (10 - m)]
    assert truncated.all()
    assert not envs.step(actions)[0]["edges"][..., 0].any()
    assert len({*first, *envs.switches}) == 24
    envs.reset(seed=0)
    assert envs.switches == first


@pytest.mark.parametrize("mode", AutoresetMode)
def test_with_a_list_of_seeds_it_is_gymnasiums_own_vector_of_single_environments(mode):
    keywords = {"pool": 6, "nodes": (3, 4), "max_episode_steps": 7, "render_mode": "ansi"}
    ours = gym.make_vec(ID, 3, autoreset_mode=mode, **keywords)
    theirs = SyncVectorEnv([lambda: gym.make(ID, **keywords)] * 3, autoreset_mode=mode)
    assert data_equivalence(ours.reset(seed=[5, 5, 9]), theirs.reset(seed=[5, 5, 9]), exact=True)
    ours.action_space.seed(0)
    for step in range(30):
        actions = ours.action_space.sample()
        found, wanted = ours.step(actions), theirs.step(actions)
        assert data_equivalence(found[:4], wanted[:4], exact=True)
        assert data_equivalence(found[4].get("final_obs"), wanted[4].get("final_obs"), exact=True)
        assert ours.switches == ours.get_attr("switch") == theirs.get_attr("switch")
        assert mode is AutoresetMode.SAME_STEP or ours.render() == theirs.render()
        ended = np.arange(3) == 2 if step == 2 else found[3] & (mode is AutoresetMode.DISABLED)
        if ended.any():
            again = [envs.reset(options={"reset_mask": ended.copy()})[0] for envs in (ours, theirs)]
            assert data_equivalence(*again, exact=True)


def test_a_pool_draws_each_of_its_switches_once_and_plays_them_on_new_traffic():
    asked = []
    envs = RandomSwitchVectorEnv(16, lambda seed: asked.append(seed) or random_switch(seed), pool=5, pool_start=7)
    met = [
        (switch, seed)
        for start in range(4)
        if envs.reset(seed=start)
        for switch, seed in zip(envs.switches, envs.seeds, strict=True)
    ]
    assert sorted(asked) == [2**32 + number for number in range(7, 12)]
    assert {switch for switch, _ in met} == set(map(random_switch, asked))
    assert len({seed for _, seed in met}) == 64


def test_the_single_environment_passes_gymnasiums_checks_and_survives_copying():
    env = gym.make(ID, pool=3, nodes=(3, 4), render_mode="rgb_array")
    with warnings.catch_warnings(action="error"):
        check_env(env.unwrapped, skip_render_check=True)
    seen, _ = env.reset(seed=1, options={"requests": [4] * 6})
    assert seen["edges"][:, 0].tolist() == (4 * seen["edge_mask"]).tolist()
    assert env.render().shape[2] == 3
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), gym.make(EnvSpec.from_json(env.spec.to_json()))]
    twins[2].reset(seed=1, options={"requests": [4] * 6})
    wanted = env.step(np.ones(6)), env.reset()
    assert all(data_equivalence((twin.step(np.ones(6)), twin.reset()), wanted, exact=True) for twin in twins)
    assert gym.make(RandomSwitchEnv(nodes=6).spec).action_space.n == 15


def test_a_reward_function_and_a_mask_layout_get_the_graph():
    def arrivals(before, served, after):
        return after["edges"][:, 0].sum() - before["edges"][:, 0].sum() + served.sum()

    envs = gym.make_vec(ID, 8, pool=4, reward=arrivals, with_mask="tianshou")
    envs.reset(seed=0)
    *_, (seen, *_) = steps = [envs.step(np.zeros((8, 10))) for _ in range(20)]
    assert sum(step[1] for step in steps).tolist() == seen["obs"]["edges"][..., 0].sum(axis=1).tolist()
    assert seen["mask"].any() and np.array_equal(seen["mask"][:, 1::2], seen["obs"]["edges"][..., 1])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: RandomSwitchVectorEnv(2, lambda seed: load_switch("k8")).reset(), "k8 needs max_nodes=8"),
        (lambda: RandomSwitchVectorEnv(kind="group").reset(), "did you mean 'groups'"),
        (lambda: RandomSwitchVectorEnv(2).step(np.zeros((2, 3))), r"shape \(2, 10\)"),
        (lambda: RandomSwitchEnv(observation="counts"), "only actions='edges' and observation='graph'"),
        (lambda: RandomSwitchEnv(pool=0), "pool is 0"),
        (lambda: RandomSwitchEnv(pool_start=3), "give its size too"),
        (lambda: RandomSwitchEnv().reset(options={"demand": 0.1}), "demand"),
        (lambda: RandomSwitchEnv().reset(options={"requests": [1, 2]}), "give 10 whole numbers"),
        (lambda: setattr(RandomSwitchEnv(), "switch", "k4"), "draws its own switches"),
    ],
)
def test_bad_input(mistake, message):
    with pytest.raises(QSwitchError, match=message):
        mistake()


def pool_or_none(seed):
    return random_switch(seed, "pool" if seed % 3 else "cutoffs")


@pytest.mark.parametrize("keywords", [{"kind": "pool"}, {"draw": pool_or_none, "with_shares": True}])
def test_with_shares_each_copy_plays_its_own_pool(keywords):
    envs = gym.make_vec(ID, 6, **keywords)
    envs.reset(seed=1), envs.action_space.seed(0)
    singles = [QuantumSwitchEnv(each, actions="edges") for each in envs.switches]
    for single, seed in zip(singles, envs.seeds, strict=True):
        single.reset(seed=seed)
    assert envs.single_action_space == gym.spaces.MultiDiscrete([2] * 10 + [11] * 5)
    assert all(switch.memories for switch in envs.switches) == ("kind" in keywords)
    for actions in np.random.default_rng(0).integers([2] * 10 + [4] * 5, size=(40, 6, 15)):
        seen, rewards, _, _, infos = envs.step(actions)
        assert seen in envs.observation_space and np.array_equal(infos["action_mask"], envs.action_masks())
        for row, (single, switch) in enumerate(zip(singles, envs.switches, strict=True)):
            n, m = len(switch.nodes), len(switch.edges)
            shares = np.minimum(actions[row, 10 : 10 + n], switch.buffer) if switch.memories else []
            counts, reward, *_ = single.step([*actions[row, :m], *shares])
            assert (counts[:n].tolist(), reward) == (seen["nodes"][row, :n, 0].tolist(), rewards[row])
            assert seen["switch"][row, 4] == (switch.memories or 0)
            assert infos["action_mask"][row, 20:].reshape(5, 11).sum(1).tolist() == [
                *(switch.buffer + 1),
                *[1] * (5 - n),
            ]
