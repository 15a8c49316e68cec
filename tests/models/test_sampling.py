"""Sampling what has no exact discrete equivalent: delays in loops, and fractional orders."""

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import erfcx

import control_mor_ext as mor
from control_mor_ext import exp, s

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
METHODS = "zoh", "foh", "impulse", "tustin", "euler", "backward_diff"
LOOP = mor.feedback(exp(-0.25 * s) / (s + 1))


def filtered(G, *arguments):
    with pytest.warns(UserWarning, match="fractional model has no exact discrete equivalent"):
        return G.sample(*arguments)


@pytest.mark.parametrize("method", METHODS)
def test_an_approximation_says_so_unless_it_was_chosen(method):
    with pytest.warns(UserWarning, match="2.5 samples gets Thiran's all-pass"):
        default = ct.c2d(LOOP, 0.1, method)
    chosen, omega = ct.c2d(LOOP, 0.1, method, thiran=3), np.array([0.1, 0.3])
    assert_allclose(default(np.exp(0.1j * omega)), chosen(np.exp(0.1j * omega)))
    assert_allclose(chosen(np.exp(0.1j * omega)), LOOP(1j * omega), rtol=0.04)
    assert (chosen.dt, mor.is_stable(chosen)) == (0.1, True)


def test_what_is_exact_stays_silent():
    assert mor.feedback(exp(-0.2 * s) / (s + 1)).sample(0.1, "tustin").tau.tolist() == [2]
    t = np.arange(0, 3, 0.1)
    step = mor.step_response((exp(-0.25 * s) / (s + 1)).sample(0.1, thiran=0), t).outputs
    assert_allclose(step, -np.expm1(-np.maximum(t - 0.25, 0)), atol=1e-12)


def test_the_all_pass_is_thirans():
    """The coefficients for 2.4 samples are those of the formula in his paper."""
    z, below = np.exp(1j * np.linspace(0.1, 3, 7)), [1, 0.52941, -0.04813, 0.00416]
    found = exp(-0.24 * s).sample(0.1, "tustin", thiran=3)(z)
    assert_allclose(found, np.polyval(below[::-1], z) / np.polyval(below, z), atol=1e-4)


@pytest.mark.parametrize("method", ["zoh", "tustin"])
def test_an_order_of_zero_rounds_the_delay(method):
    z, near = np.exp(1j * np.linspace(0.1, 3, 7)), LOOP.with_tau(0.24)
    rounded = LOOP.with_tau(0.2).sample(0.1, method, thiran=3)
    assert_allclose(near.sample(0.1, method, thiran=0)(z), rounded(z))


def test_a_held_loop_is_right_to_second_order_in_the_step():
    """By the method of steps, unity feedback round 2 exp(-s) / s gives these three pieces."""
    for Ts in (0.3, 0.03):
        t = np.arange(0, 3, Ts)
        exact = 2 * np.maximum(t - 1, 0) - 2 * np.maximum(t - 2, 0) ** 2
        sampled = mor.feedback(2 * exp(-s) / s).sample(Ts, thiran=3)
        assert np.abs(mor.step_response(sampled, t).outputs - exact).max() < Ts**2 / 2


@given(st.floats(0.2, 3), st.sampled_from(["zoh", "foh", "tustin"]), st.integers(0, 4))
def test_margins_tend_to_the_continuous_ones(delay, method, thiran):
    L = mor.feedback(0.5 * exp(-delay * s) / (s + 1)) * 0.5 / (s + 0.1)
    exact = np.array(mor.margin(L))
    for Ts in (0.05, 0.005):
        assert_allclose(mor.margin(L.sample(Ts, method, thiran=thiran)), exact, rtol=4 * Ts)


def test_several_signals_and_delays_in_loops():
    plant = mor.combine([[exp(-0.33 * s) / (s + 1), 0.3 / (s + 2)], [0, exp(-0.71 * s) / (s + 3)]])
    T = mor.with_delay(mor.feedback(plant, np.eye(2)), [0.123, 0], [0, 0.257])
    t = np.arange(0, 5, 0.02)
    found, exact = (mor.step_response(G, t).outputs for G in (T.sample(0.02, thiran=3), T))
    assert_allclose(found, exact, atol=5e-3)


def test_a_sampled_smith_predictor_does_not_overshoot():
    P0, F, wait = 5.6 / (40.2 * s + 1), 1 / (20 * s + 1), exp(-93.9 * s)
    C = 0.574 * (1 + 1 / (40.2 * s))
    parts = P0 * wait, C / (1 + C * P0 * (1 - F * wait)), F
    P, K, F = (part.sample(1, "tustin", thiran=3) for part in parts)
    info = mor.step_info(mor.feedback(P * K, F))
    assert info["Overshoot"] < 0.01
    assert info["SettlingTime"] == pytest.approx(141, abs=2)


@pytest.mark.parametrize("method", ["zoh", "tustin", "euler"])
def test_a_fractional_pid_becomes_a_small_filter(method):
    C = 0.6152 + 0.01 / s**0.8968 + 4.3867 * s**0.4773
    small, omega = filtered(C, 1, method), np.geomspace(1e-3, 2.5, 50)
    assert small.nstates <= 10 and np.sort(np.abs(small.poles()))[-2] < 1
    z, alpha = np.exp(1j * omega), 0.5 if method == "tustin" else 0.6
    assert_allclose(small(z), C((z - 1) / (alpha * z + 1 - alpha)), rtol=0.011)
    plant = (3.13 * exp(-50 * s) / (433.33 * s + 1)).sample(1)
    assert mor.margin(small * plant)[0] == pytest.approx(3.8, rel=0.02)
    assert mor.is_stable(mor.feedback(small * plant))


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_a_fractional_lag_behind_a_hold(unit):
    t = np.arange(0, 50, 0.1)
    small = filtered(exp(-0.23 * unit * s) / ((unit * s) ** 0.5 + 1), 0.1 * unit)
    exact = 1 - erfcx(np.sqrt(np.maximum(t - 0.23, 0)))
    assert_allclose(mor.step_response(small, t * unit).outputs, exact, atol=3e-3)
    assert small.nstates <= 10 and small.dcgain() == pytest.approx(1)


@pytest.mark.parametrize("power", [0.1, 0.5, 0.95, 1.05, 1.08, 1.1, 1.12, 1.5, 1.9, 2.1])
@pytest.mark.parametrize(
    "beside",
    [0, *(pytest.param(G, marks=pytest.mark.slow) for G in (1 + s**0.9, 1 / (1e-3 * s**0.6 + 1)))],
)
def test_a_fractional_integrator_gets_integrators_and_no_unstable_pole(power, beside):
    G, omega = 1 / s**power + beside, np.geomspace(0.1, 10, 9)
    small = filtered(G, 0.01, "tustin")
    assert np.abs(small.poles()).max() == 1
    assert_allclose(small(np.exp(0.01j * omega)), G(1j * omega), rtol=0.013)


def test_a_strong_fractional_derivative_does_not_ring():
    C, P = 0.2 + 300 / s**1.1 + 1e-3 * s**0.9, 1 / (0.01 * s + 1)
    assert mor.is_stable(mor.feedback(P.sample(1e-4) * filtered(C, 1e-4)))


def test_an_unstable_fractional_pole_is_kept():
    assert np.abs(filtered(1 / (s**1.5 - 8), 0.02).poles()).max() == pytest.approx(
        np.exp(0.08), 1e-4
    )


@pytest.mark.parametrize("thiran", [-1, 1.5, "3"])
def test_a_bad_order_is_named(thiran):
    with pytest.raises((TypeError, ValueError), match="thiran"):
        LOOP.sample(0.1, thiran=thiran)


def oustaloup(power, points, order, low, high):
    whole, steps = np.floor(power), np.arange(order) + 0.5
    zeros, poles = (
        low * (high / low) ** ((steps + k * (power - whole)) / order) for k in (-0.5, 0.5)
    )
    ratios = (points[:, None] + zeros) / (points[:, None] + poles)
    return points**whole * high ** (power - whole) * ratios.prod(axis=1)


@pytest.mark.parametrize(("order", "decades"), [(11, 3), (5, 2), (3, 1), (9, 4)])
@pytest.mark.parametrize(
    "formula",
    [
        lambda P: (
            (4 - 2 * P(0.63))
            / (2 * P(3.501) + 3.8 * P(2.42) + 2.6 * P(1.798) + 2.5 * P(1.31) + 1.5)
        ),
        lambda P: 1 / (P(0.5) + 1),
        lambda P: 1 / (0.8 * P(2.2) + 0.5 * P(0.9) + 1),
        lambda P: 1 / (14994 * P(1.31) + 6009.5 * P(0.97) + 1.69),
        lambda P: 2 + 1 / P(0.7) + 0.5 * P(0.6),
    ],
)
def test_filters_of_an_order_are_as_accurate_as_oustaloups(formula, order, decades):
    band = 10.0**-decades, 10.0**decades
    points = 1j * np.geomspace(*band, 2000)
    exact, his = formula(lambda p: points**p), formula(lambda p: oustaloup(p, points, order, *band))
    plain = formula(lambda p: s**p).to_ss(order, band=band)
    ours = mor.descriptor_ss(plain.A, plain.B, plain.C, plain.D)(points)
    assert np.abs(ours - exact).max() <= np.abs(his - exact).max()


def test_an_approximation_that_loses_stability_says_so():
    with pytest.warns(UserWarning, match="the model is stable, but this approximation is not"):
        (1 / (0.8 * s**2.2 + 0.5 * s**0.9 + 1)).to_ss(2, band=(0.01, 100))


def test_errors_show_the_way_on():
    with pytest.raises(mor.StructureError, match=r"mor.fit\(lambda s: \(...\) \*\* 0.5"):
        ((2 * s + 1) / (0.1 * s + 1)) ** 0.5
    with pytest.raises(mor.StructureError, match=r"takes a time, not a model; use sys.to_ss"):
        ct.pade(LOOP, 1)
