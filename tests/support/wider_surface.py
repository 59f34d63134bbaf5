"""What release 0.2.0 added to `surface`: the wider model, tasks, random switches, and the shipped networks.

`python tests/support/wider_surface.py FOLDER`, with that release installed, writes its record and stored files.
"""

import hashlib
import json
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import surface

import agents
import baselines
import qswitch_env

WIDER = ("ghz", "hub", "expiry")
LAB = {
    "edges": [("Zoë", "b"), ("b", "c"), ("Zoë", "b", "c")], "name": "lab", "generation": [0.9, 0.5, 0.4],
    "decoherence": [0.01, 0, 0.3], "buffer": [2, 2, 1], "demand": [0.1, 0.05, 0.02], "swap_success": [1, 0.9, 0.8],
    "cutoff": [None, 3, None], "fidelity": 0.98, "memory_time": [50, 30, None], "max_swaps": 1, "use": "youngest",
}  # fmt: skip
TRAIN = "train --switch lab.json -n 512 --hyperparams width:4 --agents maxweight --slots 4000 --out run"
BENCH = "bench --agents maxweight --jobs 1 --out bench"
COMMANDS = [
    "list",
    "show --switch expiry",
    "capacity --switch ghz",
    "compare --switch expiry --agents maxweight,ppo --mode both --slots 20000",
    "stability --switch hub --agents greedy --slots 20000",
    "fidelity --switch path:2 --buffer 1 --fidelity 0.99 --memory-time 30 --targets 0.9 --agents greedy --slots 20000",
]
ENVIRONMENTS = {
    **{f"QuantumSwitch-{name.title()}-v0": {} for name in WIDER},
    "QuantumSwitch-Expiry-v0 youngest": {"use": "youngest", "decoherence": 0.1, "reward": "fidelity"},
    "QuantumSwitch-Ghz-v0 hidden ages": {"memory_time": 20, "buffer": 4, "reward": "fidelity", "actions": "edges"},
    "QuantumSwitch-K4-v0 one analyser": {"max_swaps": 1, "actions": "edges", "observation": "bounded"},
    "QuantumSwitch-Hub-v0 tianshou": {"with_mask": "tianshou", "min_fidelity": 0.9, "memory_time": 40},
    "QuantumSwitch-v0 rllib": {"with_mask": "rllib", "observation": "bounded", "switch": "exact-v0/21"},
}
RANDOM_ENVIRONMENTS = {"default": {}, "mixed": {"kind": "mixed", "nodes": 8}}
RANDOM_SWITCHES = {
    **{kind: {"kind": kind} for kind in ("pairs", "groups", "analysers", "cutoffs", "mixed")},
    "any": {},
    "large": {"nodes": 20, "load": 0.6},
    "counted": {"nodes": 5, "edges": 4},
}
_ANY_SIZE = ("price", "maxweight", "greedy", "random", "priority", "stationary", "lp")
RUNS = [
    *(f"{agent} {name}" for name in WIDER for agent in (*_ANY_SIZE, "mdp", "mdp-online")),
    *(f"{agent} {name}" for name in ("mixed", "k8") for agent in ("priority", "stationary")),
    *(f"{agent} large-v0/0" for agent in ("price", "maxweight")),
    "optimal hub",
    "optimal expiry",
]
NETWORKS = [
    *(f"generalist exact-v0/{task}" for task in range(0, 24, 3)),
    *(f"generalist {name}" for name in ("bottleneck", "metro", "expiry", "large-v0/0", "large-v0/5")),
    *(f"ppo {name}" for name in (*surface.SCENARIOS, *WIDER)),
    "ppo mixed sampled",
    "generalist ghz sampled",
]


def _digest(parts):
    """Rounded, since another processor's exp may differ in the last place."""
    digest = hashlib.sha256()
    for part in parts:
        for key, value in sorted(part.items()) if isinstance(part, dict) else [("", part)]:
            array = np.asarray(value)
            digest.update(f"{key} {array.dtype} {array.shape}".encode() + array.astype(float).round(6).tobytes())
    return digest.hexdigest()[:16]


def _episode(env, steps, keys):
    """All that the environment returns under arbitrary actions."""
    space = getattr(env, "single_action_space", env.action_space)
    choices, shape = (space.n if space.shape == () else 2), env.action_space.shape
    yield env.reset(seed=7)[0]
    for step in range(steps):
        scrambled = (np.arange(np.prod(shape, dtype=int)) + 31 * step) * 2654435761 >> 13
        *outcome, info = env.step((scrambled % choices).reshape(shape))
        yield from (*outcome, {key: info[key] for key in keys if key in info})


def trajectory(case):
    env_id, arguments = case.split()[0], ENVIRONMENTS[case] | {"max_episode_steps": 150}
    envs = gym.make(env_id, **arguments), gym.make_vec(env_id, 3, **arguments)
    return [_digest(_episode(env, 200, ("served", "action_mask", "fidelity"))) for env in envs]


def random_episodes(case):
    envs = gym.make_vec("QuantumSwitch-Random-v0", 3, max_episode_steps=40, **RANDOM_ENVIRONMENTS[case])
    return _digest(_episode(envs, 100, ("served",)))


def random_switches(case):
    return [surface.digest_of(qswitch_env.random_switch(seed, **RANDOM_SWITCHES[case])) for seed in range(6)]


def tasks(name):
    return [surface.digest_of(switch) for switch in qswitch_env.TASKS[name]]


def outcome(case):
    """The backlog and the fidelity of a short run, which any other decision would change."""
    agent, name, *mode = case.split()
    switch = qswitch_env.load_switch(name)
    # `generalist` names the newest network. The one that this release shipped is version 0.
    load = {"generalist": partial(agents.load_generalist, version=0), "ppo": agents.load_agent}.get(agent)
    scheduler = load(switch) if load else baselines.make_scheduler(agent, switch)
    scheduler = qswitch_env.as_scheduler(scheduler, switch, mode=mode[0] if mode else None)
    slots = 300 if len(switch.edges) > 15 else 3000
    metrics = qswitch_env.summarize(qswitch_env.simulate(switch, scheduler, slots, seed=3))
    return [metrics.observed_backlog, metrics.fidelity]


def attributes():
    """Of the objects that users hold."""
    objects = {
        "Switch": qswitch_env.SCENARIOS["triangle"],
        "Metrics": qswitch_env.summarize(qswitch_env.simulate("triangle", lambda *_: [], 20)),
        "QuantumSwitchEnv": qswitch_env.QuantumSwitchEnv(),
        "QuantumSwitchVectorEnv": qswitch_env.QuantumSwitchVectorEnv(),
        "RandomSwitchVectorEnv": qswitch_env.RandomSwitchVectorEnv(),
    }
    ours = {name: set(dir(value)) - {*dir(gym.Env), *dir(gym.vector.VectorEnv)} for name, value in objects.items()}
    return {name: sorted(key for key in keys if not key.startswith("_")) for name, keys in ours.items()}


def record():
    return {
        "names": surface.public_names(),
        "fields": surface.result_fields() | attributes(),
        "flags": surface.flags(),
        "keys": {line: sorted(surface.key_paths(surface.run(line))) for line in COMMANDS},
        "scenarios": {name: surface.digest_of(qswitch_env.SCENARIOS[name]) for name in WIDER},
        "tasks": {name: tasks(name) for name in ("exact-v0", "large-v0")},
        "random_switches": {case: random_switches(case) for case in RANDOM_SWITCHES},
        "random_episodes": {case: random_episodes(case) for case in RANDOM_ENVIRONMENTS},
        "trajectories": {case: trajectory(case) for case in ENVIRONMENTS},
        "outcomes": {case: outcome(case) for case in (*RUNS, *NETWORKS)},
    }


def write_stored_files():
    Path("lab.json").write_text(json.dumps(qswitch_env.Switch(**LAB).to_dict()) + "\n")
    for line in (TRAIN, BENCH):
        surface.run(line)


if __name__ == "__main__":
    surface.write_release(Path(sys.argv[1]), record, write_stored_files, kept_figures="bench/profile.*")
