"""The promises to users, held against what release 0.3.0 (1fd9731) itself wrote. Never record that folder again."""

import json
from pathlib import Path

import gymnasium as gym
import learner_surface
import numpy as np
import pytest
import surface
import wider_surface
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN

import agents
from qswitch_env import SCENARIOS, Switch, simulate, summarize

RELEASE = Path(__file__).with_name("0.3.0")
RECORD = json.loads((RELEASE / "record.json").read_text())
CLASSES = {"ppo": MaskablePPO, "maskable-ppo": MaskablePPO, "dqn": DQN, "a2c": A2C}


def read(path):
    return json.loads(Path(path).read_text())


def test_public_names_take_their_arguments():
    surface.check_arguments(RECORD["names"], {})


def test_flags_fields_and_attributes_stay():
    now = surface.flags() | surface.result_fields() | learner_surface.attributes()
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
        ("judges", learner_surface.judges),
        ("random_switches", learner_surface.random_switches),
        ("trajectories", learner_surface.trajectory),
    ],
)
def test_a_name_or_a_seed_keeps_its_values(part, current):
    assert {case: current(case) for case in RECORD[part]} == RECORD[part]


@pytest.mark.parametrize("case", RECORD["backlogs"])
def test_a_scheduler_or_a_network_keeps_its_decisions(case):
    assert learner_surface.backlog(case) == pytest.approx(RECORD["backlogs"][case], rel=1e-12)


@pytest.mark.parametrize("case", RECORD["policies"])
def test_a_users_policy_keeps_its_score(case):
    assert learner_surface.policy_backlog(case) == pytest.approx(RECORD["policies"][case], rel=1e-12)


def test_a_switch_file_opens_and_is_written_as_before(stored):
    assert stored == Switch(**learner_surface.LAB)
    assert stored.to_dict() == read("lab.json")
    assert stored.to_dict()["format_version"] == 3


@pytest.mark.parametrize("algo", learner_surface.ALGORITHMS)
def test_a_run_loads_and_scores_as_it_did(stored, algo):
    released = read(f"run-{algo}/results.json")["results"][0]["observed_backlog"]
    agent = agents.load_agent(stored, f"run-{algo}")
    assert summarize(simulate(stored, agent, 4000)).observed_backlog == released

    env = gym.make("QuantumSwitch-v0", switch=stored, observation="counts" if algo == "ppo" else "bounded")
    exported = CLASSES[algo].load(f"run-{algo}/model.zip", env)
    assert summarize(simulate(stored, exported, 4000)).observed_backlog == released


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
def test_a_run_resumes(stored, algo):
    before, found = read(f"run-{algo}/results.json"), surface.run(f"train --resume run-{algo} -n 1024")
    assert surface.key_paths(before) <= surface.key_paths(found)
    assert found["training"][algo]["steps"] >= 1024
    assert found["curves"][algo][: len(before["curves"][algo])] == before["curves"][algo] != found["curves"][algo]
    assert found["results"][1]["observed_backlog"] == before["results"][1]["observed_backlog"]


def test_a_learners_folder_goes_on_without_force_and_scores_as_it_did(stored):
    before, scores = read("bench/results.json"), dict(np.load("bench/scores.npz"))
    after = surface.run(learner_surface.BENCH)
    assert surface.key_paths(before) <= surface.key_paths(after)
    (old,), (new,) = before["results"], after["results"]
    assert (new["score"], new["worst"], new["uses_simulator"]) == (old["score"], old["worst"], True)
    assert new["tasks"][0]["runs"][0]["steps_used"] == old["tasks"][0]["runs"][0]["steps_used"] > 0
    assert {name: matrix.tolist() for name, matrix in np.load("bench/scores.npz").items()} == {
        name: matrix.tolist() for name, matrix in scores.items()
    }


def scores_in(leaderboard):
    return {
        (each["tasks"], each["score"], row["agent"], row["steps"]): row["score"]
        for each in leaderboard["standings"]
        for row in each["results"]
    }


def test_entries_open_and_score_as_they_did(stored):
    before, after = read("standings.json"), surface.run("leaderboard entries")
    assert surface.key_paths(before) <= surface.key_paths(after)
    assert scores_in(after) == pytest.approx(scores_in(before), rel=1e-12)


def test_a_learners_folder_gives_the_entry_that_it_gave(stored):
    surface.run(f"{learner_surface.ENTRY} --out again.json")
    assert read("again.json")["measurements"] == read("entries/mine.json")["measurements"]
