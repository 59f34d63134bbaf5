"""Measures our own entries again, by the commands that they then record. It takes about two hours on two cores.

    python benchmarks/leaderboard.py [scheduler|network|learner ...]

It goes on from what runs/leaderboard holds. `python benchmarks/leaderboard_pages.py` then rewrites the tables.
"""

import os
import shlex
import subprocess
import sys
from pathlib import Path

from pages import ROOT

from baselines.registry import BASELINES
from qswitch_suite.leaderboard.entries import TRACKS, entry_from_results, write_entry

FOLDER = Path("runs/leaderboard")
_ANY_SIZE = "generalist-v1,generalist-v0,price,maxweight,greedy,random,priority,stationary,lp"
# lp23 has no scaling for groups with max_swaps. mdp solves anew in each frame, which takes long on slow links. On the
# large tasks, long queues make the best matching hard to find, so a limit gets 20 seconds.
SWEEPS = {
    ("exact-v0", "backlog"): f"{_ANY_SIZE},lp23,optimal,mdp,mdp-online --time-limit 300",
    ("fibre-v0", "backlog"): f"{_ANY_SIZE},optimal,mdp,mdp-online --time-limit 300",
    ("large-v0", "backlog"): f"{_ANY_SIZE} --frame adaptive",
    ("exact-v0", "throughput"): f"{_ANY_SIZE},lp23,optimal,mdp,mdp-online --time-limit 300",
    ("fibre-v0", "throughput"): f"{_ANY_SIZE},optimal,mdp-online --time-limit 300",
    ("large-v0", "throughput"): f"{_ANY_SIZE} --frame adaptive --time-limit 20",
}
GENERALISTS = {
    "generalist-v1": "our PPO on 1,000 random switches, with fast links and slow ones; now named generalist",
    "generalist-v0": "our PPO on random switches with fast links, which were chosen after seeing it on the tasks",
}
EXAMPLE = "examples/graph_ppo.py: plain PPO and a graph network, on random switches of 2 or 3 edges"
LEARNERS = {
    "ppo": "ours; it reads the hardware, plays copies on the same traffic, and was tuned on the scenarios",
    "maskable-ppo": "sb3-contrib's MaskablePPO, tuned on random switches",
    "dqn": "Stable-Baselines3's DQN, tuned on random switches",
    "a2c": "Stable-Baselines3's A2C, tuned on random switches",
}


def run(line: str) -> None:
    program, *arguments = shlex.split(line)
    subprocess.run([sys.executable, *(["-m", "qswitch_suite"] if program == "qswitch" else []), *arguments], check=True)


def enter(folders: list[Path], track: str, agent: str, about: str) -> None:
    write_entry(entry_from_results(folders, track, about, agent, None, None), ROOT / "leaderboard" / f"{agent}.json")


def enter_built_in(track: str, abouts: dict[str, str]) -> None:
    for agent, about in abouts.items():
        own = [f"{tasks}-{score}" for (tasks, score), line in SWEEPS.items() if agent in line.split()[0].split(",")]
        enter([FOLDER / name for name in own], track, agent, about)


def main() -> None:
    os.chdir(ROOT)
    tracks = sys.argv[1:] or TRACKS
    for (tasks, score), line in SWEEPS.items() if {"scheduler", "network"} & set(tracks) else ():
        run(f"qswitch bench --tasks {tasks} --score {score} --agents {line} --out {FOLDER}/{tasks}-{score}")
    if "scheduler" in tracks:
        enter_built_in("scheduler", {name: each.about for name, each in BASELINES.items() if name != "mew"})
    if "network" in tracks:
        enter_built_in("network", GENERALISTS)
        run("python examples/graph_ppo.py")
        enter([Path("runs/graph_ppo/exact-v0")], "network", "graph_ppo", EXAMPLE)
    for algo, about in LEARNERS.items() if "learner" in tracks else ():
        run(f"qswitch bench --learners {algo} --steps 30000,300000 --seeds 3 --time-limit 20 --out {FOLDER}/{algo}")
        enter([FOLDER / algo], "learner", algo, about)


if __name__ == "__main__":
    main()
