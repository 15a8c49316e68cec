"""Changes of state: `info.left` and `info.right`, `balreal`, `minreal`, `stabsep` and `freqsep`."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st
from large_models import heat, membrane
from numpy.testing import assert_allclose
from support import (
    adjusting,
    assert_same_response,
    benchmark,
    dense,
    ladder,
    one_of_each,
    random_delayed,
    random_matrices,
    random_plain,
    seeds,
)

import control_mor_ext as mor

s = mor.s
PROJECTIONS = {
    "balred": mor.balred,
    "unstable": mor.unstable_balred,
    "coprime": mor.coprime_balred,
    "krylov": lambda *args, **options: mor.krylov_reduce(*args, s0=0.5, **options),
    "interp": mor.interp_reduce,
    "weighted": lambda *args, **options: mor.weighted_balred(*args, band=(0, 2), **options),
    "relative": lambda *args, **options: mor.relative_balred(*args, beta=1, **options),
    "modal": mor.modal_reduce,
}


@pytest.mark.parametrize("name", PROJECTIONS)
@given(seed=seeds, margin=st.sampled_from([0.3, -0.1]))
def test_the_result_is_the_projection_in_the_users_units(name, seed, margin):
    (A, B, C, D), rng = random_matrices(seed, 7, margin=margin)
    units, E = 10 ** rng.uniform(-3, 3, 7), np.eye(7) + 0.2 * rng.standard_normal((7, 7))
    A, B, C = units[:, None] * A / units, units[:, None] * B, C / units
    G = (
        mor.descriptor_ss(E @ (A / units[:, None]), E @ (B / units[:, None]), C, D, E / units)
        if seed % 2
        else ct.ss(A, B, C, D)
    )
    with adjusting():
        Gr, info = pickle.loads(pickle.dumps(PROJECTIONS[name](G, 4, return_info=True)))
    assert_allclose(info.left @ info.right, np.eye(Gr.nstates), atol=1e-7)
    pairs = [(info.left @ B, Gr.B), (C @ info.right, Gr.C), (info.left @ A @ info.right, Gr.A)]
    for found, expected in pairs[: {"krylov": 0, "interp": 1}.get(name, 3)]:
        assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


FOLLOWED = {
    "balred": lambda: (mor.balred, ladder(10), 14),
    "matchdc": lambda: (
        lambda *args, **options: mor.balred(*args, "matchdc", **options),
        ladder(10),
        14,
    ),
    "passive": lambda: (mor.passive_balred, ladder(10), 14),
    "discrete": lambda: (mor.unstable_balred, ladder(10).sample(0.25), 14),
    "integrator": lambda: (mor.balred, ct.ss(0, 1, 1, 0) * ladder(10), 15),
    "dead time": lambda: (mor.balred, mor.with_delay(ladder(10), 0.5, 1), 14),
    "delay": lambda: (mor.balred, mor.examples.random_delay(30, 2), 20),
    "fractional": lambda: (mor.krylov_reduce, mor.examples.fractional_plate(8), 14),
    "sparse": lambda: (mor.interp_reduce, heat(9, signals=1, free=True), 14),
    "sparse delay": lambda: (mor.interp_reduce, mor.examples.plate(26), 14),
    "structure": lambda: (mor.modal_reduce, membrane(18), 60),
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_the_full_state_comes_back_from_a_simulation(name):
    method, G, order = FOLLOWED[name]()
    Gr, info = method(G, order, return_info=True)
    t = np.arange(21) * 0.25
    u = np.outer(np.ones(G.ninputs), 1 - np.cos(t))
    full, small = (mor.forced_response(sys, t, u).x for sys in (G, Gr))
    assert np.linalg.norm(info.right @ small - full) < 0.03 * np.linalg.norm(full)
    assert_allclose(info.left @ info.right, np.eye(Gr.nstates), atol=1e-6)


def test_an_initial_state_goes_in():
    G, t = ct.ss(0, 1, 1, 0) * ladder(10), np.linspace(0, 20, 101)
    x0 = ct.forced_response(G, t, np.sin(t)).x[:, -1]
    Gr, info = mor.balred(G, 15, return_info=True)
    exact = ct.initial_response(G, t, x0).y
    assert_allclose(
        ct.initial_response(Gr, t, info.left @ x0).y, exact, atol=1e-3 * np.abs(exact).max()
    )


def test_what_is_no_projection_has_no_bases():
    for method, G in (
        (mor.hinf_reduce, ladder(2)),
        (mor.hankel_reduce, ladder(2)),
        (mor.balred, ct.tf(ladder(2))),
    ):
        info = method(G, 2, return_info=True)[1]
        assert (info.left, info.right) == (None, None)


@given(seeds, st.sampled_from([0, 0.1]))
def test_a_balanced_realization_has_equal_diagonal_gramians(seed, dt):
    G = random_plain(seed, 5, dt)
    balanced, hsv, left, right = mor.balreal(G)
    solve = la.solve_discrete_lyapunov if dt else lambda A, Q: la.solve_continuous_lyapunov(A, -Q)
    for A, B in ((balanced.A, balanced.B), (balanced.A.T, balanced.C.T)):
        assert_allclose(solve(A, B @ B.T), np.diag(hsv), atol=1e-9 * hsv[0])
    assert_allclose(right @ balanced.A @ left, G.A, atol=1e-8)
    assert balanced.dt == dt


@pytest.mark.parametrize(
    "name", ["state delay", "discrete delay", "dead time", "loop", "fractional", "singular"]
)
def test_every_proper_model_can_be_balanced(name):
    G = one_of_each()[name]
    balanced, hsv, left, right = mor.balreal(G)
    assert_same_response(G, balanced)
    assert_allclose(left @ right, np.eye(len(hsv)), atol=1e-9)
    for kind in "co":
        assert_allclose(mor.gram(balanced, kind), np.diag(hsv), atol=1e-5 * hsv[0])


def test_balreal_puts_unstable_modes_first_and_drops_hidden_ones():
    G = ct.ss(np.diag([-1, 2, -3]), [1, 1, 0], [1, 1, 1], 0)
    balanced, hsv, left, _ = mor.balreal(G)
    assert_allclose(hsv, [np.inf, 0.5])
    assert_allclose(np.diag(balanced.A), [2, -1])
    assert left.shape == (2, 3)


def stacked(rows):
    return mor.append(*rows) * np.ones((len(rows), 1))


def test_the_five_rows_of_one_unstable_plant_have_five_states():
    z = ct.tf("s")
    rows = [1 / (z - 1) ** 4 * factor for factor in (1 / z, 1, z, z**2, z**3)]
    for G in (ct.combine_tf([[row] for row in rows]), stacked([ct.ss(row) for row in rows])):
        small = mor.minreal(G)
        assert small.nstates == 5
        assert_same_response(G, small, omega=np.array([0.1, 1, 10]))


@given(
    seeds, st.sampled_from([0, 0.1]), st.sampled_from(["plain", "delay", "fractional", "orders"])
)
def test_minreal_finds_the_kalman_decomposition(seed, dt, kind):
    rng = np.random.default_rng(seed)
    A, Ad, B, C = (rng.standard_normal(shape) for shape in ((8, 8), (8, 8), (8, 2), (2, 8)))
    for M in (A, Ad):  # the first two states are not seen, and the last two not reached
        M[2:, :2] = M[6:, :6] = 0
    B[6:] = C[:, :2] = 0
    T = rng.standard_normal((8, 8)) * (
        np.add.outer(range(8), range(8)) % 2 == 0 if kind == "orders" else 1
    )
    T = 10 ** rng.uniform(-2, 2, (8, 1)) * np.linalg.qr(T)[0] * (T != 0)
    A, Ad, B, C = T @ A @ la.inv(T), T @ Ad @ la.inv(T), T @ B, C @ la.inv(T)
    G = {
        "plain": lambda: ct.ss(A, B, C, 0, dt),
        "delay": lambda: mor.delay_ss(A, Ad, B, C, 0, 2, dt),
        "fractional": lambda: mor.fractional_ss(A, B, C, 0, 0.7),
        "orders": lambda: mor.fractional_ss(A, B, C, 0, [0.7, 1.1] * 4),
    }[kind]()
    small = mor.minreal(G)
    assert (small.nstates, type(small)) == (4, type(G))
    assert_same_response(G, small, 1e-7, np.array([0.1, 1, 10]))


def test_idle_delays_go():
    P, lag = mor.with_delay(ct.tf(1, [1, -1]), 2), ct.ss(-1, 1, 1, 0)
    small = (P - P + lag).minreal()
    assert type(small) is ct.StateSpace
    assert_allclose(small.poles(), [-1])
    assert mor.minreal(mor.append(P, mor.with_delay(lag, 3))[1, 1]).tau.tolist() == [3]
    predicted = mor.minreal(mor.feedback(P * ct.ss([], [], [], 3), 1) - mor.feedback(3 * P) + P)
    assert predicted.nstates == 1


@pytest.mark.parametrize(
    "G",
    [
        ct.zpk([], [-1e-6, -1, -1e6], 1),
        ct.zpk([-1.001], [-1, -2, 0, 0], 1e-9),
        ct.zpk([], [-1] * 12, 1),
        ct.zpk([], [0, 0, 0, 1], 1, dt=0.1),
        ladder(30),
        *one_of_each().values(),
    ],
)
def test_a_minimal_model_keeps_its_states(G):
    small, before = mor.minreal(G), mor.with_delay(G).nstates
    singular = hasattr(G, "E") and G.nstates > 0 and np.linalg.matrix_rank(dense(G.E)) < G.nstates
    assert small.nstates == before - singular
    assert_same_response(G, small, 1e-12)


def test_a_tolerance_cancels_what_is_merely_near():
    G = ct.zpk([-1.00001], [-1, -2], 1)
    assert [mor.minreal(G, tol).nstates for tol in (None, 1e-3)] == [2, 1]
    assert mor.minreal((s - 1) * (s**2 + 1) / ((s - 1) * (s + 1))).nstates == 3  # with a derivative
    with pytest.raises(ValueError, match="tol"):
        mor.minreal(G, -1)


def test_two_copies_of_a_building_are_one():
    G = benchmark("build")[0]
    assert (mor.minreal(G).nstates, mor.minreal(G + G).nstates) == (48, 48)


@given(seeds, st.sampled_from([0, 0.1]))
def test_the_parts_sum_to_the_system(seed, dt):
    G = mor.with_delay(core := random_plain(seed, 7, dt, margin=-0.3), 2)
    stable, unstable = mor.stabsep(G)
    assert_same_response(G, stable + unstable)
    assert mor.is_stable(stable)
    assert unstable.nstates == (abs(core.poles()) > 1 if dt else core.poles().real > 0).sum()
    rates = abs(np.log(core.poles()) / dt if dt else core.poles())
    slow, fast = mor.freqsep(core, cut := 1.001 * np.median(rates))
    assert_same_response(core, slow + fast)
    assert (slow.nstates, slow.D.any()) == ((rates <= cut).sum(), False)


def test_integrators_are_not_stable_and_repeated_poles_stay_whole():
    G = ct.zpk([-3], [0, 0, -1, -1, -1, -9], 1)
    assert [part.nstates for part in mor.stabsep(G)] == [4, 2]
    assert [part.nstates for part in mor.freqsep(G, 1)] == [5, 1]
    with pytest.raises(mor.ReductionError, match="to_ss"):
        mor.stabsep(random_delayed(1))


@pytest.mark.parametrize(("pole", "D", "states"), [(0.5, 1, 0), (-2, 1, 0), (0, 1, 1), (0.5, 0, 1)])
def test_minreal_judges_a_faint_path_against_the_feedthrough(pole, D, states):
    """Without a feedthrough the path is the whole response, and an integrator always shows."""
    assert mor.minreal(ct.ss(pole, 1, 1e-40, D)).nstates == states
