"""What a policy saw in training: the environment's form of observation, then each wrapper that changed it.

Wrappers are known by their names, so that Stable-Baselines3 is imported only by those who use it.
"""

import copy
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array

from qswitch_env.common.arrays import Array
from qswitch_env.engine.batch import SwitchBatch
from qswitch_env.engine.observations import FORMS, MASK_KEYS, ObservationForm
from qswitch_env.engine.owner import BatchOwner
from qswitch_env.env import QuantumSwitchEnv
from qswitch_env.errors import InputWarning, QSwitchError
from qswitch_env.schedulers.actors import is_sb3

_HARMLESS = {"VecMonitor", "VecCheckNan", "VecVideoRecorder", "RecordEpisodeStatistics", "DictInfoToList"}
_PASS_ENV = "pass its wrapped environment, as in as_scheduler(model, switch, env=env) or PPO.load(path, env=env)"


class Sight(NamedTuple):
    """All are the innermost first."""

    form: ObservationForm
    wrappers: list[Any]  # Gymnasium's, around one environment
    vector_wrappers: list[Any]
    space: spaces.Space[Any]


def sight_of(policy: Any, env: Any, batch: SwitchBatch) -> Sight:
    """From `env`, or else from the model's own. Raises where the model is known to have seen something else."""
    env = getattr(policy, "env", None) if env is None and is_sb3(policy) else env
    seen = getattr(policy, "observation_space", None)
    vector_wrappers, wrappers, inner = _layers(env)
    if isinstance(inner, BatchOwner):
        form = ObservationForm(batch.switch, batch.form.mask_size, inner.view.name, inner.view.with_mask)
    else:
        forms = [ObservationForm(batch.switch, batch.form.mask_size, n, m) for m in (None, *MASK_KEYS) for n in FORMS]
        bare = seen if inner is None else getattr(inner, "single_observation_space", inner.observation_space)
        form = next((form for form in forms if form.space() == bare), forms[0])
    layers = [*wrappers, *vector_wrappers]
    space = _own_space(layers[-1]) if layers else form.space()
    found = _own_space(inner) if layers else form.space()
    for theirs, ours in ((found, form.space()), (seen or space, space)):
        if _shapes(theirs) != _shapes(ours):
            raise QSwitchError(
                f"the model takes observations of shape {_shapes(theirs)}, but {batch.switch.name} has "
                f"{_shapes(ours)}; use the switch that it was trained on, or {_PASS_ENV}"
            )
    if needs_statistics(policy) and not any(map(_changes_values, layers)):
        raise QSwitchError(
            "the model was trained on normalised or transformed observations, and their statistics are missing; "
            f"{_PASS_ENV}, with VecNormalize.load for saved ones"
        )
    return Sight(form=form, wrappers=wrappers, vector_wrappers=vector_wrappers, space=space)


def needs_statistics(model: Any) -> bool:
    """Whether a Stable-Baselines3 model shows that it saw other values than the environment's own."""
    last, space = getattr(model, "_last_obs", None), getattr(model, "observation_space", None)
    if not is_sb3(model):
        return False
    if isinstance(space, spaces.Dict):
        key = next((key for key, _ in MASK_KEYS.values() if key in space.spaces), None)
        last, space = (last[key] if key and last else None), space.spaces.get(key or "")
    if not isinstance(space, spaces.Box):
        return False
    if last is None:
        return getattr(model, "_last_original_obs", None) is not None or bool((space.low < 0).any())
    is_bounded = (space.high == 1).all()
    return bool((last < 0).any() or (last > 1 if is_bounded else last % 1).any())


class Eyes:
    """Turns raw observations of `copies` copies into what the policy sees, and keeps the wrappers' memory."""

    def __init__(self, sight: Sight, batch: SwitchBatch) -> None:
        self._sight, self._is_first = sight, True
        self._puppets = [_Puppet(batch, sight.form) for _ in range(batch.copies if sight.wrappers else 0)]
        self._chains = [_rewrapped(puppet, sight.wrappers) for puppet in self._puppets]
        self._stages = [_stage(wrapper, batch.copies) for wrapper in sight.vector_wrappers]

    def see(self, raw: Array, masks: Array, last_actions: Any) -> Any:
        seen = self._through_chains(raw, masks, last_actions) if self._chains else self._sight.form.of(raw, masks)
        for stage in self._stages:
            seen = stage(seen)
        self._is_first = False
        return seen

    def _through_chains(self, raw: Array, masks: Array, last_actions: Any) -> Any:
        rows = []
        for row, (puppet, chain) in enumerate(zip(self._puppets, self._chains, strict=True)):
            puppet.state = raw[row], masks[row]
            rows.append((chain.reset() if self._is_first else chain.step(last_actions[row]))[0])
        space = self._chains[0].observation_space
        batch: Any = create_empty_array(space, len(rows))
        return concatenate(space, rows, batch)


class _Puppet(gym.Env[Any, Any]):
    """Stands for the environment inside a user's wrappers, and shows the state that it is given."""

    state: tuple[Array, Array]

    def __init__(self, batch: SwitchBatch, form: ObservationForm) -> None:
        self.switch, self.matchings, self._form = batch.switch, batch.form.matchings, form
        self.observation_space, self.action_space = form.space(), batch.form.space()

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Puppet":
        twin = memo[id(self)] = copy.copy(self)
        return twin

    def action_masks(self) -> Array:
        return self.state[1].astype(np.bool_)

    def reset(self, **_: Any) -> tuple[Any, dict[str, Any]]:
        return self._form.of(*self.state), {"action_mask": self.state[1]}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, info = self.reset()
        return observation, np.nan, False, False, info  # a wrapper that shows the reward fails, and does not mislead


def _layers(env: Any) -> tuple[list[Any], list[Any], Any]:
    """The vector wrappers and the single wrappers that change observations, and what lies inside them."""
    vector_wrappers, wrappers = [], []
    while env is not None and not isinstance(env, QuantumSwitchEnv):
        if isinstance(env, gym.ActionWrapper) or _is(env, "VectorActionWrapper", "TimeAwareObservation"):
            raise QSwitchError(
                f"{type(env).__name__} changes actions or shows an episode's clock, which a long run cannot "
                "follow; give a function act(observation) that does what you need"
            )
        own = vars(env)
        inner = own.get("venv") or own.get("env") or next(iter(own.get("envs", ())), None)
        if inner is None:
            break
        if isinstance(env, gym.Wrapper):
            if isinstance(env, gym.ObservationWrapper) or env.observation_space != inner.observation_space:
                wrappers.append(env)
        elif _is(env, "VecFrameStack", "VectorObservationWrapper") or own.get("norm_obs"):
            vector_wrappers.append(env)
        elif "venv" in own and not _is(env, "VecNormalize", *_HARMLESS):
            warnings.warn(
                f"{type(env).__name__} is taken to leave observations as they are", InputWarning, stacklevel=5
            )
        env = inner
    for wrapper in (*vector_wrappers, *wrappers):
        statistics = vars(wrapper).get("obs_rms", {})
        if any(each.count < 1 for each in (statistics.values() if isinstance(statistics, dict) else [statistics])):
            raise QSwitchError(f"{type(wrapper).__name__} has seen nothing yet; load the statistics from training")
    return vector_wrappers[::-1], wrappers[::-1], env


def _rewrapped(inner: Any, wrappers: list[Any]) -> Any:
    for wrapper in wrappers:
        inner = _frozen(copy.deepcopy(wrapper, {id(wrapper.env): inner}))
    return inner


def _frozen(wrapper: Any) -> Any:
    """As for evaluation: statistics stay as they are, and a time feature stands still."""
    for name, value in (("_update_running_mean", False), ("_test_mode", True)):
        if name in vars(wrapper):
            setattr(wrapper, name, value)
    return wrapper


def _stage(wrapper: Any, copies: int) -> Callable[[Any], Any]:
    if _is(wrapper, "VecFrameStack"):
        return _FrameStack(wrapper, copies)
    if _is(wrapper, "VecNormalize"):
        return _Shared(wrapper.normalize_obs)
    return _Shared(_frozen(copy.copy(wrapper)).observations)


class _Shared:
    """A stage without memory, which copies of a scheduler therefore share."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __call__(self, observations: Any) -> Any:
        return self._function(observations)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Shared":
        return self


class _FrameStack:
    def __init__(self, wrapper: Any, copies: int) -> None:
        theirs = wrapper.stacked_obs
        order = "first" if getattr(theirs, "channels_first", False) else "last"
        self._stack = type(theirs)(copies, theirs.n_stack, theirs.observation_space, order)
        self._none_done, self._is_first = np.zeros(copies, np.bool_), True

    def __call__(self, observations: Any) -> Any:
        if self._is_first:
            self._is_first = False
            return copy.deepcopy(self._stack.reset(observations))
        return copy.deepcopy(self._stack.update(observations, self._none_done, [])[0])


def _changes_values(wrapper: Any) -> bool:
    return not _is(wrapper, "VecFrameStack", "FrameStackObservation", "FlattenObservation")


def _is(thing: Any, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(thing).__mro__)


def _own_space(env: Any) -> spaces.Space[Any]:
    is_vector = isinstance(env, gym.vector.VectorEnv)
    space: spaces.Space[Any] = env.single_observation_space if is_vector else env.observation_space
    return space


def _shapes(space: Any) -> Any:
    return {key: _shapes(part) for key, part in space.items()} if isinstance(space, spaces.Dict) else space.shape
