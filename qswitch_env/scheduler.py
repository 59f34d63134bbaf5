"""The scheduler interface, and adapters for functions and trained policies."""

import copy
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from gymnasium import spaces

from qswitch_env.actions import action_form, longest_first
from qswitch_env.arrays import Array, Ints
from qswitch_env.batch import SwitchBatch
from qswitch_env.dynamics import build_model
from qswitch_env.errors import QSwitchError, SchedulerError, brief
from qswitch_env.loading import SwitchSource, load_switch
from qswitch_env.states import checked_observations, checked_state
from qswitch_env.switch import Switch


class Scheduler:
    """Chooses a matching in each slot. Subclass it and write `schedule`.

    `actions` is the action form that `predict` answers in, as for the environment.
    """

    def __init__(self, switch: SwitchSource, *, actions: str | None = None) -> None:
        self.switch = load_switch(switch)
        self.actions = actions
        self.rng = np.random.default_rng(0)
        self._was_reset = False

    def reset(self, seed: int = 0) -> None:
        """Forget the past before a run. `self.rng` is seeded apart from the traffic."""
        self.rng = np.random.default_rng(seed)
        self._was_reset = True

    def schedule(self, entanglements: Ints, requests: Ints) -> Iterable[int]:
        """The indexes of the edges to serve, no two at one node. Called once a slot."""
        raise NotImplementedError

    def predict(
        self,
        observation: Array,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
        action_masks: Array | None = None,
    ) -> tuple[Array, Any]:
        """Act in the environment as a Stable-Baselines3 model does, on one observation or a batch.

        Each row of a batch has its own copy of the scheduler, which `episode_start` resets. A
        randomised scheduler stays randomised whatever `deterministic` says.
        """
        rows, nodes = checked_observations(self.switch, observation), len(self.switch.nodes)
        if "_players" not in vars(self):
            self._players = _Players(self)
        form = action_form(self.switch, getattr(self, "actions", None))
        if np.size(episode_start) not in (1, len(rows)):  # type: ignore[arg-type]
            raise QSwitchError(f"episode_start is {brief(episode_start)}; give one flag for each of {len(rows)} rows")
        starts = np.broadcast_to(False if episode_start is None else episode_start, len(rows))
        actions = []
        for index, (row, start) in enumerate(zip(rows, starts, strict=True)):
            chosen = self._players.get(index, start).schedule(row[:nodes], row[nodes:])
            actions.append(form.encode(checked_matching(self.switch, chosen)))
        return (np.stack(actions) if np.ndim(observation) == 2 else actions[0]), state


class _Players:
    """A scheduler and its copies, one for each row of a batch of observations."""

    def __init__(self, first: Scheduler) -> None:
        self._players = [first]
        self._episodes = 0
        if not getattr(first, "_was_reset", False):
            first.reset(0)

    def get(self, index: int, new_episode: bool) -> Scheduler:
        if index == len(self._players):
            first = self._players[0]
            self._players.append(copy.deepcopy(first, {id(self): self, id(first.switch): first.switch}))
            new_episode = True
        if new_episode:
            self._episodes += 1
            self._players[index].reset(self._episodes)
        return self._players[index]


def checked_matching(switch: Switch, chosen: Any) -> Ints:
    """What a scheduler returned, as edge indexes. Raises unless it is a matching."""
    try:
        edges = list(chosen)
    except TypeError:
        raise SchedulerError(f"it returned {brief(chosen)}; return a list of edge indexes") from None
    busy = set()
    for e in edges:
        if isinstance(e, bool) or not isinstance(e, int | np.integer) or not 0 <= e < len(switch.edges):
            raise SchedulerError(f"it returned {brief(chosen)}; return edge indexes from 0 to {len(switch.edges) - 1}")
        for node in switch.edges[e]:
            if node in busy:
                listed = brief([int(e) if isinstance(e, np.integer) else e for e in edges])
                raise SchedulerError(f"it returned {listed}, which uses node {brief(node)} twice; return a matching")
            busy.add(node)
    return np.array(edges, np.int64)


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
    """A `Scheduler` for `switch` from any of:

    - a `Scheduler`, or any object with its `schedule` method;
    - such a class, which is called with the switch;
    - a function `(switch, entanglements, requests) -> edge indexes`;
    - a Stable-Baselines3 model, or any object with its `predict` method.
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
