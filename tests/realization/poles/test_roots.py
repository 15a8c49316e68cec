import control as ct
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.special import lambertw
from support import one_of_each, random_delayed, seeds

import control_mor_ext as mor


def assert_among(values, reference, tolerance=1e-9):
    assert np.abs(np.subtract.outer(values, reference)).min(axis=1).max() < tolerance


@pytest.mark.parametrize(
    ("a", "b", "tau"),
    [(0, -1, 1), (-1, 0.5, 3), (2, -8, 5), (-1, -30, 10), (50, 1, 1), (-1e4, 5e3, 0.01)],
)
def test_roots_are_the_branches_of_lambert_w(a, b, tau):
    exact = a + lambertw(b * tau * np.exp(-a * tau), np.arange(-400, 401)) / tau
    found = mor.delay_ss(a, b, 1, 1, 0, tau).poles()
    assert_among(found, exact, 1e-9 * max(1, abs(a)))
    assert_allclose(found[0].real, exact.real.max())
    assert (found.real > 0).sum() == (exact.real > 0).sum()


def test_known_rightmost_roots():
    roots = mor.delay_ss(0, -1, 1, 1, 0, 1).poles()[:2]
    assert_allclose(roots, -0.3181315052 + np.array([-1, 1]) * 1.3372357014j, atol=1e-9)


def test_a_double_root_is_listed_twice():
    assert_allclose(mor.delay_ss(0, -1 / np.e, 1, 1, 0, 1).poles()[:2], [-1, -1], atol=1e-6)


def test_a_short_delay_moves_the_poles_a_little():
    G = mor.delay_ss(np.diag([-1, -3]), 0.5 * np.eye(2), [1, 1], [1, 1], 0, 1e-7)
    assert_allclose(G.poles()[:2], [-0.5, -2.5], rtol=1e-6)


@pytest.mark.parametrize("copies", [1, 24, pytest.param(60, marks=pytest.mark.slow)])
def test_stability_limit(copies):
    """With many copies the roots are counted, not computed."""
    A, Ad = (np.kron(np.eye(copies), M) for M in (np.diag([-2, -0.9]), [[-1, 0], [-1, -1]]))
    ones = np.ones(2 * copies)
    verdicts = [mor.is_stable(mor.delay_ss(A, Ad, ones, ones, 0, t)) for t in (6.1725, 6.17265)]
    assert verdicts == [True, False]


def test_a_long_delay_has_all_its_unstable_roots():
    loop = mor.feedback(mor.with_delay(ct.tf(12, [1, 3, 2]), 100))
    assert (loop.poles().real > 0).sum() == 100


@given(seeds)
def test_stability_agrees_with_a_high_pade_order(seed):
    base = random_delayed(seed)
    G = mor.delay_ss(base.A0, [(1 + seed % 7) * Ad for Ad in base.Ad], base.B, base.C, 0, base.tau)
    rightmost = G.to_ss(25).poles().real.max()
    assert mor.is_stable(G) == (rightmost < 0)
    assert_allclose(G.poles()[0].real, rightmost, atol=1e-7)


@pytest.mark.parametrize("delay", [5, 10_000])
@pytest.mark.parametrize(
    ("gain", "stable"), [(0.49, True), (-0.49, True), (0.51, False), (-0.7, False)]
)
def test_discrete_stability_at_any_delay(delay, gain, stable):
    assert mor.is_stable(mor.delay_ss(0.5, gain, 1, 1, 0, delay, True)) == stable


def test_discrete_poles():
    assert_allclose(abs(mor.examples.du_ding().poles()).max(), 0.98626111, atol=1e-8)
    assert_among(np.roots([1, -0.5, 0, 0, -0.2]), mor.delay_ss(0.5, 0.2, 1, 1, 0, 3, 1).poles())


def test_fractional_poles_lie_on_the_principal_sheet():
    assert mor.fractional_tf(1, [1, 1], 0.5).poles().size == 0
    assert_allclose(mor.fractional_tf([1, -3], [1, -2], 0.5).poles(), [4])
    assert_allclose(mor.fractional_tf([1, -3], [1, -2], 0.5).zeros(), [9])
    poles = mor.fractional_tf(1, [1, 1], 1.5).poles()
    assert_allclose(np.sort_complex(poles), np.exp(np.array([-2j, 2j]) * np.pi / 3))


@pytest.mark.parametrize(("alpha", "stable"), [(0.4, True), (0.5, False), (0.6, False)])
def test_matignon(alpha, stable):
    assert mor.is_stable(mor.fractional_tf(1, [1, -2, 2], alpha)) == stable


def test_dead_time_moves_no_pole_or_zero():
    G = one_of_each()["dead time"]
    assert_allclose(np.sort_complex(G.poles()), [-2, -1])
    assert_allclose(G.zeros(), [-3])


def test_zeros_of_a_delay_model():
    G = mor.delay_ss(np.diag([-2, 0]), [[0, 0], [0, -1]], [1, 0], [1, 0], 0, 1)
    assert_among(lambertw(-1, [0, -1, 1]), G.zeros())
    assert_allclose(one_of_each()["loop"].zeros(), [-3])
    mixed = mor.with_delay(ct.tf(2, [1, 1]), 1) + ct.tf(1, [1, 1])
    assert_among(np.log(2) + 1j * np.pi * np.array([-3, -1, 1, 3]), mixed.zeros())


def test_descriptor_and_improper_roots():
    G = one_of_each()["descriptor"] * ct.tf([1, 7, 0], 1)
    assert_allclose(np.sort_complex(G.poles()), [-1, -1 / 3])
    assert_among([0, -7], G.zeros(), 1e-7)


def test_the_stability_of_a_neutral_loop():
    loops = [mor.feedback(mor.with_delay(ct.tf([gain, 0.3], [1, 0]), 1)) for gain in (0.5, 1.2)]
    assert loops[0].poles().real.max() < 0
    with pytest.warns(UserWarning, match=r"no end of roots near the line Re s = 0\.18232"):
        assert loops[1].poles()[0].real > 0
    assert [mor.is_stable(loop) for loop in loops] == [True, False]
    assert not mor.is_stable(mor.feedback(mor.with_delay(ct.tf([0.5, 3], [1, 0]), 1)))


def test_boundary_poles_are_not_stable():
    for G in (
        ct.tf(1, [1, 0, 0]),
        ct.tf(1, [1, 1], True),
        mor.delay_ss(-1, 1, 1, 1, 0, 1),
        mor.delay_ss(0, -np.pi / 2, 1, 1, 0, 1),
        mor.fractional_tf(1, [1, 0], 0.5),
    ):
        assert not mor.is_stable(G)
    assert mor.is_stable(ct.ss(np.diag([-1e-9, -1]), [1, 1], [1, 1], 0))


def test_a_real_root_of_an_integer_order_factor_is_listed_once():
    G = mor.fractional_tf(1, [1, 1], 0.5) * ct.tf([1, 2], [1, 3])
    assert_allclose([G.poles(), G.zeros()], [[-3], [-2]])
