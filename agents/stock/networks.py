"""The stock algorithms' classes, and their trained networks as schedulers."""

from typing import Any

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN

from agents.stock.settings import StockSettings
from qswitch_env import QSwitchError, QuantumSwitchEnv, Scheduler, Switch, as_scheduler
from qswitch_env.common.arrays import Array

CLASSES: dict[str, Any] = {"maskable-ppo": MaskablePPO, "dqn": DQN, "a2c": A2C}
POLICY, OBSERVATION = "MlpPolicy", "bounded"


def policy_keywords(settings: StockSettings) -> dict[str, Any]:
    return {"net_arch": [settings.width] * 2}


def stock_scheduler(
    switch: Switch, settings: StockSettings, weights: dict[str, Array], actions: str | None = None
) -> Scheduler:
    env, kind = QuantumSwitchEnv(switch, observation=OBSERVATION), CLASSES[settings.algo].policy_aliases[POLICY]
    with torch.random.fork_rng(devices=[]):  # a training run's own draws must not move
        policy = kind(env.observation_space, env.action_space, lambda _: 0.0, **policy_keywords(settings))
    try:
        policy.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    except RuntimeError:
        raise QSwitchError(f"the {settings.algo} agent's weights do not fit its settings; train again") from None
    policy.set_training_mode(False)
    return as_scheduler(policy, switch, actions=actions, has_memory=False)
