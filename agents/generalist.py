"""`generalist`: one shipped network for any switch. It needs no torch."""

from functools import cache

from agents.checkpoints import AGENT_FILE, FORMAT_VERSION, SHIPPED, read_arrays
from agents.scheduler import LearnedScheduler
from qswitch_env.common.arrays import Array
from qswitch_env.common.storage import read_json
from qswitch_env.loading import SwitchSource, load_switch

GENERALIST = SHIPPED / "generalist"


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
