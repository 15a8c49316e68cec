import control as ct
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from support import one_of_each, seeds

import control_mor_ext as mor

S = 0.3 + 0.7j


def value(operand):
    if isinstance(operand, ct.LTI):
        return operand(S, squeeze=False)
    return operand * np.eye(2) if np.isscalar(operand) else operand


def operands(seed, family):
    """Two-by-two operands: first our models, then the plain ones."""
    normal = np.random.default_rng(seed).standard_normal
    dt = 0.1 if family == "discrete" else 0

    def matrices():
        return normal((3, 3)), normal((3, 2)), normal((2, 3)), 0.3 * normal((2, 2))

    A, B, C, D = matrices()
    ours = [mor.descriptor_ss(*matrices(), np.diag([1, 2, 0]), dt)]
    if family == "fractional":
        ours += [mor.fractional_ss(*matrices(), alpha) for alpha in (0.5, 0.75, 1.5)]
    else:
        ours.append(mor.delay_ss(A, [normal((3, 3)), normal((3, 3))], B, C, D, [1, 2], dt))
        ours.append(mor.with_delay(ct.ss(*matrices(), dt), [0, 2], [3, 1]))
    return ours, [ct.ss(*matrices(), dt), ct.tf(ct.ss(*matrices(), dt)), normal((2, 2))]


@given(seeds)
@pytest.mark.parametrize("family", ["continuous", "discrete", "fractional"])
def test_every_pair_combines_exactly(family, seed):
    ours, plain = operands(seed, family)
    G = ours[seed % len(ours)]
    for X, Y in [pair for other in ours + plain for pair in ((G, other), (other, G))]:
        x, y, zero = value(X), value(Y), np.zeros((2, 2))
        cases = [
            (mor.parallel(X, Y), x + y),
            (mor.series(X, Y), y @ x),
            (mor.feedback(X, Y), np.linalg.solve(np.eye(2) + x @ y, x)),
            (mor.feedback(X, Y, 1), np.linalg.solve(np.eye(2) - x @ y, x)),
            (mor.append(X, Y), np.block([[x, zero], [zero, y]])),
        ]
        if not isinstance(X, ct.TransferFunction):
            cases += [(X + Y, x + y), (X - Y, x - y), (X * Y, x @ y)]
        for model, expected in cases:
            assert_allclose(value(model), expected, rtol=1e-7, atol=1e-9)


def test_scalars_and_siso_operands_follow_python_control():
    G = operands(1, "continuous")[0][2]
    g, lag = value(G), ct.tf(1, [1, 1])
    assert_allclose(value(G + 2), g + 2)
    assert_allclose(value(2 - G), 2 - g)
    assert_allclose(value(np.float64(2) * -G / 4), -g / 2)
    assert_allclose(value(G * lag), g * lag(S))
    assert_allclose(value(G**2), g @ g)
    assert_allclose(value(mor.feedback(G, 0.5)), np.linalg.solve(np.eye(2) + 0.5 * g, g))
    assert_allclose(value(1 / (G + np.eye(2))), np.linalg.inv(g + np.eye(2)))


def test_indexing_by_position_and_label():
    G = operands(2, "continuous")[0][2]
    assert_allclose(G[1, 0](S), value(G)[1, 0])
    assert_allclose(value(G[::-1, [-1]]), value(G)[::-1, [-1]])
    assert G["y[1]", "u[0]"].output_labels == ["y[1]"]
    with pytest.raises(IndexError, match="no signal 2"):
        G[2, 0]


def test_pi_controller_round_a_half_order_plant():
    plant, controller = mor.fractional_tf(1, [1, 1], 0.5), ct.tf([2, 1], [1, 0])
    loop = mor.feedback(plant * controller)
    L = (2 + 1 / S) / (S**0.5 + 1)
    assert (loop.alpha, mor.is_stable(loop)) == (0.5, True)
    assert_allclose([loop(S), loop.dcgain()], [L / (1 + L), 1])


def test_improper_operands():
    G, pid = one_of_each()["dead time"], ct.tf([0.1, 2, 1], [1, 0])
    assert_allclose(mor.feedback(G * pid)(S), G(S) * pid(S) / (1 + G(S) * pid(S)))
    improper = one_of_each()["improper"]
    assert_allclose(mor.feedback(improper)(S), improper(S) / (1 + improper(S)))
    assert_allclose(mor.feedback(improper).to_ss()(S), improper(S) / (1 + improper(S)))


def test_plain_operands_and_names():
    assert type(mor.series(ct.tf(1, [1, 1]), ct.tf(1, [1, 2]))) is ct.TransferFunction
    assert mor.feedback(1, one_of_each()["loop"], name="T", inputs="r").input_labels == ["r"]


def test_what_cannot_combine_says_why():
    models = one_of_each()
    G = models["dead time"]
    with pytest.raises(ValueError, match="timebases"):
        G + models["discrete delay"]
    with pytest.raises(ValueError, match="incompatible sizes"):
        mor.append(G, G) * np.ones((3, 3))
    with pytest.raises(ValueError, match="incompatible sizes"):
        mor.feedback(mor.append(G, G), np.ones((3, 2)))
    with pytest.raises(ValueError, match="ill-posed"):
        mor.feedback(G + 1, -1)
    with pytest.raises(ValueError, match="ill-posed"):
        mor.feedback(mor.descriptor_ss(-1, 1, 1, 0, E=0), -1)


def test_typed_delays_that_were_combined_are_not_varied_in_silence():
    s = mor.s
    typed = mor.exp(-0.5 * s) / (s + 1) + mor.exp(-1.3 * s) / (s + 2)
    for G in (typed, mor.feedback(typed)):
        with pytest.warns(UserWarning, match="sums or differences of the typed ones"):
            G.with_tau(G.tau)
    with pytest.warns(UserWarning, match="sums or differences of the typed ones"):
        mor.error_bound(typed, typed.to_ss(6), tau_range=[(0.4, 0.6), None])
    blocks = mor.with_delay(ct.ss(-1, 1, 1, 0), 0.5) + mor.with_delay(ct.ss(-2, 1, 1, 0), 1.3)
    L = np.exp(-0.5j) / (1j + 1) + np.exp(-1.6j) / (1j + 2)
    assert mor.feedback(blocks).with_tau([0.5, 1.6])(1j) == pytest.approx(L / (1 + L))
