"""Stable-Baselines3's `predict` for a scheduler, on one observation or a batch."""

import copy
from typing import Any

import numpy as np

from qswitch_env.common.arrays import Array
from qswitch_env.engine.actions import action_form, checked_matching
from qswitch_env.engine.states import checked_observations
from qswitch_env.errors import QSwitchError, brief


class RowSchedulers:
    """A scheduler and its copies, one for each row of a batch of observations."""

    def __init__(self, first: Any) -> None:
        self._schedulers = [first]
        self._episodes = 0
        if not getattr(first, "_was_reset", False):
            first.reset(0)

    def predict(self, observation: Array, episode_start: Array | None) -> Array:
        first = self._schedulers[0]
        switch, form = first.switch, action_form(first.switch, getattr(first, "actions", None))
        rows = checked_observations(switch, observation)
        starts = np.ravel(False if episode_start is None else episode_start)
        if len(starts) not in (1, len(rows)):
            raise QSwitchError(f"episode_start is {brief(episode_start)}; give one flag for each of {len(rows)} rows")
        actions, nodes = [], len(switch.nodes)
        for index, (row, start) in enumerate(zip(rows, np.broadcast_to(starts, len(rows)), strict=True)):
            chosen = self._for_row(index, start).schedule(row[:nodes], row[nodes:])
            actions.append(form.encode(checked_matching(switch, chosen)))
        return np.stack(actions) if np.ndim(observation) == 2 else actions[0]

    def _for_row(self, index: int, new_episode: bool) -> Any:
        if index == len(self._schedulers):
            first = self._schedulers[0]
            shared = {id(self): self, id(first.switch): first.switch}
            self._schedulers.append(copy.deepcopy(first, shared))
            new_episode = True
        if new_episode:
            self._episodes += 1
            self._schedulers[index].reset(self._episodes)
        return self._schedulers[index]
