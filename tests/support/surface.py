"""What users can see of qswitch, as plain data. It uses public names only, so it runs on any release.

`python tests/support/surface.py FOLDER`, with a release installed, writes that release's record and stored files.
"""

import contextlib
import dataclasses
import hashlib
import importlib
import inspect
import io
import json
import shutil
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import typer

import baselines
import qswitch_env
from qswitch_suite.cli import app, main

PACKAGES = ("qswitch_env", "baselines", "agents", "qswitch_suite")
SCENARIOS = ("triangle", "bottleneck", "mixed", "k4", "pentagon", "k8", "metro", "k32")
TRAIN = "train --switch lab.json -n 512 --hyperparams width:4 --agents maxweight --slots 4000 --out run"
COMPARE = "compare --switch lab.json --agents maxweight,lp --load 0.3,0.5 --slots 20000 --out sweep"
STABILITY = "stability --switch lab.json --agents greedy --slots 20000 --out sweep"
COMMANDS = [
    "list",
    "show --switch bottleneck",
    "capacity",
    "schedule --weights 3,1,2",
    "solve --weights 3,1,2",
    "solve --switch path:2 --buffer 1 --demand 0.03 --objective backlog",
    "coherence --buffer 5",
    "compare --switch metro --agents maxweight,greedy,optimal --load 0.4 --slots 20000",
    "stability --agents greedy --slots 20000",
    "train -n 256 --agents greedy --slots 5000",
]
ENVIRONMENTS = {
    "QuantumSwitch-v0": {},
    **{f"QuantumSwitch-{name.title()}-v0": {} for name in SCENARIOS},
    "QuantumSwitch-K4-v0 edges": {"actions": "edges", "reward": "weighted", "swap_success": 0.7},
    "QuantumSwitch-Mixed-v0 poisson": {"requests": "poisson", "reward": "throughput", "demand": 1.5},
    "QuantumSwitch-Pentagon-v0 geometric": {"requests": "geometric", "decoherence": 0.6, "buffer": 9},
}
BURSTY = {"requests": "geometric", "swap_success": 0.8, "demand": 0.06}
_ANY_SIZE = ("price", "maxweight", "greedy", "random", "lp", "lp23")
RUNS = [
    *(f"{agent} {name}" for name in SCENARIOS for agent in _ANY_SIZE),
    *(f"{agent} {name}" for name in ("bottleneck", "mixed", "pentagon") for agent in ("mdp", "mdp-online")),
    *(f"{agent} bursty" for agent in (*_ANY_SIZE, "mdp", "mdp-online", "optimal")),
    "optimal bottleneck",
    "lp triangle adaptive",
    "mdp triangle adaptive",
]


def run(line):
    """The JSON that a command prints."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed):
        try:
            main([*line.split(), "--json"])
        except SystemExit as stop:
            assert stop.code == 0, line
    return json.loads(printed.getvalue())


def parameters(function):
    """Each as [name, kind, default]; a required one has no default."""
    return [
        [name, parameter.kind.name, *([] if parameter.default is parameter.empty else [repr(parameter.default)])]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def public_names():
    """The arguments of each name in an `__all__`, and of the methods that we define on it."""
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            is_error = isinstance(value, type) and issubclass(value, Exception)
            found[path] = parameters(value) if callable(value) and not is_error else []
            for key, member in inspect.getmembers(value, inspect.isfunction) if isinstance(value, type) else ():
                if not key.startswith("_") and member.__module__.partition(".")[0] in PACKAGES:
                    found[f"{path}.{key}"] = parameters(member)
    return found


def check_arguments(released_names, new_defaults):
    """Each released argument keeps its kind, its place and its default, and no new one is required."""
    names = public_names()
    for name, released in released_names.items():
        now = {parameter[0]: parameter for parameter in names[name]}
        for position, (argument, kind, *default) in enumerate(released):
            assert now[argument][1] == kind, (name, argument)
            assert not default or now[argument][2] in (default[0], new_defaults.get((name, argument))), (name, argument)
            assert not kind.startswith("POSITIONAL") or names[name][position][0] == argument, (name, argument)
        added = [now[argument] for argument in now.keys() - {parameter[0] for parameter in released}]
        assert all(default or kind.startswith("VAR") for _, kind, *default in added), name


def result_fields():
    """The attributes of the objects that public functions return."""
    results = {
        "simulate": qswitch_env.simulate("triangle", lambda *_: [], 20),
        "solve_lp": baselines.solve_lp("triangle", [1, 1, 1]),
        "decompose": baselines.decompose("triangle", [0.1, 0.1, 0.1]),
    }
    return {name: [field.name for field in dataclasses.fields(result)] for name, result in results.items()}


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: sorted(flag for option in command.params for flag in option.opts) for name, command in commands.items()
    }


def key_paths(value, path=""):
    if isinstance(value, dict):
        return {
            found for key, inner in value.items() for found in {f"{path}/{key}", *key_paths(inner, f"{path}/{key}")}
        }
    return {found for inner in value for found in key_paths(inner, path)} if isinstance(value, list) else set()


def digest_of(switch):
    return hashlib.sha256(json.dumps(switch.to_dict()).encode()).hexdigest()[:16]


def trajectory(case):
    """A digest of all that one copy and three copies return, over an episode's end, under arbitrary actions."""
    env_id, arguments = case.split()[0], ENVIRONMENTS[case] | {"max_episode_steps": 150}
    digest = hashlib.sha256()
    for env in (gym.make(env_id, **arguments), gym.make_vec(env_id, 3, **arguments)):
        space = getattr(env, "single_action_space", env.action_space)
        choices, shape = (space.n if space.shape == () else 2), env.action_space.shape
        digest.update(repr((space.shape, int(choices), env.observation_space.high.tolist())).encode())
        digest.update(env.reset(seed=7)[0].tobytes())
        for step in range(200):
            scrambled = (np.arange(np.prod(shape, dtype=int)) + 31 * step) * 2654435761 >> 13
            observation, *outcome, info = env.step((scrambled % choices).reshape(shape))
            for part in (observation, *outcome, info["served"], info["action_mask"]):
                digest.update(np.asarray(part).dtype.str.encode() + np.asarray(part).tobytes())
    return digest.hexdigest()[:16]


def backlog(case):
    agent, name, *frame = case.split()
    switch = qswitch_env.load_switch("bottleneck", **BURSTY) if name == "bursty" else qswitch_env.SCENARIOS[name]
    options = {"frame": frame[0]} if frame else {}
    scheduler = baselines.make_scheduler(agent, switch, **options)
    slots = 500 if len(switch.edges) > 15 else 10_000
    return qswitch_env.summarize(qswitch_env.simulate(switch, scheduler, slots, seed=3)).observed_backlog


def write_stored_files():
    lab = qswitch_env.Switch(
        [("Zoë", "b"), ("b", "c")], nodes=["spare"], name="lab", requests="poisson", generation=[0, 0.9, 0.5, 0.4],
        decoherence=[1, 0.01, 0.02, 0.3], buffer=[1, 3, 2, 1], demand=[0.12, 0.08], swap_success=[1, 0.9],
    )  # fmt: skip
    Path("lab.json").write_text(json.dumps(lab.to_dict()) + "\n")
    for line in (TRAIN, COMPARE, STABILITY, "show --switch lab.json --out sweep"):
        run(line)


def record():
    return {
        "names": public_names(),
        "fields": result_fields(),
        "flags": flags(),
        "keys": {line: sorted(key_paths(run(line))) for line in COMMANDS},
        "scenarios": {name: digest_of(qswitch_env.SCENARIOS[name]) for name in SCENARIOS},
        "trajectories": {case: trajectory(case) for case in ENVIRONMENTS},
        "backlogs": {case: backlog(case) for case in RUNS},
    }


def write_release(target, record, write_stored_files, kept_figures):
    """Write a release's folder. Two figures stand for all."""
    target = target.absolute()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        entries = (
            f"{json.dumps(part)}: {{\n"
            + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in found.items())
            + "}"
            for part, found in record().items()
        )
        (target / "record.json").write_text("{" + ",\n".join(entries) + "}\n")
        shutil.rmtree("runs")
        write_stored_files()
        for events in Path().rglob("events.out.tfevents.*"):  # their names hold the host's
            events.rename(events.with_name("events.out.tfevents.1700000000.host.1.0.qswitch"))
        for figure in {*Path().rglob("*.png"), *Path().rglob("*.pdf")} - {*Path().glob(kept_figures)}:
            figure.unlink()
        shutil.make_archive(str(target / "stored"), "xztar", owner="root", group="root")


if __name__ == "__main__":
    write_release(Path(sys.argv[1]), record, write_stored_files, kept_figures="sweep/stability.*")
