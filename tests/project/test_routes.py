"""Size picks a route, never an answer: each switch is forced both ways on one model."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import control_mor_ext as mor
from control_mor_ext import exp, limits, s

POINTS = 1j * np.geomspace(0.05, 30, 20)


def laplacian(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsc()


def rod(n=60):
    x = np.linspace(0, 1, n)
    return mor.descriptor_ss(-(n**2) / 10 * laplacian(n), x, x[::-1] ** 2 / n, 0)


def dense_plain(n=30):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, n)) / np.sqrt(n) - np.diag(np.geomspace(1, 30, n))
    return mor.descriptor_ss(A, rng.standard_normal(n), rng.standard_normal(n), 0)


def ring(n=14, tau=0.2):
    """A network of like parts, with a delay on every state."""
    return mor.delay_ss(-0.1 * sp.eye_array(n), -laplacian(n), np.eye(n, 1), np.ones(n), 0, tau)


def odd_series():
    first, second = dense_plain(12), dense_plain(13)
    return (1e20 * first) * (1e-20 * second)


def constrained(n=40):
    E = sp.diags_array(1.0 * (np.arange(n) % 4 > 0))
    return mor.descriptor_ss(-10 * laplacian(n), np.eye(n, 1, -1), np.eye(1, n, 5), 0, E)


def loop():
    return mor.feedback(exp(-0.5 * s) * (s + 3) / ((s + 1) * (s**2 + s + 4)))


def many_signals():
    rng = np.random.default_rng(0)
    return mor.descriptor_ss(dense_plain(8).A0, *rng.standard_normal((2, 8, 8)), 0)[:5, :5]


def taps():
    return mor.feedback(1 / (s + 1) ** 2 * sum(0.1 * exp(-0.1 * k * s) for k in range(1, 11)))


def reduced(method, G, order, **options):
    Gr, info = method(G, order, return_info=True, **options)
    return np.append(Gr(POINTS), info.error)


def slowest(G, count=2):
    return np.sort(G.poles().real)[-count:]


def step(G):
    return mor.step_response(G, np.linspace(0, 6, 13)).y


# For each switch: a computation that passes it, and how far the routes may differ.
ROUTES = {
    "AFFORDABLE_SPARSE": (
        lambda: [mor.norm(rod(), "inf"), *slowest(mor.modal_reduce(rod(), 2))],
        1e-7,
    ),
    "AFFORDABLE_DENSE": (
        lambda: [mor.norm(dense_plain(), "inf"), mor.bandwidth(dense_plain())],
        1e-9,
    ),
    "QUICK_EIGENPROBLEM": (lambda: [mor.norm(loop(), "inf"), *mor.margin(loop())[::2]], 1e-9),
    "QUICKLY_SPLIT": (lambda: reduced(mor.interp_reduce, rod(), 6), 1e-5),
    "SCALED_BY_STATE": (lambda: mor.hsvd(odd_series())[:6], 1e-9),
    "UNBLOCKED_LYAPUNOV": (lambda: mor.hsvd(mor.examples.random_delay(8, 1)), 1e-4),
    "SOLVED_CHANNELS": (lambda: step(ring(4, 0.002)), 1e-6),
    "LISTED_ROOTS": (lambda: reduced(mor.interp_reduce, loop(), 2), 1e-5),
    "MANY_DELAYS": (lambda: [mor.is_stable(ring()), *slowest(ring()), *step(ring()).ravel()], 1e-4),
    "SMALL": (lambda: [mor.balred(dense_plain(), 3, return_info=True)[1].bound], 1e-7),
    "CHEAPLY_MEASURED": (lambda: mor.balred(dense_plain(), 3, return_info=True)[1].bound, 1e-7),
    "SMALL_SPARSE": (lambda: rod()(POINTS), 1e-12),
    "UNCOMPRESSED": (lambda: (1 / (s**0.5 + 1)).to_ss(band=(0.01, 100))(POINTS), 1e-3),
    "TINY": (lambda: reduced(mor.balred, constrained(), 3), 1e-9),
    "FEW_CHANNELS": (lambda: [mor.is_stable(ring(6)), *slowest(ring(6))], 1e-9),
    "SOLVED_POINTWISE": (lambda: [*dense_plain()(POINTS), mor.is_stable(loop())], 1e-11),
    "FEW_POINTS": (lambda: dense_plain()(POINTS), 1e-11),
    "FEW_MIXED_ORDERS": (lambda: mor.norm(1 / (s**2.3 + 0.5 * s**0.9 + 1), "inf"), 1e-9),
    "COUPLED_NETWORK": (lambda: slowest(ring(), 8), 1e-9),
    "CONDENSED": (lambda: slowest(constrained()), 1e-7),
    "JACOBIAN": (lambda: reduced(mor.hinf_reduce, many_signals(), 2)[-1], 0.03),
    "DELAYED_ENTRIES": (lambda: [*taps()(POINTS), *slowest(taps()), *taps()(POINTS[:1])], 1e-9),
}
# So that a small model gets as far as the switch.
BESIDE = {
    "CHEAPLY_MEASURED": {"SMALL": 0},
    "CONDENSED": {"DENSE": 35},
    "AFFORDABLE_SPARSE": {"QUICKLY_SPLIT": 0},
}
HARD_LIMITS = {
    "DENSE",
    "PROOF",
    "EIGENPROBLEM",
    "LMI",
    "EXACT_DEGREE",
    "SURROGATE",
    "STATE_SAMPLES",
    "ALL_MODES",
    "DENSE_MODES",
    "SHAPES",
    "LONGEST_DELAY",
    "NUMBERS",
}


@pytest.mark.parametrize("switch", ROUTES)
def test_both_routes_give_one_answer(switch, monkeypatch):
    (compute, tolerance), found = ROUTES[switch], []
    for name, size in BESIDE.get(switch, {}).items():
        monkeypatch.setattr(limits, name, size)
    for size in (0, max(10**4, getattr(limits, switch))):
        monkeypatch.setattr(limits, switch, size)
        found.append(np.asarray(compute(), complex))
    assert_allclose(*found, rtol=0, atol=tolerance * np.abs(found[1]).max())


def test_either_objective_gives_a_bound_that_holds(monkeypatch):
    G, bounds = mor.examples.random_delay(8, 1), []
    for size in (0, 10**4):
        monkeypatch.setattr(limits, "PAPER_OBJECTIVE", size)
        info = mor.balred(G, 4, return_info=True)[1]
        assert info.error <= info.bound
        bounds.append(info.bound)
    assert max(bounds) < 2 * min(bounds)


def test_every_switch_is_tested():
    assert {name for name in vars(limits) if name.isupper()} == {
        *ROUTES,
        *HARD_LIMITS,
        "PAPER_OBJECTIVE",
    }


def test_the_manual_gives_the_sizes_of_the_code():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")
    listed = dict(re.findall(r"\| `([A-Z_]+)` \| ([\d,]+)", page))
    assert set(listed) >= HARD_LIMITS
    assert listed == {name: f"{getattr(limits, name):,}" for name in listed}
