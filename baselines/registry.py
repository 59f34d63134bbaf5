"""The computed schedulers, by name."""

from collections.abc import Callable
from typing import Any, NamedTuple

from baselines.fixed_weight import sweep_cost
from baselines.frames import DEFAULT_FRAME, frame_code
from baselines.heuristics import Greedy, MaxWeight, RandomMaximal
from baselines.lp_scheduler import FEW_EDGES, LpScheduler
from baselines.mdp_scheduler import MdpScheduler
from baselines.optimal import OptimalScheduler
from baselines.price import PriceScheduler
from baselines.value_iteration import MEMORY_LIMIT
from qswitch_env.errors import QSwitchError, unknown
from qswitch_env.loading import SwitchSource, load_switch
from qswitch_env.scheduler import Scheduler
from qswitch_env.switch import Switch


def _per_count(seconds: float) -> Callable[[Switch, int], float]:
    return lambda switch, frame: seconds * (len(switch.nodes) + len(switch.edges))


def _lp_cost(switch: Switch, frame: int) -> float:
    edges = len(switch.edges)
    return 2e-8 * edges + (2e-6 if edges <= FEW_EDGES else 3e-4 + 3e-6 * edges * (1 + len(switch.nodes) / 200)) / frame


class Baseline(NamedTuple):
    about: str
    kind: Callable[..., Scheduler]
    fixed: dict[str, Any]
    options: tuple[str, ...]
    slot_cost: Callable[[Switch, int], float]  # rough seconds a slot, given the frame; see `sweep_seconds`


BASELINES = {
    "optimal": Baseline(
        "least backlog: the exact MDP over entanglements and requests",
        OptimalScheduler,
        {},
        ("memory_limit",),
        _per_count(5e-8),
    ),
    "mdp": Baseline(
        "throughput-optimal: the fixed-weight MDP, solved again each frame",
        MdpScheduler,
        {},
        ("frame", "memory_limit"),
        lambda switch, frame: 1e-6 + 80 * sweep_cost(switch) / frame,
    ),
    "mdp-online": Baseline(
        "the same MDP, with one value-iteration sweep a slot",
        MdpScheduler,
        {"online": True},
        ("memory_limit",),
        lambda switch, frame: 1e-6 + 1.5 * sweep_cost(switch),
    ),
    "price": Baseline("MaxWeight less a price on each entanglement", PriceScheduler, {}, (), _per_count(8e-8)),
    "maxweight": Baseline("the maximum-weight matching of servable edges", MaxWeight, {}, (), _per_count(2e-8)),
    "greedy": Baseline("longest queue first", Greedy, {}, (), _per_count(1.5e-8)),
    "random": Baseline("a random maximal matching of servable edges", RandomMaximal, {}, (), _per_count(1.5e-8)),
    "lp": Baseline("the paper's LP scheduler", LpScheduler, {}, ("frame", "solver"), _lp_cost),
    "lp23": Baseline(
        "its 2/3-scaled variant, without odd sets", LpScheduler, {"scaled": True}, ("frame", "solver"), _lp_cost
    ),
}


def make_scheduler(
    name: str,
    switch: SwitchSource,
    *,
    frame: int | str = DEFAULT_FRAME,
    solver: Any = None,
    memory_limit: float = MEMORY_LIMIT,
    actions: str | None = None,
) -> Scheduler:
    """A computed scheduler by name. Each takes the options that concern it, and ignores the others.

    Args:
        frame: slots between plans, or "adaptive" (`lp`, `lp23`, `mdp`).
        solver: a PuLP solver or its name (`lp`, `lp23`).
        memory_limit: in GB (`mdp`, `mdp-online`, `optimal`).
        actions: the environment's action form, for `predict`.
    """
    if name not in BASELINES:
        raise QSwitchError(unknown("agent", name, BASELINES))
    frame_code(frame)
    baseline = BASELINES[name]
    given = {"frame": frame, "solver": solver, "memory_limit": memory_limit}
    options = {key: given[key] for key in baseline.options}
    return baseline.kind(load_switch(switch), actions=actions, **baseline.fixed, **options)
