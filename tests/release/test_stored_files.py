"""What users stored still opens: files that each release wrote, in `stored.tar.xz` beside its record."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import learner_surface
import numpy as np
import pool_surface
import pytest
import surface
import wider_surface
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN

import agents
from qswitch_env import Switch, load_switch, simulate, summarize
from qswitch_suite import Results

FIRST_LAB = {
    "edges": [("Zoë", "b"), ("b", "c")], "nodes": ["spare"], "requests": "poisson", "generation": [0, 0.9, 0.5, 0.4],
    "decoherence": [1, 0.01, 0.02, 0.3], "buffer": [1, 3, 2, 1], "demand": [0.12, 0.08], "swap_success": [1, 0.9],
}  # fmt: skip
LABS = {"0.1.0": FIRST_LAB, "0.2.0": wider_surface.LAB, "0.3.0": learner_surface.LAB, "0.4.0": pool_surface.LAB}
BENCHES = {"0.2.0": wider_surface.BENCH, "0.3.0": learner_surface.BENCH, "0.4.0": pool_surface.BENCH}
CLASSES = {"ppo": MaskablePPO, "maskable-ppo": MaskablePPO, "dqn": DQN, "a2c": A2C}
RUNS = [
    ("0.1.0", "run", "ppo"),
    ("0.2.0", "run", "ppo"),
    *((release, f"run-{algo}", algo) for release in ("0.3.0", "0.4.0") for algo in CLASSES),
]


@pytest.fixture
def lab(in_tmp, release):
    """Unpacks what the release wrote, and returns its switch."""
    shutil.unpack_archive(Path(__file__).with_name(release) / "stored.tar.xz")
    return load_switch("lab.json")


def read(path):
    return json.loads(Path(path).read_text())


@pytest.mark.parametrize(("version", "release"), list(enumerate(LABS, 1)))
def test_a_switch_file_opens_and_is_written_as_before(lab, release, version):
    assert lab == Switch(**LABS[release])
    assert lab.to_dict() == read("lab.json")
    assert lab.to_dict()["format_version"] == version


@pytest.mark.parametrize("release", ["0.4.0"])
def test_each_kind_of_table_and_graph_file_is_read_as_it_was(lab):
    released = read("read.json")
    assert len(released) > 200
    assert {name: pool_surface.switch_in(Path("tables", name)) for name in released} == released


@pytest.mark.parametrize(("release", "folder", "algo"), RUNS)
def test_a_run_loads_and_scores_as_it_did(lab, folder, algo):
    released = read(f"{folder}/results.json")["results"][0]["observed_backlog"]
    assert summarize(simulate(lab, agents.load_agent(lab, folder), 4000)).observed_backlog == released
    (row,) = surface.run(f"compare --switch lab.json --agents {folder} --slots 4000")["results"]
    assert row["observed_backlog"] == released

    exported = CLASSES[algo].load(f"{folder}/model.zip")
    assert summarize(simulate(lab, exported, 4000)).observed_backlog == released


@pytest.mark.parametrize("release", ["0.1.0"])
def test_an_exported_model_predicts_as_its_agent_in_any_state(lab):
    exported = MaskablePPO.load("run/model.zip", gym.make("QuantumSwitch-v0", switch=lab))
    states = np.random.default_rng(0).integers(0, [2, 4, 3, 2, 9, 9], (300, 6))
    assert np.array_equal(
        exported.predict(states, deterministic=True)[0], agents.load_agent(lab, "run").predict(states)[0]
    )


@pytest.mark.parametrize(("release", "folder", "algo"), [run for run in RUNS if run[0] in ("0.2.0", "0.3.0")])
def test_an_exported_model_loads_on_its_environment_and_predicts_as_its_agent(lab, folder, algo):
    env = gym.make("QuantumSwitch-v0", switch=lab, observation="counts" if algo == "ppo" else "bounded")
    exported = CLASSES[algo].load(f"{folder}/model.zip", env)
    assert exported.observation_space == env.observation_space
    agent, observation = agents.load_agent(lab, folder), env.reset(seed=0)[0]
    for step in range(300 if algo == "ppo" else 0):  # the others take bounded observations
        assert exported.predict(observation, deterministic=True)[0] == agent.predict(observation)[0]
        observation = env.step(step % 4)[0]


@pytest.mark.parametrize(("release", "folder", "algo"), [run for run in RUNS if run[2] in ("ppo", "dqn")])
def test_a_run_resumes(lab, folder, algo):
    before, found = read(f"{folder}/results.json"), surface.run(f"train --resume {folder} -n 1024")
    assert surface.key_paths(before) <= surface.key_paths(found)
    assert found["training"][algo]["steps"] == 1024 if algo == "ppo" else found["training"][algo]["steps"] >= 1024
    assert found["curves"][algo][: len(before["curves"][algo])] == before["curves"][algo] != found["curves"][algo]
    assert found["results"][1]["observed_backlog"] == before["results"][1]["observed_backlog"]


@pytest.mark.parametrize(("release", "line"), [("0.1.0", surface.COMPARE), ("0.4.0", pool_surface.COMPARE)])
def test_a_comparison_goes_on_without_force(lab, line):
    before, after = read("sweep/results.json")["results"], surface.run(line)["results"]
    assert [row["load"] for row in after] == pytest.approx([row["load"] for row in before], rel=1e-9)
    for key in ("agent", "backlog", "throughput", "delay_p99", "throughput_by_edge"):
        assert [row[key] for row in after] == [row[key] for row in before]


@pytest.mark.parametrize("release", ["0.1.0"])
def test_cells_open_and_stability_goes_on(lab):
    before, cells = read("sweep/results.json")["results"], list(Path("sweep/cells").iterdir())
    assert surface.run(surface.STABILITY)["results"][0]["slots"] == 20_000

    trace = type(simulate(lab, lambda *_: [], 20))
    runs = [trace.from_dict(value[0]) for cell in cells if isinstance(value := read(cell)["value"], list)]
    assert sorted(summarize(run).backlog for run in runs) == sorted(row["backlog"] for row in before)


@pytest.mark.parametrize("release", ["0.4.0"])
def test_a_study_of_memories_opens_and_goes_on_without_force(lab):
    before, after = read("memories/memories.json"), surface.run(pool_surface.MEMORIES)
    assert len(Results(before).to_dataframe()) == len(Results(after).to_dataframe()) > 0
    assert surface.key_paths(before) <= surface.key_paths(after)
    for key in ("capacity", "fixed_capacity"):
        assert [point[key] for point in after["results"]] == pytest.approx([each[key] for each in before["results"]])


@pytest.mark.parametrize("release", BENCHES)
def test_a_bench_folder_goes_on_without_force_and_scores_as_it_did(lab, release):
    before, scores = read("bench/results.json"), dict(np.load("bench/scores.npz"))
    after = surface.run(BENCHES[release])
    assert surface.key_paths(before) <= surface.key_paths(after)
    (old,), (new,) = before["results"], after["results"]
    for key in ("score", "mean"):
        assert new[key] == pytest.approx(old[key], rel=1e-12)
    assert (new["worst"], new["uses_simulator"]) == (old["worst"], old.get("uses_simulator"))
    assert new["tasks"][0]["runs"][0].get("steps_used") == old["tasks"][0]["runs"][0].get("steps_used")
    assert {name: matrix.tolist() for name, matrix in np.load("bench/scores.npz").items()} == {
        name: matrix.tolist() for name, matrix in scores.items()
    }


def scores_in(leaderboard):
    return {
        (each["tasks"], each["score"], row["agent"], row["steps"]): row["score"]
        for each in leaderboard["standings"]
        for row in each["results"]
    }


@pytest.mark.parametrize("release", ["0.3.0", "0.4.0"])
def test_entries_open_and_score_as_they_did(lab):
    before, after = read("standings.json"), surface.run("leaderboard entries")
    assert surface.key_paths(before) <= surface.key_paths(after)
    assert scores_in(after) == pytest.approx(scores_in(before), rel=1e-12)


@pytest.mark.parametrize("release", ["0.3.0"])
def test_a_learners_folder_gives_the_entry_that_it_gave(lab):
    surface.run(f"{learner_surface.ENTRY} --out again.json")
    assert read("again.json")["measurements"] == read("entries/mine.json")["measurements"]
