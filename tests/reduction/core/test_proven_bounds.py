"""The bound that every dense reduction has, and reductions for a range of delays."""

import pickle
from itertools import product

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks.models import consensus, platoon
from support import adjusting, evaluated, gains, random_delayed, random_plain, swept_peak

import control_mor_ext as mor
from control_mor_ext import limits
from control_mor_ext.analysis.error_bound import ErrorProof

s = mor.s
LOOP = mor.feedback(mor.exp(-s) * (0.3 + 0.1 / s) / (s + 1) ** 5)
PLAIN = ct.ss(ct.tf(np.poly([-1.5, -4, -6, -9, -30]), np.poly([-1, -2, -3, -10, -20])))
WEIGHT = ct.tf([1, 10], [1, 0.5])
FRACTIONAL = mor.feedback((0.3 + 0.2 / s**0.9) / (s + 1) ** 4)


@pytest.mark.parametrize(
    ("method", "G", "order", "options", "kind", "delays"),
    [
        (mor.balred, LOOP, 3, {}, "peak", "own"),
        (mor.balred, consensus(3, 0.2), 4, {}, "peak", "own"),
        (mor.interp_reduce, FRACTIONAL, 3, {}, "peak", None),
        (mor.interp_reduce, LOOP, 3, {"band": (0.1, 0.5)}, "weighted", "own"),
        (mor.h2_reduce, PLAIN, 2, {}, "peak", None),
        (mor.krylov_reduce, PLAIN, 2, {}, "peak", None),
        (mor.weighted_balred, LOOP, 3, {"input_weight": WEIGHT}, "weighted", "own"),
        (
            mor.weighted_balred,
            mor.with_delay(PLAIN, 1),
            2,
            {"output_weight": WEIGHT},
            "weighted",
            "own",
        ),
        (mor.hinf_reduce, LOOP, 2, {"relative": True, "band": (0, 0.5)}, "relative", "own"),
        (mor.hinf_reduce, 1 + 0.5 * LOOP, 2, {"relative": True}, "relative", "own"),
        (mor.hinf_reduce, mor.exp(-s) / (s + 1), 3, {"rational": True}, "peak", "own"),
    ],
)
def test_every_dense_reduction_has_a_tight_bound(method, G, order, options, kind, delays):
    Gr, info = method(G, order, return_info=True, **options)
    swept = swept_peak(G, Gr, count=1500, **options)
    assert swept <= info.bound <= 1.02 * swept
    assert (info.bound_on, info.bound_for) == (kind, delays)
    assert f"bound: {info.bound:.4g} (on the " in str(info)


def test_the_bound_of_a_controller_is_on_its_loop():
    plant, controller = mor.examples.four_disks()
    small, info = mor.controller_reduce(controller, 4, plant=plant, return_info=True)
    change = ct.linfnorm(ct.feedback(plant * controller) - ct.feedback(plant * small))[0]
    assert change <= info.bound <= 1.02 * change and info.bound_on == "loop"


def test_bounds_for_every_delay_stay():
    G = mor.examples.random_delay(10, 2)
    Gr, info = mor.balred(G, 4, return_info=True)
    assert info.bound_for == "all" and info.bound > 1.5 * mor.error_bound(G, Gr)
    assert mor.balred(mor.with_delay(PLAIN, 1), 2, return_info=True)[1].bound_for == "all"
    assert mor.balred(PLAIN, 2, return_info=True)[1].bound_for is None


def test_the_proof_runs_once_and_only_when_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(limits, "SMALL", 10)
    calls, peak = [], ErrorProof.peak
    monkeypatch.setattr(ErrorProof, "peak", lambda proof: calls.append(1) or peak(proof))
    info = mor.interp_reduce(mor.examples.random_delay(12, 1), 4, return_info=True)[1]
    copy = pickle.loads(pickle.dumps(info))
    assert "proven when info.bound is read" in str(info) and "bound" not in repr(info)
    assert calls == []
    assert info.error <= info.bound == pytest.approx(copy.bound) and info.bound_for == "own"
    assert len(calls) == 2 and f"bound={info.bound}" in repr(pickle.loads(pickle.dumps(info)))


def test_where_there_is_no_bound_the_report_says_why():
    info = mor.balred(mor.examples.plate(30), 4, return_info=True)[1]
    assert (info.bound, info.bound_for, info.estimate > 0) == (None, None, True)
    assert "large and sparse" in str(info) and "estimate" in str(info)
    with adjusting():
        info = mor.krylov_reduce(ct.ss(ct.tf(1, [1, 0, 1])) + PLAIN, 2, return_info=True)[1]
    assert (info.bound, info.bound_on) == (None, None) and "pole on the stability" in str(info)
    varying = mor.delay_ss(-np.diag([2.0, 3]), np.ones((2, 2)) / 3, [1, 1], [1, 1], 0, 1, rate=0.2)
    assert "may vary" in str(mor.interp_reduce(varying, 1, return_info=True)[1])
    data = ct.frd(PLAIN, np.geomspace(0.1, 100, 30))
    assert mor.fit(data, 2, return_info=True)[1].bound is None


def test_a_coprime_reduction_gives_its_gap():
    for G in mor.examples.yoo(), random_plain(3, 6, margin=-0.3):
        Gr, info = mor.coprime_balred(G, 3, return_info=True)
        assert info.gap == pickle.loads(pickle.dumps(info)).gap == pytest.approx(mor.nu_gap(G, Gr))
        assert f"gap: {info.gap:.4g}" in str(info)
    assert info.gap <= info.bound  # its factors are normalised
    assert mor.balred(PLAIN, 2, return_info=True)[1].gap is None


def worst_swept(G, Gr, tau_range, count=9, **options):
    """inf if the result is not stable at one of the delays."""
    pairs = [tau_range] if np.isscalar(tau_range[0]) else tau_range
    axes = [
        np.linspace(*one, count) if one else [own] for one, own in zip(pairs, G.tau, strict=True)
    ]
    errors = []
    for tau in product(*axes):
        small = Gr.with_tau(tau) if hasattr(Gr, "tau") else Gr
        stable = mor.is_stable(small)
        errors.append(
            swept_peak(G.with_tau(tau), small, count=600, **options) if stable else np.inf
        )
    return max(errors)


def check_over_range(method, G, order, tau_range, count=9, **options):
    """Returns how many times smaller the worst error is than that of the usual reduction."""
    Gr, info = method(G, order, tau_range=tau_range, return_info=True, **options)
    worst, usual = (
        worst_swept(G, one, tau_range, count, **options)
        for one in (Gr, method(G, order, **options))
    )
    assert worst <= info.bound <= 1.05 * worst
    assert info.error == pytest.approx(worst, rel=0.04)
    assert (info.stable, info.bound_for, Gr.nstates) == (True, tau_range, order)
    assert options.get("rational") or Gr.tau.tolist() == G.tau.tolist()
    assert worst <= usual * (1 + 1e-9)
    assert pickle.loads(pickle.dumps(info)).bound_for == tau_range
    return usual / worst


def test_summed_gramians_lower_the_worst_error():
    assert check_over_range(mor.balred, platoon(4, 0.2, 1), 5, (0.16, 0.24), 3) > 1.2


@pytest.mark.slow
def test_the_worst_case_is_minimised():
    assert check_over_range(mor.hinf_reduce, LOOP, 2, (0.5, 1.5), 5) > 1.2


def test_the_fit_over_a_range_beats_the_fit_at_one_delay():
    G = mor.delay_ss(-np.diag([1.0, 3]), -np.ones((2, 2)) / 2, [1, 1], [1, 1], 0, 1)
    assert check_over_range(mor.hinf_reduce, G, 1, (0.5, 2), 4) > 1.1


@pytest.mark.slow
def test_two_delays_a_band_and_discrete_time():
    A, Ad = (
        -np.diag([1.0, 2, 4, 8]),
        list(0.3 * np.random.default_rng(0).standard_normal((2, 4, 4))),
    )
    G = mor.delay_ss(A, Ad, np.ones(4), np.ones(4), 0, [1, 0.3])
    check_over_range(mor.interp_reduce, G, 2, [(0.8, 1.2), (0.2, 0.5)], 3, band=(0, 2))
    G = mor.delay_ss(np.eye(4) + A / 10, Ad[0] / 10, np.ones(4), np.ones(4), 0, 3, 0.1)
    check_over_range(mor.balred, G, 2, (2, 4), 3)


@pytest.mark.parametrize("own", [0, 5])
def test_the_models_own_delay_need_not_lie_inside(own):
    Gr, info = mor.balred(LOOP.with_tau(own), 3, "matchdc", tau_range=(0, 1), return_info=True)
    assert Gr.tau == own and Gr.dcgain() == pytest.approx(1)
    assert (worst := worst_swept(LOOP, Gr, (0, 1), 3)) <= info.bound <= 1.05 * worst


def test_a_dead_time_changes_no_error_also_before_an_integrator():
    G = mor.with_delay(PLAIN * ct.ss(0, 1, 1, 0), 1)
    Gr, info = mor.balred(G, 3, tau_range=(0, 9), return_info=True)
    omega = np.geomspace(1e-3, 1e3, 1000)
    swept = gains(evaluated(G.with_tau(7), omega) - evaluated(Gr.with_tau(7), omega)).max()
    assert swept <= info.bound <= 1.02 * swept


@pytest.mark.slow
def test_tol_and_lists_of_orders_over_a_range():
    Gr, info = mor.interp_reduce(LOOP, tol=0.02, tau_range=(0.8, 1.2), return_info=True)
    infos = mor.interp_reduce(
        LOOP, [Gr.nstates - 1, Gr.nstates], tau_range=(0.8, 1.2), return_info=True
    )[1]
    assert infos[0].error > 0.02 >= infos[1].error == info.error


@pytest.mark.parametrize("method", [mor.balred, mor.interp_reduce, mor.hinf_reduce])
def test_bad_ranges(method):
    with pytest.raises(mor.ReductionError, match=r"stable for tau from 0\.1 to 0\.26"):
        method(
            mor.delay_ss(np.zeros((2, 2)), -np.diag([1, 6.0]), [1, 1], [1, 1], 0, 0.2),
            1,
            tau_range=(0.1, 0.3),
        )
    for G, ends, cause in (LOOP, (2, 1), "empty"), (PLAIN, (1, 2), "needs a model with a delay"):
        with pytest.raises(ValueError, match=cause):
            method(G, 1, tau_range=ends)


def test_the_plot_shows_the_envelope():
    Gr, info = mor.balred(LOOP, 3, tau_range=(0.5, 1.5), return_info=True)
    axes = mor.error_plot(LOOP, Gr, info).axes[1, 0]
    (worst,) = (line for line in axes.lines if "worst" in line.get_label())
    assert max(worst.get_ydata()) == pytest.approx(info.error, rel=0.05)
    assert len(axes.collections) == 1


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 10_000))
def test_random_models_over_a_range(seed):
    G = random_delayed(seed, n=4)
    G = mor.delay_ss(G.A0, G.Ad[0] / 2, G.B, G.C, G.D, 1.0)
    check_over_range(mor.interp_reduce, G, 2, (0.8, 1.2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "G", "order", "options"),
    [
        (mor.balred, platoon(8, 0.25, 1), 8, {}),
        (mor.balred, mor.feedback(0.4 * mor.exp(-s) / (s**0.7 + 1) ** 4), 3, {}),
        (mor.balred, mor.feedback(mor.exp(-s) * (0.3 + 0.2 / s**0.9) / (s + 1) ** 4), 4, {}),
        (mor.hinf_reduce, consensus(4, 0.15), 3, {"input_weight": WEIGHT}),
        (mor.hinf_reduce, LOOP, 2, {"relative": True, "band": (0, 0.5)}),
        (mor.hinf_reduce, LOOP, 3, {"rational": True}),
    ],
)
def test_other_kinds_over_a_range(method, G, order, options):
    check_over_range(method, G, order, (0.8 * G.tau[0], 1.2 * G.tau[0]), **options)


@pytest.mark.slow
def test_a_large_sparse_model_keeps_an_estimate_over_a_range():
    G, omega = mor.examples.plate(26), np.geomspace(0.1, 100, 40)
    Gr, info = mor.balred(G, 5, tau_range=(0.5, 1.5), return_info=True)
    errors = (
        evaluated(G.with_tau(t), omega) - evaluated(Gr.with_tau(t), omega) for t in (0.5, 0.8, 1.5)
    )
    assert info.bound is None and info.stable
    assert max(gains(one).max() for one in errors) == pytest.approx(info.estimate, rel=0.1)
