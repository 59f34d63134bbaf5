"""First use and warm speed, beside release 0.2.0, which it takes from git.

It rewrites a table of docs/methods/performance.md.

Each job runs in a new process, and uses public names only. Run it on a quiet machine.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from pages import ROOT, hardware, publish

from qswitch_suite.reports.tables import Table

RELEASE, COLD_ROUNDS, WARM_ROUNDS = "179a3c7", 3, 3
IMPORTS = "import time, gymnasium as gym, qswitch_env\n"
COLD = {
    "the first step of gym.make": ("", 'env = gym.make("QuantumSwitch-v0"); env.reset(seed=0); env.step(0)', "3"),
    "the first compare of maxweight, price and lp": (
        "from qswitch_suite import compare",
        'compare("triangle", "maxweight,price,lp")',
        "1.5",
    ),
}
WARM_JOBS = """
import agents, baselines

def stepping(env, steps):
    env.reset(seed=0), env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(100)]
    return lambda: [env.step(actions[step % 100]) and None for step in range(steps)]

def playing(agent, switch, slots):
    first = {"version": 0} if "version" in agents.load_generalist.__kwdefaults__ else {}  # the release's own network
    load = {"ppo": agents.load_agent, "generalist": lambda switch: agents.load_generalist(switch, **first)}.get(agent)
    scheduler = load(switch) if load else baselines.make_scheduler(agent, switch)
    return lambda: qswitch_env.simulate(switch, scheduler, slots)

for job in JOBS:
    job = eval(job)
    job()
    times = []
    for _ in range(5):
        began = time.perf_counter(); job(); times.append(time.perf_counter() - began)
    print(min(times))
"""
WARM = {
    "20,000 steps of gym.make": 'stepping(gym.make("QuantumSwitch-v0"), 20_000)',
    "2,000 steps of 1,024 copies": 'stepping(gym.make_vec("QuantumSwitch-v0", 1024), 2000)',
    "maxweight, k4, a million slots": 'playing("maxweight", "k4", 10**6)',
    "price, expiry, 500,000 slots": 'playing("price", "expiry", 500_000)',
    "lp, k4, a million slots": 'playing("lp", "k4", 10**6)',
    "mdp-online, mixed, 200,000 slots": 'playing("mdp-online", "mixed", 200_000)',
    "ppo, triangle, 300,000 slots": 'playing("ppo", "triangle", 300_000)',
    "generalist, large-v0/5, 2,000 slots": 'playing("generalist", "large-v0/5", 2000)',
}


def seconds_printed(script: str, source: Path, cache: Path, timeout: float | None = None) -> list[float]:
    environment = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", IMPORTS + script]
    done = subprocess.run(
        command, env=environment, cwd=source, capture_output=True, text=True, check=True, timeout=timeout
    )
    return list(map(float, done.stdout.split()))


def cold_seconds(setup: str, job: str, source: Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        script = f"{setup}\nbegan = time.perf_counter()\n{job}\nprint(time.perf_counter() - began)"
        return seconds_printed(script, source, Path(cache))[0]


def unpack_release(folder: Path) -> Path:
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
    return folder


def row(name: str, released: float, ours: float, target: str) -> list[str]:
    return [name, f"{released:.3g}", f"{ours:.3g}", f"{released / ours:.2f}×", f"{target}×"]


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        release, cache = unpack_release(Path(scratch, "release")), Path(scratch, "cache")
        for name, (setup, job, target) in COLD.items():
            rounds = [[cold_seconds(setup, job, source) for source in (release, ROOT)] for _ in range(COLD_ROUNDS)]
            rows.append(row(f"{name}, nothing compiled", *map(statistics.median, zip(*rounds, strict=True)), target))
        script = f"JOBS = {list(WARM.values())}\n{WARM_JOBS}"
        rounds = [[seconds_printed(script, source, cache) for source in (release, ROOT)] for _ in range(WARM_ROUNDS)]
        for job, name in enumerate(WARM):
            released, ours = (min(each[side][job] for each in rounds) for side in range(2))
            rows.append(row(name, released, ours, "0.9"))
    table = Table(["job", "0.2.0, seconds", "now, seconds", "speed", "target"], rows)
    publish("docs/methods/performance.md", "release", f"{table.as_markdown()}\nMeasured on {hardware()}.")


if __name__ == "__main__":
    main()
