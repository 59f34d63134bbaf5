from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from oracles import switches, transition_law
from scipy import stats

from baselines import make_scheduler
from qswitch_env import QuantumSwitchEnv, QuantumSwitchVectorEnv, Switch, simulate

PATH = Switch(
    [("a", "b"), ("b", "c"), ("c", "d")],
    generation=[0.3, 0.8, 0.5, 1],
    decoherence=[0.2, 0.5, 0, 1],
    buffer=[3, 2, 1, 2],
    demand=[0.4, 0.1, 0],
    swap_success=[0.6, 1, 1],
)


def one_step_samples(switch, levels, queues, action, copies=500, rounds=200):
    envs = QuantumSwitchVectorEnv(copies, switch, actions="edges")
    envs.reset(seed=0)
    samples = []
    for _ in range(rounds):
        envs.reset(options={"entanglements": levels, "requests": queues})
        samples.append(envs.step(np.tile(action, (copies, 1)))[0])
    return np.concatenate(samples).astype(int)


def assert_follows(counts, law):
    total = sum(counts.values())
    assert all(law.get(outcome, 0) > 0 for outcome in counts)
    common = [outcome for outcome, chance in law.items() if chance * total >= 5]
    observed, expected = np.array([counts[o] for o in common]), np.array([law[o] * total for o in common])
    assert stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(common)) > 1e-4


@pytest.mark.parametrize(
    ("levels", "queues", "matching"),
    [
        ([3, 2, 1, 2], [2, 1, 1], (0, 2)),
        ([3, 2, 1, 2], [2, 1, 1], ()),
        ([0, 1, 1, 1], [1, 1, 0], (0, 2)),
        ([2, 1, 1, 0], [0, 4, 1], (1,)),
    ],
)
def test_one_step_frequencies_follow_the_papers_equations(levels, queues, matching):
    samples = one_step_samples(PATH, levels, queues, [e in matching for e in range(3)])
    assert_follows(Counter(map(tuple, samples.tolist())), transition_law(PATH, levels, queues, matching))


@pytest.mark.parametrize("demand", [0.2, 3.5])
@pytest.mark.parametrize("process", ["poisson", "geometric"])
def test_request_processes_have_their_laws(process, demand):
    switch = Switch([(0, 1)], generation=0, decoherence=0, buffer=1, demand=demand, requests=process)
    law = stats.poisson(demand) if process == "poisson" else stats.geom(1 / (1 + demand), loc=-1)
    assert law.mean() == pytest.approx(demand)
    assert_follows(
        Counter(one_step_samples(switch, [0, 0], [0], [0])[:, 2].tolist()), dict(enumerate(law.pmf(range(200))))
    )


def test_decay_of_a_large_buffer_is_binomial():
    switch = Switch([(0, 1)], generation=0, decoherence=0.6, buffer=2000, demand=0)
    kept = one_step_samples(switch, [2000, 0], [0], [0], rounds=20)[:, 0]
    assert_follows(Counter(kept.tolist()), dict(enumerate(stats.binom(2000, 0.4).pmf(range(2001)))))


@pytest.mark.parametrize(
    ("decoherence", "serve", "level"),
    [(0, 0, 2), (0, 1, 2), (1, 0, 1), (1, 1, 1)],
    ids=["arrival is lost", "service makes room", "newcomer does not decay", "service precedes decay"],
)
def test_order_of_events_at_a_full_buffer(decoherence, serve, level):
    env = QuantumSwitchEnv(Switch([(0, 1)], generation=1, decoherence=decoherence, buffer=2, demand=1))
    env.reset(seed=0, options={"entanglements": [2, 2], "requests": [1]})
    observation, _, _, _, info = env.step(serve)
    assert observation.tolist() == [level, level, 2 - serve]
    assert info["served"].tolist() == [serve]


def test_an_arrival_waits_for_the_next_slot():
    env = QuantumSwitchEnv(Switch([(0, 1)], generation=1, decoherence=1, buffer=1, demand=1))
    env.reset(seed=0)
    assert [env.step(1)[4]["served"][0] for _ in range(3)] == [0, 1, 1]


@given(switches(max_nodes=5, max_buffer=4))
def test_requests_and_entanglements_are_conserved(switch):
    busy = simulate(switch, make_scheduler("random", switch), 2000, seed=1, warmup=0)
    idle = simulate(switch.replace(generation=0), make_scheduler("random", switch), 2000, seed=1, warmup=0)
    assert np.array_equal(busy.served.sum(axis=0) + busy.queues[-1], idle.queues[-1])
    generated, used, decohered, overflowed = busy.entanglement_fates
    assert generated == used + decohered + overflowed + busy.final_entanglements.sum()
    assert used == 2 * busy.served.sum() if (switch.swap_success == 1).all() else used >= 2 * busy.served.sum()


def test_a_seed_fixes_all_arrivals_whatever_the_actions():
    switch = Switch([(0, 1), (1, 2)], generation=0.5, decoherence=0, buffer=500, demand=0.7, requests="poisson")

    def arrivals(seed, action_seed):
        env, rng = QuantumSwitchEnv(switch), np.random.default_rng(action_seed)
        before, found = env.reset(seed=seed)[0], []
        for _ in range(300):
            after, _, _, _, info = env.step(rng.integers(3))
            left, right = info["served"]
            found.append(after - before + [left, left + right, right, left, right])
            before = after
        return np.array(found)

    assert np.array_equal(arrivals(5, 0), arrivals(5, 1))
    assert not np.array_equal(arrivals(5, 0), arrivals(6, 0))


def test_seed_zero_keeps_its_traffic():
    """Published results name their seeds, so the streams must not change between releases."""
    env = gym.make("QuantumSwitch-v0")
    env.reset(seed=0)
    assert [env.step(0)[0].tolist() for _ in range(500)][-1] == [3, 4, 4, 42, 59, 38]
