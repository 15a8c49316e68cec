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
