"""Poles that cancel, zeros that shape a response, and plain systems."""

import itertools

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import control_mor_ext as mor

s = ct.tf("s")
TYPE_3 = (s**2 + 0.5 * s + 0.05) / s**3


def d(tau):
    return mor.with_delay(ct.tf(1, 1), tau)


def as_descriptor(G):
    G = ct.ss(G)
    return mor.descriptor_ss(G.A, G.B, G.C, G.D, dt=G.dt)


def test_the_grid_follows_zeros():
    gm, _, wpc, _ = mor.margin(mor.with_delay(TYPE_3, 1e-3))
    assert_allclose([gm, wpc], [0.10005, 0.22366], rtol=1e-4)


@pytest.mark.parametrize("form", [lambda G: G, ct.ss, as_descriptor])
def test_a_triple_pole_that_rounding_has_split(form):
    gm, _, wpc, _ = mor.margin(form(TYPE_3))
    assert_allclose([gm, wpc], [0.1, np.sqrt(0.05)])
    assert not mor.is_stable(form((3 * s + 0.7) / s**2))


def test_slow_poles_are_not_taken_for_split_integrators():
    L = 1e-3 * (5e3 * s + 1) / (s**2 * (1e3 * s + 1) * (1e-3 * s + 1))
    crossover = brentq(lambda w: abs(L(1j * w)) - 1, 1e-3, 1)
    assert_allclose(mor.margin(L)[1::2], [180 + np.angle(L(1j * crossover), deg=True), crossover])


def test_a_double_pole_at_zero_cancels():
    g = 2 / (s * (s + 1))
    T = mor.feedback(d(1) * (-g) + g)
    found = T.dcgain(), mor.bandwidth(T), mor.step_info(T)["SteadyStateValue"]
    assert_allclose(found, [2 / 3, 3.43472, 2 / 3], rtol=1e-5)
    assert not mor.is_stable(T)


def test_the_hold_has_finite_norms():
    hold = (1 - d(0.1)) / s
    assert_allclose([mor.norm(hold, "inf"), mor.norm(hold)], [0.1, np.sqrt(0.1)], rtol=1e-5)
    assert_allclose((hold * hold)(1e-9j), 0.01 * np.exp(-1e-10j), rtol=1e-12)


def test_an_unstable_pole_cancels_against_a_delay():
    """The predictor's impulse response is exp(t) for one second."""
    predictor = (1 - np.e * d(1)) / (s - 1)
    assert_allclose(mor.norm(predictor), np.sqrt((np.e**2 - 1) / 2), rtol=1e-5)
    assert_allclose(predictor(1), 1)


@pytest.mark.parametrize("hidden", [s - 1, s, s**2, s**2 + 4, (s**2 + 1) ** 2, (s - 2) ** 2])
def test_a_common_factor_changes_nothing_but_stability(hidden):
    G, t = hidden / (hidden * (s + 2)), np.linspace(0, 60, 61)
    found = mor.norm(G), mor.norm(G, "inf"), mor.bandwidth(G), mor.step_info(G)["SettlingTime"]
    assert_allclose(found[:3], [0.5, 0.5, 2 * np.sqrt(10**0.3 - 1)], rtol=1e-5)
    assert_allclose(found[3], np.log(50) / 2, rtol=0.01)
    late = mor.with_delay(G, 1)
    assert_allclose(late.step_response(t).outputs[1:], (1 - np.exp(-2 * t[:-1])) / 2, atol=1e-6)
    root = np.round(hidden.zeros()[0], 3)
    assert_allclose(late(root), np.exp(-root) / (root + 2))
    assert not mor.is_stable(G)


def test_the_error_of_a_reduction_with_kept_modes_has_norms():
    rates = np.arange(1, 7)
    stable = ct.ss(-np.diag(rates), np.ones(6), np.ones(6), 0)
    G = stable + ct.ss((s + 3) / (s**2 * (s - 1)))
    Gr, small = mor.balred(G, 5), mor.balred(mor.unstable_balred(stable, 6), 2)
    assert_allclose(mor.norm(G - Gr, "inf"), ct.norm(stable - small, "inf"), rtol=1e-4)
    assert_allclose(mor.norm(G - Gr), ct.norm(stable - small), rtol=1e-4)


def test_a_weak_integrator_does_not_cancel():
    assert mor.norm(1 / (s + 1) + 1e-9 / s, "inf", print_warning=False) == np.inf


def test_bandwidth_of_plain_systems():
    assert_allclose(mor.bandwidth(ct.tf(-1, [1, 1])), np.sqrt(10**0.3 - 1))
    assert_allclose(mor.bandwidth(ct.tf(1, [1, 1]).sample(0.1)), 0.998, atol=1e-3)
    notch = (s**2 + 1e-5 * s + 0.09) / (s**2 + 1e-3 * s + 0.09) / (s / 100 + 1)
    assert_allclose(mor.bandwidth(notch), 0.2995, atol=1e-4)


def test_margins_of_a_plain_system_sampled_fast():
    G = ct.ss(4 / ((s + 1) ** 2 * (s + 2) * (s + 3) * (s + 0.5)))
    assert_allclose(mor.margin(G.sample(1e-3))[:2], [2.92, 96.7], rtol=2e-3)


def test_margins_of_a_heat_rod():
    A = 41**2 * (np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40))
    G = ct.ss(A, 41**3 * np.eye(40, 1), np.eye(1, 40, 39), 0)
    gm = mor.margin(G)[0]
    assert [ct.feedback(k * gm * G).poles().real.max() < 0 for k in (0.999, 1.001)] == [True, False]


def test_a_loop_that_ends_on_the_negative_axis():
    assert mor.margin(0.5 * (1 - s) / (s + 2))[::2] == (2, np.inf)


def test_peak_gain_of_a_plain_system_sampled_very_fast():
    assert_allclose(mor.norm(ct.tf(1, [1, 1]).sample(5e-6), "inf"), 1)


def test_discrete_impulse_response_at_every_other_sample():
    assert_allclose(
        mor.impulse_response(ct.tf(1, [1, -0.5], 1), [0, 2, 4]).outputs, [0, 0.5, 0.125]
    )


@pytest.mark.parametrize("kind", ["step", "impulse", "initial"])
def test_plain_responses_keep_the_times_and_states_of_python_control(kind):
    for G in (ct.tf([1, 2], [1, 0.4, 3]), ct.ss([[-1, 2], [0, -3]], np.eye(2), np.eye(2), 0)):
        ours, theirs = (getattr(module, f"{kind}_response")(G) for module in (mor, ct))
        for name in ("time", "outputs", "states"):
            assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-12, strict=True)
        assert (ours.sysname, ours.trace_types) == (theirs.sysname, theirs.trace_types)


def test_frequency_data_and_nonlinear_systems_go_to_python_control():
    data = ct.frd(4 / (s + 1) ** 3, np.geomspace(0.1, 10, 200))
    assert mor.margin(data) == ct.margin(data)
    system = ct.nlsys(lambda t, x, u, params: u - x**3, states=1, inputs=1)
    assert_allclose(mor.step_response(system, np.linspace(0, 9, 10)).outputs[-1], 1, rtol=0.01)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_commuting_factors_in_any_order(order):
    """By the method of steps: the first pass round the loop, which lasts until 0.4."""
    factors, t = [d(0.2), 1 / (s * (s + 2)), 10 + 3 * s], np.linspace(0, 0.4, 21)
    late = np.maximum(t - 0.2, 0)
    y = mor.feedback(mor.series(*(factors[i] for i in order))).step_response(t).outputs
    assert_allclose(y, 5 * late - 1 + np.exp(-2 * late), atol=1e-7)


def test_a_derivative_between_two_sums_of_delays():
    pd, g = 1 + s, 1 / (s + 1) ** 2
    L, same = (1 + d(0.3)) * pd * (1 - d(0.5)) * g, (1 + d(0.3)) * (1 - d(0.5)) * (pd * g)
    t = np.linspace(0, 4, 30)
    assert_allclose(*(mor.feedback(G).step_response(t).outputs for G in (L, same)), atol=1e-6)
    assert_allclose(mor.norm(L), mor.norm(same), rtol=1e-5)


def test_a_loop_that_differentiates_its_own_delayed_signal():
    loop = mor.feedback(d(1) * (s + 1))
    assert not mor.is_stable(loop)
    with pytest.raises(mor.StructureError, match="low-pass"):
        loop.step_response()


def test_responses_carry_what_those_of_python_control_do():
    G, t = mor.append(d(1) / (s + 1), 2 / (s + 2)), np.linspace(0, 2, 5)
    assert G.forced_response(t, 1).trace_types == ["forced"]
    for respond in (G.forced_response, G.step_response, G.initial_response):
        assert respond(t, params={"k": 1}).params == {"k": 1}
    last = G.step_response(t, input=[1], output=-1)
    assert_allclose(last.outputs, 1 - np.exp(-2 * t))
    assert last.output_labels == ["y[1]"]


def test_an_unspecified_timebase():
    t = np.arange(3)
    assert_allclose(
        mor.descriptor_ss(-1, 1, 1, 0, dt=None).step_response(t).y[0, 0], 1 - np.exp(-t)
    )
    with pytest.warns(UserWarning, match="dt=None is simulated as a discrete"):
        assert_allclose(mor.step_response(ct.ss(0.5, 1, 1, 0, None), t).outputs, [0, 1, 1.5])
