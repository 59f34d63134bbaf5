"""Checks on vectors with one number for each edge."""

import numpy as np
from numpy.typing import ArrayLike

from qswitch_env.common.arrays import Floats
from qswitch_env.errors import QSwitchError, brief
from qswitch_env.switch import Switch

_LARGEST = 1e100


def by_edge(switch: Switch, values: ArrayLike, name: str = "weights") -> Floats:
    try:
        vector = np.array(values, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise QSwitchError(f"{name} is {brief(values)}; give one number for each edge") from None
    if vector.shape != (len(switch.edges),):
        raise QSwitchError(
            f"{name}: {vector.size} given for {len(switch.edges)} edges; give one for each edge, in a flat list"
        )
    if not ((vector >= 0) & (vector <= _LARGEST)).all():
        raise QSwitchError(f"{name} is {brief(vector.tolist())}; each must be a number from 0 to {_LARGEST:g}")
    return vector
