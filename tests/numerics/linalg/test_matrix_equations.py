"""Gramians where SLICOT goes wrong, and the checks that keep a wrong one out of a bound."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import slycot
from numpy.testing import assert_allclose
from support import peak_error

import control_mor_ext as mor
from control_mor_ext.numerics.equations import lyapunov

LAGS = ct.ss(np.diag([0.9, -0.9]), [1, 1], [1, 0.5], 0, 1)
OSCILLATOR = ct.ss([[0.5, 0.6], [-0.6, 0.5]], [1, 1], [1, 1], 0, 1)


@pytest.mark.parametrize("copies", [1, 50])
def test_discrete_pairs_that_are_exactly_unreachable(copies):
    G = ct.append(LAGS, *[OSCILLATOR] * copies)[0, 0]
    assert_allclose(mor.hsvd(G)[:2], [5.31993, 2.57481], rtol=1e-5)
    Gr, info = mor.balred(G, 1, return_info=True)
    assert_allclose(peak_error(LAGS, Gr), 4.89, atol=0.005)
    assert peak_error(LAGS, Gr) <= info.bound
    info = mor.coprime_balred(G, 1, return_info=True)[1]
    assert peak_error(*info.factors) <= info.bound
    assert_allclose(info.hsv[:2], mor.coprime_balred(LAGS, 1, return_info=True)[1].hsv)


@pytest.mark.parametrize("n", [4, 300])
@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("row", [0, -1])
def test_a_wrong_gramian_never_becomes_a_bound(n, dt, row, monkeypatch):
    def faulty(*args, **options):
        factor, *rest = solve(*args, **options)
        factor[row] *= 0.99
        factor[:, row] *= 0.99
        return factor, *rest

    solve, rates = slycot.sb03od, np.logspace(-4, 4, n)
    monkeypatch.setattr(slycot, "sb03od", faulty)
    G = ct.ss(np.diag(np.linspace(-0.9, 0.9, n) if dt else -rates), np.ones(n), np.ones(n), 0, dt)
    poles = np.diag(G.A)
    gramian = 1 / (1 - np.outer(poles, poles) if dt else -np.add.outer(poles, poles))
    assert_allclose(mor.hsvd(G)[:4], np.linalg.eigvalsh(gramian)[::-1][:4], rtol=1e-6, atol=1e-11)
    monkeypatch.setattr(lyapunov, "_complex_factor", lyapunov._real_factor)
    with pytest.raises(mor.ReductionError, match="failed its check"):
        mor.balred(G, 2)


@pytest.mark.parametrize(("make", "n", "seed"), [(ct.rss, 20, 17), (ct.drss, 10, 16)])
@pytest.mark.parametrize("method", [mor.balred, mor.hankel_reduce, mor.hinf_reduce])
def test_repeated_pairs_that_slicot_gets_wrong(make, n, seed, method):
    np.random.seed(seed)  # noqa: NPY002
    G = make(n)
    solve = la.solve_discrete_lyapunov if G.dt else lambda A, W: la.solve_continuous_lyapunov(A, -W)
    squares = np.linalg.eigvals(solve(G.A, G.B @ G.B.T) @ solve(G.A.T, G.C.T @ G.C))
    Gr, info = method(G, 3, return_info=True)
    assert_allclose(info.hsv[:4] ** 2, np.sort(squares.real)[::-1][:4], rtol=1e-6)
    assert info.hsv[3] <= peak_error(G, Gr) <= info.bound


def test_a_wrong_splitting_of_the_modes_never_becomes_a_bound(monkeypatch):
    def faulty(names, arrays):
        trsen, trsyl = functions(names, arrays)
        return trsen, lambda *args, **options: (1.01 * trsyl(*args, **options)[0], 1.0, 0)

    functions = la.get_lapack_funcs
    monkeypatch.setattr(la, "get_lapack_funcs", faulty)
    G = ct.tf(1, np.poly([1, -2, -3]))
    assert_allclose(mor.stabsep(G)[1](2j), 1 / 12 / (2j - 1))
    monkeypatch.setattr(slycot, "sb04md", lambda n, m, *matrices: np.ones((n, m)))
    with pytest.raises(mor.ReductionError, match="Sylvester equation failed its check"):
        mor.balred(G, 2)


def test_the_discrete_riccati_start_is_the_stabilising_solution():
    one = np.ones((1, 1))
    assert_allclose(lyapunov._direct_riccati(2 * one, one, one, 0 * one, True), 2 + np.sqrt(5))
