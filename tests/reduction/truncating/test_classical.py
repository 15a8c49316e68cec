"""Hankel-norm, relative, passive and modal reduction."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from large_models import heat, membrane, membrane_matrices
from numpy.testing import assert_allclose
from support import (
    adjusting,
    assert_same_response,
    benchmark,
    evaluated,
    gains,
    grid,
    ladder,
    peak_error,
    random_matrices,
    random_plain,
    seeds,
    slicot_example,
    swept_peak,
)

import control_mor_ext as mor

timebases, methods = st.sampled_from([0, 0.1]), st.sampled_from(["truncate", "matchdc"])


def hankel_norm(G):
    return mor.hsvd(G)[0]


def test_the_published_hankel_norm_example():
    system, published, hsv = slicot_example("AB09CD")
    Gr, info = mor.hankel_reduce(system(), 5, return_info=True)
    assert_allclose(info.hsv, hsv, atol=6e-5)
    assert peak_error(published, ct.ss(Gr.A, Gr.B, Gr.C, published.D)) < 1e-3
    assert peak_error(system(), Gr) <= info.bound


@pytest.mark.parametrize(
    ("name", "orders"),
    [("build", [1, 10, 25, 40]), ("CDplayer", [2, 10, 21, 30]), ("iss", [1, 10, 21, 40])],
)
def test_the_hankel_norm_of_the_error_is_the_next_value(name, orders):
    G, data = benchmark(name)
    with adjusting():
        models = mor.hankel_reduce(G, orders)
    for order, Gr in zip(orders, models, strict=True):
        assert hankel_norm(G - Gr) == pytest.approx(data["hsv"].ravel()[order], rel=1e-6)


def test_repeated_values_are_not_split():
    twins = ct.append(ladder(2), ladder(2))
    with pytest.warns(mor.ReductionWarning, match="equal singular values"):
        Gr, info = mor.hankel_reduce(twins, 3, return_info=True)
    assert (Gr.nstates, hankel_norm(twins - Gr)) == (2, pytest.approx(info.hsv[2], rel=1e-9))
    with pytest.warns(mor.ReductionWarning):
        assert mor.hankel_reduce(ct.tf(*ct.pade(1, 4)), 2).nstates == 0


@given(seeds, timebases, st.sampled_from([0.3, -0.1]))
def test_glovers_bound_holds(seed, dt, margin):
    G = random_plain(seed, 7, dt, margin)
    with adjusting():
        Gr, info = mor.hankel_reduce(mor.with_delay(G, 2), seed % 7, return_info=True)
        core = mor.hankel_reduce(G, seed % 7)
    assert_same_response(Gr, mor.with_delay(core, 2))
    assert info.lower_bound * (1 - 1e-3) <= peak_error(G, core) <= info.bound
    assert info.bound == pytest.approx(info.hsv[info.order :].sum(), rel=1e-5, abs=1e-8)
    assert info.stable == (margin > 0)
    if margin > 0:
        assert hankel_norm(G - core) == pytest.approx(info.hsv[info.order], rel=1e-7)


def test_the_published_stochastic_example():
    system, published, hsv = slicot_example("AB09HD")
    Gr, info = mor.relative_balred(system(), 5, beta=1, return_info=True)
    assert_allclose(info.hsv, hsv, atol=6e-5)
    assert peak_error(published, Gr) < 1e-3


@given(seeds, timebases, methods, st.sampled_from([None, 0.5]))
def test_the_relative_bound_holds(seed, dt, method, beta):
    G = random_plain(seed, 7, dt)
    with adjusting():
        Gr, info = mor.relative_balred(G, seed % 7, method, beta=beta, return_info=True)
    exact = evaluated(G, grid(G, 2000))
    error = exact - evaluated(Gr, grid(G, 2000))
    wide = (
        np.concatenate([exact, beta * np.eye(G.noutputs) + 0 * exact[:, :, :1]], axis=2)
        if beta
        else exact
    )
    tall = wide.shape[1] > wide.shape[2]
    swept = gains(error @ np.linalg.pinv(wide) if tall else np.linalg.pinv(wide) @ error).max()
    assert (info.bound_on, info.stable) == ("relative", True)
    assert swept <= info.bound
    assert swept <= 1.001 * info.error + 1e-9 <= 1.1 * swept + 2e-9
    if method == "matchdc":
        assert_allclose(Gr.dcgain(), G.dcgain(), atol=1e-8)


@given(seeds, timebases)
def test_minimum_phase_stays_and_so_do_the_other_zeros(seed, dt):
    rng = np.random.default_rng(seed)
    zeros, poles = -(10 ** rng.uniform(-1, 1, (2, 6)))
    zeros[0] *= (-1) ** seed
    G = ct.zpk(*(np.exp(0.3 * roots) if dt else roots for roots in (zeros, poles)), 1, dt=dt)
    with adjusting():
        found = mor.relative_balred(G, 2).zeros()
    found = np.log(found) / 0.3 if dt else found
    assert_allclose(found[found.real > 0], zeros[zeros > 0], rtol=1e-5)


def test_an_unstable_model_gets_a_measured_relative_error():
    G = ct.zpk([-2, -3, -30, -50], [1, -2.5, -25, -40], 1)
    Gr, info = mor.relative_balred(G, tol=0.05, return_info=True)
    assert (Gr.nstates < 4, Gr.poles().real.max()) == (True, pytest.approx(1))
    assert info.error <= info.bound <= 1.02 * info.error
    assert info.error == pytest.approx(swept_peak(G, Gr, relative=True), rel=1e-3)


def passive_model(seed, dt):
    """A port-Hamiltonian system, which Tustin's rule keeps passive."""
    (A, B, _, _), rng = random_matrices(seed, 8)
    loss, m = rng.standard_normal((8, 8)), B.shape[1]
    G = ct.ss(
        A - A.T - 0.1 * loss @ loss.T,
        B,
        B.T,
        10 ** rng.uniform(-5, 1) * np.eye(m) + np.eye(m, k=1) - np.eye(m, k=-1),
    )
    return G.sample(dt, "tustin") if dt else G


def least_loss(G):
    values = evaluated(G, grid(G, 2000)[1:])
    return np.linalg.eigvalsh(values + values.conj().mT).min()


@given(seeds, timebases)
def test_a_passive_model_stays_passive_within_its_bound(seed, dt):
    G = passive_model(seed, dt)
    Gr, info = mor.passive_balred(G, seed % 8, return_info=True)
    assert (info.stable, info.bound_on, least_loss(Gr) > 0) == (True, "peak", True)
    assert peak_error(G, Gr) <= info.bound


def test_a_ladder_stays_passive_where_balred_does_not():
    G = ladder(20, 1e-4)
    assert min(map(least_loss, mor.balred(G, range(1, 8)))) < 0
    models, infos = mor.passive_balred(G, range(1, 8), return_info=True)
    assert all(least_loss(Gr) > 0 and mor.is_stable(Gr) for Gr in models)
    R = -(G.D + G.D.T)
    X, Y = (
        la.solve_continuous_are(A, B, 0 * A, R, s=-C.T)
        for A, B, C in ((G.A, G.B, G.C), (G.A.T, G.C.T, G.B.T))
    )
    assert_allclose(infos[0].hsv[:8], np.sqrt(np.sort(la.eigvals(X @ Y).real)[::-1][:8]), rtol=1e-6)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_capacitor_and_a_tank_in_series_are_kept(dt):
    G = ladder(5) + ct.ss(0, 1, 2, 0) + ct.ss([[0, 1], [-4, 0]], [0, 1], [0, 1], 0)
    G = G.sample(dt, "tustin") if dt else G
    Gr, info = mor.passive_balred(G, 6, return_info=True)
    assert (np.isinf(info.hsv).sum(), least_loss(Gr) > 0) == (3, True)
    assert peak_error(G, Gr, grid(G)[1:]) <= info.bound


@given(seeds, timebases, methods, st.sampled_from([0.3, -0.1]))
def test_modes_keep_their_poles_within_the_bound(seed, dt, method, margin):
    G = random_plain(seed, 8, dt, margin)
    with adjusting():
        Gr, info = mor.modal_reduce(G, seed % 8, method, return_info=True)
    assert all(abs(G.poles() - pole).min() < 1e-9 for pole in Gr.poles())
    assert peak_error(G, Gr) <= info.bound
    assert info.stable == (margin > 0)
    if method == "matchdc":
        assert_allclose(Gr.dcgain(), G.dcgain(), atol=1e-8)


def test_dominance_is_residue_over_decay():
    G = ct.ss(np.diag([-1, -10, -100]), [1, 1, 1], [0.1, 20, 100], 0)
    models, infos = mor.modal_reduce(G, [1, 2], return_info=True)
    assert [sorted(Gr.poles().real) for Gr in models] == [[-10], [-100, -10]]
    assert_allclose([info.bound for info in infos], [1.1, 0.1])
    assert mor.modal_reduce(G, tol=0.5).nstates == 2
    assert sorted(mor.modal_reduce(G, band=[(0, 1), (50, 200)]).poles().real) == [-100, -1]
    assert mor.modal_reduce(G, 1, band=(0, 5)).poles() == [-1]


@pytest.mark.parametrize(
    "poles", [[-1] * 2, [-1] * 3, [-1] * 4, [-1 + 1j, -1 - 1j], [-1 + 1j, -1 - 1j] * 2]
)
def test_pairs_and_repeated_poles_are_not_split(poles):
    G = ct.zpk([], [*poles, -20, -30], 1)
    assert mor.modal_reduce(G, len(poles)).poles().real.mean() == pytest.approx(-1)
    with pytest.warns(mor.ReductionWarning, match="pair or a repeated pole"):
        assert mor.modal_reduce(G, len(poles) - 1).nstates == 0
    with pytest.warns(mor.ReductionWarning, match="pair or a repeated pole"):
        assert mor.modal_reduce(ct.append(ct.ss(G), 2 * ct.ss(G)), len(poles)).nstates == 0


def test_a_large_structure_keeps_its_dominant_modes():
    G, (_, _, K, B, C) = membrane(20), membrane_matrices(20)
    squares, shapes = np.linalg.eigh(K.toarray())
    decay = (0.02 + 1e-4 * squares) / 2
    sizes = np.linalg.norm(C @ shapes, axis=0) * np.linalg.norm(shapes.T @ B, axis=1)
    dominant = np.argsort(-sizes / decay / np.sqrt(squares))[:10]
    Gr, info = mor.modal_reduce(G, 20, return_info=True)
    assert_allclose(np.sort(abs(Gr.poles()))[::2], np.sqrt(np.sort(squares[dominant])), rtol=1e-9)
    assert (info.bound, info.estimate) == (None, pytest.approx(info.error, rel=0.05))
    slow = mor.modal_reduce(G, band=(0, 10))
    assert_allclose(np.sort(abs(slow.poles()))[::2], np.sqrt(squares[squares < 100]), rtol=1e-9)


def test_a_large_unstable_model_keeps_true_poles():
    G = heat(26, dimensions=2, signals=1, gain=25)
    exact, (Gr, info) = (
        np.linalg.eigvalsh(sp.csr_array(G.A0).toarray()),
        mor.modal_reduce(G, 4, "matchdc", return_info=True),
    )
    assert all(abs(exact / pole - 1).min() < 1e-7 for pole in Gr.poles())
    assert (info.stable, Gr.poles().real.max()) == (False, pytest.approx(exact.max()))
    assert Gr.dcgain() == pytest.approx(G.dcgain(), rel=1e-6)


@pytest.mark.parametrize(
    ("method", "G", "words"),
    [
        (mor.relative_balred, ct.tf(1, [1, 3, 2]), "D is singular.*beta"),
        (mor.relative_balred, ct.tf([1, 0, 1], [1, 3, 2]), "zero on the stability boundary.*beta"),
        (mor.relative_balred, ct.tf([1, 4, 0], [1, 3, 2]), "zero on the stability boundary.*beta"),
        (mor.relative_balred, ct.tf(1, [1, 3, 2]).sample(0.1, "tustin"), "Nyquist.*beta"),
        (mor.passive_balred, ct.tf(1, [1, 3, 2]), "not passive.*rad/s.*balred"),
        (mor.passive_balred, ct.tf(1, [1, 0.1, 1]) + 0.1, "not passive.*rad/s"),
        (mor.passive_balred, ct.tf([1, 1, 1], [1, 0, -1]), "not passive.*unstable"),
        (mor.passive_balred, ladder(2) - ct.ss(0, 1, 1, 0), "not passive.*residue"),
        (mor.passive_balred, ladder(2) + ct.ss(ct.tf(1, [1, 0, 0])), "not passive.*repeated"),
        (mor.passive_balred, ladder(2) * np.ones((1, 2)), "square"),
        (mor.hankel_reduce, mor.examples.yoo(), "without delays inside.*balred"),
        (mor.modal_reduce, mor.examples.gao(), "integer order"),
    ],
)
def test_refusals_name_the_cause_and_the_remedy(method, G, words):
    with pytest.raises(mor.ReductionError, match=words):
        method(G, 1)


@pytest.mark.parametrize(("rate", "count"), [(1000, 2), (100, 3)])
def test_the_relative_bound_holds_where_it_is_attained_over_six_decades(rate, count):
    G, s = ct.zpk([-1] * count, [-rate] * count, 1), 1j * np.geomspace(0.01, 100, 20_000)
    Gr, info = mor.relative_balred(G, count - 1, return_info=True)
    assert info.bound / 1.02 < np.abs(1 - Gr(s) / G(s)).max() <= info.bound


def test_a_sampled_transfer_function_with_a_capacitor_is_passive():
    Z = sum(ct.tf(1, [1, rate]) for rate in (1, 2, 5, 0)) + 0.1
    from_tf, from_ss = (mor.passive_balred(G.sample(0.1, "tustin"), 2) for G in (Z, ct.ss(Z)))
    assert from_tf(1j) == pytest.approx(from_ss(1j))
    assert from_tf(np.exp(1j * np.linspace(0.01, np.pi, 300))).real.min() > 0


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize(
    "reduce",
    [
        lambda G: mor.hankel_reduce(G, 2),
        lambda G: mor.modal_reduce(G, 2),
        lambda G: mor.relative_balred(G, 2, beta=0.1),
        lambda G: mor.weighted_balred(G, 2, horizon=3),
        lambda G: mor.weighted_balred(G, 2, band=(0.3, 2)),
        lambda G: mor.unstable_balred(G, 2),
        lambda G: mor.krylov_reduce(G, 2),
        lambda G: mor.h2_reduce(G, 2),
        lambda G: mor.freqsep(G, 2.5)[0],
    ],
)
def test_dead_time_between_blocks_is_dead_time(reduce, dt):
    first, second = (ct.ss(ct.zpk([-6], poles, 1)) for poles in ([-1, -2], [-3, -4]))
    first, second = (G.sample(dt) if dt else G for G in (first, second))
    inside = mor.with_delay(first, 2) * mor.with_delay(second, 0, 1)
    found, expected = reduce(inside), mor.with_delay(reduce(first * second), 3)
    points = np.exp(1j * np.array([0.1, 1])) if dt else [0.1j, 1j]
    assert found(points) == pytest.approx(expected(points), rel=1e-5)


def test_dead_times_that_were_added_up_are_saved(tmp_path):
    first, second, third = (mor.with_delay(ct.tf(1, [1, rate]), 1 / rate) for rate in (1, 2, 4))
    Gr = mor.hankel_reduce(first * second * third * ct.tf(1, [1, 3]), 2)
    mor.save(tmp_path / "small.mat", Gr)
    assert mor.load(tmp_path / "small.mat").output_delay == 1.75


def test_the_hankel_norm_approximation_takes_the_better_feedthrough():
    G = benchmark("iss")[0]
    small, info = mor.hankel_reduce(G, 20, return_info=True)
    assert not small.D.any() and info.error == pytest.approx(0.00122, abs=1e-5)
