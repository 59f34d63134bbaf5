"""Both scores of every built-in agent on every set, and of two learners trained task by task on exact-v0.

Rewrites the tables and the figure of docs/benchmark.md, and the README's.
It goes on from what runs/leaderboard holds.
"""

from pathlib import Path

import torch
from joblib import Parallel, delayed
from pages import IMAGES, ROOT, publish
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

from agents import SwitchVecEnv
from agents.settings import settings_for
from agents.training.trainer import new_checkpoint, train_from
from baselines.registry import BASELINES
from qswitch_env import TASKS, Switch
from qswitch_suite import bench
from qswitch_suite.common.results import BenchResults
from qswitch_suite.reports.bench import doubts, draw_profile, guarantee_lines, score_table
from qswitch_suite.reports.tables import Table

FOLDER = ROOT / "runs" / "leaderboard"
BUDGET = 300_000  # steps on each task
TIME_LIMIT = 300  # seconds on each task. The stock learner's rare long queues would take hours to reach a verdict.
LIMIT_SECONDS = 20  # for a limit on a large task, where long queues make the best matching hard to find
BUILT_IN = {name: name for name in (*BASELINES, "generalist", "generalist-v0")}
TRAINED = {
    "ppo, by task": str(FOLDER / "ours" / "{task}"),
    "stock MaskablePPO, by task": str(FOLDER / "stock" / "{task}" / "model.zip"),
}
HEADLINE = ("optimal", "generalist", *TRAINED, "price", "maxweight", "random", "lp")
PROFILED = ("generalist", "ppo, by task", "price", "maxweight", "random")


def train(task: Switch) -> None:
    ours, stock = (Path(name.replace("{task}", task.name)) for name in TRAINED.values())
    if not (ours / "done").exists():
        train_from(new_checkpoint(task, settings_for(task, {"n_timesteps": BUDGET}), 0), ours)
        (ours / "done").touch()
    if not stock.exists():
        torch.set_num_threads(1)
        envs = VecNormalize(SwitchVecEnv(task, 64))
        model = MaskablePPO("MlpPolicy", envs, n_steps=64, batch_size=1024, seed=0).learn(BUDGET)
        stock.parent.mkdir(parents=True, exist_ok=True)
        envs.save(str(stock.with_name("vecnormalize.pkl")))
        model.save(stock)


def section(results: BenchResults) -> str:
    absent = ", ".join(f"`{agent}`" for agent in dict.fromkeys(problem["agent"] for problem in results["left_out"]))
    notes = [*doubts(results), *guarantee_lines(results), *([f"Cannot run on every task: {absent}."] if absent else [])]
    notes = [f"- {line}" for line in notes]
    return "\n".join([score_table(results).as_markdown(), *notes])


def measured(tasks: str, score: str) -> BenchResults:
    agents = BUILT_IN | TRAINED if tasks == "exact-v0" else BUILT_IN
    options = {"allow_pickle": True, "time_limit": TIME_LIMIT}
    if (tasks, score) == ("fibre-v0", "throughput"):  # it solves anew in each frame, which takes long on slow links
        agents = {label: agent for label, agent in agents.items() if label != "mdp"}
    if tasks == "large-v0":
        options = {"frame": "adaptive"} | ({"time_limit": LIMIT_SECONDS} if score != "backlog" else {})
    results = bench(agents, tasks, score=score, out=FOLDER / f"{tasks}-{score}", force=True, **options)
    if results["failures"]:
        raise SystemExit(results["failures"])
    publish("docs/benchmark.md", f"{tasks} {score}", section(results))
    return results


def publish_headline(by_column: dict[str, BenchResults]) -> None:
    cells = [
        {row["agent"]: f"{row['score']:.3f} ({row['worst']['score']:.2f})" for row in results["results"]}
        for results in by_column.values()
    ]
    rows = [[agent, *(own.get(agent, "–") for own in cells)] for agent in sorted(HEADLINE, key=cells[0].get)[::-1]]
    publish("README.md", "leaderboard", Table(["agent", *by_column], rows).as_markdown())


def main() -> None:
    Parallel(-1)(delayed(train)(task) for task in TASKS["exact-v0"])
    by_column = {f"{tasks}, {score}": measured(tasks, score) for score in ("backlog", "throughput") for tasks in TASKS}
    publish_headline(by_column)
    exact = by_column["exact-v0, backlog"]
    drawn = [row for row in exact["results"] if row["agent"] in PROFILED]
    draw_profile(exact | {"results": drawn}, IMAGES / "profile.png")


if __name__ == "__main__":
    main()
