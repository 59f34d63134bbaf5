"""PPO for the quantum switch. Only training and `SwitchVecEnv` import torch."""

from typing import TYPE_CHECKING, Any

from agents.shipped.loading import load_agent, load_generalist

if TYPE_CHECKING:
    from agents.vec_env import SwitchVecEnv

__all__ = ["SwitchVecEnv", "load_agent", "load_generalist"]


def __getattr__(name: str) -> Any:
    if name != "SwitchVecEnv":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from agents.vec_env import SwitchVecEnv

    return SwitchVecEnv
