"""`gram`, against Lyapunov equations, closed forms and quadrature."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from support import benchmark, random_matrices, random_plain, seeds

import control_mor_ext as mor


def close(found, expected, tolerance=1e-9):
    assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def over_frequency(states, bands, period=1):
    def square(w):
        return (states(w) @ states(w).conj().T).real

    return sum(quad_vec(square, *band, epsrel=1e-11)[0] for band in bands) * period / np.pi


@given(seeds, st.sampled_from([0, 0.1]))
def test_plain_gramians_solve_their_equations(seed, dt):
    G = random_plain(seed, dt=dt)
    for kind, A, B in (("c", G.A, G.B), ("o", G.A.T, G.C.T)):
        expected = (
            la.solve_discrete_lyapunov(A, B @ B.T)
            if dt
            else la.solve_continuous_lyapunov(A, -B @ B.T)
        )
        close(mor.gram(G, kind), expected)
        R = mor.gram(G, kind.upper() + "f")
        close(R.T @ R, expected)
        assert np.array_equal(R, np.triu(R))


@given(seeds, st.sampled_from([0, 0.1]), st.sampled_from([0.3, -0.2]))
def test_limited_gramians_agree_with_quadrature(seed, dt, margin):
    G, bands = random_plain(seed, dt=dt, margin=margin), [(0, 0.5), (2, 7)]
    one = np.eye(G.nstates)

    def states(w):
        return np.linalg.solve((np.exp(1j * w * dt) if dt else 1j * w) * one - G.A, G.B)

    close(mor.gram(G, "c", band=bands[::-1]), over_frequency(states, bands, dt or 1))
    if dt:
        outputs = [G.C @ np.linalg.matrix_power(G.A, k) for k in range(3, 20)]
        expected = sum(Y.T @ Y for Y in outputs)
    else:
        expected = quad_vec(lambda t: (Y := G.C @ la.expm(G.A * t)).T @ Y, 0.3, 2)[0]
    close(mor.gram(G, "o", horizon=(0.3, 2)), expected)


def test_limits_that_cover_everything_give_the_whole_gramian():
    chain = ct.ss(np.eye(40, k=-1) - np.eye(40), np.eye(40, 1), np.eye(1, 40, 39), 0)
    for G in (chain, ct.ss(np.diag([-1e-4, -1, -1e5]), np.ones(3), np.ones(3), 0)):
        whole = mor.gram(G, "c")
        close(mor.gram(G, "c", band=[(0, 1), (1, np.inf)]), whole)
        close(mor.gram(G, "c", horizon=[(0, 3), (3, np.inf)]), whole)
        close(mor.gram(G, "c", horizon=1e6), whole, 1e-6)


def test_the_resonances_of_a_building_are_resolved():
    G = benchmark("build")[0]
    P, (poles, V) = la.solve_continuous_lyapunov(G.A, -G.B @ G.B.T), la.eig(G.A)
    S = (V * np.log((30j - poles) / (4j - poles)) @ la.inv(V)).imag / np.pi
    close(mor.gram(G, "c", band=(4, 30)), S @ P + P @ S.T, 1e-8)


def test_a_double_integrator_has_a_gramian_over_a_horizon():
    G = ct.ss([[0, 1], [0, 0]], [0, 1], [1, 0], 0)
    close(mor.gram(G, "c", horizon=2), [[8 / 3, 2], [2, 2]])
    close(mor.gram(mor.with_delay(G, 1.5), "c", horizon=3.5), [[8 / 3, 2], [2, 2]])
    assert not mor.gram(mor.with_delay(G, 1.5), "c", horizon=1).any()


def test_a_descriptor_model_has_those_of_its_states():
    (A, B, C, D), rng = random_matrices(3)
    E = rng.standard_normal(A.shape)
    for kind in "co":
        expected = mor.gram(ct.ss(A, B, C, D), kind)
        close(mor.gram(mor.descriptor_ss(sp.csr_array(E @ A), E @ B, C, D, E), kind), expected)
    constrained = mor.descriptor_ss([[-1, 0], [2, -1]], [1, 0], [0, 1], 0, np.diag([1, 0]))
    close(mor.gram(constrained, "c"), [[0.5, 1], [1, 2]])
    close(mor.gram(constrained, "o"), [[2, 0], [0, 0]])


def test_delay_and_fractional_gramians_have_their_closed_forms():
    G = mor.delay_ss(0, -1, 2, 3, 0, tau=1)
    energy = np.cos(1) / (2 - 2 * np.sin(1))
    close([mor.gram(G, kind).item() for kind in "co"], [4 * energy, 9 * energy], 1e-6)
    for alpha in (0.6, 0.9, 1.5):
        # The H2 norm of 1 / (s^alpha + 1), by Malti, Aoun, Levron and Oustaloup (2011).
        expected = -1 / np.tan(alpha * np.pi / 2) / alpha / np.sin(np.pi / alpha)
        close(mor.gram(mor.fractional_ss(-1, 1, 1, 0, alpha), "c"), expected, 1e-7)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_the_gramians_of_a_delay_model_give_its_norm_and_its_integral(dt):
    A, Ad = np.array([[-0.5, 0.2], [0, -0.3]]), np.array([[0, 0.3], [-0.2, 0.1]])
    G = mor.delay_ss(A, Ad, [0.5, 1], [1, 0.3], 0, 2, dt)
    close(G.C @ mor.gram(G, "c") @ G.C.T, mor.norm(G) ** 2, 1e-5)
    close(G.B.T @ mor.gram(G, "o") @ G.B, mor.norm(G) ** 2, 1e-5)

    def states(w):
        s = np.exp(1j * w * dt) if dt else 1j * w
        return np.linalg.solve(s * np.eye(2) - A - Ad * (s**-2 if dt else np.exp(-2 * s)), G.B)

    close(mor.gram(G, "c", band=(1, 5)), over_frequency(states, [(1, 5)], dt or 1))


@pytest.mark.parametrize(
    ("G", "options", "words"),
    [
        (ct.ss(1, 1, 1, 0), {}, "not stable.*stabsep"),
        (ct.ss(0, 1, 1, 0), {"band": (0, 1)}, "boundary at 0 rad/s"),
        (ct.ss(1, 1, 1, 0), {"horizon": 1e4}, "overflow"),
        (mor.fractional_ss(-1, 1, 1, 0, 0.5), {}, "0.5 or less.*band"),
        (mor.delay_ss(-2, 1, 1, 1, 0, 1), {"horizon": 1}, "horizon needs"),
        (ct.ss(-1, 1, 1, 0), {"band": [(0, 2), (1, 3)]}, "overlap.*join"),
        (ct.ss(-1, 1, 1, 0), {"horizon": -1}, "horizon must be"),
        (ct.ss(-1, 1, 1, 0), {"horizon": 1, "band": (0, 1)}, "not both"),
    ],
)
def test_infinite_gramians_and_bad_limits_are_refused(G, options, words):
    with pytest.raises(ValueError, match=words):
        mor.gram(G, "c", **options)
