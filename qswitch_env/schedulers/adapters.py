"""Functions, plain objects and trained policies as schedulers."""

import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from qswitch_env.catalogue.loading import SwitchSource, load_switch
from qswitch_env.common.arrays import Ints
from qswitch_env.common.model_values import FIELDS
from qswitch_env.errors import InputWarning, QSwitchError
from qswitch_env.schedulers.base import Scheduler
from qswitch_env.schedulers.compiled import CompiledScheduler
from qswitch_env.schedulers.decisions import Decision
from qswitch_env.schedulers.introspection import (
    accepts,
    is_play,
    parameters,
    takes_counts,
    takes_lifetimes,
    takes_make_env,
)
from qswitch_env.schedulers.policies.actors import SIGNATURES, actor_for
from qswitch_env.schedulers.policies.declarations import NOTHING_DECLARED, OR_PLAY, Asked, Declarations, checked_mode
from qswitch_env.schedulers.policies.scheduler import PolicyScheduler
from qswitch_env.switch import Switch


class _FunctionScheduler(Scheduler):
    def __init__(self, switch: Switch, function: Callable[..., Decision], actions: str | None) -> None:
        super().__init__(switch, actions=actions)
        self._function, self._takes_lifetimes = function, takes_lifetimes(function)

    def on(self, switch: Switch) -> "_FunctionScheduler":
        return _FunctionScheduler(switch, self._function, self.actions)

    def schedule(self, entanglements: Ints, requests: Ints, lifetimes: Ints | None = None) -> Decision:
        return self._function(self.switch, entanglements, requests, **_if_wanted(self._takes_lifetimes, lifetimes))


class _ObjectScheduler(Scheduler):
    """An object with `schedule`, and perhaps `reset`, that does not subclass `Scheduler`."""

    def __init__(self, switch: Switch, source: Any, actions: str | None) -> None:
        super().__init__(switch, actions=actions)
        self.source, self._takes_lifetimes = source, takes_lifetimes(source.schedule)

    def reset(self, seed: int = 0) -> None:
        if hasattr(self.source, "reset"):
            arguments = [seed] if accepts(self.source.reset, seed) else []
            self.source.reset(*arguments)

    def schedule(self, entanglements: Ints, requests: Ints, lifetimes: Ints | None = None) -> Decision:
        return self.source.schedule(entanglements, requests, **_if_wanted(self._takes_lifetimes, lifetimes))


def _if_wanted(wanted: bool, lifetimes: Ints | None) -> dict[str, Any]:
    return {"lifetimes": lifetimes} if wanted else {}


def as_scheduler(
    source: Any,
    switch: SwitchSource,
    *,
    actions: str | None = None,
    mode: str | None = None,
    env: Any = None,
    has_memory: bool | None = None,
    returns: str | None = None,
    observation: str | None = None,
) -> Scheduler:
    """Make a scheduler of a class, a function or a trained policy.

    Args:
        source: a `Scheduler`, or any object with its `schedule` method; such a class, which is called with the
            switch; a function `(switch, entanglements, requests) -> edge indexes`, or with a pool
            `-> (edges, shares)`; or a policy. That is a
            Stable-Baselines3 model or any object with its `predict`, a torch module, or a function
            `observation -> action`.
        switch: anything that `qswitch_env.load_switch` takes.
        actions: the environment's action form, for `predict` and for the mask that a policy gets.
        mode: "deterministic" (at first) or "sampled", for a policy. The run's seed seeds the sampling.
        env: the environment as it was wrapped in a policy's training; by default the model's own. The policy
            sees the switch through its normalisation, frame stacks and other observation wrappers.
        has_memory: whether a policy's action depends on earlier slots, other than through a frame stack. This and
            the next two may also be attributes of the policy.
        returns: what a torch module's numbers are: "logits", "probabilities" or "actions".
        observation: the form that a policy takes, as for the environment: "counts", "bounded" or "graph".

    Returns:
        A `Scheduler` for `switch`; `source` itself if it is one, and in that `mode`.
    """
    declared = Declarations(has_memory=has_memory, returns=returns, observation=observation)
    return in_mode(adapted(source, load_switch(switch), actions, env, declared), mode)


def in_mode(scheduler: Any, mode: str | None) -> Scheduler:
    """A policy in that mode, and any other scheduler as it is."""
    if mode is not None and scheduler.policy_mode not in (None, checked_mode(mode)):
        return scheduler.in_mode(mode)
    return scheduler


def _instance(kind: type, switch: Switch) -> Any:
    if not (hasattr(kind, "schedule") or hasattr(kind, "predict")) and hasattr(kind, "forward"):
        raise QSwitchError(
            f"{kind.__name__} is a class of torch modules; give an instance that holds its weights{OR_PLAY}"
        )
    return kind(switch) if _takes_a_switch(kind) else kind()


def _takes_a_switch(kind: type) -> bool:
    first = next(iter(parameters(kind).values()), None)
    return first is not None and not isinstance(first.default, Real)  # a setting, such as threshold=3, is no switch


def hides_its_switch(source: Any) -> bool:
    """Whether it is a scheduler object that was built with a switch, and has not kept it for us to see."""
    if isinstance(source, type | Scheduler) or not hasattr(source, "schedule") or not _takes_a_switch(type(source)):
        return False
    return not any(isinstance(each, Switch) for each in getattr(source, "__dict__", {}).values())


def adapted(
    source: Any, switch: Switch, actions: str | None = None, env: Any = None,
    declared: Declarations = NOTHING_DECLARED, asked: Asked = (),
) -> Scheduler:  # fmt: skip
    if is_play(source):
        raise QSwitchError(
            "play(make_env, num_envs) runs its own loop, so it is no scheduler; give it to simulate or compare"
        )
    if takes_make_env(source):
        raise QSwitchError("a function of make_env and steps is a learner; name it among the learners of bench")
    if isinstance(source, type):
        source = _instance(source, switch)
    try:
        if actor := actor_for(source, len(switch.edges), declared):
            return PolicyScheduler(switch, actor, env, actions, asked)
    except QSwitchError as error:
        raise type(error)(f"{error}{OR_PLAY}") from None
    if env is not None or declared != NOTHING_DECLARED:
        name = next((name for name, value in declared._asdict().items() if value is not None), "env")
        raise QSwitchError(f"{name} is for policies, and a scheduler gets raw counts; {SIGNATURES}")
    if not hasattr(source, "schedule"):
        return _FunctionScheduler(switch, source, actions)
    if not takes_counts(source.schedule, 2):
        found = f"{type(source).__name__}.schedule({', '.join(parameters(source.schedule))})"
        raise QSwitchError(f"{found} has the wrong signature; write schedule(self, entanglements, requests)")
    if not isinstance(source, Scheduler):
        attributes = getattr(source, "__dict__", {}).values()
        held = [each for each in attributes if isinstance(each, Switch) and each.has_spaces_of(switch)]
        source = _ObjectScheduler(held[0] if held and switch not in held else switch, source, actions)
        return _noting_its_belief(source, switch)
    if "switch" not in vars(source) or vars(source).get("_lent_switch") is source.switch:
        vars(source).update(switch=switch, _lent_switch=switch)  # it never called our __init__
    own = source.switch
    if not own.has_spaces_of(switch):
        raise QSwitchError(
            f"the scheduler is for {own.name}, whose edges or buffers differ from {switch.name}'s, or whose cut-offs, "
            "max_swaps or memories do"
        )
    if isinstance(source, CompiledScheduler):
        source.support.checked(switch)
    if asked and isinstance(source, PolicyScheduler) and source.assumes_counts:
        rebuilt = PolicyScheduler(switch, source.actor, None, source.actions, asked)
        return rebuilt.in_mode(source.policy_mode) if source.policy_mode else rebuilt
    if own != switch and isinstance(source, PolicyScheduler | _FunctionScheduler):
        source = _following(source, switch)
    else:
        _noting_its_belief(source, switch)
    if actions is not None:
        source.actions = actions
    return source


def _following(scheduler: PolicyScheduler | _FunctionScheduler, played: Switch) -> Scheduler:
    """These are shown the switch in every slot, so it is the one that is played. Other loads are no surprise."""
    sees_hardware = isinstance(scheduler, _FunctionScheduler) or scheduler.view.form.name == "graph"
    if sees_hardware and (others := [name for name in _differences(scheduler.switch, played) if name != "demand"]):
        message = f"the agent was made for a switch with another {', '.join(others)}"
        warnings.warn(f"{message}, and is shown the one that is played", InputWarning, stacklevel=2)
    return scheduler.on(played)


def _noting_its_belief(scheduler: Scheduler, played: Switch) -> Scheduler:
    """An object may have worked out anything from its switch, so it cannot be told of another."""
    source = scheduler.source if isinstance(scheduler, _ObjectScheduler) else scheduler
    differences = [
        name for name in _differences(scheduler.switch, played) if scheduler.reads_demand or name != "demand"
    ]
    if differences:
        message = f"{type(source).__name__} believes the switch that it was built for, {scheduler.switch.name}"
        remedy = "to have it built for the one that is played, give its class or its name"
        warnings.warn(
            f"{message}, and plays one with another {', '.join(differences)}; {remedy}", InputWarning, stacklevel=2
        )
    return scheduler


def _differences(one: Switch, other: Switch) -> list[str]:
    """The names of the values in which they differ."""
    return [name for name in FIELDS if not np.array_equal(getattr(one, name), getattr(other, name))]
