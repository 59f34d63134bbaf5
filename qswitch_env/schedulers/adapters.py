"""Functions, plain objects and trained policies as schedulers."""

import copy
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from gymnasium import spaces

from qswitch_env.common.arrays import Ints
from qswitch_env.engine.actions import longest_first
from qswitch_env.engine.batch import SwitchBatch
from qswitch_env.engine.dynamics import build_model
from qswitch_env.engine.states import checked_state
from qswitch_env.errors import QSwitchError, brief
from qswitch_env.loading import SwitchSource, load_switch
from qswitch_env.schedulers.base import Scheduler
from qswitch_env.switch import Switch


class _FunctionScheduler(Scheduler):
    def __init__(self, switch: Switch, function: Callable[..., Iterable[int]], actions: str | None) -> None:
        super().__init__(switch, actions=actions)
        self._function = function

    def schedule(self, entanglements: Ints, requests: Ints) -> Iterable[int]:
        return self._function(self.switch, entanglements, requests)


class _DuckScheduler(Scheduler):
    """An object with `schedule`, and perhaps `reset`, that does not subclass `Scheduler`."""

    def __init__(self, switch: Switch, duck: Any, actions: str | None) -> None:
        super().__init__(switch, actions=actions)
        self._duck = duck

    def reset(self, seed: int = 0) -> None:
        if hasattr(self._duck, "reset"):
            self._duck.reset(seed)

    def schedule(self, entanglements: Ints, requests: Ints) -> Iterable[int]:
        return self._duck.schedule(entanglements, requests)


class _PolicyScheduler(Scheduler):
    """A model with Stable-Baselines3's `predict`, acting deterministically, with masks if it takes them."""

    def __init__(self, switch: Switch, model: Any, actions: str | None) -> None:
        super().__init__(switch, actions=actions)
        space = getattr(model, "action_space", None)
        form = None if space is None else "edges" if isinstance(space, spaces.MultiBinary) else "matching"
        self._view = SwitchBatch(switch, 1, form, "backlog")
        shape = self._view.counts[0].shape
        seen = getattr(getattr(model, "observation_space", None), "shape", shape)
        if seen != shape or space not in (None, self._view.form.space()):
            raise QSwitchError(
                f"the model takes observations of shape {seen} and acts in {space}, but {switch.name} has "
                f"{shape} and {self._view.form.space()}; use the switch that it was trained on"
            )
        self._model, self._built_for = model, switch
        self._masked = "action_masks" in inspect.signature(model.predict).parameters
        self._edges = build_model(switch).edges
        self.reset()

    def __deepcopy__(self, memo: dict[int, Any]) -> "_PolicyScheduler":
        """Copies share the model, whose memory of a run is kept here."""
        twin = copy.copy(self)
        memo.update({id(self): twin, id(self._model): self._model})
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def reset(self, seed: int = 0) -> None:
        self._memory, self._first = None, True

    def schedule(self, entanglements: Ints, requests: Ints) -> Iterable[int]:
        view = self._view
        entanglements, requests = checked_state(self._built_for, entanglements, requests)
        view.counts[0] = np.concatenate([entanglements, requests])
        masks = {"action_masks": view.masks()[0].view(np.bool_)} if self._masked else {}
        action, self._memory = self._model.predict(
            view.observe()[0], state=self._memory, episode_start=np.array([self._first]), deterministic=True, **masks
        )
        self._first = False
        row = view.form.checked(action)[0]
        if view.form.matchings:
            return view.form.matchings[row[0]]
        matching = np.empty_like(requests)
        return matching[
            : longest_first(self._edges, row, entanglements, requests, np.empty_like(entanglements), matching)
        ]


def as_scheduler(source: Any, switch: SwitchSource, *, actions: str | None = None) -> Scheduler:
    """Make a scheduler of a class, a function or a trained model.

    Args:
        source: a `Scheduler`, or any object with its `schedule` method; such a class, which is called with the
            switch; a function `(switch, entanglements, requests) -> edge indexes`; or a Stable-Baselines3 model,
            or any object with its `predict` method.
        switch: anything that `qswitch_env.load_switch` takes.
        actions: the environment's action form, for `predict`.

    Returns:
        A `Scheduler` for `switch`; `source` itself if it is one.
    """
    switch = load_switch(switch)
    if isinstance(source, type):
        source = source(switch) if inspect.signature(source).parameters else source()
    if isinstance(source, Scheduler):
        if "switch" not in vars(source) or vars(source).get("_lent_switch") is source.switch:
            vars(source).update(switch=switch, _lent_switch=switch)  # it never called our __init__
        own = source.switch
        if not own.has_spaces_of(switch):
            raise QSwitchError(f"the scheduler is for {own.name}, whose edges or buffers differ from {switch.name}'s")
        if actions is not None:
            source.actions = actions
        return source
    if hasattr(source, "schedule"):
        return _DuckScheduler(switch, source, actions)
    if hasattr(source, "predict"):
        return _PolicyScheduler(switch, source, actions)
    if callable(source):
        return _FunctionScheduler(switch, source, actions)
    raise QSwitchError(f"{brief(source)} is not a scheduler; give a class, a function or a model")
