"""Train three seeds on each scenario, judge them, and rewrite that table of docs/training.md.

Finished runs in runs/learning are kept. With --ship, seed 0 of each replaces the package's agent.
"""

import statistics
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from joblib import Parallel, delayed
from pages import ROOT, hardware, publish
from stable_baselines3 import PPO

from agents.checkpoints import OPTIMIZER, SHIPPED, load_checkpoint, save_checkpoint
from baselines import make_scheduler
from qswitch_env import SCENARIOS, paired_difference, simulate, summarize
from qswitch_suite.reports.tables import Table

# scenario: the judge, the most that ppo may have of its backlog, and the slots
TARGETS = {
    "mixed": ("optimal", 1.05, 10**7),
    "triangle": ("optimal", 1.03, 10**7),
    "bottleneck": ("optimal", 1.03, 10**7),
    "k4": ("maxweight", 1.02, 4 * 10**6),
    "k8": ("maxweight", 1.02, 10**6),
    "metro": ("maxweight", 0.85, 10**6),
}
SEEDS, JUDGING_SEED, STOCK_STEPS = (0, 1, 2), 1000, 50_000


def run_folder(name: str, seed: int) -> Path:
    return Path("runs", "learning", f"{name}-{seed}")


def train(name: str, seed: int) -> None:
    folder = run_folder(name, seed)
    fresh = f"--switch {name} --seed {seed} --agents maxweight --jobs 1 --out {folder}"
    if not (ROOT / folder / "results.json").exists():
        arguments = f"--resume {folder}" if (ROOT / folder).exists() else fresh
        subprocess.run([sys.executable, "train.py", *arguments.split()], cwd=ROOT, check=True)


def stock_ppo(name: str) -> str:
    """Defaults, one environment, no masks. Its better mode, over 100 copies of 10,000 slots after as many again."""
    torch.set_num_threads(1)
    model = PPO("MlpPolicy", gym.make("QuantumSwitch-v0", switch=name), seed=0).learn(STOCK_STEPS)
    found = []
    for deterministic in (True, False):
        envs = gym.make_vec("QuantumSwitch-v0", 100, switch=name, max_episode_steps=None)
        observations, backlogs = envs.reset(seed=JUDGING_SEED)[0], []
        for _ in range(20_000):
            observations, rewards, *_ = envs.step(model.predict(observations, deterministic=deterministic)[0])
            backlogs.append(-rewards.mean())
        found.append(np.reshape(backlogs, (4, -1)).mean(axis=1)[2:])
    earlier, later = min(found, key=sum)
    return "unstable" if later > 1.2 * earlier else f"{(earlier + later) / 2:.3g}"


def row_for(name: str) -> list[str]:
    judge, target, slots = TARGETS[name]
    checkpoints = [load_checkpoint(ROOT / run_folder(name, seed)) for seed in SEEDS]
    schedulers = [make_scheduler(judge, name), make_scheduler("maxweight", name), *(c.scheduler() for c in checkpoints)]
    judged, untrained, *learned = (simulate(name, scheduler, slots, seed=JUDGING_SEED) for scheduler in schedulers)
    base, backlogs = summarize(judged).backlog, [summarize(trace).backlog for trace in learned]
    median = statistics.median(backlogs)
    margin = np.ptp(paired_difference(learned[backlogs.index(median)], judged)["backlog_ratio"][1]) / 2
    return [
        name, f"{judge} {base:.3f}", stock_ppo(name), f"{summarize(untrained).backlog:.3f}",
        ", ".join(f"{backlog:.3f}" for backlog in backlogs), f"{median / base:.3f} ± {margin:.3f}", f"{target}",
        f"{slots / 1e6:.0f}", f"{checkpoints[0].steps / 1e6:.1f}", f"{max(c.seconds for c in checkpoints) / 60:.1f}",
    ]  # fmt: skip


def ship(name: str) -> None:
    checkpoint = load_checkpoint(ROOT / run_folder(name, 0))
    weights = {key: array for key, array in checkpoint.arrays.items() if not key.startswith(OPTIMIZER)}
    save_checkpoint(replace(checkpoint, arrays=weights), SHIPPED / name)


def main() -> None:
    runs = [(name, seed) for name in SCENARIOS for seed in (SEEDS if name in TARGETS else SEEDS[:1])]
    Parallel(-1, prefer="threads")(delayed(train)(*run) for run in runs)
    for name in SCENARIOS if "--ship" in sys.argv else ():
        ship(name)
    rows = dict(zip(TARGETS, Parallel(-1)(delayed(row_for)(name) for name in TARGETS), strict=True))
    header = ["scenario", "judge", "stock PPO", "before PPO", "ppo, seeds 0 to 2", "median ÷ judge", "target"]
    header += ["million slots", "million steps", "minutes, one core"]
    table = Table(header, [rows[name] for name in SCENARIOS if name in rows], 2)
    publish("docs/training.md", "learning", f"{table.as_markdown()}\nMeasured on {hardware()}, shared with other work.")


if __name__ == "__main__":
    main()
