"""Responses, poles and stability of sparse models beyond the dense limit, against closed forms."""

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from large_models import (
    beam,
    heat,
    membrane,
    membrane_matrices,
    membrane_response,
    second_difference,
)
from numpy.testing import assert_allclose
from scipy.sparse.linalg import expm_multiply
from scipy.special import erfcx, lambertw
from support import dense

import control_mor_ext as mor

s, K = mor.s, 72  # 5,184 states


def rates(k=K):
    """The decay rates of `heat` in two dimensions, slowest first."""
    string = 4 * (k + 1) ** 2 * np.sin(np.arange(1, k + 1) * np.pi / (2 * k + 2)) ** 2
    return np.sort(np.add.outer(string, string).ravel())


def echoing(gain, tau=0.1):
    G = heat(K, 2, 1)
    return mor.delay_ss(G.A0, -gain * sp.eye_array(K * K), G.B, G.C, 0, tau)


def close(found, expected, share=2e-6):
    assert np.abs(found - expected).max() <= share * np.abs(expected).max()


@pytest.mark.parametrize("options", [{"drift": 8}, {"free": True}, {"gain": 40}])
def test_responses_against_the_matrix_exponential(options):
    G, t = heat(26, 2, 1, **options), np.linspace(0, 0.2, 21)
    A = sp.block_array([[G.A0, sp.csc_array(G.B)], [None, sp.csc_array((1, 1))]])
    x0 = np.sin(np.arange(G.nstates) / 50)
    for found, start in (
        (mor.step_response(G, t), np.append(0 * x0, 1)),
        (mor.impulse_response(G, t), np.append(G.B, 0)),
        (mor.forced_response(G, t, 3, x0), np.append(x0, 3)),
    ):
        x = expm_multiply(sp.csc_array(A), start, 0, t[-1], len(t))[:, :-1].T
        close(found.outputs, G.C[0] @ x)
        close(found.states, x, 1e-3)


def test_a_ramp_on_a_structure():
    t, (_, _, stiffness, B, C) = np.linspace(0, 5, 101), membrane_matrices(20)
    values, shapes = np.linalg.eigh(dense(stiffness))
    expected = 0
    for sign in (1, -1):
        spread = sign * np.sqrt((half := 0.01 + 5e-5 * values) ** 2 - values + 0j)
        pole, residue = spread - half, (C[0] @ shapes) * (B[:, 0] @ shapes) / (2 * spread)
        expected += (np.expm1(np.outer(t, pole)) - np.outer(t, pole)) @ (residue / pole**2)
    close(mor.forced_response(membrane(20)[0, 0], t, t).outputs, expected.real)


def test_a_delay_model_with_a_history_against_its_dense_form():
    G, t = mor.examples.plate(12), np.linspace(0, 4, 41)
    full = mor.delay_ss(dense(G.A0), dense(G.Ad[0]), G.B, G.C, 0, 1)
    x0 = np.cos(np.arange(144) / 20)
    found, expected = (mor.forced_response(one, t, np.sin(t), x0, history=1) for one in (G, full))
    close(found.outputs, expected.outputs)


def test_a_fractional_and_a_discrete_model_against_their_dense_forms():
    G, t = heat(25, 2, 1), np.linspace(0, 0.1, 21)
    A = sp.eye_array(625) + 1e-4 * G.A0
    found = mor.step_response(mor.descriptor_ss(A, G.B, G.C, 0, dt=1e-4), t)
    close(found.outputs, ct.step_response(ct.ss(dense(A), G.B, G.C, 0, 1e-4), t).outputs)
    values, shapes = np.linalg.eigh(dense(G.A0))
    expected = (erfcx(-np.outer(np.sqrt(t), values)) - 1) @ (
        (G.C @ shapes)[0] * (G.B.T @ shapes)[0] / values
    )
    close(mor.step_response(mor.fractional_ss(G.A0, G.B, G.C, 0, 0.5), t).outputs, expected)


def test_a_step_beyond_the_dense_limit_settles_by_default():
    G = heat(K, 2, 1, drift=3)
    response = mor.step_response(G)
    assert response.outputs[-1] == pytest.approx(G.dcgain(), rel=0.01)
    assert mor.step_info(G)["SteadyStateValue"] == pytest.approx(G.dcgain())
    assert response.states.shape == (K * K, len(response.time))
    assert mor.step_response(G, np.linspace(0, 1, 10_001)).states.size == 0


def test_algebraic_states_are_simulated_exactly():
    n, t = 3000, np.linspace(0, 2, 21)
    A = sp.eye_array(n, k=-1) - sp.eye_array(n)  # a lag, and then copies of it
    G = mor.descriptor_ss(
        A, np.eye(n, 1) + np.eye(n, 1, -5), np.eye(1, n, n - 1), 0, sp.diags_array(np.eye(1, n)[0])
    )
    response = mor.step_response(G, t)
    close(response.outputs, 2 - np.exp(-t), 1e-12)
    close(response.states[[4, 5]], [1 - np.exp(-t), 2 - np.exp(-t)], 1e-12)
    assert mor.is_stable(G)


def test_the_poles_nearest_the_boundary():
    assert_allclose(heat(K, 2, 1, gain=30).poles(), 30 - rates()[:6], rtol=1e-8)
    roots = echoing(30).poles()
    expected = lambertw(-3 * np.exp(0.1 * rates()[:2])) / 0.1 - rates()[:2]
    assert all(abs(roots - root).min() < 1e-7 for root in [*expected, *expected.conj()])
    assert roots[0].real == pytest.approx(expected[0].real)


def test_the_poles_of_a_structure():
    string = np.linalg.eigvalsh(dense(second_difference(52)))
    stiffness = np.sort(np.add.outer(string, 1.37 * string).ravel())[:6]
    expected = [np.roots([1, 0.02 + 1e-4 * k, k]) for k in stiffness]
    assert_allclose(np.sort_complex(membrane(52).poles()), np.sort_complex(np.ravel(expected)))


def test_the_poles_of_a_fine_beam_settle_within_their_rounding():
    assert abs(beam(1300).poles()[0]) == pytest.approx(1.8751041**2, rel=0.01)


def critical_gain(tau=0.1):
    """Where the slowest mode of `echoing` turns unstable: w / tan(w tau) = -rate."""
    omega = np.linspace(np.pi / 2, np.pi, 10_000)[1:-1] / tau
    return np.hypot(rates()[0], np.interp(rates()[0], -omega / np.tan(omega * tau), omega))


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: heat(K, 2, 1, drift=20), True),
        (lambda: heat(K, 2, 1, gain=0.999 * rates()[0]), True),
        (lambda: heat(K, 2, 1, gain=1.001 * rates()[0]), False),
        (lambda: heat(K, 2, 1, drift=8, gain=30), True),  # its energy can grow, but no mode does
        (lambda: heat(K, 2, 1, free=True), False),
        (lambda: mor.append(heat(K, 2, 1), ct.ss(1e7, 0, 0, 0)), False),
        (lambda: echoing(0.99 * critical_gain()), True),
        (lambda: echoing(1.01 * critical_gain()), False),
        (lambda: mor.examples.fractional_plate(K), True),
        (lambda: membrane(52), True),
        (lambda: membrane(52, free=True), False),
        (lambda: membrane(52, by_mass=-0.02), False),
    ],
)
def test_stability(build, expected):
    assert mor.is_stable(build()) is expected


def test_the_stability_of_a_loop_agrees_with_its_gain_margin():
    loop = heat(K, 2, 1) * (mor.exp(-0.05 * s) / (0.1 * s + 1))
    gain = mor.margin(loop)[0]
    assert [mor.is_stable(mor.feedback(k * gain * loop)) for k in (0.9, 1.1)] == [True, False]


@pytest.mark.parametrize("share", [0.9, 1.1])
def test_the_stability_of_a_structure_in_a_loop_by_nyquist(share):
    omega = np.linspace(0.01, 15, 30_000)
    L = membrane_response(18, omega)[:, 0, 0] / (0.3j * omega + 1)
    gain = -1 / L.real[1:][np.diff(np.sign(L.imag)) != 0].min()
    loop = membrane(18)[0, 0] * (share * gain / (0.3 * s + 1))
    assert mor.is_stable(mor.feedback(loop)) == (share < 1)


def test_an_open_question_is_refused_with_its_cause():
    blocks = sp.kron(sp.diags_array(np.linspace(1, 2, 2600)), [[-1, 10], [0, -1.5]])
    with pytest.raises(mor.StructureError, match=r"cannot be decided.*too many directions"):
        mor.is_stable(mor.descriptor_ss(blocks, np.ones(5200), np.ones(5200), 0))
