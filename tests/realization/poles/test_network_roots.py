"""Roots that repeat, roots right of a line, and neutral systems."""

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from networks.models import chain, consensus, grid_laplacian, platoon, rotated
from networks.oracle import Equation
from numpy.testing import assert_allclose
from scipy.special import lambertw
from support import random_delayed, seeds

import control_mor_ext as mor
from control_mor_ext import exp, s


def assert_same_roots(found, exact, tolerance=1e-9):
    """Each is as often near one list as near the other."""
    assert len(found) == len(exact)
    near = [(np.abs(np.subtract.outer(exact, one)) < tolerance).sum(1) for one in (found, exact)]
    assert_allclose(*near)


def branches(argument, right_of, tau=1):
    roots = np.ravel(lambertw(np.reshape(argument, (-1, 1)), np.arange(-200, 200))) / tau
    return roots[roots.real > right_of]


@pytest.mark.parametrize(
    ("G", "copies"),
    [
        (chain(4, 2), 4),
        (rotated(chain(4, 2)), 4),
        (rotated(chain(12, 2)), 12),
        (1 / (s + 2 * exp(-s)) ** 5, 5),
        (1 / ((s + 2 * exp(-s)) ** 4 + 1 - 1), 4),  # a sum is multiplied out
    ],
)
def test_a_multiple_unstable_root_is_listed_once_for_each_stage(G, copies):
    assert not mor.is_stable(G)
    assert_same_roots(G.poles()[: 2 * copies], np.repeat(branches(-2, 0), copies))
    assert_same_roots(G.poles(right_of=-2), np.repeat(branches(-2, -2), copies))
    assert mor.norm(G, print_warning=False) == np.inf


def test_stages_that_nearly_agree():
    gains = 2 * 1.001 ** np.arange(20)
    assert not mor.is_stable(chain(20, gains))
    assert_same_roots(chain(20, gains).poles(right_of=-2), branches(-gains, -2))
    assert not mor.is_stable(rotated(chain(20, gains)))


def test_a_stable_chain():
    assert_allclose(chain(12, 0.3).poles()[:13], [-0.489402] * 12 + [-1.781337], atol=1e-6)
    assert chain(12, 0.3).zeros().size == 0


@pytest.mark.parametrize("cars", [6, 30, 200])
@pytest.mark.parametrize(
    ("tau", "root"), [(0.3, -0.291111 + 2.427630j), (0.5, 0.155550 + 2.045703j)]
)
def test_a_platoon_has_the_roots_of_one_car(cars, tau, root):
    G = platoon(cars, tau)
    assert mor.is_stable(G) == (root.real < 0)
    assert_same_roots(G.poles()[: 2 * cars], np.repeat([root, root.conjugate()], cars), 1e-6)


def test_a_platoon_has_a_zero_for_each_follower():
    assert_allclose(platoon(30, 0.3).zeros(), [-0.35] * 29)


def test_a_long_sparse_platoon_with_a_mass_matrix_and_shuffled_equations():
    one, n = platoon(2, 0.3), 6000
    late = sp.kron(sp.eye_array(2000) - sp.eye_array(2000, k=-1), one.Ad[0][:3, :3])
    rows = sp.eye_array(n, format="csr")[np.random.default_rng(0).permutation(n)] * 3.0
    A = sp.kron(sp.eye_array(2000), one.A0[:3, :3])
    G = mor.delay_ss(rows @ A, rows @ late, np.ones(n), np.ones(n), 0, 0.3, E=rows)
    assert mor.is_stable(G)
    assert_allclose(G.poles(right_of=-0.3).real, [-0.291111] * 4000, atol=1e-6)


@pytest.mark.parametrize("side", [3, 7])
def test_consensus_has_the_roots_of_its_modes(side):
    values = np.linalg.eigvalsh(grid_laplacian(side).toarray() + np.diag(np.eye(side**2)[0]))
    assert_same_roots(consensus(side, 0.1).poles(right_of=-30), branches(-0.1 * values, -30, 0.1))


@pytest.mark.parametrize(("side", "sparse"), [(7, False), (30, True)])
def test_the_stability_limit_of_consensus(side, sparse):
    largest = np.linalg.eigvalsh(-consensus(side, 1).Ad[0])[-1]
    delays = np.pi / (2 * largest) * np.array([1 - 1e-7, 1 + 1e-7])
    assert [mor.is_stable(consensus(side, tau, sparse)) for tau in delays] == [True, False]


def test_consensus_without_a_leader_is_on_the_boundary():
    L = grid_laplacian(4).toarray()
    G = mor.delay_ss(0 * L, -L, np.eye(16, 1), np.eye(1, 16, 15), 0, 0.1)
    assert not mor.is_stable(G)
    assert_allclose(G.poles()[0], 0, atol=1e-14)


def test_rounding_that_could_decide_either_way_is_named():
    with pytest.raises(mor.StructureError, match=r"rounding makes .* undecidable"):
        mor.is_stable(rotated(chain(20, 1.5)))
    assert mor.is_stable(chain(20, 1.5)) and not mor.is_stable(rotated(chain(20, 1.65)))
    with pytest.warns(UserWarning, match="rounding leaves 60 of these roots open"):
        assert len(rotated(chain(30, 0.3)).poles(right_of=-3)) == 60


def test_multiple_zeros():
    G = (s + 2 * exp(-s)) ** 4 / (s + 1) ** 5
    assert_same_roots(G.zeros()[:8], np.repeat(branches(-2, 0), 4))
    with pytest.warns(UserWarning, match="rounding hides them"):
        assert_allclose(rotated(platoon(6, 0.3)).zeros(), [-0.35] * 5)


def test_zeros_that_all_entries_share():
    shared = (s + 2 * exp(-s)) / (s + 3) ** 2
    column = mor.combine([[1 / (s + 1)], [(1 + 0.5 * exp(-s)) / (s + 2)]]) * shared
    assert_same_roots(column.zeros()[:6], branches(-2, -2))


@pytest.mark.parametrize(("gain", "stable"), [(0.5, True), (1.1, False)])
def test_a_discrete_chain(gain, stable):
    exact = np.roots([1, -1, gain])
    for G in (chain(40, gain, dt=1), rotated(chain(6, gain, dt=1))):
        assert mor.is_stable(G) == stable
        assert_same_roots(G.poles(), np.repeat(exact, G.nstates))


@pytest.mark.parametrize("power", [1, 5])
def test_a_fractional_power_with_a_delay(power):
    import mpmath

    G = 1 / (s**0.7 + 2 * exp(-s)) ** power
    root = complex(mpmath.findroot(lambda x: x**0.7 + 2 * mpmath.exp(-x), 0.2 + 2j))
    assert not mor.is_stable(G)
    assert_same_roots(G.poles(right_of=-0.5), np.repeat([root, root.conjugate()], power), 1e-8)


@pytest.mark.parametrize("line", [0.5, 0, -1, -5.5])
def test_all_roots_right_of_a_line(line):
    assert_same_roots(chain(1, 9).poles(right_of=line + 2), branches(-9, line + 2))


def test_a_fast_resonance_beside_a_slow_delay_is_listed():
    G = 1 / ((s**2 + 0.02 * s + 1e8) * (s + 1) + 1e7 * exp(-s))
    stage = Equation(np.polymul([1, 0.02, 1e8], [1, 1]), np.array([1e7]))
    found = G.poles(right_of=-0.5)
    assert len(found) == 2 and stage.distance(found, 1).max() < 1e-9


def test_a_line_with_too_many_roots_or_no_number_is_refused():
    with pytest.raises(mor.StructureError, match="larger right_of"):
        chain(1, 1).poles(right_of=-30)
    with pytest.raises((TypeError, ValueError), match="right_of"):
        chain(1, 1).poles(right_of="left")
    assert_allclose(mor.descriptor_ss(np.diag([-1, -3]), [1, 1], [1, 1], 0).poles(-2), [-1])


@given(seeds)
def test_roots_agree_with_tdcpy(seed):
    import tdcpy

    G = random_delayed(seed, n=3)
    theirs = tdcpy.RDDE(A=np.stack([G.A0, *G.Ad], axis=2), hA=np.append(0.0, G.tau))
    assert_same_roots(G.poles(right_of=-0.8), tdcpy.roots(theirs, r=-0.8)[0], 1e-6)


NEUTRAL = 1 / (s - 0.25 + (1 / 3 - 0.75 * s) * exp(-s) + 0.5 * s * exp(-2 * s))
IDEAL_PID = mor.feedback((1 + 1 / s + 0.3 * s) * exp(-s) / (s + 1))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("G", "coefficients"),
    [
        (NEUTRAL, [[-0.25, 1], [1 / 3, -0.75], [0, 0.5]]),
        (IDEAL_PID, [[0, 1, 1], [1, 1, 0.3]]),
        (platoon(1, 1), [[0, 0, 1, 0.25], [0.875, 2.5, 0, 0]]),
    ],
)
def test_roots_agree_with_qpmr(G, coefficients):
    from qpmr import qpmr

    delays = np.arange(len(coefficients), dtype=float)
    theirs = qpmr(np.array(coefficients, float), delays, region=(-7.5, 3, -7.5, 7.5))[0]
    found = G.poles()
    assert_same_roots(found[(np.abs(found.imag) < 7.5) & (found.real > -7.5)], theirs, 1e-5)


def test_the_roots_of_an_ideal_pid_loop_tend_to_a_line():
    upper = IDEAL_PID.poles()[IDEAL_PID.poles().imag > 0]
    assert_allclose(
        upper[np.argsort(upper.imag)][[0, 2]],
        [-0.681426 + 0.948838j, -1.217165 + 9.170545j],
        atol=1e-6,
    )
    assert f"tends to Re s = {np.log(0.3):.6g}" in str(IDEAL_PID)
    with pytest.raises(mor.StructureError, match=r"infinitely many .* Re s = -1\.20397"):
        IDEAL_PID.poles(right_of=-1.3)


def test_a_neutral_system_that_the_smallest_change_destabilises():
    rightmost = [-0.170118 - 0.823827j, -0.170118 + 0.823827j, -0.183278]
    assert_allclose(NEUTRAL.poles()[:3], rightmost, atol=1e-6)
    assert_allclose(NEUTRAL.poles(right_of=-0.3), rightmost, atol=1e-6)
    with pytest.warns(UserWarning, match=r"smallest change .* 0\.1616"):
        assert not mor.is_stable(NEUTRAL)


@pytest.mark.filterwarnings("ignore:the model is neutral")
@pytest.mark.parametrize(("size", "stable"), [(0.49, True), (0.51, False)])
def test_two_neutral_delays_that_no_simple_bound_decides(size, stable):
    """Rotations commute, so the largest radius over all phases is the sum of the sizes."""
    turn = size * np.array([[0.6, 0.8], [-0.8, 0.6]])
    late = [mor.with_delay(ct.ss([], [], [], M), tau) for M, tau in ((turn, 1), (turn.T, 2**0.5))]
    lead = ct.ss(-np.eye(2), np.eye(2), -np.eye(2), np.eye(2))
    assert mor.is_stable(mor.feedback((late[0] + late[1]) * lead)) == stable


@pytest.mark.parametrize("stages", [2, 40])
def test_a_chain_of_resonances_without_delays_in_any_order(stages):
    A = np.kron(np.eye(stages), [[0, 1], [-1, -0.01]])
    A += np.kron(np.eye(stages, k=-1), [[0, 0], [1, 0]])
    order = np.random.default_rng(0).permutation(2 * stages)
    A = A[np.ix_(order, order)]
    G = mor.descriptor_ss(A, np.ones(len(A)), np.ones(len(A)), 0)
    assert mor.is_stable(G)
    assert_same_roots(G.poles(), np.repeat(np.roots([1, 0.01, 1]), stages))


@pytest.mark.parametrize("n", [4, 10, 12, 30])
def test_the_gain_of_a_consensus_whose_common_mode_is_not_seen(n):
    one = np.eye(n)
    L, c = 2 * one - np.roll(one, 1, 1) - np.roll(one, -1, 1), one[1] - one[n // 2]
    G = mor.delay_ss(0 * L, -L, one[0], c, 0, 0.2)
    assert G.dcgain() == pytest.approx(c @ np.linalg.pinv(L)[:, 0])
