"""`error_bound`, against sweeps in plain NumPy, closed forms and SLICOT's norm."""

import pickle
import re
from itertools import product

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from networks.models import chain, consensus, draw, platoon
from support import (
    LOOPS,
    adjusting,
    benchmark,
    direct,
    evaluated,
    gains,
    ladder,
    lordejani,
    one_of_each,
    random_delayed,
    random_plain,
    swept_peak,
    wood_berry,
)

import control_mor_ext as mor
from control_mor_ext.numerics.functions import boxes, covering, enclosure

s = mor.s
ZERO = ct.ss([], [], [], 0)


def dense_peak(error, high=1e7, low=1e-7, ripple=30.0, count=2000, poles=()):
    """The peak of a gain on a dense grid, whose highest tops are zoomed into six times."""
    omega = np.union1d(np.geomspace(low, high, count), np.linspace(0, min(ripple, high), count)[1:])
    near = np.abs(np.imag(poles)) + np.outer(np.linspace(-3, 3, 13), np.real(poles))
    omega = np.union1d(omega, near[near > 0])
    padded = np.pad(sizes := error(omega), 1)
    tops = np.flatnonzero((sizes >= padded[:-2]) & (sizes >= padded[2:]))
    tops = np.clip(tops[np.argsort(-sizes[tops])[:25]], 1, len(omega) - 2)
    left, right, best = omega[tops - 1], omega[tops + 1], sizes.max()
    for _ in range(8):
        grid = np.linspace(left, right, 11, axis=1)
        found = error(grid.ravel()).reshape(grid.shape)
        at, rows = np.clip(found.argmax(axis=1), 1, 9), np.arange(len(grid))
        left, right, best = grid[rows, at - 1], grid[rows, at + 1], max(best, found.max())
    return best


def assert_tight(bound, peak, slack=1.02):
    assert peak <= bound <= slack * peak, bound / peak


def by_formula(function, first, second, **options):
    """Two models of one formula, which NumPy evaluates too."""

    def error(omega):
        return np.abs(function(1j * omega, np.exp, *first) - function(1j * omega, np.exp, *second))

    models = (function(s, mor.exp, *parameters) for parameters in (first, second))
    return *models, dense_peak(error, **options)


def by_matrices(G, Gr, **options):
    options = {"high": np.pi / G.dt} if G.dt else options
    return G, Gr, dense_peak(lambda w: gains(direct(G, w) - direct(Gr, w)), **options)


def changed(rng, values):
    """Some numbers, and the same with a change of 1e-8 to 0.1 in some of them."""
    change = 10 ** rng.uniform(-8, -1) * rng.uniform(0.3, 1, len(values))
    return values, values * (1 + change * (rng.permutation(len(values)) < 3))


def pid_loop(rng):
    def closed(s, exp, k, ki, kd, lag, other, tau, filtering):
        L = (
            (k + ki / s + kd * s / (filtering * s + 1))
            * exp(-tau * s)
            / (lag * s + 1)
            / (other * s + 1)
        )
        return L / (1 + L)

    low, high = [0.1, 0.02, 0.01, 1, 0.01, 0.1, 0.01], [1.5, 0.3, 0.5, 10, 1, 3, 0.2]
    return by_formula(closed, *changed(rng, rng.uniform(low, high)))


def neutral_loop(rng):
    def sensitivity(s, exp, k, ki, kd, lag, tau):
        return 1 / (1 + (k + ki / s + kd * lag * s) * exp(-tau * s) / (lag * s + 1))

    first, second = changed(rng, rng.uniform([0.1, 0.02, 0.1, 1], [1, 0.3, 0.7, 5]))
    tau = rng.uniform(0.2, 2)
    return by_formula(sensitivity, [*first, tau], [*second, tau], ripple=300, count=8000)


def fractional_loop(rng):
    def closed(s, exp, k, ki, kd, lag, tau, integral, derivative, order):
        L = (k + ki / s**integral + kd * s**derivative) * exp(-tau * s) / (lag * s**order + 1)
        return L / (1 + L)

    first, second = changed(rng, rng.uniform([0.1, 0.02, 0.01, 1, 0.1], [1, 0.3, 0.3, 5, 1.5]))
    orders = rng.uniform([0.6, 0.2, 0.9], [1.3, 0.6, 1.5]).round(2)
    return by_formula(closed, [*first, *orders], [*second, *orders], high=1e11)


def fractional_states(rng):
    G = random_delayed(rng.integers(10_000))
    alpha, keep = rng.uniform(0.3, 1.2, G.nstates).round(2), slice(G.nstates - 1)
    alpha = alpha if rng.random() < 0.5 else 0 * alpha + alpha[0]
    full, small = (
        mor.delay_ss(
            G.A0[own, own],
            [M[own, own] for M in G.Ad],
            G.B[own],
            G.C[:, own],
            G.D,
            G.tau,
            alpha=alpha[own],
        )
        for own in (slice(None), keep)
    )
    return by_matrices(full, small, low=1e-30, high=1e9)


def network(rng):
    """Any, but for a chain within 0.1% of losing stability, whose gain is beyond rounding."""
    while True:
        drawn = draw(rng.integers(10_000))
        G, at_the_limit = drawn.reference, re.search(r"(0\.999+|1\.001) of the limit", drawn.name)
        if not (drawn.depth > 1 and at_the_limit):
            break
    second = changed(rng, np.ones(3))[1]
    other = mor.delay_ss(G.A0 * second[0], G.Ad[0] * second[1], G.B, G.C, 0, G.tau * second[2])
    poles = np.concatenate([one.poles(right_of=-0.05 / G.tau[0]) for one in (G, other)])
    return by_matrices(G, other, ripple=30 / G.tau[0], low=1e-9, count=700, poles=poles)


def reduction(rng):
    G = random_delayed(rng.integers(10_000), rng.choice([0, 0.1]))
    G = mor.delay_ss(G.A0, G.Ad, G.B, G.C, G.D, G.tau, G.dt)
    with adjusting():
        return by_matrices(G, mor.interp_reduce(G, int(rng.integers(1, G.nstates))))


FAMILIES = pid_loop, network, fractional_loop, neutral_loop, fractional_states, reduction
SEEDS = [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 504))]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_bound_is_below_a_dense_sweep_or_far_above_it(seed):
    G, Gr, peak = FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))
    assert_tight(mor.error_bound(G, Gr), peak)


@given(st.integers(0, 10_000), st.sampled_from([0, 0.1]), st.sampled_from([0.3, 1e-4, -0.2]))
def test_plain_models_agree_with_slicot(seed, dt, margin):
    G = random_plain(seed, dt=dt, margin=margin)
    Gr = ct.ss(G.A[1:, 1:], G.B[1:], G.C[:, 1:], G.D, dt)
    assert_tight(mor.error_bound(G, Gr), ct.linfnorm(G - Gr, 1e-10)[0] * (1 - 1e-9))


@pytest.mark.parametrize("kind", [kind for kind in one_of_each() if kind != "improper"])
def test_every_class(kind):
    G = one_of_each()[kind]
    other = ct.ss(-0.5, 1, 0.3, 0.1, G.dt)
    assert_tight(mor.error_bound(G, other), swept_peak(G, other, count=2000))
    assert 0 <= mor.error_bound(G, G) < 1e-12


@pytest.mark.parametrize("size", [1e-3, 1e-6, 1e-9])
def test_small_errors(size):
    G = mor.examples.random_delay(30, 2)
    other = mor.delay_ss(G.A0, G.Ad, G.B, G.C * (1 + size), 0, G.tau)
    assert_tight(mor.error_bound(G, other), size * mor.norm(G, "inf"))


def test_a_delay_against_its_pade_approximant_in_a_band():
    G, Gr = mor.exp(-s), ct.tf(*ct.pade(1, 4))
    assert_tight(mor.error_bound(G, Gr, band=(0.1, 0.7)), abs(np.exp(-0.7j) - Gr(0.7j)))
    assert_tight(mor.error_bound(G, Gr), 2)


def test_delays_keep_their_phases_only_if_they_are_commensurate():
    assert_tight(mor.error_bound(1 + mor.exp(-0.1 * s) - mor.exp(-0.2 * s), ZERO), 5**0.5)
    assert_tight(mor.error_bound(1 + mor.exp(-s) - mor.exp(-(2**0.5) * s), ZERO), 3 - 1e-9)


def test_nearly_equal_delays_cancel_for_millions_of_periods():
    G = mor.exp(-s) / (s + 1)
    assert_tight(mor.error_bound(G, G.with_tau(1 + 2.0**-24)), 2.0**-24 * (1 - 1e-4))


def test_a_matrix_of_dead_times_and_a_delayed_output():
    G = wood_berry()[0]
    assert_tight(mor.error_bound(G, Gr := G.to_ss(2)), swept_peak(G, Gr, count=2000))
    G = lordejani()
    assert_tight(mor.error_bound(G, Gr := mor.interp_reduce(G, 3)), swept_peak(G, Gr, count=2000))


def with_hidden_resonance():
    """A model, and the same with a peak of 0.01 that is 1e-7 wide."""
    G = mor.feedback(mor.exp(-s) * (0.3 + 0.1 / s) / (s + 1))
    return G, mor.parallel(G, ct.ss(ct.tf(2e-9 * 7.3**2, [1, 2e-7 * 7.3, 7.3**2])))


def test_a_hidden_resonance_is_found():
    assert_tight(mor.error_bound(*with_hidden_resonance()), 0.01)


def test_a_peak_at_one_delay_inside_a_range_is_found():
    """Only near 5.1 tau = 2 pi does the delay feed a sharp resonance back in phase."""
    G = mor.feedback(ct.tf([0.999e-3, 0], [1, 1e-3, 5.1**2]), mor.exp(-s), sign=1)
    assert_tight(mor.error_bound(G, ZERO, tau_range=(0.9, 1.5)), 999 * (1 - 1e-9), 1.05)
    assert max(mor.error_bound(G.with_tau(tau), ZERO) for tau in (0.9, 1, 1.2, 1.5)) < 100


def worst_swept(G, Gr, axes):
    def error(omega):
        return np.max(
            [gains(direct(G, omega, tau) - direct(Gr, omega, tau)) for tau in product(*axes)], 0
        )

    return dense_peak(error, high=np.pi / G.dt if G.dt else 1e3, low=1e-3, count=200)


@pytest.mark.parametrize(
    ("ranges", "count"),
    [
        ([(0, 2), None, None], 41),
        ([(0.8, 1.2), (0.2, 0.6), None], 7),
        ([(0.8, 1.2), (0.3, 0.5), (2.5, 3)], 4),
    ],
)
def test_up_to_three_delays_vary(ranges, count):
    rng = np.random.default_rng(1)
    A, Ad = -np.diag([1.5, 3, 6.0]), list(0.25 * rng.standard_normal((3, 3, 3)))
    G, Gr = (
        mor.delay_ss(A[:n, :n], [M[:n, :n] for M in Ad], np.ones(n), np.ones(n), 0, [1, 0.4, 2.2])
        for n in (3, 2)
    )
    axes = [
        np.linspace(*one, count) if one else [own] for one, own in zip(ranges, G.tau, strict=True)
    ]
    assert_tight(mor.error_bound(G, Gr, tau_range=ranges), worst_swept(G, Gr, axes), 1.05)


def test_ranges_in_discrete_time_and_from_a_delay_of_zero():
    G, Gr = (mor.delay_ss(a, 0.3, 1, 1, 0, 3, 0.1) for a in (-0.5, -0.45))
    assert_tight(mor.error_bound(G, Gr, tau_range=(0, 6)), worst_swept(G, Gr, [range(7)]))
    G, Gr = (mor.delay_ss(a, -1, 1, 1, 0, 0) for a in (0, -0.1))
    worst = worst_swept(G, Gr, [[0, 0.5, 1]])
    assert_tight(mor.error_bound(G, Gr, tau_range=(0, 1)), worst, 1.05)


def test_a_range_that_is_not_stable_is_named():
    G = 1 / (s**2 - 0.1 * s + 2 - mor.exp(-s))
    with pytest.raises(mor.ReductionError, match=r"stable for tau from 0\.100168 to 1\.71786"):
        mor.error_bound(G, G, tau_range=(0, 2))
    with pytest.warns(UserWarning, match="for some delays of tau_range, a model has a pole"):
        assert mor.error_bound(1 / (s + 2 - mor.exp(-s)), G, tau_range=(1, 2)) == np.inf


LAGS = ct.ss(ct.tf(6, np.poly([-1, -2, -3, -10])))
SHARED = {
    "integrator": ct.ss(ct.tf(1, [1, 0])) * LAGS,
    "double integrator": ct.ss(ct.tf(1, [1, 0, 0])) * LAGS,
    "oscillator": ct.ss(ct.tf(1, [1, 0, 4])) * LAGS,
    "unstable": ct.ss(ct.tf(1, [1, -1])) * LAGS,
    "discrete": ct.c2d(ct.ss(ct.tf(1, [1, 0])) * LAGS, 0.1),
    "dead time": mor.with_delay(ct.ss(ct.tf(1, [1, 0])) * LAGS, 1),
    "behind a loop": mor.series(mor.feedback(mor.with_delay(5 * LAGS, 1)), ct.ss(0, 1, 1, 0)),
    "fractional": mor.fractional_ss(np.diag([0, -1, -2, -5.0]), np.ones(4), np.ones(4), 0, 0.6),
    "improper": mor.parallel(s, LAGS),
}


@pytest.mark.parametrize("kind", SHARED)
def test_what_both_models_have_cancels(kind):
    Gr = mor.balred(G := SHARED[kind], G.nstates - 2)

    def error(omega):
        omega = np.where(np.abs(omega - 2) < 1e-5, 2.0001, omega)
        return gains(evaluated(G, omega) - evaluated(Gr, omega))

    low = 1e-8 if kind == "fractional" else 1e-3
    assert_tight(mor.error_bound(G, Gr), dense_peak(error, np.pi / G.dt if G.dt else 1e4, low))


def test_a_shared_integrator_with_a_range_or_beside_fractional_orders():
    G = mor.exp(-s) / s
    assert_tight(mor.error_bound(G, ct.tf(1, [1, 0]), tau_range=(0.5, 2)), 2 - 1e-9, 1.05)
    G, Gr = (mor.fractional_ss(np.diag([0, -a]), [1, 1], [1, 1], 0, [1, 0.7]) for a in (1, 2))
    assert_tight(mor.error_bound(G, Gr), 0.5)
    with pytest.raises(mor.StructureError, match="pass a band that leaves out zero"):
        mor.error_bound(1 / s + 1 / (s**0.7 + 1), 1 / s + 1 / (s**0.7 + 2))


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (ct.tf(1, [1, 0]), ct.tf(1.000001, [1, 0]), "pole on the stability boundary, at 0 rad"),
        (ct.tf(1, [1, 0, 4]), ct.tf(1, [1, 1, 4]), "at 2 rad/s"),
        (1 / s**0.5, 1 / s**0.6, "at 0 rad/s"),
        (1 / s**0.5, 2 / s**0.5, "at 0 rad/s"),
        (1 / (s + np.pi / 2 * mor.exp(-s)), 1 / (s + 1), "1.5708 rad/s"),
        (s + 1, 2 * s, "grows without limit"),
        (ct.tf(1, [1, 1], 1), ct.tf(1, [1, 0.5], 1), "at 3.14159 rad/s"),
    ],
)
def test_an_error_without_a_bound(first, second, cause):
    with pytest.warns(UserWarning, match=cause):
        assert mor.error_bound(first, second) == np.inf
    band = (0.5, 1.2)
    assert_tight(mor.error_bound(first, second, band=band), swept_peak(first, second, band, 400))


def test_bad_input():
    G = mor.delay_ss(-2, 1, 1, 1, 0, 1)
    before = pickle.dumps(G)
    for other, options, cause in [
        (ct.rss(2, 2, 1), {}, "same size"),
        (ct.drss(2, 1, 1), {}, "timebases"),
        (G, {"tau_range": (2, 1)}, "empty"),
        (G, {"tau_range": (-1, 1)}, "negative"),
        (G, {"tau_range": [(0, 1), (0, 1)]}, "has 2 ranges"),
        (G, {"band": (2, 1)}, "band must be"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mor.error_bound(G, other, **options)
    with pytest.raises(ValueError, match="needs a model with a delay"):
        mor.error_bound(LAGS, G, tau_range=(0, 1))
    with pytest.raises(TypeError, match="StateSpace"):
        mor.error_bound(G, "G")
    with pytest.raises(mor.StructureError, match="1600 states are too large"):
        mor.error_bound(mor.examples.plate(40), G)
    with pytest.warns(UserWarning, match="constant delays"):
        mor.error_bound(mor.delay_ss(-2, 1, 1, 1, 0, 1, rate=0.5), G)
    assert pickle.dumps(G) == before


def test_a_proof_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(covering, "_SECONDS", 0)
    monkeypatch.setattr(covering, "_BOXES", 30)
    with pytest.raises(mor.StructureError, match="too many boxes"):
        mor.error_bound(*with_hidden_resonance())


# Each part of the proof is needed: without it, a bound falls below the true error.


def test_without_the_test_of_regularity_and_the_remainder_a_resonance_is_missed(monkeypatch):
    def trusting(*arguments):
        found = enclosure.enclosure(*arguments)
        return found._replace(truncation=0 * found.rounding)

    monkeypatch.setattr(covering, "enclosure", trusting)
    assert mor.error_bound(*with_hidden_resonance()) < 0.001


def test_without_the_remainder_a_polynomial_is_trusted_too_far(monkeypatch):
    def trusting(*arguments):
        found = enclosure.enclosure(*arguments)
        return found._replace(truncation=np.where(found.truncation < np.inf, 0, np.inf))

    G = 1 / (s**0.3 + s**0.47 + 1)  # its peak is at zero, where no power has a series
    assert mor.error_bound(G, ZERO) >= 1
    monkeypatch.setattr(covering, "enclosure", trusting)
    assert mor.error_bound(G, ZERO) < 1 - 1e-6


def test_without_the_peak_between_the_nodes_a_top_is_missed(monkeypatch):
    def at_the_nodes(*arguments):
        found = enclosure.polynomial_peak(*arguments)
        return found._replace(slack=0 * found.slack)

    G, band = 1 - mor.exp(-s), (2.6, 3.5)  # its peak is 2, at pi
    assert mor.error_bound(G, ZERO, band=band) >= 2
    monkeypatch.setattr(covering, "polynomial_peak", at_the_nodes)
    assert mor.error_bound(G, ZERO, band=band) < 2


def test_without_the_tail_a_slow_rise_is_missed():
    G = s**0.2 / (s**0.2 + 1)
    assert mor.error_bound(G, ZERO, band=(0, 1e6)) < 0.96 < 1 <= mor.error_bound(G, ZERO)


def test_without_the_allowance_for_rounding_a_last_digit_is_missed(monkeypatch):
    def exact(*arguments):
        found = enclosure.enclosure(*arguments)
        return found._replace(rounding=0 * found.rounding)

    # The error is 1e-20 / (s + 1) beside a gain of one, which floating point absorbs.
    G, Gr = ct.ss(-1, 1, 1e-20, 1), ct.ss([], [], [], 1)
    assert mor.error_bound(G, Gr, band=(0, 0.1)) >= 1e-20
    monkeypatch.setattr(covering, "enclosure", exact)
    assert mor.error_bound(G, Gr, band=(0, 0.1)) < 1e-20


@given(st.integers(0, 10_000))
def test_each_series_holds_its_scalar_on_the_whole_box(seed):
    rng = np.random.default_rng(seed)
    low, tau = 10 ** rng.uniform(-1, 0.5), rng.uniform(0.1, 1) * np.array([1, rng.uniform(1, 2)])
    delays = boxes.Delays(tau[None])
    box = delays.boxes(np.array([low, low * rng.uniform(1, 3)]))
    frame = boxes.Parametrised(box, np.array([boxes.VARYING]), delays, boxes.Path())
    t = np.vstack([rng.uniform(-1, 1, (50, 2)), list(product([-1, 1], repeat=2))])
    omega, delay = (box[0, :2].mean(axis=1) + t * np.ptp(box[0, :2], axis=1) / 2).T
    powers, alpha = np.prod(t[:, None] ** frame.basis.powers, axis=2), rng.uniform(0.05, 1.95)
    for key, exact in {
        (alpha, None): (1j * omega) ** alpha,
        (0, 0): np.exp(-1j * omega * delay),
    }.items():
        series = frame.series(enclosure.Term(*key, None, None))
        assert np.abs(powers @ series.coefficients[0] - exact).max() <= series.rest[0] + 1e-13


@pytest.mark.parametrize("direction", [1j, 1j**0.3, 1j**1.8])
def test_the_tail_holds_its_scalar_along_any_ray(direction):
    delays = boxes.Delays(np.zeros((0, 2)))
    box, path = delays.boxes(np.array([2, np.inf])), boxes.Path(0, direction)
    with np.errstate(all="ignore"):
        frame = boxes.Parametrised(box, np.zeros(0, int), delays, path)
        series = frame.series(enclosure.Term(-1, None, None, None))
    exact = 1 / (direction * np.array([2, 5, 1e9]))
    assert np.abs(exact - series.coefficients[0, 0]).max() <= series.rest[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["build", "CDplayer", "heat-cont", "iss"])
def test_delayed_loops_on_published_models(name):
    G = mor.examples.delayed_loop(benchmark(name)[0], LOOPS[name])
    Gr, info = mor.interp_reduce(G, 6 if name == "heat-cont" else 12, return_info=True)
    assert_tight(mor.error_bound(G, Gr), info.error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "G",
    [chain(30, 0.3), platoon(30, 0.2, 1), consensus(10, 0.15), ladder(40)],
    ids=["chain", "platoon", "consensus", "ladder"],
)
def test_larger_networks(G):
    Gr, info = mor.interp_reduce(G, 10, return_info=True)
    assert_tight(mor.error_bound(G, Gr), info.error)
