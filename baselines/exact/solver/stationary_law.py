"""Stationary laws of the entanglements under fixed rules.

Arrays are rules × states. `landings` hold the state that a rule's service leaves, and `backward` the nodes' matrices,
transposed.
"""

import math
from collections.abc import Sequence

import numpy as np

from baselines.common.node_chain import NodeChain
from baselines.exact.solver.factored import DAMPING, Axes, Values, build_axes, expect, new_values, staying_chances
from baselines.exact.solver.krylov import Bicgstab
from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.engine.compilation import kernel

_BALANCED, _ROUNDING = 1e-13, 2e-15
_REDUCTION, _MOST_PRODUCTS = 1e-7, 2000


def backward_axes(chains: Sequence[NodeChain]) -> Axes:
    return build_axes([chain._replace(moves=chain.moves.T.tocsr()) for chain in chains])


def landings_of(chains: Sequence[NodeChain], nodes: Sequence[int]) -> Ints:
    """By state of the entanglements, the one that is left when each of `nodes` spends one."""
    sizes = [len(chain.spent) for chain in chains]
    by_node = np.indices(sizes).reshape(len(sizes), -1)
    for v in nodes:
        by_node[v] = chains[v].spent[by_node[v]]
    return np.asarray(np.ravel_multi_index(tuple(by_node), sizes))


def stationary_law(backward: Axes, landing: Array, max_sweeps: int, sweeps_first: int) -> Floats | None:
    """Of one rule, from the empty switch; None if it does not settle. BiCGSTAB helps every `sweeps_first` sweeps."""
    law, work = np.zeros(len(landing)), new_values(len(landing))
    law[0], since_help = 1, 0
    burst = min(max_sweeps, sweeps_first, math.ceil(5e6 / len(law)))
    # On slow hardware little moves in a slot, so that a small imbalance says less.
    tolerance = float(np.clip(1e-9 * leaving_chances(backward, landing[None]).min(), _ROUNDING, _BALANCED))
    for _ in range(max_sweeps // burst):
        if _settle(backward, landing[None], law, work, tolerance, burst):
            return law
        since_help += burst
        if since_help >= sweeps_first:
            since_help = 0
            balance(backward, landing[None], law[None], work, _REDUCTION, _MOST_PRODUCTS)
    return None


def leaving_chances(backward: Axes, landings: Array) -> Floats:
    """Roughly: service is taken to change the state for sure, and a state that is never left gets 1."""
    leaving = 1 - staying_chances(backward, len(backward.sizes)) * (landings == np.arange(landings.shape[1]))
    return np.where(leaving > 0, leaving, 1)


def balance(backward: Axes, landings: Array, laws: Floats, work: Values, reduction: float, most_products: int) -> None:
    """Bring `laws` nearer to balance, in place."""

    def outflow(masses: Floats) -> Floats:
        _move(backward, landings, masses, work)
        return np.subtract(masses, work.after_service, out=work.spare)

    leaving, solver = leaving_chances(backward, landings).ravel(), Bicgstab(laws.size)
    np.negative(outflow(laws.ravel()), out=solver.residual)
    if solver.solve(outflow, lambda residual: residual / leaving, reduction * solver.norm(), most_products):
        laws += solver.solution.reshape(laws.shape)
        np.abs(laws, out=laws)
    laws /= laws.sum(axis=1, keepdims=True)


@kernel
def _move(backward: Axes, landings: Array, laws: Floats, work: Values) -> None:
    """The laws a slot later, into `work.after_service`. `expect` turns the rules from the last axis to the first."""
    rules, states = landings.shape
    work.relative[:] = 0
    for rule in range(rules):
        for state in range(states):
            work.relative[landings[rule, state] * rules + rule] += laws[rule * states + state]
    expect(backward, work)


@kernel
def _settle(backward: Axes, landings: Array, law: Floats, work: Values, tolerance: float, most: int) -> bool:
    for _ in range(most):
        _move(backward, landings, law, work)
        imbalance = 0.0
        for state in range(len(law)):
            change = work.after_service[state] - law[state]
            imbalance += abs(change)
            law[state] += DAMPING * change
        if imbalance < tolerance:
            return True
    return False
