"""Our PPO's arithmetic, against Stable-Baselines3's and against the textbook's, sample by sample."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.buffers import RolloutBuffer

from agents import SwitchVecEnv
from agents.network.scheduler import SamplingScheduler
from agents.policy import SharedPolicy
from agents.settings import settings_for
from agents.training.experience import experience_of, generalised_advantages, less_twins_mean
from agents.training.model_arrays import policy_arrays
from agents.training.optimizer import orthogonal_part
from agents.training.ours import new_policy
from agents.training.ppo import inclusion_chances, ppo_losses
from agents.training.rollouts import Rollouts
from baselines import make_scheduler
from qswitch_env import SCENARIOS, Switch, simulate, summarize


def test_advantages_are_stable_baselines3s():
    rng, space = np.random.default_rng(0), gym.spaces.Discrete(2)
    rewards, values = rng.normal(size=(3, 9)), rng.normal(size=(3, 10))
    buffer = RolloutBuffer(9, space, space, gamma=0.9, gae_lambda=0.8, n_envs=3)
    buffer.rewards[:], buffer.values[:] = rewards.T, values[:, :-1].T
    buffer.compute_returns_and_advantage(torch.tensor(values[:, -1]), np.zeros(3, bool))
    assert generalised_advantages(rewards + 0.9 * values[:, 1:] - values[:, :-1], 0.72) == pytest.approx(
        buffer.advantages.T, abs=1e-5
    )


def test_a_twins_baseline_leaves_itself_out():
    assert less_twins_mean(np.array([[1.0], [2], [6], [0], [0], [0]]), 3).ravel().tolist() == [-3, -1.5, 4.5, 0, 0, 0]


@pytest.mark.parametrize("name", ["mixed", "hub", "expiry", "fibre"])
def test_the_loss_on_distinct_rows_is_the_loss_on_all_samples(name):
    switch, env = SCENARIOS[name], SwitchVecEnv(name, actions="edges")
    settings = settings_for(switch, {"n_envs": 16, "n_steps": 50, "long_starts": 0})
    torch.manual_seed(0)
    policy = SharedPolicy(
        env.observation_space, env.action_space, lambda _: 0.0, switch.to_dict(), features=3, init="scratch"
    )
    torch.nn.init.normal_(policy.actor[4].weight, std=0.2)
    rollout = Rollouts(switch, settings, np.random.default_rng(0)).collect(
        SamplingScheduler(switch, policy_arrays(policy), "scratch").new_policy(1)
    )
    made = rollout.steps >= 0
    samples, old = (
        (torch.tensor(rollout.observations[made]), torch.tensor(rollout.actions[made])),
        rollout.log_probs[made],
    )
    assert policy.evaluate_actions(*samples)[1].detach() == pytest.approx(old, abs=1e-4)
    experience = experience_of(rollout, policy, settings, twins=4, reward_scale=0.01, nodes=len(switch.nodes))

    sizes = 1 + rollout.backlogs[:, :-1] / (2 * len(switch.nodes))
    errors = -0.01 * rollout.costs  # the critic starts at zero
    gains = (
        less_twins_mean(generalised_advantages(errors - np.average(errors, weights=sizes**-2), settings.gae_lambda), 4)
        / sizes
    )
    gains = (gains.ravel() / gains.std())[rollout.steps[made]]
    torch.nn.init.normal_(policy.actor[4].weight, std=0.2)
    _, log_chances, entropies = policy.evaluate_actions(*samples)
    ratios = np.exp(log_chances.detach().numpy() - old)
    plain = -np.minimum(gains * ratios, gains * ratios.clip(0.8, 1.2)).mean(), -entropies.mean().item()
    rows = np.arange(len(experience.visits))
    assert len(rows) < 600
    losses = ppo_losses(policy, experience, rows, np.ones(len(rows)), 0.2)
    assert (losses.policy_gradient_loss.item(), losses.entropy_loss.item()) == pytest.approx(plain, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("stride", [1, 28])
def test_rollouts_of_long_steps_have_the_backlog_of_a_plain_run(stride):
    """With scores this large the policy serves whatever it can, as MaxWeight does on one edge."""
    link = Switch([(0, 1)], generation=[0.03, 0.2], decoherence=0.02, buffer=2, demand=0.007, swap_success=0.5)
    changes = {"n_envs": 200, "n_steps": 28_000 // stride, "twins": 1, "long_starts": 0, "slots_a_step": stride}
    settings = settings_for(link, changes | {"episode_slots": 10**9})
    weights = policy_arrays(new_policy(link, settings, 0)) | {"actor.4.bias": np.array([50], np.float32)}
    sampler = SamplingScheduler(link, weights, "scratch").new_policy(1)
    costs = Rollouts(link, settings, np.random.default_rng(0)).collect(sampler).costs
    plain = summarize(simulate(link, make_scheduler("maxweight", link), 20_000_000)).backlog
    assert costs[:, settings.n_steps // 10 :].mean() == pytest.approx(plain, rel=0.05)


def test_a_minibatch_has_its_size_and_the_common_rows():
    shares = np.random.default_rng(0).dirichlet(np.full(5000, 0.1)) + 1e-9
    chances = inclusion_chances(shares, 500)
    assert (chances.sum(), chances[shares.argmax()]) == (pytest.approx(500, rel=0.01), 1)


def test_the_orthogonal_part_keeps_the_directions_and_evens_their_sizes():
    matrix = torch.tensor(
        np.random.default_rng(0).normal(size=(8, 20)) * np.geomspace(1, 20, 8)[:, None], dtype=torch.float32
    )
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    sizes = left.T @ orthogonal_part(matrix) @ right.T
    assert sizes.diag().diag() == pytest.approx(sizes, abs=1e-3)
    assert ((sizes.diag() > 0.6) & (sizes.diag() < 1.25)).all()
