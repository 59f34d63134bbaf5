import gymnasium as gym
import numpy as np
import pytest

from qswitch_env import QSwitchError, QuantumSwitchVectorEnv


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"actions": "edges", "reward": "weighted", "swap_success": 0.5},
        {"requests": "geometric", "reward": "throughput"},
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
