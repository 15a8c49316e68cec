"""`pidtune`, against global searches, published designs and sweeps in plain NumPy."""

import pickle

import control as ct
import numpy as np
import pytest
from design_models import PID_CASES
from hypothesis import given, settings
from hypothesis import strategies as st
from large_models import heat
from numpy.testing import assert_allclose
from scipy.optimize import differential_evolution
from support import benchmark, evaluated, gains, seeds, wood_berry

import control_mor_ext as mor
from control_mor_ext import exp, s

OMEGA = np.geomspace(1e-5, 1e3, 6000)
LAG = exp(-s) / (5 * s + 1)
CUBE = ct.tf(1, [1, 3, 3, 1])


def swept(P, C, omega=OMEGA, integral=True):
    """The cost, and the peaks of S and of T."""
    G, K = evaluated(P, omega), evaluated(C, omega)
    S = np.linalg.inv(np.eye(len(G[0])) + G @ K)
    step = abs(1 - np.exp(-1j * omega * P.dt)) / P.dt if P.dt else omega
    cost = gains(S @ G) / (step if integral else 1)
    return cost.max(), gains(S).max(), gains(np.eye(len(G[0])) - S).max()


def assert_verified(P, C, info, ms=1.4, **options):
    found = swept(P, C, **options)
    assert_allclose(found, [info.cost, info.ms, info.mt], rtol=3e-3)
    assert max(found[1:]) <= ms and info.stable
    assert mor.is_stable(mor.feedback(mor.series(C, P), np.eye(P.noutputs)))


def pade_poles(P, C):
    return mor.feedback(mor.series(C, P.to_ss(8)), np.eye(P.noutputs)).poles()


@pytest.mark.parametrize("name", PID_CASES)
def test_the_optimum_of_a_global_search_is_reached(name):
    plant, kind, options, _, cost = PID_CASES[name]
    C, info = mor.pidtune(P := plant(), kind, **options, return_info=True)
    assert info.cost == pytest.approx(cost, rel=5e-3)
    assert_verified(P, C, info, options["ms"])


def test_the_result_is_the_formula_of_its_parameters():
    C, info = mor.pidtune(LAG, "pid", return_info=True)
    kp, ki, kd, tf = (info.parameters[name] for name in ("kp", "ki", "kd", "tf"))
    assert isinstance(C, ct.TransferFunction) and tf == pytest.approx(kd / kp / 10)
    assert C(2j) == pytest.approx(kp + ki / 2j + kd * 2j / (tf * 2j + 1))
    assert pade_poles(LAG, C).real.max() < 0
    margins = ct.margin(LAG.to_ss(8) * ct.ss(C))
    found = info.gain_margin, info.phase_margin, info.crossover
    assert_allclose(found, np.array(margins)[[0, 1, 3]], rtol=1e-4)
    assert mor.pidtune(LAG, "PID")(2j) == C(2j)
    assert str(pickle.loads(pickle.dumps(info))) == str(info)
    assert "<td" in info._repr_html_() and f"kp: {kp:.4g}" in str(info)


@pytest.mark.parametrize(("kind", "terms"), [("P", "p"), ("I", "i"), ("PD", "pd")])
def test_a_kind_has_only_its_terms(kind, terms):
    C, info = mor.pidtune(LAG, kind, return_info=True)
    assert "".join(name for name in "pid" if info.parameters[f"k{name}"]) == terms
    assert_verified(LAG, C, info, integral=kind == "I")
    assert info.ms == pytest.approx(1.4, rel=1e-3)


@settings(max_examples=4)
@given(st.floats(-4, 4), st.floats(-6, 6), st.sampled_from([-1, 1]))
def test_units_and_sign_change_nothing(time, gain, sign):
    time, gain = 10**time, sign * 10**gain
    info = mor.pidtune(gain * exp(-time * s) / (5 * time * s + 1), "PID", return_info=True)[1]
    assert info.cost / abs(gain) / time == pytest.approx(1.0067, rel=2e-3)
    assert info.parameters["kp"] * gain == pytest.approx(2.38, rel=2e-2)


def test_more_terms_are_never_worse():
    P = exp(-s)  # with a tenth of the derivative time as its filter, any kd only does harm here
    costs = [mor.pidtune(P, kind, return_info=True)[1].cost for kind in ("I", "PI", "PID")]
    assert costs[2] <= 1.001 * costs[1] < costs[0]


def test_a_fopid_beats_the_pid():
    P = exp(-0.5 * s) / (2 * s**1.3 + 1)
    whole = mor.pidtune(P, "PID", return_info=True)[1]
    C, info = mor.pidtune(P, "FOPID", return_info=True)
    assert info.cost < 0.97 * whole.cost
    assert_verified(P, C, info, omega=np.geomspace(whole.crossover / 1e3, 1e3, 6000))
    kp, ki, kd, tf, lam, mu = map(info.parameters.get, ("kp", "ki", "kd", "tf", "lambda", "mu"))
    assert C(2j) == pytest.approx(kp + ki / 2j**lam + kd * 2j**mu / ((tf * 2j) ** mu + 1))


@pytest.mark.parametrize("P", [CUBE.sample(0.2), LAG.sample(0.25)], ids=["plain", "late"])
def test_a_discrete_plant_gets_a_discrete_controller(P):
    C, info = mor.pidtune(P, "PID", return_info=True)
    assert C.dt == P.dt
    assert_verified(P, C, info, omega=np.geomspace(1e-4, np.pi / P.dt, 4000))


def test_several_loops():
    P = wood_berry()[0]
    C, info = mor.pidtune(P, "PID", tf=0.3, return_info=True)
    assert info.cost < 63 and pade_poles(P, C).real.max() < 0  # a published design has 81
    assert_verified(P, C, info)
    C, diagonal = mor.pidtune(P, "PID", tf=0.3, diagonal=True, return_info=True)
    assert C(1j)[0, 1] == C(1j)[1, 0] == 0 and diagonal.cost > info.cost
    assert diagonal.phase_margin is None
    assert_verified(P, C, diagonal)


def test_a_range_of_delays_and_a_list():
    C, info = mor.pidtune(LAG, tau_range=(0.5, 2), return_info=True)
    listed = mor.pidtune([LAG.with_tau(0.5), LAG.with_tau(2)], return_info=True)[1]
    assert [info.cost, listed.cost] == pytest.approx([4.866] * 2, rel=5e-3)
    found = np.max([swept(LAG.with_tau(tau), C) for tau in np.linspace(0.5, 2, 5)], axis=0)
    assert_allclose(found, [info.cost, info.ms, info.mt], rtol=1e-3)


@pytest.mark.slow
def test_the_worst_delay_may_lie_inside_the_range():
    P = exp(-s) * (1 / (5 * s + 1) + 0.4 * s / (s**2 + 0.4 * s + 25))
    ends = mor.pidtune([P.with_tau(0.25), P.with_tau(1.1)])
    C = mor.pidtune(P, tau_range=(0.25, 1.1))
    delays = np.linspace(0.25, 1.1, 40)
    assert max(swept(P.with_tau(tau), C)[1] for tau in delays) < 1.4005
    assert max(swept(P.with_tau(tau), ends)[1] for tau in delays) > 1.45


def test_with_a_crossover_it_is_matlabs_design():
    info = mor.pidtune(CUBE, "PI", 0.5205, return_info=True)[1]
    assert_allclose([info.parameters["kp"], info.parameters["ki"]], [1.14, 0.454], rtol=5e-3)


@pytest.mark.parametrize(
    ("P", "kind", "wc"),
    [
        (CUBE, "PID", 1),
        (-CUBE, "PD", 1),
        (ct.tf(1, [1, -1]), "PI", 5),
        (ct.tf(1, [1, 0, 0]), "PID", 1e3),
        (LAG, "FOPID", 0.5),
        (LAG.sample(0.25), "PI", 0.3),
    ],
)
def test_a_crossover_and_a_margin_are_met(P, kind, wc):
    C, omega = mor.pidtune(P, kind, wc, phase_margin=50), np.array([wc])
    loop = (evaluated(P, omega) * evaluated(C, omega)).item()
    assert loop == pytest.approx(-np.exp(1j * np.radians(50)))
    assert mor.is_stable(mor.feedback(mor.series(C, P)))


def test_a_crossover_for_several_loops():
    P = wood_berry()[0]
    C = mor.pidtune(P, "PI", 0.1)
    assert_allclose((P(0.1j) @ C(0.1j)).diagonal(), -np.exp(1j * np.pi / 3))
    assert pade_poles(P, C).real.max() < 0


def test_a_margin_out_of_reach():
    with pytest.warns(mor.ReductionWarning, match="phase margin of 44"):
        assert abs((CUBE * mor.pidtune(CUBE, "PI", 1))(1j)) == pytest.approx(1)
    with pytest.raises(mor.ReductionError, match="crossover at 3 rad/s"):
        mor.pidtune(CUBE, "PI", 3)


def test_a_limit_out_of_reach_gives_the_most_robust_controller():
    P = exp(-0.2 * s) / (s - 1)
    least = min(max(swept(P, ct.tf(kp, 1))[1:]) for kp in np.linspace(2, 2.8, 17))
    with pytest.warns(mor.ReductionWarning, match=r"most robust one.*1\.7[23]"):
        C, info = mor.pidtune(P, return_info=True)
    assert_verified(P, C, info, 1.005 * least, omega=np.geomspace(1e-7, 1e3, 6000))


@pytest.mark.parametrize(
    ("P", "kind"),
    [(1 / (s + 1), "PI"), (1 / s, "P"), (1 / (s + 1) ** 2, "PID"), (1 / (s**0.5 + 1), "PI")],
)
def test_a_plant_without_a_limit_needs_a_crossover(P, kind):
    with pytest.raises(mor.ReductionError, match="Pass wc"):
        mor.pidtune(P, kind)


@pytest.mark.parametrize(
    ("P", "cause"),
    [
        pytest.param(ct.tf(1, [1, 0, 0]), "no PI.*try kind=.PID", marks=pytest.mark.slow),
        (ct.tf([1, 0], [1, 3, 3, 1]), "DC gain is zero"),
        (ct.ss([[1, 0], [0, -1]], [0, 1], [1, 1], 0), "cannot reach the mode at 1"),
        (ct.ss([[1, 0], [0, -1]], [1, 1], [0, 1], 0), "do not show the mode at 1"),
    ],
)
def test_a_plant_that_cannot_be_stabilised(P, cause):
    with pytest.raises(mor.ReductionError, match=cause):
        mor.pidtune(P)


@pytest.mark.parametrize(
    ("P", "options", "error", "words"),
    [
        (LAG, {"ms": 1}, ValueError, "ms must be above 1"),
        (LAG, {"kind": "PIDF"}, ValueError, "unknown kind"),
        (LAG, {"wc": -1}, ValueError, "wc must be positive"),
        (LAG, {"tf": 0}, ValueError, "tf must be positive"),
        (LAG, {"phase_margin": 200}, ValueError, "phase_margin"),
        (CUBE, {"tau_range": (1, 2)}, ValueError, "needs a model with a delay"),
        (ct.ss(-1, [[1, 1]], 1, [[0, 0]]), {}, ValueError, "square plant"),
        ([LAG, wood_berry()[0]], {}, ValueError, "one size"),
        ([CUBE, CUBE.sample(1)], {}, ValueError, "timebases"),
        ([], {}, ValueError, "empty list"),
        (s + 1, {}, ValueError, "proper plant"),
        (CUBE.sample(1), {"kind": "FOPID"}, ValueError, "continuous plant"),
        (CUBE.sample(1), {"wc": 4}, ValueError, "Nyquist"),
        (ct.frd(CUBE, [1, 2]), {}, TypeError, "mor.fit"),
    ],
)
def test_bad_input(P, options, error, words):
    with pytest.raises(error, match=words):
        mor.pidtune(P, **options)


def test_a_delay_that_varies_gets_a_warning():
    with pytest.warns(mor.ReductionWarning, match="as constant"):
        mor.pidtune(mor.delay_ss(-2, 1, 1, 1, 0, 1, rate=0.5), "I")


def test_a_large_sparse_plant():
    P = mor.with_delay(heat(30, dimensions=2, signals=1), 0.05)
    C, info = mor.pidtune(P, return_info=True)
    found = swept(P, C, np.append(1e-3, np.geomspace(1, 100, 60)))
    assert_allclose(found, [info.cost, info.ms, info.mt], rtol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CDplayer", "heat-cont"])
def test_published_plants(name):
    P = benchmark(name)[0][0, 0]
    C, info = mor.pidtune(P, "PID", return_info=True)
    S = ct.feedback(1, P * ct.ss(C))
    assert S.poles().real.max() < 0 and ct.linfnorm(S)[0] == pytest.approx(info.ms, rel=1e-4)


@pytest.mark.slow
@settings(max_examples=12)
@given(seeds, st.floats(-1.3, 0.5))
def test_no_evolution_finds_a_better_pi(seed, delay):
    np.random.seed(seed)  # noqa: NPY002
    P = mor.with_delay(ct.tf(ct.rss(4, strictly_proper=True)), 10**delay)
    C, info = mor.pidtune(P, ms=2, return_info=True)
    values, z = evaluated(P, OMEGA[::2])[:, 0, 0], 1j * OMEGA[::2]
    known, ki = 1 + values * C(z), abs(info.parameters["ki"])
    units = np.array([abs(info.parameters["kp"]) + ki * 10**delay, ki])

    def cost(x):
        S = 1 / (1 + values * (np.sinh(x) * units @ [1 + 0 * z, 1 / z]))
        if abs(np.diff(np.unwrap(np.angle(S * known))).sum()) > 1.5:
            return 1e3 + abs(x).sum()
        peak = max(abs(S).max(), abs(1 - S).max())
        return 100 + peak if peak > 2 else np.log(abs(S * values / z).max())

    found = differential_evolution(cost, [(-3, 3)] * 2, rng=0, tol=0, atol=3e-3, maxiter=40)
    assert np.log(info.cost) < 0.01 + found.fun


@pytest.mark.parametrize("wc", [0.2, 0.3])
def test_a_fopid_at_a_crossover_is_no_worse_than_the_pid(wc):
    P = 2 * mor.exp(-3 * mor.s) / (10 * mor.s + 1)
    pid, fopid = (mor.pidtune(P, kind, wc, return_info=True)[1] for kind in ("PID", "FOPID"))
    assert fopid.cost <= 1.001 * pid.cost and fopid.ms <= 1.001 * max(pid.ms, 1.4)
