"""The ranges of the values that a network was trained on, and the warning for a switch outside them."""

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from qswitch_env.common.arrays import Floats
from qswitch_env.errors import InputWarning
from qswitch_env.switch import Switch

_VALUES = ("generation", "decoherence", "buffer", "cutoff", "swap_success")


def ranges_of(switches: Sequence[Switch]) -> dict[str, list[float]]:
    """The least and the largest of each value, rounded outwards to one digit."""
    found = {name: np.concatenate([_finite(switch, name) for switch in switches]) for name in _VALUES}
    return {
        name: [_one_digit(values.min(), up=False), _one_digit(values.max(), up=True)]
        for name, values in found.items()
        if len(values)
    }


def warn_if_outside(ranges: Mapping[str, Sequence[float]], switch: Switch, network: str) -> None:
    outside = []
    for name, (low, high) in ranges.items():
        values = _finite(switch, name)
        if len(values) and not low <= values.min() <= values.max() <= high:
            outside.append(f"{name} {values.min() if values.min() < low else values.max():g} (not {low:g} to {high:g})")
    if outside:
        message = f"{switch.name} has {' and '.join(outside)}, unlike all that {network} was trained on"
        warnings.warn(f"{message}; it may do badly there, so compare it with price", InputWarning, stacklevel=3)


def _finite(switch: Switch, name: str) -> Floats:
    values = np.asarray(getattr(switch, name), np.float64)
    return values[np.isfinite(values)]


def _one_digit(value: float, up: bool) -> float:
    unit = 10.0 ** math.floor(math.log10(value or 1))
    return float(f"{(math.ceil if up else math.floor)(round(value / unit, 9)) * unit:.1g}")
