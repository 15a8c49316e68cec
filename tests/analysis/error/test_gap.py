"""`nu_gap` and `ncf_margin`, against published values, closed forms and their own theorem."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st

import control_mor_ext as mor

s, z = mor.s, ct.tf([1, 0], 1, 0.1)
LAG = ct.tf(50, [1, 50])


def chordal(P1, P2):
    return (np.abs(P1 - P2) / np.hypot(1, np.abs(P1)) / np.hypot(1, np.abs(P2))).max()


@pytest.mark.parametrize(
    ("first", "second", "gap", "digits"),
    [
        (ct.tf(1, [1, -0.001]), ct.tf(1, [1, 0.001]), 0.0020, 4),
        (LAG, LAG * ct.tf(8, [1, 8]), 0.6147, 4),
        (ct.tf([1, 2], [1, 5, 10]), ct.tf([1, 1], [1, 3, 10]), 0.139, 3),
        (mor.exp(-0.1 * s) / s, mor.exp(-0.2 * s) / s, 0.0960, 4),
        (ct.tf(1, [1, 0]), ct.tf(2, [1, 0]), 0.3333, 4),  # abs(k1 - k2) / (k1 + k2)
        (ct.tf(1e9, [1, 1]), ct.tf(2e9, [1, 1]), 0.3333, 4),
        (ct.tf(2, 1), ct.tf(3, 1), 0.1414, 4),
    ],
)
def test_published_gaps(first, second, gap, digits):
    assert (
        round(mor.nu_gap(first, second), digits) == round(mor.nu_gap(second, first), digits) == gap
    )


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (ct.tf(0.1, [1, -1]), ct.tf(0.1, [1, 1])),
        (0.1 * mor.exp(-s) / (s - 1), 0.1 * mor.exp(-s) / (s + 1)),
        (0.1 / (s**0.5 - 1), 0.1 / (s**0.5 + 1)),
        (0.1 / (z - 2), 0.1 / (z - 0.5)),
        (0.01 / (s + 2 * mor.exp(-s)), 0.01 / (s + 2 * mor.exp(-0.1 * s))),
        (ct.tf(1, [1, 0]), ct.tf(-1, [1, 0])),
    ],
)
def test_the_gap_is_one_if_the_winding_condition_fails(first, second):
    assert mor.nu_gap(first, second) == mor.nu_gap(second, first) == 1


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (1 / (s + mor.exp(-1.55 * s)), 1 / (s + mor.exp(-1.6 * s))),  # stable, and not
        (3 / (s**0.5 - 0.1), 3 / (s**0.6 + 0.1)),
        (1 / s**0.9, 1 / (s + 0.01)),
        (mor.exp(-s) / (s * (s**0.5 + 1)), mor.exp(-1.1 * s) / (s + 0.01) / (s**0.5 + 1)),
        (ct.tf(1, [1, 0, 1]), ct.tf(1, [1, -0.01, 1.02])),
        (ct.tf(1, [1, 0, 0]), ct.tf(1, [1, 0.05, -0.01])),
        (1 / (z - 1), mor.with_delay(1 / (z - 1.02), 0)),
        (1 / (z + 1), 1 / (z + 1.05)),
        (s + 1, 1.2 * s + 1),
        (2 + 0.5 * mor.exp(-s), 2.2 + 0.4 * mor.exp(-s)),
        (ct.tf([1, -1], [1, 0, -1]), ct.tf(1, [1, 1.1])),  # the hidden mode does not count
    ],
)
def test_the_gap_of_near_models_is_their_chordal_distance(first, second):
    omega = np.geomspace(1e-9, 1e5, 30_001)
    points = np.exp(1j * np.linspace(1e-7, np.pi - 1e-7, 30_001)) if first.dt else 1j * omega
    expected = chordal(first(points), second(points))
    assert expected < 0.9
    assert mor.nu_gap(first, second) == pytest.approx(expected, rel=1e-3)
    assert mor.nu_gap(second, first) == pytest.approx(expected, rel=1e-3)


def test_published_margin():
    plant, controller = ct.tf([1, 2], [1, 5, 10]), ct.tf(4.4, [1, 0])
    assert round(mor.ncf_margin(plant, controller), 4) == 0.1961
    assert mor.ncf_margin(plant, -controller, sign=1) == mor.ncf_margin(plant, controller)
    assert mor.ncf_margin(plant, controller, sign=1) == 0
    assert mor.ncf_margin(ct.tf(1, [1, 0]), 1) == pytest.approx(0.5**0.5)


@pytest.mark.parametrize("plant", [mor.exp(-s) / s, mor.exp(-0.5 * s) / (2 * s**1.3 + 1)])
def test_the_margin_of_a_delay_loop(plant):
    controller, points = ct.tf([0.3, 0.04], [1, 0]), 1j * np.geomspace(1e-5, 1e3, 20_000)
    P, C = plant(points), controller(points)
    expected = (np.abs(1 + P * C) / np.hypot(1, np.abs(P)) / np.hypot(1, np.abs(C))).min()
    assert mor.ncf_margin(plant, controller) == pytest.approx(expected, rel=1e-4)
    assert mor.ncf_margin(plant, 30 * controller) == 0


def normalised_factors(plant):
    """[N; M] and [-Ml, Nl], for a strictly proper plant, from the two Riccati equations."""
    A, B, C, (p, m) = plant.A, plant.B, plant.C, plant.D.shape
    F = -B.T @ la.solve_continuous_are(A, B, C.T @ C, np.eye(m))
    L = -la.solve_continuous_are(A.T, C.T, B @ B.T, np.eye(p)) @ C.T
    right = ct.ss(A + B @ F, B, np.vstack([C, F]), np.eye(p + m, m, -p))
    return right, ct.ss(A + L @ C, np.hstack([-L, B]), C, -np.eye(p, p + m)), (F, L)


@given(st.integers(0, 10_000), st.sampled_from([0.03, 0.3, 1.0]))
def test_random_plants_agree_with_normalised_factors_and_obey_the_theorem(seed, size):
    rng = np.random.default_rng(seed)
    n, p, m = rng.integers(1, [5, 4, 4])
    A, B, C = (rng.standard_normal(shape) for shape in ((n, n), (n, m), (p, n)))
    first, second = (ct.ss(M, B, C, 0) for M in (A, A + size * rng.standard_normal((n, n))))
    (G1, _, (F, L)), (G2, left, _) = map(normalised_factors, (first, second))
    points = 1j * np.append(0, np.geomspace(1e-4, 1e5, 3000))
    values = [one(points, squeeze=False).transpose(2, 0, 1) for one in (G1, G2)]
    phase = np.unwrap(np.angle(np.linalg.det(values[1].conj().mT @ values[0])))
    expected = ct.linfnorm(left * G1)[0] if abs(phase[-1] - phase[0]) < 1 else 1
    assert (gap := mor.nu_gap(first, second)) == pytest.approx(expected, rel=1e-4)
    controller = ct.ss(A + B @ F + L @ C, L, F, 0)
    margins = [mor.ncf_margin(plant, controller) for plant in (first, second)]
    assert margins[0] > 0
    assert np.arcsin(margins[1]) >= np.arcsin(margins[0]) - np.arcsin(gap) - 1e-6


def test_bad_input():
    with pytest.raises(ValueError, match="same size"):
        mor.nu_gap(LAG, ct.rss(2, 2, 1))
    with pytest.raises(ValueError, match="timebases"):
        mor.nu_gap(LAG, 1 / z)
    with pytest.raises(ValueError, match="needs a controller with 2 inputs"):
        mor.ncf_margin(ct.rss(2, 2, 1), ct.rss(2, 2, 1))
    with pytest.raises(ValueError, match="sign must be"):
        mor.ncf_margin(LAG, 1, sign=2)
    with pytest.raises(mor.StructureError, match="no end"):
        mor.nu_gap(1 / (1 + 2 * mor.exp(-s)), 1 / (1 + 2.1 * mor.exp(-s)))
