"""The promises to users, held against what release 0.1.0 (4b3bc09) itself wrote. Never record that folder again."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import surface
from sb3_contrib import MaskablePPO

import agents
from qswitch_env import SCENARIOS, Switch, simulate, summarize

RELEASE = Path(__file__).with_name("0.1.0")
RECORD = json.loads((RELEASE / "record.json").read_text())
# Left out, it is still a million slots on every switch whose rates are not tiny.
NEW_DEFAULTS = {("qswitch_suite.compare", "slots"): "None"}


def read(path):
    return json.loads(Path(path).read_text())


def test_public_names_take_their_arguments():
    surface.check_arguments(RECORD["names"], NEW_DEFAULTS)


@pytest.mark.parametrize(("part", "current"), [("flags", surface.flags), ("fields", surface.result_fields)])
def test_flags_and_fields_stay(part, current):
    now = current()
    assert {name: set(released) - set(now[name]) for name, released in RECORD[part].items()} == {
        name: set() for name in RECORD[part]
    }


@pytest.mark.parametrize("line", RECORD["keys"])
def test_json_keys_stay(in_tmp, line):
    assert set(RECORD["keys"][line]) <= surface.key_paths(surface.run(line))


def test_scenarios_keep_their_values():
    assert {name: surface.digest_of(SCENARIOS[name]) for name in RECORD["scenarios"]} == RECORD["scenarios"]


@pytest.mark.parametrize("case", RECORD["trajectories"])
def test_a_seed_keeps_its_trajectory(case):
    assert surface.trajectory(case) == RECORD["trajectories"][case]


@pytest.mark.parametrize("case", RECORD["backlogs"])
def test_a_scheduler_keeps_its_backlog(case):
    assert surface.backlog(case) == pytest.approx(RECORD["backlogs"][case], rel=1e-12)


def test_a_switch_file_opens_and_is_written_as_before(stored):
    assert stored == Switch(
        [("Zoë", "b"), ("b", "c")], nodes=["spare"], requests="poisson", generation=[0, 0.9, 0.5, 0.4],
        decoherence=[1, 0.01, 0.02, 0.3], buffer=[1, 3, 2, 1], demand=[0.12, 0.08], swap_success=[1, 0.9],
    )  # fmt: skip
    assert stored.to_dict() == read("lab.json")


def test_a_run_loads_and_scores_as_it_did(stored):
    released = read("run/results.json")["results"][0]["observed_backlog"]
    agent, env = agents.load_agent(stored, "run"), gym.make("QuantumSwitch-v0", switch=stored)
    assert summarize(simulate(stored, agent, 4000)).observed_backlog == released
    assert (
        surface.run("compare --switch lab.json --agents run --slots 4000")["results"][0]["observed_backlog"] == released
    )
    exported = MaskablePPO.load("run/model.zip", env)
    states = np.random.default_rng(0).integers(0, [2, 4, 3, 2, 9, 9], (300, 6))
    assert np.array_equal(exported.predict(states, deterministic=True)[0], agent.predict(states)[0])


def test_a_run_resumes(stored):
    before, found = read("run/results.json"), surface.run("train --resume run -n 1024")
    assert found["training"]["ppo"]["steps"] == 1024
    assert found["curves"]["ppo"][: len(before["curves"]["ppo"])] == before["curves"]["ppo"] != found["curves"]["ppo"]
    assert found["results"][1]["observed_backlog"] == before["results"][1]["observed_backlog"]


def test_a_sweep_goes_on_and_its_cells_open(stored):
    before, cells = read("sweep/results.json")["results"], list(Path("sweep/cells").iterdir())
    after = surface.run(surface.COMPARE)["results"]
    for key in ("agent", "load", "backlog", "throughput", "delay_p99", "throughput_by_edge"):
        assert [row[key] for row in after] == [row[key] for row in before]
    assert surface.run(surface.STABILITY)["results"][0]["slots"] == 20_000

    trace = type(simulate(stored, lambda *_: [], 20))
    runs = [trace.from_dict(value[0]) for cell in cells if isinstance(value := read(cell)["value"], list)]
    assert sorted(summarize(run).backlog for run in runs) == sorted(row["backlog"] for row in before)
