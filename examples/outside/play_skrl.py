"""skrl's PPO, which keeps a running normalisation of observations inside its agent.

qswitch bench --learners examples/outside/play_skrl.py:learn --steps 30000 --tasks exact-v0/0
"""

import torch
from skrl.agents.torch.ppo import PPO, PPO_CFG
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.models.torch import CategoricalMixin, DeterministicMixin, Model
from skrl.resources.preprocessors.torch import RunningStandardScaler
from skrl.trainers.torch import SequentialTrainer

COPIES, ROLLOUT = 20, 25


class Network(Model):
    def __init__(self, envs, outputs):
        super().__init__(observation_space=envs.observation_space, action_space=envs.action_space, device="cpu")
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(self.num_observations, 64), torch.nn.Tanh(), torch.nn.Linear(64, outputs)
        )

    def compute(self, inputs, role):
        return self.layers(inputs["observations"]), {}


class Actor(CategoricalMixin, Network):
    def __init__(self, envs):
        Network.__init__(self, envs, int(envs.action_space.n))
        CategoricalMixin.__init__(self)


class Critic(DeterministicMixin, Network):
    def __init__(self, envs):
        Network.__init__(self, envs, 1)
        DeterministicMixin.__init__(self)


def learn(make_env, steps, seed):
    envs = wrap_env(make_env(num_envs=COPIES, reward="throughput", max_episode_steps=100), "gymnasium", verbose=False)
    settings = PPO_CFG(rollouts=ROLLOUT, discount_factor=0.7, learning_rate=3e-3)
    settings.observation_preprocessor = RunningStandardScaler
    settings.observation_preprocessor_kwargs = {"size": envs.observation_space, "device": "cpu"}
    settings.experiment.write_interval = settings.experiment.checkpoint_interval = 0
    agent = PPO(
        models={"policy": Actor(envs), "value": Critic(envs)},
        memory=RandomMemory(memory_size=ROLLOUT, num_envs=COPIES, device="cpu"),
        observation_space=envs.observation_space,
        action_space=envs.action_space,
        device="cpu",
        cfg=settings,
    )
    schedule = {"timesteps": steps // COPIES, "headless": True, "disable_progressbar": True}
    SequentialTrainer(env=envs, agents=agent, cfg=schedule).train()
    agent.enable_training_mode(False)

    @torch.no_grad()
    def play(make_env, num_envs):
        scored = wrap_env(make_env(num_envs=num_envs), "gymnasium", verbose=False)
        observations, _ = scored.reset()
        while True:
            _, outputs = agent.act(observations, None, timestep=0, timesteps=0)
            observations, _, _, truncated, _ = scored.step(outputs["net_output"].argmax(dim=1, keepdim=True))
            if truncated.all():
                return

    return play
