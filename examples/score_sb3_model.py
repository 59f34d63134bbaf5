"""Train a stock Stable-Baselines3 PPO, and score it against the baselines on the same arrivals."""

import gymnasium as gym
from stable_baselines3 import PPO

import qswitch_env  # noqa: F401 (registers the ids)
from qswitch_suite import compare

model = PPO("MlpPolicy", gym.make("QuantumSwitch-v0"), seed=0).learn(4096)  # far too short; try 300_000

results = compare("triangle", {"my ppo": model, "maxweight": "maxweight"}, slots=5000)
for row in results["results"]:
    print(f"{row['agent']}: throughput {row['throughput']:.3f}, stable: {row['stable']}")
