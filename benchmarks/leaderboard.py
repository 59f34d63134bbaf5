"""Both scores of every built-in agent on both sets, and of two learners trained task by task on exact-v0.

Also where `generalist` holds. Rewrites the tables and the figure of docs/benchmark.md, and the README's.
It goes on from what runs/leaderboard holds.
"""

from pathlib import Path

import torch
from joblib import Parallel, delayed
from pages import IMAGES, ROOT, publish
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

from agents import SwitchVecEnv, load_generalist
from agents.settings import settings_for
from agents.training.trainer import new_checkpoint, train_from
from baselines import at_load, make_scheduler
from baselines.registry import BASELINES
from qswitch_env import TASKS, Switch, random_switch, simulate, summarize
from qswitch_suite import bench
from qswitch_suite.common.results import BenchResults
from qswitch_suite.reports.bench import doubts, draw_profile, guarantee_lines, score_table
from qswitch_suite.reports.tables import Table

FOLDER = ROOT / "runs" / "leaderboard"
BUDGET = 300_000  # steps on each task
TIME_LIMIT = 300  # seconds on each task. The stock learner's rare long queues would take hours to reach a verdict.
LIMIT_SECONDS = 20  # for a limit on a large task, where long queues make the best matching hard to find
BUILT_IN = {name: name for name in (*BASELINES, "generalist")}
TRAINED = {
    "ppo, by task": str(FOLDER / "ours" / "{task}"),
    "stock MaskablePPO, by task": str(FOLDER / "stock" / "{task}" / "model.zip"),
}
HEADLINE = ("optimal", "generalist", *TRAINED, "price", "maxweight", "random", "lp")
FIRST_FRESH_SEED, FRESH, FRESH_LOAD, FRESH_LENGTHS = 3_000_000, 50, 0.95, (200_000, 1_000_000, 5_000_000)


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


def verdicts(seed: int) -> list[bool | None]:
    """`price`'s and `generalist`'s on one fresh switch."""
    switch = at_load(random_switch(seed), FRESH_LOAD)
    found = []
    for scheduler in (make_scheduler("price", switch), load_generalist(switch)):
        runs = (summarize(simulate(switch, scheduler, slots)).stable for slots in FRESH_LENGTHS)
        found.append(next((verdict for verdict in runs if verdict is not None), None))
    return found


def holding_line() -> str:
    seeds = range(FIRST_FRESH_SEED, FIRST_FRESH_SEED + FRESH)
    found = dict(zip(seeds, Parallel(-1)(delayed(verdicts)(seed) for seed in seeds), strict=True))
    held = {seed: ours for seed, (price, ours) in found.items() if price}
    lost = ", ".join(
        f"seed {seed} ({'too short' if ours is None else 'unstable'})" for seed, ours in held.items() if not ours
    )
    return (
        f"Of {FRESH} fresh random switches at load {FRESH_LOAD}, `price` is stable on {len(held)}, and `generalist` on "
        f"{sum(map(bool, held.values()))} of those." + f" It is not on {lost}." * bool(lost)
    )


def section(results: BenchResults) -> str:
    absent = ", ".join(f"`{agent}`" for agent in dict.fromkeys(problem["agent"] for problem in results["left_out"]))
    notes = [*doubts(results), *guarantee_lines(results), *([f"Cannot run on every task: {absent}."] if absent else [])]
    notes = [f"- {line}" for line in notes]
    return "\n".join([score_table(results).as_markdown(), *notes])


def measured(tasks: str, score: str) -> BenchResults:
    agents, options = BUILT_IN | TRAINED, {"allow_pickle": True, "time_limit": TIME_LIMIT}
    if tasks == "large-v0":
        agents, options = (
            BUILT_IN,
            {"frame": "adaptive"} | ({"time_limit": LIMIT_SECONDS} if score != "backlog" else {}),
        )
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
    drawn = [row for row in exact["results"] if row["agent"] in HEADLINE and row["agent"] != exact["judge"]]
    draw_profile(exact | {"results": drawn}, IMAGES / "profile.png")
    publish("docs/benchmark.md", "holding", holding_line())


if __name__ == "__main__":
    main()
