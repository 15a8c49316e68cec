"""Reduction from samples, and the routes of the front door."""

import tracemalloc

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose
from support import (
    LOOPS,
    benchmark,
    data_file,
    evaluated,
    gains,
    grid,
    peak_error,
    random_delayed,
    random_matrices,
    seeds,
)

import control_mor_ext as mor


def swept(G, Gr, omega):
    full = evaluated(G, omega)
    return gains(full - evaluated(Gr, omega)).max(), gains(full).max()


def chain(masses, damping):
    """Masses and springs: sparse, with many sharp resonances."""
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(masses, masses)) * masses**2
    one = sp.eye_array(masses)
    A = sp.block_array([[None, one], [-K, -damping * (one + 0.01 * K)]])
    return A, np.eye(2 * masses, 1, -masses - masses // 3), np.eye(1, 2 * masses, masses // 4)


@pytest.mark.parametrize(
    ("build", "order", "limit"),
    [
        (lambda: mor.examples.plate(100), 8, 3e-4),
        (lambda: mor.examples.rod(10_000), 6, 2e-6),
        (lambda: mor.examples.fractional_plate(60), 8, 1e-5),
        (lambda: mor.examples.fractional_plate(40, 1.4), 8, 1e-3),
    ],
)
@pytest.mark.slow
def test_large_sparse_models(build, order, limit):
    G = build()
    Gr, info = mor.balred(G, order, return_info=True)
    error, peak = swept(G, Gr, grid(G, 60, 0.05, 1e4))
    assert (type(Gr), Gr.nstates, info.bound, info.stable) == (type(G), order, None, True)
    assert error <= limit * peak
    assert error / 3 <= info.estimate <= 3 * error


@given(seeds)
def test_estimate_is_the_peak_error(seed):
    (A, B, C, D), rng = random_matrices(seed, 10)
    for G in (
        random_delayed(seed, n=10),
        random_delayed(seed, 0.1, n=10),
        mor.fractional_ss(A - 3 * np.eye(10), B, C, D, rng.uniform(0.3, 1.3)),
    ):
        Gr, info = mor.interp_reduce(G, 4, return_info=True)
        assert_allclose(info.estimate, peak_error(G, Gr, grid(G, 3000, 1e-4, 1e5)), rtol=0.1)
        assert mor.is_stable(Gr)


def test_resonances_of_a_sparse_model_are_found():
    A, B, C = chain(400, 0.02)
    G = mor.descriptor_ss(A, B, C, 0)
    Gr, info = mor.interp_reduce(G, 12, return_info=True)
    modes = 800 * np.sin(np.arange(1, 60) * np.pi / 802)
    error, peak = swept(G, Gr, modes)
    assert error / 1.5 <= info.estimate <= 1.5 * error < 0.02 * peak
    assert info.stable


@pytest.mark.parametrize("name", ["build", pytest.param("iss", marks=pytest.mark.slow)])
def test_lightly_damped_delayed_loops(name):
    G = mor.examples.delayed_loop(benchmark(name)[0], LOOPS[name])
    tol = 0.05 * mor.norm(G, "inf")
    Gr, info = mor.interp_reduce(G, tol=tol, return_info=True)
    error = swept(G, Gr, np.geomspace(0.3, 100, 8000))[0]
    assert error / 1.5 <= info.estimate <= min(tol, 1.5 * error)
    assert info.stable


@pytest.mark.slow
def test_circuit_over_nine_decades():
    with pytest.warns(UserWarning, match="no C"):
        G = mor.load(data_file("MNA_1"))
    Gr = mor.interp_reduce(G, 88, band=(1e2, 1e11))
    omega = np.geomspace(1e2, 1e11, 300)
    full = evaluated(G, omega)
    assert (gains(full - evaluated(Gr, omega)) < 1e-6 * gains(full)).all()


def test_band_buys_accuracy_there():
    G = mor.descriptor_ss(*chain(40, 0.5), 0)
    omega = np.linspace(20, 30, 300)
    wide, (narrow, info) = (
        mor.interp_reduce(G, 8),
        mor.interp_reduce(G, 8, band=(20, 30), return_info=True),
    )
    assert peak_error(G, narrow, omega) < 0.2 * peak_error(G, wide, omega)
    assert_allclose(info.estimate, peak_error(G, narrow, omega), rtol=0.05)


def test_algebraic_feedthrough_costs_no_states():
    A = mor.examples.fractional_plate(30).A0
    A = sp.block_array([[A, np.ones((900, 1))], [np.ones((1, 900)) / 9000, [[-1]]]])
    E = sp.diags_array(np.append(np.ones(900), 0))
    G = mor.descriptor_ss(A, np.eye(901, 1, -900), np.eye(1, 901, 900), 0, E)
    Gr = mor.balred(G, 5)
    assert type(Gr) is ct.StateSpace
    assert_allclose(Gr.D, 1)
    assert swept(G, Gr, grid(G, 40, 0.1, 1e8))[0] < 1e-5


def test_sparse_discrete_delay_model():
    plate = mor.examples.plate(30)
    one = sp.eye_array(900)
    G = mor.delay_ss(one, 0.05 * plate.Ad[0], plate.B, plate.C, 0, 6, 0.05, E=one - 0.05 * plate.A0)
    Gr, info = mor.balred(G, tol=1e-4, return_info=True)
    assert (Gr.dt, Gr.tau, info.stable) == (0.05, 6, True)
    assert swept(G, Gr, grid(G, 60))[0] <= 1.2e-4


def own_delay_only():
    return mor.delay_ss(np.diag([-1, -2, -5, -9]), -2 * np.eye(4), np.ones(4), np.ones(4), 0, 0.5)


ROUTES = {
    "own delay": (own_delay_only, "interpolation"),
    "any delay": (mor.examples.du_ding, "generalised Gramians"),
    "unstable delay": (mor.examples.yoo, "coprime"),
    "Hurwitz fractional": (mor.examples.gao, "balanced truncation|singular perturbation"),
    "alpha above one": (
        lambda: mor.fractional_tf(1, np.poly([-1, -2, -3, -4]), 1.3),
        "interpolation",
    ),
    "not Hurwitz": (
        lambda: mor.fractional_tf([1, 1], np.poly([1 + 3j, 1 - 3j, -2, -6]), 0.5),
        "interpolation",
    ),
    "large": (lambda: mor.examples.plate(30), "interpolation"),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("method", ["truncate", "matchdc"])
def test_front_door(route, method):
    build, name = ROUTES[route]
    G = build()
    tol = 0.6 if route == "unstable delay" else 0.1 * mor.norm(G, "inf")
    Gr, info = mor.balred(G, method=method, tol=tol, return_info=True)
    assert any(word in info.method for word in name.split("|"))
    assert (type(Gr), info.stable) == (type(G), route != "unstable delay")
    assert 0 < Gr.nstates < G.nstates or route == "any delay"
    pair = info.factors or (G, Gr)
    assert swept(*pair, grid(G, 200))[0] <= 1.02 * (info.bound or info.estimate) <= 1.02 * tol
    assert method == "truncate" or abs(Gr.dcgain() / G.dcgain() - 1) < 1e-9


def test_a_large_model_is_never_made_dense():
    G = mor.examples.plate(120)
    fractional = mor.examples.fractional_plate(120)
    tracemalloc.start()
    assert "sparse" in str(G)
    mor.balred(G, 6, "matchdc")
    mor.krylov_reduce(fractional, 4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 8 * G.nstates**2


@pytest.mark.parametrize(
    "call",
    [
        lambda G: mor.balred(G, 4, solver="riccati"),
        lambda G: mor.unstable_balred(G, 4),
        lambda G: mor.coprime_balred(G, 4),
        lambda G: mor.h2_reduce(G, 4),
        lambda G: G.to_ss(),
    ],
)
def test_dense_methods_refuse_a_large_model(call):
    with pytest.raises(mor.ReductionError, match=r"too large.*interp_reduce"):
        call(mor.examples.plate(100))


def test_a_pole_on_the_axis_needs_a_band():
    n = 700
    A = sp.diags_array(-np.arange(n, dtype=float))
    G = mor.descriptor_ss(A, np.ones(n), np.ones(n), 0)
    echo = 0.1 * sp.eye_array(n)  # the root at zero then lies inside the delay's loop
    late = mor.delay_ss(A - echo, echo, G.B, G.C, 0, 1)
    assert 1e-9 * mor.balred(late, 6)(1e-9) == pytest.approx(
        1 / 1.1
    )  # it is kept, with its residue
    with pytest.raises(mor.ReductionError, match="band"):
        mor.balred(mor.delay_ss(A - echo, echo, G.B, G.C, 0, 1, E=2 * sp.eye_array(n)), 6)
    error, peak = swept(G, mor.interp_reduce(G, 8, band=(0.1, 100)), np.geomspace(0.1, 100, 30))
    assert error < 1e-3 * peak


def test_progress_bar_on_request_only(capsys):
    mor.interp_reduce(mor.examples.plate(25), 4)
    assert capsys.readouterr().err == ""
    mor.interp_reduce(mor.examples.plate(25), 4, progress=True)
    assert "Sampling" in capsys.readouterr().err


def test_an_undamped_mode_beside_a_delay_needs_a_band():
    G = own_delay_only() + ct.tf(1, [1, 0, 4])
    with pytest.raises(mor.ReductionError, match=r"at 2 rad/s.*band"):
        mor.interp_reduce(G, 5)
    Gr, info = mor.interp_reduce(G, 5, band=(3, np.inf), return_info=True)
    assert_allclose(info.estimate, swept(G, Gr, np.geomspace(3, 100, 500))[0], rtol=0.05)


def test_a_fractional_integrator_is_kept():
    G = mor.fractional_tf([1, 3], np.poly([0, -1, -2, -4, -8]), 1.5)
    Gr, info = mor.balred(G, 4, return_info=True)
    assert swept(G, Gr, np.geomspace(1e-3, 100, 100))[0] <= 1.1 * info.estimate < 1e-3


def test_a_large_unstable_model_is_not_forced_stable():
    rod = mor.examples.rod(1000)
    G = mor.descriptor_ss(rod.A0 + 4 * sp.eye_array(1000), rod.B, rod.C, 0)
    Gr = mor.balred(G, 6)
    assert Gr.poles().real.max() == pytest.approx(np.linalg.eigvalsh(G.A0.toarray()).max())
    error, peak = swept(G, Gr, grid(G, 30))
    assert error < 1e-5 * peak


def test_dropping_an_unstable_mode_warns():
    G = own_delay_only() * 0.1 + mor.examples.yoo() * 1e-4
    with pytest.warns(mor.ReductionWarning, match="was dropped"):
        mor.balred(G, 1)


def test_a_comb_filter_cancels_the_undamped_mode_behind_it():
    one = ct.ss([], [], [], 1, 1)
    resonator, lags = (ct.ss(ct.tf(1, den, 1)) for den in ([1, 0, 1], [1, -0.9, 0.2]))
    Gr, info = mor.balred((one - mor.with_delay(one, 4)) * resonator * lags, 3, return_info=True)
    z = np.exp(1j * np.linspace(0, np.pi, 2000))
    error = np.abs((z**2 - 1) / z**4 / (z**2 - 0.9 * z + 0.2) - Gr(z)).max()
    assert info.stable
    assert info.estimate == pytest.approx(error, rel=0.01)
