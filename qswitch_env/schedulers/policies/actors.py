"""Other libraries' policies behind one call: a model with `predict`, a torch module, or a function."""

import inspect
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qswitch_env.common.arrays import Array
from qswitch_env.errors import InputWarning, QSwitchError, brief
from qswitch_env.schedulers.introspection import accepts, is_sb3, is_torch_module, parameters, takes_counts
from qswitch_env.schedulers.policies.declarations import NOTHING_DECLARED, Declarations, how_to_declare
from qswitch_env.schedulers.policies.outputs import OutputReader, Reply, sampled_from
from qswitch_env.schedulers.policies.snapshot import Snapshot

SIGNATURES = (
    "write schedule(switch, entanglements, requests) -> edge indexes, or act(observation) -> action; act may also take "
    "action_masks, deterministic and state=None, and gets a batch if it calls its argument observations"
)
_OBSERVATIONS = ("observation", "observations", "obs")
_MASKS = ("action_masks", "action_mask", "mask")
_STATES = ("state", "hidden", "hidden_state", "hx", "rnn_state", "lstm_state", "carry")
_LIKE_A_MASK = re.compile("mask|avail|legal|valid|allowed")
_SB3_PACKAGES = ("stable_baselines3.", "sb3_contrib.")


class Actor:
    """Calls a policy on one observation, or on a batch if it `is_batched`."""

    is_batched = can_sample = False
    reader: OutputReader | None = None

    def __init__(self, source: Any, signature: dict[str, inspect.Parameter], declared: Declarations) -> None:
        self.source, self._signature = source, signature
        layers = _torch_layers(source)
        self.declared = declared.completed_by(*layers)
        self._reset = next((layer.reset for layer in layers if inspect.ismethod(getattr(layer, "reset", None))), None)
        options = list(signature)[1:]
        self.mask_name = next((name for name in _MASKS if name in options), None)
        self._state_name = next((name for name in _STATES if name in options), None)

    @property
    def has_memory(self) -> bool:
        """As far as it says so, by a declaration or by having `reset`."""
        return self._reset is not None if self.declared.has_memory is None else self.declared.has_memory

    @property
    def can_reset(self) -> bool:
        return self._reset is not None and accepts(self._reset, **_seed_if_taken(self._reset, 0))

    def reset(self, seed: int) -> None:
        if self._reset is None:
            return
        if not self.can_reset:
            if self.has_memory:
                _warn(f"reset({', '.join(parameters(self._reset))}) is not called; give its arguments defaults")
            return
        is_in_doubt = is_torch_module(self.source) and self.declared.has_memory is None
        weights = Snapshot(list(self.source.parameters()) if is_in_doubt else [])
        self._reset(**_seed_if_taken(self._reset, seed))
        if weights.first_change():
            weights.restore()
            remedy = how_to_declare("has_memory=True")
            _warn(f"reset() changes its weights, which is undone; if they are its memory, {remedy}")

    def act(
        self, observations: Any, masks: Array, state: Any, is_first: bool, deterministic: bool
    ) -> tuple[Reply, Any]:
        """Its reply, and the recurrent state for the next call."""
        raise NotImplementedError

    def keywords(self, masks: Any = None, state: Any = None, is_first: Any = True, deterministic: bool = True) -> Any:
        """Those of the arguments that it has parameters for. It starts from its own default state."""
        offered = {self.mask_name: masks, "deterministic": deterministic, "episode_start": is_first}
        if state is not None:
            offered[self._state_name] = state
        return {name: value for name, value in offered.items() if name in self._signature}

    def _without_state(self, output: Any) -> tuple[Any, Any]:
        """The output, and the state that came last in it."""
        if not (self._state_name and isinstance(output, tuple)) or len(output) < 2:
            return output, None
        if len(output) > 2 and self.declared.has_memory is None:
            raise QSwitchError(
                f"the policy takes {self._state_name} and returns {len(output)} values; "
                + how_to_declare("has_memory=True if the last is that state", "has_memory=False if none is")
            )
        return output[0], None if self.declared.has_memory is False else output[-1]

    def warn_of_unused_parameters(self) -> None:
        """A mask or a state that it never gets would make it another policy."""
        options = list(self._signature.values())[1:]
        filled = {*self.keywords(), self._state_name, "info", "action", "actions"}
        for name in (each.name for each in options if each.default is None and each.name not in filled):
            if _LIKE_A_MASK.search(name) and not self.mask_name:
                _warn(f"parameter {name} is left at None; if it is the action mask, call it action_masks")
            elif self.declared.has_memory is not False and not self._state_name:
                remedy = how_to_declare("has_memory=False")
                _warn(f"parameter {name} is left at None; if it is a recurrent state, call it state, or else {remedy}")
        if _only_passes_on(self._signature):
            _warn("signature is (*args, **kwargs), so it gets the observation alone; name the parameters that it takes")


class _Model(Actor):
    """Anything with Stable-Baselines3's `predict`."""

    can_sample = True

    def __init__(self, source: Any, declared: Declarations) -> None:
        super().__init__(source, parameters(source.predict), declared)
        self.is_batched = is_sb3(source)
        self._network = _stock_actor_critic(source)

    def act(
        self, observations: Any, masks: Array, state: Any, is_first: bool, deterministic: bool
    ) -> tuple[Reply, Any]:
        mask = {self.mask_name: masks} if self.mask_name else {}
        if self._network is not None and not deterministic:
            return self._chances(observations, mask), None
        starts = np.full(len(np.atleast_2d(masks)), is_first)
        actions, state = self.source.predict(
            observations, state=state, episode_start=starts, deterministic=deterministic, **mask
        )
        return Reply(actions), state

    def _chances(self, observations: Any, mask: dict[str, Array]) -> Reply:
        import torch

        network: Any = self._network
        network.set_training_mode(False)
        with torch.no_grad():
            found = network.get_distribution(network.obs_to_tensor(observations)[0], **mask)
        if hasattr(found, "distributions"):  # masked edges: for each, a choice of 0 or 1
            return Reply(torch.stack([edge.probs[:, 1] for edge in found.distributions], 1).cpu(), "chances by edge")
        return sampled_from(found.distribution)


class _Function(Actor):
    def __init__(self, source: Any, declared: Declarations) -> None:
        super().__init__(source, parameters(source), declared)
        self.is_batched = next(iter(self._signature), None) == "observations"
        self.can_sample = "deterministic" in self._signature

    def act(
        self, observations: Any, masks: Array, state: Any, is_first: bool, deterministic: bool
    ) -> tuple[Reply, Any]:
        starts = np.full(len(masks), is_first) if self.is_batched else is_first
        output = self.source(observations, **self.keywords(masks, state, starts, deterministic))
        actions, state = self._without_state(output)
        return Reply(actions.detach().cpu() if hasattr(actions, "detach") else actions), state


class _Module(Actor):
    is_batched = can_sample = True
    reader: OutputReader

    def __init__(self, source: Any, declared: Declarations, edge_count: int) -> None:
        super().__init__(source, _forward_parameters(_torch_layers(source)[-1]), declared)
        self.reader = OutputReader(self.declared.returns, edge_count, "deterministic" in self._signature)

    def act(
        self, observations: Any, masks: Array, state: Any, is_first: bool, deterministic: bool
    ) -> tuple[Reply, Any]:
        import torch

        like = next((each for each in self.source.parameters() if each.is_floating_point()), torch.zeros(0))

        def tensor(array: Any) -> Any:
            if isinstance(array, dict):
                return {key: tensor(part) for key, part in array.items()}
            return torch.as_tensor(array, dtype=like.dtype if array.dtype.kind == "f" else None, device=like.device)

        keywords = self.keywords(tensor(masks), state, tensor(np.full(len(masks), is_first)), deterministic)
        with _in_evaluation_mode(self.source), torch.no_grad():
            output, state = self._without_state(self.source(tensor(observations), **keywords))
        first = output[0] if isinstance(output, tuple) else output
        return self.reader.read(first, masks.shape[1], deterministic), state


def actor_for(source: Any, edge_count: int, declared: Declarations = NOTHING_DECLARED) -> Actor | None:
    """None for what is no policy, such as a function of the switch and its queues. Raises on a wrong signature."""
    if isinstance(source, type) or hasattr(source, "schedule"):
        return None
    if inspect.ismethod(source) and source.__name__ == "predict" and is_sb3(source.__self__):
        source = source.__self__  # which knows its wrappers
    if hasattr(source, "predict"):
        if not accepts(source.predict, None, state=None, episode_start=None, deterministic=True):
            raise _wrong_signature(source.predict, "write it as Stable-Baselines3's predict, or pass a function")
        return _checked_returns(_Model(source, declared))
    if not callable(source):
        raise QSwitchError(f"{brief(source)} is not a scheduler; give a class, a function, a model or a torch module")
    is_module = is_torch_module(source)
    call = _torch_layers(source)[-1].forward if is_module else source
    actor = _Module(source, declared, edge_count) if is_module else _Function(source, declared)
    takes_one = accepts(call, None, **actor.keywords())
    names_an_observation = next(iter(parameters(call)), None) in _OBSERVATIONS
    is_policy = names_an_observation or (takes_one and (is_module or bool(actor.keywords())))
    if not is_policy and takes_counts(call, 3):
        return None
    if not takes_one:
        raise _wrong_signature(call, SIGNATURES)
    actor.warn_of_unused_parameters()
    return _checked_returns(actor)


def _checked_returns(actor: Actor) -> Actor:
    if actor.reader is None and actor.declared.returns not in (None, "actions"):
        raise QSwitchError(f"only a torch module may return {actor.declared.returns}; return the action itself")
    return actor


def _wrong_signature(call: Callable[..., Any], remedy: str) -> QSwitchError:
    name = getattr(call, "__qualname__", type(call).__name__)
    return QSwitchError(f"{name}({', '.join(parameters(call))}) has the wrong signature; {remedy}")


def _warn(message: str) -> None:
    warnings.warn(f"the policy's {message}", InputWarning, stacklevel=2)


def _seed_if_taken(reset: Callable[..., Any], seed: int) -> dict[str, int]:
    return {"seed": seed} if "seed" in parameters(reset) else {}


def _only_passes_on(signature: dict[str, inspect.Parameter]) -> bool:
    return bool(signature) and all(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in signature.values())


def _torch_layers(source: Any) -> list[Any]:
    """`source`, and then each module that it only hands its arguments to, as `DataParallel` and `torch.compile` do."""
    if not is_torch_module(source):
        return [source.__self__ if inspect.ismethod(source) else source]
    children = list(source.children())
    if len(children) == 1 and _only_passes_on(_forward_parameters(source)):
        return [source, *_torch_layers(children[0])]
    return [source]


def _forward_parameters(module: Any) -> dict[str, inspect.Parameter]:
    schema = getattr(module.forward, "schema", None)  # TorchScript's
    if schema is None:
        return parameters(module.forward)
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return {
        each.name: inspect.Parameter(each.name.replace(".", "_"), kind, default=_default_in_script(each))
        for each in schema.arguments[1:]
    }


def _default_in_script(argument: Any) -> Any:
    return argument.default_value if argument.has_default_value() else inspect.Parameter.empty


@contextmanager
def _in_evaluation_mode(module: Any) -> Iterator[None]:
    training = [part for part in module.modules() if part.training]
    if training:
        module.eval()
    try:
        yield
    finally:
        for part in training:
            part.training = True


def _stock_actor_critic(model: Any) -> Any:
    """A model's network, if its sampled `predict` is known to be a draw from `get_distribution`; or else None."""
    network = getattr(model, "policy", model)
    if not is_sb3(model) or not hasattr(network, "get_distribution") or "predict" in {*vars(model), *vars(network)}:
        return None
    classes = (*type(model).__mro__, *type(network).__mro__)
    overridden = {name for kind in classes if not kind.__module__.startswith(_SB3_PACKAGES) for name in vars(kind)}
    is_recurrent = "lstm_states" in parameters(network.get_distribution)
    return None if is_recurrent or overridden & {"predict", "_predict", "get_distribution"} else network
