"""`weighted_balred` and `controller_reduce`."""

import pickle
from contextlib import nullcontext

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st
from large_models import heat
from numpy.testing import assert_allclose
from support import (
    adjusting,
    assert_same_response,
    evaluated,
    gains,
    ladder,
    peak_error,
    random_plain,
    seeds,
    slicot_example,
    swept_peak,
)

import control_mor_ext as mor

s = mor.s
LOW_PASS, HIGH_PASS = ct.tf(1, [3, 1]), ct.tf([1, 0.1], [1, 2])


def test_the_published_weighted_examples():
    system, published, hsv = slicot_example("AB09ID")
    Gr, info = mor.weighted_balred(system(), 2, output_weight=system("V"), return_info=True)
    assert_allclose(info.hsv, [np.inf, *hsv], atol=6e-5)
    assert peak_error(published, Gr) < 1e-3
    system, published, hsv = slicot_example("SB16AD")
    G, K = system(), system("C")
    Kr, info = mor.weighted_balred(K, 2, input_weight=ct.feedback(G, K, 1), return_info=True)
    assert_allclose(info.hsv, [np.inf, *hsv], atol=6e-5)
    assert peak_error(published, Kr) < 1e-3
    Kr, info = mor.controller_reduce(K, 2, plant=G, sign=1, return_info=True)
    assert (info.stable, Kr.poles().real.max()) == (True, pytest.approx(9.19, abs=1e-3))
    assert info.error <= loop_change(G, -K, -published)


@given(seeds, st.sampled_from([0, 0.1]))
def test_the_values_are_those_of_enns_gramians(seed, dt):
    G = random_plain(seed, 6, dt)
    before, after = (
        ct.append(*[ct.ss(W.sample(dt) if dt else W)] * count)
        for W, count in ((LOW_PASS, G.ninputs), (HIGH_PASS, G.noutputs))
    )
    solve = la.solve_discrete_lyapunov if dt else lambda A, Q: la.solve_continuous_lyapunov(A, -Q)
    driven, seen = G * before, after * G
    P, Q = (
        solve(driven.A, driven.B @ driven.B.T)[-6:, -6:],
        solve(seen.A.T, seen.C.T @ seen.C)[:6, :6],
    )
    with adjusting():
        Gr, info = mor.weighted_balred(
            G, 3, input_weight=before, output_weight=after, return_info=True
        )
    assert_allclose(info.hsv[:4], np.sqrt(np.sort(la.eigvals(P @ Q).real)[::-1][:4]), rtol=1e-6)
    swept = swept_peak(G, Gr, count=1000, input_weight=before, output_weight=after)
    assert (info.stable, info.error) == (True, pytest.approx(swept, rel=1e-2))
    assert swept <= info.bound <= 1.02 * swept


@given(
    seeds,
    st.sampled_from([0, 0.1]),
    st.sampled_from(["truncate", "matchdc"]),
    st.sampled_from([{"band": [(0.5, 1), (3, 4)]}, {"horizon": 1}]),
)
def test_limited_truncations_are_stable_and_use_the_limited_gramians(seed, dt, method, limits):
    G = random_plain(seed, 7, dt, 0.1)
    with adjusting():
        Gr, info = mor.weighted_balred(G, 1 + seed % 4, method, **limits, return_info=True)
    P, Q = (mor.gram(G, kind, **limits) for kind in "co")
    assert_allclose(info.hsv[:2], np.sqrt(np.sort(la.eigvals(P @ Q).real)[::-1][:2]), rtol=1e-6)
    assert info.stable and mor.is_stable(Gr)
    if method == "matchdc":
        assert_allclose(Gr.dcgain(), G.dcgain(), rtol=1e-6, atol=1e-8)
    if "band" in limits:
        swept = max(swept_peak(G, Gr, band, count=400) for band in limits["band"])
        assert pickle.loads(pickle.dumps(info)).error == pytest.approx(swept, rel=1e-2)


def test_lost_stability_is_won_back_at_a_small_price():
    G, band = ladder(15), (0.5, 0.7)
    models, infos = mor.weighted_balred(G, range(1, 9), band=band, return_info=True)
    changed = [info for info in infos if "stability" in info.method]
    assert changed and all(map(mor.is_stable, models))
    assert all(
        info.error <= swept_peak(G, mor.balred(G, info.order), band, 400) * 1.001
        for info in changed
    )
    # Gugercin and Antoulas' (2004) stable variant takes the absolute value of each Lyapunov term.
    factors = []
    for kind, A in (("c", G.A), ("o", G.A.T)):
        values, vectors = la.eigh((AP := A @ mor.gram(G, kind, band=band)) + AP.T)
        factors.append(vectors * np.sqrt(abs(values)))
    _, _, left, right = mor.balreal(ct.ss(G.A, factors[0], factors[1].T, 0))
    rival = ct.ss(left[:8] @ G.A @ right[:, :8], left[:8] @ G.B, G.C @ right[:, :8], G.D)
    assert infos[-1].error < swept_peak(G, rival, band, 400)


def test_a_horizon_fits_the_early_response_and_tol_measures_it():
    G, t = ladder(15), np.linspace(0, 8, 801)
    Gr, info = mor.weighted_balred(G, horizon=8, tol=1e-2, return_info=True)
    ours, theirs = (
        np.trapezoid(ct.impulse_response(G - small, t).outputs ** 2, t)
        for small in (Gr, mor.balred(G, info.order))
    )
    assert info.cost == pytest.approx(ours, rel=1e-2)
    assert ours < min(1e-4, theirs)


def test_kept_modes_and_unequal_dead_times_come_back():
    core = ct.append(ladder(4) + ct.ss(0, 1, 1, 0), ladder(3) + ct.ss(0.5, 1, 1, 0))
    G, W = mor.with_delay(core, [1, 2]), ct.ss(-1, [[1, 0.5]], [1, 1], 0.1 * np.eye(2))
    for weight in (LOW_PASS * np.eye(2), W):
        Gr, info = mor.weighted_balred(G, 8, input_weight=weight, return_info=True)
        assert (Gr.input_delay.tolist(), np.isinf(info.hsv).sum()) == ([1, 2], 2)
        assert info.error == pytest.approx(
            swept_peak(G, Gr, (1e-4, 1e3), 2000, input_weight=weight), rel=1e-2
        )
    assert_same_response(mor.weighted_balred(G, 8), mor.balred(G, 8))


OTHERS = {
    "delay": lambda: mor.examples.random_delay(20, 2)[0, 0],
    "integrating delay": lambda: ct.ss(0, 1, 1, 0) * mor.examples.random_delay(20, 2)[0, 0],
    "fractional": lambda: mor.examples.fractional_plate(6),
    "sparse": lambda: heat(26, dimensions=2, signals=1),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize(
    "options",
    [{"band": (5, 20)}, {"output_weight": ct.tf([1, 0], [1, 2, 100])}],
    ids=["band", "weight"],
)
def test_weights_help_on_every_kind_of_model(name, options):
    G = OTHERS[name]()
    Gr, info = mor.weighted_balred(G, 4, **options, return_info=True)
    sweep = {"band": (1e-2, 1e3), "count": 200} | options
    assert "sampled Gramians" in info.method and info.stable == mor.is_stable(G)
    # The coprime factors of balred move an integrator.
    with pytest.warns(match="no closer") if name == "integrating delay" else nullcontext():
        unweighted = mor.balred(G, 4)
    assert 0.99 * swept_peak(G, Gr, **sweep) <= info.error < swept_peak(G, unweighted, **sweep)
    assert type(Gr) is type(unweighted)


def test_an_unstable_delay_model_stays_unstable():
    G = mor.examples.yoo()
    with adjusting():
        assert not any(map(mor.is_stable, mor.weighted_balred(G, [1, 2, 3], band=(5, 20))))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"input_weight": ct.tf(1, [1, -1])}, "input_weight is not stable.*mirror"),
        ({"output_weight": ct.tf(1, [1, 0])}, "output_weight has a pole on the boundary"),
        ({"output_weight": np.eye(2)}, "wrong size"),
        ({"band": [(0, 2), (1, 3)]}, "overlap"),
        ({"band": (0, 1), "horizon": 1}, "not both"),
    ],
)
def test_bad_weights_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        mor.weighted_balred(ladder(2), 1, **options)


def loop_change(G, K, Kr):
    omega = np.geomspace(1e-3, np.pi / G.dt if G.dt else 1e3, 8000)
    plant = evaluated(G, omega)
    full, small = (
        np.linalg.inv(np.eye(G.noutputs) + plant @ evaluated(one, omega)) for one in (K, Kr)
    )
    return gains(full - small).max()


# The peak change of T with Enns' weights, from order 7 down. At q = 100, order 2 is unstable.
ENNS = {
    1: [0.0284, 0.0285, 0.112, 0.111, 0.449, 0.340],
    100: [0.296, 0.171, 2.64, 0.457, 5.05, np.inf],
}


@pytest.mark.parametrize("q", ENNS)
@pytest.mark.slow
def test_four_disks_beat_enns_at_every_order(q):
    G, K = mor.examples.four_disks(q)
    models, infos = mor.controller_reduce(K, range(7, 1, -1), plant=G, return_info=True)
    for Kr, info, enns in zip(models, infos, ENNS[q], strict=True):
        assert info.stable and ct.feedback(G * Kr).poles().real.max() < 0
        assert loop_change(G, K, Kr) == pytest.approx(info.error, rel=1e-2)
        assert info.error < enns and not Kr.D.any()


@pytest.mark.slow
def test_four_disks_with_dead_time():
    G, K = mor.examples.four_disks()
    G = mor.with_delay(G, 0.1)
    for Kr, info in zip(
        *mor.controller_reduce(K, [6, 4, 2], plant=G, return_info=True), strict=True
    ):
        assert info.stable and ct.feedback(G.to_ss(6) * Kr).poles().real.max() < 0
        assert loop_change(G, K, Kr) == pytest.approx(info.error, rel=1e-2)


@settings(max_examples=6)
@given(seeds, st.sampled_from([0, 0.1]))
@pytest.mark.slow
def test_the_report_is_about_the_loop(seed, dt):
    G = random_plain(seed, 4, dt, -0.05)
    F = ct.lqr(G, np.eye(4), np.eye(G.ninputs))[0]
    L = ct.lqr(ct.ss(G.A.T, G.C.T, G.B.T, G.D.T, dt), np.eye(4), np.eye(G.noutputs))[0].T
    K = ct.ss(G.A - G.B @ F - L @ (G.C - G.D @ F), L, -F, 0, dt)
    with adjusting():
        Kr, info = mor.controller_reduce(K, 2, plant=G, sign=1, return_info=True)
    assert info.stable == mor.is_stable(ct.feedback(G, Kr, 1))
    assert info.error == (
        pytest.approx(loop_change(G, -K, -Kr), rel=2e-2, abs=1e-9) if info.stable else np.inf
    )


LOOPS = {
    "fractional plant": lambda: (
        1 / (s**1.5 + 1),
        (1 + 0.5 / s) * (s + 1) / (s + 3) * (s + 8) / (s + 9),
    ),
    "large plant": lambda: (
        heat(26, dimensions=2, signals=1),
        (1 + 5 / s) * (s + 10) / (s + 30) * 50 / (s + 50),
    ),
    "predictor": lambda: (
        mor.exp(-s) / (s + 1) ** 2,
        mor.feedback(
            ct.tf([0.8, 0.5], [1, 0]),
            ct.ss(ct.tf(1, [1, 2, 1])) * (1 - mor.with_delay(ct.tf(1, 1), 1)),
        ),
    ),
    "late controller": lambda: (
        1 / (s + 1),
        mor.exp(-0.2 * s) * (1 + 1 / s) * (s + 2) / (s + 3) * 9 / (s + 9),
    ),
}


@pytest.mark.parametrize("name", LOOPS)
def test_any_plant_and_controller(name):
    G, K = LOOPS[name]()
    Kr, info = mor.controller_reduce(K, 2, plant=G, return_info=True)
    assert Kr.nstates == 2 and info.stable and mor.is_stable(mor.feedback(G * Kr))
    omega = np.geomspace(1e-2, 1e2, 60)
    full, small = (1 / (1 + evaluated(G, omega) * evaluated(one, omega)) for one in (K, Kr))
    assert 1e-8 < 0.8 * info.error < abs(full - small).max() <= 1.001 * info.error < 0.1


def test_a_loop_that_no_small_controller_stabilises_gets_a_warning():
    G, K = ct.tf(1, [1, 0, 0]), ct.zpk([-0.5], [-5, -20], 100)
    with pytest.warns(mor.ReductionWarning, match="no stabilising controller of order 1"):
        info = mor.controller_reduce(K, 1, plant=G, return_info=True)[1]
    assert (info.stable, info.error) == (False, np.inf)


def test_a_controller_that_does_not_fit_is_refused():
    G, K = mor.examples.four_disks()
    with pytest.raises(mor.ReductionError, match=r"does not stabilise.*it does with sign=-1"):
        mor.controller_reduce(K, 2, plant=G, sign=1)
    with pytest.raises(ValueError, match="wrong size"):
        mor.controller_reduce(ct.append(K, K), 2, plant=G)
    with pytest.raises(ValueError, match="timebase"):
        mor.controller_reduce(K.sample(0.1), 2, plant=G)


def test_the_cost_over_a_horizon_is_there_for_a_given_order():
    G, t = ct.tf(1, [1, 1]) ** 4, np.linspace(0, 2, 2001)
    Gr, info = mor.weighted_balred(G, 2, horizon=2, return_info=True)
    error = t**3 * np.exp(-t) / 6 - ct.impulse_response(Gr, t).outputs
    assert pickle.loads(pickle.dumps(info)).cost == pytest.approx(np.trapezoid(error**2, t), 1e-4)


def test_a_controller_of_first_order_for_an_unstable_plant():
    P = ct.ss(ct.zpk([], [1, -2, -3], 1))
    F, L = ct.lqr(P.A, P.B, np.eye(3), 1)[0], ct.lqr(P.A.T, P.C.T, np.eye(3), 1)[0].T
    small = mor.controller_reduce(ct.ss(P.A - P.B @ F - L @ P.C, L, F, 0), 1, plant=P)
    assert ct.feedback(P * small).poles().real.max() < 0
