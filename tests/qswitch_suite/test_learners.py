import copy
import csv
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from agents import SwitchVecEnv
from qswitch_env import QSwitchError, QuantumSwitchEnv, load_switch
from qswitch_suite import bench
from qswitch_suite.sweeps.budget import MakeEnv, new_budget

LEARNER = """
import os
import numpy as np

def learn(make_env, steps, seed):
    envs = make_env(num_envs=10, actions="edges")
    envs.reset(seed=seed)
    for _ in range(steps // 10 - seed + int(os.environ.get("EXTRA_STEPS", 0))):
        envs.step(envs.action_space.sample())

    def act(observations):
        return observations["edges"][..., 1] * (steps > 100)

    act.observation = "graph"
    return act
"""


def test_one_function_and_one_command(qswitch, two_short_tasks, scalars, smoothed, monkeypatch):
    Path("mine.py").write_text(LEARNER)
    line = "bench --agents greedy --learners mine.py --steps 1e3,100 --seeds 2 --jobs 2 --out x"
    found = qswitch(line, "--json").json
    greedy, idle, eager = found["results"]
    assert found["command"] == f"qswitch {line} --json"
    assert [(row["agent"], row["steps"]) for row in found["results"]] == [
        ("greedy", None),
        ("mine.py", 100),
        ("mine.py", 1000),
    ]
    assert (idle["score"], eager["score"], eager["uses_simulator"]) == (0, greedy["score"], False)
    assert [(run["seed"], run["training_seed"], run["steps_used"]) for run in eager["tasks"][1]["runs"]] == [
        (1, 0, 1000),
        (2, 1, 990),
    ]
    curve, level = (smoothed(f"x/tensorboard/{name}", "exact-v0/score_by_steps") for name in ("mine%2Epy", "greedy"))
    assert (curve[100], curve[1000]) == (0, pytest.approx(eager["score"], rel=1e-3))
    assert (min(curve), max(curve)) == (min(level), max(level)) == (100, 1000)
    assert scalars("x/tensorboard/greedy", "exact-v0/score") and Path("x/learning.png").stat().st_size
    assert list(np.load("x/scores.npz")) == ["greedy", "mine.py-100", "mine.py-1000"]
    with Path("x/results.csv").open() as file:
        assert [row["steps"] for row in csv.DictReader(file)] == ["", "100", "1000"]

    assert "Reused 10 of 14" in qswitch(line.replace("1e3,", "1e3,200,")).err
    assert "other settings" in qswitch(line).err
    monkeypatch.setenv("EXTRA_STEPS", "1")
    refused = qswitch(line, "--force")
    assert (refused.status, "Reused 2 of 10" in refused.err) == (2, True)
    assert (
        "went over its budget of 100 steps" in refused.err and f"(on {two_short_tasks[0]}, with seed 0)" in refused.err
    )
    assert two_short_tasks[1] not in refused.err  # it failed on the first task, so the others are not tried


def test_every_slot_of_every_environment_counts_once():
    with new_budget(100) as budget:
        make_env = MakeEnv(load_switch("triangle"), budget, seed=0)
        env, envs = make_env(), make_env(num_envs=4, max_episode_steps=2)
        env.reset(), envs.reset()
        for twin in (env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
            twin.step(0)
        for _ in range(3):  # the third only restarts them
            envs.step([0] * 4)
        assert budget.used == 3 + 8
        theirs = SwitchVecEnv(make_env(num_envs=5))
        theirs.reset(), theirs.step(np.zeros(5))
        elsewhere = gym.vector.AsyncVectorEnv([make_env] * 2)
        elsewhere.reset()
        seen = [elsewhere.step([0, 0])[0] for _ in range(20)][-1]
        elsewhere.close()
        assert (budget.used, budget.was_spent_without_environment) == (56, False)
        assert not np.array_equal(*seen)
        make_env.spend(43)
        with pytest.raises(QSwitchError, match="over its budget of 100 steps"):
            envs.step([0] * 4)
        env.step(0)
        assert (budget.used, budget.was_spent_without_environment) == (100, True)


def test_a_learner_in_a_worker_may_start_processes_and_their_slots_count(qswitch, two_short_tasks):
    Path("mine.py").write_text(
        "import gymnasium as gym\n"
        "def learn(make_env, steps, seed):\n"
        "    envs = gym.vector.AsyncVectorEnv([make_env], context='spawn')\n"
        "    envs.reset(), envs.step([0]), envs.step([0]), envs.close()\n"
        "    return 'greedy'\n"
    )
    (row,) = qswitch("bench --learners mine.py --steps 2 --jobs 2 --json").json["results"]
    assert row["tasks"][1]["runs"][0]["steps_used"] == 2


def test_a_learner_gets_the_tasks_traffic_but_never_the_scored_one():
    def queues(env, seed):
        env.reset(seed=seed)
        return [env.step(0)[0] for _ in range(200)][-1].tolist()

    switch = load_switch("exact-v0/0")
    with new_budget(10_000, scoring_seeds=(7000,)) as budget:
        first, second, other = (MakeEnv(switch, budget, seed)() for seed in (0, 0, 1))
        assert queues(first, None) == queues(second, None) != queues(other, None)
        assert queues(first, 5) == queues(QuantumSwitchEnv(switch), 5)
        assert queues(first, 7000) != queues(QuantumSwitchEnv(switch), 7000)


def test_a_stable_baselines3_model_in_both_modes_and_by_its_limit(two_short_tasks):
    def learn(make_env, steps, seed):
        env = gym.Wrapper(make_env(observation="bounded"))  # an unknown wrapper is tried out, at no cost to the learner
        return PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=seed).learn(steps)

    likeliest, sampled = bench(learners=learn, steps=128, mode="both", time_limit=2)["results"]
    assert [(row["agent"], row["mode"]) for row in (likeliest, sampled)] == [
        ("learn", "deterministic"),
        ("learn (sampled)", "sampled"),
    ]
    assert {run["steps_used"] for task in sampled["tasks"] for run in task["runs"]} == {128}
    assert "over its budget of 100 steps" in bench(learners=learn, steps=100)["failures"][0]["reason"]
    rule, learned = bench("greedy", learners={"same": lambda *_: "greedy"}, steps=1, score="throughput", jobs=1)[
        "results"
    ]
    assert learned["score"] == pytest.approx(rule["score"], abs=0.02)


def test_each_algorithm_learns_within_its_budget_and_a_seed_repeats(two_short_tasks):
    rows = bench(learners="ppo,maskable-ppo,dqn,a2c", steps=1500, mode="sampled", time_limit=2, jobs=1)["results"]
    assert [row["uses_simulator"] for row in rows] == [True, False, False, False]
    assert all(1000 < run["steps_used"] <= 1500 for row in rows for task in row["tasks"] for run in task["runs"])
    (again,) = bench(learners="a2c", steps=1500, mode="sampled", time_limit=2, jobs=1)["results"]
    first_runs = [row["tasks"][0]["runs"][0]["observed_backlog"] for row in (rows[3], again)]
    assert first_runs[0] == first_runs[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--learners dqn", "learners and steps go together"),
        ("--steps 100", "learners and steps go together"),
        ("--learners dqn --steps 30,000", "write 30000"),
        ("--learners dqn --steps 5,5", "none twice"),
        ("--learners dqn --steps 0.5", "steps is 0.5"),
        ("--learners dqm --steps 9", "did you mean 'dqn'"),
        ("--learners ppo --steps 9", "needs at least 512 steps"),
        ("--learners mine.py:one --steps 9", "write learn(make_env, steps, seed)"),
        ("--learners mine.py:nothing --steps 9", "it returned None"),
        ("--learners mine.py:easier --steps 9", "make_env takes no demand"),
        ("--learners mine.py:nothing --agents greedy --steps 9 --mode likeliest", "mode"),
    ],
)
def test_bad_learners(qswitch, two_short_tasks, line, message):
    Path("mine.py").write_text(
        "def one(env): pass\ndef nothing(make_env, steps, seed): pass\n"
        "def easier(make_env, steps, seed): make_env(demand=0)\n"
    )
    refused = qswitch(f"bench --jobs 1 {line}")
    assert (refused.status, message in refused.err) == (2, True), refused.err
