"""A run played by many copies, against the same run played by one."""

from dataclasses import asdict

import numpy as np
import pytest

from baselines import make_scheduler
from qswitch_env import Switch, load_switch, paired_difference, simulate, summarize

QUEUE = Switch([(0, 1)], generation=1, decoherence=0, buffer=1, demand=0.4, swap_success=0.5)


class Counted:
    def __init__(self, rule):
        self.rule, self.calls = rule, 0

    def __call__(self, observations):
        self.calls += 1
        return self.rule(observations)


@pytest.mark.parametrize(("name", "slots", "warmup"), [("triangle", 200_000, None), ("mixed", 30_011, 77)])
def test_a_policy_without_memory_gets_the_very_same_run(name, slots, warmup):
    everything, start = Counted(lambda rows: np.ones((len(rows), 3), int)), {"requests": [40, 0, 3]}
    relayed, plain = (
        simulate(name, each, slots, seed=1, warmup=warmup, start=start)
        for each in (everything, make_scheduler("greedy", name))
    )
    assert asdict(summarize(relayed)) | {"seconds_per_slot": 0} == asdict(summarize(plain)) | {"seconds_per_slot": 0}
    assert np.array_equal(relayed.window_backlog, plain.window_backlog)
    assert everything.calls < slots / 8


def test_a_random_policy_has_honest_intervals():
    """Trying in nine slots of ten makes Geo/Geo/1 with service 0.45."""
    exact, slots = 0.4 * 0.6 / (0.45 - 0.4), 40_000
    policy = Counted(lambda rows: np.random.random(len(rows)) < 0.9)
    runs = [summarize(simulate(QUEUE, policy, slots, seed=seed)) for seed in range(25)]
    assert sum(not run.intervals["backlog"][0] <= exact <= run.intervals["backlog"][1] for run in runs) <= 2
    assert np.mean([run.backlog for run in runs]) == pytest.approx(exact, rel=0.04)
    assert policy.calls < 25 * slots / 8


def test_growing_queues_reach_their_true_length():
    switch = load_switch("bottleneck", demand=0.16)
    policy = Counted(lambda rows: np.ones((len(rows), 2), int))
    relayed, plain = (simulate(switch, each, 400_000) for each in (policy, make_scheduler("greedy", switch)))
    assert (summarize(relayed).stable, summarize(relayed).growing_edges) == (False, summarize(plain).growing_edges)
    assert relayed.queues[-1].sum() == pytest.approx(plain.queues[-1].sum(), rel=0.03)
    assert abs(paired_difference(relayed, plain)["throughput"][0]) < 1e-3
    assert policy.calls < 400_000 / 20


def test_a_queue_that_fills_for_long_and_then_holds_is_stable():
    metrics = summarize(simulate(QUEUE.scaled(0.5), lambda observations: observations[:, 2] > 300, 40_000))
    assert (metrics.stable, metrics.backlog) == (True, pytest.approx(300 + 0.2 * 0.8 / 0.3, abs=0.1))


@pytest.mark.parametrize(("limit", "slots"), [(22, 40_000), (26, 100_000)])
def test_a_policy_that_gives_up_after_one_long_queue_is_unstable(limit, slots):
    def gives_up(switch, entanglements, requests):
        return [0] if requests[0] < limit else []

    policy = Counted(lambda rows: rows[:, 2] < limit)
    relayed, plain = (simulate(QUEUE, each, slots, seed=3) for each in (policy, gives_up))
    assert 1000 < plain.queues[-1, 0] < 0.425 * slots
    assert relayed.queues[:, 0] == pytest.approx(plain.queues[:, 0], rel=0.02)
    assert summarize(relayed).stable is summarize(plain).stable
    assert policy.calls < slots / 10


@pytest.mark.parametrize("longer", [100, 200, 900])
def test_a_lapse_that_ends_at_a_longer_queue_is_followed(longer):
    def lapses(switch, entanglements, requests):
        return [] if 26 <= requests[0] <= longer else [0]

    policy = Counted(lambda rows: (rows[:, 2] < 26) | (rows[:, 2] > longer))
    relayed, plain = (simulate(QUEUE, each, 100_000, seed=3) for each in (policy, lapses))
    assert plain.queues[0, 0] < 26 < longer <= plain.queues[-1, 0] < longer + 100
    assert relayed.window_backlog == pytest.approx(plain.window_backlog, rel=0.01)
    assert policy.calls < 100_000 / 4


def test_one_long_excursion_is_not_spread_over_the_run():
    """Past 22 requests it serves at about the demand, by a coin that an idle node tosses."""
    hardware = {"generation": [1, 1, 0.78, 0.78], "decoherence": [0, 0, 1, 1], "buffer": 1, "swap_success": 0.5}
    switch = Switch([(0, 1), (2, 3)], demand=[0.4, 0], **hardware)

    def dawdles(switch, entanglements, requests):
        return [0] if entanglements[2] or not 22 <= requests[0] <= 150 else []

    policy = Counted(lambda rows: (rows[:, [2]] > 0) | (rows[:, 4:] < 22) | (rows[:, 4:] > 150))
    relayed, plain = (simulate(switch, each, 100_000, seed=2) for each in (policy, dawdles))
    assert plain.window_backlog.max() > 40 > 5 > plain.window_backlog[-20:].mean()
    assert np.array_equal(relayed.window_backlog, plain.window_backlog)


def test_a_queue_that_follows_a_growing_one_costs_few_laps():
    policy = Counted(lambda rows: np.column_stack([0 * rows[:, 3], rows[:, 4] > rows[:, 3] / 300]))
    trace = simulate("bottleneck", policy, 100_000)
    assert trace.queues[-1, 1] == pytest.approx(trace.queues[-1, 0] / 300, abs=15)
    assert policy.calls < 100_000 / 20
