import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from qswitch_env import QSwitchError, QuantumSwitchVectorEnv


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"actions": "edges", "reward": "weighted", "swap_success": 0.5},
        {"requests": "geometric", "reward": "throughput"},
        {"switch": "ghz", "cutoff": 3, "memory_time": 9, "max_swaps": 1, "reward": "fidelity", "actions": "edges"},
    ],
)
def test_each_copy_follows_the_single_environment_through_autoresets(arguments):
    ours, plain = (
        gym.make_vec("QuantumSwitch-K4-v0", 5, vectorization_mode=mode, max_episode_steps=40, **arguments)
        for mode in (None, "sync")
    )
    assert isinstance(ours, QuantumSwitchVectorEnv)
    assert ours.metadata["autoreset_mode"] == plain.metadata["autoreset_mode"]
    assert (ours.observation_space, ours.action_space) == (plain.observation_space, plain.action_space)
    assert np.array_equal(ours.reset(seed=7)[0], plain.reset(seed=7)[0])
    ours.action_space.seed(0)
    for slot in range(200):
        if slot == 55:
            chosen = np.array([True, False, False, True, False])
            assert np.array_equal(*(envs.reset(options={"reset_mask": chosen})[0] for envs in (ours, plain)))
        actions = ours.action_space.sample()
        (*mine, my_info), (*theirs, their_info) = ours.step(actions), plain.step(actions)
        assert all(np.array_equal(a, b) for a, b in zip(mine, theirs, strict=True))
        assert my_info.keys() == their_info.keys()
        assert all(np.array_equal(my_info[key], their_info[key]) for key in my_info)
        assert np.array_equal(ours.action_masks(), my_info["action_mask"])


def test_unseeded_copies_differ():
    envs = gym.make_vec("QuantumSwitch-K8-v0", 2)
    envs.reset()
    first, second = [envs.step([0, 0])[0] for _ in range(300)][-1]
    assert not np.array_equal(first, second)


def test_a_bad_batch_changes_nothing():
    envs, twin = gym.make_vec("QuantumSwitch-v0", 3), gym.make_vec("QuantumSwitch-v0", 3)
    envs.reset(seed=0)
    twin.reset(seed=0)
    for actions in ([0, 0], [0, 0, 9]):
        with pytest.raises(QSwitchError, match=r"shape \(3,\)"):
            envs.step(actions)
    assert np.array_equal(*([each.step([0, 0, 0])[0] for _ in range(20)] for each in (envs, twin)))


@pytest.mark.parametrize(
    ("mask", "emptied"),
    [([1, 0, 1], [True, False, True]), ([0, 1, 2], None), ([0, 2, 2], None), ([0, 1], None), ([0.5, 0, 0], None)],
)
def test_a_reset_mask_of_numbers_is_read_as_flags_or_refused(mask, emptied):
    envs = gym.make_vec("QuantumSwitch-v0", len(mask))
    envs.reset(seed=0, options={"requests": [1, 1, 1]})
    if emptied is None:
        with pytest.raises(QSwitchError, match="True or False"):
            envs.reset(options={"reset_mask": np.array(mask)})
    else:
        assert (envs.reset(options={"reset_mask": np.array(mask)})[0].sum(axis=1) == 0).tolist() == emptied


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("forms", [{}, {"observation": "bounded", "with_mask": "tianshou"}], ids=["raw", "dict"])
def test_each_autoreset_mode_is_gymnasiums(mode, forms):
    ours = gym.make_vec("QuantumSwitch-K4-v0", 3, autoreset_mode=mode, max_episode_steps=15, **forms)
    plain = SyncVectorEnv(
        [lambda: gym.make("QuantumSwitch-K4-v0", max_episode_steps=15, **forms)] * 3, autoreset_mode=mode
    )
    assert ours.metadata["autoreset_mode"] is mode
    assert data_equivalence(ours.reset(seed=1), plain.reset(seed=1), exact=True)
    ours.action_space.seed(0)
    for slot in range(70):
        actions = ours.action_space.sample()
        mine = ours.step(actions)
        assert data_equivalence(mine, plain.step(actions), exact=True)
        ended = np.array([False, True, False]) if slot == 20 else mine[3] & (mode is AutoresetMode.DISABLED)
        if ended.any():
            if slot != 20:
                with pytest.raises(gym.error.ResetNeeded):
                    ours.step(actions)
            assert data_equivalence(*(envs.reset(options={"reset_mask": ended})[0] for envs in (ours, plain)))
    for name in ("action_masks", "sample_mask", "matchings", "switch", "action_space"):
        assert data_equivalence(ours.call(name), plain.call(name))


def test_each_copy_may_have_its_own_demand():
    envs, demands = gym.make_vec("QuantumSwitch-v0", 3), [[0.1, 0.2, 0.3], [0.9, 0, 0], [0.5, 0.5, 0.5]]
    envs.reset(seed=4, options={"demand": demands})
    ends = [envs.step([0, 0, 0])[0] for _ in range(50)][-1]
    for copy, demand in enumerate(demands):
        alone = gym.make("QuantumSwitch-v0", demand=demand)
        alone.reset(seed=4 + copy)
        assert np.array_equal([alone.step(0)[0] for _ in range(50)][-1], ends[copy])
    envs.reset(options={"demand": [[0], [0], [1]], "reset_mask": np.array([False, True, True])})
    assert np.array(envs.get_attr("demand")).tolist() == [[0.1, 0.2, 0.3], [0, 0, 0], [1, 1, 1]]
    with pytest.raises(QSwitchError, match="needs 3 rows"):
        envs.reset(options={"demand": [[0.1], [0.1]]})


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_the_demand_is_set_alike_in_every_kind_of_vector(mode):
    envs = gym.make_vec("QuantumSwitch-v0", 2, vectorization_mode=mode)
    envs.reset(seed=0)
    envs.unwrapped.set_attr("demand", [1, 0])
    observations = [envs.step(np.zeros(2, int))[0] for _ in range(10)][-1]
    assert observations[:, 3:].tolist() == [[10] * 3, [0] * 3]
    assert np.array(envs.unwrapped.get_attr("demand")).tolist() == [[1] * 3, [0] * 3]


@pytest.mark.parametrize("switch", ["triangle", "pool"])
@pytest.mark.parametrize("actions", ["matching", "edges"])
def test_a_vectors_actions_are_sampled_within_its_masks(switch, actions):
    envs = gym.make_vec("QuantumSwitch-v0", 3, switch=switch, actions=actions)
    assert envs.action_space == gym.vector.utils.batch_space(envs.single_action_space, 3)
    envs.reset(seed=0), envs.action_space.seed(0)
    served = 0
    for _ in range(200):
        chosen, masks = envs.action_space.sample(envs.unwrapped.sample_mask()), envs.unwrapped.action_masks()
        edges = len(envs.unwrapped.switch.edges)
        allowed = masks[range(3), chosen] if actions == "matching" else chosen[:, :edges] <= masks[:, 1 : 2 * edges : 2]
        assert allowed.all() and chosen in envs.action_space
        served += envs.step(chosen)[4]["served"].sum()
    assert served > 10
