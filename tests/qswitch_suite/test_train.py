import json
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from agents.shipped.checkpoints import load_checkpoint
from qswitch_suite.reports.tensorboard_logs import TensorBoardLogger

TRAIN = Path(__file__).parents[2] / "train.py"


def test_a_run_its_folder_and_its_charts(qswitch, scalars):
    found = qswitch(
        "train --env QuantumSwitch-K4-v0 -n 1000 --init maxweight --seed 3 --slots 20000 --time-limit 1 --json"
    ).json
    rows = {row["agent"]: row for row in found["results"]}
    assert {"ppo", "maxweight", "price", "lp", "lp23"} <= rows.keys()
    assert {"optimal", "mdp"} <= {problem["agent"] for problem in found["left_out"]}
    assert found["training"]["ppo"]["init"] == "maxweight"
    folder = Path(found["folder"])
    assert "from maxweight. Kept is the agent of step" in (folder / "results.md").read_text()
    record = json.loads((folder / "run.json").read_text())
    assert (record["format_version"], record["seeds"], record["settings"]["n_timesteps"]) == (3, [3], 1000)
    assert "torch" in record["versions"]
    assert all(
        (folder / name).stat().st_size for name in ("model.zip", "results.json", "results.csv", "comparison.png")
    )

    curve, level = (scalars(folder / "tensorboard" / agent, "comparison/throughput") for agent in ("ppo", "maxweight"))
    assert curve[-1][0] == level[-1][0]
    assert curve[0] == level[0]  # the untrained policy is MaxWeight, and both see the same arrivals
    again = qswitch(f"compare --switch k4 --agents {folder} --slots 20000 --json").json
    assert again["results"][0]["observed_backlog"] == rows["ppo"]["observed_backlog"]

    for line, message in (
        (f"train --out {folder}", "not empty"),
        (f"compare --out {folder}", "holds a training run"),
        (f"train --resume {folder} --seed 4", "cannot change the seeds"),
        (f"compare --agents {folder}", "another switch"),
    ):
        refused = qswitch(line)
        assert (refused.status, message in refused.err) == (2, True), refused.err
    assert json.loads((folder / "run.json").read_text()) == record


def check_the_board(logged, curve):
    """Steps only rise, and the line passes through each backlog of queues that did not grow."""
    steps, backlogs = (
        [step for step, _ in logged],
        {each["steps"]: each["backlog"] for each in curve if not each["growing"]},
    )
    assert steps == sorted(set(steps)) and backlogs
    assert {step: dict(logged)[step] for step in backlogs} == pytest.approx(backlogs)


def test_a_restart_withdraws_the_whole_way_to_a_later_point(tmp_path, scalars):
    for resume_after, curve in ((None, {0: 4.0, 2000: 2.0}), (1000, {1000: 9.0})):
        with TensorBoardLogger(tmp_path, "ppo", resume_after) as board:
            for step, backlog in curve.items():
                board.log_training(step, {"backlog": backlog})
    steps, backlogs = zip(*scalars(tmp_path / "tensorboard" / "ppo", "comparison/backlog"), strict=True)
    assert (list(steps), list(backlogs)) == (sorted(set(steps)), sorted(backlogs))


def test_measured_points_have_tags_of_their_own_and_the_filled_chart_names_them(tmp_path, scalars):
    with TensorBoardLogger(tmp_path, "ppo") as logger:
        for step, backlog in ((0, 9), (1000, 5), (2000, 4)):
            logger.log_training(step, {"backlog": backlog})
    with TensorBoardLogger(tmp_path, "ppo", resume_after=1000) as logger:
        logger.log_training(1500, {"backlog": 3})
    run = tmp_path / "tensorboard" / "ppo"
    assert scalars(run, "measured/comparison/backlog") == [(0, 9), (1000, 5), (1500, 3)]
    about = EventAccumulator(str(run)).Reload().SummaryMetadata("comparison/backlog").summary_description
    assert "filled in" in about and "measured/comparison/backlog" in about


def test_the_smoothed_curve_passes_through_the_measured_points(tmp_path, smoothed, scalars):
    curve = {0: 2000.0, 10_000: 300.0, 40_000: 9.0, 50_000: 900.0, 100_000: 3.0, 300_000: 2.46}
    for resume_after, steps in ((None, [0, 10_000, 40_000, 50_000, 100_000]), (100_000, [300_000])):
        with TensorBoardLogger(tmp_path, "ppo", resume_after) as board:
            for step in steps:
                board.log_training(step, {"backlog": curve[step], "growing": step in (0, 50_000), "limit": step / 3e5})
    run = tmp_path / "tensorboard" / "ppo"
    drawn, kept = smoothed(run, "comparison/backlog"), (10_000, 40_000, 100_000, 300_000)
    assert [drawn[step] for step in kept] == pytest.approx([curve[step] for step in kept], rel=2e-3)
    assert (min(drawn), max(drawn.values()), 50_000 in drawn) == (10_000, 300, False)
    assert smoothed(run, "1_throughput/limit_by_steps")[300_000] == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_a_killed_run_resumes_with_one_unbroken_curve(qswitch, scalars):
    command = [
        sys.executable,
        TRAIN,
        "--switch",
        "bottleneck",
        "-n",
        "200000000",
        "--agents",
        "greedy",
        "--slots",
        "1000",
    ]
    agent, deadline = Path("run/model/agent.json"), time.monotonic() + 200
    with subprocess.Popen([*command, "--out", "run"]) as process:
        try:
            while not (agent.exists() and json.loads(agent.read_text())["steps"]):
                assert time.monotonic() < deadline and process.poll() is None
                time.sleep(0.1)
            assert "another process" in qswitch("train --resume run").err
            time.sleep(2.5)  # so that TensorBoard holds steps beyond the checkpoint
        finally:
            process.kill()
    saved = load_checkpoint(Path("run"))
    update = saved.settings.n_envs * saved.settings.n_steps
    resumed = qswitch(f"train --resume run -n {saved.steps + 2 * update} --json")
    found = resumed.json
    assert f"from step {saved.steps:,} of" in resumed.err
    assert found["training"]["ppo"]["steps"] == saved.steps + 2 * update
    assert found["curves"]["ppo"][: len(saved.curve)] == saved.curve
    check_the_board(scalars("run/tensorboard/ppo", "comparison/backlog"), found["curves"]["ppo"])
    updates = [step for step, _ in scalars("run/tensorboard/ppo", "train/loss")]
    assert updates == list(range(update, saved.steps + 3 * update, update))


def test_a_resumed_board_forgets_the_points_past_its_checkpoint(tmp_path, scalars):
    for resume_after, steps in ((None, [0, 10, 20, 30]), (10, [25, 40]), (25, [50])):
        with TensorBoardLogger(tmp_path, "ppo", resume_after) as board:
            for step in steps:
                board.log(step, {"train/loss": step})
    assert [step for step, _ in scalars(tmp_path / "tensorboard" / "ppo", "train/loss")] == [0, 10, 25, 50]


@pytest.mark.slow
def test_resuming_a_damaged_run_gives_one_line_and_keeps_the_users_files(qswitch):
    assert qswitch("train -n 512 --agents greedy --slots 100 --out run").status == 0
    for name, keys in (
        ("run.json", ["seeds", "slots", "settings", "switch", "tuning", "agents"]),
        ("model/agent.json", ["seed", "steps", "curve", "settings", "switch", "weights"]),
    ):
        path = Path("run", name)
        whole = path.read_text()
        for key, value in [*product(keys, (None, [[]], -1)), *([("seeds", [])] if "seeds" in keys else [])]:
            path.write_text(json.dumps(json.loads(whole) | {key: value}))
            status, _, err = qswitch("train --resume run")
            assert (status, err.splitlines()[-1][:6]) == (2, "error:"), (key, value)
        path.write_text(whole)

    Path("run/model/weights-best.npz").write_text("mine")
    for name in ("results.tex", "model.zip"):
        Path("run", name).write_text("mine")
        refused = qswitch("train --resume run -n 1024")
        assert (refused.status, name in refused.err, load_checkpoint(Path("run")).steps) == (2, True, 512)
        assert qswitch("train --resume run --force").status == 0
    assert Path("run/model/weights-best.npz").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "kind"), [("maskable-ppo", MaskablePPO), ("dqn", DQN), ("a2c", A2C)])
def test_a_stock_algorithm_has_the_same_run_and_resumes(qswitch, scalars, algo, kind):
    settings = "--hyperparams validation_slots:1000 n_envs:16"
    first = qswitch(
        f"train --algo {algo} --switch path:3 -n 4096 {settings} --agents greedy --slots 4000 --out run --json"
    ).json
    saved = load_checkpoint(Path("run"))
    found = qswitch("train --resume run -n 12288 --json").json
    own, greedy = found["results"]
    assert (own["agent"], found["training"][algo]["algo"], found["training"][algo]["steps"]) == (algo, algo, 12288)
    assert found["curves"][algo][: len(saved.curve)] == first["curves"][algo]
    assert own["observed_backlog"] < 1.5 * greedy["observed_backlog"]
    check_the_board(scalars(f"run/tensorboard/{algo}", "comparison/backlog"), found["curves"][algo])
    rates = [
        rate / saved.settings.learning_rate for _, rate in scalars(f"run/tensorboard/{algo}", "train/learning_rate")
    ]
    assert rates[2:] == sorted(rates[2:], reverse=True) and rates[2] < 0.7 and rates[-1] < 0.2
    assert load_checkpoint(Path("run")).latest["optimizer.0.step"] > 1.5 * saved.latest["optimizer.0.step"]

    assert type(kind.load("run/model.zip")) is kind
    again = qswitch(
        "compare --switch path:3 --agents run,run/model.zip --allow-pickle --slots 4000 --jobs 1 --json"
    ).json["results"]
    assert [row["observed_backlog"] for row in again] == [own["observed_backlog"]] * 2
    assert "cannot change --algo" in qswitch("train --resume run --algo ppo").err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--algo sac", "unknown algo"),
        ("--algo dqn --switch k32", "has too many"),
        ("--algo a2c --init maxweight", "always starts from scratch"),
        ("--algo a2c --hyperparams n_epochs:2", "unknown hyperparameter"),
        ("--algo dqn --hyperparams algo:a2c", "use --algo"),
    ],
)
def test_bad_algorithms(qswitch, line, message):
    refused = qswitch(f"train {line}")
    assert (refused.status, message in refused.err, Path("runs").exists()) == (2, True, False), refused.err
