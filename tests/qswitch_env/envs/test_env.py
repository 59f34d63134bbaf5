import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import networkx as nx
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from oracles import all_matchings
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from qswitch_env import SCENARIOS, QSwitchError, QuantumSwitchEnv, load_switch

IDS = ["QuantumSwitch-v0"] + [f"QuantumSwitch-{name}-v0" for name in map(str.title, SCENARIOS)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", IDS)
def test_both_checkers_pass_without_warnings(env_id):
    check_env(gym.make(env_id).unwrapped)
    sb3_check_env(gym.make(env_id))
    sb3_check_env(gym.make(env_id, actions="edges"))


def test_importing_loads_no_torch_and_no_solver():
    code = "import sys, qswitch_env; print({'torch', 'pulp', 'highspy', 'baselines', 'agents'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", ["bottleneck", "pentagon", "complete:6"])
def test_actions_are_all_matchings_and_masks_allow_the_servable_ones(name):
    env = QuantumSwitchEnv(name)
    assert list(env.matchings) == all_matchings(env.switch)
    rng, n = np.random.default_rng(0), len(env.switch.nodes)
    observation, info = env.reset(seed=0)
    for _ in range(300):
        ready = [observation[n + e] > 0 and min(observation[ends]) > 0 for e, ends in enumerate(env.switch.ends)]
        expected = [all(ready[e] for e in matching) for matching in env.matchings]
        assert env.action_masks().tolist() == info["action_mask"].astype(bool).tolist() == expected
        action = rng.integers(len(expected)) * (rng.random() < 0.6)
        observation, _, _, _, info = env.step(action)
        assert np.flatnonzero(info["served"]).tolist() == [e for e in env.matchings[action] if ready[e]]


def test_large_switches_default_to_edges():
    assert gym.make("QuantumSwitch-K8-v0").action_space.n == 764
    assert gym.make("QuantumSwitch-Metro-v0").action_space == gym.spaces.MultiBinary(24)
    with pytest.raises(QSwitchError, match="use actions='edges'"):
        gym.make("QuantumSwitch-K32-v0", actions="matching")


@pytest.mark.parametrize(
    ("levels", "queues", "action", "served"),
    [
        ([1, 1, 1, 1], [1, 9, 1], [1, 0, 1], [1, 0, 1]),
        ([1, 1, 1, 1], [1, 9, 1], [1, 1, 1], [0, 1, 0]),
        ([1, 1, 1, 1], [2, 2, 2], [1, 1, 1], [1, 0, 1]),
        ([0, 1, 1, 1], [9, 2, 1], [1, 1, 1], [0, 1, 0]),
    ],
    ids=["a matching passes", "longest wins", "then lowest index", "unservable edges do not clash"],
)
def test_clashing_edges(levels, queues, action, served):
    env = QuantumSwitchEnv("path:4", actions="edges")
    env.reset(seed=0, options={"entanglements": levels, "requests": queues})
    assert env.step(np.array(action))[4]["served"].tolist() == served


@pytest.mark.parametrize(
    ("reward", "expected"),
    [("backlog", -13), ("throughput", 2), ("weighted", 7), (lambda before, served, after: before[5] + after[5], 11)],
)
def test_rewards(reward, expected):
    env = QuantumSwitchEnv("path:4", actions="edges", reward=reward, demand=1)
    env.reset(seed=0, options={"entanglements": [1, 1, 1, 1], "requests": [3, 5, 4]})
    assert env.step([1, 0, 1])[1] == expected


def test_the_time_limit_truncates_and_queues_are_not_clipped():
    env = gym.make("QuantumSwitch-v0", demand=1)
    env.reset(seed=0, options={"requests": [10**6, 0, 0]})
    steps = [env.step(0) for _ in range(1000)]
    assert [step[3] for step in steps] == [False] * 999 + [True]
    assert not any(step[2] for step in steps)
    assert steps[-1][0][3] == 10**6 + 1000
    assert steps[-1][0] in env.observation_space


def test_outputs_are_not_views_of_the_state():
    tampered, untouched = QuantumSwitchEnv(), QuantumSwitchEnv()
    tampered.reset(seed=3)[0][:] = 5
    untouched.reset(seed=3)
    kept = []
    for slot in range(100):
        observation, _, _, _, info = tampered.step(slot % 4)
        assert np.array_equal(observation, untouched.step(slot % 4)[0])
        kept += [observation, info["served"], info["action_mask"]]
        for array in kept[-3:]:
            array[:] = 99
    assert all((array == 99).all() for array in kept)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("make", [gym.make, lambda env_id: gym.make_vec(env_id, 3)])
def test_copies_go_on_mid_episode(make, duplicate):
    env = make("QuantumSwitch-K4-v0")
    env.reset(seed=1)
    env.action_space.seed(1)
    actions = [env.action_space.sample() for _ in range(200)]
    for action in actions[:100]:
        env.step(action)
    twin = duplicate(env)
    assert np.array_equal([env.step(a)[0] for a in actions[100:]], [twin.step(a)[0] for a in actions[100:]])


@pytest.mark.slow
def test_spawned_workers_find_the_id(tmp_path):
    script = tmp_path / "spawn.py"
    script.write_text(
        "import gymnasium as gym\n"
        "def make(): return gym.make('qswitch_env:QuantumSwitch-v0')\n"
        "if __name__ == '__main__':\n"
        "    envs = gym.vector.AsyncVectorEnv([make, make], context='spawn')\n"
        "    envs.reset(seed=0)\n"
        "    print(envs.step([0, 1])[0].shape)\n"
        "    envs.close()\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True).strip() == "(2, 6)"


@pytest.mark.parametrize(
    ("form", "action", "message"),
    [
        ("matching", 4, "out of range"),
        ("matching", -1, "from 0 to 3"),
        ("matching", 1.5, "fractional"),
        ("matching", [1, 0, 0], "one whole number"),
        ("matching", None, "not numeric"),
        ("edges", 1, r"shape \(3,\)"),
        ("edges", [0, 2, 0], "from 0 to 1"),
        ("edges", [0, np.nan, 0], "fractional"),
    ],
)
def test_bad_actions_are_refused(form, action, message):
    env = QuantumSwitchEnv(actions=form)
    env.reset(seed=0)
    with pytest.raises(QSwitchError, match=message):
        env.step(action)


@pytest.mark.parametrize(
    "options", [{"entanglements": [6, 0, 0]}, {"requests": [1, 2]}, {"requests": [-1, 0, 0]}, {"request": [0, 0, 0]}]
)
def test_bad_start_states_are_refused(options):
    with pytest.raises(QSwitchError, match=next(iter(options))):
        QuantumSwitchEnv().reset(options=options)


def test_a_switch_comes_from_any_source():
    graph = nx.complete_graph("abc")
    graph.graph.update(generation=0.3, decoherence=0.03, buffer=5, demand=0.1)
    for source in (graph, "triangle", load_switch("QuantumSwitch-v0")):
        assert gym.make("QuantumSwitch-K4-v0", switch=source).unwrapped.switch == SCENARIOS["triangle"]


def test_rendering_shows_the_state():
    frames = {}
    for mode in ("ansi", "rgb_array"):
        env = QuantumSwitchEnv("bottleneck", render_mode=mode, generation=0, decoherence=0, demand=0)
        env.reset(seed=0, options={"entanglements": [3, 2, 0], "requests": [2, 7]})
        before = env.render()
        env.step(1)
        frames[mode] = before, env.render()
    assert "2/3 ##." in frames["ansi"][1]
    assert "a–b  1 * <- served" in frames["ansi"][1]
    green = [(frame == (0, 158, 115)).all(axis=2).sum() for frame in frames["rgb_array"]]
    assert green[1] > green[0] + 200


@pytest.mark.parametrize("make", [gym.make, lambda env_id: gym.make_vec(env_id, 2)])
def test_setting_the_switch_changes_the_dynamics(make):
    env = make("QuantumSwitch-v0")
    env.reset(seed=0)
    env.unwrapped.switch = load_switch("triangle", demand=[1, 0, 1])
    idle = np.zeros(env.action_space.shape, int)
    assert ([env.step(idle)[0] for _ in range(50)][-1][..., 3:] == [50, 0, 50]).all()
    with pytest.raises(QSwitchError, match="other edges or buffers"):
        env.unwrapped.switch = SCENARIOS["k4"]


def test_an_unknown_keyword_is_pythons_error_and_ours():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        gym.make("QuantumSwitch-v0", frameskip=1)
    assert isinstance(caught.value, QSwitchError)
    with pytest.raises(QSwitchError, match=r"baselines\.at_load"):
        gym.make("QuantumSwitch-v0", load=0.8)


@pytest.mark.parametrize(
    "make",
    [
        lambda switch: gym.make("QuantumSwitch-v0", switch=switch, actions="edges"),
        lambda switch: gym.make("QuantumSwitch-v0", switch=switch.to_dict(), actions="edges"),
        lambda switch: gym.make("QuantumSwitch-v0", switch=switch.to_networkx(), actions="edges"),
        lambda switch: gym.make("QuantumSwitch-v0", switch="cycle:4", demand=switch.demand, actions="edges"),
        lambda switch: QuantumSwitchEnv(switch, actions="edges"),
    ],
)
def test_a_spec_survives_json(make):
    switch = load_switch("cycle:4", demand=[0.1, 0.02, 0.03, 0.04])
    again = gym.make(gym.envs.registration.EnvSpec.from_json(make(switch).spec.to_json()))
    assert (again.unwrapped.switch, again.action_space) == (switch, gym.spaces.MultiBinary(4))


def test_reset_changes_the_demand_until_it_is_changed_again():
    env, other = QuantumSwitchEnv(), QuantumSwitchEnv(demand=0.6)
    env.reset(options={"demand": 0.6})
    with pytest.raises(QSwitchError, match="demand is -1"):
        env.reset(options={"demand": -1})
    assert np.array_equal(*([each.reset(seed=2)[0], *(each.step(1)[0] for _ in range(50))] for each in (env, other)))
    assert env.switch == other.switch


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("layout", "keys"), [("tianshou", ("obs", "mask")), ("rllib", ("observations", "action_mask"))]
)
def test_a_bounded_observation_with_its_mask(layout, keys):
    env = gym.make("QuantumSwitch-Bottleneck-v0", observation="bounded", with_mask=layout)
    check_env(env.unwrapped)
    seen, _ = env.reset(options={"entanglements": [3, 1, 0], "requests": [10, 990]})
    assert seen[keys[0]] == pytest.approx([1, 1 / 3, 0, 0.5, 0.99])
    assert seen[keys[1]].tolist() == [1, 1, 0]


@pytest.mark.parametrize(("form", "allowed"), [("edges", {(0, 0), (1, 0)}), ("matching", {(0,), (1,)})])
def test_the_sample_mask_draws_every_allowed_action_and_no_other(form, allowed):
    env = QuantumSwitchEnv("bottleneck", actions=form)
    env.reset(options={"entanglements": [1, 1, 0], "requests": [1, 1]})
    env.action_space.seed(0)
    assert {tuple(np.ravel(env.action_space.sample(env.sample_mask()))) for _ in range(50)} == allowed
