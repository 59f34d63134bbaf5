"""The stock algorithms' classes, and the form of their networks."""

from typing import Any

from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN

from agents.stock.settings import StockSettings

CLASSES: dict[str, Any] = {"maskable-ppo": MaskablePPO, "dqn": DQN, "a2c": A2C}
POLICY, OBSERVATION = "MlpPolicy", "bounded"


def policy_keywords(settings: StockSettings) -> dict[str, Any]:
    return {"net_arch": [settings.width] * 2}
