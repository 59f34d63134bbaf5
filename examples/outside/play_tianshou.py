"""Tianshou's DQN, with Tianshou's own normalisation of observations, scored in Tianshou's own collector.

qswitch bench --learners examples/outside/play_tianshou.py:learn --steps 10000 --tasks exact-v0/0
"""

from functools import partial

from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv, VectorEnvNormObs
from tianshou.utils.net.common import Net
from tianshou.utils.torch_utils import policy_within_training_step

COPIES, ROUND = 10, 20  # a round of steps comes before each update


def learn(make_env, steps, seed):
    make = partial(make_env, reward="throughput", max_episode_steps=100)
    envs = VectorEnvNormObs(DummyVectorEnv([make] * COPIES))
    observations, actions = envs.observation_space[0], envs.action_space[0]
    network = Net(state_shape=observations.shape, action_shape=int(actions.n), hidden_sizes=[64, 64])
    policy = DiscreteQLearningPolicy(model=network, action_space=actions, eps_training=0.2)
    dqn = DQN(policy=policy, optim=AdamOptimizerFactory(lr=2e-3), gamma=0.7, target_update_freq=50)
    collector = Collector(dqn, envs, VectorReplayBuffer(steps, COPIES), exploration_noise=True)
    collector.reset()
    with policy_within_training_step(policy):
        for _ in range(steps // ROUND):
            collector.collect(n_step=ROUND)
            dqn.update(collector.buffer, sample_size=128)

    def play(make_env, num_envs):
        scored = VectorEnvNormObs(DummyVectorEnv([make_env] * num_envs), update_obs_rms=False)
        scored.set_obs_rms(envs.get_obs_rms())
        Collector(dqn, scored).collect(n_episode=num_envs, reset_before_collect=True)

    return play
