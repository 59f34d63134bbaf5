"""What is computed rather than learned: the paper's LP schedulers, exact MDPs, capacity and heuristics."""

from baselines.capacity import exact_capacity, in_capacity_region
from baselines.coherence import availability, coherence_factor, reference_chain, smallest_buffer
from baselines.decomposition import decompose
from baselines.fixed_weight import solve_mdp
from baselines.linear_program import lp_bound, solve_lp
from baselines.occupancy import solve_occupancy_lp
from baselines.optimal import least_backlog
from baselines.regions import capacity_slice
from baselines.registry import make_scheduler
from baselines.value_iteration import Solution

__all__ = [
    "Solution",
    "availability",
    "capacity_slice",
    "coherence_factor",
    "decompose",
    "exact_capacity",
    "in_capacity_region",
    "least_backlog",
    "lp_bound",
    "make_scheduler",
    "reference_chain",
    "smallest_buffer",
    "solve_lp",
    "solve_mdp",
    "solve_occupancy_lp",
]
