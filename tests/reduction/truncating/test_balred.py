"""Delay-free balanced methods, and what the shared core does for every method."""

import dataclasses
import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import slycot
from hypothesis import given
from numpy.testing import assert_allclose
from support import (
    LOOPS,
    adjusting,
    assert_same_response,
    benchmark,
    direct,
    grid,
    peak_error,
    random_matrices,
    random_plain,
    seeds,
)

import control_mor_ext as mor

methods = pytest.mark.parametrize("method", ["truncate", "matchdc"])
FUNCTIONS = [
    mor.balred,
    mor.unstable_balred,
    mor.lowfreq_balred,
    mor.coprime_balred,
    mor.krylov_reduce,
    mor.h2_reduce,
    mor.interp_reduce,
]
functions = pytest.mark.parametrize("reduce", FUNCTIONS)


@given(seeds)
@methods
@pytest.mark.parametrize("margin", [0.3, -0.4])
def test_equals_python_control(method, margin, seed):
    G = random_plain(seed, 9, margin=margin)
    order = (G.poles().real > 0).sum() + 2
    assert_same_response(ct.balred(G, order, method), mor.balred(G, order, method), 1e-8)


@given(seeds)
def test_discrete_equals_slicot(seed):
    G = random_plain(seed, 8, dt=0.25)
    sizes = G.nstates, G.ninputs, G.noutputs
    truncated = slycot.ab09ad("D", "B", "N", *sizes, G.A, G.B, G.C, nr=3)[1:4]
    perturbed = slycot.ab09nd("D", "N", "N", *sizes, G.A, G.B, G.C, G.D, nr=3)[1:5]
    for method, matrices in (("truncate", (*truncated, G.D)), ("matchdc", perturbed)):
        Gr, info = mor.balred(G, 3, method, return_info=True)
        assert Gr.dt == 0.25
        assert_same_response(ct.ss(*matrices, 0.25), Gr, 1e-8)
        assert ct.linfnorm(G - Gr)[0] <= info.bound


def test_known_hankel_singular_values():
    G = ct.ss([[1, -2], [3, -4]], [5, 7], [6, 8], 9)
    assert_allclose(mor.hsvd(G), [24.42686, 0.5731395], rtol=1e-6)
    rates = np.arange(1, 21)
    cauchy = np.linalg.eigvalsh(1 / np.add.outer(rates, rates))[::-1]
    assert_allclose(
        mor.hsvd(ct.ss(-np.diag(rates), np.ones(20), np.ones(20), 0)), cauchy, atol=1e-14
    )
    assert_allclose(mor.hsvd(ct.tf(1, [1, 0, -1])), [np.inf, 0.25])


@pytest.mark.parametrize("name", LOOPS)
def test_benchmark_hankel_singular_values(name):
    G, data = benchmark(name)
    expected = data["hsv"].ravel()
    large = expected > 1e-8 * expected[0]
    assert_allclose(mor.hsvd(G)[large], expected[large], rtol=1e-6)


def test_alpha_keeps_slow_stable_modes():
    G = ct.ss(np.diag([-0.01, -1, -2, -3]), [1e-4, 1, 1, 1], [1, 1, 1, 1], 0)
    assert_allclose(mor.balred(G, 2, alpha=-0.1).poles().real.max(), -0.01)
    assert_same_response(ct.balred(G, 2, "matchdc", -0.1), mor.balred(G, 2, "matchdc", -0.1))


@given(seeds)
@methods
def test_fractional_and_descriptor_bounds(method, seed):
    (A, B, C, D), rng = random_matrices(seed)
    E = np.eye(len(A)) + 0.2 * rng.standard_normal(A.shape)
    for G, kind in (
        (mor.fractional_ss(E @ A, E @ B, C, D, rng.uniform(0.2, 1), E=E), mor.FractionalStateSpace),
        (mor.descriptor_ss(E @ A, E @ B, C, D, E), ct.StateSpace),
    ):
        Gr, info = mor.balred(G, 2, method, return_info=True)
        assert (type(Gr), getattr(Gr, "alpha", 1), info.stable) == (
            kind,
            getattr(G, "alpha", 1),
            True,
        )
        assert peak_error(G, Gr) <= info.bound
        assert method == "truncate" or peak_error(G, Gr, [0.0]) < 1e-9


@methods
def test_dead_time_is_kept_and_costs_nothing(method):
    plant = ct.ss(la.block_diag(0, -1, -2, -5), np.arange(8).reshape(4, 2), [1, 1, -1, 1], [1, 2])
    Gr, info = mor.balred(mor.with_delay(plant, [1, 2], 0.5), 3, method, return_info=True)
    expected, plain = mor.balred(plant, 3, method, return_info=True)
    assert_same_response(mor.with_delay(expected, [1, 2], 0.5), Gr)
    assert_allclose([info.bound, *Gr.input_delay], [plain.bound, 1, 2])


@given(seeds)
def test_unstable_balred_equals_pymor(seed):
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import FDBTReductor

    set_log_levels({"pymor": "ERROR"})
    G = random_plain(seed, 8, margin=-0.7)
    A, B, C, D, E = FDBTReductor(LTIModel.from_matrices(G.A, G.B, G.C, G.D)).reduce(4).to_matrices()
    assert_same_response(mor.descriptor_ss(A, B, C, D, E), mor.unstable_balred(G, 4), 1e-6)


@given(seeds)
def test_unstable_values_equal_those_of_the_riccati_route(seed):
    G = random_plain(seed, 6, margin=-0.7)
    A, B, C, zero = G.A, G.B, G.C, np.zeros((6, 6))
    X = la.solve_continuous_are(A, B, zero, np.eye(G.ninputs))
    Y = la.solve_continuous_are(A.T, C.T, zero, np.eye(G.noutputs))
    P = la.solve_continuous_lyapunov(A - B @ B.T @ X, -B @ B.T)
    Q = la.solve_continuous_lyapunov((A - Y @ C.T @ C).T, -C.T @ C)
    expected = np.sqrt(np.sort(np.abs(la.eigvals(P @ Q)))[::-1])
    hsv = mor.unstable_balred(G, 3, return_info=True)[1].hsv
    assert_allclose(hsv, expected, rtol=1e-5, atol=1e-6 * hsv[0])


@given(seeds)
@methods
@pytest.mark.parametrize("dt", [0, 0.5])
def test_unstable_bound(dt, method, seed):
    G = random_plain(seed, dt=dt, margin=-0.4)
    Gr, info = mor.unstable_balred(G, 2, method, return_info=True)
    assert peak_error(G, Gr) <= info.bound
    assert method == "truncate" or peak_error(G, Gr, [0.0]) < 1e-8 * np.abs(G.dcgain()).max()


@given(seeds)
@pytest.mark.parametrize("dt", [0, 0.5])
def test_plain_coprime_factors_are_normalised(dt, seed):
    G = random_plain(seed, dt=dt, margin=-0.2)
    omega = grid(G, 30)
    n, m = (direct(factor, omega) for factor in mor.coprime_factors(G))
    assert_allclose(n @ np.linalg.inv(m), direct(G, omega), rtol=1e-7, atol=1e-8)
    assert_allclose(n.mT.conj() @ n + m.mT.conj() @ m - np.eye(G.ninputs), 0, atol=1e-8)
    n, m = (direct(factor, omega) for factor in mor.coprime_factors(G, "left"))
    assert_allclose(np.linalg.solve(m, n), direct(G, omega), rtol=1e-7, atol=1e-8)
    info = mor.coprime_balred(G, 2, return_info=True)[1]
    assert peak_error(*info.factors) <= info.bound


def labelled():
    A = np.diag([0.9, 0.7, 0.4, 0.1, -0.2])
    return ct.ss(A, np.ones(5), np.ones(5), 0.5, 0.1, inputs="force", outputs="speed")


@functions
def test_orders_lists_labels_and_info(reduce):
    G = labelled()
    models, infos = reduce(G, (1, 3), return_info=True)
    assert [Gr.nstates for Gr in models] == [info.order for info in infos] == [1, 3]
    for Gr in (
        reduce(G, [3]),
        reduce(G, np.int8(3)),
        reduce(G, range(2, 4))[1],
        reduce(ct.tf(G), 3),
    ):
        assert (type(Gr), Gr.dt) == (ct.StateSpace, 0.1)
        assert (Gr.input_labels, Gr.output_labels) == (["force"], ["speed"])
        assert_same_response(models[1], Gr, 1e-5)
    assert infos[0].method in str(infos[0])
    assert "<table>" in infos[0]._repr_html_()
    assert infos[0].factors or pickle.loads(pickle.dumps(infos[0])).order == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        infos[0].order = 2


@functions
def test_tol_gives_the_smallest_sufficient_order(reduce):
    def measure(info):
        return next(x for x in (info.bound, info.estimate, info.cost and info.cost**0.5) if x)

    G, options = labelled(), {"epsilon": 1} if reduce is mor.lowfreq_balred else {}
    Gr, info = reduce(G, tol=0.02, return_info=True, **options)
    assert measure(info) <= 0.02
    lower, below = reduce(G, Gr.nstates - 1, return_info=True, **options)
    assert (peak_error(G, lower) if reduce is mor.krylov_reduce else measure(below)) > 0.02
    with pytest.warns(mor.ReductionWarning, match="not reached"):
        reduce(G, tol=1e-30, **options)


@functions
def test_order_zero_is_a_static_gain(reduce):
    with adjusting():
        Gr = reduce(labelled(), 0)
    assert (Gr.nstates, Gr.dt, Gr.shape) == (0, 0.1, (1, 1))


@functions
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"orders": -1}, "negative"),
        ({"orders": 2.7}, "whole number"),
        ({"orders": [1, 6]}, "above the model's 5 states"),
        ({"orders": []}, "empty"),
        ({"orders": 1, "tol": 1}, "exactly one of orders and tol"),
        ({}, "exactly one of orders and tol"),
        ({"tol": 0}, "tol must be positive"),
        ({"tol": np.nan}, "NaN"),
    ],
)
def test_bad_requests(reduce, options, message):
    with pytest.raises(ValueError, match=message):
        reduce(labelled(), **options)


@functions
def test_bad_systems_and_keywords(reduce):
    with pytest.raises(TypeError, match="sys must be"):
        reduce(np.eye(2), 1)
    with pytest.raises(TypeError, match="colour"):
        reduce(labelled(), 1, colour="red")
    with pytest.raises(ValueError, match="A contains NaN"):
        reduce(ct.ss(np.nan, 1, 1, 0, 1), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mor.balred(labelled(), 1, "dc"), "unknown method 'dc'"),
        (lambda: mor.balred(labelled(), 1, solver="sdp"), "unknown solver"),
        (lambda: mor.balred(labelled(), 1, alpha=2), "alpha"),
        (lambda: mor.coprime_factors(labelled(), "up"), "unknown side"),
        (lambda: mor.lowfreq_balred(labelled(), 1, epsilon=0), "epsilon must be positive"),
        (lambda: mor.interp_reduce(labelled(), 1, band=(2, 1)), "band must be"),
        (lambda: mor.lowfreq_balred(mor.examples.yoo(), 1), "discrete-time.*matchdc"),
        (lambda: mor.unstable_balred(mor.examples.yoo(), 1), "coprime_balred"),
        (lambda: mor.krylov_reduce(mor.examples.yoo(), 1), "interp_reduce"),
        (lambda: mor.h2_reduce(mor.examples.gao(), 1), "balred"),
        (lambda: mor.coprime_balred(mor.examples.gao(), 1), "balred"),
    ],
)
def test_the_wrong_call_names_the_right_one(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_orders_are_adjusted_with_a_warning():
    G = ct.ss(np.diag([1, -1, -2, -3]), [1, 1, 0, 1], [1, 1, 1, 0], 0)
    with pytest.warns(mor.ReductionWarning, match="minimal order") as caught:
        assert_same_response(G, Gr := mor.balred(G, 3))
    assert (Gr.nstates, caught[0].filename) == (2, __file__)
    with pytest.warns(mor.ReductionWarning, match="must be kept"):
        assert mor.balred(G, 0).poles() == 1
