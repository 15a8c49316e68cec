from math import factorial

import control as ct
import mpmath
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp
from support import one_of_each, random_delayed, random_plain, seeds

import control_mor_ext as mor

MODELS = one_of_each()


def integrator_loop_step(t, gain, tau):
    """The method of steps for unity feedback round gain exp(-s tau) / s."""
    return -sum((-gain * np.maximum(t - k * tau, 0)) ** k / factorial(k) for k in range(1, 30))


@pytest.mark.parametrize(("tau", "points"), [(1, 301), (1, 4), (0.7321, 50), (0.013, 11)])
def test_step_of_a_delayed_loop(tau, points):
    t = np.linspace(0, 3, points)
    loop = mor.feedback(mor.with_delay(ct.tf(2, [1, 0]), tau))
    assert_allclose(mor.step_response(loop, t).outputs, integrator_loop_step(t, 2, tau), atol=1e-7)


def test_stiff_loop():
    """Between its jumps the output of a nanosecond lag is constant."""
    t = np.linspace(0, 5, 51)
    y = mor.feedback(mor.with_delay(ct.tf(0.5, [1e-9, 1]), 0.77)).step_response(t).outputs
    assert_allclose(y, (1 - (-0.5) ** np.floor(t / 0.77)) / 3, atol=1e-7)


def test_stiff_loop_against_its_laplace_transform():
    G = mor.feedback(mor.with_delay(ct.tf(1, [1e-4, 1]) * ct.tf(1, [1, 1]), 0.37))

    def term(k, t):
        return mpmath.invertlaplace(lambda s: ((1e-4 * s + 1) * (s + 1)) ** -k / s, t - 0.37 * k)

    expected = [-sum((-1) ** k * term(k, t) for k in range(1, int(t / 0.37) + 1)) for t in (1, 2)]
    assert_allclose(G.step_response([0, 1, 2]).outputs[1:], np.array(expected, float), atol=1e-7)


def test_neutral_loop_jumps_for_ever():
    t = np.linspace(0, 20, 201)
    y = mor.feedback(mor.with_delay(ct.tf(0.9, 1), 0.5)).step_response(t).outputs
    assert_allclose(y, 0.9 * (1 - (-0.9) ** np.floor(t / 0.5 + 1e-9)) / 1.9, atol=1e-9)


def test_dead_time_off_the_grid_shifts_any_input():
    plant, t = ct.tf([1, 2, 3], [1, 1, 4]), np.linspace(0, 5, 51)
    u = np.append(0, np.random.default_rng(0).standard_normal(50))
    fine = np.linspace(0, 5, 501)
    expected = ct.forced_response(plant, fine, np.interp(fine - 0.37, t, u)).outputs[::10]
    for G in (mor.with_delay(plant, 0.37), mor.with_delay(plant, 0.11, 0.26)):
        assert_allclose(mor.forced_response(G, t, u).outputs, expected, atol=1e-7)


def test_impulse_is_the_slope_of_the_step():
    t = np.linspace(0, 3, 31)
    y = mor.impulse_response(mor.feedback(mor.with_delay(ct.tf(2, [1, 0]), 0.75)), t).outputs
    slope = (integrator_loop_step(t + 1e-8, 2, 0.75) - integrator_loop_step(t, 2, 0.75)) / 1e-8
    assert_allclose(y, slope, atol=1e-5)


def test_initial_response_with_and_without_a_history():
    G, t = mor.delay_ss(0, -1, 1, 1, 0, 1), np.linspace(0, 4, 41)
    assert_allclose(G.initial_response(t, 1).outputs, 1 - integrator_loop_step(t, 1, 1), atol=1e-8)
    with_past = mor.initial_response(G, t, X0=1, history=1).outputs
    assert_allclose(with_past, 1 - integrator_loop_step(t + 1, 1, 1), atol=1e-8)


def test_time_varying_delay_against_the_method_of_steps():
    def delay(t):
        return 1 + 0.4 * np.sin(2 * t)

    pieces = []

    def past(t):
        return next((piece(t)[0] for piece in pieces if piece.t_min <= t <= piece.t_max), 0.0)

    for start in np.arange(0, 5, 0.5):
        options = {"dense_output": True, "rtol": 1e-11, "atol": 1e-12}
        span, x0 = (start, start + 0.5), [past(start)]
        pieces.append(
            solve_ivp(lambda t, x: 1 - x - 2 * past(t - delay(t)), span, x0, **options).sol
        )
    t = np.linspace(0, 5, 26)
    y = mor.forced_response(mor.delay_ss(-1, -2, 1, 1, 0, 1), t, 1, delay=delay).outputs
    assert_allclose(y, [past(time) for time in t], atol=1e-7)


@given(seeds)
def test_discrete_recursion_matches_the_absorbed_model(seed):
    G = mor.with_delay(random_delayed(seed, dt=0.1), 2)
    t = np.arange(40) * 0.1
    u = np.random.default_rng(seed).standard_normal((G.ninputs, 40))
    for name, extra in (("forced", [u]), ("step", []), ("impulse", [])):
        ours = getattr(mor, f"{name}_response")(G, t, *extra)
        plain = getattr(ct, f"{name}_response")(G.to_ss(), t, *extra)
        assert_allclose(ours.outputs, plain.outputs, atol=1e-9)


def test_a_discrete_delay_of_a_billion_samples_costs_nothing():
    y = mor.step_response(mor.delay_ss(0.5, 0.3, 1, 1, 0, 10**9, True), np.arange(20)).outputs
    assert_allclose(y, 2 * (1 - 0.5 ** np.arange(20)))


@pytest.mark.parametrize("alpha", [0.2, 0.5, 0.9, 1.0, 1.3, 1.9])
@pytest.mark.parametrize("pole", [-1, -300, 0.4])
def test_fractional_responses_are_mittag_leffler_functions(alpha, pole):
    G, t = mor.fractional_ss(pole, 1, 1, 0, alpha), np.linspace(0, 10, 201)

    def exact(beta):
        return t[1:] ** (beta - 1) * mittag_leffler(pole * t[1:] ** alpha, alpha, beta).real

    for response, beta in (
        (G.step_response(t), alpha + 1),
        (G.impulse_response(t), alpha),
        (G.initial_response(t, 1), 1),
        (G.forced_response(t, t), alpha + 2),
    ):
        assert_allclose(response.outputs[1:], exact(beta), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("den", "alpha"), [([1, 3, 3, 1], 0.5), ([1, 0, 2, 0, 1], 0.7), ([1, 0, 0], 0.4)]
)
def test_defective_fractional_models(den, alpha):
    def transform(s):
        return 1 / (s * sum(c * s ** (alpha * i) for i, c in enumerate(den[::-1])))

    y = mor.fractional_tf(1, den, alpha).step_response([0, 1, 2, 3]).outputs
    assert_allclose(
        y[1:], [float(mpmath.invertlaplace(transform, t)) for t in (1, 2, 3)], atol=1e-9
    )


def test_gao_step_response():
    y = mor.step_response(mor.examples.gao(), np.linspace(0, 10, 101)).outputs
    assert_allclose(y[[1, 10, 100]], [4.9127207061, 9.8977647018, 10.4006648377], atol=1e-9)


@given(seeds)
def test_results_have_the_shapes_and_labels_of_python_control(seed):
    plain = random_plain(seed)
    E = np.eye(plain.nstates) + np.tri(plain.nstates)
    G, t = mor.descriptor_ss(E @ plain.A, E @ plain.B, plain.C, plain.D, E), np.linspace(0, 2, 21)
    for name, options in (
        ("step", {}),
        ("step", {"input": 0, "output": 0, "X0": 1}),
        ("step", {"squeeze": False, "transpose": True}),
        ("initial", {"X0": np.arange(plain.nstates)}),
        ("forced", {"U": np.ones((plain.ninputs, 1)) * t, "X0": 1}),
    ):
        ours = getattr(mor, f"{name}_response")(G, T=t, **options)
        theirs = getattr(ct, f"{name}_response")(plain, T=t, **options)
        assert_allclose(ours.outputs, theirs.outputs, atol=1e-9, strict=False)
        assert_allclose(ours.states, theirs.states, atol=1e-9)
        assert ours.outputs.shape == theirs.outputs.shape
        assert (ours.output_labels, ours.trace_labels) == (
            theirs.output_labels,
            theirs.trace_labels,
        )


def test_singular_descriptor_keeps_its_algebraic_state():
    t = np.linspace(0, 3, 31)
    response = mor.step_response(MODELS["singular"], t, squeeze=False)
    assert_allclose(response.states[:, 0], [0.75 * (1 - np.exp(-t)), np.ones(31)], atol=1e-12)


def test_improper_model_tracks_the_sine_it_was_made_for():
    G, t = mor.examples.zhang_bai(), np.linspace(0, 60, 6001)
    Gr, info = mor.h2_reduce(G, 2, input="sine", omega=1, return_info=True)
    error = ct.forced_response(G, t, np.sin(t)).outputs - Gr.forced_response(t, np.sin(t)).outputs
    assert_allclose(np.trapezoid((error**2).sum(axis=0), t), info.cost, rtol=2e-3)
    with pytest.warns(UserWarning, match="Dirac"):
        mor.step_response(Gr)


@pytest.mark.filterwarnings("ignore:the response contains Dirac")
@pytest.mark.parametrize("G", MODELS.values(), ids=MODELS)
def test_default_times_show_the_response_settle(G):
    response = mor.step_response(G)
    assert isinstance(response, ct.TimeResponseData)
    assert_allclose(response.outputs[-1], G.dcgain(), rtol=0.15)
    assert response.time[-1] < 100
    assert response.plot().lines.size


def test_a_list_shares_one_time_vector():
    first, second = mor.step_response([MODELS["loop"], ct.tf(1, [10, 1])])
    assert_allclose(first.time, second.time)
    assert second.outputs[-1] > 0.99


def test_step_info():
    plant = ct.tf(1, [1, 0.8, 1])
    plain, late = (
        ct.step_info(plant, np.linspace(0, 20, 20001)),
        mor.step_info(mor.with_delay(plant, 2)),
    )
    for key, shift in (("RiseTime", 0), ("Overshoot", 0), ("PeakTime", 2), ("SettlingTime", 2)):
        assert_allclose(late[key], plain[key] + shift, atol=0.02)
    slow = mor.step_info(mor.fractional_tf(1, [1, 1], 0.5))
    assert_allclose(slow["SettlingTime"], 1 / (np.pi * 0.02**2), rtol=0.01)
    assert len(mor.step_info(mor.append(MODELS["loop"], plant) + 1)) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"T": [0, 1, 3]}, "equally spaced"),
        ({"T": [0, 1], "U": [1, 2, 3]}, "inputs has shape"),
        ({"T": [0, 1], "X0": [1, 2, 3]}, "initial_state has 3"),
        ({"T": [0, 1], "delay": lambda t: -1}, "negative delay"),
        ({"T": [0, 1], "delay": lambda t: [1, 2]}, "one delay for each"),
        ({"T": [0, 1], "delay": 1.0}, "function of time"),
        ({}, "timepts is needed"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        mor.forced_response(MODELS["state delay"], **options)


def test_step_info_sees_a_fast_transient_beside_a_slow_mode_or_a_long_wait():
    plant = ct.tf(1, [1, 0.4, 1]) + ct.tf(0.01, [1e4, 1])
    expected = ct.step_info(plant, np.linspace(0, 50, 50001))
    for wait in (1, 1e5):
        found = mor.step_info(mor.with_delay(plant, wait))
        assert_allclose(found["PeakTime"] - wait, expected["PeakTime"], rtol=0.01)
        for key in ("RiseTime", "Overshoot"):
            assert_allclose(found[key], expected[key], rtol=0.02)


def test_step_info_with_a_final_value_of_zero():
    found = mor.step_info(
        mor.feedback(mor.with_delay(ct.tf(1, [1, 1]), 0.5), ct.tf([1, 1], [1, 0]))
    )
    assert (found["SteadyStateValue"], found["Overshoot"]) == (0, 0)


def test_ideal_pid_round_a_plant_with_dead_time():
    plant, pid, t = ct.tf(1, [1, 2, 1]), ct.tf([1, 2, 1], [1, 0]), np.linspace(0, 5, 26)
    for L in (mor.with_delay(plant, 0.5) * pid, mor.series(mor.with_delay(plant, 0, 0.5), pid)):
        assert mor.is_stable(mor.feedback(L))
        assert_allclose(
            mor.feedback(L).step_response(t).outputs, integrator_loop_step(t, 1, 0.5), atol=1e-7
        )


def test_a_coarse_discrete_grid_is_filled_in_on_request():
    G, t = MODELS["discrete delay"], np.arange(6) * 0.2
    for interpolate in (False, True):
        expected = ct.forced_response(G.to_ss(), t, t, interpolate=interpolate).outputs
        assert_allclose(
            G.forced_response(t, t, interpolate=interpolate).outputs, expected, atol=1e-12
        )


def test_overflow_gives_one_warning():
    with pytest.warns(UserWarning, match="range of floating point"):
        mor.feedback(mor.with_delay(ct.tf(50, [1, 0]), 1)).step_response(np.linspace(0, 400, 11))


def test_two_delayed_paths_that_cancel_give_exactly_zero():
    late = mor.exp(-3 * mor.s)
    G = mor.feedback(late - late) * mor.with_delay(ct.tf(60, [5, 8, 20]), 1)
    info = mor.step_info(G)
    assert (info["Peak"], info["SettlingTime"]) == (0, 0)


def test_the_default_times_show_a_slow_chain_settle_behind_a_hold():
    G = (1 - mor.exp(-mor.s)) / mor.s / (10 * mor.s + 1) ** 6
    response = mor.step_response(G)
    assert 0.98 < response.outputs[-1] <= 1
    assert response.time[-1] < 400


def test_dead_times_round_a_large_model():
    rates, t = np.linspace(0.5, 9, 120), np.linspace(0, 4, 41)
    plant = ct.ss(-np.diag(rates), rates, np.ones(120), 0)
    y = mor.step_response(mor.with_delay(plant, 0.37, 0.81), t).outputs
    assert_allclose(y, (1 - np.exp(-np.outer(np.maximum(t - 1.18, 0), rates))).sum(1), atol=1e-9)
