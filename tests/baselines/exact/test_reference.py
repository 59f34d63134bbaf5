"""Values from a separate solver, and closed forms."""

import numpy as np
import pytest

from baselines import availability, exact_capacity, least_backlog, lp_bound, make_scheduler, solve_mdp
from qswitch_env import SCENARIOS, Switch, simulate, summarize

# capacity, gain with unit weights, MaxWeight's backlog
EXACT = {
    "triangle": (1.4471944, 0.4341583, 1.54),
    "bottleneck": (1.2242865, 0.2999997, 7.48),
    "mixed": (1.2367345, 0.455983, 6.72),
    "k4": (1.2235995, 0.5873278, 6.66),
    "pentagon": (1.3333084, 1.9999626, 2.87),
}
AVAILABILITIES = [
    (0.1, 0.005, 5, 0.802480809, 0.927055918),
    (0.1, 0.005, 25, 0.841177658, 0.972483229),
    (0.1, 0.01, 5, 0.762694343, 0.890134761),
    (0.1, 0.01, 25, 0.781381736, 0.918505243),
    (0.3, 0.015, 5, 0.834499651, 0.949758761),
    (0.3, 0.015, 25, 0.860710241, 0.981632726),
    (0.3, 0.03, 5, 0.797255679, 0.918171276),
    (0.3, 0.03, 25, 0.80841896, 0.937881861),
    (0.5, 0.025, 5, 0.868957727, 0.970721867),
    (0.5, 0.025, 25, 0.88355421, 0.989790302),
    (0.5, 0.05, 5, 0.835300382, 0.945868979),
    (0.5, 0.05, 25, 0.840390208, 0.957783134),
]


@pytest.mark.parametrize("name", EXACT)
def test_capacity_gain_and_maxweight(name):
    capacity, gain, backlog = EXACT[name]
    for solution, exact in (
        (exact_capacity(name), capacity),
        (solve_mdp(name, np.ones(len(SCENARIOS[name].edges))), gain),
    ):
        assert solution.converged
        assert solution.bounds == pytest.approx((exact, exact), abs=1e-6)
    metrics = summarize(simulate(name, make_scheduler("maxweight", name), 5_000_000))
    assert metrics.backlog == pytest.approx(backlog, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "exact", "tolerance"),
    [
        ("mixed", 5.246, 2e-3),
        ("triangle", 1.531, 5e-4),
        ("bottleneck", 3.8535, 5e-4),
        ("ghz", 4.461, 2e-3),
        ("hub", 3.547, 1e-3),
        ("expiry", 4.098, 1e-3),
    ],
)
def test_least_backlog(name, exact, tolerance):
    solution = least_backlog(name, tolerance=tolerance)
    low, high = solution.bounds
    assert solution.converged
    assert solution.value == pytest.approx(exact, rel=1e-3)
    assert low <= exact * 1.0002 <= high * 1.0004 < low * 1.01


@pytest.mark.parametrize(("generation", "decoherence", "buffer", "plain", "scaled"), AVAILABILITIES)
def test_availability(generation, decoherence, buffer, plain, scaled):
    assert availability(generation, decoherence, buffer) == pytest.approx(plain, abs=1e-9)
    assert availability(generation, decoherence, buffer, scaled=True) == pytest.approx(scaled, abs=1e-9)


@pytest.mark.parametrize("success", [1, 0.6])
def test_one_slot_lifetimes(success):
    values = {"decoherence": 1, "buffer": 2, "demand": 1, "swap_success": success}
    edge = Switch([(0, 1)], generation=[0.7, 0.4], **values)
    assert exact_capacity(edge).value == pytest.approx(success * 0.7 * 0.4, rel=1e-6)
    triangle = Switch([(0, 1), (0, 2), (1, 2)], generation=0.6, **values)
    assert 3 * exact_capacity(triangle).value == pytest.approx(success * (3 * 0.6**2 - 2 * 0.6**3), rel=1e-6)


def test_the_continuous_time_limit():
    """Vardoyan, Guha, Nain and Towsley, arXiv 1903.04420."""
    rates, decay, buffer, step = np.array([1, 0.6]), 0.1, 3, 0.001
    others = (rates.sum() - rates)[:, None]
    shares = np.cumprod(rates[:, None] / (others + decay * np.arange(1, buffer + 1)), axis=1)
    assert (shares * others).sum() / (1 + shares.sum()) == pytest.approx(0.568865, abs=1e-6)
    switch = Switch([(0, 1)], generation=step * rates, decoherence=step * decay, buffer=buffer, demand=1)
    assert solve_mdp(switch, [1]).value / step == pytest.approx(0.568906, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "capacity", "bound", "weights", "gain", "backlog", "fidelity"),
    [
        ("ghz", 1.218111, 1.3793103, [3, 1, 2], 1.1503011, 5.5747, 1),
        ("hub", 1.210146, 1.2195122, [3, 1], 2.682224, 4.5598, 1),
        ("expiry", 1.238023, 1.25, [3, 1], 1.0452655, 12.7, 0.9391),
    ],
)
def test_the_wider_scenarios(name, capacity, bound, weights, gain, backlog, fidelity):
    found = exact_capacity(name).value, lp_bound(name), solve_mdp(name, weights).value
    assert found == pytest.approx((capacity, bound, gain), abs=1e-6)
    metrics = summarize(simulate(name, make_scheduler("maxweight", name), 10_000_000))
    assert (metrics.backlog, metrics.fidelity) == (pytest.approx(backlog, rel=0.06), pytest.approx(fidelity, abs=1e-3))
    loaded = SCENARIOS[name].scaled(0.97 * capacity)
    assert summarize(simulate(loaded, make_scheduler("price", loaded), 6_000_000)).stable
