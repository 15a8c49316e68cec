"""`hinf_tune` and `stabilize`, against SLICOT, closed forms and Padé models."""

import pickle
import warnings

import control as ct
import numpy as np
import pytest
from design_models import STATIC_GAINS, compleib, compleib_file, has_compleib, heat_exchanger
from hypothesis import given, settings
from hypothesis import strategies as st
from large_models import heat
from scipy.special import lambertw
from support import evaluated, gains, seeds

import control_mor_ext as mor
from control_mor_ext import exp, s

needs_compleib = pytest.mark.skipif(not has_compleib(), reason="CONTROL_MOR_DATA is not set")
W1, W2 = ct.tf([0.5, 1], [1, 0.01]), ct.tf(0.1, 1)


def weighted(G, first=W1):
    """The plant for the peak of [W1 S; W2 K S]."""
    with mor.extend_control(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of a function that augw itself calls
        return ct.augw(G, first, W2)


def slicot_peak(P, K):
    """The norm of a plain loop, which must be stable."""
    loop = P.lft(K, K.noutputs, K.ninputs)
    poles = loop.poles()
    assert (abs(poles) < 1 if P.dt else poles.real < 0).all()
    return ct.linfnorm(loop)[0]


def regular_plant(seed, n):
    rng = np.random.default_rng(seed)
    A, B, C = rng.standard_normal((n, n)), rng.standard_normal((n, 6)), rng.standard_normal((6, n))
    D = np.zeros((6, 6))
    B[:, 2:4], C[2:4], D[2:4, 4:], D[4:, 2:4] = 0, 0, np.eye(2), np.eye(2)
    return ct.ss(A - np.eye(n), B, C, D)


def trap():
    """A gain with the peak 0.3953 is unstable here, and the best stable one has 0.3995."""
    C, D = [[1, -0.5], [0, 0], [1, 0], [0, 1]], [[0, 0], [0, 1], [0, 0], [0, 0]]
    return mor.delay_ss([[2, 1], [0, -1]], [[-1, 0], [-1, 1]], [[-0.5, 3], [1, 1]], C, D, 0.3)


@settings(max_examples=3)
@given(seeds, st.integers(2, 5))
@pytest.mark.slow
def test_at_full_order_it_matches_the_riccati_design(seed, n):
    P = regular_plant(seed, n)
    K, info = mor.hinf_tune(P, 2, 2, n, return_info=True)
    best = slicot_peak(P, ct.hinfsyn(P, 2, 2)[0])
    assert info.cost == pytest.approx(slicot_peak(P, K), rel=1e-5) and info.cost < 1.02 * best
    assert K.nstates == n and abs(K.poles()).max() < 1e6


@pytest.mark.parametrize("start", [None, [[6.52, -4.45]]])
def test_a_low_peak_on_the_axis_is_not_enough(start):
    K, info = mor.hinf_tune(trap(), 2, 1, 0, start=start, return_info=True)
    assert info.cost == pytest.approx(0.3995, rel=2e-3)
    assert info.cost == pytest.approx(slicot_peak(trap().to_ss(8), K), rel=1e-5)
    assert np.array_equal(pickle.loads(pickle.dumps(info)).parameters["D"], K.D)


def test_mixed_sensitivity_on_an_unstable_plant_with_dead_time():
    P = weighted(G := exp(-0.3 * s) / (s - 1))
    K, info = mor.hinf_tune(P, 1, 1, 2, return_info=True)
    assert info.cost == pytest.approx(slicot_peak(P.to_ss(10), K), rel=1e-3) and info.cost < 1.31
    S = ct.feedback(1, G.to_ss(10) * K)
    assert info.ms == pytest.approx(ct.linfnorm(S)[0], rel=1e-3)


def test_a_fractional_plant():
    G, z = 1 / (2 * s**1.3 + 1), 1j * np.geomspace(1e-5, 1e5, 4000)
    K, info = mor.hinf_tune(weighted(G), 1, 1, 1, return_info=True)
    peak = (np.hypot(abs(W1(z)), abs(0.1 * K(z))) / abs(1 + K(z) / (2 * z**1.3 + 1))).max()
    assert info.cost == pytest.approx(peak, rel=1e-3) and mor.is_stable(mor.feedback(G * K))


def test_a_discrete_plant_and_a_start():
    P = weighted(ct.tf([-1, 5], [1, 1, -2])).sample(0.05)
    K, info = mor.hinf_tune(P, 1, 1, 2, return_info=True)
    assert K.dt == 0.05 and info.cost == pytest.approx(slicot_peak(P, K), rel=1e-5)
    wider, more = mor.hinf_tune(P, 1, 1, 3, start=K, return_info=True)
    assert wider.nstates == 3 and more.cost <= info.cost * (1 + 1e-6)


def test_gains_stay_finite_where_the_optimum_is_at_infinity():
    P = ct.ss(-1, [[1, 1]], [[1], [1]], np.zeros((2, 2)))  # the peak is 1 / (1 - K)
    K, info = mor.hinf_tune(P, 1, 1, 0, return_info=True)
    assert -1e5 < K.D.item() < -500 and info.cost == pytest.approx(1 / (1 - K.D.item()))
    assert mor.stabilize(ct.tf(1, [1, 1])).D.item() == pytest.approx(9, rel=1e-2)


@settings(max_examples=3)
@given(st.floats(-3, 3), st.floats(-4, 4), st.floats(-4, 4))
@pytest.mark.slow
def test_units_change_nothing(time, u, y):
    P, time = regular_plant(1, 3), 10**time
    B, C = np.diag([1, 1, 1, 1, 10**u, 1]), np.diag([1, 1, 1, 1, 1, 10**y])
    other = ct.ss(P.A / time, P.B @ B / time, C @ P.C, C @ P.D @ B)
    costs = [mor.hinf_tune(one, 2, 2, 0, return_info=True)[1].cost for one in (P, other)]
    assert costs[0] == pytest.approx(costs[1], rel=5e-3)


@pytest.mark.slow
def test_a_range_of_delays():
    P = weighted(exp(-s) / (s + 1))
    K, info = mor.hinf_tune(P, 1, 1, 1, tau_range=(0.5, 1.5), return_info=True)
    peaks = [slicot_peak(P.with_tau(tau).to_ss(10), K) for tau in np.linspace(0.5, 1.5, 6)]
    assert info.cost == pytest.approx(max(peaks), rel=1e-3)
    assert info.cost < slicot_peak(P.with_tau(1.5).to_ss(10), mor.hinf_tune(P, 1, 1, 1))


@pytest.mark.slow
def test_a_large_sparse_plant():
    G = mor.with_delay(1e4 * heat(30, dimensions=2, signals=1), 0.05)
    K, info = mor.hinf_tune(weighted(G), 1, 1, 2, return_info=True)
    z = 1j * (omega := np.geomspace(1e-3, 1e3, 150))
    difference = gains(1 + evaluated(G, omega) * evaluated(K, omega))
    peak = (np.hypot(abs(W1(z)), abs(0.1 * K(z))) / difference).max()
    assert info.cost == pytest.approx(peak, rel=1e-2)
    K, info = mor.stabilize(G := heat(26, dimensions=2, signals=1), decay=25, return_info=True)
    assert ct.feedback(G.to_ss(), K).poles().real.max() == pytest.approx(info.cost)
    assert info.cost < -25


@needs_compleib
@pytest.mark.slow
@pytest.mark.parametrize(("name", "tau"), list(STATIC_GAINS))
def test_static_gains_of_compleib(name, tau):
    P, ny, nu = compleib(name, tau)
    K, info = mor.hinf_tune(P, ny, nu, 0, return_info=True)
    assert info.cost < 1.002 * STATIC_GAINS[name, tau]
    assert info.cost == pytest.approx(slicot_peak(P.to_ss(8) if tau else P, K), rel=1e-4)


@needs_compleib
@pytest.mark.slow
@pytest.mark.parametrize("name", ["NN16", "REA3", "ROC7", "TF1"])
def test_poles_of_the_plant_on_the_axis(name):
    P, ny, nu = compleib(name)
    K, info = mor.hinf_tune(P, ny, nu, 0, return_info=True)
    assert info.cost == pytest.approx(slicot_peak(P, K), rel=1e-4)
    assert info.cost < {"NN16": 0.96, "REA3": 74.3, "ROC7": 1.13, "TF1": 0.4}[name]


@needs_compleib
@pytest.mark.slow
def test_compleib_is_stabilised_by_static_gains():
    for name in sorted(set(compleib_file()) - {"NN3", "NN10", "REA4"}):
        P, ny, nu = compleib(name)
        G = ct.ss(P.A, P.B[:, -nu:], P.C[-ny:], 0)
        K = mor.stabilize(G, decay=0)
        assert np.linalg.eigvals(G.A - G.B @ K.D @ G.C).real.max() < 0, name


@settings(max_examples=3)
@given(st.floats(-1, 0.9), st.floats(-3, 3))
@pytest.mark.slow
def test_the_best_gain_for_a_lag_with_dead_time(a, scale):
    """The roots of s - a + k exp(-s) go no farther than the double one at a - 1."""
    time = 10**scale
    K, info = mor.stabilize(exp(-time * s) / (time * s - a), return_info=True)
    assert info.cost * time == pytest.approx(a - 1, rel=5e-3)
    root = a + lambertw(-K.D.item() * np.exp(-a)).real
    assert root == pytest.approx(a - 1, rel=5e-3)


@pytest.mark.slow
def test_the_heat_exchanger():
    P = heat_exchanger()[0]
    K, info = mor.stabilize(P, return_info=True)
    assert info.cost < -0.0607 and ct.feedback(P.to_ss(14), K).poles().real.max() < -0.0607


def test_it_stops_at_the_decay_that_was_asked_for():
    assert mor.stabilize(ct.tf(1, [1, 1]), decay=3).D.item() == pytest.approx(2, rel=1e-2)
    assert mor.stabilize(ct.tf(1, [1, 1]), decay=0.5).D.item() == 0
    K = mor.stabilize(G := ct.tf(1, [1, -2.5, 1], 0.1), 1, decay=5)
    assert abs(ct.feedback(G, K).poles()).max() <= np.exp(-0.5)
    with pytest.warns(mor.ReductionWarning, match="real part -1, and not -5"):
        mor.stabilize(exp(-0.5 * s) / (s - 1), decay=5)


@settings(max_examples=4)
@given(seeds, st.integers(2, 6))
def test_full_order_always_stabilises(seed, n):
    P = regular_plant(seed, n)
    G = ct.ss(P.A + 2 * np.eye(n), P.B[:, :1], P.C[:1], 0.5)
    assert ct.feedback(G, mor.stabilize(G, n, decay=0)).poles().real.max() < 0


def test_several_plants_and_a_range():
    plants = [ct.tf(1, [1, -1]), ct.tf(2, [1, 3, -2])]
    K, info = mor.stabilize(plants, return_info=True)
    assert max(ct.feedback(G, K).poles().real.max() for G in plants) == pytest.approx(info.cost)
    assert info.cost == pytest.approx(-1.5, rel=1e-3)
    K, info = mor.stabilize(exp(-0.5 * s) / (s - 1), tau_range=(0.2, 0.7), return_info=True)
    tau = np.linspace(0.2, 0.7, 50)
    roots = 1 + lambertw(-K.D.item() * tau * np.exp(-tau)).real / tau
    assert roots.max() == pytest.approx(info.cost, rel=1e-3) and info.cost < -0.29


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_a_fractional_plant_is_stabilised_with_room_to_spare(alpha):
    K, info = mor.stabilize(1 / (s**alpha - 1), return_info=True)
    gain = K.D.item() - 1
    root = gain ** (1 / alpha) * np.cos(np.pi / alpha) if alpha > 1 else -np.inf
    assert gain > 1 and info.cost == pytest.approx(root)


def test_what_cannot_be_stabilised():
    with pytest.raises(mor.ReductionError, match=r"order 0 was found.*raise the order"):
        mor.stabilize(ct.tf(1, [1, 0, 0]))
    with pytest.raises(mor.ReductionError, match="plants together"):
        mor.stabilize([ct.tf(1, [1, -1]), ct.tf(-1, [1, -1])])
    with pytest.raises(mor.ReductionError, match="cannot reach the mode at 2"):
        mor.stabilize(ct.ss([[2, 0], [0, -1]], [0, 1], [1, 1], 0), 2)
    with pytest.raises(mor.ReductionError, match=r"do not show the mode at 0.*weight"):
        mor.hinf_tune(weighted(ct.tf(1, [1, 1]), ct.tf(1, [1, 0])), 1, 1, 2)


@pytest.mark.parametrize(
    ("arguments", "start", "words"),
    [
        ((4, 1, 0), None, "nmeas must be"),
        ((2, 0, 0), None, "ncon must be"),
        ((2, 1, -1), None, "order must not be negative"),
        ((2, 1, 0), [[1, 2, 3]], "start must have 2 inputs"),
        ((2, 1, 0), ct.ss(-1, [[1, 1]], 1, [[0, 0]]), "at most 0 states"),
        ((2, 1, 1), ct.ss(0.5, [[1, 1]], 1, [[0, 0]], 1), "timebases"),
    ],
)
def test_bad_input(arguments, start, words):
    with pytest.raises(ValueError, match=words):
        mor.hinf_tune(trap(), *arguments, start=start)


def test_more_bad_input():
    with pytest.raises(ValueError, match="decay must not be negative"):
        mor.stabilize(ct.tf(1, [1, 1]), decay=-1)
    with pytest.raises(TypeError, match=r"plant must be.*mor\.fit"):
        mor.stabilize(ct.frd(W1, [1, 2]))
