"""The figures of the five papers, as printed or as recomputed from their formulas."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import peak_error

import control_mor_ext as mor

solvers = pytest.mark.parametrize("solver", ["riccati", "lmi"])


def test_yang():
    G = mor.examples.yang()
    models, infos = mor.unstable_balred(G, [5, 4, 3, 2, 1], return_info=True)
    errors = [ct.linfnorm(G - Gr)[0] for Gr in models]
    assert_allclose(errors, [0.0773, 0.1276, 0.6854, 1.7673, 14.12039], atol=6e-5)
    bounds = [0.07734, 0.28231, 0.84205, 3.0415, 16.4715]
    assert_allclose([info.bound for info in infos], bounds, rtol=1e-4)
    assert_allclose(infos[0].hsv, [18.9443, 6.715, 1.09973, 0.27987, 0.10249, 0.03867], rtol=1e-4)
    assert_allclose(models[2].D, 0.599, atol=5e-4)
    assert_allclose(np.sort(models[2].poles().real), [0.83526, 0.86843, 1.18246], atol=1e-5)


def test_zhang_and_bai():
    Gr, info = mor.h2_reduce(mor.examples.zhang_bai(), 2, input="sine", omega=1, return_info=True)
    assert_allclose(np.poly(Gr.A0), [1, 0.756024, 0.305091], atol=5e-4)
    assert_allclose(Gr.D0.ravel(), [1.620374, 3.243965], atol=5e-4)
    assert_allclose(Gr.D1.ravel(), [-0.28109, -1.03605], atol=5e-4)
    assert_allclose(info.cost, 0.72967013, atol=1e-8)


@pytest.mark.parametrize(
    ("num", "den", "error", "bound"),
    [
        ([11.28, 185.1, 132.9], [1, 11.13, 12.93, 13.72], 0.0026607, 0.11322),
        ([10.82, 239.7, 795.5, 467.6], [1, 15.51, 53.07, 60.37, 48.27], 5.1959e-05, 0.0055616),
        (
            [10.86, 281, 1758, 3812, 1989],
            [1, 19.39, 115.6, 282.2, 300.9, 205.4],
            3.5948e-06,
            0.00097224,
        ),
    ],
)
def test_gao(num, den, error, bound):
    G = mor.examples.gao()
    Gr, info = mor.krylov_reduce(G, len(num), return_info=True)
    ratio = ct.tf(ct.ss(Gr.A0, Gr.B, Gr.C, Gr.D))
    assert_allclose(ratio.num_list[0][0], num, rtol=5e-4)
    assert_allclose(ratio.den_list[0][0], den, rtol=5e-4)
    assert_allclose([abs(G(10j) - Gr(10j)), info.bound_at(10)], [error, bound], rtol=5e-5)


@solvers
def test_yoo(solver):
    _, info = mor.coprime_balred(mor.examples.yoo(), 3, solver=solver, return_info=True)
    assert_allclose(info.hsv, [0.98519, 0.52159, 0.37479, 0.10797], atol=2e-5)
    assert_allclose(info.bound, 0.217, atol=1.5e-3)
    assert_allclose(peak_error(*info.factors), 0.07566, atol=5e-5)


@solvers
def test_du_and_ding(solver):
    G = mor.examples.du_ding()
    assert_allclose(G.dcgain(), 6.4921894552)
    results = [mor.balred(G, 1, solver=solver, return_info=True)]
    for epsilon in (10, 1, 0.1, 0.01):
        results.append(mor.lowfreq_balred(G, 1, epsilon=epsilon, solver=solver, return_info=True))
    errors = np.array([peak_error(G, Gr, [0.0]) for Gr, _ in results])
    assert (np.diff(errors) < 0).all()
    assert (errors <= [info.bound for _, info in results]).all()
    assert (errors <= 1.5 * np.array([1.3674, 1.1567, 0.47351, 0.023649, 0.0016889])).all()
