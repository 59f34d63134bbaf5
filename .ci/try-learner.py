"""Trains the learner in the file that is named on `triangle`, briefly. What it returns must serve the demand."""

import runpy
import sys

import gymnasium as gym

from qswitch_env.common.generators import seeded_global_generators
from qswitch_suite import compare


def make_env(num_envs=None, **keywords):
    return (
        gym.make_vec("QuantumSwitch-v0", num_envs, **keywords) if num_envs else gym.make("QuantumSwitch-v0", **keywords)
    )


learn = runpy.run_path(sys.argv[1])["learn"]
with seeded_global_generators(0):
    play = learn(make_env, 15_000, 0)
results = compare("triangle", {"maxweight": "maxweight", "theirs": play}, slots=5000, seeds=4)
assert not results["failures"], results["failures"]
best, theirs = results["results"]
print(sys.argv[1], *(f"{row['throughput']:.4f} {row['observed_backlog']:.2f}" for row in (best, theirs)))
assert theirs["throughput"] > 0.97 * best["throughput"]
