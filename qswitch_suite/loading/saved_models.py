"""Policies that other libraries saved as pickles: a Stable-Baselines3 zip, an RL Zoo folder, or a torch module."""

import importlib
import json
import pickle
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import gymnasium as gym
import numpy as np
import yaml

from qswitch_env import QSwitchError, Scheduler, Switch, as_scheduler
from qswitch_env.errors import brief
from qswitch_env.scenarios import DEFAULT_ID
from qswitch_env.schedulers.wrappers import needs_statistics

ENDINGS = (".zip", ".pt", ".pth")
_ALGORITHM_BY_POLICY = {
    "maskable": "MaskablePPO", "agents.policy": "MaskablePPO", "recurrent": "RecurrentPPO", "qrdqn": "QRDQN",
    ".dqn": "DQN", ".ars": "ARS",
}  # fmt: skip
_ENV_FORMS = ("observation", "with_mask")


def saved_model(place: Path) -> Path | None:
    """The file that `place` is or, as RL Zoo's folder of a run, holds."""
    if place.suffix in ENDINGS and not place.is_dir():
        return place
    for config in sorted(place.glob("*/config.yml")):
        for name in (f"{config.parent.name}.zip", "best_model.zip"):
            if (place / name).is_file():
                return place / name
    return None


def open_model(path: Path) -> Callable[[Switch], Scheduler]:
    """A function that builds its scheduler for a switch. This runs the file's pickles."""
    if not path.is_file():
        raise QSwitchError(f"{path}: there is no such file; check the path")
    try:
        model = _load_sb3(path) if path.suffix == ".zip" else _load_module(path)
    except QSwitchError:
        raise
    except Exception as error:  # a pickle can raise anything
        raise QSwitchError(f"{path}: loading it raised {brief(error, 200)}; mend that first") from error
    return partial(_scheduler, model, path) if path.suffix == ".zip" else partial(as_scheduler, model)


def _load_module(path: Path) -> Any:
    import torch

    with path.open("rb") as file:  # opened here, so that it counts among the files that the agent reads
        module = torch.load(file, map_location="cpu", weights_only=False)
    if not isinstance(module, torch.nn.Module):
        raise QSwitchError(f"{path}: this holds weights and no module; load them in a file.py, and name file.py:module")
    return module


def _load_sb3(path: Path) -> Any:
    try:
        with ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        home = data["policy_class"]["__module__"]
    except (BadZipFile, KeyError, ValueError, TypeError):
        raise QSwitchError(f"{path}: this is no Stable-Baselines3 model; name a file that model.save wrote") from None
    plain = "TRPO" if "cg_max_steps" in data else "PPO" if "clip_range" in data else "A2C"
    name = next((name for mark, name in _ALGORITHM_BY_POLICY.items() if mark in home), plain)
    library = importlib.import_module("stable_baselines3" if name in ("PPO", "A2C", "DQN") else "sb3_contrib")
    # Schedules are pickled code, which another Python cannot read, and acting needs neither them nor a buffer.
    unneeded = {"learning_rate": 0.0, "lr_schedule": lambda _: 0.0, "clip_range": 0.0, "buffer_size": 1, "seed": None}
    return getattr(library, name).load(path, device="cpu", custom_objects=unneeded)


def _scheduler(model: Any, path: Path, switch: Switch) -> Scheduler:
    zoo = next((config.parent for config in sorted(path.parent.glob("*/config.yml"))), None)
    try:
        return as_scheduler(
            model, switch, env=_zoo_env(model, zoo, switch) if zoo else _likely_env(model, path, switch)
        )
    except QSwitchError as error:
        raise QSwitchError(f"{path}: {error}") from None


def _zoo_env(model: Any, folder: Path, switch: Switch) -> Any:
    """Wrapped in RL Zoo's order."""
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

    config, arguments = _read_yaml(folder / "config.yml"), _read_yaml(folder / "args.yml")
    forms = {key: value for key, value in (arguments.get("env_kwargs") or {}).items() if key in _ENV_FORMS}
    single = _wrapped(_bare_env(model, switch, **forms), config.get("env_wrapper"))
    env = _wrapped(DummyVecEnv([lambda: single]), config.get("vec_env_wrapper"))
    if config.get("normalize") and not re.search(r"norm_obs\W+False", str(config["normalize"])):
        env = _normalised(env, [folder / "vecnormalize.pkl"])
    return VecFrameStack(env, int(config["frame_stack"])) if config.get("frame_stack") else env


def _likely_env(model: Any, path: Path, switch: Switch) -> Any:
    """A zip does not list its wrappers. Its spaces show a frame stack, and its last observation a normalisation."""
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

    space, single = model.observation_space, _bare_env(model, switch)
    frames = int(np.prod(space.shape or 0)) // single.observation_space.shape[0]
    if frames > 1 and len(space.shape) == 2:
        single = gym.wrappers.FrameStackObservation(single, frames)
    env: Any = DummyVecEnv([lambda: single])
    stack: Callable[[Any], Any] = (
        partial(VecFrameStack, n_stack=frames) if frames > 1 and len(space.shape) == 1 else lambda env: env
    )
    if frames > 1 and not np.array_equal(stack(env).observation_space.high, space.high):
        return None
    if not needs_statistics(model):
        return stack(env) if frames > 1 else None
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)  # as CheckpointCallback names it
    names = [checkpoint, f"{path.stem}_vecnormalize", f"{path.stem}/vecnormalize", "vecnormalize", "vec_normalize"]
    files = [path.parent / f"{name}.pkl" for name in names]
    return _normalised(env, files, stack)


def _normalised(env: Any, files: list[Path], stack: Callable[[Any], Any] = lambda env: env) -> Any:
    file = next((file for file in files if file.is_file()), None)
    if file is None:
        raise QSwitchError(
            f"it was trained on normalised observations, and their statistics are missing; save them with "
            f"VecNormalize.save as {files[min(1, len(files) - 1)]}"
        )
    try:
        statistics = pickle.loads(file.read_bytes())
        shape = statistics.observation_space.shape
    except Exception as error:
        raise QSwitchError(f"{file} holds no VecNormalize ({brief(error)}); save it again") from error
    is_inside_stack = shape == env.observation_space.shape
    inner = env if is_inside_stack else stack(env)
    if shape not in (None, inner.observation_space.shape):
        raise QSwitchError(f"{file} is for observations of shape {shape}; use the switch that it was trained on")
    statistics.observation_space = inner.observation_space  # a buffer of another size changes no statistic
    statistics.set_venv(inner)
    return stack(statistics) if is_inside_stack else statistics


def _bare_env(model: Any, switch: Switch, **forms: Any) -> Any:
    actions = "edges" if isinstance(model.action_space, gym.spaces.MultiBinary) else None
    space = model.observation_space
    if "observation" not in forms and isinstance(space, gym.spaces.Box) and (space.high == 1).all():
        forms["observation"] = "bounded"
    return gym.make(DEFAULT_ID, switch=switch, actions=actions, **forms)


def _wrapped(env: Any, entries: Any) -> Any:
    """RL Zoo names a wrapper by its import path, alone or with its keywords; or it lists several."""
    for entry in entries if isinstance(entries, list) else [entries] if entries else []:
        ((name, keywords),) = entry.items() if isinstance(entry, Mapping) else [(entry, {})]
        module, _, attribute = str(name).rpartition(".")
        try:
            env = getattr(importlib.import_module(module), attribute)(env, **(keywords or {}))
        except Exception as error:
            raise QSwitchError(f"its wrapper {name} raised {brief(error, 200)}; make it importable here") from error
    return env


def _read_yaml(path: Path) -> dict[str, Any]:
    """RL Zoo writes an `OrderedDict` with Python's tags. They are read as plain data, and nothing is called."""

    class Loader(yaml.SafeLoader):
        pass

    def untagged(loader: Any, tag: str, node: Any) -> Any:
        if not isinstance(node, yaml.SequenceNode):
            return tag.removeprefix("name:")
        items = loader.construct_sequence(node, deep=True)
        return dict(items[0]) if tag.endswith("OrderedDict") else items

    Loader.add_multi_constructor("tag:yaml.org,2002:python/", untagged)
    try:
        return dict(yaml.load(path.read_bytes(), Loader))
    except (OSError, yaml.YAMLError, TypeError, ValueError, IndexError) as error:
        raise QSwitchError(f"{path} cannot be read ({brief(error)}); restore RL Zoo's folder") from None
