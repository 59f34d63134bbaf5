"""Running LP solvers, the same way under PuLP 3 and PuLP 4."""

from collections.abc import Iterable
from typing import Any

import highspy
import pulp

from qswitch_env.errors import QSwitchError, unknown

_PRIMAL = 4  # new costs and new columns both leave the last basis feasible
HIGHS_OPTIONS = {
    "primal_feasibility_tolerance": 1e-10,
    "presolve": "off",
    "solver": "simplex",
    "simplex_strategy": _PRIMAL,
}


class SolverError(QSwitchError):
    """An LP solver gave no optimal, feasible answer."""


def pulp_solver(solver: Any = None) -> Any:
    """HiGHS in this process, a PuLP solver by its name, or the solver given."""
    if solver is None:
        return pulp.HiGHS(msg=False, **HIGHS_OPTIONS)
    if not isinstance(solver, str):
        return solver
    if solver not in pulp.listSolvers():
        raise QSwitchError(unknown("solver", solver, pulp.listSolvers()))
    chosen = pulp.getSolver(solver, msg=False)
    if not chosen.available():
        raise QSwitchError(f"solver {solver} is not installed; install it, or use HiGHS")
    return chosen


def linear_sum(terms: Iterable[tuple[pulp.LpVariable, float]]) -> pulp.LpAffineExpression:
    """Built in one step, which is several times quicker than `lpSum` and `lpDot`."""
    return getattr(pulp.LpAffineExpression, "from_list", pulp.LpAffineExpression)(list(terms))


def solve_with_pulp(problem: pulp.LpProblem, solver: Any) -> None:
    try:
        outcome = problem.solve(solver)
    except pulp.PulpSolverError as error:
        raise SolverError(f"solver {solver.name} failed ({error}); try another") from error
    if isinstance(outcome, int):  # PuLP 3, whose own status calls a run that hit a limit optimal
        optimal, status = problem.sol_status == pulp.LpSolutionOptimal, pulp.LpSolution[problem.sol_status]
    else:
        optimal, status = outcome.status == pulp.LpSolveStatus.Optimal, outcome.status.name
    if not optimal:
        raise SolverError(f"solver {solver.name} found no optimum (status: {status}); lift its limits, or try another")


def new_highs() -> highspy.Highs:
    """An empty model for column generation, which PuLP 3 cannot solve again warm."""
    model = highspy.Highs()
    for option, value in {"output_flag": False, "dual_feasibility_tolerance": 1e-10, **HIGHS_OPTIONS}.items():
        model.setOptionValue(option, value)
    return model


def run_highs(model: highspy.Highs) -> Any:
    """Solve from the last basis, or afresh if that fails, and return the solution."""
    for _ in range(2):
        model.run()
        status = model.getModelStatus()
        if status == highspy.HighsModelStatus.kOptimal:
            return model.getSolution()
        model.clearSolver()
    raise SolverError(f"HiGHS found no optimum (status: {model.modelStatusToString(status)}); try another solver")
