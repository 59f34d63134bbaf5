"""How one queue moves after service. Given what was served, all the queues move independently."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import bdtrc, pdtrc

from qswitch_env.common.arrays import Floats

_NEGLIGIBLE = 1e-18


def loss_tail(level: int, decoherence: float) -> Floats:
    """Entry k is P(at least k of `level` entanglements decay), for as long as that is not negligible."""
    mean = level * decoherence
    most = min(level, int(mean + 12 * np.sqrt(mean) + 40))
    return np.append(1, bdtrc(np.arange(most), level, decoherence))


def entanglement_matrix(generation: float, decoherence: float, buffer: int) -> csr_array:
    """P(next level | level after service): decoherence, then an arrival, which a full buffer loses."""
    rows, columns, chances = [], [], []
    for level in range(buffer + 1):
        lost = -np.diff(loss_tail(level, decoherence), append=0)
        losses = np.flatnonzero(lost > _NEGLIGIBLE)
        for arrived, chance in ((0, 1 - generation), (1, generation)):
            rows.append(np.full(len(losses), level))
            columns.append(np.minimum(level - losses + arrived, buffer))
            chances.append(chance * lost[losses])
    matrix = csr_array((np.concatenate(chances), (np.concatenate(rows), np.concatenate(columns))), (buffer + 1,) * 2)
    matrix.eliminate_zeros()
    return matrix


def request_matrix(process: str, demand: float, cap: int) -> csr_array:
    """P(next queue | queue after service), where requests beyond `cap` are dropped."""
    counts = np.arange(cap)
    if process == "bernoulli":
        more_than = demand * (counts == 0)
    else:
        more_than = pdtrc(counts, demand) if process == "poisson" else (demand / (1 + demand)) ** (counts + 1)
    at_least = np.append(1, np.where(more_than > 1e-14, more_than, 0))
    matrix = np.zeros((cap + 1, cap + 1))
    for queue in range(cap + 1):
        matrix[queue, queue:] = -np.diff(at_least[: cap + 1 - queue], append=0)
    return csr_array(matrix)
