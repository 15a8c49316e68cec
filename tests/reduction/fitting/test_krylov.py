import control as ct
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from support import adjusting, assert_same_response, dense, direct, gains, random_matrices, seeds

import control_mor_ext as mor

methods = pytest.mark.parametrize("method", ["lanczos", "arnoldi"])


def moments(G, z0, count):
    A = dense(G.A0 if hasattr(G, "A0") else G.A)
    E = dense(getattr(G, "E", np.eye(len(A))))
    M, P = np.linalg.solve(A - z0 * E, E), np.linalg.solve(A - z0 * E, G.B)
    return np.array([G.C @ np.linalg.matrix_power(M, i) @ P for i in range(count)])


@given(seeds)
@methods
def test_moments_match_and_the_bound_holds(method, seed):
    (A, B, C, D), rng = random_matrices(seed, 12)
    E, s0 = np.eye(12) + 0.1 * rng.standard_normal((12, 12)), rng.choice([0, 1.5])
    G = mor.fractional_ss(E @ A, B, C, D, 0.8, E=E)
    with adjusting():
        Gr, info = mor.krylov_reduce(G, 6, method, s0=s0, return_info=True)
    count = 6 // G.ninputs + (6 // G.noutputs if method == "lanczos" else 0)
    for ours, theirs in zip(moments(Gr, s0**0.8, count), moments(G, s0**0.8, count), strict=True):
        assert_allclose(ours, theirs, atol=1e-7 * np.abs(theirs).max())
    omega = np.append(0, np.geomspace(1e-3, 100, 40))
    assert (gains(direct(G, omega) - direct(Gr, omega)) <= info.bound_at(omega)).all()
    assert (Gr.alpha, info.stable) == (0.8, mor.is_stable(Gr))
    assert gains(direct(G, omega) - direct(Gr, omega)).max() <= info.bound


def test_zero_dc_gain_is_no_breakdown():
    G = ct.ss(ct.tf([1, 3, 0], np.poly([-1, -2, -4, -5])))
    assert_allclose(moments(mor.krylov_reduce(G, 2), 0, 4), moments(G, 0, 4), atol=1e-12)
    with pytest.warns(mor.ReductionWarning) as caught:
        Gr, info = mor.krylov_reduce(G, 1, return_info=True)
    assert "breaks down" in str(caught[0].message)
    assert (Gr.nstates, "Arnoldi" in info.method) == (1, True)
    assert_allclose(Gr.dcgain(), 0, atol=1e-12)


@methods
def test_an_exhausted_space_gives_the_exact_model(method):
    G = ct.ss(-np.diag([1, 2, 3, 4]), [1, 1, 0, 0], [1, 1, 1, 1], 0)
    with pytest.warns(mor.ReductionWarning, match="minimal order"):
        assert_same_response(G, mor.krylov_reduce(G, 3, method))


def test_an_integrator_needs_another_point():
    G = ct.tf(1, [1, 3, 2, 0])
    with pytest.raises(mor.ReductionError, match="another s0"):
        mor.krylov_reduce(G, 2)
    assert_allclose(mor.krylov_reduce(G, 2, s0=1)(1), G(1))


def test_discrete_models_match_at_dc_by_default():
    G = ct.tf(1, np.poly([0.9, 0.5, 0.1]), 0.1)
    assert_allclose(mor.krylov_reduce(G, 1).dcgain(), G.dcgain())
    assert_allclose(mor.krylov_reduce(G, 2, s0=1.1)(1.1), G(1.1))


def test_lost_stability_warns():
    with pytest.warns(mor.ReductionWarning, match="is stable, but"):
        info = mor.krylov_reduce(ct.tf([3, 1], [1, 2, 1]), 1, return_info=True)[1]
    assert not info.stable


@methods
def test_large_sparse_model(method):
    G = mor.examples.fractional_plate(60)
    with adjusting():
        Gr, info = mor.krylov_reduce(G, 12, method, return_info=True)
        chosen = mor.krylov_reduce(G, method=method, tol=1e-5)
    assert abs(G(1j) - Gr(1j)) <= info.bound_at(1.0) < 1e-4
    s = 1j * np.geomspace(0.1, 1e4, 15)
    assert abs(G(s) - chosen(s)).max() <= 1e-5
