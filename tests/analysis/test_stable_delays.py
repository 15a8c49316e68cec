import control as ct
import numpy as np
import pytest
from networks.models import chain, consensus, platoon, rotated
from networks.oracle import Equation
from numpy.testing import assert_allclose
from support import benchmark

import control_mor_ext as mor
from control_mor_ext import exp, s


@pytest.mark.parametrize(
    ("G", "intervals"),
    [
        (1 / (s**2 - 0.1 * s + 2 - exp(-s)), [[0.1001683, 1.7178582]]),
        (
            mor.delay_ss(np.diag([-2, -0.9]), [[-1, 0], [-1, -1]], [1, 1], [1, 0], 0, 1),
            [[0, 6.1725814]],
        ),
        (consensus(7, 0.1), [[0, 0.2065716]]),
        (chain(30, 1), [[0, np.pi / 2]]),
        (mor.delay_ss(0, -1, 1, 1, 0, tau=0), [[0, np.pi / 2]]),
        (1 / (s**0.7 + 2 * exp(-s)), [[0, 0.65 * np.pi / 2 ** (1 / 0.7)]]),
        (1 / (s + 2 + exp(-s)), [[0, 10]]),
        (exp(-s) / (s + 1), [[0, 10]]),
        (exp(-s) / (s - 1), []),
        (1 / (s + 1 - exp(-s)), []),
        (1 / (s + 1 + 2 * s * exp(-s)), []),
    ],
)
def test_known_intervals(G, intervals):
    assert_allclose(mor.stable_delays(G, 10), np.reshape(intervals, (-1, 2)), atol=1e-7)


def test_a_platoon_has_the_limit_of_one_car():
    limit = Equation(np.array([0.25, 1, 0, 0]), np.array([2.5, 0.875])).first_crossing()
    assert_allclose(mor.stable_delays(platoon(50, 0.1), 5), [[0, limit]], rtol=1e-10)


@pytest.mark.parametrize("excess", [1.5, 1e-9])
def test_every_window_is_found_however_narrow(excess):
    """The loop's gain is above one only at the top of a resonance."""
    gain = (1 + excess) * 0.02 * np.sqrt(1 - 0.01**2)
    first, periods, _ = Equation(np.array([1, 0.02, 1]), np.array([gain])).crossings
    starts = np.sort(first)[::2]
    edges = np.sort(
        [
            a + b * m
            for a, b in zip(starts, periods[np.argsort(first)][::2], strict=True)
            for m in range(20)
        ]
    )
    found = mor.stable_delays(1 / (s**2 + 0.02 * s + 1 + gain * exp(-s)), 60)
    assert_allclose(found.ravel()[1:-1], edges[edges < found[-1, 1] - 1e-6], rtol=1e-8)
    assert len(found) >= 10


def test_a_neutral_loop_ends_at_its_delay_margin():
    L = (1 + 1 / s + 0.3 * s) * exp(-s) / (s + 1)
    assert_allclose(mor.stable_delays(mor.feedback(L), 5), [[0, 1 + mor.delay_margin(L)]])


@pytest.mark.parametrize("ratio", [1.5, 2**0.5])
@pytest.mark.parametrize("which", [None, 0, 1])
def test_several_delays_against_a_high_pade_order(ratio, which):
    A, Ad = [[0, 1], [-2, -0.1]], [[[0, 0], [0.5, 0]], [[0, 0], [0.7, -0.1]]]

    own = 0.02 * np.array([1, ratio])

    def rightmost(value):
        tau = own * (value / own[1] if which is None else 1)
        tau[[] if which is None else which] = value
        return mor.delay_ss(A, Ad, [0, 1], [1, 0], 0, tau).to_ss(30).poles().real.max()

    found = mor.stable_delays(mor.delay_ss(A, Ad, [0, 1], [1, 0], 0, own), 12, which=which)
    ends = found[(found > 0) & (found < 12)]
    assert len(ends) > 0
    assert_allclose([rightmost(end) for end in ends], 0, atol=1e-9)
    for value in np.linspace(0.03, 11.9, 30):
        assert ((found[:, 0] < value) & (value < found[:, 1])).any() == (rightmost(value) < 0)


@pytest.mark.parametrize(
    ("A", "Ad"), [(1, -0.1), ([[1.6, -0.9], [1, 0]], [[0.08, 0], [0, 0]]), (-0.9, -0.3)]
)
def test_whole_samples(A, Ad):
    ones = np.ones(len(np.atleast_2d(A)))
    found = mor.stable_delays(mor.delay_ss(A, Ad, ones, ones, 0, 3, dt=0.1), 40)
    for tau in range(41):
        plain = mor.delay_ss(A, Ad, ones, ones, 0, tau, dt=0.1).to_ss()
        listed = ((found[:, 0] <= tau) & (tau <= found[:, 1])).any()
        assert listed == (np.abs(plain.poles()).max() < 1)


def test_the_windows_of_a_building_under_delayed_feedback():
    P = benchmark("build")[0]
    Ad = -2 * P.B @ P.C / ct.linfnorm(P)[0]
    found = mor.stable_delays(mor.delay_ss(P.A, Ad, P.B, P.C, 0, 0.1), 0.4)
    assert len(found) >= 3 and np.diff(found).min() < 0.003
    for end in found.ravel()[1:-1]:
        plain = mor.delay_ss(P.A, Ad, P.B, P.C, 0, end).to_ss(20)
        assert abs(plain.poles().real.max()) < 1e-9


def test_the_crossing_of_a_scattered_root_is_its_mean():
    with pytest.warns(UserWarning, match="a multiple root crosses there"):
        assert_allclose(mor.stable_delays(rotated(chain(8, 1)), 5), [[0, np.pi / 2]], rtol=1e-9)


@pytest.mark.parametrize(
    ("G", "up_to", "which", "words"),
    [
        (ct.tf(1, [1, 1]), 1, None, "needs a model with a delay"),
        (chain(2, 1), -1, None, "up_to"),
        (chain(2, 1), np.inf, None, "up_to"),
        (chain(2, 1), 1, 1, "index into the model's 1 delays"),
        (chain(2, 0.1, dt=1), 2.5, None, "counts samples"),
    ],
)
def test_bad_arguments(G, up_to, which, words):
    with pytest.raises(ValueError, match=words):
        mor.stable_delays(G, up_to, which=which)


def test_an_answer_for_constant_delays_says_so_if_they_vary():
    """It diverges for tau = pi / 2 + 0.45 sin(2 t), though it is stable for every constant one."""
    G = mor.delay_ss([[0, 1], [-1, -0.1]], [[0, 0], [-0.095, 0]], [0, 1], [1, 0], 0, 1.57, rate=0.9)
    with pytest.warns(UserWarning, match="for constant delays"):
        assert mor.is_stable(G)
    with pytest.warns(UserWarning, match="for constant delays"):
        assert mor.stable_delays(G, 10).tolist() == [[0, 10]]


def smith_loop(tau, typed):
    lag, C, F = 5.6 / (40.2 * s + 1), 0.574 * (1 + 1 / (40.2 * s)), 1 / (20 * s + 1)
    if typed:
        return mor.feedback(C / (1 + C * lag * (1 - F * exp(-93.9 * s))) * lag * exp(-tau * s), F)
    lag, C, F = (ct.ss(one.A, one.B, one.C, one.D) for one in (lag, C, F))
    K = mor.feedback(C, mor.series(1 - mor.with_delay(F, 93.9), lag))
    return mor.feedback(mor.with_delay(lag, tau) * K, F)


@pytest.mark.parametrize("typed", [True, False])
def test_a_function_moves_the_delay_of_the_plant_and_not_that_of_the_predictor(typed):
    found = mor.stable_delays(lambda tau: smith_loop(tau, typed), 200)
    assert_allclose(found, [[0, 22.816], [54.736, 135.243], [190.454, 200]], atol=1e-3)


@pytest.mark.parametrize(
    ("delay", "intervals"),
    [
        (lambda tau: tau, [[0, np.pi / 2]]),
        (lambda tau: tau / 3, [[0, 3]]),
        (lambda tau: 2 * tau + 0.5, [[0, np.pi / 4 - 0.25]]),
        (lambda tau: 3 - tau, [[3 - np.pi / 2, 3]]),
        (lambda tau: tau**2, [[0, np.sqrt(np.pi / 2)]]),
    ],
)
def test_the_delay_may_be_any_function_of_the_argument(delay, intervals):
    found = mor.stable_delays(lambda tau: 1 / (s + exp(-delay(tau) * s)), 3)
    assert_allclose(found, intervals, rtol=1e-8)


@pytest.mark.parametrize(
    "function",
    [
        lambda tau: 1 / (s + 0.7 * exp(-tau * s) + 0.4 * exp(-s)),
        lambda tau: 1 / (s + 0.7 * exp(-tau * s) + 0.4 * exp(-(tau + 1) * s)),
        lambda tau: 1 / (s + 0.5 * exp(-tau * s) + 0.2 * exp(-2 * tau * s) + 0.3 * exp(-s)),
        lambda tau: mor.feedback((0.7 * exp(-tau * s) + 0.4 * exp(-s)) / s),
        lambda tau: mor.feedback(exp(-(tau + 0.2) * s) * 2 / s**0.8),
    ],
)
def test_the_ends_for_a_function_are_where_its_models_lose_stability(function):
    ((low, high),) = mor.stable_delays(function, 4)
    assert low == 0
    assert [mor.is_stable(function(high * x)) for x in (0.5, 1 - 1e-6, 1 + 1e-6)] == [1, 1, 0]


def test_a_function_of_whole_samples():
    def function(delay):
        return mor.delay_ss(1, [-0.2, -0.05], 1, 1, 0, [delay, 8], dt=0.1)

    stable = [delay for delay in range(13) if mor.is_stable(function(delay))]
    assert mor.stable_delays(function, 12).tolist() == [[0, stable[-1]]] == [[0, len(stable) - 1]]


def test_bad_functions_are_named():
    for function in (
        lambda tau: 1 / (s + tau * exp(-tau * s)),
        lambda tau: 1 / (s + (1 if tau < 2 else 2) * exp(-tau * s)),
    ):
        with pytest.raises(ValueError, match="differ in more than their delays"):
            mor.stable_delays(function, 3)
    with pytest.raises(ValueError, match=r"no delay .* depends on its argument"):
        mor.stable_delays(lambda tau: 1 / (s + exp(-s)), 3)
    with pytest.raises(TypeError, match="must return a model, not float"):
        mor.stable_delays(lambda tau: 1.0, 3)
    with pytest.raises(ValueError, match="which applies to a model"):
        mor.stable_delays(lambda tau: 1 / (s + exp(-tau * s)), 3, which=0)


def test_a_sampled_dead_time_with_a_part_of_a_sample():
    """That part is a delay of its own. The poles of the plain loops give the longest, 8 samples."""
    loop = mor.feedback(0.25 * (5.6 * mor.exp(-23.9 * mor.s) / (40.2 * mor.s + 1)).sample(10))
    with pytest.warns(UserWarning, match="only multiples of 2 samples were tried"):
        mor.stable_delays(loop, 40)
    loop = mor.feedback(0.25 * (5.6 * mor.exp(-93.9 * mor.s) / (40.2 * mor.s + 1)).sample(10))
    assert mor.stable_delays(loop, 40, which=1).tolist() == [[0, 8]]
    radii = [np.abs(loop.with_tau([1, d]).to_ss().poles()).max() for d in (8, 9)]
    assert radii[0] < 1 < radii[1]
