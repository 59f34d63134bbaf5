"""Tunes the stock algorithms with Optuna, on random switches that are no tasks. It rewrites agents/stock/tuned.json.

    pip install optuna
    python benchmarks/tune.py [--pools] [ALGO ...]

A trial trains anew on each switch, as `bench --learners` would, and scores price's backlog over its own.
"""

import argparse
import json
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np
import optuna

from agents.stock.settings import KINDS, TUNED_FILE, tuned_key
from agents.training.learners import learn
from baselines import at_load, make_scheduler
from baselines.exact.throughput.fixed_weight import state_count
from qswitch_env import Switch, random_switch, simulate, summarize
from qswitch_env.common.storage import write_json
from qswitch_suite.sweeps.learners.budget import MakeEnv, new_budget

STUDIES = {30_000: (25, 8), 300_000: (12, 4)}  # by budget: trials, and switches
FIRST_SEED, LOAD, SLOTS, POOL_SLOTS = 5_000_000, 0.8, 40_000, 150_000  # pools have slow links too
MOST_GRADIENT_STEPS = {30_000: 1000, 300_000: 2500}  # in a run, which then takes at most about ten seconds
_STARTS = {
    "maskable-ppo": {"n_steps": 32, "minibatches": 4, "n_epochs": 4, "gae_lambda": 0.9, "ent_coef": 0.01},
    "a2c": {"n_steps": 8, "gae_lambda": 0.9, "ent_coef": 0.01, "normalize_advantage": False},
    "dqn": {
        "n_steps": 1,
        "batch_size": 128,
        "target_updates": 100,
        "exploration_fraction": 0.3,
        "exploration_final_eps": 0.05,
    },
}
_COMMON_STARTS = (  # one short-sighted, and one far-sighted that explores more
    {"n_envs": 32, "learning_rate": 3e-3, "horizon": 30, "reward": "throughput", "episode_slots": 1024},
    {
        "n_envs": 16,
        "learning_rate": 4e-3,
        "horizon": 150,
        "reward": "backlog",
        "episode_slots": 64,
        "ent_coef": 0.07,
        "gae_lambda": 0.75,
    },
)


def backlog(switch: Switch, scheduler: Any) -> float:
    """On pools most runs are unstable, so only the lengths of their queues tell the trials apart."""
    metrics = summarize(simulate(switch, scheduler, POOL_SLOTS if switch.memories else SLOTS))
    return np.inf if metrics.stable is False and not switch.memories else metrics.observed_backlog


def small_switch(seed: int, kind: str) -> Switch | None:
    if kind == "pool":
        switch = random_switch(seed, kind, nodes=4 + seed % 2, edges=3 + seed // 2 % 2)
        return switch if state_count(switch) <= 150 and switch.demand.sum() >= 0.06 else None
    switch = random_switch(seed, kind, nodes=4 if kind == "analysers" else 3 + seed % 2, edges=2 + seed // 2 % 2)
    return switch if np.prod(switch.buffer + 1) <= 60 else None


def validation_switches(pools: bool) -> Iterator[tuple[Switch, float]]:
    """Each kind in turn, small, and hard for MaxWeight; with price's backlog."""
    seeds = count(FIRST_SEED)
    for kind in ("pool",) * 8 if pools else ("pairs", "groups", "analysers", "cutoffs") * 2:
        for seed in seeds:
            if switch := small_switch(seed, kind):
                switch = at_load(switch, LOAD)
                price, maxweight = (backlog(switch, make_scheduler(name, switch)) for name in ("price", "maxweight"))
                if maxweight > 1.03 * price:
                    yield switch, price
                    break


def suggested(trial: Any, algo: str, budget: int) -> dict[str, Any]:
    settings = {
        "n_envs": trial.suggest_categorical("n_envs", [16, 32, 64] if budget < 100_000 else [64, 128]),
        "learning_rate": round(trial.suggest_float("learning_rate", 3e-4, 2e-2, log=True), 5),
        "gamma": round(1 - 1 / trial.suggest_int("horizon", 3, 200, log=True), 4),
        "width": 64,
        "reward": trial.suggest_categorical("reward", ["throughput", "backlog"]),
        "episode_slots": trial.suggest_categorical("episode_slots", [64, 256, 1024, 4096]),
    }
    if algo == "dqn":
        return settings | {
            "n_steps": trial.suggest_categorical("n_steps", [1, 3, 8]),
            "batch_size": trial.suggest_categorical("batch_size", [64, 128, 256]),
            "train_freq": -(-budget // (settings["n_envs"] * MOST_GRADIENT_STEPS[budget])),
            "target_update_interval": budget // trial.suggest_int("target_updates", 10, 500, log=True),
            "exploration_fraction": round(trial.suggest_float("exploration_fraction", 0.05, 0.8), 2),
            "exploration_final_eps": round(trial.suggest_float("exploration_final_eps", 0.01, 0.4, log=True), 3),
        }
    settings |= {
        "gae_lambda": round(trial.suggest_float("gae_lambda", 0.5, 1), 2),
        "ent_coef": round(trial.suggest_float("ent_coef", 1e-3, 0.2, log=True), 4),
    }
    if algo == "a2c":
        return settings | {
            "n_steps": trial.suggest_categorical("n_steps", [4, 8, 16, 32]),
            "normalize_advantage": trial.suggest_categorical("normalize_advantage", [False, True]),
        }
    n_steps, n_epochs = trial.suggest_categorical("n_steps", [16, 32, 64]), trial.suggest_int("n_epochs", 1, 6)
    rollout, minibatches = settings["n_envs"] * n_steps, trial.suggest_categorical("minibatches", [1, 2, 4, 8])
    while minibatches > 1 and budget / rollout * n_epochs * minibatches > MOST_GRADIENT_STEPS[budget]:
        minibatches //= 2
    return settings | {"n_steps": n_steps, "n_epochs": n_epochs, "batch_size": rollout // minibatches}


def tuned(algo: str, budget: int, switches: list[tuple[Switch, float]], starts: list[dict[str, Any]]) -> Any:
    """The best trial. One that falls behind the median on the first switches is stopped."""

    def objective(trial: Any) -> float:
        settings, scores = suggested(trial, algo, budget), []
        trial.set_user_attr("settings", settings)
        for seed, (switch, price) in enumerate(switches):
            with new_budget(budget) as slots:
                policy = learn(algo, MakeEnv(switch, slots, seed), budget, seed, settings)
            scores.append(price / backlog(switch, policy))
            trial.report(sum(scores), seed)
            if trial.should_prune():
                raise optuna.TrialPruned
        return float(np.mean(scores))

    sampler = optuna.samplers.TPESampler(seed=0, n_startup_trials=6)
    pruner = optuna.pruners.MedianPruner(n_startup_trials=3, n_warmup_steps=1)
    study = optuna.create_study(direction="maximize", sampler=sampler, pruner=pruner)
    for start in starts:
        study.enqueue_trial(start)
    study.optimize(objective, STUDIES[budget][0])
    return study.best_trial


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algos", nargs="*", default=KINDS)
    parser.add_argument("--pools", action="store_true", help="the settings for switches with a pool of memories")
    given = parser.parse_args()
    switches, key = list(validation_switches(given.pools)), tuned_key(given.pools)
    for algo in given.algos:
        starts, found = [_STARTS[algo] | common for common in _COMMON_STARTS], {}
        for budget, (trials, used) in STUDIES.items():
            best = tuned(algo, budget, switches[:used], starts)
            found[str(budget)] = {"trials": trials, "switches": used, "score": round(best.value, 3), **best.user_attrs}
            starts = [start | {"n_envs": 64} for start in (best.params, starts[-1])]
        document = json.loads(TUNED_FILE.read_bytes())
        write_json(TUNED_FILE, document | {"optuna": optuna.__version__, key: document[key] | {algo: found}})


if __name__ == "__main__":
    main()
