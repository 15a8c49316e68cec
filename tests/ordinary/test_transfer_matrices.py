"""A transfer matrix has the poles of its plant, and no copies of them."""

import warnings

import control as ct
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from support import evaluated, random_plain, seeds

import control_mor_ext as mor

PLANT = ct.ss([[0, 1, 0], [0, 0, 1], [0, 13, 0]], [0, 0, 1], [[0, 5, -1], [-1, -1, 0]], 0)
OMEGA = np.array([0.1, 1, 10])


def test_a_pole_at_zero_that_each_row_rounds_in_its_own_way():
    small, info = mor.balred(ct.tf(PLANT), 2, return_info=True)
    assert (small.nstates, round(info.bound, 3)) == (2, 0.332)
    assert_allclose(evaluated(small, OMEGA), evaluated(mor.balred(PLANT, 2), OMEGA))


def test_the_copies_of_an_unstable_pole_are_not_kept():
    below = np.poly([1, 1, 1])
    P = ct.tf([[[1]], [[1]], [[1, 0]], [[1, 0, 0]]], [[np.append(below, 0)], *[[below]] * 3])
    small = mor.balred(P, tol=1e-8)
    assert small.nstates == 4
    assert_allclose(evaluated(small, OMEGA), evaluated(P, OMEGA), atol=1e-9)


@given(seeds)
def test_a_controller_of_the_plant_stabilises_its_transfer_matrix(seed):
    G = random_plain(seed, 4, margin=-0.3)
    G = ct.ss(G.A, G.B, G.C, 0)
    K = ct.lqr(G.A, G.B, np.eye(4), np.eye(G.ninputs))[0]
    L = ct.lqr(G.A.T, G.C.T, np.eye(4), np.eye(G.noutputs))[0].T
    observer = ct.ss(G.A - G.B @ K - L @ G.C, L, K, 0)
    assert mor.is_stable(mor.feedback(mor.with_delay(ct.tf(G), 1e-6), observer))
    assert_allclose(mor.hsvd(ct.tf(G)), mor.hsvd(G), rtol=1e-6, atol=1e-9)


def test_equal_poles_of_separate_plants_are_no_copies():
    one = ct.tf(1, [1, -1, 0])
    assert mor.minreal(ct.combine_tf([[one, 0 * one], [1e-9 * one, 1e-9 * one]])).nstates == 4


def test_an_order_up_to_that_with_all_copies_is_still_taken():
    G = ct.tf([[[1], [2]], [[3], [6]]], [[[1, 1]] * 2] * 2)
    with pytest.warns(mor.ReductionWarning, match="above the minimal order"):
        assert mor.balred(G, 2).nstates == 1


@pytest.mark.parametrize("poles", [[-1e-3, -1e12], [1j, -1j, -1e8], [-1e-5, -2e-5, -1e5]])
def test_slow_poles_that_were_typed_are_no_integrators(poles):
    G = ct.zpk([], poles, 1)
    assert mor.with_delay(G).dcgain() == pytest.approx(G.dcgain())


@pytest.mark.parametrize("dt", [0, 0.1])
def test_plain_loops_round_a_transfer_matrix_have_the_plants_poles(dt):
    G = ct.ss(np.diag([1.0, -2, -5]), [[2, 3], [2, 1], [3, 3]], [[3, 1, 1], [3, 1, 2]], 0)
    G, gain = (G.sample(dt), 0.3 * np.eye(2)) if dt else (G, np.eye(2))
    K, H = ct.ss([], [], [], gain), ct.tf(G)
    true = np.sort_complex(ct.feedback(G, K).poles())
    for loop in (mor.feedback(K, H), mor.feedback(H, K), mor.feedback(H, gain)):
        assert mor.is_stable(loop)
        assert_allclose(np.sort_complex(mor.minreal(loop).poles()), true, rtol=1e-7)
    chain = mor.series(H, K, outputs=["a", "b"])
    assert chain.output_labels == ["a", "b"]
    assert_allclose(chain(2j), gain @ G(2j), rtol=1e-9)
    assert mor.is_stable(mor.feedback(chain, np.eye(2)))


def test_a_chain_keeps_the_digits_of_a_designed_controller():
    s = ct.tf("s")
    G = (s + 3) / ((s - 1) * (s + 2) * (s + 5))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        K = ct.mixsyn(G, (s / 2 + 2) / (s + 0.002), ct.tf(0.01, 1))[0]
    at = 1j * np.logspace(-4, 3, 15)
    assert_allclose(mor.series(K, G)(at), G(at) * K(at), rtol=1e-5)
    assert isinstance(mor.series(ct.ss(1 / (s + 1)), G), ct.TransferFunction)
