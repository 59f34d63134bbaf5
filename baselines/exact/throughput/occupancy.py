"""The paper's LP over occupancy measures: a second way to the fixed-weight gain, for tiny switches."""

from functools import reduce
from typing import Any

import numpy as np
import pulp
from numpy.typing import ArrayLike
from scipy import sparse

from baselines.common.solvers import SolverError, linear_sum, pulp_solver, solve_with_pulp
from baselines.common.weights import by_edge
from baselines.exact.solver.factored import is_tight
from baselines.exact.solver.stationary_law import landings_of
from baselines.exact.solver.value_iteration import MEMORY_LIMIT, Solution, check_memory, within_memory
from baselines.exact.throughput.fixed_weight import FIXED_WEIGHT, node_chains, state_count, warn_unless_converged
from qswitch_env.catalogue.loading import SwitchSource, load_switch
from qswitch_env.common.values import checked_positive
from qswitch_env.engine.actions import list_matchings
from qswitch_env.errors import TooLargeError

_BYTES_PER_TERM = 300


@within_memory
def solve_occupancy_lp(
    switch: SwitchSource,
    weights: ArrayLike,
    *,
    solver: Any = None,
    tolerance: float = 1e-5,
    memory_limit: float = MEMORY_LIMIT,
) -> Solution:
    """The gain of `solve_mdp` by a second method: max Σ r(s, M) x(s, M) over stationary x.

    Args:
        switch: anything that `qswitch_env.load_switch` takes.
        weights: the worth of a served request, by edge; 0 or more.
        solver: a PuLP solver or its name; by default HiGHS, in this process.
        tolerance: how close the bounds must lie, relatively, to count as converged.
        memory_limit: in GB. A larger problem raises `TooLargeError`.

    Returns:
        The gain in weight a slot. The lower bound is x's value, and the upper comes from the duals.
    """
    switch, tolerance = FIXED_WEIGHT.checked(load_switch(switch)), checked_positive("tolerance", tolerance)
    gains = by_edge(switch, weights) * switch.swap_success
    states, matchings = state_count(switch), list_matchings(switch)
    terms = states**2 * len(matchings or switch.edges)
    check_memory(
        f"the occupancy LP of {switch.name}", states, memory_limit, "value iteration", extra=terms * _BYTES_PER_TERM
    )
    if matchings is None:
        raise TooLargeError(f"{switch.name} has too many matchings for the occupancy LP; use value iteration")
    unit = float(gains.max()) or 1.0

    chains = node_chains(switch)
    shape = tuple(len(chain.spent) for chain in chains)
    levels = np.indices(shape).reshape(len(shape), -1).T
    origins: list[int] = []
    landings: list[int] = []
    rewards: list[float] = []
    for matching in matchings:
        nodes = [v for e in matching for v in switch.members[e]]
        allowed = np.flatnonzero(levels[:, nodes].all(axis=1))
        origins += allowed.tolist()
        landings += landings_of(chains, nodes)[allowed].tolist()
        rewards += [float(gains[list(matching)].sum()) / unit] * len(allowed)
    transitions = sparse.csr_array(reduce(sparse.kron, [chain.moves for chain in chains]))[landings]
    balance = sparse.csr_array((sparse.eye_array(states, format="csr")[origins] - transitions).T)

    problem = pulp.LpProblem("occupancy", pulp.LpMinimize)
    x = [problem.add_variable(f"x{i:08}", lowBound=0) for i in range(len(origins))]
    problem += linear_sum((variable, -reward) for variable, reward in zip(x, rewards, strict=True))
    problem += pulp.lpSum(x) == 1
    # One balance equation follows from the others, and is left out. The rest are scaled up, because
    # solvers drop tiny coefficients.
    scale = 1e4
    for state in range(1, states):
        row = balance[[state]]
        flow = linear_sum((x[i], scale * term) for i, term in zip(row.indices.tolist(), row.data.tolist(), strict=True))
        problem += flow == 0, f"balance{state}"
    chosen = pulp_solver(solver)
    if isinstance(solver, str) and isinstance(chosen, pulp.COIN_CMD):
        chosen.options = ["scaling off"]  # with its own scaling on top, CBC stops 5% short and calls that optimal
    solve_with_pulp(problem, chosen)

    occupancy = np.array([variable.value() or 0.0 for variable in x])
    if (residual := np.abs(balance @ occupancy).max()) > 1e-6:
        raise SolverError(f"the solver breaks a balance equation by {residual:.2g}; use value iteration")
    duals = [0.0, *(problem.get_constraint_by_name(f"balance{state}").pi or 0.0 for state in range(1, states))]
    # Any h gives an upper bound, so try both signs that solvers give their duals.
    upper = min(float((rewards + sign * scale * (duals @ balance)).max()) for sign in (1, -1)) * unit
    value = float(occupancy @ rewards) * unit
    low, high = sorted((value, upper))
    solution = Solution(value, (low, high), is_tight(low / unit, high / unit, tolerance, 1.0), states)
    warn_unless_converged("the gain", solution)
    return solution
