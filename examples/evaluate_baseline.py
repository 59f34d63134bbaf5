"""Every built-in scheduler has `predict`, so Stable-Baselines3's `evaluate_policy` takes it."""

import gymnasium as gym
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from baselines import make_scheduler

for name in ("maxweight", "price", "lp"):
    env = Monitor(gym.make("qswitch_env:QuantumSwitch-Bottleneck-v0"))
    env.reset(seed=0)
    mean, _ = evaluate_policy(make_scheduler(name, "bottleneck"), env, n_eval_episodes=5)
    print(f"{name}: return {mean:.0f}")
