"""Reducing models whose A0 is zero or singular, and simulating them until they settle."""

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from networks.checks import solved
from networks.models import chain, consensus, grid_laplacian, platoon
from numpy.testing import assert_allclose
from scipy.special import lambertw
from support import evaluated

import control_mor_ext as mor
from control_mor_ext import exp, s
from control_mor_ext.reduction.delay import delay_truncation

METHODS = [mor.balred, mor.interp_reduce, mor.hinf_reduce]


@pytest.mark.parametrize("method", METHODS)
def test_consensus(method):
    G, omega = consensus(7, 0.1), np.geomspace(1e-4, 100, 400)
    Gr, info = method(G, 6, return_info=True)
    assert info.stable and Gr.tau == [0.1]
    assert np.abs(solved(G, omega) - solved(Gr, omega)).max() == pytest.approx(info.error, 0.02)
    assert info.error < 1e-5


@pytest.mark.slow
def test_a_large_sparse_consensus():
    G, omega = consensus(40, 0.1, sparse=True), np.geomspace(1e-6, 10, 30)
    Gr, info = mor.balred(G, 8, return_info=True)
    assert info.stable and np.abs(G(1j * omega) - Gr(1j * omega)).max() < 1.05 * info.error < 1e-5


@pytest.mark.parametrize("method", [*METHODS[:2], pytest.param(METHODS[2], marks=pytest.mark.slow)])
def test_a_platoon_whose_gain_grows_by_nineteen_decades(method):
    x = 1j * np.linspace(0.01, 5, 3000)
    late = (2.5 * x + 0.875) * np.exp(-0.3 * x)
    exact = 0.25 * late**29 / (0.25 * x**3 + x**2 + late) ** 30
    G = platoon(30, 0.3)
    assert_allclose(G(x), exact, rtol=1e-10)
    Gr, info = method(G, 12, return_info=True)
    assert info.stable and np.abs(exact - Gr(x)).max() == pytest.approx(info.error, 0.01)
    assert info.error < 0.06 * np.abs(exact).max()


def test_an_unstable_chain_stays_unstable():
    Gr, info = mor.balred(chain(4, 2), 3, return_info=True)
    assert not info.stable and Gr.poles()[0].real > 0


def test_a_model_that_is_stable_for_some_delays_only_has_a_bound_for_its_own():
    omega = np.geomspace(1e-3, 100, 2000)
    for G in (platoon(4, 0.1), chain(5, 0.3), consensus(12, 0.1, sparse=True)):
        Gr, info = mor.balred(G, 4, return_info=True)
        swept = np.abs(solved(G, omega) - solved(Gr, omega)).max()
        assert swept <= info.bound <= 1.03 * swept and info.bound_for == "own"


@pytest.mark.parametrize("method", METHODS)
def test_paths_that_cancel(method):
    G = ct.ss(ct.tf(1, [1, 1]))
    H = mor.with_delay(ct.tf(1, [9.6, 1]), 0.02) * mor.with_delay(ct.tf(5.3, [1.2, 1]), 0.19)
    x = 1j * np.geomspace(1e-3, 1e3, 50)
    assert_allclose(method(G + H - H, 1)(x), G(x), atol=1e-12)


def test_balred_falls_back_when_the_inequalities_fail_in_floating_point(monkeypatch):
    monkeypatch.setattr(delay_truncation, "psd_factor", lambda P: np.linalg.cholesky(-P))
    G = mor.examples.random_delay(8, 1)
    with pytest.warns(
        mor.ReductionWarning, match="failed in floating point .*not positive definite"
    ):
        info = mor.balred(G, 4, return_info=True)[1]
    assert info.bound_for == "own" and info.stable
    with pytest.raises(mor.ReductionError, match="not positive definite") as caught:
        mor.balred(G, 4, solver="riccati")
    assert "boundary" not in str(caught.value)


def loop():
    return mor.feedback(0.3 * exp(-0.3 * s) / ((s + 1) * (s + 0.1) * (0.1 * s + 1)))


def in_blocks(dt=0, sparse=False):
    G = mor.examples.random_delay(8, 1)[0, 0]
    A, Ad = (np.eye(8) + 0.01 * G.A0, 0.01 * G.Ad[0]) if dt else (G.A0, G.Ad[0])
    A = sp.csc_array(A) if sparse else A
    return mor.delay_ss(A, Ad, G.B, G.C, 0, 3 if dt else 1, dt), ct.ss(1.0 * bool(dt), 1, 1, 0, dt)


def leaderless(side, own_state_late, sparse=False):
    L, n = grid_laplacian(side), side**2
    own = sp.diags_array(L.diagonal() * (not own_state_late))
    A, Ad = (sp.csc_array(M) if sparse else M.toarray() for M in (-own, own - L))
    return mor.delay_ss(A, Ad, np.eye(n, 1), np.eye(1, n, n - 1), 0, 0.1)


INTEGRATING = {
    "two": lambda: (loop() / s**2, 2),
    "three": lambda: (loop() / s**3, 3),
    "both sides": lambda: (mor.series((pair := in_blocks())[1], pair[0], pair[1]), 2),
    "discrete": lambda: (mor.series(*(pair := in_blocks(dt=1)), pair[1]), 2),
    "between two chains": lambda: (mor.series(chain(3, 0.3), ct.tf(1, [1, 0, 0]), chain(3, 1)), 2),
    "before a delayed sum": lambda: ((1 + 0.5 * exp(-s)) / s / (s + exp(-s)) / (s + 1) ** 2, 1),
    "no leader": lambda: (leaderless(3, own_state_late=True), 1),
    "inside the loop": lambda: (leaderless(3, own_state_late=False), 1),
    "inside a sparse loop": lambda: (leaderless(3, own_state_late=False, sparse=True), 1),
    "sparse": lambda: (mor.series((pair := in_blocks(sparse=True))[1], pair[1], pair[0]), 2),
}


@pytest.mark.parametrize("method", [METHODS[1], pytest.param(METHODS[2], marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", INTEGRATING)
def test_any_number_of_integrators_is_kept(name, method):
    G, count = INTEGRATING[name]()
    Gr, info = method(G, count + 2, return_info=True)
    assert Gr.nstates == count + 2 and (np.abs(Gr.poles() - bool(G.dt)) < 1e-12).sum() == count
    omega = np.geomspace(*((1e-4, np.pi) if G.dt else (1e-3, 100)), 1500)
    error = np.abs(evaluated(G, omega) - evaluated(Gr, omega)).max()
    assert error == pytest.approx(info.error, rel=0.03)


@pytest.mark.parametrize(
    ("G", "settled"),
    [
        (chain(12, 0.3), 56),
        (chain(6, 1.2), 110),
        (platoon(6, 0.3), 60),
        (chain(20, 0.2, dt=1), 130),
    ],
)
def test_the_default_step_response_settles(G, settled):
    t, y = mor.step_response(G)
    assert settled < t[-1] < 2 * settled
    assert_allclose(y[t > 0.9 * t[-1]], G.dcgain(), rtol=0.02)


def test_steps_far_longer_than_the_delay():
    """The slowest mode alone is left, with the residue of 1 / (s + rate exp(-s tau))."""
    G = consensus(6, 0.1)
    rates, modes = np.linalg.eigh(-G.Ad[0])
    root, t = lambertw(-0.1 * rates[0]).real / 0.1, np.linspace(0, 2000, 41)
    rest = modes[0, 0] * modes[-1, 0] * np.exp(root * t) / (root * (1 + 0.1 * root))
    assert_allclose(mor.step_response(G, t).outputs[2:], 1 + rest[2:], atol=1e-7)


def test_the_optimal_reduction_keeps_a_double_integrator_and_beats_interpolation():
    infos = [method(loop() / s**2, 4, return_info=True)[1] for method in METHODS[1:]]
    assert 1e-6 < infos[1].error < infos[0].error < 1e-2


def test_the_h2_norm_of_a_large_sparse_model():
    assert mor.norm(mor.examples.rod(10_000)) == pytest.approx(0.4357, abs=5e-5)
    rates = np.geomspace(1, 1e4, 6000)
    G = mor.descriptor_ss(sp.diags_array(-rates), np.ones(6000), np.ones(6000) / 6000, 0)
    exact = np.sqrt(sum((1 / (rate + rates)).sum() for rate in rates)) / 6000
    assert mor.norm(G) == pytest.approx(exact, rel=1e-6)


def test_a_platoon_whose_projections_are_unstable_still_gets_a_good_model():
    s = mor.s
    platoon = mor.feedback((1 + 2 * s) * mor.exp(-0.1 * s) / (s**2 * (0.2 * s + 1))) ** 8
    small, info = mor.balred(platoon, 8, return_info=True)
    plain = platoon.to_ss(3)
    assert mor.is_stable(small)
    assert info.error <= mor.norm(plain - mor.balred(plain, 8), "inf")
