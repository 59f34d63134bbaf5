"""The quantum switch: its model, its Gymnasium environments, and simulation. Importing it registers the ids."""

import gymnasium

from qswitch_env.catalogue.loading import load_switch
from qswitch_env.catalogue.scenarios import SCENARIO_BY_ID, SCENARIOS
from qswitch_env.envs.random_envs import RANDOM_ENTRY_POINTS, RANDOM_ID, RandomSwitchEnv, RandomSwitchVectorEnv
from qswitch_env.envs.random_switches import random_switch
from qswitch_env.envs.single import EPISODE_SLOTS, QuantumSwitchEnv
from qswitch_env.envs.specs import ENTRY_POINTS
from qswitch_env.envs.vector import QuantumSwitchVectorEnv
from qswitch_env.errors import InputWarning, QSwitchError, SchedulerError, TooLargeError
from qswitch_env.physics.fidelity import request_fidelity
from qswitch_env.physics.hardware import from_fibre, from_hardware
from qswitch_env.schedulers.adapters import as_scheduler
from qswitch_env.schedulers.base import Scheduler
from qswitch_env.simulation.metrics import Metrics, paired_difference, summarize
from qswitch_env.simulation.runner import simulate
from qswitch_env.switch import Switch
from qswitch_env.tasks import TASKS

__all__ = [
    "SCENARIOS",
    "TASKS",
    "InputWarning",
    "Metrics",
    "QSwitchError",
    "QuantumSwitchEnv",
    "QuantumSwitchVectorEnv",
    "RandomSwitchEnv",
    "RandomSwitchVectorEnv",
    "Scheduler",
    "SchedulerError",
    "Switch",
    "TooLargeError",
    "as_scheduler",
    "from_fibre",
    "from_hardware",
    "load_switch",
    "paired_difference",
    "random_switch",
    "request_fidelity",
    "simulate",
    "summarize",
]

for _id, _scenario in SCENARIO_BY_ID.items():
    gymnasium.register(_id, **ENTRY_POINTS, max_episode_steps=EPISODE_SLOTS, kwargs={"switch": _scenario})  # type: ignore[arg-type]
gymnasium.register(RANDOM_ID, **RANDOM_ENTRY_POINTS, max_episode_steps=EPISODE_SLOTS)  # type: ignore[arg-type]


def _drawing(switch: Switch) -> tuple[bytes, dict[str, int]]:
    from qswitch_env.display.drawing import as_png  # Matplotlib is slow to import

    return as_png(switch)


# A notebook shows a switch as its drawing. This is set here, since drawing imports `Switch` and not the reverse.
Switch._repr_png_ = _drawing  # type: ignore[attr-defined]
