"""Distributed delays, against quadrature, closed forms and a plain integrator."""

import pickle
import warnings
from functools import partial
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from support import seeds

import control_mor_ext as mor
from control_mor_ext import distributed_delay, exp, s

FROZEN = Path(__file__).parents[1] / "format_4"
POINTS = np.array([0.1j, 1.3j, 7j, 0.4 + 2j])


def by_quadrature(kernel, h, points=POINTS):
    nodes, weights = np.polynomial.legendre.leggauss(80)
    lags = h * (nodes + 1) / 2
    g = np.array([kernel.C @ la.expm(kernel.A * lag) @ kernel.B for lag in lags])
    factors = h / 2 * weights[:, None] * np.exp(-np.outer(lags, points))
    return np.einsum("tpm,ts->pms", g, factors) + kernel.D[:, :, None]


def averaged(h):
    return 1 / (s - 0.2 + distributed_delay(h))


def typed(h):
    return 1 / (s - 0.2 + (1 - exp(-h * s)) / s)


def upper_end():
    """On the axis s^2 - 0.2 s + 1 = exp(-h s), so w^2 = 1.96."""
    return -np.angle(1 - 1.96 - 0.28j) / 1.4


def predictor(tau=1.0, ahead=None):
    """u = -3 x(t + 1) for x' = x + u(t - 1), whose loop is 3 e exp(-s) / (s + 2)."""
    ahead = distributed_delay(1, ct.tf(1, [1, -1])) if ahead is None else ahead
    K = mor.feedback(3 * np.e, ahead / np.e)
    return mor.feedback(mor.with_delay(ct.tf(1, [1, -1]), tau) * K)


@given(seeds)
def test_a_random_kernel_has_no_poles_and_the_response_of_its_integral(seed):
    rng = np.random.default_rng(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    kernel, h = ct.rss(*rng.integers(1, [6, 3, 3])), rng.uniform(0.1, 1.5)
    kernel = ct.ss(
        kernel.A + rng.uniform(0, 2) * np.eye(kernel.nstates), kernel.B, kernel.C, kernel.D
    )
    W, expected = distributed_delay(h, kernel), by_quadrature(kernel, h)
    size = np.abs(expected).max()
    assert_allclose(W(POINTS, squeeze=False), expected, atol=1e-9 * size)
    assert_allclose(W.to_ss(12)(POINTS[:2], squeeze=False), expected[..., :2], atol=1e-8 * size)
    assert_allclose(
        W.with_tau(h / 2)(POINTS, False), by_quadrature(kernel, h / 2), atol=1e-9 * size
    )
    assert len(W.poles()) == 0
    # By the small gain theorem, this loop is stable.
    gain = 0.5 / mor.norm(W, "inf") / np.sqrt(W.ninputs * W.noutputs)
    loop = mor.feedback(W, np.full(W.shape[::-1], gain))
    assert mor.is_stable(loop)
    assert (loop.poles().real < 0).all()


@given(seeds)
def test_a_predictor_assigns_the_poles_of_a_random_plant(seed):
    rng = np.random.default_rng(seed)
    n, m, h = rng.integers(1, 4), rng.integers(1, 3), rng.uniform(0.1, 0.6)
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    K, _, poles = ct.lqr(A, B, np.eye(n), np.eye(m))
    plant = ct.ss(A, B, np.eye(n), 0)
    ahead = la.expm(A * h) * mor.with_delay(plant, h) + distributed_delay(h, plant)
    loop = mor.feedback(np.eye(m), K * ahead)
    assert mor.is_stable(loop)
    found = loop.poles(right_of=poles.real.min() - 0.1)
    assert_allclose(np.poly(found), np.poly(poles), rtol=1e-4)


def test_the_window_of_one():
    W = distributed_delay(2, inputs="u", name="window")
    assert (W.tau.tolist(), W.nstates, W.input_labels, W.name) == ([2], 1, ["u"], "window")
    assert "distributed: [2.0]" in str(W)
    assert_allclose([W.dcgain(), mor.norm(W, "inf"), mor.norm(W, 2) ** 2], 2, rtol=1e-5)
    assert_allclose(W.zeros(region=(-1, 1, -1, 7)), [np.pi * 1j, 2j * np.pi], atol=1e-9)
    t = np.arange(12) * 0.3
    for model in (W, W.sample(0.3)):
        assert_allclose(mor.step_response(model, t).outputs, np.minimum(t, 2), atol=1e-9)
    none = distributed_delay(0)
    assert mor.is_stable(none)
    assert_allclose([none(1j), *mor.step_response(none, t).outputs], 0, atol=1e-14)


@pytest.mark.parametrize(
    "kernel",
    [ct.tf(1, [1, 0, 0, 0]), ct.tf(1, [1, -8]), ct.tf(1, [1, 0, 900]), ct.tf(1, [1e-4, 1, -1])],
)
def test_the_impulse_response_is_the_kernel_and_then_zero(kernel):
    t = np.linspace(0, 30, 201)
    g = ct.impulse_response(kernel, t[:7]).outputs
    y = mor.impulse_response(distributed_delay(1, kernel), t).outputs
    assert_allclose(y, np.pad(g, (0, 194)), atol=1e-8 * np.abs(g).max())


@pytest.mark.parametrize(
    "model",
    [
        averaged(1),
        averaged,
        mor.minreal(typed(3)),
        1 / (s - 0.2 + mor.minreal((1 - exp(-s)) / s)),
        mor.feedback(1 / (s - 0.2), distributed_delay(0)),
        lambda h: mor.minreal(typed(h)),
    ],
)
def test_the_lengths_for_which_a_loop_is_stable(model):
    assert_allclose(mor.stable_delays(model, 10), [[0.2, upper_end()]], rtol=1e-8)


def test_a_true_root_at_or_beside_the_cancelled_one_stays():
    G = averaged(1)
    assert [mor.is_stable(G.with_tau(h)) for h in (0.19, 0.2, 0.21, 2.04, 2.05)] == [0, 0, 1, 1, 0]
    assert_allclose(G.with_tau(0.2).poles()[0], 0, atol=1e-7)
    near = G.with_tau(0.19995)
    root = brentq(lambda x: x - 0.2 - np.expm1(-0.19995 * x) / x, 1e-6, 1)
    for roots in (near.poles()[:1], near.poles(right_of=0), near.poles(region=(-1, 1, -1, 1))):
        assert_allclose(roots, [root], rtol=1e-5)


def test_a_window_with_a_kernel_grows_with_its_kernel():
    """The window of exp(-t) is 1 - exp(-h) at DC, which must outweigh the plant's pole."""
    G = mor.feedback(1 / (s - 0.5), distributed_delay(0.3, ct.tf(1, [1, 1])))
    assert_allclose(mor.stable_delays(G, 2), [[np.log(2), 2]], rtol=1e-8)


def test_a_predictor_stabilises_an_unstable_plant_and_a_smith_predictor_does_not():
    loop, t = predictor(), np.linspace(0, 200, 401)
    assert mor.is_stable(loop)
    assert_allclose(loop.poles(), [-2])
    step = -1.5 * np.e * np.expm1(-2 * np.maximum(t - 1, 0))
    assert_allclose(mor.step_response(loop, t).outputs, step, atol=1e-6)
    assert_allclose(mor.norm(loop, "inf"), 1.5 * np.e)
    smith = predictor(ahead=np.e * (1 - exp(-s)) / (s - 1))
    with pytest.warns(UserWarning, match="only because of a root that cancels, at s = 1"):
        assert not mor.is_stable(smith)


def test_the_delay_of_the_plant_moves_and_the_predictor_stays():
    def crossing(tau):
        """How near the characteristic function comes to zero on the axis."""
        x = 1j * np.linspace(0.01, 20, 400_001)
        return np.abs(x + 2 + 3 * np.e * (np.exp(-tau * x) - np.exp(-x))).min()

    found = mor.stable_delays(predictor, 3)
    assert found[-1, 0] < 1 < found[-1, 1]
    assert max(map(crossing, found.ravel()[1:])) < 1e-3


def test_a_typed_window_warns_and_minreal_mends_it():
    with pytest.warns(UserWarning, match="cancels, at s = 0.*distributed_delay"):
        assert not mor.is_stable(typed(1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not mor.is_stable(typed(3))
        assert not mor.is_stable(mor.minreal(exp(-30 * s) / (s - 1)))
        assert not mor.is_stable(mor.minreal((1 - exp(-s)) / s**2))


@pytest.mark.parametrize(
    "G",
    [
        typed(1),
        (1 - exp(-s)) ** 2 / s**2,
        (1 - exp(-s) - s * exp(-s)) / s**2,
        (exp(-s) - exp(-2.5 * s)) / s,
        (1 - exp(1 - s)) / (s - 1),
        (1 - exp(-2 * np.pi * s)) / (s**2 + 1),
        mor.series(1 - exp(-s), ct.ss(0, 1, 1, 0), distributed_delay(2)),
        mor.feedback((1 - exp(-s)) / s * exp(-0.3 * s) / (s + 1)),
    ],
)
def test_minreal_finds_the_windows(G):
    small = mor.minreal(G)
    assert mor.is_stable(small)
    assert_allclose(small(POINTS), G(POINTS), rtol=1e-9, atol=1e-14)


def combinations(W):
    lag, sparse = ct.tf(1, [1, 3]), sp.csc_array([[-3.0]])
    both = mor.combine([[W, lag], [2, W]])
    named = mor.with_delay(W, 0.2, inputs="e", outputs="y")
    return [
        -W * lag + 1,
        W**2,
        (s + 1) * (exp(-2 * s) * W),
        W * exp(-2 * s) / (exp(-s) * (s + 2 + W)),
        1 / (2 + W),
        mor.feedback(W / (s**0.5 + 2)),
        mor.feedback(W, mor.descriptor_ss(sparse, 1, 1, 0, E=2)),
        mor.minreal(W * lag * (s + 3)),
        both[1, 1],
        mor.lft(both, 0.1),
        mor.append(W, lag)[0, 0],
        mor.with_delay(both, io_delay=[[0.1, 0], [0, 0.4]])[1, 1],
        mor.interconnect([named, ct.summing_junction(["r", "-y"], "e")], inputs="r", outputs="y"),
    ]


def test_every_combination_keeps_its_windows():
    kernel = ct.tf(0.5, [1, -0.3])
    first, second = (combinations(distributed_delay(h, kernel)) for h in (0.77, 0.55))
    plain = combinations(0.5 * (1 - exp(0.55 * (0.3 - s))) / (s - 0.3))
    for G, other, formula in zip(first, second, plain, strict=True):
        assert mor.is_stable(G)
        assert_allclose(other(POINTS), formula(POINTS), rtol=1e-9)
        moved = G.with_tau(np.where(G.tau == 0.77, 0.55, G.tau))
        assert_allclose(moved(POINTS), other(POINTS), rtol=1e-9)


@pytest.mark.parametrize("history", [1.0, lambda t: np.cos(3 * t)])
def test_a_window_starts_as_the_integral_of_the_past(history):
    step, count = 1e-3, 1000
    x = [history(t) if callable(history) else history for t in step * np.arange(-count, 1)]
    for _ in range(2 * count):  # Heun's method
        slope = 0.2 * x[-1] - np.trapezoid(x[-count - 1 :], dx=step)
        x.append(x[-1] + step * slope)
        x[-1] += step * (0.2 * x[-1] - np.trapezoid(x[-count - 1 :], dx=step) - slope) / 2
    found = averaged(1).initial_response(np.linspace(0, 2, 5), 1, history=history)
    assert_allclose(found.outputs, x[count::500], atol=2e-6)
    assert_allclose(found.states[1, -1], np.trapezoid(x[-count - 1 :], dx=step), atol=2e-6)


def test_a_predictor_continues_its_own_past():
    """On the loop's one mode, every state falls as exp(-2 t)."""
    loop, t = predictor(), np.linspace(0, 4, 9)
    mode = loop.initial_response([0, 2], history=[0, 1]).states[:, -1]
    found = loop.initial_response(t, mode, history=lambda t: mode * np.exp(-2 * t)).states
    assert np.abs(mode).min() > 0.01
    assert_allclose(found, np.outer(mode, np.exp(-2 * t)), atol=1e-6)


@pytest.mark.parametrize("method", ["zoh", "foh", "tustin"])
@pytest.mark.parametrize(
    ("step", "thiran", "error"), [(0.1, 3, 0.01), (0.07, 3, 0.005), (0.07, 0, 0.1)]
)
def test_a_sampled_predictor_is_stable_and_near_the_continuous_one(method, step, thiran, error):
    sampled, x = predictor().sample(step, method, thiran=thiran), 1j * np.array([0.3, 1, 2, 4])
    expected = 3 * np.e * np.exp(-x * (1 + step / 2 * (method == "zoh"))) / (x + 2)
    assert mor.is_stable(sampled)
    assert_allclose(sampled(np.exp(x * step)), expected, atol=error * 1.5 * np.e)


def test_tustins_rule_makes_the_trapezoidal_rule_of_a_window():
    y = mor.impulse_response(distributed_delay(1).sample(0.25, "tustin"), 0.25 * np.arange(40))
    assert_allclose(y.outputs, np.pad([0.5, 1, 1, 1, 0.5], (0, 35)), atol=1e-10)


def test_a_window_round_a_large_sparse_model():
    n = 3000
    A = sp.diags([1.0, -2.1, 1.0], [-1, 0, 1], (n, n))
    P = mor.descriptor_ss(A, np.eye(n, 1), np.eye(1, n), 0)
    loop, final = mor.feedback(P, distributed_delay(1.5)), 1 / (1 / P.dcgain() + 1.5)
    assert mor.is_stable(loop)
    assert_allclose([loop.dcgain(), loop.step_response([0, 100]).outputs[1]], final, rtol=1e-4)


def test_the_reduction_of_a_loop():
    G, omega = averaged(1), np.logspace(-2, 2, 300)
    small, info = mor.balred(G, 2, return_info=True)
    error = np.abs(small(1j * omega) - typed(1)(1j * omega)).max()
    assert mor.is_stable(small)
    assert error <= mor.error_bound(G, small) <= 0.01
    assert_allclose(info.error, error, rtol=0.01)


def test_files_and_pickles_keep_the_windows(tmp_path):
    G = mor.append(predictor(), averaged(0.5))
    mor.save(path := tmp_path / "model.mat", G)
    frozen = (
        mor.load(FROZEN / "windows.mat"),
        pickle.loads((FROZEN / "windows.pickle").read_bytes()),
    )
    for copy in (mor.load(path), pickle.loads(pickle.dumps(G)), *frozen):
        assert mor.is_stable(copy)
        assert_allclose(copy.with_tau([0.9, 0.6])(POINTS), G.with_tau([0.9, 0.6])(POINTS))
    saved = {key: M for key, M in scipy.io.loadmat(path).items() if key[0] != "_"}
    assert saved["control_mor_format"] == 4
    for change in ({"A": saved["A"] + 0.1}, {"window_states": saved["window_states"] * 9}):
        scipy.io.savemat(path, saved | change)
        with pytest.raises(ValueError, match="damaged"):
            mor.load(path)


@pytest.mark.parametrize(
    ("h", "kernel", "message"),
    [
        (-1, None, "h is negative"),
        (np.nan, None, "h contains NaN"),
        (1, 2.0, "kernel must be a system"),
        (1, ct.tf(1, [1, 0.5], 0.1), "is discrete"),
        (1, exp(-s) / s, "has delays"),
        (1, 1 / s**0.5, "is fractional"),
        (1, s + 1 / s, "is improper"),
        (1, ct.tf(2, 1), "is a static gain"),
        (1, ct.tf(1, [1, -1000]), "beyond the range"),
    ],
)
def test_bad_arguments_are_named(h, kernel, message):
    with pytest.raises((TypeError, ValueError), match=message):
        distributed_delay(h, kernel)


def test_what_cannot_be_right_is_refused():
    G = averaged(1)
    for call in (lambda: mor.gram(G, "c"), lambda: mor.modred(G, [0]), lambda: mor.balreal(G)):
        with pytest.raises(mor.StructureError, match="refers to a model's states"):
            call()
    with pytest.raises(mor.StructureError, match="cannot vary in time"):
        G.forced_response([0, 1], 1, delay=lambda t: 1 + 0.1 * t)
    with pytest.raises(mor.StructureError, match="oscillates too fast"):
        mor.is_stable(distributed_delay(1, ct.tf(1, [1, 0, 1e6])))
    with pytest.warns(UserWarning, match="initial_state are ignored"):
        G.initial_response([0, 1], [0, 1])


def test_a_bound_over_a_range_of_lengths():
    G, x = averaged(1), 1j * np.logspace(-3, 2, 2000)
    plain = mor.balred(G.to_ss(), 2)
    errors = [np.abs(typed(h)(x) - plain(x)).max() for h in np.linspace(0.8, 1.2, 5)]
    assert max(errors) <= mor.error_bound(G, plain, tau_range=(0.8, 1.2)) <= 1.05 * max(errors)
    for lengths in ((0.1, 1), (1, 2.1)):
        with pytest.raises(mor.ReductionError, match="not stable over all of tau_range"):
            mor.error_bound(G, plain, tau_range=lengths)


@pytest.mark.parametrize(
    "reduce",
    [mor.balred, partial(mor.balred, method="matchdc"), mor.interp_reduce, mor.hinf_reduce],
)
def test_a_reduction_over_a_range_of_lengths_keeps_the_window(reduce):
    P, x = 1 / (s + 1) / (0.2 * s + 1) ** 2 / (0.05 * s + 1) ** 2, 1j * np.logspace(-3, 2, 500)
    G = mor.feedback(P, distributed_delay(1))
    small, info = reduce(G, 4, tau_range=(0.5, 1.5), return_info=True)
    assert small.nstates == 4
    assert info.error <= info.bound <= 1.05 * info.error
    curves = mor.error_plot(G, small, info).axes.flat[-1].get_lines()
    worst = next(line for line in curves if "worst" in line.get_label())
    assert_allclose(worst.get_ydata().max(), info.error, rtol=0.02)
    for h in (0.5, 0.9, 1.5):
        exact = 1 / (1 / P(x) - np.expm1(-h * x) / x)
        assert mor.is_stable(small.with_tau(h))
        assert np.abs(small.with_tau(h)(x) - exact).max() <= info.bound < 0.02


def test_tuning_over_a_range_of_lengths():
    P, x = distributed_delay(1) / (s + 1), 1j * np.logspace(-2, 2, 1000)
    C = mor.pidtune(P, "PI", tau_range=(0.7, 1.3))
    peaks = [np.abs(1 / (1 - C(x) * np.expm1(-h * x) / x / (x + 1))).max() for h in (0.7, 1, 1.3)]
    assert_allclose(max(peaks), 1.4, rtol=0.01)
    assert mor.is_stable(mor.feedback(P.with_tau(1.3) * C))


def test_a_range_of_another_delay_leaves_a_window_alone():
    G, x = predictor(1.02), 1j * np.logspace(-2, 2, 2000)
    lengths, plain = [None if tau == 1 else (1, 1.05) for tau in G.tau], G.to_ss()
    errors = [np.abs(predictor(tau)(x) - plain(x)).max() for tau in (1, 1.05)]
    assert max(errors) <= mor.error_bound(G, plain, tau_range=lengths) <= 1.05 * max(errors)
    with pytest.raises(mor.StructureError, match="only if its kernel is constant"):
        mor.error_bound(predictor(), plain, tau_range=(0.9, 1.1))
    with pytest.raises(mor.StructureError, match="together with weights, relative or rational"):
        mor.hinf_reduce(averaged(1), 1, tau_range=(0.9, 1.1), rational=True)
