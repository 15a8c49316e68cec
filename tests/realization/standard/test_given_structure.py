"""Stiff supports, odd units, factors and exact coefficients: what was given is kept."""

from fractions import Fraction
from functools import reduce
from operator import mul

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.signal import butter, sosfreqz
from support import data_file, evaluated, gains

import control_mor_ext as mor
from control_mor_ext import exp, limits, s


@pytest.mark.parametrize("penalty", [1e12, 1e20, 1e28, 1e36])
def test_a_stiff_support(penalty):
    G = mor.second_order_ss(np.eye(2), 0.1 * np.eye(2), [[penalty, -1], [-1, 1]], [0, 1], [0, 1])
    pair = np.sort_complex(np.roots([1, 0.1, 1]))
    assert mor.is_stable(G) and len(G.poles()) == 4
    assert_allclose(np.sort_complex(G.poles()[np.abs(G.poles()) < 10]), pair)
    assert_allclose([G.dcgain(), mor.norm(G, "inf")], [1, 10 / np.sqrt(1 - 0.05**2)])
    Gr, info = mor.balred(G, 2, return_info=True)
    assert_allclose(np.sort_complex(Gr.poles()), pair)
    assert info.bound < 1e-9


@pytest.mark.parametrize("penalty", [1e20, 1e36])
@pytest.mark.parametrize(
    ("n", "stiff_damping"), [(12, 0), (12, 1e-3), pytest.param(320, 1e-3, marks=pytest.mark.slow)]
)
def test_a_penalty_gives_the_model_without_that_coordinate(n, stiff_damping, penalty):
    K = n**2 * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    K[0, 0], x = penalty, np.linspace(0, 1, n)
    matrices = (
        sp.eye_array(n).tocsc(),
        (0.1 * sp.eye_array(n) + stiff_damping * K).tocsc(),
        K.tocsc(),
    )
    G = mor.second_order_ss(*matrices, x, x)
    held = mor.second_order_ss(*(M[1:, 1:] for M in matrices), x[1:], x[1:])
    (Gr, info), omega = mor.balred(G, 4, return_info=True), np.linspace(0, 20, 200)
    assert_allclose(Gr(1j * omega), mor.balred(held, 4)(1j * omega), rtol=1e-3)
    assert np.abs(held(1j * omega) - Gr(1j * omega)).max() <= 1.001 * info.error


@pytest.mark.parametrize("unit", [1e-40, 1e-16, 1e40])
def test_the_units_between_two_blocks(unit):
    A = [[-1, -1, 0, 0], [1, 0, 0, 0], [0, unit, -2, -2], [0, 0, 1, 0]]
    G, plain = ct.ss(A, [1, 0, 0, 0], [0, 0, 0, 1 / unit], 0), ct.ss(ct.tf(1, [1, 3, 5, 4, 2]))
    assert_allclose(mor.hsvd(G), ct.hsvd(plain))
    assert_allclose(mor.norm(G), ct.norm(plain))


def test_the_sections_of_a_narrow_filter():
    rows = butter(6, 0.001, output="sos")
    sections = [
        ct.ss([-row[4:], [1, 0]], [1, 0], row[1:3] - row[0] * row[4:], row[0], 1) for row in rows
    ]
    G, (omega, values) = reduce(mul, sections), sosfreqz(rows, 200_000)
    assert_allclose(mor.norm(G, "inf"), 1, rtol=1e-8)
    assert_allclose(mor.norm(G) ** 2, np.trapezoid(np.abs(values) ** 2, omega) / np.pi, rtol=1e-6)
    assert_allclose(mor.hsvd(G)[0], 0.947, atol=5e-4)


@pytest.mark.parametrize(("n", "tiny"), [(2, 1e-35), (10, 1e-16)])
def test_an_entry_too_small_to_matter(n, tiny):
    A, ones = np.eye(n, k=1) - np.eye(n), np.ones((n, 1))
    closed = ct.ss(A + tiny * np.eye(n, k=1 - n), ones, ones.T, 0)
    assert_allclose(mor.gram(closed, "c"), la.solve_continuous_lyapunov(A, -ones @ ones.T), 1e-9)


def exact_value(coefficients, point):
    x, y, real, imag = Fraction(point.real), Fraction(point.imag), 0, 0
    for value in map(Fraction, coefficients):
        real, imag = real * x - imag * y + value, real * y + imag * x
    return complex(real, imag)


@pytest.mark.parametrize(
    ("design", "band"),
    [
        ((4, 4e-5), (0, 4e-4)),
        ((6, 2e-3), (0, 0.01)),
        ((6, 1 - 2e-3, "high"), (np.pi - 0.01, np.pi)),
        ((6, [0.1, 0.106], "band"), (0.31, 0.337)),
    ],
)
def test_coefficients_are_exact_numbers(design, band):
    top, bottom = butter(*design)
    points = np.exp(1j * np.linspace(*band, 1500))
    exact = [exact_value(top, z) / exact_value(bottom, z) for z in points]
    with pytest.warns(UserWarning, match="last bit .* sections"):
        G = mor.with_delay(ct.tf(top, bottom, 1))
    assert_allclose(G(points), exact, rtol=1e-7)
    assert_allclose(mor.norm(G, "inf"), np.abs(exact).max(), rtol=1e-4)


@pytest.mark.parametrize("poles", [[0, -1, -2], [0, -1, -2, -3, -4], [0, 0, -3, -5]])
def test_a_sampled_integrator_stays_one(poles, recwarn):
    G = ct.zpk([], poles, 1).sample(0.02)
    assert not mor.is_stable(G) and mor.norm(G, "inf", print_warning=False) == np.inf
    assert not recwarn


def test_no_integrator_or_undamped_mode_is_taken_for_a_filter(recwarn):
    rng = np.random.default_rng(0)
    for _ in range(60):
        turn = np.exp(1j * rng.uniform(0.3, 3))
        marginal = [[1], [1, 1], [1, 1, 1], [turn, turn.conjugate()]][rng.integers(4)]
        poles = [*marginal, *rng.uniform(-0.8, 0.8, rng.integers(1, 5))]
        assert not mor.is_stable(ct.tf(1, np.poly(poles).real, 1))
    assert not recwarn


def test_a_product_keeps_its_roots():
    k = np.arange(1, 21)
    G = reduce(mul, [i / (s + i) for i in range(1, 21)])
    assert_allclose(np.sort(-G.poles().real), k, rtol=1e-14)
    G = reduce(mul, [(s + i + 0.5) / (s + i) for i in range(1, 21)])
    assert_allclose([np.sort(-G.poles().real), np.sort(-G.zeros().real)], [k, k + 0.5], rtol=1e-9)
    assert_allclose(G(2j), np.prod((2j + k + 0.5) / (2j + k)), rtol=1e-12)


def test_a_typed_power_keeps_its_delay():
    G = 1 / (s + exp(-s)) ** 5
    assert_allclose(G.tau, [1])
    assert_allclose(mor.stable_delays(G, 10), [[0, np.pi / 2]], rtol=1e-12)


def test_a_repeated_undamped_pole_is_on_the_boundary():
    for G in (1 / (s**2 + 1) ** 2, ct.tf(1, [1, 0, 2, 0, 1])):
        with pytest.raises(mor.ReductionError, match="boundary at 1 rad/s"):
            mor.gram(G, "c", band=(0.5, 2))


@pytest.mark.parametrize("n", [30, 31, 120])
@pytest.mark.parametrize("count", [1, 41])
def test_a_hidden_undamped_mode_at_any_size(n, count):
    rates, points = np.arange(3.0, n + 1), 1j * np.linspace(1, 2, count)
    A = la.block_diag([[0, 1], [-1, 0]], np.diag(-rates))
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    G = mor.descriptor_ss(Q.T @ A @ Q, Q[2:].sum(axis=0), Q.sum(axis=0), 0)
    assert_allclose(G(points), (1 / np.add.outer(points, rates)).sum(axis=1), rtol=1e-9)


def test_a_bound_that_slow_poles_break_is_withdrawn():
    pytest.importorskip("matio")
    G = mor.load(data_file("matlab/slow_unstable_poles"), "G_light_pz_iff.G_fi")
    with pytest.warns(mor.ReductionWarning, match="broke the error bound"):
        Gr, info = mor.balred(G, 9, return_info=True)
    error = gains(evaluated(G, [1e-3]) - evaluated(Gr, [1e-3])).item()
    assert info._proof and error <= info.estimate


@pytest.mark.slow
def test_sparse_modal_truncation_among_modes_of_nearly_equal_weight():
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(601, 601))
    Gr = mor.modal_reduce(mor.descriptor_ss(A, np.eye(601, 1), np.eye(1, 601), 0), {3})
    assert_allclose(np.sort(-Gr.poles().real), 4 * np.sin(np.arange(1, 4) * np.pi / 1204) ** 2)


def test_a_rotated_chain_has_no_zeros():
    A = np.diag([-1.0, -2, -3]) + np.eye(3, k=-1)
    for seed in range(100):
        Q = np.linalg.qr(np.random.default_rng(seed).standard_normal((3, 3)))[0]
        assert mor.descriptor_ss(Q.T @ A @ Q, Q[0], Q[2], 0).zeros().size == 0


@pytest.mark.parametrize("penalty", [1e20, 1e28, 1e36])
def test_a_support_that_is_shaken(penalty):
    K = [[penalty, -1], [-1, 1]]
    G = mor.second_order_ss(np.eye(2), 0.1 * np.eye(2), K, [penalty, 0], [0, 1])
    points = 1j * np.linspace(0, 3, 31)
    Gr, info = mor.balred(G, 4 if penalty < 1e28 else 2, return_info=True)
    error = np.abs(Gr(points) - 1 / (points**2 + 0.1 * points + 1)).max()
    assert error < 1e-9 and error <= info.bound + 1e-13
    assert_allclose(mor.norm(G), np.sqrt(5))


def test_a_small_feedthrough_is_not_zero():
    def formula(x):
        return (
            (1e-5 * x + 1)
            * (1e-6 * x + 1)
            * (0.3 * x + 1)
            / (x + 1)
            / (10 * x + 1)
            / (0.25 * x + 1)
        )

    Gr, info = mor.relative_balred(formula(s), 2, return_info=True)
    omega = np.geomspace(1e-3, 1e10, 900)
    error = np.abs(evaluated(Gr, omega).ravel() / formula(1j * omega) - 1).max()
    assert 0.98 * info.bound < error <= info.bound < 0.1


def mass_on_support(penalty):
    """1 / (s^2 + 0.1 s + 1), as a finite-element program exports it."""
    K = [[penalty, -1], [-1, 1]]
    return mor.second_order_ss(np.eye(2), 0.1 * np.eye(2), K, [0, 1], [0, 1])


@pytest.mark.parametrize("penalty", [1e12, 1e22, 1e29, 1e36])
def test_a_support_in_a_delay_loop(penalty):
    C, t = 0.02 * exp(-s) / (s + 1), np.linspace(0, 10, 21)
    G, held = (mor.feedback(P * C) for P in (mass_on_support(penalty), 1 / (s**2 + 0.1 * s + 1)))
    assert mor.is_stable(G) and len(G.poles(right_of=-0.5)) == 4
    assert_allclose(mor.norm(G, "inf"), mor.norm(held, "inf"))
    assert_allclose(mor.step_response(G, t).y, mor.step_response(held, t).y, atol=1e-8)


@pytest.mark.parametrize("penalty", [1e12, 1e22, 1e29, 1e36])
def test_a_support_in_time(penalty):
    K, t = [[penalty, -1], [-1, 1]], np.arange(20) / 2
    G = mor.second_order_ss(np.eye(2), 0.1 * np.eye(2), K, [1, 1], [1, 1])
    expected = ct.step_response(ct.tf(1, [1, 0.1, 1]), t).y[0, 0]
    for model in (G, G.sample(0.5)):
        assert_allclose(mor.step_response(model, t).y[0, 0], expected, atol=1e-8)


@pytest.mark.parametrize(("damping", "stable"), [(0.1, True), (0, False), (-0.1, False)])
def test_the_damping_of_a_support_decides_its_stability(damping, stable):
    K = [[1e36, -1], [-1, 1]]
    G = mor.second_order_ss(np.eye(2), np.diag([damping, abs(damping)]), K, [0, 1], [0, 1])
    assert mor.is_stable(G / (s + 1)) == stable


@pytest.mark.parametrize("signals", ["everywhere", "shaken", "reaction"])
@pytest.mark.parametrize("penalty", [pytest.param(1e20, marks=pytest.mark.slow), 1e36])
def test_a_large_structure_with_signals_at_its_support(signals, penalty, monkeypatch):
    monkeypatch.setattr(limits, "AFFORDABLE_SPARSE", 20)
    monkeypatch.setattr(limits, "QUICKLY_SPLIT", 20)
    n, points = 40, 1j * np.linspace(0, 10, 50)
    K = n**2 * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    M, D = sp.eye_array(n).tocsc(), 0.5 * np.eye(n) + np.pad(1e-2 * K[1:, 1:].toarray(), (1, 0))
    K[0, 0], first, free = penalty, np.eye(n)[0], np.ones(n) - np.eye(n)[0]
    pairs = {"everywhere": (first + free,) * 2, "shaken": (penalty * first, free)}
    B, C = pairs.get(signals, (free, penalty * first))
    G = mor.second_order_ss(M, D, K.tocsc(), B, C)
    exact = [C @ np.linalg.solve(x**2 * M + x * D + K.toarray(), B) for x in points]
    Gr, info = mor.balred(G, 14, return_info=True)
    assert np.abs(Gr(points) - exact).max() <= 1.01 * info.error < 0.01 * np.abs(exact).max()
    assert_allclose(mor.krylov_reduce(G, 8)(points[:4]), exact[:4], rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-40, 1e-12, 1e40])
@pytest.mark.parametrize("looped", [False, True])
def test_the_units_between_two_large_sparse_blocks(unit, looped):
    def series(unit, n=310):
        A = n**2 / 10 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
        B, C = np.eye(n, 1, -n // 3) * n, np.eye(1, n, n // 2)
        G = mor.descriptor_ss(A, B, C / unit, 0) * mor.descriptor_ss(A, B, C * unit, 0)
        return mor.feedback(G) if looped else G

    points = 1j * np.linspace(0, 30, 16)
    Gr, info = mor.interp_reduce(series(unit), 8, return_info=True)
    assert np.abs(Gr(points) - series(1)(points)).max() <= 1.01 * info.error < 1e-5


def test_a_fractional_product_keeps_its_roots():
    G = reduce(mul, [k / (s**1.5 + k) for k in range(1, 21)])
    assert_allclose(np.sort(np.abs(G.poles()) ** 1.5), np.repeat(np.arange(1, 21), 2), rtol=1e-12)


def test_coefficients_are_exact_where_entries_share_them():
    (top, bottom), points = butter(6, 2e-3), np.exp(1j * np.linspace(0, 0.01, 20))
    with pytest.warns(UserWarning, match="last bit"):
        G = mor.with_delay(ct.tf([[top], [top[1:]]], [[bottom], [bottom]], 1))
    exact = [[exact_value(p, z) / exact_value(bottom, z) for z in points] for p in (top, top[1:])]
    assert_allclose(G(points)[:, 0], exact, rtol=1e-7)


def test_five_poles_at_one():
    dt, z = 0.01, np.exp(0.01j * np.geomspace(0.1, 300, 20))
    double = ct.ss(ct.tf([1, -0.99], [1, -2, 1], dt))
    lags = [
        ct.ss(ct.tf(gain, [1, -pole], dt)) for gain, pole in [(dt, 1), (0.02, 0.98), (0.1, 0.9)]
    ]
    Gr, info = mor.balred(ct.series(double, double, *lags), 7, return_info=True)
    exact = (z - 0.99) ** 2 * 2e-5 / (z - 1) ** 5 / (z - 0.98) / (z - 0.9)
    assert (
        np.abs(evaluated(Gr, np.angle(z) / dt).ravel() - exact) <= info.bound + 1e-8 * abs(exact)
    ).all()
    assert info.error <= info.bound


def test_tiny_entries_make_no_slow_loop_between_two_companion_forms():
    A = np.kron(np.eye(2), [[-3.0, -3, -1], [1, 0, 0], [0, 1, 0]])
    A[2, 5], A[5, 2] = 1e-29, 1e-54
    G = ct.ss(A, [1, 0, 0, 1, 0, 0], [0, 0, 1, 0, 0, 1], 0)
    assert mor.is_stable(G)
    assert_allclose(mor.norm(G), 2 * np.sqrt(3 / 16))


def test_a_hidden_double_integrator_with_the_rounding_of_a_conversion():
    A = [[-2.3e-17, 4.6e-33, 0], [-0.1, -6.9e-18, 0], [0, 0, -1]]
    assert not mor.is_stable(ct.ss(A, [0, 0, 1], [0, 0, 1], 0))


@pytest.mark.parametrize("unit", [1e-40, 1e10, 1e39])
def test_the_units_in_one_of_two_parallel_branches(unit):
    lag, resonance = ct.ss(-3, 1, 1, 0), ct.ss([[0, -2], [2, 0]], [1, 0], [0, 2], 0)
    G = ((1 / unit) * resonance) * (lag * unit) - resonance
    small, s = mor.minreal(G), 1j * np.array([0.3, 1, 7])
    assert small.nstates == 3
    assert_allclose(small(s), (1 / (s + 3) - 1) * 4 / (s**2 + 4), rtol=1e-12)


def test_delayed_paths_that_cancel_leave_no_feedthrough():
    late = mor.with_delay(ct.ss([], [], [], -3), 3)
    assert mor.norm((1e-25 * late) * ((late - late) * 1e25)) == 0
