"""Models typed with `mor.s` and `mor.exp`."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from numpy.testing import assert_allclose
from support import seeds

import control_mor_ext as mor
from control_mor_ext import exp, s

Z = 0.3 + 0.7j


def expression(rng, s, exp, depth):
    if depth == 0:
        gain, power = rng.uniform(0.5, 2), rng.choice([1, 2, 0.5, rng.uniform(-1.9, 1.9)])
        return [gain * s**power, s + gain, (s**power + gain) * exp(-0.3 * s)][rng.integers(3)]
    left, right = (expression(rng, s, exp, depth - 1) for _ in range(2))
    return [left + right, left - 2 * right, left * right, left / (2 + s**0.7 + right)][
        rng.integers(4)
    ]


@given(seeds)
def test_an_expression_has_the_value_of_its_formula(seed):
    G = expression(np.random.default_rng(seed), s, exp, 2)
    value = expression(np.random.default_rng(seed), Z, np.exp, 2)
    assert_allclose([G(Z), mor.feedback(G, 0.3)(Z)], [value, value / (1 + 0.3 * value)], rtol=1e-8)


L = (2 + 1 / s**0.9) * exp(-s) / (s**0.4 + 1)


@pytest.mark.parametrize(
    ("G", "states"),
    [
        (1 / (s + 1) ** 3, 3),
        (1 / (s**2 + 1), 2),
        (1 / (s**2.2 + 1), 2),
        (1 / (s + 1) + 2 / (2 * s + 2), 1),
        ((s + 1) / (s + 1) ** 2, 1),
        ((1 / s) / (1 + 1 / s), 1),
        (s**0.5 / s, 1),
        (s / s, 0),
        (exp(-s), 0),
        (mor.feedback(L), 2),
        (L / (1 + L), 2),
        ((1 / (s**0.4 + 1)) * (1 / (1 + 1 / (s**0.4 + 1))), 1),
        ((1 + s**0.85) * ct.tf(1, [1, 1]), 2),
    ],
)
def test_no_needless_states(G, states):
    assert G.nstates == states


def test_a_hidden_mode_that_is_not_stable_stays():
    assert not mor.is_stable((s - 1) / ((s - 1) * (s + 2)))
    loop = mor.feedback((1 + 1 / s**0.5) * (s**0.5 / (s + 1)))
    assert (mor.is_stable(loop), loop.dcgain()) == (False, pytest.approx(0.5))
    assert_allclose(
        mor.norm(loop, "inf"), abs(loop(1j * np.geomspace(1e-3, 10, 9000))).max(), rtol=1e-6
    )


def test_each_expression_has_the_simplest_class():
    assert type(exp(-s) / (s + 1)) is mor.DelayStateSpace
    assert type(1 / (s**0.5 + 1)) is mor.FractionalStateSpace
    assert type(s + 1) is mor.DescriptorStateSpace
    assert isinstance(L, mor.DelayStateSpace)
    assert isinstance(L, mor.FractionalStateSpace)
    assert (L.input_delay, L.tau) == (1, 1)


def test_a_rational_expression_works_in_python_control():
    G, t = 1 / (s + 1) ** 2, np.linspace(0, 5, 51)
    step = 1 - (1 + t) * np.exp(-t)
    assert_allclose(ct.step_response(G, t).outputs, step, atol=1e-12)
    assert_allclose(ct.input_output_response(G, t, 1).outputs, step, atol=1e-3)
    assert_allclose((ct.tf(2, 1) * G)(Z), 2 / (Z + 1) ** 2)
    assert_allclose(ct.feedback(ct.ss(-1, 1, 1, 0), G).dcgain(), 0.5)
    assert ct.lqr(G, np.eye(2), 1)[2].real.max() < 0


def test_it_prints_as_its_formula():
    G = 3.13 * exp(-50 * s) / (433 * s + 1)
    assert str(G).endswith("\n\n  3.13 exp(-50 s)\n  ---------------\n     433 s + 1")
    assert "(1) / ((s + 1)^3)" in repr(1 / (s + 1) ** 3)
    assert "0.8 s^{2.2} - 0.5 s^{0.9} + 1" in (1 / (1 - s**0.9 / 2 + 0.8 * s**2.2))._repr_html_()
    assert "exp(-2 s)" in str(mor.with_delay(1 / (s**0.5 + 1), 2))
    assert str(pickle.loads(pickle.dumps(L))) == str(L)


def test_delays():
    assert exp(-2 * ct.tf("s")).tau == 2
    assert (exp(-0.1 * s) * exp(-0.2 * s) / exp(-0.3 * s)).dcgain() == 1
    assert (exp(-3 * s) / (exp(-s) / (s + 1))).input_delay == 2
    assert_allclose((exp(1 - s) ** 0.5)(Z), np.exp((1 - Z) / 2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: exp(s), "not causal"),
        (lambda: exp(-s) / exp(-2 * s), "not causal"),
        (lambda: exp(-s) ** -1, "not causal"),
        (lambda: 1 / (exp(-s) + exp(-2 * s)), "not causal"),
        (lambda: 1 / mor.with_delay(ct.tf(2, 1), 1), "not causal"),
        (lambda: exp(-(s**0.5)), "-tau . s"),
        (lambda: exp(-ct.tf("z")), "with_delay"),
        (lambda: (s + 1) ** 0.5, "Fit a model to it instead"),
        (lambda: s * np.nan, "NaN"),
        (lambda: mor.feedback(s / s, -1), "ill-posed"),
        (lambda: s * ct.tf(1, [1, 1], 0.1), "timebases"),
        (lambda: mor.fractional_ss(np.eye(2), [1, 1], [1, 1], 0, [0.5, 1, 1]), "3 orders"),
        (lambda: mor.fractional_ss(np.eye(2), [1, 1], [1, 1], 0, [0.5, 2]), "alpha must lie"),
        (lambda: mor.delay_ss(-1, 1, 1, 1, 0, 1, dt=1, alpha=0.5), "continuous"),
    ],
)
def test_refusals_name_their_cause(build, message):
    with pytest.raises((ValueError, mor.StructureError), match=message):
        build()


def test_any_orders_combine_with_each_other_and_with_delays():
    first, second = mor.fractional_tf(1, [1, 1], 0.6), mor.fractional_tf(1, [1, 2], 1 / np.pi)
    G = mor.feedback(mor.with_delay(first * second, 0.5), ct.ss(-1, 1, 1, 0))
    loop = np.exp(-0.5 * Z) / (Z**0.6 + 1) / (Z ** (1 / np.pi) + 2)
    assert_allclose(G(Z), loop / (1 + loop / (Z + 1)))
    assert sorted(G.alpha) == [1 / np.pi, 0.6, 1]


def test_what_combined_before_shows_its_common_order():
    G = mor.fractional_tf(1, [1, 1], 0.5) * ct.ss(-3, 1, 1, 0)
    assert (type(G), G.alpha, G.nstates) == (mor.FractionalStateSpace, 0.5, 3)
    assert_allclose(G.A0, [[0, 1, 0], [-3, 0, 0], [1, 0, -1]])


SAVED = {
    "rational": (1 / (s + 1) ** 2, 1),
    "dead time": (exp(-s) / (s + 1), 1),
    "one order": (1 / (s**0.5 + 1), 1),
    "improper": (2 + 1 / s**0.9 + s**1.1, 2),
    "loop": (mor.feedback(L), 2),
    "listed": (mor.fractional_ss([[-1, 1], [0, -2]], [0, 1], [1, 0], 0, [0.3, 1.2]), 2),
    "state delay": (mor.delay_ss(-2, 1, 1, 1, 0, 0.5, alpha=0.7), 2),
}


@pytest.mark.parametrize(("G", "version"), SAVED.values(), ids=SAVED)
def test_files_keep_orders_delays_and_formulas(G, version, tmp_path):
    mor.save(path := tmp_path / "model.mat", G)
    loaded = mor.load(path)
    assert (type(loaded), str(loaded), loaded(Z)) == (type(G), str(G), G(Z))
    assert scipy.io.loadmat(path)["control_mor_format"] == version


def test_a_formula_is_dropped_if_the_matrices_in_its_file_were_changed(tmp_path):
    mor.save(path := tmp_path / "model.mat", 1 / (s**0.5 + 1))
    saved = {key: value for key, value in scipy.io.loadmat(path).items() if key[0] != "_"}
    scipy.io.savemat(path, saved | {"A": -2})
    assert_allclose((2 * mor.load(path))(Z), 2 / (Z**0.5 + 2))
