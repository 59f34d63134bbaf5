"""Slow links: policy iteration, against a separate solver's values and against plain sweeps."""

import _thread
import signal
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from oracles import wide_switches
from scipy.sparse import diags_array, eye_array, kron
from scipy.sparse.linalg import spsolve

from baselines import at_load, exact_capacity, solve_mdp, solve_occupancy_lp
from baselines.exact.backlog import capped_mdp, estimate
from baselines.exact.backlog.capped_mdp import solve_capped
from baselines.exact.solver import value_iteration
from baselines.exact.solver.lattice import Lattice
from baselines.exact.solver.policy_steps import PolicySteps
from qswitch_env import SCENARIOS, Switch

CHAIN = SCENARIOS["fibre"]
RING = Switch(
    map(tuple, ["ab", "bc", "ac"]), generation=[0.316, 0.046, 0.026], decoherence=[0.114, 0.005, 0.023],
    buffer=[4, 1, 2], demand=[0.0046, 0.005, 0.0062], swap_success=0.5,
)  # fmt: skip
STAR = Switch(
    map(tuple, ["ab", "bc", "bd"]), generation=[0.431, 0.132, 0.092, 0.087], decoherence=[0.001, 0.002, 0.036, 0.001],
    buffer=[4, 1, 4, 1], demand=[0.0155, 0.0087, 0.025], swap_success=0.5,
)  # fmt: skip


def slowed(switch, factor):
    return switch.replace(**{key: getattr(switch, key) / factor for key in ("generation", "decoherence", "demand")})


@pytest.fixture
def at_cap(monkeypatch):
    def solve(switch, cap, max_sweeps=2000, has_room=True):
        monkeypatch.setattr(capped_mdp, "first_caps", lambda *_: np.full(len(switch.edges), cap))
        monkeypatch.setattr(capped_mdp, "remainder_after", lambda *_: 0)
        monkeypatch.setattr(capped_mdp, "_least_telling_cap", lambda *_: 0)
        monkeypatch.setattr(capped_mdp, "_has_room_for_steps", lambda *_: has_room)
        found = solve_capped.__wrapped__(switch, 1e-4, max_sweeps, 2.0)
        assert found.settled
        return found.bounds

    return solve


@pytest.mark.parametrize(
    ("switch", "capacity", "by_cap"),
    [
        (CHAIN, 1.16961, {10: 4.141, 30: 5.73}),
        (RING, 1.15804, {10: 4.816, 16: 5.88}),
        (STAR, 1.17875, {6: 3.141, 10: 4.127}),
    ],
)
def test_the_values_of_a_separate_solver(at_cap, switch, capacity, by_cap):
    assert exact_capacity(switch).value == pytest.approx(capacity, abs=1e-5)
    for cap, least in by_cap.items():
        assert at_cap(switch, cap) == pytest.approx((least, least), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("switch", "least", "sweeps"),
    # Rounding alone, such as that of BLAS on one thread or two, moves the second case between 1,000 and 1,700 sweeps.
    [(CHAIN, 5.823, 1500), (slowed(SCENARIOS["bottleneck"], 10_000), None, 2500)],
)
def test_slow_hardware_takes_few_sweeps_at_every_cap(switch, least, sweeps):
    found = solve_capped(switch, 5e-4 if least else 0.05, sweeps, 2.0)
    assert found.settled
    assert not least or found.bounds == pytest.approx((least, least), abs=1e-3)


@settings(max_examples=25)
@given(switch=wide_switches(max_nodes=3, max_edges=2, ages=True))
def test_policy_iteration_agrees_with_plain_sweeps(switch):
    if exact_capacity(switch).value > 0:
        loaded = at_load(switch, 0.3)
        stepped = solve_capped(loaded, 0.01, 3000, 2.0)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(capped_mdp, "_has_room_for_steps", lambda *_: False)
            patch.setattr(capped_mdp, "first_caps", lambda *_: np.array(stepped.caps))
            patch.setattr(capped_mdp, "remainder_after", lambda *_: 0)
            swept = solve_capped(loaded, 0.01, 10**5, 1.9)
        assert stepped.settled and swept.settled
        assert max(stepped.bounds[0], swept.bounds[0]) <= min(stepped.bounds[1], swept.bounds[1]) + 1e-9


def test_sweeps_take_over_where_steps_fail(at_cap, monkeypatch):
    usual = at_cap(SCENARIOS["bottleneck"], 6)
    monkeypatch.setattr(PolicySteps, "evaluate", lambda *_: False)
    assert at_cap(SCENARIOS["bottleneck"], 6, 10**5) == pytest.approx(usual, rel=1e-4)


def test_the_gain_and_the_capacity_of_very_slow_hardware_take_few_sweeps():
    slow, slower = slowed(SCENARIOS["mixed"], 1e4), slowed(SCENARIOS["mixed"], 1e5)
    gain, capacities = (
        solve_mdp(slow, [3, 1, 2], max_sweeps=3000),
        [exact_capacity(each, max_sweeps=20_000) for each in (slow, slower)],
    )
    assert gain.converged and all(capacity.converged for capacity in capacities)
    assert gain.value == pytest.approx(
        solve_occupancy_lp(slowed(SCENARIOS["mixed"], 300), [3, 1, 2]).value * 0.03, rel=2e-3
    )
    assert capacities[0].value == pytest.approx(capacities[1].value, rel=1e-4)  # both are at the limit of short slots


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "has_steps"), [(0.05, True), (0.025, False)])
def test_the_memory_stays_within_its_limit(monkeypatch, limit, has_steps):
    switch, sizes, choose = SCENARIOS["ghz"], [], PolicySteps.choose
    solve_capped(switch, 0.5, 2000, 2.0)  # compiles
    monkeypatch.setattr(PolicySteps, "choose", lambda self: sizes.append(len(self._policy)) or choose(self))
    tracemalloc.start()
    found = solve_capped(switch, 5e-4, 10**5, limit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found.caps, max(sizes) == len(found.values.relative)) == ((30,) * 3, has_steps)
    assert limit / 3 < peak / 1e9 < limit


def test_ctrl_c_ends_a_solve_at_once(request, monkeypatch):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    sweep, bursts = value_iteration.sweep, []

    def interrupted(mdp, rewards, values, tolerance, unit, sweeps):
        bursts.append((sweeps - 1) * len(values.relative))
        if len(bursts) == 3:
            _thread.interrupt_main()
        return sweep(mdp, rewards, values, tolerance, unit, sweeps)

    monkeypatch.setattr(value_iteration, "sweep", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve_capped(RING, 1e-6, 10**6, 2.0)
    assert (len(bursts), max(bursts) < 10**7) == (3, True)  # machine code hears no signal, so it must return often


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bottleneck", "fibre", "ghz"])
def test_the_estimate_foresees_the_work_of_the_larger_caps(name):
    optima = capped_mdp.rising_caps(SCENARIOS[name], 5e-4, 10**5, 2.0)
    work = sum(estimate._seconds(optimum, len(optimum.values.relative)) for optimum in optima)
    assert work / 2 < estimate.solve_cost(SCENARIOS[name], 2.0) < 2 * work


def test_multigrid_converges_to_the_direct_solution():
    def queue(length, up, down):
        moves = diags_array([np.full(length - 1, down), np.full(length - 1, up)], offsets=[-1, 1])
        return diags_array(moves.sum(axis=1)) - moves

    matrix = (kron(queue(40, 0.1, 0.13), eye_array(31)) + kron(eye_array(40), queue(31, 0.02, 0.05))).tocsr()
    matrix += 1e-3 * eye_array(40 * 31)
    given, found = np.random.default_rng(0).random(40 * 31), np.zeros(40 * 31)
    lattice = Lattice(np.array([0.1, 0.02]), np.broadcast_to([0.13, 0.05], (40, 31, 2)), 1e-3)
    for _ in range(25):
        found += lattice.solve(given - matrix @ found)
    assert found == pytest.approx(spsolve(matrix, given), rel=1e-4)
