import csv
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from baselines import at_load, exact_capacity, lp_bound, make_scheduler
from qswitch_env import TASKS, load_switch, simulate, summarize
from qswitch_suite.common.statistics import interquartile_mean, propagated_interval

DECAYING = "--switch complete:16 --generation 0.02 --decoherence 0.3 --buffer 2 --demand 0.01"


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_stability_prints_and_writes_the_limit_at_the_precision_asked(qswitch):
    (row,) = qswitch("stability --agents lp23 --precision 0.004 --out x --json").json["results"]
    assert row["limit"] - 0.004 <= row["interval"][0] < 0.598 < row["interval"][1] <= row["limit"] + 0.004
    assert row["sustained"] < row["interval"][0] < row["interval"][1] < row["unstable_at"]
    assert float(rows_of("x/stability.csv")[0]["limit_low"]) == row["interval"][0]
    assert f"{row['limit']:.3f} ± 0.00" in Path("x/stability.md").read_text()
    for line, message in (("--out x", "other settings"), ("--precision 1e-300", "from 0.0001")):
        refused = qswitch(f"stability --agents lp23 {line}")
        assert (refused.status, message in refused.err) == (2, True), refused.err


@pytest.mark.slow
def test_training_shows_limits_loads_and_the_sampled_policy(qswitch, scalars):
    found = qswitch("train -n 2000 --agents maxweight,lp23 --slots 200000 --jobs 1 --out x --json").json
    limits = {row["agent"]: row["limit"] for row in found["limits"]}
    assert (limits["maxweight"], limits["lp23"]) == pytest.approx((1, 0.598), abs=0.015)
    assert [float(row["limit"]) for row in rows_of("x/results.csv")] == list(limits.values())
    assert "| limit | backlog |" in Path("x/results.md").read_text()

    by_load, rate = found["by_load"], 0.3 * found["capacity"]
    carried = [rate * min(load, 0.598) for load in by_load["loads"]]
    assert by_load["throughput"]["lp23"] == pytest.approx(carried, abs=0.02)
    logged = scalars("x/tensorboard/lp23", "by_load_percent/throughput")
    assert [dict(logged)[round(100 * load)] for load in by_load["loads"]] == pytest.approx(
        by_load["throughput"]["lp23"]
    )

    untrained = found["curves"]["ppo"][0]  # it idles, but training draws all matchings alike
    assert (untrained["limit"], untrained["throughput"]) == (0, 0)
    assert untrained["sampled_throughput"] == pytest.approx(0.3, abs=0.02)
    for tag in ("comparison/limit", "comparison_sampled/backlog"):
        curve, level = (scalars(f"x/tensorboard/{agent}", tag) for agent in ("ppo", "maxweight"))
        assert (curve[0][0], curve[-1][0]) == (level[0][0], level[-1][0])


@pytest.mark.slow
def test_the_throughput_score_is_the_limit_as_a_share_of_the_capacity(qswitch):
    found = qswitch("bench --score throughput --agents lp --jobs 1 --out x --json").json
    (row,) = found["results"]
    assert (found["score"], found["judge"]) == ("throughput", "the exact capacity")
    assert row["interval"][0] < row["score"] < row["interval"][1] < row["interval"][0] + 0.01
    assert stats.trim_mean(np.load("x/scores.npz")["lp"], 0.25, axis=None) == pytest.approx(row["score"])
    assert all(task["score"] > task["guarantee"] for task in row["tasks"] if task["family"] != "cutoffs")
    assert "is guaranteed" in Path("x/results.md").read_text()

    first, task = row["tasks"][0], TASKS["exact-v0"][0]
    assert first["judge"] == pytest.approx(exact_capacity(task).value * task.demand.sum(), rel=1e-4)
    for change, is_stable in ((-0.03, True), (0.03, False)):
        loaded = at_load(task, first["score"] + change)
        assert summarize(simulate(loaded, make_scheduler("lp", loaded), 3_000_000)).stable is is_stable

    assert "other settings" in qswitch("bench --agents lp --out x").err
    assert "did you mean" in qswitch("bench --score thruput").err.lower()


def test_the_interval_of_single_runs_covers_the_true_score():
    rng, truth = np.random.default_rng(0), np.linspace(0.2, 0.9, 24)
    drawn = truth + rng.normal(0, 0.01 / 1.96, (100, 24))
    lows, highs = np.transpose([propagated_interval(each, each[:, None] + [-0.01, 0.01]) for each in drawn])
    assert 0.88 <= np.mean((lows < interquartile_mean(truth)) & (interquartile_mean(truth) < highs)) < 1


@pytest.mark.slow
def test_a_large_switch_has_an_achieved_capacity(qswitch):
    found = qswitch(f"capacity {DECAYING} --json").json
    switch = load_switch("complete:16", generation=0.02, decoherence=0.3, buffer=2, demand=0.01)
    assert found["exact"] is None
    assert found["bounds"][0] < found["achieved"] < 0.7 * lp_bound(switch)
    for share, is_stable in ((0.8, True), (1.15, False)):
        loaded = switch.scaled(share * found["achieved"])
        assert summarize(simulate(loaded, make_scheduler("maxweight", loaded), 3_000_000)).stable is is_stable
    assert qswitch("capacity --json").json["achieved"] is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "warning"),
    [
        (f"{DECAYING} --load 0.8", "beyond what any built-in scheduler carries"),
        (f"{DECAYING} --load 0.6", None),
        ("--load 0.5,1.1", "beyond the exact capacity"),
        ("--load 0.99", None),
    ],
)
def test_a_load_beyond_reach_is_warned_of(qswitch, options, warning):
    shown = qswitch(f"compare {options} --agents greedy --slots 2000")
    assert shown.status == 0
    assert warning in shown.err if warning else "warning" not in shown.err


LONGEST_FIRST = """
import numpy as np

def play(make_env, num_envs):
    envs = make_env(num_envs=num_envs, actions="edges")
    switch, (observations, _) = envs.unwrapped.switch, envs.reset()
    nodes, truncated = len(switch.nodes), np.array([False])
    while not truncated.all():
        is_ready = observations[:, np.array(switch.members)].min(axis=2) > 0
        weights = is_ready * observations[:, nodes:]
        observations, _, _, truncated, _ = envs.step(np.eye(len(switch.edges), dtype=bool)[weights.argmax(axis=1)])

def learn(make_env, steps, seed):
    return play
"""


@pytest.mark.slow
def test_play_has_maxweights_limit_where_it_makes_the_same_decisions(qswitch):
    Path("mine.py").write_text(LONGEST_FIRST)
    (row,) = qswitch("stability --switch bottleneck --agents mine.py:play --precision 0.03 --json").json["results"]
    assert row["limit"] - 0.03 <= row["interval"][0] < 0.888 < row["interval"][1] <= row["limit"] + 0.03

    line = "train --switch bottleneck -n 100 --agents mine.py:play --slots 100000 --jobs 1 --out x --json"
    (row,) = (row for row in qswitch(line).json["limits"] if row["agent"] != "ppo")
    assert row["limit"] == pytest.approx(0.888, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("option", ["--agents mine.py:play", "--learners mine.py:learn --steps 100 --seeds 1"])
def test_play_has_a_throughput_score(qswitch, option):
    Path("mine.py").write_text(LONGEST_FIRST)
    at_one_node = next(i for i, task in enumerate(TASKS["exact-v0"]) if len(task.edges) == 2 and len(task.nodes) == 3)
    line = f"bench --score throughput --tasks exact-v0/{at_one_node} --time-limit 10 --json"
    ours, maxweight = (qswitch(f"{line} {each}").json["results"][0] for each in (option, "--agents maxweight"))
    assert ours["score"] == pytest.approx(maxweight["score"], abs=0.03)


def test_many_slots_lengthen_the_runs(qswitch):
    usual, longer = (
        qswitch(f"stability --switch hub --agents greedy --json {option}").json["results"][0]
        for option in ("", "--slots 40000000")
    )
    assert usual["slots_played"] < 2_000_000 < longer["slots_played"]
