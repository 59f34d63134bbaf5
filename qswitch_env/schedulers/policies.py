"""A policy that was trained in the environment, as a scheduler."""

import copy
import random
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from qswitch_env.common.arrays import Ints
from qswitch_env.engine.actions import ActionForm, action_form, matching_of
from qswitch_env.engine.batch import SwitchBatch
from qswitch_env.engine.model import build_model
from qswitch_env.engine.states import checked_state
from qswitch_env.errors import QSwitchError, unknown
from qswitch_env.schedulers.actors import Actor
from qswitch_env.schedulers.base import Scheduler
from qswitch_env.schedulers.wrappers import Eyes, sight_of
from qswitch_env.switch import Switch

MODES = ("deterministic", "sampled")
_GLOBAL_GENERATORS = threading.RLock()


def checked_mode(mode: str, known: tuple[str, ...] = MODES) -> str:
    if mode not in known:
        raise QSwitchError(unknown("mode", mode, known))
    return mode


class PolicyScheduler(Scheduler):
    """Shows the policy what it saw in training, and serves the matching that its action stands for."""

    def __init__(self, switch: Switch, actor: Actor, env: Any, actions: str | None) -> None:
        super().__init__(switch, actions=actions)
        space = getattr(actor.source, "action_space", None)
        if space is None and env is not None:
            space = getattr(env, "single_action_space", env.action_space)
        self._form_is_known = space is not None
        name = actions if space is None else "edges" if isinstance(space, spaces.MultiBinary) else "matching"
        self._batch = SwitchBatch(switch, 1, name)
        if space not in (None, self._batch.form.space()):
            raise QSwitchError(
                f"the model acts in {space}, but {switch.name} has {self._batch.form.space()}; "
                "use the switch that it was trained on"
            )
        self._actor, self._sight = actor, sight_of(actor.source, env, self._batch)
        self._model = build_model(switch)
        self.policy_mode = "deterministic" if actor.can_sample else None
        self.is_batched = actor.is_batched
        self._has_generators = False
        self.reset()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copies share the policy, whose memory of a run is kept here."""
        twin = memo[id(self)] = copy.copy(self)
        memo.update((id(part), part) for part in (self._actor, self._sight))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def in_mode(self, mode: str) -> Self:
        twin = copy.deepcopy(self)
        twin.policy_mode = mode
        return twin

    def reset(self, seed: int = 0) -> None:
        super().reset(seed)
        self._eyes: Eyes | None = None
        self._memory = self._last_actions = None

    def schedule(self, entanglements: Ints, requests: Ints, lifetimes: Ints | None = None) -> Iterable[int]:
        levels, queues, lives = checked_state(self._batch.switch, entanglements, requests, lifetimes, True)
        form, actions = self.act(np.concatenate([levels, queues, lives])[None])
        matching, busy = np.empty_like(queues), np.empty_like(levels)
        return matching[: matching_of(self._model, form.table, actions[0], levels, queues, busy, matching)]

    def act(self, counts: Ints) -> tuple[ActionForm, Ints]:
        """A checked action for each row of `counts`. The rows are the same copies until the next `reset`."""
        is_first = self._eyes is None
        if self._batch.copies != len(counts):
            self._batch, is_first = SwitchBatch(self._batch.switch, len(counts), self._batch.form.name), True
        if self._eyes is None or is_first:
            self._eyes, self._memory = Eyes(self._sight, self._batch), None
        self._batch.counts[:, : self._batch.observed] = counts[:, : self._batch.observed]
        masks = self._batch.masks()
        seen, allowed = self._eyes.see(self._batch.observe(), masks, self._last_actions), masks.view(np.bool_)
        if not self.is_batched:
            seen, allowed = (
                {key: part[0] for key, part in seen.items()} if isinstance(seen, dict) else seen[0],
                allowed[0],
            )
        with self.seeded_generators():
            chosen, self._memory = self._actor.act(seen, allowed, self._memory, is_first, self.policy_mode != "sampled")
        shape = (len(counts),) if self.is_batched else ()
        form = self._batch.form if self._form_is_known else self._form_of(chosen, shape)
        rows = form.checked(chosen, shape)
        self._last_actions = rows[:, 0] if form.matchings else rows  # type: ignore[assignment]
        return form, rows

    @contextmanager
    def seeded_generators(self) -> Iterator[None]:
        """Policies draw from global generators. Meanwhile those follow `reset`'s seed, and then go on as before."""
        if self._has_generators:
            yield
            return
        seed = int(self.rng.integers(2**32))
        torch = sys.modules["torch"].default_generator if "torch" in sys.modules else None
        with _GLOBAL_GENERATORS:
            before = random.getstate(), np.random.get_state(), torch.get_state() if torch else None
            random.seed(seed)
            np.random.seed(seed)
            if torch:
                torch.manual_seed(seed)
            self._has_generators = True
            try:
                yield
            finally:
                self._has_generators = False
                random.setstate(before[0])
                np.random.set_state(before[1])
                if torch:
                    torch.set_state(before[2])

    def _form_of(self, chosen: Any, shape: tuple[int, ...]) -> ActionForm:
        """A policy that names no action space shows its form by its answer."""
        is_by_edge = getattr(chosen, "ndim", isinstance(chosen, list | tuple)) > len(shape)
        fits = is_by_edge and len(chosen[0] if shape else chosen) == self._batch.form.edge_count
        return action_form(self._batch.switch, "edges") if fits else self._batch.form
