"""From hardware figures to per-slot probabilities."""

import math

from qswitch_env.common.values import checked_positive


def from_hardware(*, rate_hz: float, coherence_time: float, slot_length: float) -> dict[str, float]:
    """Per-slot probabilities from hardware figures.

    Args:
        rate_hz: entanglements a second, as a Poisson process of which a slot keeps at most one.
        coherence_time: the mean of their exponential lifetimes, in seconds; `math.inf` for no decay.
        slot_length: in seconds.

    Returns:
        Keywords for `Switch` or `load_switch`: "generation", 1 − exp(−rate × slot), and "decoherence",
        1 − exp(−slot / coherence time).
    """
    slot = checked_positive("slot_length", slot_length)
    rate = 0.0 if rate_hz == 0 else checked_positive("rate_hz", rate_hz)
    lifetime = math.inf if coherence_time == math.inf else checked_positive("coherence_time", coherence_time)
    return {"generation": -math.expm1(-rate * slot), "decoherence": -math.expm1(-slot / lifetime)}
