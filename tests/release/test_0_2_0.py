"""The promises to users, held against what release 0.2.0 (179a3c7) itself wrote. Never record that folder again."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import surface
import wider_surface
from sb3_contrib import MaskablePPO

import agents
from qswitch_env import SCENARIOS, Switch, simulate, summarize

RELEASE = Path(__file__).with_name("0.2.0")
RECORD = json.loads((RELEASE / "record.json").read_text())


def read(path):
    return json.loads(Path(path).read_text())


def test_public_names_take_their_arguments():
    surface.check_arguments(RECORD["names"], {})


def test_flags_fields_and_attributes_stay():
    now = surface.flags() | surface.result_fields() | wider_surface.attributes()
    released = RECORD["flags"] | RECORD["fields"]
    assert [(name, key) for name, keys in released.items() for key in keys if key not in now[name]] == []


@pytest.mark.parametrize("line", RECORD["keys"])
def test_json_keys_stay(in_tmp, line):
    assert set(RECORD["keys"][line]) <= surface.key_paths(surface.run(line))


@pytest.mark.parametrize(
    ("part", "current"),
    [
        ("scenarios", lambda name: surface.digest_of(SCENARIOS[name])),
        ("tasks", wider_surface.tasks),
        ("random_switches", wider_surface.random_switches),
        ("random_episodes", wider_surface.random_episodes),
        ("trajectories", wider_surface.trajectory),
    ],
)
def test_a_name_or_a_seed_keeps_its_values(part, current):
    assert {case: current(case) for case in RECORD[part]} == RECORD[part]


@pytest.mark.parametrize("case", RECORD["outcomes"])
def test_a_scheduler_or_a_network_keeps_its_decisions(case):
    assert wider_surface.outcome(case) == pytest.approx(RECORD["outcomes"][case], rel=1e-12)


def test_a_switch_file_opens_and_is_written_as_before(stored):
    assert stored == Switch(**wider_surface.LAB)
    assert stored.to_dict() == read("lab.json")


def test_a_run_loads_and_scores_as_it_did(stored):
    released = read("run/results.json")["results"][0]["observed_backlog"]
    agent, env = agents.load_agent(stored, "run"), gym.make("QuantumSwitch-v0", switch=stored)
    assert summarize(simulate(stored, agent, 4000)).observed_backlog == released
    exported, observation = MaskablePPO.load("run/model.zip", env), env.reset(seed=0)[0]
    for step in range(300):
        assert exported.predict(observation, deterministic=True)[0] == agent.predict(observation)[0]
        observation = env.step(step % 4)[0]


def test_a_run_resumes(stored):
    before, found = read("run/results.json"), surface.run("train --resume run -n 1024")
    assert surface.key_paths(before) <= surface.key_paths(found)
    assert found["training"]["ppo"]["steps"] == 1024
    assert found["curves"]["ppo"][: len(before["curves"]["ppo"])] == before["curves"]["ppo"] != found["curves"]["ppo"]
    assert found["results"][1]["observed_backlog"] == before["results"][1]["observed_backlog"]


def test_a_bench_folder_goes_on_without_force_and_scores_as_it_did(stored):
    before, scores = read("bench/results.json"), dict(np.load("bench/scores.npz"))
    after = surface.run(wider_surface.BENCH)
    assert surface.key_paths(before) <= surface.key_paths(after)
    for key in ("score", "mean"):
        assert after["results"][0][key] == pytest.approx(before["results"][0][key], rel=1e-12)
    assert after["results"][0]["worst"]["task"] == before["results"][0]["worst"]["task"]
    assert {name: matrix.tolist() for name, matrix in np.load("bench/scores.npz").items()} == {
        name: matrix.tolist() for name, matrix in scores.items()
    }
