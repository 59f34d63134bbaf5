"""Trained agents as schedulers: a run's, a scenario's, or `generalist`. Loading them needs no torch."""

import os
from functools import cache
from pathlib import Path

from agents.network.scheduler import LearnedScheduler
from agents.shipped.checkpoints import AGENT_FILE, FORMAT_VERSION, load_checkpoint, read_arrays
from qswitch_env.catalogue.loading import SwitchSource, load_switch
from qswitch_env.catalogue.scenarios import same_hardware, scenario_of
from qswitch_env.common.arrays import Array
from qswitch_env.common.storage import read_json
from qswitch_env.errors import QSwitchError
from qswitch_env.switch import Switch

SHIPPED = Path(__file__).parent
GENERALIST = SHIPPED / "generalist"


def shipped_folder(switch: Switch) -> Path:
    scenario = scenario_of(switch)
    if scenario is None:
        raise QSwitchError(
            f"ppo: agents are shipped for the scenarios only, and {switch.name} differs from them; "
            "use generalist, or run `qswitch train` and name the run's folder as the agent"
        )
    return SHIPPED / scenario


def load_agent(
    switch: SwitchSource, folder: str | os.PathLike[str] | None = None, *, actions: str | None = None
) -> LearnedScheduler:
    """A trained agent. Loading it needs no torch and runs no pickle.

    Args:
        switch: anything that `qswitch_env.load_switch` takes. It must be the one that it was trained on, at any
            demand.
        folder: a run of `qswitch train`; by default the agent shipped for the scenario.
        actions: the environment's action form, for `predict`.

    Returns:
        A `Scheduler`, for `simulate` or the environment.
    """
    switch = load_switch(switch)
    place = shipped_folder(switch) if folder is None else Path(folder)
    checkpoint = load_checkpoint(place)
    if not same_hardware(checkpoint.switch, switch):
        raise QSwitchError(
            f"{place}: the agent was trained on another switch ({checkpoint.switch.name}), whose graph or "
            f"hardware differs from this {switch.name}; train one for it"
        )
    return checkpoint.scheduler(actions)


@cache
def generalist_arrays() -> dict[str, Array]:
    document = read_json(GENERALIST / AGENT_FILE, FORMAT_VERSION, ("weights", "sha256", "settings"))
    return read_arrays(GENERALIST, document, document["settings"]["width"])


def load_generalist(switch: SwitchSource, *, actions: str | None = None) -> LearnedScheduler:
    """The network that was trained on random switches, for any switch.

    Args:
        switch: anything that `qswitch_env.load_switch` takes. The network reads its hardware and its demand.
        actions: the environment's action form, for `predict`.

    Returns:
        A `Scheduler`, for `simulate` or the environment.
    """
    return LearnedScheduler(load_switch(switch), generalist_arrays(), "generalist", actions=actions)
