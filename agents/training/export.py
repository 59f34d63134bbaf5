"""A trained agent as a Stable-Baselines3 zip."""

import io
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from sb3_contrib import MaskablePPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule

from agents.policy import SharedPolicy
from agents.settings import Settings
from agents.shipped.checkpoints import Checkpoint
from agents.training.model_arrays import restore_arrays
from agents.training.ours import as_trained, policy_arguments
from agents.training.stock import stock_envs, stock_model
from agents.vec_env import SwitchVecEnv
from qswitch_env import QuantumSwitchVectorEnv
from qswitch_env.common.storage import write_atomically

_PPO_SETTINGS = {
    "n_steps", "batch_size", "n_epochs", "gamma", "gae_lambda", "clip_range", "ent_coef", "vf_coef", "max_grad_norm",
}  # fmt: skip


def export_sb3(checkpoint: Checkpoint, path: Path) -> None:
    """Write a zip for the algorithm's `load`, or for ours `MaskablePPO.load`. It acts in the default action form."""
    archive, settings = io.BytesIO(), checkpoint.settings
    if isinstance(settings, Settings):
        model = _as_maskable_ppo(checkpoint, settings)
    else:
        model = stock_model(settings, stock_envs(settings, partial(QuantumSwitchVectorEnv, switch=checkpoint.switch)))
    model.num_timesteps = checkpoint.selected_steps
    restore_arrays(model.policy, checkpoint.arrays)
    model.save(archive)
    write_atomically(path, archive.getvalue())


def _as_maskable_ppo(checkpoint: Checkpoint, settings: Settings) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="You have specified a mini-batch size")
        model: Any = MaskablePPO(
            SharedPolicy,
            SwitchVecEnv(as_trained(checkpoint.switch)),
            learning_rate=LinearSchedule(settings.learning_rate, 0.0, 1.0),
            policy_kwargs=policy_arguments(checkpoint.switch, settings, checkpoint.features_version),
            device="cpu",
            **settings.model_dump(include=_PPO_SETTINGS) | {"gamma": min(settings.gamma, 0.9999)},
        )
    model.set_logger(Logger(None, []))
    return model
