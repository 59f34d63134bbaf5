"""The forms of an observation: raw or bounded, alone or with the action mask."""

from typing import Any

import numpy as np
from gymnasium import spaces

from qswitch_env.common.arrays import Array
from qswitch_env.engine.states import observation_bounds
from qswitch_env.errors import QSwitchError, unknown
from qswitch_env.switch import Switch

FORMS = ("counts", "bounded")
MASK_KEYS = {"tianshou": ("obs", "mask"), "rllib": ("observations", "action_mask")}
_HALF_WAY_QUEUE = 10


class ObservationForm:
    """Turns raw observations, a row for each copy, into those that the agent sees."""

    def __init__(self, switch: Switch, mask_size: int, name: str = "counts", with_mask: str | None = None) -> None:
        if name not in FORMS:
            raise QSwitchError("observation: " + unknown("form", name, FORMS))
        if with_mask not in (None, *MASK_KEYS):
            raise QSwitchError("with_mask: " + unknown("layout", with_mask, MASK_KEYS))
        self.name, self.with_mask = name, with_mask
        self._mask_type: Any = np.float32 if with_mask == "rllib" else np.bool_
        self._mask_size = mask_size
        self._queues = slice(len(switch.nodes), len(switch.nodes) + len(switch.edges))
        self._top = observation_bounds(switch).astype(np.float32)
        self._top[self._queues] = 2.0**63  # no queue can reach it; infinity makes Gymnasium's checker warn

    def space(self) -> spaces.Space[Any]:
        box = spaces.Box(0, self._top if self.name == "counts" else np.ones_like(self._top), dtype=np.float32)
        if self.with_mask is None:
            return box
        parts = box, spaces.Box(0, 1, (self._mask_size,), self._mask_type)
        return spaces.Dict(dict(zip(MASK_KEYS[self.with_mask], parts, strict=True)))

    def of(self, raw: Array, masks: Array) -> Any:
        seen = raw
        if self.name == "bounded":
            seen, queues = raw / self._top, raw[..., self._queues]
            seen[..., self._queues] = queues / (queues + _HALF_WAY_QUEUE)
        if self.with_mask is None:
            return seen
        parts = seen, masks.astype(self._mask_type)
        return dict(zip(MASK_KEYS[self.with_mask], parts, strict=True))
