"""Analysis of models with several orders, with and without delays."""

import control as ct
import mpmath
import numpy as np
import pytest
from fractional_loops import errors
from hypothesis import given
from numpy.testing import assert_allclose
from pymittagleffler import mittag_leffler
from scipy.integrate import quad
from support import seeds

import control_mor_ext as mor
from control_mor_ext import exp, s


def in_powers(terms, alpha):
    return [terms.get(i, 0) for i in range(max(terms), -1, -1)], alpha


def commensurate(num, den, alpha):
    return mor.fractional_tf(in_powers(num, alpha)[0], *in_powers(den, alpha))


def inverse(transform, times):
    return [float(mpmath.invertlaplace(transform, t)) for t in times]


PODLUBNY = (20.5 + 3.7343 * s**1.15) / (0.8 * s**2.2 + 0.5 * s**0.9 + 1)
HEATER = (0.6152 + 0.01 * s**-0.8968 + 4.3867 * s**0.4773) * 3.13 * exp(-50 * s) / (433.33 * s + 1)
FIRST, SECOND = {1: 0.239699, 10: 1.152227}, {1: 0.524795, 10: 0.506393}
THIRD = {0.5: 1.287652, 1: 0.957927, 5: 0.952714}
LOOPS = {
    "improper": ((2 + s**-0.9 + 0.5 * s**1.1) / (10 * s + 1), FIRST),
    "slow roll-off": ((1 + s**0.85) / (s + 1), SECOND),
    "Podlubny": (PODLUBNY, THIRD),
    "dead time": (HEATER, {200: 0.932331, 500: 1.105331}),
    "improper, lifted": (
        commensurate({20: 0.5, 9: 2, 0: 1}, {9: 1}, 0.1) * ct.tf(1, [10, 1]),
        FIRST,
    ),
    "slow, lifted": (commensurate({17: 1, 0: 1}, {0: 1}, 0.05) * ct.tf(1, [1, 1]), SECOND),
    "Podlubny, lifted": (
        commensurate({23: 3.7343, 0: 20.5}, {0: 1}, 0.05)
        * commensurate({0: 1}, {22: 0.8, 9: 0.5, 0: 1}, 0.1),
        THIRD,
    ),
}
each_loop = pytest.mark.parametrize(("L", "steps"), LOOPS.values(), ids=LOOPS)


@each_loop
def test_step_responses_of_published_loops(L, steps):
    T, t = mor.feedback(L), np.linspace(0, max(steps), 21)
    assert_allclose(
        np.interp(list(steps), t, T.step_response(t).outputs), list(steps.values()), atol=1e-6
    )
    assert mor.is_stable(T)


@each_loop
def test_the_default_horizon_shows_the_transient_and_its_end(L, steps):
    T = mor.feedback(L)
    response, info = mor.step_response(T), mor.step_info(T)
    assert_allclose(response.outputs[-1], T.dcgain(), rtol=0.1)
    assert response.time[-1] / 50 < info["PeakTime"] < response.time[-1]
    assert_allclose(info["Peak"], response.outputs.max(), rtol=1e-3)


@each_loop
def test_to_ss_is_small_and_good_over_six_decades(L, steps):
    T, omega = mor.feedback(L), np.geomspace(1e-3, 1e3, 500) / (1e4 if L is HEATER else 1)
    plain = T.to_ss(band=omega[[0, -1]])
    assert (plain.nstates <= 30, mor.is_stable(plain)) == (True, True)
    assert_allclose(plain(1j * omega), T(1j * omega), rtol=1e-3)
    assert_allclose(plain.dcgain(), T.dcgain(), rtol=1e-8)


@each_loop
def test_peak_gain_and_roots(L, steps):
    T = mor.feedback(L)
    swept = np.abs(T(1j * np.geomspace(1e-4, 1e3, 20_000))).max()
    assert swept <= mor.norm(T, "inf") <= swept * (1 + 1e-5)
    assert_allclose(L(T.poles()), -1, rtol=1e-7)
    assert_allclose(np.abs(L(T.zeros())), 0, atol=1e-7)


def test_published_norm_and_margin():
    for name in ("Podlubny", "Podlubny, lifted"):
        assert_allclose(mor.norm(mor.feedback(LOOPS[name][0])), 2.08815, rtol=3e-6)
    gm, pm, _, wgc = mor.margin(HEATER)
    assert_allclose([pm, wgc], [60.081, 0.0079860], rtol=1e-5)
    assert [mor.is_stable(mor.feedback(k * gm * HEATER)) for k in (0.999, 1.001)] == [True, False]


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 30))]
)
def test_fractional_pid_loops(seed):
    error, agrees = errors(seed, on_paper=seed % 3 > 0)
    assert agrees
    assert error is None or error < 1e-7


def test_every_response_with_dead_time_is_a_shifted_mittag_leffler_function():
    G, t = exp(-0.55 * s) / (s**0.6 + 2), np.linspace(0, 8, 41)
    late = t[3:] - 0.55
    for y, beta in (
        (G.impulse_response(t), 0.6),
        (G.step_response(t), 1.6),
        (G.forced_response(t, t), 2.6),
    ):
        expected = late ** (beta - 1) * mittag_leffler(-2 * late**0.6, 0.6, beta).real
        assert_allclose(y.outputs, np.pad(expected, (3, 0)), atol=1e-8)


def test_an_order_for_each_state_from_an_initial_state():
    A, orders, x0 = np.array([[-1, 2], [-1, -0.5]]), [0.4, 1.3], [1, -2]
    G, t = mor.fractional_ss(A, [0, 1], [1, 0], 0, orders), np.linspace(0, 3, 4)

    def state(z, i):
        K = mpmath.diag([z**order for order in orders]) - mpmath.matrix(A)
        forcing = [
            x * z ** (order - 1) + u / z for x, order, u in zip(x0, orders, (0, 1), strict=True)
        ]
        return mpmath.lu_solve(K, mpmath.matrix(forcing))[i]

    response = G.forced_response(t, 1, x0)
    assert_allclose(
        response.states,
        [[x0[i], *inverse(lambda z, i=i: state(z, i), t[1:])] for i in (0, 1)],
        atol=1e-9,
    )
    assert_allclose(response.outputs, response.states[0], atol=1e-12)


def test_the_states_of_a_lifted_model_are_those_that_it_shows():
    G, t = mor.fractional_tf(1, [1, 1], 0.5) * ct.ss(-3, 1, 1, 0), np.linspace(0, 2, 3)
    assert_allclose(G.step_response(t).states[1, 1:], inverse(lambda z: z**-0.5 / (z + 3), t[1:]))


def test_a_state_delay_with_a_past():
    """Until the delay, D^0.5 x = -1 from x = 1."""
    G, t = mor.delay_ss(0, -1, 1, 1, 0, 1, alpha=0.5), np.linspace(0, 2, 21)
    expected = 1 - 2 * np.sqrt(t / np.pi) + np.maximum(t - 1, 0)
    assert_allclose(G.initial_response(t, 1, history=1).outputs, expected, atol=1e-7)


def test_a_neutral_loop_jumps_at_each_delay():
    G, t = mor.feedback((0.5 + 1e-12 / s**0.5) * exp(-0.5 * s)), np.linspace(0, 5, 51)
    assert_allclose(
        G.step_response(t).outputs, (1 - (-0.5) ** np.floor(t / 0.5 + 1e-9)) / 3, atol=1e-7
    )


def test_an_improper_controller_starts_at_infinity():
    t = np.linspace(0, 2, 5)
    y = (1 + s**0.5).step_response(t).outputs
    assert_allclose(y, [np.inf, *(1 + 1 / np.sqrt(np.pi * t[1:]))])


def test_an_unstable_model_grows_at_its_rate():
    G = 1 / (s - 2) / (s**0.3 + 1)
    response = G.step_response()
    assert 1 < response.time[-1] < 5
    t = np.linspace(0, 8, 5)
    assert_allclose(G.step_response(t).outputs[-1], np.exp(16) / 2 / (2**0.3 + 1), rtol=1e-6)


def test_poles_on_the_principal_sheet():
    assert_allclose(np.sort((1 / ((s + 3) * (s**0.5 - 2) * (s**0.7 + 1))).poles()), [-3, 4])
    found = (1 / ((s**1.5 + 1) * (s**0.37 + 1))).poles()
    assert_allclose(sorted(found, key=np.imag), np.exp(np.array([-2j, 2j]) * np.pi / 3))
    assert_allclose(((s**0.5 - 3) / (s**0.8 + s + 1)).zeros(), [9])


@given(seeds)
def test_stability_and_poles_agree_with_the_common_order(seed):
    rng = np.random.default_rng(seed)
    steps, A = rng.integers(2, 16, 3), rng.standard_normal((3, 3)) - 1.5 * np.eye(3)
    lifted, last = np.eye(steps.sum(), k=1), np.cumsum(steps) - 1
    lifted[last] = 0
    lifted[np.ix_(last, last - steps + 1)] = A
    roots = np.linalg.eigvals(lifted) + 0j
    G = mor.fractional_ss(A, np.ones(3), np.ones(3), 0, steps / 10)
    assert mor.is_stable(G) == (np.abs(np.angle(roots)) > np.pi / 20).all()
    expected = roots[np.abs(np.angle(roots)) < np.pi / 10] ** 10
    assert_allclose(np.sort(np.abs(G.poles())), np.sort(np.abs(expected)), rtol=1e-7)


@pytest.mark.parametrize(("gain", "stable"), [(0.98, True), (1.02, False)])
def test_the_stability_limit_of_a_delayed_fractional_integrator(gain, stable):
    limit = (0.75 * np.pi) ** 0.5  # where the delay adds 135 degrees to the 45 of the integrator
    G = mor.delay_ss(0, -gain * limit, 1, 1, 0, 1, alpha=0.5)
    assert (mor.is_stable(G), G.poles().real.max() < 0) == (stable, stable)


def test_orders_that_nearly_coincide():
    assert mor.is_stable(1 / (s**1.001 + 5 * s + 1))
    assert not mor.is_stable(1 / (s**1.001 - 5 * s + 1))


def test_h2_norm_with_a_slow_tail_and_ripple():
    def density(x):
        return np.exp(x) / abs((1j * np.exp(x)) ** 0.6 + (1j * np.exp(x)) ** 0.2 + 1) ** 2 / np.pi

    G = 1 / (s**0.6 + s**0.2 + 1)
    assert_allclose(mor.norm(G) ** 2, quad(density, -40, 200, points=[0], limit=500)[0], rtol=1e-5)
    lag = 1 / (s**0.8 + 1)
    cross = quad(lambda w: abs(lag(1j * w)) ** 2, 0, np.inf, weight="cos", wvar=1)[0] / np.pi
    assert_allclose(
        mor.norm(lag * (1 + exp(-s))) ** 2, 2 * mor.norm(lag) ** 2 + 2 * cross, rtol=1e-5
    )
    assert mor.norm(1 / (s**0.5 + s**0.2 + 1), print_warning=False) == np.inf


def test_a_hold_on_a_fractional_plant():
    G = (1 - exp(-0.1 * s)) / s * (1 / (s**0.5 + 1))
    assert_allclose([G.dcgain(), mor.norm(G, "inf")], 0.1, rtol=1e-6)
    assert ((1 - exp(-s)) / s**0.5).dcgain() == 0
    assert ((1 - exp(-s)) / s**1.5).dcgain() == np.inf


def test_a_large_plant_under_a_fractional_controller():
    rates = np.linspace(1, 40, 60)
    T = mor.feedback(
        ct.ss(-np.diag(rates), np.ones(60), np.ones(60), 0) * (1 + s**-0.7 + 0.1 * s**0.6)
    )

    def formula(z):
        return 1 / (1 + 1 / ((1 + z**-0.7 + 0.1 * z**0.6) * sum(1 / (z + a) for a in rates)))

    points = 1j * np.geomspace(0.01, 100, 50)
    assert_allclose(T(points), formula(points), rtol=1e-9)
    assert_allclose(
        T.step_response([0, 1, 2]).outputs[1:], inverse(lambda z: formula(z) / z, [1, 2])
    )
    assert mor.is_stable(T)


def test_a_dead_time_does_not_blur_the_end_of_a_forced_response():
    s, t = mor.s, np.arange(13) * 0.25
    P = (2 * s**0.7 + 1) / (s**0.7 * (3 * s + 1))
    late, prompt = (G.forced_response(t, t**2).outputs for G in (P * mor.exp(-0.5 * s), P))
    assert_allclose(late[2:], prompt[:-2], atol=1e-8)
