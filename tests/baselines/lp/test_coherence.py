import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import entanglement_chain, long_run_law, node_law, probabilities, switches

from baselines import availability, coherence_factor, decompose, reference_chain, smallest_buffer, solve_lp


@given(probabilities(), probabilities(0.001), st.integers(1, 12), st.booleans())
def test_the_chain_equals_the_papers_transition_matrix(generation, decoherence, buffer, scaled):
    service, matrix = generation * (2 / 3 if scaled else 1), np.zeros((buffer + 1, buffer + 1))
    for level in range(buffer + 1):
        for after, chance in ((level, 1 - service), (max(level - 1, 0), service)):
            for landing, p in node_law(after, generation, decoherence, buffer).items():
                matrix[level, landing] += chance * p
    assert reference_chain(generation, decoherence, buffer, scaled=scaled) == pytest.approx(
        long_run_law(matrix), abs=1e-9
    )


@given(probabilities(), probabilities(0.001), st.booleans())
def test_availability_rises_with_the_buffer_to_its_limit(generation, decoherence, scaled):
    values = [
        availability(generation, decoherence, size, scaled=scaled) for size in (1, 2, 3, 5, 10, 40, 400, math.inf)
    ]
    assert (np.diff(values) >= -1e-12).all()
    assert values[-2] == pytest.approx(values[-1], abs=1e-12 if decoherence else 0.01)


def test_convergence_is_at_least_exponential():
    gaps = np.array([availability(0.1, 0.005, math.inf) - availability(0.1, 0.005, size) for size in range(5, 26)])
    assert (gaps > 0).all()
    assert (gaps[1:] / gaps[:-1] < 0.7).all()


@given(switches(max_nodes=3), st.booleans(), st.integers(0, 99))
def test_the_lemma_holds_in_the_exact_stationary_law(switch, scaled, seed):
    weights = np.random.default_rng(seed).integers(1, 4, len(switch.edges))
    mixture = decompose(switch, solve_lp(switch, weights, scaled=scaled).rates)
    states, matrix = entanglement_chain(switch, list(zip(mixture.probabilities, mixture.matchings, strict=True)))
    law, stocked = long_run_law(matrix), np.array(states) > 0
    single = [
        availability(*node, scaled=scaled)
        for node in zip(switch.generation, switch.decoherence, switch.buffer, strict=True)
    ]
    for u, v in switch.ends:
        assert law[stocked[:, u] & stocked[:, v]].sum() >= single[u] + single[v] - 1 - 1e-9


def test_the_guarantee_on_the_scenarios():
    assert [round(coherence_factor(name), 2) for name in ("triangle", "bottleneck", "mixed")] == [0.59, 0.01, 0.09]
    assert coherence_factor("triangle", scaled=True) == pytest.approx(2 * 0.918171276 - 1)


@pytest.mark.parametrize("gamma", [0, 0.3, 0.5, 0.6, 0.68, 0.7])
def test_smallest_buffer_equals_a_scan(gamma):
    reaching = [size for size in range(1, 60) if max(2 * availability(0.1, 0.005, size) - 1, 0) >= gamma]
    assert smallest_buffer(0.1, 0.005, gamma) == min(reaching, default=None)
