"""Sums keep their terms, also inside products, quotients and loops."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_mor_ext as mor
from control_mor_ext import exp, s
from control_mor_ext.models.symbolic import formula

POINTS = 1j * np.array([0.013, 0.4, 1, 2.5, 7, 12, 40.2, 300])


def modes(s, count=12):
    return sum((-1) ** k * k / (s**2 + 0.02 * k * s + k * k) for k in range(1, count + 1))


def lags(s):
    return sum(1 / (s + k * k) for k in range(1, 13))


def battery(s):
    return 0.02 + 0.01 / (1 + 1e-3 * s**0.9) + 0.02 / (1 + 0.1 * s**0.8) + 0.03 / (1 + 10 * s**0.6)


# A function of s, exp and feedback, and its states.
CASES = {
    "derivative": (lambda s, e, loop: s * modes(s), 24),
    "ideal PID": (lambda s, e, loop: loop((1 + 1 / s + 0.01 * s) * lags(s) * e(-0.05 * s)), 13),
    "T": (lambda s, e, loop: (L := (1 + 1 / s) * lags(s)) / (1 + L), 13),
    "T of a sum": (lambda s, e, loop: (L := 4 / (s - 1) + lags(s)) / (1 + L), 13),
    "S": (lambda s, e, loop: 1 / (1 + (1 + 1 / s) * lags(s)), 13),
    "PS": (lambda s, e, loop: lags(s) / (1 + (1 + 1 / s + s) * lags(s)), 13),
    "CS": (lambda s, e, loop: (1 + 1 / s) / (1 + (1 + 1 / s) * lags(s)), 13),
    "inverse": (lambda s, e, loop: 1 / lags(s), 13),
    "difference": (lambda s, e, loop: modes(s) - modes(s, 8), 8),
    "one integrator": (lambda s, e, loop: loop(1 / s + lags(s) + 1 / (s * (s + 3))), 14),
    "dead times": (lambda s, e, loop: sum(e(-0.1 * k * s) / (s + k) for k in range(1, 21)), 20),
    "battery": (lambda s, e, loop: battery(s), 3),
    "fractional leads": (
        lambda s, e, loop: math.prod(
            (1 + s ** (k / 21)) / (2 + s ** (k / 21)) for k in range(8, 21)
        ),
        13,
    ),
    "long chain": (lambda s, e, loop: loop(0.5 / (s + 1) ** 60), 60),
    "close modes": (
        lambda s, e, loop: sum(1 / (s * s + 2e-5 * s + (1 + k / 1000) ** 2) for k in range(3)),
        6,
    ),
}


@pytest.mark.parametrize(("typed", "states"), CASES.values(), ids=CASES)
def test_the_value_is_that_of_the_terms(typed, states, tmp_path):
    G = typed(s, exp, mor.feedback)
    expected = typed(POINTS, np.exp, lambda L: L / (1 + L))
    assert_allclose(G(POINTS), expected, rtol=1e-10, atol=1e-14)
    assert (G.nstates, mor.is_stable(G)) == (states, True)
    mor.save(tmp_path / "model.mat", G)
    for copy in (mor.load(tmp_path / "model.mat"), pickle.loads(pickle.dumps(G))):
        assert (str(copy), (copy - G).nstates) == (str(G), 0)


@pytest.mark.parametrize("count", [40, 50])
def test_the_peak_of_many_modes(count):
    G = modes(s, count)
    assert mor.norm(G, "inf") == pytest.approx(49.995, abs=1e-3)
    assert np.count_nonzero(G.A) == 3 * count
    assert f"+ ... + ({count}) / (s^2" in str(G)


def test_a_battery_keeps_three_stable_states():
    small, info = mor.balred(battery(s), 3, return_info=True)
    assert (small.nstates, info.stable) == (3, True)
    assert_allclose(small(POINTS), battery(POINTS))


def test_a_reduction_that_loses_its_states_gives_way_to_another():
    a, b, c = 1 + 1e-3 * s**0.9, 1 + 0.1 * s**0.8, 1 + 10 * s**0.6
    G = (0.02 * a * b * c + 0.01 * b * c + 0.02 * a * c + 0.03 * a * b) / a / b / c
    small, info = mor.balred(G, 3, return_info=True)
    assert (G.nstates, small.nstates, info.stable) == (7, 3, True)
    assert np.abs(small(POINTS) - battery(POINTS)).max() <= info.error < 0.0012


def test_a_realization_that_misses_its_formula_gives_way_or_is_reported(monkeypatch):
    def spoilt(above, below, apart):
        system = cascade(above, below, apart)
        return system if apart in sound else system.with_outputs(np.array([[1.001]]))

    cascade, top, bottom = formula.cascade_of_factors, s + 3, (s + 1) * (s + 2)
    monkeypatch.setattr(formula, "cascade_of_factors", spoilt)
    sound = [True]
    assert (top / bottom)(1j) == pytest.approx((3 + 1j) / (1 + 3j), rel=1e-12)
    sound = []
    with pytest.warns(UserWarning, match="only to 1e-03"):
        top / bottom
