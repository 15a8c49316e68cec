"""A past that is a function of time."""

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose
from pymittagleffler import mittag_leffler
from scipy.integrate import quad, solve_ivp
from support import random_delayed, seeds

import control_mor_ext as mor
from control_mor_ext import exp, s


def method_of_steps(A, terms, x0, history, t, shortest):
    """x' = A x + sum Ad x(t - tau(t)), by SciPy on stretches shorter than every delay."""
    pieces, x = [], x0

    def state(time):
        index = min(int((time - t[0]) / shortest), len(pieces) - 1)
        return history(time) if time < t[0] or not pieces else pieces[index](time)

    def slope(time, x):
        return A @ x + sum(Ad @ state(time - tau(time)) for Ad, tau in terms)

    for start in np.arange(t[0], t[-1], shortest):
        run = solve_ivp(
            slope, (start, start + shortest), x, "DOP853", dense_output=True, rtol=1e-9, atol=1e-11
        )
        pieces.append(run.sol)
        x = run.y[:, -1]
    return np.transpose([state(time) for time in t])


@given(seeds)
def test_random_models_follow_the_method_of_steps(seed):
    G, rng = random_delayed(seed), np.random.default_rng(seed)
    rates, x0 = rng.uniform(0, 5, G.nstates), rng.normal(size=G.nstates)
    t = 3 + np.linspace(0, 2 * G.tau.max(), 9)

    def history(time):
        assert 3 - G.tau.max() - 1e-12 <= time <= 3
        return np.cos(rates * time)

    terms = [(Ad, lambda _, tau=tau: tau) for Ad, tau in zip(G.Ad, G.tau, strict=True)]
    x = method_of_steps(G.A0, terms, x0, history, t, G.tau.min())
    assert_allclose(mor.initial_response(G, t, x0, history=history).states, x, atol=2e-6)


def test_a_delay_that_varies_reads_as_far_back_as_it_needs():
    G, t = mor.delay_ss(-1, -2, 1, 1, 0, tau=0.5, rate=0.5), np.linspace(0, 4, 21)

    def tau(time):
        return 1.5 + 0.4 * np.sin(time)

    x = method_of_steps(-np.eye(1), [(-2 * np.eye(1), tau)], [1], lambda t: [np.cos(3 * t)], t, 1)
    found = mor.forced_response(G, t, 0, 1, delay=tau, history=lambda t: np.cos(3 * t))
    assert_allclose(found.outputs, x[0], atol=2e-6)


def test_a_pulse_in_the_past_between_two_samples():
    G = mor.delay_ss(0, 1, 1, 1, 0, tau=2)
    y = G.initial_response([0, 2], history=lambda t: 1.0 * (-1.17 < t < -1.11)).outputs
    assert_allclose(y, [0, 0.06], atol=1e-7)


@pytest.mark.parametrize("gain", [0, 0.5])
def test_a_characteristic_root_continues_its_own_past(gain):
    """With a gain the model is neutral, and its delayed signal depends on all of the past."""
    G = 1 / (s * (1 + gain * exp(-s)) - (0.3 * np.exp(0.3) + 0.3 * gain) * exp(-s))
    t = np.linspace(0, 5, 11)
    x = G.initial_response(t, 1, history=lambda t: np.exp(0.3 * t)).states[0]
    assert_allclose(x, np.exp(0.3 * t), rtol=1e-6)


def test_delays_in_a_row_and_at_the_output():
    G = mor.with_delay(mor.with_delay(ct.ss(-1, 1, 1, 0), 0, 1), 0, 0.55)
    t = np.linspace(0, 3, 16)
    y = G.initial_response(t, 2, history=np.sin).outputs
    assert_allclose(y, np.where(t < 1.55, np.sin(t - 1.55), 2 * np.exp(1.55 - t)), atol=1e-6)


def test_a_discrete_model_reads_its_past_at_the_samples():
    G = mor.delay_ss(0.5, [0.3, -0.2], 1, 1, 0, [2, 5], dt=0.1)
    x = [*np.sin(0.1 * np.arange(-5, 0)), 1.0]
    for _ in range(12):
        x.append(0.5 * x[-1] + 0.3 * x[-3] - 0.2 * x[-6] + 1)
    y = mor.forced_response(G, 0.2 * np.arange(7), 1, 1, history=np.sin).outputs
    assert_allclose(y, x[5::2], atol=1e-13)


def test_a_fractional_model_within_its_first_delay():
    G, t = mor.delay_ss(-1, 0.8, 1, 1, 0, tau=2.03, alpha=0.7), np.linspace(0, 2, 5)

    def exact(time):
        def integrand(lag):
            return mittag_leffler(-(lag**0.7), 0.7, 0.7).real * np.cos(2 * (time - lag - 2.03))

        forced = quad(integrand, 0, time, weight="alg", wvar=(-0.3, 0))[0] if time else 0
        return mittag_leffler(-(time**0.7), 0.7, 1).real + 0.8 * forced

    y = G.initial_response(t, 1, history=lambda t: np.cos(2 * t)).outputs
    assert_allclose(y, list(map(exact, t)), atol=3e-6)


def test_a_large_sparse_model_against_its_modes():
    n, t = 6000, np.linspace(0, 1, 11)
    A = sp.diags([1.0, -2.5, 1.0], [-1, 0, 1], (n, n))
    G = mor.delay_ss(A, -0.4 * sp.eye(n), np.ones(n), np.eye(1, n, n // 3), 0, tau=0.3)
    angles = np.pi * np.array([700, 2000]) / (n + 1)
    V = np.sin(np.outer(np.arange(1, n + 1), angles))

    def weights(time):
        return np.array([np.cos(4 * time), time])

    terms = [(-0.4 * np.eye(2), lambda _: 0.3)]
    q = method_of_steps(np.diag(2 * np.cos(angles) - 2.5), terms, [1, 0], weights, t, 0.3)
    y = G.initial_response(t, V[:, 0], history=lambda t: V @ weights(t)).outputs
    assert_allclose(y, V[n // 3] @ q, atol=1e-5)


def test_bad_histories_are_named():
    G, t = mor.delay_ss(-np.eye(2), np.eye(2), [1, 0], [1, 0], 0, 1), [0, 1]
    with pytest.raises(ValueError, match=r"history\(t\) has 3 entries, but the model has 2"):
        G.initial_response(t, history=lambda t: [1, 2, 3])
    with pytest.raises(ValueError, match=r"history\(t\) contains NaN"):
        G.forced_response(t, history=lambda t: np.nan if t < -0.5 else 1)
    with pytest.raises(TypeError, match=r"history\(t\) must hold numbers"):
        G.initial_response(t, history=lambda t: None)
    with pytest.raises(mor.StructureError, match="does not fade"):
        (1 / (s + 1 + 0.5 * s * exp(-s))).initial_response(t, history=lambda t: np.exp(-t))
