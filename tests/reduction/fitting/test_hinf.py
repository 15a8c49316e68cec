"""`hinf_reduce`, against sweeps that are finer than its own and use none of its grids."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    adjusting,
    benchmark,
    direct,
    evaluated,
    gains,
    lordejani,
    one_of_each,
    random_delayed,
    random_plain,
    seeds,
    swept_peak,
)

import control_mor_ext as mor

s = mor.s
LAGS = ct.tf([1, 2, 3], [1, 4, 7, 9, 4, 1])
LOOP = mor.feedback(0.2 * mor.exp(-s) * LAGS)
WEIGHT = ct.tf([1, 10], [1, 0.1])
few = settings(max_examples=max(settings().max_examples // 7, 1))


def reduced(G, order, **options):
    """The result and its report, whose error is checked against the sweep."""
    Gr, info = mor.hinf_reduce(G, order, return_info=True, **options)
    assert swept_peak(G, Gr, **options) == pytest.approx(info.error, rel=0.01)
    assert (info.order, info.stable) == (Gr.nstates, mor.is_stable(Gr))
    return Gr, info


@pytest.mark.parametrize(
    ("name", "order", "factor"),
    [("build", 10, 1.15), ("CDplayer", 10, 1.091), ("heat-cont", 4, 1.042), ("iss", 10, 1.032)],
)
@pytest.mark.slow
def test_benchmarks_come_close_to_the_next_singular_value(name, order, factor):
    G, data = benchmark(name)
    Gr, info = mor.hinf_reduce(G, order, return_info=True)
    error, least = ct.linfnorm(G - Gr)[0], data["hsv"][order].item()
    assert info.error == pytest.approx(error, rel=1e-3)
    assert info.lower_bound == pytest.approx(least, rel=1e-4)
    assert info.lower_bound <= error <= info.bound <= 1.005 * factor * least


@pytest.mark.parametrize(
    ("build", "order", "error"),
    [
        (lordejani, 2, 0.299),
        (lordejani, 3, 0.0244),
        (lordejani, 4, 2.4e-4),
        (mor.examples.gao, 3, 3.4e-5 * 10.8),
    ],
)
def test_structure_is_kept(build, order, error):
    Gr, info = reduced(G := build(), order)
    assert (type(Gr), info.stable) == (type(G), True)
    assert info.error <= info.bound <= 1.02 * info.error
    assert info.error <= 1.01 * error
    for name in ("tau", "alpha"):
        assert_array_equal(getattr(Gr, name, 0), getattr(G, name, 0))
    assert np.isfinite(Gr.poles()).all()  # a neutral model would refuse


@pytest.mark.parametrize(
    ("G", "options", "error"),
    [
        (mor.exp(-s) / (s + 1), {}, 0.0616),
        (1 / (s**0.5 + 1), {}, 0.0081),
        (2 + s**-0.7 + 0.5 * s**0.6, {"relative": True, "band": (0.01, 100)}, 0.01),
        (mor.feedback(mor.exp(-0.3 * s) * (1 + 0.5 / s**0.8) / (s + 1) ** 3), {}, 0.003),
    ],
)
def test_rational_models(G, options, error):
    Gr, info = reduced(G, 6, rational=True, **options)
    assert (type(Gr), Gr.nstates, info.stable) == (ct.StateSpace, 6, True)
    assert info.error <= error


@pytest.mark.parametrize(
    ("G", "pole"),
    [
        (mor.exp(-s) / (s - 1), 1),
        (LOOP / s**2, 0),
        (LOOP / (s**2 + 4), 2j),
        (1 / (s**1.5 - 8), 4),
        (mor.feedback(2 * mor.exp(-s) / s), 0.1728160028 + 1.6736864137j),  # W(-2), after Lambert
    ],
)
def test_rational_models_keep_the_poles_that_are_not_stable(G, pole):
    Gr, info = mor.hinf_reduce(G, 5, rational=True, return_info=True)
    assert abs(Gr.poles() - pole).min() < 1e-9
    assert swept_peak(G, Gr, band=(0.003, 1e4)) <= 1.01 * info.error < 0.3


@few
@given(seeds)
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("build", [random_plain, random_delayed])
def test_never_worse_than_the_other_methods(build, dt, seed):
    G = build(seed, dt=dt, n=5)
    with adjusting():
        Gr, info = reduced(G, 2)
        others = [swept_peak(G, reduce(G, 2)) for reduce in (mor.balred, mor.interp_reduce)]
    assert info.stable
    assert (info.lower_bound or 0) <= swept_peak(G, Gr) <= 1.001 * min(others)
    assert build is random_delayed or ct.linfnorm(G - Gr)[0] <= info.bound


@few
@given(seeds)
def test_the_error_is_true_at_sharp_resonances(seed):
    rng = np.random.default_rng(seed)
    modes = 10 ** rng.uniform(-1, 2, 5) * (1j - 10 ** rng.uniform(-5, -2, 5))
    A = la.block_diag(*([[z.real, z.imag], [-z.imag, z.real]] for z in modes))
    G = ct.ss(A, rng.standard_normal((10, 2)), rng.standard_normal((1, 10)), 0)
    Gr, info = mor.hinf_reduce(G, 4, return_info=True)
    assert info.error == pytest.approx(ct.linfnorm(G - Gr)[0], rel=0.01)
    assert info.error <= info.bound <= 1.01 * info.error


@few
@given(seeds)
def test_the_error_is_true_under_sharp_ripple(seed):
    rng = np.random.default_rng(seed)
    lags = ct.tf(1, np.poly(-(10 ** rng.uniform(0, 1, 4))))
    G = mor.feedback(
        rng.uniform(0.9, 0.99) / lags.dcgain() * mor.exp(-rng.uniform(3, 30) * s) * lags
    )
    assert reduced(G, 2)[1].stable


def test_the_envelope_of_a_dense_ripple_is_searched():
    A, Ad = np.diag([0.6, 0.4, 0.2, -0.1, -0.3]), np.full((5, 5), 0.06)
    G = mor.delay_ss(A, Ad, np.ones(5), np.arange(1, 6), 0.5, 10_000, 1)
    Gr, info = mor.balred(G, 3, return_info=True)
    omega = np.linspace(0, np.pi, 100_003)
    assert gains(direct(G, omega) - direct(Gr, omega)).max() == pytest.approx(info.error, rel=0.01)


@pytest.mark.slow
def test_a_higher_order_is_never_worse_and_a_second_call_agrees():
    G = 1 / (s**0.7 + 1) / (s**2 + s + 1) / (s + 3) + 1 / (s**1.3 + 2)
    models, infos = mor.hinf_reduce(G, [2, 0, 3, 1], return_info=True)
    errors = {info.order: info.error for info in infos}
    assert errors[3] <= errors[2] <= errors[1] <= errors[0]
    assert set(models[2].alpha) <= set(G.alpha)
    assert_array_equal(mor.hinf_reduce(G, [2, 0])[0].A0, models[0].A0)


@pytest.mark.parametrize("kind", [kind for kind, G in one_of_each().items() if G.nstates > 1])
def test_every_class(kind):
    G = one_of_each()[kind]
    Gr, info = pickle.loads(pickle.dumps(mor.hinf_reduce(G, G.nstates - 1, return_info=True)))
    assert (Gr.dt, Gr.input_labels) == (G.dt, G.input_labels)
    assert swept_peak(G, Gr, band=(0, 1e5)) == pytest.approx(info.error, rel=0.01, abs=1e-9)


@pytest.mark.slow
def test_a_large_sparse_model():
    G = mor.examples.plate(26)
    Gr, info = mor.hinf_reduce(G, 4, return_info=True)
    omega = np.append(np.linspace(0, 20, 200), np.geomspace(20, 1e5, 30))
    exact = evaluated(G, omega)
    errors = [gains(exact - evaluated(one, omega)).max() for one in (Gr, mor.balred(G, 4))]
    assert errors[0] == pytest.approx(info.error, rel=0.01)
    assert errors[0] < errors[1] / 20
    assert info.stable


@pytest.mark.parametrize("kept", [[1, -1], [1, 0], [1, 0, 4]])
def test_modes_that_are_not_stable_are_kept(kept):
    Gr, info = mor.hinf_reduce(LAGS + ct.tf(1, kept), len(kept) + 1, return_info=True)
    assert all(abs(Gr.poles() - pole).min() < 1e-10 for pole in np.roots(kept))
    assert info.error == pytest.approx(
        mor.hinf_reduce(LAGS, 2, return_info=True)[1].error, rel=0.01
    )


def test_a_pole_that_cancels_is_not_kept():
    G = ct.tf([1, 4, 0], [1, 3, 2, 0])
    assert mor.hinf_reduce(G, 1, return_info=True)[1].stable
    assert mor.interp_reduce(G, 1, return_info=True)[1].stable


def test_an_unstable_delay_model_keeps_its_unstable_roots():
    G = mor.examples.yoo()
    unstable = [np.sort_complex(p[p.real > 0]) for p in (G.poles(), reduced(G, 3)[0].poles())]
    assert_allclose(*unstable, rtol=1e-3)


@pytest.mark.parametrize("G", [LOOP / s, (1 / s) * LOOP, (1 + 0.5 / s**0.8) / (s + 1) ** 3])
def test_an_integrator_beside_delays_or_other_orders_keeps_its_slope(G):
    Gr, info = mor.hinf_reduce(G, 3, return_info=True)
    assert swept_peak(G, Gr, band=(1e-6, 1e6)) == pytest.approx(info.error, rel=0.01)
    assert (info.error < 0.01, info.stable) == (True, False)


@pytest.mark.parametrize(
    "G", [LAGS, LOOP, mor.examples.gao()], ids=["plain", "delay", "fractional"]
)
def test_matchdc_and_keep_d(G):
    Gr = reduced(G, 2, matchdc=True, keep_d=True)[0]
    assert Gr.dcgain() == pytest.approx(G.dcgain(), rel=1e-10)
    assert abs(Gr(1e20j) - G(1e20j)) < 1e-8


@pytest.mark.parametrize(
    "options",
    [{"output_weight": WEIGHT}, {"band": (1.2, 1.6)}, {"relative": True, "band": (0, 2)}],
    ids=["weight", "band", "relative"],
)
def test_the_error_that_is_asked_for_is_minimised(options):
    info = reduced(LAGS, 2, **options)[1]
    assert info.error < 0.6 * swept_peak(LAGS, mor.hinf_reduce(LAGS, 2), **options)
    assert info.bound_on == ("relative" if "relative" in options else "weighted")
    assert info.error <= info.bound <= 1.02 * info.error
    assert info.lower_bound is None


@pytest.mark.parametrize("relative", [False, True])
def test_weights_do_not_commute_with_unequal_dead_times(relative):
    G = mor.with_delay(random_plain(1, 5) + 30 * np.eye(2), [1, 2], [0, 0.5])
    W = ct.ss(-1, [[1, 2]], [[1], [3]], [[1, 0.5], [0, 1]])
    Gr = reduced(G, 2, input_weight=W, output_weight=W, relative=relative)[0]
    assert_array_equal([Gr.input_delay, Gr.output_delay], [G.input_delay, G.output_delay])


def test_tol_gives_the_smallest_order():
    errors = [info.bound for info in mor.hinf_reduce(LAGS, [2, 3], return_info=True)[1]]
    assert mor.hinf_reduce(LAGS, tol=np.mean(errors)).nstates == 3
    assert mor.hinf_reduce(LAGS, tol=1.01 * errors[0]).nstates == 2


def test_long_runs_show_their_progress(capsys):
    mor.hinf_reduce(LAGS, 2, progress=True)
    assert "Optimising" in capsys.readouterr().err


def test_samples_of_the_cd_player():
    G, data = benchmark("CDplayer")
    Gr = mor.hinf_reduce(ct.frd(G, np.geomspace(0.1, 1e6, 400)), 10)
    assert mor.is_stable(Gr)
    assert ct.linfnorm(G - Gr)[0] <= 1.3 * data["hsv"][10].item()


@pytest.mark.parametrize("dt", [0, 0.1])
def test_noisy_samples(dt):
    G, omega = ct.ss(LAGS.sample(dt) if dt else LAGS), np.geomspace(0.01, 30, 150)
    noise = 0.005 * np.exp(2j * np.pi * np.random.default_rng(0).random(150))
    data = ct.frd(values := direct(G, omega)[:, 0, 0] + noise, omega, dt=dt)
    Gr, info = mor.hinf_reduce(data, 4, return_info=True)
    assert (type(Gr), Gr.dt, info.stable) == (ct.StateSpace, dt, True)
    assert abs(values - direct(Gr, omega)[:, 0, 0]).max() == pytest.approx(info.error)
    assert ct.linfnorm(G - Gr)[0] < 0.015


def test_samples_of_an_unstable_model_get_a_stable_one():
    data = ct.frd(ct.tf(1, [1, -1]) + LAGS, np.geomspace(0.01, 100, 60))
    with pytest.warns(mor.ReductionWarning, match="more than the data support"):
        Gr, info = mor.hinf_reduce(data, 3, return_info=True)
    assert mor.is_stable(Gr)
    assert 0.49 < info.error < 0.7  # by Nehari's theorem, at least a half


OMEGA = np.geomspace(0.1, 10, 20)


@pytest.mark.parametrize(
    ("G", "options", "message"),
    [
        (LAGS, {"input_weight": np.ones((2, 2))}, "input_weight has the wrong size"),
        (LAGS, {"output_weight": WEIGHT.sample(0.1)}, "output_weight has the timebase"),
        (LAGS, {"output_weight": ct.tf(1, [1, 0])}, "pole on the boundary"),
        (LAGS, {"output_weight": s}, "improper"),
        (LAGS, {"input_weight": 0}, "is zero"),
        (LAGS, {"band": (2, 2)}, "band"),
        (LAGS, {"relative": True}, "vanishes at infinite frequency"),
        (ct.tf([1, 0, 4], [1, 3, 2]), {"relative": True}, "vanishes at 2 rad/s"),
        (ct.frd(np.where(OMEGA > 5, np.nan, 1), OMEGA), {}, "NaN"),
        (ct.frd(LAGS, OMEGA[:3]), {}, "too few samples"),
        (ct.frd(LAGS, OMEGA), {"band": (20, 30)}, "too few samples within band"),
        (ct.frd(LAGS, OMEGA), {"matchdc": True}, "sample at zero"),
        (s**-0.5, {"rational": True}, "fractional integrator; pass a band"),
        (s**0.5, {"rational": True}, "improper model"),
        (LOOP / (s**2 + 1), {}, "with a band"),
    ],
)
def test_bad_input_names_its_cause(G, options, message):
    with pytest.raises(ValueError, match=message):
        mor.hinf_reduce(G, 2, **options)
