"""`structure_reduce`, against closed forms, dense eigenvalues and direct solves."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from large_models import cantilever_matrices, membrane, membrane_matrices, membrane_response
from numpy.testing import assert_allclose
from support import adjusting, data_file, dense, gains, peak_error

import control_mor_ext as mor
from control_mor_ext.reduction.structures import reference

METHODS = {"balanced": {}, "modal": {}, "craig_bampton": {"keep": [3, 1]}}


def chain(n=12, free=False, damping=0.02, seed=0):
    rng = np.random.default_rng(seed)
    links = (np.eye(n + 1, n) - np.eye(n + 1, n, -1))[1 : -1 if free else None]
    K = links.T @ np.diag(rng.uniform(1, 3, len(links))) @ links
    M = np.diag(rng.uniform(1, 2, n))
    return mor.second_order_ss(M, damping * K, K, np.eye(n)[3], np.eye(n)[1])


def frequencies(G):
    return np.sqrt(np.abs(la.eigvalsh(dense(G.stiffness), dense(G.mass))))


@pytest.mark.parametrize("method", METHODS)
@given(seed=st.integers(0, 1000), order=st.sampled_from([4, 8, 12]))
def test_definite_matrices_stay_so_and_the_error_is_true(method, seed, order):
    G = chain(seed=seed)
    Gr, info = mor.structure_reduce(G, order, method, return_info=True, **METHODS[method])
    assert (type(Gr), Gr.nstates, info.stable) == (mor.SecondOrderStateSpace, order, True)
    for name in ("mass", "damping", "stiffness"):
        small = getattr(Gr, name)
        assert (small == small.T).all()
        assert np.linalg.eigvalsh(small)[0] > 0
        assert_allclose(info.right.T @ getattr(G, name) @ info.right, small, atol=1e-9)
    omega = np.outer(
        np.append(frequencies(G), frequencies(Gr)), 1 + np.sinh(np.linspace(-5, 5, 99)) / 2000
    ).ravel()
    assert info.error == pytest.approx(np.abs(G(1j * omega) - Gr(1j * omega)).max(), rel=0.05)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("damping", [0, 0.02])
def test_a_rigid_body_mode_is_kept(method, damping):
    G = chain(free=True, damping=damping)
    Gr = mor.structure_reduce(G, 8, method, **METHODS[method])
    assert frequencies(Gr)[0] < 1e-7 < 0.1 < frequencies(Gr)[1]
    assert Gr(1e-3j) * -1e-6 == pytest.approx(1 / G.mass.sum(), rel=1e-3)


def test_the_modes_of_a_cantilever_with_lumped_masses():
    M, K, tip = cantilever_matrices(200)
    G = mor.second_order_ss(M, 0, K, tip, tip)
    Gr, info = mor.structure_reduce(G, 6, "modal", damping=[0.01, 0.02, 0.05], return_info=True)
    omega = np.array([1.875104, 4.694091, 7.854757]) ** 2
    assert_allclose(frequencies(Gr), omega, rtol=6e-3)  # half an element's mass too much at the tip
    assert_allclose(Gr.damping.diagonal() / (2 * frequencies(Gr)), [0.01, 0.02, 0.05])
    assert_allclose(K @ info.right, M @ info.right @ Gr.stiffness, atol=1e-4)


def test_without_damping_the_error_is_that_of_the_frequencies():
    G = chain(damping=0)
    Gr, info = mor.structure_reduce(G, 10, "craig_bampton", keep=[3, 1], return_info=True)
    assert_allclose(info.frequency_errors, frequencies(Gr) / frequencies(G)[:5] - 1, atol=1e-10)
    assert info.error == info.frequency_errors.max()
    Gr = mor.structure_reduce(G, None, "craig_bampton", keep=[3, 1], band=(0, 1), tol=1e-4)
    low = frequencies(G)[frequencies(G) <= 1]
    assert_allclose(frequencies(Gr)[: len(low)], low, rtol=1e-4)


@pytest.mark.parametrize("order", [None, 10])
def test_craig_bampton_is_statically_exact_at_the_kept_coordinates(order):
    G, keep = chain(), [7, 2, 4]
    Gr, info = mor.structure_reduce(G, order, "craig_bampton", keep=keep, return_info=True)
    assert_allclose(np.linalg.inv(Gr.stiffness)[:3, :3], np.linalg.inv(G.stiffness)[keep][:, keep])
    assert_allclose(info.right[keep], np.eye(3, len(Gr.mass)), atol=1e-14)
    assert ("Guyan" in info.method) == (order is None)


def test_a_band_picks_modes_and_lists_of_orders_agree():
    G = chain()
    inside = frequencies(G)[(frequencies(G) > 0.8) & (frequencies(G) < 1.8)]
    assert_allclose(frequencies(mor.structure_reduce(G, None, "modal", band=(0.8, 1.8))), inside)
    for one, order in zip(mor.structure_reduce(G, [4, 8]), (4, 8), strict=True):
        assert_allclose(one(0.5j), mor.structure_reduce(G, order)(0.5j), rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_tol_is_met(method):
    G = chain(30, damping=0.2)
    Gr, info = mor.structure_reduce(G, None, method, tol=0.3, return_info=True, **METHODS[method])
    assert Gr.nstates < 60
    assert peak_error(G, Gr, np.linspace(0.01, 4, 4000)) <= 1.01 * info.error <= 0.303


def test_repeated_modes_of_a_square_membrane_are_all_found():
    T = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
    G = mor.second_order_ss(sp.eye_array(400), 0, sp.kronsum(T, T), np.ones(400), np.ones(400))
    string = 2 - 2 * np.cos(np.pi * np.arange(1, 21) / 21)
    exact = np.sort(np.add.outer(string, string).ravel())[:15]
    assert_allclose(frequencies(mor.structure_reduce(G, 30, "modal")) ** 2, exact, rtol=1e-9)


@pytest.mark.parametrize("k", [24, pytest.param(100, marks=pytest.mark.slow)])
def test_balancing_a_membrane_is_about_as_good_as_balred(k):
    G, omega = membrane(k), np.linspace(0.1, 60, 6000)
    exact = membrane_response(k, omega)
    ours, plain = (
        gains(exact - small(1j * omega).transpose(2, 0, 1)).max()
        for small in (mor.structure_reduce(G, 20), mor.balred(G, 20))
    )
    assert ours <= 1.5 * plain


@pytest.mark.parametrize(("name", "order"), [("build", 16), ("iss", 20)])
def test_balancing_the_benchmarks_is_about_as_good_as_balred(name, order):
    G = mor.load(data_file(name))
    Gr = mor.structure_reduce(G, order)
    assert mor.norm(G - Gr, "inf") <= 1.5 * mor.norm(G - mor.balred(G, order), "inf")


def test_a_penalty_support_is_a_support():
    M, D, K, B, C = membrane_matrices(16, free=True)
    held = sp.diags_array(1e20 * (np.arange(256) < 16))
    free = [X.tocsr()[16:, 16:] for X in (M, D, K)]
    exact = mor.structure_reduce(mor.second_order_ss(*free, B[16:], C[:, 16:]), 10, "modal")
    for method in ("modal", "balanced"):
        Gr = mor.structure_reduce(mor.second_order_ss(M, D, K + held, B, C), 10, method)
        assert frequencies(Gr)[0] == pytest.approx(frequencies(exact)[0], rel=1e-3)


def test_accelerations_are_outputs_and_results_pickle():
    G = chain()
    A = mor.second_order_ss(G.mass, G.damping, G.stiffness, G.forces, 0, Ca=G.Cq)
    assert_allclose(A(0.7j), -0.49 * G(0.7j))
    Ar, info = pickle.loads(pickle.dumps(mor.structure_reduce(A, 8, "modal", return_info=True)))
    assert_allclose(Ar(0.7j), -0.49 * mor.structure_reduce(G, 8, "modal")(0.7j))
    assert 0 < info.error < np.inf


def test_an_odd_order_is_lowered():
    with adjusting():
        assert mor.structure_reduce(chain(), 7, "modal").nstates == 6


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((8, "craig_bampton"), {"keep": [12]}, "out of range"),
        ((8, "craig_bampton"), {"keep": [1, 1]}, "twice"),
        ((2, "craig_bampton"), {"keep": [1, 2]}, "too small for keep"),
        ((4, "modal"), {"damping": -0.1}, "negative"),
        ((4, "modal"), {"keep": [1]}, "go together"),
    ],
)
def test_bad_arguments_are_named(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        mor.structure_reduce(chain(), *arguments, **options)


def test_bad_models_are_named():
    with pytest.raises(mor.ReductionError, match="no structure"):
        mor.structure_reduce(ct.tf(1, [1, 3, 3, 1]), 2)
    with pytest.raises(mor.ReductionError, match="indefinite"):
        mor.structure_reduce(mor.second_order_ss(np.diag([1, -1]), 0, np.eye(2), [1, 1], [1, 1]), 2)


def test_an_accelerometer_on_lumped_masses():
    M, K, tip = cantilever_matrices(200)
    G, omega = mor.second_order_ss(M, 0.1 * M, K, tip, 0, Ca=tip), np.linspace(1, 300, 200)
    Gr, info = mor.structure_reduce(G, 12, band=(0, 300), return_info=True)
    assert np.abs(G(1j * omega) - Gr(1j * omega)).max() <= 1.01 * info.error < 10


@pytest.mark.slow
@pytest.mark.parametrize("sensor", ["C", "Cv"])
def test_formed_gramians_of_many_ports_have_the_same_values(monkeypatch, sensor):
    n, rng = 110, np.random.default_rng(0)
    K = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    B, C = rng.standard_normal((n, 6)), rng.standard_normal((6, n))
    G = mor.second_order_ss(
        np.eye(n), 0.05 * (K + np.eye(n)), K, B, C, Cv=C[::-1] * (sensor == "Cv")
    )
    formed, original = [], reference._formed_factor
    monkeypatch.setattr(
        reference, "_formed_factor", lambda *args: formed.append(original(*args)) or formed[-1]
    )
    fast = mor.structure_reduce(G, 4, return_info=True)[1]
    assert formed and all(factor is not None for factor in formed)
    monkeypatch.setattr(reference, "_formed_factor", lambda *args: None)
    assert fast.hsv == pytest.approx(
        mor.structure_reduce(G, 4, return_info=True)[1].hsv, abs=1e-7 * fast.hsv[0]
    )
