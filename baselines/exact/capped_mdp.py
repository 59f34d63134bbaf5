"""The MDP of least backlog: entanglements and requests, with each request queue cut at a cap.

Requests beyond the cap are dropped at no cost, so every cap gives a lower bound on the true optimum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from baselines.common.node_chain import request_matrix
from baselines.exact.capacity import exact_capacity
from baselines.exact.factored import Action, FactoredMdp, Values, build_mdp, expect, new_values
from baselines.exact.fixed_weight import node_matrices, state_count
from baselines.exact.value_iteration import check_memory, iterate, log, sweep_seconds, within_memory
from baselines.lp.linear_program import lp_bound
from qswitch_env.common.arrays import Floats, Ints
from qswitch_env.engine.actions import Matching, list_matchings
from qswitch_env.errors import QSwitchError, TooLargeError
from qswitch_env.switch import Switch

TOLERANCE = 5e-4
_FIRST_CAP, _CAP_GROWTH, _LARGEST_CAP = 5, 1.3, 2000
_INSTEAD = "the price scheduler"


@dataclass(frozen=True, eq=False)
class CappedOptimum:
    mdp: FactoredMdp
    values: Values
    matchings: tuple[Matching, ...]
    cap: int
    bounds: tuple[float, float]  # on the least backlog at this cap
    remainder: float  # an estimate of what still larger caps would add
    settled: bool


def likely_cap(switch: Switch, memory_limit: float) -> int:
    """About where the value will settle. Refuses a switch that is too large or overloaded."""
    if not switch.demand.any():
        return _FIRST_CAP
    _check_fits(switch, _cap_for(switch, min(_load(lp_bound(switch)), 0.6)), memory_limit)
    capacity = exact_capacity(switch, memory_limit=memory_limit).bounds[0]
    if capacity <= 1:
        raise QSwitchError(
            f"optimal: the load is {_load(capacity):.3g}, so no scheduler has a finite backlog; lower the demand"
        )
    cap = _cap_for(switch, _load(capacity))
    _check_fits(switch, cap, memory_limit)
    return cap


def solve_cost(switch: Switch, memory_limit: float) -> float:
    """Rough seconds on one core."""
    cap = likely_cap(switch, memory_limit)
    axes, spread = len(switch.nodes) + len(switch.edges), 1 if switch.requests == "bernoulli" else 3
    return 100 * cap * spread * sweep_seconds(_states(switch, cap), axes, len(_matchings(switch)))


@lru_cache(maxsize=2)
@within_memory
def solve_capped(switch: Switch, tolerance: float, max_sweeps: int, memory_limit: float) -> CappedOptimum:
    """Raise the cap until what larger caps would add, judged by the shrinking steps, is within `tolerance`."""
    likely_cap(switch, memory_limit)
    matchings = _matchings(switch)
    actions = [_action(switch, matching) for matching in matchings]
    cap, history, values, shape = _FIRST_CAP, [0.0], None, ()
    while True:
        caps = _caps(switch, cap)
        requests = [request_matrix(switch.requests, *edge) for edge in zip(switch.demand, caps, strict=True)]
        mdp = build_mdp(
            [*node_matrices(switch), *requests], actions, range(len(switch.nodes), len(switch.nodes) + len(caps))
        )
        start = None if values is None else _stretched(values.relative.reshape(shape), mdp.axes.sizes)
        shape, values = tuple(mdp.axes.sizes), new_values(_states(switch, cap))
        values.relative[:] = 0 if start is None else start
        label = f"least backlog of {switch.name}, cap {cap}"
        gain = iterate(mdp, np.zeros(len(actions)), values, label, tolerance / 5, max_sweeps, unit=math.inf)
        history.append(abs(gain.value))
        log.info("%s: %.5g", label, history[-1])
        remainder = _remainder(history, tolerance)
        settled = gain.converged and remainder <= tolerance * history[-1]
        larger = math.ceil(cap * _CAP_GROWTH)
        if settled or not gain.converged or not _fits(switch, larger, memory_limit):
            expect(mdp.axes, values)
            bounds = max(0.0, -gain.bounds[1]), max(0.0, -gain.bounds[0])
            return CappedOptimum(
                mdp=mdp,
                values=values,
                matchings=matchings,
                cap=cap,
                bounds=bounds,
                remainder=remainder,
                settled=settled,
            )
        cap = larger


def _remainder(history: list[float], tolerance: float) -> float:
    """The rest of a geometric series. Caps grow geometrically and tails fall faster, so it errs high."""
    if len(history) < 3:
        return math.inf
    before, last = np.diff(history[-3:]).tolist()
    if last <= tolerance * history[-1] / 2:
        return max(last, 0.0)
    return last * last / (before - last) if before > last and len(history) > 3 else math.inf


def _action(switch: Switch, matching: Matching) -> Action:
    """An attempt always takes both entanglements, and takes the request if its swap succeeds."""
    nodes, first_edge = switch.ends[list(matching)].ravel().tolist(), len(switch.nodes)
    swaps: list[Sequence[tuple[float, list[int]]]] = [
        ((switch.swap_success[e], [first_edge + e]), (1 - switch.swap_success[e], [])) for e in matching
    ]
    outcomes = [
        (math.prod(chance for chance, _ in swap), nodes + [axis for _, axes in swap for axis in axes])
        for swap in product(*swaps)
    ]
    return Action(nodes + [first_edge + e for e in matching], [outcome for outcome in outcomes if outcome[0] > 0])


def _stretched(relative: Floats, sizes: Ints) -> Floats:
    """The last cap's values as a start for the next."""
    return np.pad(relative, [(0, new - old) for new, old in zip(sizes, relative.shape, strict=True)], "edge").ravel()


def _matchings(switch: Switch) -> tuple[Matching, ...]:
    """Those of edges with demand: the other queues stay empty."""
    return tuple(matching for matching in list_matchings(switch) or () if switch.demand[list(matching)].all())


def _load(capacity: float) -> float:
    return 1 / capacity if capacity else math.inf


def _cap_for(switch: Switch, load: float) -> int:
    return min(math.ceil((4 if switch.requests == "bernoulli" else 5) / (1 - load)), 10**6)


def _caps(switch: Switch, cap: int) -> list[int]:
    return [cap if demand else 0 for demand in switch.demand]


def _states(switch: Switch, cap: int) -> int:
    return state_count(switch) * (cap + 1) ** int(np.count_nonzero(switch.demand))


def _check_fits(switch: Switch, cap: int, memory_limit: float) -> None:
    what = f"the least-backlog MDP of {switch.name}, with queues up to {cap},"
    check_memory(what, _states(switch, cap), memory_limit, _INSTEAD, arrays=5)
    if cap > _LARGEST_CAP or list_matchings(switch) is None or len(switch.nodes) + len(switch.edges) > 62:
        raise TooLargeError(f"{what} is past the solver's reach; use {_INSTEAD}")


def _fits(switch: Switch, cap: int, memory_limit: float) -> bool:
    try:
        _check_fits(switch, cap, memory_limit)
    except TooLargeError:
        return False
    return True
