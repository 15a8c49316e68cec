"""Reduction that keeps several orders, and delays beside them."""

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose
from support import adjusting, dense, direct, evaluated, gains, peak_error, random_delayed, seeds

import control_mor_ext as mor
from control_mor_ext import exp, s

OMEGA = np.append(0, np.geomspace(1e-6, 1e5, 1500))


def two_orders(n=30, delayed=False, sparse=False):
    A = sp.diags_array([1.0, -2.2, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * 10
    A, orders = A if sparse else A.toarray(), np.where(np.arange(n) % 2, 0.6, 0.9)
    B, C = np.eye(n, 1), np.ones(n)
    if delayed:
        return mor.delay_ss(
            A, -0.3 * sp.eye_array(n) if sparse else -0.3 * np.eye(n), B, C, 0, 1, alpha=orders
        )
    return mor.fractional_ss(A, B, C, 0, orders)


def pid_loop():
    rates = np.geomspace(1, 50, 20)
    plant = ct.ss(-np.diag(rates), rates, np.ones(20) / 20, 0)
    return mor.feedback(plant * exp(-0.2 * s) * (0.3 + 0.5 * s**-0.8 + 0.02 * s**0.55))


MODELS = {
    "two orders": two_orders,
    "state delay": lambda: two_orders(delayed=True),
    "dead time": lambda: mor.with_delay(two_orders(), 2),
    "large": lambda: two_orders(2000, sparse=True),
    "PID loop": pid_loop,
}


@pytest.mark.parametrize("reduce", [mor.balred, mor.interp_reduce])
@pytest.mark.parametrize("name", MODELS)
def test_orders_and_delays_are_kept_and_the_estimate_is_the_error(name, reduce):
    G, omega = MODELS[name](), OMEGA[:: 10 if name == "large" else 1]
    Gr, info = reduce(G, 8, return_info=True)
    assert (type(Gr), Gr.nstates, info.stable) == (type(G), 8, True)
    assert list(getattr(Gr, "tau", [])) == list(getattr(G, "tau", []))
    assert set(Gr.alpha) == set(G.alpha) or name == "PID loop"
    error = gains(evaluated(G, omega) - evaluated(Gr, omega)).max()
    assert_allclose(info.estimate, error, rtol=0.1)
    assert error < 2e-3 * abs(G.dcgain())


@pytest.mark.parametrize("method", ["lanczos", "arnoldi"])
@pytest.mark.parametrize("name", MODELS)
def test_moments_are_matched_with_the_orders_kept(name, method):
    G, omega = MODELS[name](), np.array([0, 1e-3, 1])
    with adjusting():
        Gr, info = mor.krylov_reduce(G, 10, method, return_info=True)
        assert_allclose(mor.krylov_reduce(G, 8, method, s0=2)(2), G(2), rtol=1e-9)
    assert (type(Gr), set(Gr.alpha)) == (type(G), set(G.alpha))
    errors = gains(evaluated(G, omega) - evaluated(Gr, omega))
    assert (errors[:2] < np.array([1e-10, 1e-5]) * abs(G.dcgain())).all()
    assert (errors <= info.bound_at(omega)).all()


@given(seeds)
def test_one_order_with_delays_has_a_bound_for_every_delay(seed):
    plain = random_delayed(seed)
    G = mor.delay_ss(plain.A0, list(plain.Ad), plain.B, plain.C, plain.D, plain.tau, alpha=0.7)
    with adjusting():
        Gr, info = mor.balred(G, 2, return_info=True)
    assert (Gr.alpha, info.stable, mor.is_stable(Gr)) == (0.7, True, True)
    for factor in (0, 1, 7):
        assert peak_error(G, Gr, OMEGA, factor * G.tau) <= info.bound


def test_one_order_with_dead_time_has_the_bound_of_its_core():
    core = mor.examples.gao()
    Gr, info = mor.balred(mor.with_delay(core, 3), 4, return_info=True)
    assert (Gr.alpha, Gr.input_delay) == (0.5, 3)
    assert_allclose(info.bound, mor.balred(core, 4, return_info=True)[1].bound)


def test_what_combined_before_reduces_at_its_common_order():
    plant = mor.fractional_tf([1, 2], np.poly([-1, -3, -5, -8]), 0.5)
    T = mor.feedback(plant * mor.fractional_tf([0.1, 0, 0, 2, 0, 1], [1, 0, 0], 0.25))
    Gr, info = mor.balred(T, 7, return_info=True)
    assert (Gr.alpha, Gr.nstates) == (0.25, 7)
    assert peak_error(T, Gr, OMEGA) <= 1.05 * (info.bound or info.estimate) < 0.05


def test_an_order_for_each_state_matches_a_direct_solve():
    G = two_orders(delayed=True)
    z = 1j * OMEGA[::50, None, None]
    K = z**G.alpha * np.eye(30) - G.A0 - dense(G.Ad[0]) * np.exp(-z)
    assert_allclose(evaluated(G, OMEGA[::50]), G.C @ np.linalg.solve(K, G.B[None]), rtol=1e-9)
    assert_allclose(
        direct(two_orders(), OMEGA[::9]), evaluated(two_orders(), OMEGA[::9]), rtol=1e-9
    )


@pytest.mark.parametrize(
    "reduce",
    [
        mor.unstable_balred,
        mor.coprime_balred,
        mor.h2_reduce,
        mor.lowfreq_balred,
        lambda G, order: mor.balred(G, order, solver="lmi"),
    ],
)
def test_a_method_that_does_not_apply_names_one_that_does(reduce):
    with pytest.raises(mor.ReductionError, match=r"balred|interp_reduce"):
        reduce(two_orders(6, delayed=True), 3)


@pytest.mark.slow
def test_the_plots_take_them():
    G = two_orders(delayed=True)
    Gr, info = mor.balred(G, 6, return_info=True)
    omega, error = mor.error_plot(G, Gr, info).lines[1, 0][0].get_data()
    assert_allclose(error, gains(evaluated(G, omega) - evaluated(Gr, omega)), atol=1e-9)
    assert_allclose(mor.hsv_plot(G).lines[0, 0][0].get_ydata()[:3], info.hsv[:3], rtol=1e-3)
    omega, gain = ct.bode_plot(G).lines[0, 0][0].get_data()
    assert_allclose(gain, gains(evaluated(G, omega)))
