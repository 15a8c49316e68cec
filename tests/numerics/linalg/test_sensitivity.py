"""Chains of slow lags beside fast ones, where balancing alone would lose the slow poles."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import direct

import control_mor_ext as mor

OMEGA = np.logspace(-3.5, 4, 16)


def lags(*rates):
    return ct.ss(ct.zpk([], -np.array(rates, float), 1))


def in_odd_units(G, rng):
    d = 10 ** rng.uniform(-6, 6, G.nstates)
    return ct.ss(G.A * d / d[:, None], G.B / d[:, None], G.C * d, 0)


@pytest.mark.parametrize("extra", [[], [0], [-0.3]], ids=["stable", "integrating", "unstable"])
@pytest.mark.parametrize("seed", range(8))
def test_the_parts_of_a_chain_of_lags_add_up_to_its_formula(seed, extra):
    rng = np.random.default_rng(seed)
    first, second = (rng.choice([0.01, 0.1, 1, 2, 10, 100, 1e4], rng.integers(2, 5)) for _ in "ab")
    rates, product = np.concatenate([first, second, extra]), lags(*first, *extra) * lags(*second)
    expected = 1 / (1j * OMEGA[:, None] + rates).prod(axis=1)
    for G in (product, in_odd_units(product, rng), ct.zpk([], -rates, 1)):
        stable, rest = mor.stabsep(G)
        assert (rest.nstates, mor.is_stable(G)) == (len(extra), not extra)
        found = (direct(stable, OMEGA) + direct(rest, OMEGA)).ravel()
        assert_allclose(found, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("reduce", [mor.balred, mor.modal_reduce])
def test_the_dc_gain_of_a_stiff_chain_is_kept(reduce):
    for G, gain in (
        (lags(100, 0.1, 2, 0.01) * lags(10, 0.1, 1, 0.01), 500),
        (lags(2, 0.01) * lags(2, 0.1, 1, 1e4), 0.025),
    ):
        assert reduce(G, 4 if gain == 500 else 3, "matchdc").dcgain() == pytest.approx(gain)


def test_a_discrete_integrator_survives_the_rounding_of_a_conversion():
    G = ct.zpk([-0.8], [1, -0.3, -0.5], 1, dt=1)
    assert not mor.is_stable(ct.ss(G))
    balanced, hsv, *_ = mor.balreal(G)
    assert (hsv[0], balanced.nstates) == (np.inf, 3)
    assert balanced(-1) == pytest.approx(G(-1))


# Beside several poles at z = 1 the gain is so large that rounding rightly costs the bound.
@pytest.mark.filterwarnings("ignore:the model is so ill-conditioned")
@pytest.mark.parametrize("dt", [0, 0.1, 1])
@pytest.mark.parametrize("integrators", [(2, 0), (2, 1), (1, 2), (2, 2), (3, 1)])
def test_integrators_that_rounding_scatters_do_not_pass_for_slow_poles(integrators, dt):
    point, slow = (1, 0.96) if dt else (0, -0.25)
    factors = [ct.zpk([0.99 * slow], [point] * count + [slow], 0.3, dt=dt) for count in integrators]
    G, omega = ct.ss(factors[0]) * ct.ss(factors[1]), np.array([0.3, 1, 2.5]) / (dt or 1)
    x = np.exp(1j * omega * dt) if dt else 1j * omega
    found = direct(mor.balred(G, G.nstates), omega).ravel()
    assert_allclose(found, factors[0](x) * factors[1](x), rtol=1e-6)


def test_rounding_in_place_of_a_last_integrator_is_no_pole():
    """`control.ss` leaves this for a PI controller behind a double integrator."""
    G = ct.ss([[0, 0, 0], [0.1, 0, 0], [0, -0.1, 4.16e-17]], [0.1, 0, 0], [0.03, -0.23, 0.75], 0)
    assert_allclose(direct(mor.balred(G, 3), OMEGA), direct(G, OMEGA), rtol=1e-9)
