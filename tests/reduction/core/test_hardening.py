"""Every reduction function on awkward models: a right result, or an error that names the cause."""

from contextlib import suppress
from itertools import product

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
from hypothesis import example, given
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    adjusting,
    assert_same_response,
    evaluated,
    gains,
    random_delayed,
    random_matrices,
    seeds,
)

import control_mor_ext as mor

FUNCTIONS = {
    "balred": mor.balred,
    "matchdc": lambda *args, **options: mor.balred(*args, "matchdc", **options),
    "unstable": mor.unstable_balred,
    "coprime": mor.coprime_balred,
    "lowfreq": lambda *args, **options: mor.lowfreq_balred(*args, epsilon=0.5, **options),
    "lanczos": mor.krylov_reduce,
    "arnoldi": lambda *args, **options: mor.krylov_reduce(*args, "arnoldi", **options),
    "h2": mor.h2_reduce,
    "interp": mor.interp_reduce,
    "hinf": mor.hinf_reduce,
}
CLASSICAL = {
    "hankel": mor.hankel_reduce,
    "modal": mor.modal_reduce,
    "relative": lambda *args, **options: mor.relative_balred(*args, beta=0.1, **options),
    "weighted": lambda *args, **options: mor.weighted_balred(*args, input_weight=2, **options),
}
STABLE = np.diag([-1.0, -2, -5, -11, -30])


def mixed(A, dt=0, seed=0, inputs=1, outputs=1):
    """A in random orthogonal coordinates, so that no structure is exact."""
    rng, n = np.random.default_rng(seed), len(A)
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    B, C = rng.standard_normal((n, inputs)), rng.standard_normal((outputs, n))
    return ct.ss(Q @ A @ Q.T, B, C, rng.standard_normal((outputs, inputs)), dt)


def changed(G, units=1.0, time=1.0, gain=1.0):
    units = units * np.ones(G.nstates)
    A, B, C = getattr(G, "A0", None), G.B / units[:, None] / time, gain * G.C * units
    A = (G.A if A is None else A) / units[:, None] * units / time
    if isinstance(G, mor.DelayStateSpace):
        Ad = [M / units[:, None] * units / time for M in G.Ad]
        return mor.delay_ss(A, Ad, B, C, gain * G.D, G.tau * time, G.dt, rate=G.rate)
    return ct.ss(A, B, C, gain * G.D, G.dt)


def delayed(Ad=0.3, tau=1.0, dt=0, B=1.0):
    A = np.diag([0.6, 0.4, 0.2, -0.1, -0.3]) if dt else STABLE
    return mor.delay_ss(A, Ad * np.full((5, 5), 0.2), B * np.ones(5), np.arange(1, 6), 0.5, tau, dt)


DISCRETE = np.diag([0.8, 0.5, 0.1, -0.3, -0.6])
WIDE = -np.geomspace(1e-3, 1e6, 24)
# Each case is a model, the order to ask for, and the frequency round which it lives.
CASES = {
    "integrator": (mixed(la.block_diag(0, STABLE)), 4, 1),
    "double integrator": (mixed(la.block_diag([[0, 1], [0, 0]], STABLE)), 5, 1),
    "triple integrator": (mixed(la.block_diag(np.eye(3, k=1), STABLE)), 6, 1),
    "integrator, doubled poles": (mixed(np.diag([0, -1, -2, -4, -8, -2000.0])), 4, 1),
    "undamped": (mixed(la.block_diag([[0, 3], [-3, 0]], STABLE)), 5, 1),
    "pole at 1": (mixed(la.block_diag(1, DISCRETE), 1), 4, 1),
    "pole at -1": (mixed(la.block_diag(-1, DISCRETE), 1), 4, 1),
    "poles at 0": (ct.tf([1, 2, 3, 4, 0.1], [1, 0, 0, 0, 0], 1), 3, 1),
    "butterworth 20": (ct.tf(*scipy.signal.butter(20, 1e3, analog=True)), 14, 1e3),
    "butterworth 40": (ct.tf(*scipy.signal.butter(40, 0.01, analog=True)), 18, 0.01),
    "wide poles": (ct.tf(np.poly(1.5 * WIDE[:-1]), np.poly(WIDE)), 12, 1),
    "order 50": (
        ct.tf(np.poly(-np.geomspace(1.2, 900, 49)), np.poly(-np.geomspace(1, 1e3, 50))),
        6,
        30,
    ),
    "companion": (ct.ss(*scipy.signal.tf2ss([1, 1e4], np.poly(-np.arange(1, 16) * 10.0))), 6, 30),
    "units": (changed(mixed(STABLE), np.array([1e-9, 1e8, 1, 1e-4, 1e5])), 3, 1),
    "units, diagonal": (
        changed(ct.ss(STABLE, np.ones(5), np.ones(5), 0), np.geomspace(1e-9, 1e8, 5)),
        3,
        1,
    ),
    "units, delay": (changed(delayed(), np.array([1e-9, 1e8, 1, 1e-4, 1e5])), 3, 1),
    "nanoseconds": (changed(mixed(STABLE), time=1e-9), 3, 1e9),
    "days": (changed(delayed(), time=1e5), 3, 1e-5),
    "slow pole": (ct.ss(np.diag([-1e-9, -1, -2]), [1, 1, 1], [1, 1, 1], 0), 2, 1e-3),
    "zero B": (ct.ss(STABLE, np.zeros(5), np.ones(5), 2), 2, 1),
    "zero C": (ct.ss(DISCRETE, np.ones(5), np.zeros(5), 2, 1), 2, 1),
    "zero B, delay": (delayed(B=0), 2, 1),
    "tiny B": (ct.ss(STABLE, np.full(5, 1e-100), np.ones(5), 0), 3, 1),
    "tiny B, delay": (delayed(B=1e-30), 3, 1),
    "idle signals": (ct.append(mixed(DISCRETE, 1), ct.ss([], [], [], 3, 1)), 3, 1),
    "no states": (ct.ss([], [], [], [[1, 2]], 0), 0, 1),
    "no states, discrete": (ct.tf(2, 1, 0.1), 0, 1),
    "pure delay": (mor.with_delay(ct.tf(2, 1), 1), 0, 1),
    "many inputs": (mixed(DISCRETE[:3, :3], 1, inputs=7, outputs=4), 2, 1),
    "above the rank": (ct.ss(-np.diag(np.arange(1, 41)), np.ones(40), np.ones(40), 0), 35, 10),
    "all-pass": (ct.tf(np.poly([1, 2, 3, 4]), np.poly([-1, -2, -3, -4])), 2, 1),
    "twins": (ct.append(ct.ss(-1, 1, 1, 0), ct.ss(-1, 1, 1, 0)), 1, 1),
    "cancels at 0": (ct.tf([1, 4, 0], [1, 3, 2, 0]), 2, 1),
    "non-square": (mixed(STABLE, inputs=3, outputs=2), 3, 1),
    "improper": (ct.tf([1, 2, 3, 4, 5], [1, 6, 11, 6]), 4, 1),
    "dt True": (delayed(tau=2, dt=True), 3, 1),
    "dt None": (mixed(STABLE, None), 3, 1),
    "dt None, delay": (delayed(dt=None), 3, 1),
    "zero delay": (delayed(tau=0), 3, 1),
    "zero Ad": (delayed(Ad=0, tau=3, dt=1), 3, 1),
    "alpha 1": (mor.fractional_ss(STABLE, np.ones(5), np.ones(5), 0, 1), 3, 1),
    "10,000 samples": (delayed(tau=10_000, dt=1), 3, 1),
    "delayed integrator": (mor.with_delay(ct.tf(1, np.poly([0, -1, -2, -9])), 1), 3, 1),
    "integrator, state delay": (delayed() * ct.tf(1, [1, 0]), 4, 1),
}


def frequencies(G, centre):
    return np.linspace(0.011, 3.1, 150) / G.dt if G.dt else centre * np.geomspace(0.011, 997, 150)


# These take seconds to optimise, and show nothing that their smaller kin do not.
SLOW = {("hinf", case) for case in ("butterworth 40", "10,000 samples", "days", "units, delay")}


@pytest.mark.parametrize(
    ("name", "case"), [pair for pair in product(FUNCTIONS, CASES) if pair not in SLOW]
)
def test_right_or_refused(name, case):
    G, order, centre = CASES[case]
    try:
        with adjusting():
            Gr, info = FUNCTIONS[name](G, order, return_info=True)
    except mor.ReductionError as error:
        assert name not in ("balred", "matchdc"), error
        assert "singular to rounding" not in str(error)
        assert "failed in floating point" not in str(error)
        assert any(word in str(error) for word in ("balred", "interp_reduce", "s0"))
        return
    assert (Gr.dt, Gr.shape, info.order) == (G.dt, G.shape, Gr.nstates)
    assert_array_equal(getattr(Gr, "tau", []), getattr(G, "tau", []))
    omega = frequencies(G, centre)
    full, small = evaluated(G, omega), evaluated(Gr, omega)
    errors, rounding = gains(full - small), 1e-7 * gains(full)
    bound_on = None if info._proof else info.bound_on  # the method's own: proofs are tested below
    if bound_on == "peak":
        assert (errors <= info.bound + rounding).all()
        assert info.bound <= 3 * 2 * info.hsv[info.order :].sum() + 1e-5 * gains(full).max()
    elif bound_on == "coprime":
        first, second = (evaluated(factors, omega) for factors in info.factors)
        assert gains(first - second).max() <= info.bound + 1e-12
        ratio = first[:, : G.noutputs] @ np.linalg.inv(first[:, G.noutputs :])
        assert gains(ratio - full).max() <= 1e-5 * gains(full).max()
    elif bound_on == "dc":
        assert np.abs(G.dcgain() - Gr.dcgain()).max() <= info.bound + 1e-12
    elif info.bound_at:
        assert (errors[::10] <= info.bound_at(omega[::10]) + rounding[::10]).all()
    elif info.cost is not None:
        measure = np.trapezoid(errors**2, omega) / np.pi * (G.dt or 1)
        assert measure <= 1.1 * info.cost + np.trapezoid(rounding**2, omega)
    else:
        assert (errors <= 1.5 * info.estimate + rounding).all()
    assert info.stable == mor.is_stable(Gr)


@pytest.mark.parametrize(("name", "case"), list(product(CLASSICAL, CASES)))
def test_the_classical_methods_are_right_or_refuse(name, case):
    G, order, centre = CASES[case]
    try:
        with adjusting():
            Gr, info = CLASSICAL[name](G, order, return_info=True)
    except mor.ReductionError as error:
        assert "delays inside it" in str(error)
        return
    assert (Gr.dt, Gr.shape, info.order, info.stable) == (
        G.dt,
        G.shape,
        Gr.nstates,
        mor.is_stable(Gr),
    )
    omega = frequencies(G, centre)
    full = evaluated(G, omega)
    errors = gains(full - evaluated(Gr, omega)) - 1e-7 * gains(full)
    factor = {"relative": 1 / np.hypot(gains(full), 0.1), "weighted": 2}.get(name, 1)
    bound = None if info._proof else info.bound  # the method's own
    assert (factor * errors <= (1.01 * info.error if bound is None else bound)).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("reduce", [mor.interp_reduce, mor.krylov_reduce, mor.modal_reduce])
def test_a_proven_bound_holds_or_the_report_says_why_there_is_none(reduce, case):
    G, order, centre = CASES[case]
    with suppress(mor.ReductionError), adjusting():  # the tests above read the refusals
        Gr, info = reduce(G, order, return_info=True)
        if info.bound is None:
            assert "none, because" in str(info)
        else:
            full, small = (evaluated(H, frequencies(G, centre)) for H in (G, Gr))
            assert (gains(full - small) <= info.bound + 1e-7 * gains(full)).all()


@pytest.mark.parametrize(
    ("case", "kept"),
    [
        ("integrator", 1),
        ("integrator, doubled poles", 1),
        ("double integrator", 2),
        ("triple integrator", 3),
        ("undamped", 2),
        ("pole at -1", 1),
        ("slow pole", 0),
        ("cancels at 0", 0),
    ],
)
def test_boundary_poles_are_kept_and_no_others(case, kept):
    assert np.isinf(mor.hsvd(CASES[case][0])).sum() == kept


@pytest.mark.parametrize("method", ["truncate", "matchdc"])
def test_splitting_equal_values_leaves_a_stable_model(method):
    for order in (1, 2, 3):
        with adjusting():
            Gr, info = mor.balred(CASES["all-pass"][0], order, method, return_info=True)
        assert info.stable
        assert ct.linfnorm(ct.ss(CASES["all-pass"][0]) - Gr)[0] <= info.bound


RESCALED = [
    *(
        (name, False)
        for name in (
            "balred",
            "matchdc",
            "unstable",
            "coprime",
            "lanczos",
            "h2",
            "interp",
            "hankel",
            "modal",
        )
    ),
    *((name, True) for name in ("balred", "coprime", "lowfreq", "interp")),
]


@given(seeds)
@example(8442)  # with these two, true entries of A look like the rounding of `control.ss`
@example(1348)
@pytest.mark.parametrize(("name", "with_delay"), RESCALED)
def test_rescaling_changes_nothing(name, with_delay, seed):
    matrices, rng = random_matrices(seed, 5)
    G = random_delayed(seed, 1 * (name == "lowfreq"), n=5) if with_delay else ct.ss(*matrices)
    time = 1 if G.dt else 10 ** rng.uniform(-9, 5)
    gain = 1 if name == "coprime" else 10 ** rng.uniform(-8, 8)  # its factors depend on the gain
    with adjusting():
        first = (FUNCTIONS | CLASSICAL)[name](G, 3)
        second = (FUNCTIONS | CLASSICAL)[name](
            changed(G, 10 ** rng.uniform(-9, 8, 5), time, gain), 3
        )
    omega = np.geomspace(0.01, 3, 20)
    expected = evaluated(first, omega)
    difference = evaluated(second, omega / time) / gain - expected
    assert gains(difference).max() <= 1e-6 * gains(expected).max()


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("wrap", [np.matrix, np.asfortranarray, np.ndarray.tolist])
def test_arguments_are_never_modified(name, wrap):
    plain = mixed(DISCRETE, 1, inputs=2, outputs=2)
    originals = plain.A, plain.B, plain.C, plain.D
    matrices = [wrap(M.copy()) for M in originals]
    for M in matrices:
        if isinstance(M, np.ndarray):
            M.flags.writeable = False
    models = ct.ss(*matrices, 1), mor.descriptor_ss(*matrices, dt=1)
    with adjusting():
        assert_same_response(*(FUNCTIONS[name](G, 4) for G in models))
    for M, original in zip(
        [*matrices, models[0].A, models[1].A0], [*originals, plain.A, plain.A], strict=True
    ):
        assert_array_equal(M, original)


def test_trivial_structure_reduces_like_a_plain_model():
    plain = ct.ss(STABLE, np.ones(5), np.ones(5), 0)
    expected, info = mor.balred(plain, 2, return_info=True)
    for G in (
        mor.delay_ss(STABLE, np.zeros((5, 5)), plain.B, plain.C, 0, 1),
        mor.delay_ss(STABLE / 2, STABLE / 2, plain.B, plain.C, 0, 0),
        mor.fractional_ss(STABLE, plain.B, plain.C, 0, 1),
    ):
        Gr, same = mor.balred(G, 2, return_info=True)
        assert type(Gr) is type(G)
        assert_same_response(expected, Gr)
        assert_allclose(same.bound, info.bound)


@pytest.mark.parametrize(
    ("n", "decades", "order"), [(120, 6, 70), (120, 4, 60), (40, 6, 39), (20, 7, 15)]
)
@pytest.mark.parametrize("reduce", [mor.balred, mor.unstable_balred])
def test_bound_covers_the_rounding_of_a_stiff_model(reduce, n, decades, order):
    rates = np.logspace(-decades, decades, n)
    with adjusting():
        Gr, info = reduce(
            ct.ss(-np.diag(rates), np.sqrt(rates), np.sqrt(rates), 0), order, return_info=True
        )
    omega = np.append(0, np.logspace(-decades - 2, decades + 1, 200))
    exact = (rates / (1j * omega[:, None] + rates)).sum(axis=1)
    assert np.abs(exact - evaluated(Gr, omega).ravel()).max() <= info.bound


def test_bound_covers_the_rounding_of_a_kept_mode():
    G = mixed(la.block_diag([[1e-6, 1], [-1, 1e-6]], -1, -2))
    Gr, info = mor.balred(G, 4, return_info=True)
    omega = 1 + np.linspace(-1e-5, 1e-5, 101)
    assert gains(evaluated(G, omega) - evaluated(Gr, omega)).max() <= info.bound


@pytest.mark.parametrize("reduce", [mor.balred, mor.interp_reduce])
@pytest.mark.parametrize("kind", ["delay", "fractional"])
def test_the_improper_part_is_kept(kind, reduce):
    left, right = np.linalg.qr(np.random.default_rng(0).standard_normal((2, 7, 7)))[0]
    A, E, Ad = (
        left @ la.block_diag(*blocks) @ right
        for blocks in (
            (STABLE, np.eye(2)),
            (np.eye(5), np.eye(2, k=1)),
            (np.full((5, 5), 0.1), 0, 0),
        )
    )
    B = C = np.ones(7)
    G = (
        mor.delay_ss(A, Ad, B, C, 0, 1, E=E)
        if kind == "delay"
        else mor.fractional_ss(A, B, C, 0, 0.6, E=E)
    )
    Gr, info = reduce(G, 5, return_info=True)
    omega = np.geomspace(0.01, 1e3, 100)
    assert (
        gains(evaluated(G, omega) - evaluated(Gr, omega)).max()
        <= 1.1 * (info.bound or info.estimate)
        < 0.1
    )
    assert (Gr.nstates, info.stable) == (5, True)


def test_bound_holds_where_the_coefficients_limit_the_accuracy():
    """At this order the truncation error lies below what the coefficients' rounding leaves."""
    G, omega = CASES["butterworth 40"][0], np.geomspace(1e-4, 1, 2000)
    Gr, info = mor.balred(G, 24, return_info=True)
    assert gains(evaluated(G, omega) - evaluated(Gr, omega)).max() <= info.bound
