import pickle
import time
from collections import OrderedDict
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
import yaml
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from agents import SwitchVecEnv
from qswitch_env import QSwitchError, simulate, summarize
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


def test_a_normalised_zip_with_a_mask_scores_as_the_model_in_it(qswitch):
    env = DummyVecEnv([lambda: gym.make("QuantumSwitch-v0", with_mask="rllib")])
    env = VecNormalize(env, norm_obs_keys=["observations"])
    model = PPO("MultiInputPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(64)
    torch.nn.init.normal_(model.policy.action_net.weight, std=5)
    model.save("mine.zip")
    env.save("mine_vecnormalize.pkl")
    assert backlog(qswitch(f"{LINE} mine.zip --allow-pickle --json")) == own_backlog(model)


def test_a_zip_beside_other_settings_is_no_rl_zoo_folder(qswitch):
    model = trained()
    model.save("mine.zip")
    Path("configs").mkdir()
    Path("configs/config.yml").write_text("lr: 0.001\n")
    assert backlog(qswitch(f"{LINE} mine.zip --allow-pickle --json")) == own_backlog(model)


def test_statistics_named_after_a_model_are_used_though_nothing_in_it_shows_them(qswitch):
    model = trained(normalise=True)
    model.save("mine.zip", exclude=["_last_obs", "_last_original_obs"])
    model.get_vec_normalize_env().save("vecnormalize.pkl")
    assert "name the file mine_vecnormalize.pkl" in qswitch(f"{LINE} mine.zip --allow-pickle").err
    Path("vecnormalize.pkl").rename("mine_vecnormalize.pkl")
    assert backlog(qswitch(f"{LINE} mine.zip --allow-pickle --json")) == own_backlog(model)


def test_a_policy_class_of_ones_own_keeps_its_algorithm(qswitch):
    class Mine(MaskableActorCriticPolicy):
        pass

    model = MaskablePPO(Mine, gym.make("QuantumSwitch-v0"), seed=0)
    model.save("mine.zip")
    assert backlog(qswitch(f"{LINE} mine.zip --allow-pickle --json")) == own_backlog(model)


def test_a_module_whose_class_is_in_the_running_script_is_not_sent_to_workers(in_tmp, monkeypatch):
    kind = type("Net", (torch.nn.Module,), {"forward": lambda self, obs: obs[:, 3:], "__module__": "__main__"})
    monkeypatch.setattr("__main__.Net", kind, raising=False)
    torch.save(kind(), "net.pt")
    saved, given = compare("triangle", ["net.pt", kind()], slots=200, seeds=2, allow_pickle=True, jobs=2)["results"]
    assert saved["observed_backlog"] == given["observed_backlog"]


class Tiring:
    """It has no `reset`, and would be spent by the trial and the first run."""

    def __init__(self):
        self.sizes = []

    def __call__(self, observations):
        self.sizes.append(len(observations))
        return np.full((len(observations), 3), len(self.sizes) <= 1500)


@pytest.mark.filterwarnings("ignore::qswitch_env.InputWarning")
def test_each_run_starts_from_the_policy_as_it_was_given():
    (row,) = compare("triangle", [Tiring()], slots=2000, seeds=2)["results"]
    fresh = summarize([simulate("triangle", Tiring(), 2000, seed=seed, plain=True) for seed in range(2)])
    assert (row["observed_backlog"], row["throughput"]) == (fresh.observed_backlog, fresh.throughput)


COUNTING = """
import numpy as np

def act(observations):
    assert len(observations) == 1, "a batch"
    return np.ones((1, 3), int)

act.has_memory = False
"""


@pytest.mark.slow
@pytest.mark.parametrize("line", ["compare --slots 2000 --seeds 2 --jobs 2", "stability --slots 10000"])
def test_plain_asks_for_one_state_at_a_time_and_a_workers_warning_is_shown(qswitch, line):
    Path("single.py").write_text(COUNTING)
    assert "fails on a batch" not in qswitch(f"{line} --agents single.py --plain").err
    if line.startswith("compare"):
        assert "note: the policy is asked one slot at a time" in qswitch(f"{line} --agents single.py").err


def test_a_choice_among_a_files_agents_or_names_is_said_aloud(qswitch):
    Path("two.py").write_text("import torch\ndef prepare(obs):\n    return 0\nnet = torch.nn.Linear(6, 4)\n")
    assert "prepare is scored, and not net" in qswitch(f"{LINE} two.py").err
    Path("greedy").mkdir()
    Path("greedy/run.json").touch()
    assert "write ./greedy" in qswitch(f"{LINE} greedy").err


@pytest.mark.parametrize(("normalised", "kind"), [([], None), (["nodes"], None), (["nodes"], "pool")])
def test_a_zip_from_the_random_environment_scores_as_its_model(in_tmp, normalised, kind):
    envs, name = SwitchVecEnv(gym.make_vec("QuantumSwitch-Random-v0", 4, pool=4, kind=kind)), kind or "expiry"
    envs = VecNormalize(envs, norm_obs_keys=normalised) if normalised else envs
    model = PPO("MultiInputPolicy", envs, n_steps=16, n_epochs=1, seed=0).learn(64)
    torch.nn.init.normal_(model.policy.action_net.weight)  # so that its actions vary
    model.save("mine.zip")
    if normalised:
        with pytest.raises(QSwitchError, match="statistics are missing"):
            compare(name, "mine.zip", allow_pickle=True)
        envs.save("mine_vecnormalize.pkl")
    mode = "sampled" if kind else None  # an untrained model's likeliest shares may never serve an edge
    saved, own = compare(name, ["mine.zip", model], slots=2000, mode=mode, allow_pickle=True, jobs=1)["results"]
    assert saved["observed_backlog"] == own["observed_backlog"] and own["throughput"] > 0


@pytest.mark.parametrize("memories", [3, "none"])
@pytest.mark.parametrize("actions", ["matching", "edges"])
def test_a_zip_and_its_statistics_score_on_a_pool_as_the_model_does(in_tmp, actions, memories):
    envs = VecNormalize(SwitchVecEnv("pool", 4, actions=actions, memories=memories))
    model = PPO("MlpPolicy", envs, n_steps=16, n_epochs=1, seed=0).learn(64)
    torch.nn.init.normal_(model.policy.action_net.weight)
    model.save("mine.zip"), envs.save("mine_vecnormalize.pkl")
    saved, own = compare("pool", ["mine.zip", model], slots=100, allow_pickle=True, jobs=1)["results"]
    assert saved["observed_backlog"] == own["observed_backlog"]
    assert saved["shares_by"] == ("scheduler" if memories == 3 else "built-in rule")
