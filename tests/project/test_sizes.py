"""What cannot fit is refused at once, and what can takes memory in proportion."""

import tracemalloc
from contextlib import contextmanager

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import peak_error

import control_mor_ext as mor
from control_mor_ext import exp, limits, s
from control_mor_ext.numerics.linalg import linear_systems


@contextmanager
def within_megabytes(most):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most * 1e6
    finally:
        tracemalloc.stop()


def tridiagonal(n, beside):
    return sp.diags_array([beside, 2.0, beside], offsets=[-1, 0, 1], shape=(n, n))


def test_a_range_of_discrete_delays_that_is_too_long():
    with within_megabytes(5), pytest.raises(mor.ReductionError, match="above the limit"):
        mor.stable_delays(mor.delay_ss(0.5, 0.2, 1, 1, 0, 3, dt=1), 1e8)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "modal", "band": (0, np.inf)},
        {"method": "modal", "orders": 40_000},
        {"method": "craig_bampton", "keep": np.arange(10_000)},
    ],
)
def test_too_many_shapes_of_a_structure(options):
    n, end = 20_000, np.eye(1, 20_000)[0]
    G = mor.second_order_ss(sp.eye_array(n), 0, tridiagonal(n, -1), end, end)
    with within_megabytes(50), pytest.raises(mor.ReductionError, match="are too many"):
        mor.structure_reduce(G, **options)


def test_a_sparse_lu_without_memory_is_no_pole(monkeypatch):
    def exhausted(*args, **options):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc() at line 173")

    G = mor.examples.plate(12)
    monkeypatch.setattr(linear_systems, "splu", exhausted)
    with pytest.raises(MemoryError, match="not enough memory"):
        G(1j)


def many_signals(m, n=30):
    rng = np.random.default_rng(0)
    A = -np.diag(np.logspace(0, 2, n)) + 0.3 * rng.standard_normal((n, n)) / n**0.5
    Ad = 0.3 * rng.standard_normal((n, 2)) @ rng.standard_normal((2, n)) / n
    return mor.delay_ss(A, Ad, rng.standard_normal((n, m)), rng.standard_normal((m, n)), 0, 1)


@pytest.mark.slow
def test_the_smallest_error_with_thirty_inputs_and_outputs():
    G = many_signals(30)
    with within_megabytes(500):
        small, info = mor.hinf_reduce(G, 6, return_info=True)
    assert peak_error(G, small) <= 1.001 * info.error < 0.6 * peak_error(G, mor.balred(G, 6))


def test_iterated_steps_keep_the_dc_gain(monkeypatch):
    G = many_signals(5, 10)
    factored = mor.hinf_reduce(G, 2, matchdc=True)
    monkeypatch.setattr(limits, "JACOBIAN", 0)
    iterated = mor.hinf_reduce(G, 2, matchdc=True)
    assert peak_error(G, iterated) == pytest.approx(peak_error(G, factored), rel=0.03)
    assert_allclose(iterated.dcgain(), G.dcgain())


def test_a_matrix_with_a_dead_time_in_every_entry():
    gains, lags, delays = np.random.default_rng(0).uniform(1, 5, (3, 15, 15))
    G = ct.tf(gains[:, :, None].tolist(), np.stack([lags, lags**0], axis=2).tolist())
    with within_megabytes(100):
        found = mor.with_delay(G, io_delay=delays)(2j)
    assert_allclose(found, gains * np.exp(-2j * delays) / (2j * lags + 1))


@pytest.mark.parametrize(
    "request_",
    [
        lambda: mor.step_response(mor.with_delay(ct.tf(1, [1, 1]), 1e5).sample(1e-3)),
        lambda: mor.step_response(ct.ss(-np.eye(1000), *np.ones((2, 1000)), 0), np.arange(1e6)),
        lambda: mor.with_delay(ct.tf(1, np.ones(100_000)), 1),
        lambda: mor.krylov_reduce(mor.examples.fractional_plate(150), 20_000),
        lambda: (1 / (s**0.5 + 1)).to_ss(100_000),
        lambda: mor.examples.random_delay(100_000, 2),
    ],
)
def test_what_would_take_gigabytes(request_):
    with within_megabytes(100), pytest.raises(mor.ReductionError, match="GB, above the limit"):
        request_()


def test_the_roots_of_a_loop_with_many_taps():
    def characteristic(s, exp):
        taps = sum(2 / 3 * np.cos(k / 9) * exp(-0.005 * k * s) for k in range(1, 121))
        return (s + 1) * (s / 300 + 1) ** 3 + taps

    roots = (1 / characteristic(s, exp)).poles(right_of=-3)
    assert np.abs(characteristic(roots, np.exp)).max() < 1e-9
    edge = np.concatenate([-3 + 1j * np.linspace(200, -200, 40_001), [200 - 200j, 200 + 200j]])
    edge = np.interp(np.arange(0, len(edge), 0.25), np.arange(len(edge) + 1), [*edge, edge[0]])
    closed = characteristic(np.append(edge, edge[0]), np.exp)
    assert len(roots) == round(np.ptp(np.unwrap(np.angle(closed))[[0, -1]]) / (2 * np.pi)) == 6


def test_one_root_decides_for_a_sparse_structure_with_hundreds():
    n, one = 2000, sp.eye_array(2000)
    M, K = tridiagonal(n, 1), tridiagonal(n, -1)
    A = sp.block_array([[None, one], [-K, -0.05 * (M + K)]])
    Ad, force = sp.kron([[0, 0], [-0.4, 0]], one), np.eye(1, 2 * n, n + 10)[0]
    G = mor.delay_ss(A, Ad, force, np.roll(force, 20 - n), 0, 1, E=sp.block_diag([one, M]))
    with within_megabytes(100):
        assert not mor.is_stable(G)
        with pytest.raises(mor.ReductionError, match="too many roots that are not stable"):
            mor.balred(G, 10)


def test_a_delay_far_shorter_than_a_step_gives_the_samples_of_a_fine_simulation():
    loop = mor.feedback(exp(-0.01 * s) * (0.5 + 0.1 / s) * ct.tf(9, [1, 0.5, 9]) * 0.2)
    fine, coarse = (mor.step_response(loop, np.linspace(0, 20, count)) for count in (4001, 41))
    assert_allclose(coarse.outputs, fine.outputs[::100], atol=1e-7)
