import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

from agents import SwitchVecEnv
from baselines import make_scheduler
from baselines.registry import BASELINES
from qswitch_env import QSwitchError, load_switch


@pytest.mark.parametrize("actions", ["matching", "edges"])
def test_it_equals_dummy_vec_env_step_for_step(actions):
    ours = SwitchVecEnv("k4", 3, actions=actions, max_episode_steps=25)
    plain = DummyVecEnv([lambda: gym.make("QuantumSwitch-K4-v0", actions=actions, max_episode_steps=25)] * 3)
    for envs in (ours, plain):
        envs.seed(11)
        envs.set_options({"requests": [2, 0, 0, 0, 0, 1]})
    assert np.array_equal(ours.reset(), plain.reset())
    ours.action_space.seed(0)
    for _ in range(80):
        chosen = np.array([ours.action_space.sample() for _ in range(3)])
        (*mine, my_infos), (*theirs, their_infos) = ours.step(chosen), plain.step(chosen)
        assert all(np.array_equal(a, b) for a, b in zip(mine, theirs, strict=True))
        assert np.array_equal(get_action_masks(ours), get_action_masks(plain))
        for served, my_info, their_info in zip(ours.served, my_infos, their_infos, strict=True):
            assert np.array_equal(served, their_info["served"])
            assert my_info.get("TimeLimit.truncated", False) == their_info["TimeLimit.truncated"]
            assert np.array_equal(my_info.get("terminal_observation"), their_info.get("terminal_observation"))


@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO])
def test_values_are_bootstrapped_at_the_time_limit(algorithm):
    envs = SwitchVecEnv("triangle", 2, reward="throughput", max_episode_steps=4, demand=0)
    model = algorithm("MlpPolicy", envs, n_steps=8, batch_size=16, gamma=0.5, learning_rate=0, seed=0)
    with torch.no_grad():
        model.policy.value_net.weight.zero_()
        model.policy.value_net.bias.fill_(10)
    assert model.learn(16).rollout_buffer.rewards[:, 0].tolist() == [0, 0, 0, 5] * 2


@pytest.mark.parametrize("name", BASELINES)
def test_evaluate_policy_takes_every_baseline(name):
    envs = SwitchVecEnv("bottleneck", 2, reward="throughput")
    envs.seed(0)
    served, _ = evaluate_policy(make_scheduler(name, "bottleneck"), VecMonitor(envs), n_eval_episodes=2)
    assert 70 < served < 280


def test_actions_changed_after_step_async_do_not_reach_the_kernel():
    envs, actions = SwitchVecEnv("triangle", 2, demand=0, generation=0), np.array([1, 2])
    envs.set_options({"entanglements": [1, 1, 1], "requests": [1, 1, 1]})
    envs.reset()
    envs.step_async(actions)
    actions[:] = 10**9
    assert envs.step_wait()[0][:, 3:].tolist() == [[0, 1, 1], [1, 0, 1]]


def test_indices_pick_copies():
    envs = SwitchVecEnv("triangle", 3, render_mode="ansi", generation=0, demand=0)
    envs.set_options([{}, {"demand": [1, 0, 0]}, {"requests": [0, 4, 0]}])
    envs.reset()
    envs.set_attr("demand", [0, 0, 1], indices=-1)
    assert envs.step(np.zeros(3, int))[0][:, 3:].tolist() == [[0, 0, 0], [1, 0, 0], [0, 4, 1]]
    assert [switch.demand.tolist() for switch in envs.get_attr("switch", [2, 1])] == [[0, 0, 1], [1, 0, 0]]
    assert [each.shape for each in envs.get_attr("served", 1)] == [(3,)]
    assert "a–c  4" in envs.env_method("render", indices=2)[0]
    assert envs.render().count("requests waiting") == 3
    for name, value, message in (("switch", "mixed", "share their hardware"), ("render_mode", None, "share their")):
        with pytest.raises(QSwitchError, match=message):
            envs.set_attr(name, load_switch(value, buffer=5) if value else None, indices=[1])
    with pytest.raises(QSwitchError, match="from 0 to 2"):
        envs.get_attr("switch", 3)
    assert SwitchVecEnv("triangle", 2, render_mode="rgb_array").render().shape == (1280, 640, 3)


def test_a_monitor_records_what_was_served():
    envs = SwitchVecEnv("triangle", 2, max_episode_steps=1)
    envs.set_options({"entanglements": [1, 1, 1], "requests": [1, 1, 1]})
    monitored = VecMonitor(envs, info_keywords=("served",))
    monitored.reset()
    assert [info["episode"]["served"].tolist() for info in monitored.step([1, 3])[3]] == [[1, 0, 0], [0, 0, 1]]
