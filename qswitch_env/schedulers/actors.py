"""Other libraries' policies behind one call: a model with `predict`, a torch module, or a function."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from qswitch_env.common.arrays import Array
from qswitch_env.errors import QSwitchError, brief

SIGNATURES = (
    "write schedule(switch, entanglements, requests) -> edge indexes, or act(observation) -> action; "
    "act may also take action_masks and deterministic, and gets a batch if it calls its argument observations"
)
_MASKS = ("action_masks", "action_mask", "mask")
_OBSERVATIONS = ("observation", "observations", "obs")


class Actor:
    """Calls a policy on the observations of all copies, or of the only one if it is not `is_batched`."""

    is_batched = can_sample = False

    def __init__(self, source: Any, call: Callable[..., Any]) -> None:
        self.source = source
        self._parameters = _parameters(call)
        self._mask_name = next((name for name in _MASKS if name in self._parameters), None)

    def act(self, observations: Any, masks: Array, memory: Any, is_first: bool, deterministic: bool) -> tuple[Any, Any]:
        """The actions, and the memory for the next call."""
        raise NotImplementedError

    def _options(self, masks: Any, deterministic: bool) -> dict[str, Any]:
        options = {self._mask_name: masks} if self._mask_name else {}
        return options | ({"deterministic": deterministic} if "deterministic" in self._parameters else {})


class _Model(Actor):
    can_sample = True

    def __init__(self, source: Any) -> None:
        super().__init__(source, source.predict)
        self.is_batched = is_sb3(source)
        _check_call(source, source.predict, None, state=None, episode_start=None, deterministic=True)

    def act(self, observations: Any, masks: Array, memory: Any, is_first: bool, deterministic: bool) -> tuple[Any, Any]:
        starts = np.full(len(np.atleast_2d(masks)), is_first)
        options = self._options(masks, deterministic) | {"deterministic": deterministic}
        return self.source.predict(observations, state=memory, episode_start=starts, **options)


class _Function(Actor):
    def __init__(self, source: Any) -> None:
        super().__init__(source, source)
        self.is_batched = next(iter(self._parameters)) == "observations"
        self.can_sample = "deterministic" in self._parameters

    def act(self, observations: Any, masks: Array, memory: Any, is_first: bool, deterministic: bool) -> tuple[Any, Any]:
        actions = self.source(observations, **self._options(masks, deterministic))
        return (actions.detach().cpu() if hasattr(actions, "detach") else actions), None


class _Module(Actor):
    """It returns logits, a torch distribution, or whole-number actions; or a tuple that starts with one of those."""

    is_batched = can_sample = True

    def __init__(self, source: Any, edge_count: int) -> None:
        super().__init__(source, source.forward)
        self._edge_count = edge_count

    def act(self, observations: Any, masks: Array, memory: Any, is_first: bool, deterministic: bool) -> tuple[Any, Any]:
        import torch

        like = next(self.source.parameters(), torch.zeros(0))

        def tensor(array: Array) -> torch.Tensor:
            return torch.as_tensor(array, dtype=like.dtype if array.dtype.kind == "f" else None, device=like.device)

        inputs = (
            {k: tensor(v) for k, v in observations.items()} if isinstance(observations, dict) else tensor(observations)
        )
        training = [part for part in self.source.modules() if part.training]
        self.source.eval()
        try:
            with torch.no_grad():
                output = self.source(inputs, **self._options(tensor(masks), deterministic))
        finally:
            for part in training:
                part.training = True
        return self._actions(output[0] if isinstance(output, tuple) else output, masks, deterministic).cpu(), None

    def _actions(self, output: Any, masks: Array, deterministic: bool) -> Any:
        import torch

        if isinstance(output, torch.distributions.Distribution):
            return output.mode.nan_to_num() if deterministic else output.sample()
        if not isinstance(output, torch.Tensor):
            raise QSwitchError(f"the module returned {brief(output)}; return logits, a distribution or actions")
        if not output.is_floating_point() or output.ndim < 2:
            if not deterministic and "deterministic" not in self._parameters:
                raise QSwitchError("the module returns actions, so it cannot be sampled; return logits")
            return output
        if output.isnan().any():
            raise QSwitchError("the module returned NaN")
        if output.shape[1:] == (self._edge_count,):  # there are always more matchings than edges
            return output > 0 if deterministic else torch.bernoulli(output.sigmoid())
        if output.shape != masks.shape:
            raise QSwitchError(f"the module returned shape {tuple(output.shape)}; give a logit for each action or edge")
        return output.argmax(dim=1) if deterministic else torch.multinomial(output.softmax(dim=1), 1)[:, 0]


def actor_for(source: Any, edge_count: int) -> Actor | None:
    """None for what is no policy, such as a function of the switch and its queues. Raises on a wrong signature."""
    if isinstance(source, type) or hasattr(source, "schedule"):
        return None
    if hasattr(source, "predict"):
        return _Model(source)
    if not callable(source):
        raise QSwitchError(f"{brief(source)} is not a scheduler; give a class, a function, a model or a torch module")
    is_module = "torch" in sys.modules and isinstance(source, sys.modules["torch"].nn.Module)
    call = source.forward if is_module else source
    parameters = _parameters(call)
    options = {name: None for name in (*_MASKS, "deterministic") if name in parameters}
    is_named_a_policy = bool(options) or next(iter(parameters), "") in _OBSERVATIONS
    takes_one = _accepts(call, None, **options)
    if _takes_state(call, None, None, None) and not (takes_one and (is_named_a_policy or is_module)):
        return None
    _check_call(source, call, None, **options)
    return _Module(source, edge_count) if is_module else _Function(source)


def takes_lifetimes(schedule: Callable[..., Any]) -> bool:
    return "lifetimes" in _parameters(schedule)


def _takes_state(call: Callable[..., Any], *arguments: None) -> bool:
    return _accepts(call, *arguments, **({"lifetimes": None} if takes_lifetimes(call) else {}))


def is_sb3(source: Any) -> bool:
    return any(kind.__module__.startswith("stable_baselines3.") for kind in type(source).__mro__)


def _parameters(call: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(call).parameters)
    except (TypeError, ValueError):
        return []


def _accepts(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> bool:
    try:
        inspect.signature(call).bind(*arguments, **keywords)
    except TypeError:
        return False
    except ValueError:  # machine code has no signature to check
        return True
    return True


def _check_call(source: Any, call: Callable[..., Any], *arguments: Any, **keywords: Any) -> None:
    if not _accepts(call, *arguments, **keywords):
        name = getattr(call, "__qualname__", type(source).__name__)
        wanted = "write it as Stable-Baselines3's predict, or pass a function" if "state" in keywords else SIGNATURES
        raise QSwitchError(f"{name}({', '.join(_parameters(call))}) has the wrong signature; {wanted}")


def check_schedule_method(scheduler: Any) -> None:
    if not _takes_state(scheduler.schedule, None, None):
        found = f"{type(scheduler).__name__}.schedule({', '.join(_parameters(scheduler.schedule))})"
        raise QSwitchError(f"{found} has the wrong signature; write schedule(self, entanglements, requests)")
