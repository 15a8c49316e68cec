import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from support import benchmark, direct, random_plain, seeds

import control_mor_ext as mor

SEVENTH = ct.tf(
    [2, 11.5, 57.75, 178.625, 345.5, 323.625, 94.5], [1, 10, 46, 130, 239, 280, 194, 60]
)


def relative_error(G, Gr):
    error = ct.ss(G) - Gr
    P = la.solve_continuous_lyapunov(error.A, -error.B @ error.B.T)
    return np.sqrt(np.trace(error.C @ P @ error.C.T)) / ct.norm(G)


def cost_by_parseval(G, Gr, transform, weight, direction):
    x = np.linspace(-9, 16, 5000) + 1e-3
    omega = np.exp(x)
    errors = (
        (direct(G, omega) - direct(Gr, omega)) @ direction * transform(1j * omega)[:, None, None]
    )
    density = np.einsum("wij,ik,wkj->w", errors.conj(), weight, errors).real
    return (np.trapezoid(density * omega, x) + density[0] * omega[0]) / np.pi


@pytest.mark.parametrize(
    ("G", "order", "best"),
    [
        (ct.tf([10000, 5000], [1, 5000, 25]), 1, 0.098508),
        (SEVENTH, 3, 0.11710),
        (SEVENTH, 4, 8.1987e-3),
        (SEVENTH, 5, 2.1322e-3),
        (SEVENTH, 6, 5.817e-5),
    ],
)
def test_best_known_errors(G, order, best):
    assert_allclose(relative_error(G, mor.h2_reduce(G, order)), best, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "order", "listed"),
    [("build", 10, 0.1633), ("CDplayer", 10, 6.061e-5), ("iss", 20, 0.06808)],
)
def test_benchmark_errors(name, order, listed):
    G = benchmark(name)[0]
    assert relative_error(G, mor.h2_reduce(G, order)) <= listed


@given(seeds)
@pytest.mark.parametrize("dt", [0, 0.1])
def test_no_worse_than_balanced_truncation(dt, seed):
    G = random_plain(seed, dt=dt)
    Gr, info = mor.h2_reduce(G, 2, return_info=True)
    assert info.stable
    assert_allclose(info.cost, ct.norm(G - Gr) ** 2, rtol=1e-6)
    assert info.cost <= ct.norm(G - mor.balred(G, 2)) ** 2 * (1 + 1e-9)


@given(seeds)
def test_result_is_a_stationary_point(seed):
    """The first-order conditions: interpolation at the mirror images of the reduced poles."""
    G = random_plain(seed, 7)[0, 0]
    Gr = mor.h2_reduce(G, 3)
    for s in -Gr.poles():
        assert_allclose(Gr(s), G(s), rtol=1e-5, atol=1e-6 * ct.linfnorm(G)[0])


INPUTS = {"step": lambda s: 1 / s, "ramp": lambda s: 1 / s**2, "sine": lambda s: 2 / (s**2 + 4)}


@given(seeds)
@pytest.mark.parametrize("kind", INPUTS)
def test_cost_is_the_output_error_energy(kind, seed):
    G, rng = random_plain(seed, 6), np.random.default_rng(seed)
    root, v = rng.standard_normal((G.noutputs, G.noutputs)), rng.standard_normal((G.ninputs, 1))
    weight, proper = root @ root.T + np.eye(G.noutputs), bool(seed % 2)
    options = {"omega": 2} if kind == "sine" else {}
    options |= {"direction": v} if seed % 3 else {}
    Gr, info = mor.h2_reduce(
        G, 3, input=kind, weight=weight, proper=proper, return_info=True, **options
    )
    assert type(Gr) is (ct.StateSpace if proper or kind == "step" else mor.ImproperStateSpace)
    matched = [2.0 if kind == "sine" else 0.0]
    assert_allclose(direct(Gr, matched), direct(G, matched), atol=1e-8)
    expected = cost_by_parseval(
        G, Gr, INPUTS[kind], weight, options.get("direction", np.eye(G.ninputs))
    )
    assert_allclose(info.cost, expected, rtol=1e-3)


def test_proper_optimum_matches_a_direct_search():
    G = mor.examples.zhang_bai()[0, 0]

    def cost(log_rate):
        pole = np.exp(log_rate[0])
        residue = -G(1j).imag * (1 + pole**2)
        Gr = ct.ss(-pole, 1, residue, (G(1j) - residue / (1j + pole)).real)
        return cost_by_parseval(G, Gr, lambda s: 1 / (s**2 + 1), np.eye(1), np.eye(1))

    info = mor.h2_reduce(G, 1, input="sine", omega=1, proper=True, return_info=True)[1]
    assert_allclose(info.cost, minimize(cost, [0.0], method="Nelder-Mead").fun, rtol=1e-4)


def test_discrete_step():
    G = random_plain(3, 6, dt=0.5)
    Gr, info = mor.h2_reduce(G, 2, input="step", return_info=True)
    errors = ct.step_response(G - Gr, np.arange(400) * 0.5).outputs
    assert_allclose(info.cost, (errors**2).sum(), rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input": "chirp"}, "unknown input"),
        ({"input": "sine"}, "omega"),
        ({"omega": 1}, "omega"),
        ({"input": "sine", "omega": -1}, "omega must be positive"),
        ({"weight": [[1, 0], [0, -1]]}, "positive semidefinite"),
        ({"weight": np.eye(3)}, "weight has shape"),
        ({"direction": [1, 1]}, "direction must have"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        mor.h2_reduce(mor.examples.zhang_bai(), 2, **options)


def test_shared_dead_time_is_kept():
    Gr = mor.h2_reduce(mor.with_delay(SEVENTH, 0.5), 3)
    assert_allclose(
        mor.norm(mor.with_delay(SEVENTH, 0.5) - Gr) / ct.norm(SEVENTH), 0.11710, rtol=1e-4
    )
