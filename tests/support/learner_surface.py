"""What release 0.3.0 added to `wider_surface`: slow links, limits, learners, stock algorithms and the leaderboard.

`python tests/support/learner_surface.py FOLDER`, in that release's checkout, writes its record and stored files.
"""

import hashlib
import json
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import surface
import torch
import wider_surface

import agents
import baselines
import qswitch_env
import qswitch_env.tasks
import qswitch_suite

LAB = wider_surface.LAB | {"when_full": "keep"}
LEARNER = """\
import baselines


def learn(make_env, steps, seed):
    envs = make_env(num_envs=4, observation="bounded", reward="throughput", max_episode_steps=5)
    envs.reset(seed=seed)
    for _ in range(steps // 8):
        envs.step(envs.action_space.sample())
    make_env.spend(steps // 4)
    return baselines.make_scheduler("greedy", envs.unwrapped.switch)
"""
ALGORITHMS = ("ppo", "maskable-ppo", "dqn", "a2c")
TRAIN = "train --switch lab.json -n 512 --hyperparams width:4 validation_slots:1000 --agents maxweight --slots 4000"
BENCH = "bench --learners mine.py:learn --steps 80 --jobs 1 --out bench"
ENTRY = "entry bench --name mine --track scheduler --about greedy"
PUBLISHED = ("lp", "generalist-v1", "dqn")  # an entry of each track
COMMANDS = [
    "list",
    "show --switch fibre",
    "capacity --switch fibre",
    "stability --switch fibre --agents greedy --slots 20000 --precision 0.1",
    "compare --switch fibre --agents generalist-v1,ppo --slots 20000",
    "bench --score throughput --agents random --jobs 1",
]
ENVIRONMENTS = {
    "QuantumSwitch-Fibre-v0": {},
    "QuantumSwitch-Expiry-v0 keep": {"when_full": "keep", "reward": "fidelity"},
    "QuantumSwitch-Expiry-v0 graph": {"observation": "graph"},
    "QuantumSwitch-Hub-v0 graph": {"observation": "graph", "actions": "edges", "requests": "poisson"},
    "QuantumSwitch-Random-v0": {},
    "QuantumSwitch-Random-v0 fibre": {"kind": "fibre", "pool": 3, "pool_start": 5},
}
RANDOM_SWITCHES = {"fibre": {"kind": "fibre"}, "sizes": {"nodes": (3, 8)}}
RUNS = [
    *(f"{agent} fibre" for agent in ("price", "maxweight", "greedy", "stationary", "lp", "mdp-online", "ppo")),
    *(f"{agent} fibre-v0/3" for agent in ("price", "maxweight", "random", "priority")),
    *(f"generalist-v1 fibre-v0/{task}" for task in range(0, 16, 3)),
    *(f"generalist-v1 exact-v0/{task}" for task in range(0, 24, 5)),
    *(f"generalist-v1 {name}" for name in ("fibre", "metro", "expiry", "large-v0/0")),
    "generalist-v1 ghz sampled",
]


class LongQueues(torch.nn.Module):
    observation, returns = "graph", "logits"

    def forward(self, graph):
        return graph["edges"][..., 0] - 1.5


class TakesTurns:
    def reset(self):
        self.calls = 0

    def __call__(self, observation):
        self.calls += 1
        return 1 + self.calls % 2


def every_other_slot(observations, state=None):
    return observations[:, 3:] > (state or 0), 1 - (state or 0)


POLICIES = {
    "function": lambda: lambda observation: 1 + int(observation[4] >= observation[3]),
    "batched function": lambda: lambda observations: observations[:, 3:] > 1,
    "module": LongQueues,
    "module sampled": LongQueues,
    "reset": TakesTurns,
    "state": lambda: every_other_slot,
}


def trajectory(case):
    env_id, arguments = case.split()[0], ENVIRONMENTS[case] | {"max_episode_steps": 150}
    envs = gym.make(env_id, **arguments), gym.make_vec(env_id, 3, **arguments)
    return [wider_surface._digest(wider_surface._episode(env, 200, ("served", "action_mask"))) for env in envs]


def random_switches(case):
    return [surface.digest_of(qswitch_env.random_switch(seed, **RANDOM_SWITCHES[case])) for seed in range(6)]


def judges(name):
    """A digest of the backlogs that every score is divided into."""
    backlogs = [task.judge for task in qswitch_env.tasks.task_set(name)]
    return hashlib.sha256(json.dumps(backlogs).encode()).hexdigest()[:16]


def backlog_of(scheduler, switch, slots, mode=None):
    scheduler = qswitch_env.as_scheduler(scheduler, switch, mode=mode)
    return qswitch_env.summarize(qswitch_env.simulate(switch, scheduler, slots, seed=3)).observed_backlog


def backlog(case):
    agent, name, *mode = case.split()
    switch = qswitch_env.load_switch(name)
    networks = {
        "generalist-v1": lambda: agents.load_generalist(switch, version=1),
        "ppo": lambda: agents.load_agent(name),
    }
    scheduler = networks[agent]() if agent in networks else baselines.make_scheduler(agent, switch)
    return backlog_of(scheduler, switch, 300 if len(switch.edges) > 15 else 30_000 if "fibre" in name else 3000, *mode)


def policy_backlog(case):
    return backlog_of(POLICIES[case](), "bottleneck", 3000, "sampled" if "sampled" in case else None)


def attributes():
    objects = {"RandomSwitchEnv": qswitch_env.RandomSwitchEnv(), "Results": qswitch_suite.Results({})}
    own = {name: set(dir(value)) - {*dir(gym.Env), *dir(dict)} for name, value in objects.items()}
    return wider_surface.attributes() | {
        name: sorted(key for key in keys if not key.startswith("_")) for name, keys in own.items()
    }


def record():
    return {
        "names": surface.public_names(),
        "fields": surface.result_fields() | attributes(),
        "flags": surface.flags(),
        "keys": {line: sorted(surface.key_paths(surface.run(line))) for line in COMMANDS},
        "scenarios": {"fibre": surface.digest_of(qswitch_env.SCENARIOS["fibre"])},
        "tasks": {"fibre-v0": wider_surface.tasks("fibre-v0")},
        "judges": {name: judges(name) for name in ("exact-v0", "large-v0", "fibre-v0")},
        "random_switches": {case: random_switches(case) for case in RANDOM_SWITCHES},
        "trajectories": {case: trajectory(case) for case in ENVIRONMENTS},
        "backlogs": {case: backlog(case) for case in RUNS},
        "policies": {case: policy_backlog(case) for case in POLICIES},
    }


def write_stored_files():
    Path("lab.json").write_text(json.dumps(qswitch_env.Switch(**LAB).to_dict()) + "\n")
    Path("mine.py").write_text(LEARNER)
    for algo in ALGORITHMS:
        surface.run(f"{TRAIN} --algo {algo} --out run-{algo}")
    surface.run(BENCH)
    surface.run(f"{ENTRY} --out entries/mine.json")
    for name in PUBLISHED:
        shutil.copy(Path(qswitch_env.__file__).parents[1] / "leaderboard" / f"{name}.json", "entries")
    Path("standings.json").write_text(json.dumps(surface.run("leaderboard entries")))
    shutil.rmtree("__pycache__", ignore_errors=True)


if __name__ == "__main__":
    surface.write_release(Path(sys.argv[1]), record, write_stored_files, kept_figures="bench/profile.*")
