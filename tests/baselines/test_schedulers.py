import copy
import tracemalloc
from collections import Counter

import gymnasium as gym
import networkx as nx
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from oracles import all_matchings, full_lp_value, switches

from baselines import coherence_factor, exact_capacity, make_scheduler, solve_lp
from baselines.lp.linear_program import RateProgram
from baselines.registry import BASELINES
from qswitch_env import SCENARIOS, QSwitchError, QuantumSwitchEnv, as_scheduler, load_switch, simulate, summarize


def measure(switch, agent, slots, load=None, **options):
    switch = load_switch(switch)
    loaded = switch.scaled(load * exact_capacity(switch).value) if load else switch
    return summarize(simulate(loaded, make_scheduler(agent, switch, **options), slots))


CASES = [(agent, name) for agent in BASELINES for name in ("bottleneck", "expiry")] + [
    (agent, name) for agent in ("lp", "maxweight", "price", "random") for name in ("pentagon", "k32", "ghz")
]
CASES += [pytest.param(agent, name, marks=pytest.mark.slow) for agent in BASELINES for name in ("hub", "pool")]


@pytest.mark.filterwarnings("ignore:the paper's LP knows no pool")
@pytest.mark.parametrize(("agent", "name"), CASES)
def test_compiled_plain_and_environment_runs_are_one_trajectory(agent, name):
    switch, slots = SCENARIOS[name], 400 if name == "k32" else 3000
    start = {"requests": np.full(len(switch.edges), 30 if len(switch.edges) < 4 else 1)}
    scheduler = make_scheduler(agent, switch)
    fast = simulate(switch, scheduler, slots, seed=2, warmup=0, start=start)
    scheduler.reset(2)
    plain = simulate(
        switch,
        lambda _, *counts, lifetimes: scheduler.schedule(*counts, lifetimes),
        slots,
        seed=2,
        warmup=0,
        start=start,
    )
    assert fast.to_dict() | {"seconds": 0} == plain.to_dict() | {"seconds": 0}

    env, backlog = QuantumSwitchEnv(switch), 0
    observation, _ = env.reset(seed=2, options=start)
    scheduler.reset(2)
    for _ in range(slots):
        backlog += int(observation[len(switch.nodes) :][: len(switch.edges)].sum())
        observation = env.step(scheduler.predict(observation)[0])[0]
    assert backlog == fast.backlog.sum()


def test_predict_keeps_a_scheduler_for_each_copy():
    envs, scheduler = (
        gym.make_vec("QuantumSwitch-v0", 3, actions="edges"),
        make_scheduler("lp", "triangle", actions="edges"),
    )
    observations, _ = envs.reset(seed=0, options={"requests": np.eye(3) * 500})
    served = 0
    for _ in range(200):
        observations, _, _, _, info = envs.step(scheduler.predict(observations)[0])
        served += info["served"]
    assert np.array_equal(served > 0, np.eye(3))
    with pytest.raises(QSwitchError, match="no state of triangle"):
        scheduler.predict(np.full(6, 9))


def test_a_copied_lp_scheduler_goes_on():
    scheduler, states = make_scheduler("lp", "k8", frame=2), np.random.default_rng(0).integers(0, 5, (40, 36))
    scheduler.predict(states[0])
    twin = copy.deepcopy(scheduler)
    assert [twin.predict(state)[0] for state in states] == [scheduler.predict(state)[0] for state in states]


@given(switches(max_nodes=6), st.integers(0, 999))
def test_heuristics_follow_their_definitions(switch, seed):
    rng = np.random.default_rng(seed)
    levels, queues = (rng.random(len(switch.nodes)) < 0.85).astype(int), rng.integers(0, 5, len(switch.edges))
    servable = [e for e, ends in enumerate(switch.ends) if queues[e] and levels[ends].all()]
    feasible = [matching for matching in all_matchings(switch) if set(matching) <= set(servable)]
    chosen = {
        agent: tuple(make_scheduler(agent, switch).schedule(levels, queues))
        for agent in ("maxweight", "greedy", "random")
    }
    assert all(matching in feasible for matching in chosen.values())
    weights = queues * switch.swap_success
    assert weights[list(chosen["maxweight"])].sum() == pytest.approx(max(weights[list(m)].sum() for m in feasible))
    assert not any(set(chosen["random"]) < set(matching) for matching in feasible)
    expected = ()
    for e in sorted(servable, key=lambda e: -queues[e]):
        expected = longer if (longer := tuple(sorted((*expected, e)))) in feasible else expected
    assert chosen["greedy"] == expected


def test_random_treats_edges_alike():
    scheduler = make_scheduler("random", "triangle")
    counts = Counter(scheduler.schedule([1, 1, 1], [9, 1, 1])[0] for _ in range(6000))
    assert [counts[e] for e in range(3)] == pytest.approx([2000] * 3, rel=0.06)


@pytest.mark.parametrize("agent", ["lp", "lp23"])
def test_lp_draws_its_rates_and_ignores_entanglements(agent):
    queues, scheduler = [5, 4, 5, 4, 6], make_scheduler(agent, "pentagon")
    draws = np.bincount(np.concatenate([scheduler.schedule([0] * 5, queues) for _ in range(10_000)]), minlength=5)
    assert draws / 10_000 == pytest.approx(solve_lp("pentagon", queues, scaled=agent == "lp23").rates, abs=0.02)


def test_a_reused_plan_is_always_optimal_and_saves_solves(monkeypatch):
    solves, solve = [], RateProgram.solve
    monkeypatch.setattr(RateProgram, "solve", lambda *arguments: solves.append(1) or solve(*arguments))
    switch = load_switch("complete:5", generation=0.9, swap_success=[1, 0.5] * 5)
    scheduler, rng = make_scheduler("lp", switch, frame=1), np.random.default_rng(0)
    for _ in range(300):
        queues = np.array([4, 8, 4, 8, 0, 2, 0, 2, 1, 0]) + rng.integers(0, 2, 10)
        scheduler.schedule([0] * 5, queues)
        plans = scheduler.policy
        ends = plans.cumulative[plans.clock[1]]
        chances = np.diff(ends[: ends.argmax() + 1], prepend=0)
        gains = [(queues * switch.swap_success)[row[1 : 1 + row[0]]].sum() for row in plans.matchings[plans.clock[1]]]
        assert chances @ gains[: len(chances)] == pytest.approx(full_lp_value(switch, queues))
    assert len(solves) < 100


@pytest.mark.parametrize(("frame", "length"), [(7, 7), ("adaptive", 10)])
def test_a_plan_lasts_one_frame(frame, length):
    scheduler = make_scheduler("lp", load_switch("path:3", generation=1), frame=frame)
    served = [scheduler.schedule([1, 1, 1], [0, 100] if slot else [100, 0]).tolist() for slot in range(12)]
    assert served == [[0]] * length + [[1]] * (12 - length)


@pytest.mark.slow
@settings(max_examples=15)
@given(
    switches(max_nodes=5, max_buffer=2, generation=st.sampled_from([0.4, 0.7, 0.9, 1.0])),
    st.sampled_from([10, "adaptive"]),
)
def test_lp_and_lp23_are_stable_just_inside_their_guarantees(switch, frame):
    assume(coherence_factor(switch) > 0.15)
    for agent, guarantee in (("lp", coherence_factor(switch)), ("lp23", 2 / 3 * coherence_factor(switch, scaled=True))):
        assert measure(switch, agent, 1_000_000, 0.95 * guarantee, frame=frame).stable


@pytest.mark.parametrize("agent", ["mdp", "mdp-online", "price", "optimal"])
def test_holding_back_sustains_what_maxweight_cannot(agent):
    assert measure("bottleneck", agent, 1_000_000, 0.95).stable
    assert measure("bottleneck", "maxweight", 1_000_000, 0.95).stable is False


def test_optimal_reaches_its_value_and_drains_queues_beyond_its_cap():
    scheduler = make_scheduler("optimal", "bottleneck")
    metrics = summarize(simulate("bottleneck", scheduler, 4_000_000, start={"requests": [2000, 2000]}))
    assert metrics.backlog == pytest.approx(3.8535, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_price_keeps_the_backlog_near_or_below_maxweights(name):
    slots = 6_000_000 // (len(SCENARIOS[name].edges) + 2) // (3 if name == "k32" else 1)
    price, maxweight = (measure(name, agent, slots).observed_backlog for agent in ("price", "maxweight"))
    assert price <= (0.7 if name in ("bottleneck", "metro") else 1.1) * maxweight


def test_price_never_reads_the_demand():
    blind = make_scheduler("price", load_switch("mixed", demand=0))
    assert (
        summarize(simulate("mixed", blind, 20_000)).observed_backlog
        == measure("mixed", "price", 20_000).observed_backlog
    )


@pytest.mark.parametrize("agent", ["greedy", "maxweight", "lp"])
def test_a_thousand_nodes_and_five_thousand_edges(agent):
    switch = load_switch(nx.gnm_random_graph(1000, 5000, 0), generation=0.8, decoherence=0.03, buffer=5, demand=0.03)
    env, scheduler = QuantumSwitchEnv(switch), make_scheduler(agent, switch)
    observation, _ = env.reset(seed=0, options={"entanglements": [2] * 1000, "requests": [1] * 5000})
    assert env.step(scheduler.predict(observation)[0])[4]["served"].sum() > 300
    assert measure(switch, agent, 30).throughput > 40


def test_predict_follows_a_later_change_of_action_form():
    scheduler, state = make_scheduler("greedy", "triangle"), [1, 1, 1, 0, 0, 4]
    assert scheduler.predict(state)[0] == 3
    assert as_scheduler(scheduler, "triangle", actions="edges").predict(state)[0].tolist() == [0, 0, 1]
    scheduler.actions = "matching"
    assert scheduler.predict(state)[0] == 3


def test_rows_of_a_batch_share_the_exact_tables():
    scheduler, states = make_scheduler("optimal", "bottleneck"), np.random.default_rng(0).integers(0, 2, (40, 5))
    one_by_one = [scheduler.predict(state)[0] for state in states]
    tracemalloc.start()
    together = scheduler.predict(states)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert together.tolist() == one_by_one
    assert peak < scheduler.optimum.values.relative.nbytes * 3


class AllEdges:
    action_space = gym.spaces.MultiBinary(28)

    def predict(self, observation, **_):
        return np.ones(28, np.int8), None


@pytest.mark.parametrize("agent", ["maxweight", "lp", "price", AllEdges()])
@pytest.mark.parametrize(
    ("levels", "queues"),
    [([1] * 28, [1] * 8), ([1] * 8, [1] * 27), ([6] * 8, [1] * 28), ([1] * 8, [-1] * 28), ([0.5] * 8, [1] * 28),
     ([1] * 8, [np.nan] * 28), ([[1] * 8], [[1] * 28]), (None, "x")],
)  # fmt: skip
def test_no_bad_state_reaches_a_kernel(agent, levels, queues):
    scheduler = make_scheduler(agent, "k8") if isinstance(agent, str) else as_scheduler(agent, "k8")
    with pytest.raises(QSwitchError, match="no state of k8"):
        scheduler.schedule(levels, queues)


def test_a_compiled_scheduler_keeps_its_switch():
    with pytest.raises(QSwitchError, match="built for triangle"):
        make_scheduler("price", "triangle").switch = SCENARIOS["k8"]
