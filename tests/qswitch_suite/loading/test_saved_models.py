import pickle
import time
from collections import OrderedDict
from pathlib import Path

import gymnasium as gym
import pytest
import torch
import yaml
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from qswitch_env import simulate
from qswitch_suite import compare

LINE = "compare --slots 100 --jobs 1 --agents"


def trained(algorithm=PPO, normalise=False, frames=0):
    env = DummyVecEnv([lambda: gym.make("QuantumSwitch-v0")])
    env = VecNormalize(env) if normalise else env
    short = {"n_steps": 32, "batch_size": 32, "n_epochs": 1} if algorithm is PPO else {}
    model = algorithm("MlpPolicy", VecFrameStack(env, frames) if frames else env, seed=0, **short).learn(64)
    for weights in model.policy.parameters():
        torch.nn.init.normal_(weights)
    return model


def backlog(outcome):
    return outcome.json["results"][0]["observed_backlog"]


def own_backlog(model):
    return simulate("triangle", model, 100).backlog.sum() / 100


@pytest.mark.parametrize(("algorithm", "normalise", "frames"), [(A2C, False, 0), (DQN, False, 2), (PPO, True, 3)])
def test_a_zip_scores_as_the_model_in_it(qswitch, algorithm, normalise, frames):
    model = trained(algorithm, normalise, frames)
    model.save("mine.zip")
    if normalise:
        assert "mine_vecnormalize.pkl" in qswitch(f"{LINE} mine.zip --allow-pickle").err
        model.get_vec_normalize_env().save("vecnormalize.pkl")
    assert backlog(qswitch(f"{LINE} mine.zip --allow-pickle --json")) == own_backlog(model)


def test_an_rl_zoo_folder_scores_as_the_model_in_it(qswitch):
    model, folder = trained(normalise=True, frames=2), Path("logs/QuantumSwitch-v0_1/QuantumSwitch-v0")
    folder.mkdir(parents=True)
    model.save(f"{folder}.zip")
    (folder / "config.yml").write_text(yaml.dump(OrderedDict(frame_stack=2, normalize=True)))
    (folder / "args.yml").write_text(yaml.dump(OrderedDict(algo="ppo", env_kwargs=None)))
    assert "statistics are missing" in qswitch(f"{LINE} {folder.parent} --allow-pickle").err
    model.get_vec_normalize_env().save(folder / "vecnormalize.pkl")
    assert backlog(qswitch(f"{LINE} {folder.parent} --allow-pickle --json")) == own_backlog(model)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize("name", ["mine.pt", "mine.zip"])
def test_no_pickle_is_opened_without_the_flag(qswitch, name):
    Path(name).write_bytes(pickle.dumps(Trap()))
    status, _, err = qswitch(f"{LINE} {name}")
    assert (status, "--allow-pickle" in err, Path("sprung").exists()) == (2, True, False)


def test_both_modes_are_scored_named_and_never_mixed_up(qswitch, monkeypatch):
    for figure in ("overview", "throughput", "delay", "backlog"):
        monkeypatch.setattr(f"qswitch_suite.reports.figures.draw_{figure}", lambda *_: None)
    torch.manual_seed(0)
    torch.save(torch.nn.Linear(6, 4), "net.pt")
    rows = qswitch(f"{LINE} net.pt,greedy --allow-pickle --mode both --json").json["results"]
    assert [(row["agent"], row["mode"]) for row in rows] == [
        ("net.pt", "deterministic"), ("net.pt (sampled)", "sampled"), ("greedy", None),
    ]  # fmt: skip
    assert "Scored by sampling, seeded: net.pt." in qswitch(f"{LINE} net.pt --allow-pickle --mode sampled --out x").out
    assert "other settings" in qswitch(f"{LINE} net.pt --allow-pickle --out x").err
    assert backlog(qswitch(f"{LINE} net.pt --allow-pickle --out x --force --json")) == rows[0]["observed_backlog"]
    torch.save(torch.nn.Linear(6, 4).state_dict(), "net.pt")
    assert "weights and no module" in qswitch(f"{LINE} net.pt --allow-pickle").err


def test_a_users_agent_is_timed():
    def slow(switch, entanglements, requests):
        time.sleep(0.005)
        return []

    (left_out,) = compare("triangle", [slow, "greedy"], slots=100_000, time_limit=60)["left_out"]
    assert 8 <= int(left_out["reason"].split("about ")[1].split(" minutes")[0]) <= 30


def test_traffic_counts_work_with_a_load(qswitch):
    Path("traffic.csv").write_text("source,target,demand\na,b,3000\nb,c,1000\n")
    switch = "--switch traffic.csv --generation 0.3 --decoherence 1 --buffer 1"
    assert "--load" in qswitch(f"show {switch}").err
    demands = [edge["demand"] for edge in qswitch(f"show {switch} --load 0.5 --json").json["edges"]]
    assert demands == pytest.approx([0.045, 0.015])  # a–b is ready in 0.09 of the slots
    assert qswitch(f"{LINE} greedy {switch} --load 0.5 --json").json["results"][0]["demand"] == pytest.approx(0.06)
