"""Slow poles beside the very fast ones that H-infinity synthesis leaves."""

import control as ct
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from support import benchmark, data_file, gains

import control_mor_ext as mor

from .models import model
from .reference import Plain


@pytest.fixture(scope="module")
def player():
    G, saved = benchmark("CDplayer")[0], scipy.io.loadmat(data_file("stiff_controller"))
    units = np.sign(np.diag(G.dcgain())) / np.abs(np.diag(G(2000j)))
    return G * np.diag(units), ct.ss(*(saved[key] for key in "ABCD"))


def sensitivity(G, K, omega, tau):
    late = np.exp(-1j * omega * tau)[:, None, None]
    return np.linalg.inv(np.eye(2) + late * Plain.of(G).solved(omega) @ Plain.of(K).solved(omega))


def test_the_loop_of_the_cd_player_is_stable(player):
    S = mor.feedback(np.eye(2), player[0] * player[1])
    assert mor.is_stable(S)
    assert mor.with_delay(S).poles().real.max() == pytest.approx(-0.0243, abs=1e-4)
    assert mor.norm(S, "inf") == pytest.approx(1.5149, abs=1e-4)


@pytest.mark.slow
def test_the_same_with_a_dead_time(player):
    (G, K), omega = player, np.geomspace(1e3, 1e5, 4000)
    late = mor.with_delay(G, 30e-6)
    S = mor.feedback(np.eye(2), late * K)
    assert mor.is_stable(S)
    assert_allclose(mor.norm(S, "inf"), gains(sensitivity(G, K, omega, 30e-6)).max(), rtol=1e-3)
    small, info = mor.controller_reduce(K, 8, plant=late, return_info=True)
    change = sensitivity(G, K, omega, 30e-6) - sensitivity(G, small, omega, 30e-6)
    assert info.stable and gains(change).max() <= 1.01 * info.error < 0.05


@pytest.mark.parametrize("fast", [1e9, 1e13, 1e17])
@pytest.mark.parametrize("build", [ct.ss, lambda G: G])
def test_a_slow_lag_is_judged_by_its_own_accuracy(fast, build):
    slow, quick = build(ct.tf(3e-3, [1, 1e-3])), build(ct.tf(fast, [1, fast]))
    for G in (slow * quick, slow + quick):
        assert mor.is_stable(G)
        assert mor.norm(G, "inf") == pytest.approx(G.dcgain())
        assert mor.balred(G, 1, "matchdc").dcgain() == pytest.approx(G.dcgain())


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("slowest", [0, -1e-2, 1e-2])
def test_a_fast_mode_in_every_state_hides_no_integrator_and_makes_none(seed, slowest):
    Q = np.linalg.qr(np.random.default_rng(seed).standard_normal((4, 4)))[0]
    G = ct.ss(Q * [slowest, -1, -3, -1e10] @ Q.T, Q.sum(axis=1), Q.sum(axis=1), 0)
    assert mor.is_stable(G) == (slowest < 0)


def test_the_default_step_response_shows_the_slow_modes():
    S, reference = model("loop mixsyn-lags")
    response = mor.step_response(S)
    assert 0.1 < response.time[-1] < 1000
    assert_allclose(response.outputs[[0, -1]], [1, reference.solved([0]).real.item()], atol=0.02)


@pytest.mark.parametrize("seed", range(20))
def test_a_rounded_double_integrator_does_not_hide_the_lag_in_its_loop(seed):
    turn = np.random.default_rng(seed).standard_normal((3, 3))
    L = ct.similarity_transform(ct.ss(ct.tf([0.55, 0.21], [1, 4, 0, 0])), turn)
    roots = mor.feedback(mor.with_delay(L, 0.08)).poles(right_of=-5)
    assert len(roots) == 3
    left = roots**2 * (roots + 4) + (0.55 * roots + 0.21) * np.exp(-0.08 * roots)
    assert np.abs(left).max() < 1e-7
