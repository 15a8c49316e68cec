"""The certified methods for delay models."""

import subprocess
import sys

import control as ct
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    adjusting,
    assert_same_response,
    benchmark,
    direct,
    evaluated,
    gains,
    grid,
    peak_error,
    random_delayed,
    random_plain,
    seeds,
)

import control_mor_ext as mor
from control_mor_ext.reduction.delay import generalised_gramians

timebases = pytest.mark.parametrize("dt", [0, 0.5])


def other_delays(G):
    return [np.array(delays[: len(G.tau)]) for delays in ([0, 1], [1, 4], [7, 2], [30, 11])]


@pytest.mark.filterwarnings("ignore:.*use hinf_reduce")  # advice, where the bound is loose
@given(seeds)
@timebases
@pytest.mark.parametrize("method", ["truncate", "matchdc"])
def test_bound_holds_for_every_delay(dt, method, seed):
    G = random_delayed(seed, dt)
    for Gr, info in zip(*mor.balred(G, [0, 1, 2], method, return_info=True), strict=True):
        assert (type(Gr), Gr.dt, Gr.rate, info.bound_on) == (type(G), dt, G.rate, "peak")
        assert_array_equal(Gr.tau, G.tau)
        assert info.stable
        assert mor.is_stable(Gr)
        assert max(peak_error(G, Gr, tau=tau) for tau in other_delays(G)) <= info.bound
        assert method == "truncate" or peak_error(G, Gr, [0.0]) < 1e-10


@given(seeds)
@timebases
def test_coprime_factors_and_their_bound(dt, seed):
    G = random_delayed(seed, dt, unstable=True, n=4)
    try:
        with adjusting():
            Gr, info = mor.coprime_balred(G, 2, return_info=True)
    except mor.ReductionError:
        with pytest.raises(mor.ReductionError, match="infeasible"):
            mor.coprime_balred(G, 2, solver="lmi")
        return
    omega, p = grid(G, 300), G.noutputs
    full, small = (evaluated(factors, omega) for factors in info.factors)
    assert gains(full - small).max() <= info.bound
    assert gains(full).max() <= 1 + 1e-9
    assert all(map(mor.is_stable, info.factors))
    for model, factors in ((G, full), (Gr, small)):
        ratio = factors[:, :p] @ np.linalg.inv(factors[:, p:])
        assert_allclose(ratio, direct(model, omega), rtol=1e-6, atol=1e-7)


def test_left_factors_and_dead_time():
    G = mor.examples.yoo()
    N, M = mor.coprime_factors(G, "left")
    omega = grid(G, 100)
    n, m = evaluated(N, omega), evaluated(M, omega)
    assert_allclose(n / m, direct(G, omega), atol=1e-9)
    assert gains(np.concatenate([n, m], 2)).max() <= 1 + 1e-9
    late = mor.with_delay(ct.tf(1, [1, 2, -1, -2]), 0.2)
    N, M = mor.coprime_factors(late)
    assert_allclose(N(1j) / M(1j), late(1j))
    assert mor.coprime_balred(late, 2).input_delay == 0.2


@given(seeds)
def test_low_frequency_bound_holds_at_dc(seed):
    G = random_delayed(seed, 0.5)
    G = mor.feedback(mor.with_delay(G, 1), 1e-3 * np.ones(G.shape[::-1])) if seed % 2 else G
    with adjusting():
        Gr, info = mor.lowfreq_balred(G, 2, epsilon=[0.05, 1, 30][seed % 3], return_info=True)
    assert np.linalg.norm(np.atleast_2d(G.dcgain() - Gr.dcgain()), 2) <= info.bound
    assert (info.bound_on, info.stable) == ("dc", mor.is_stable(Gr))


@pytest.mark.slow
def test_search_for_epsilon_beats_fixed_values():
    G, omega = mor.examples.du_ding(), np.linspace(0, 0.05, 200)
    Gr, info = mor.lowfreq_balred(G, 1, band=(0, 0.05), return_info=True)
    fixed = [peak_error(G, mor.lowfreq_balred(G, 1, epsilon=e), omega) for e in (0.01, 0.1, 1, 10)]
    assert_allclose(info.estimate, peak_error(G, Gr, omega), rtol=1e-2)
    assert info.estimate <= min(fixed) * 1.001
    assert info.stable


REDUCERS = {
    "continuous": (0, False, mor.balred, {}),
    "discrete": (1, False, mor.balred, {}),
    "lowfreq": (1, False, mor.lowfreq_balred, {"epsilon": 0.5}),
    "coprime": (0, True, mor.coprime_balred, {}),
}


@pytest.mark.parametrize("kind", REDUCERS)
@pytest.mark.parametrize("seed", range(6))
def test_riccati_reaches_the_lmi_optimum(kind, seed):
    dt, unstable, reduce, options = REDUCERS[kind]
    G = random_delayed(seed, dt, unstable, n=4)
    with adjusting():
        fast, slow = (
            reduce(G, 2, solver=s, return_info=True, **options)[1] for s in ("riccati", "lmi")
        )
    assert_allclose((fast.hsv**2).sum(), (slow.hsv**2).sum(), rtol=0.01)


def test_values_of_a_scalar_model_in_closed_form():
    """For x' = -a x + b x(t - tau) + u both Gramians are 1 / (2 (a - |b| / sqrt(1 - m)))."""
    G = mor.delay_ss(-3, -1.6, 1, 1, 0, 1, rate=0.36)
    assert_allclose(mor.hsvd(G), [0.5], rtol=1e-6)


@given(seeds)
@timebases
def test_result_does_not_depend_on_coordinates(dt, seed):
    G = random_delayed(seed, dt, n=4)
    T = np.eye(4) + 0.3 * np.random.default_rng(seed).standard_normal((4, 4))
    A, *Ad = (np.linalg.solve(T, M @ T) for M in (G.A0, *G.Ad))
    other = mor.delay_ss(A, Ad, np.linalg.solve(T, G.B), G.C @ T, G.D, G.tau, dt, rate=G.rate)
    assert_same_response(mor.balred(G, 2), mor.balred(other, 2), 1e-4)


def test_start_is_found_in_bad_channel_coordinates_near_the_limit():
    rng = np.random.default_rng(3)
    A, F, G = (
        -np.diag(np.logspace(0, 2, 12)),
        rng.standard_normal((12, 5)),
        rng.standard_normal((5, 12)),
    )
    F *= 0.98 / ct.linfnorm(ct.ss(A, F, G, 0))[0]
    model = mor.delay_ss(A, F @ G, np.ones(12), np.ones(12), 0, 1)
    Gr, info = mor.balred(model, 4, solver="riccati", return_info=True)
    assert peak_error(model, Gr) <= info.bound


@pytest.mark.parametrize("solver", ["riccati", "lmi"])
def test_loop_of_dead_time_and_feedback(solver):
    plant = random_plain(4, 7)[0, 0]
    loop = mor.feedback(mor.with_delay(plant * (0.7 / ct.linfnorm(plant)[0]), 1.3))
    Gr, info = mor.balred(loop, 3, solver=solver, return_info=True)
    omega = np.linspace(0, 60, 6000)
    assert gains(evaluated(loop, omega) - evaluated(Gr, omega)).max() <= info.bound < 0.5
    assert mor.is_stable(Gr)


def test_parallel_and_series_delays():
    first, second = (mor.with_delay(random_plain(seed, 5)[0, 0], seed) for seed in (1, 2))
    for G in (first + second, first * second, mor.with_delay(random_delayed(5)[0, 0], 1, 2)):
        Gr, info = mor.balred(G, 3, solver="riccati", return_info=True)
        omega = grid(G, 3000)
        assert gains(evaluated(G, omega) - evaluated(Gr, omega)).max() <= info.bound


def test_error_energy_under_a_varying_delay():
    base = mor.examples.random_delay(8, 2)
    G = mor.delay_ss(base.A0, base.Ad, base.B, base.C, 0, 1, rate=0.5)
    Gr, info = mor.balred(G, 3, return_info=True)
    t = np.linspace(0, 30, 601)
    u = np.array([np.sin(0.3 * t), np.cos(2 * t)]) * (t < 20)
    full, small = (
        M.forced_response(t, u, delay=lambda t: 1 + 0.5 * np.sin(t)).outputs for M in (G, Gr)
    )
    assert 0 < np.linalg.norm(full - small) <= info.bound * np.linalg.norm(u)


def test_controller_for_the_reduced_plant_stabilises_the_full_one():
    G = mor.examples.yoo()
    plant = mor.coprime_balred(G, 3).to_ss(3)
    K = ct.lqr(plant.A, plant.B, plant.C.T @ plant.C, 1)[0]
    L = ct.lqe(plant.A, plant.B, plant.C, 1, 1)[0]
    controller = ct.ss(plant.A - plant.B @ K - L @ plant.C, L, K, 0)
    assert not mor.is_stable(G)
    assert mor.is_stable(mor.feedback(G, controller))


@pytest.mark.parametrize(
    ("name", "tau", "order", "error", "bound"),
    [
        ("build", 0.1, 10, 0.176, 1.88),
        ("CDplayer", 0.01, 12, 2.5e-6, 1.6e-5),
        ("heat-cont", 1, 5, 1.1e-4, 1.7e-4),
        ("iss", 0.5, 20, 0.0152, 0.179),
    ],
)
@pytest.mark.slow
def test_delayed_benchmark_loops(name, tau, order, error, bound):
    G = mor.examples.delayed_loop(benchmark(name)[0], tau)
    Gr, info = mor.balred(G, order, return_info=True)
    peak, measured = mor.norm(G, "inf"), mor.norm(G - Gr, "inf")
    assert mor.is_stable(Gr)
    assert measured <= info.bound <= bound * peak
    assert measured <= 1.2 * error * peak
    solved = max(peak_error(G, Gr, part) for part in np.split(np.geomspace(0.01, 1e4, 300), 10))
    assert solved <= min(info.bound, 1.001 * measured)


@pytest.mark.parametrize(("n", "rank"), [(200, 3), (60, 60)])
def test_larger_models(n, rank):
    G = mor.examples.random_delay(n, rank)
    Gr, info = mor.balred(G, 10, return_info=True)
    assert peak_error(G, Gr, grid(G, 100)) <= info.bound <= 0.25 * mor.norm(G, "inf")
    assert_allclose(info.hsv, mor.hsvd(G))
    assert_allclose(info.bound, 2 * info.hsv[10:].sum(), rtol=1e-6)


@pytest.mark.parametrize("solver", ["riccati", "lmi"])
def test_infeasible_inequalities_name_the_alternatives(solver):
    with pytest.raises(mor.ReductionError, match=r"infeasible.*interp_reduce.*coprime_balred"):
        mor.balred(mor.delay_ss(-1, -2, 1, 1, 0, 0.1), 1, solver=solver)
    hopeless = mor.delay_ss(
        np.diag([-1, -1]), np.diag([0, 2]), [1, 0], [1, 1], 0, 1
    ) + mor.delay_ss([[-1, 0], [0, 1]], [[0, 0], [1, 0]], [1, 0], [0, 1], 0, 2)
    with pytest.raises(mor.ReductionError, match=r"infeasible.*interp_reduce"):
        mor.coprime_balred(hopeless, 1, solver=solver)


def test_lmi_refuses_a_large_model():
    with pytest.raises(mor.ReductionError, match=r"hours.*riccati"):
        mor.balred(mor.examples.random_delay(150, 2), 5, solver="lmi")


def test_cvxpy_is_not_imported_and_nothing_is_printed():
    script = (
        "import sys, control_mor_ext as mor; mor.balred(mor.examples.du_ding(), 1);"
        "print(*(name in sys.modules for name in ('cvxpy', 'matio', 'pandas')))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert (done.stdout.split()[:2], done.stderr) == (["False", "False"], "")


@pytest.mark.slow
def test_tol_chooses_among_the_values_of_epsilon():
    G = mor.examples.du_ding()
    info = mor.lowfreq_balred(G, band=(0, 1), tol=0.2, return_info=True)[1]
    assert (info.order, info.bound <= 0.2) == (1, True)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_bar_shows_on_a_terminal_only(terminal, capsys, monkeypatch):
    monkeypatch.setattr("control_mor_ext.progress._QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    mor.balred(mor.examples.du_ding(), 1)
    assert ("Gramians" in capsys.readouterr().err) == terminal


@pytest.mark.parametrize("method", [mor.balred, mor.coprime_balred])
def test_an_lmi_starts_the_iteration_if_nothing_else_does(method, monkeypatch):
    G = mor.examples.random_delay(6, 2)
    usual = method(G, 3, return_info=True, solver="riccati")[1]
    monkeypatch.setattr(generalised_gramians, "find_start", lambda *arguments: None)
    rescued = method(G, 3, return_info=True)[1]
    assert (rescued.hsv**2).sum() == pytest.approx((usual.hsv**2).sum(), rel=0.02)
    assert rescued.bound_on == usual.bound_on
