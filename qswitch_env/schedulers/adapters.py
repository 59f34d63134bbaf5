"""Functions, plain objects and trained policies as schedulers."""

from collections.abc import Callable
from numbers import Real
from typing import Any

from qswitch_env.catalogue.loading import SwitchSource, load_switch
from qswitch_env.common.arrays import Ints
from qswitch_env.errors import QSwitchError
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

NO_LIMIT_OF_PLAY = (
    "play(make_env, num_envs) runs its own loop, so it is no scheduler and has no throughput limit; "
    "give it to compare, or to bench for the backlog score"
)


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
        self._object, self._takes_lifetimes = source, takes_lifetimes(source.schedule)

    def reset(self, seed: int = 0) -> None:
        if hasattr(self._object, "reset"):
            arguments = [seed] if accepts(self._object.reset, seed) else []
            self._object.reset(*arguments)

    def schedule(self, entanglements: Ints, requests: Ints, lifetimes: Ints | None = None) -> Decision:
        return self._object.schedule(entanglements, requests, **_if_wanted(self._takes_lifetimes, lifetimes))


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
    scheduler: Any = adapted(source, load_switch(switch), actions, env, declared)
    if mode is not None and scheduler.policy_mode not in (None, checked_mode(mode)):
        return scheduler.in_mode(mode)
    return scheduler


def _instance(kind: type, switch: Switch) -> Any:
    if not (hasattr(kind, "schedule") or hasattr(kind, "predict")) and hasattr(kind, "forward"):
        raise QSwitchError(
            f"{kind.__name__} is a class of torch modules; give an instance that holds its weights{OR_PLAY}"
        )
    first = next(iter(parameters(kind).values()), None)
    is_a_setting = first is not None and isinstance(first.default, Real)  # such as threshold=3
    return kind() if first is None or is_a_setting else kind(switch)


def adapted(
    source: Any, switch: Switch, actions: str | None = None, env: Any = None,
    declared: Declarations = NOTHING_DECLARED, asked: Asked = (),
) -> Scheduler:  # fmt: skip
    if is_play(source):
        raise QSwitchError(NO_LIMIT_OF_PLAY)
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
        return _ObjectScheduler(switch, source, actions)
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
        source = source.on(switch)  # these are shown the switch, so it must be the one that is played
    if actions is not None:
        source.actions = actions
    return source
