"""Which of an environment's wrappers stood between the switch and the policy in training.

Libraries' wrappers are known by their names, so that Stable-Baselines3 is imported only by those who use it.
"""

import copy
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.utils.env_checker import data_equivalence

from qswitch_env.common.generators import seeded_global_generators
from qswitch_env.engine.owner import BatchOwner
from qswitch_env.envs.single import QuantumSwitchEnv
from qswitch_env.errors import InputWarning, QSwitchError, brief
from qswitch_env.schedulers.introspection import is_a

_HARMLESS = (
    "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "Monitor", "RecordEpisodeStatistics",
    "RecordVideo", "RenderCollection", "HumanRendering", "NormalizeReward", "RewardWrapper", "VectorRewardWrapper",
    "DictInfoToList", "VecMonitor", "VecCheckNan", "VecVideoRecorder",
)  # fmt: skip
_CHANGING_OBSERVATIONS = ("ObservationWrapper", "FrameStackObservation")
_CANNOT_FOLLOW = ("ActionWrapper", "VectorActionWrapper", "TimeAwareObservation", "TimeFeatureWrapper")
_TRIAL_SLOTS, _LONG_QUEUE = 30, 10_000


class Layers(NamedTuple):
    """An environment, and the wrappers that change what its policy sees, the innermost first."""

    env: Any
    wrappers: list[Any]  # Gymnasium's, around one environment
    vector_wrappers: list[Any]


def layers_of(env: Any) -> Layers:
    """Raises for a wrapper that a long run cannot follow."""
    stack = [env]
    while (inner := _inside(stack[0])) is not None:
        stack.insert(0, inner)
    layers = Layers(env=stack[0], wrappers=[], vector_wrappers=[])
    _check_innermost(layers.env)
    for layer in stack[1:]:
        if is_a(layer, *_CANNOT_FOLLOW):
            raise _cannot_follow(type(layer).__name__)
        if isinstance(layer, gym.Wrapper):
            if _changes_what_is_seen(layer, layers):
                layers.wrappers.append(_with_statistics(layer))
        elif is_a(layer, "VecFrameStack", "VectorObservationWrapper") or vars(layer).get("norm_obs"):
            layers.vector_wrappers.append(_with_statistics(layer))
        elif not is_a(layer, "VecNormalize", "DummyVecEnv", "SyncVectorEnv", *_HARMLESS):
            _warn_ignored(type(layer).__name__)
    return layers


def rewrapped(inner: Any, wrappers: list[Any]) -> list[Any]:
    """`inner`, and then frozen copies of `wrappers`, each around the one before."""
    chain = [inner]
    for wrapper in wrappers:
        chain.append(frozen(copy.deepcopy(wrapper, {id(wrapper.env): chain[-1], id(wrapper.unwrapped): inner})))
    return chain


def frozen(wrapper: Any) -> Any:
    """As for evaluation: its statistics stay as they are."""
    if hasattr(type(wrapper), "update_running_mean"):
        wrapper.update_running_mean = False
    return wrapper


def defines_masks(wrapper: Any) -> bool:
    return hasattr(type(wrapper), "action_masks")


def _inside(env: Any) -> Any:
    """Of a vector of environments, the first. Wrappers forward unknown attributes, so only its own are read."""
    if env is None or isinstance(env, BatchOwner):
        return None
    own = vars(env)
    return next((inner for inner in (own.get("venv"), own.get("env"), *own.get("envs", ())) if inner is not None), None)


def _check_innermost(env: Any) -> None:
    if is_a(env, "AsyncVectorEnv", "SubprocVecEnv"):
        _check_workers(env)
    elif isinstance(env, QuantumSwitchEnv):
        if any(getattr(type(env), name) is not getattr(QuantumSwitchEnv, name) for name in ("step", "action_masks")):
            _warn_ignored(type(env).__name__)
    elif not (env is None or isinstance(env, BatchOwner)):
        _warn_ignored(type(env).__name__)


def _check_workers(env: Any) -> None:
    """The wrappers live in other processes, from which only their names can be fetched safely."""
    if env.closed or getattr(env, "waiting", False):
        _warn_ignored(f"any wrapper in the workers of the closed or busy {type(env).__name__}")
        return
    described = env.call("__str__")[0] if is_a(env, "AsyncVectorEnv") else env.env_method("__str__", indices=0)[0]
    loaded = list(_subclasses(gym.Wrapper))
    for name in re.findall(r"<(\w+)(?=<)", re.split("<(?:Quantum|Random)SwitchEnv", described)[0] + "<"):
        classes = [kind for kind in loaded if kind.__name__ == name]
        bases = {name, *(base.__name__ for kind in classes for base in kind.__mro__)}
        if bases.intersection(_CANNOT_FOLLOW):
            raise _cannot_follow(name)
        if bases.intersection(_CHANGING_OBSERVATIONS):
            raise QSwitchError(
                f"{name} changes observations inside the workers of {type(env).__name__}, where it cannot be read; "
                "give as_scheduler an env in this process, with the same wrappers and their statistics"
            )
        if not bases.intersection(_HARMLESS):
            _warn_ignored(f"{name}, in the workers of {type(env).__name__},")


def _subclasses(kind: Any) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield from (child, *_subclasses(child))


def _changes_what_is_seen(wrapper: Any, inside: Layers) -> bool:
    if is_a(wrapper, *_HARMLESS) and not defines_masks(wrapper):
        return False
    if is_a(wrapper, *_CHANGING_OBSERVATIONS):
        return True
    is_evident = wrapper.observation_space != wrapper.env.observation_space or defines_masks(wrapper)
    try:
        with seeded_global_generators(0):
            changes_actions, changes_observations = _tried_out(wrapper, inside)
    except Exception as error:  # a user's wrapper may not be copyable, or may need what we left out
        if not is_evident:
            _warn_ignored(f"{type(wrapper).__name__}, which raised {brief(error)} in a trial,")
        return is_evident
    if changes_actions:
        raise _cannot_follow(type(wrapper).__name__)
    return is_evident or changes_observations


class _Spy(gym.Wrapper[Any, Any, Any, Any]):
    """Starts from `start`, and notes what passes through."""

    start: dict[str, Any] | None = None

    def reset(self, **_: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=0, options=self.start)
        self.shown, self.actions = copy.deepcopy(observation), list[Any]()
        return observation, info

    def step(self, action: Any) -> Any:
        observation, *rest = self.env.step(action)
        self.shown = copy.deepcopy(observation)
        self.actions.append(copy.deepcopy(action))
        return observation, *rest


def _tried_out(wrapper: Any, inside: Layers) -> tuple[bool, bool]:
    """Whether a copy of it changes actions, and observations, with short queues or long ones."""
    bare = copy.deepcopy(inside.env)
    bare._batch.supervisor = None  # these slots are ours, and no learner's
    spy = _Spy(rewrapped(bare, inside.wrappers)[-1])
    clone = copy.deepcopy(wrapper, {id(wrapper.env): spy, id(wrapper.unwrapped): bare})
    space = copy.deepcopy(wrapper.action_space)
    space.seed(0)
    changes_actions = changes_observations = False
    for spy.start in (None, {"requests": [_LONG_QUEUE] * bare._batch.form.edge_count}):
        changes_observations |= not data_equivalence(clone.reset(seed=0)[0], spy.shown, exact=True)
        for _ in range(_TRIAL_SLOTS):
            action, spy.actions = space.sample(), []
            changes_observations |= not data_equivalence(clone.step(action)[0], spy.shown, exact=True)
            changes_actions |= len(spy.actions) != 1 or bool((action != spy.actions[0]).any())
    return changes_actions, changes_observations


def _with_statistics(wrapper: Any) -> Any:
    statistics = vars(wrapper).get("obs_rms", {})
    if any(each.count < 1 for each in (statistics.values() if isinstance(statistics, dict) else [statistics])):
        raise QSwitchError(f"{type(wrapper).__name__} has seen nothing yet; load the statistics from training")
    return wrapper


def _cannot_follow(name: str) -> QSwitchError:
    return QSwitchError(f"{name} changes actions or shows an episode's clock, which we cannot follow")


def _warn_ignored(what: str) -> None:
    warnings.warn(f"{what} is taken to leave observations and actions as they are", InputWarning, stacklevel=2)
