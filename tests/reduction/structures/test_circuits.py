"""Passive models stay passive, whatever their size, their E and their feedthrough."""

import re
import warnings

import control as ct
import netlists
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from large_models import membrane_matrices, rlc_mesh
from support import data_file, evaluated, gains

import control_mor_ext as mor


def assert_passive(G, omega):
    values = evaluated(G, omega)
    loss = np.linalg.eigvalsh(values + values.conj().mT)[:, 0]
    assert (loss >= -1e-9 * gains(values)).all()
    poles = G.poles()
    assert (
        (np.abs(poles) < 1).all()
        if G.dt
        else (poles.real <= 1e-9 * np.abs(poles).max(initial=0)).all()
    )


def relative_error(G, Gr, omega):
    exact = evaluated(G, omega)
    return gains(exact - evaluated(Gr, omega)).max() / gains(exact).max()


def line(cells, seed=0, capacitor=1.0, leak=0.02, flipped=False):
    """The nodal equations of a lossy line on a voltage source, with a capacitor across that."""
    rng, N = (
        np.random.default_rng(seed),
        sp.eye_array(cells, cells + 1) - sp.eye_array(cells, cells + 1, k=1),
    )
    source = sp.eye_array(cells + 1, 1)
    loss = -leak * sp.eye_array(cells + 1), -0.3 * sp.eye_array(cells)
    A = sp.block_array([[loss[0], -N.T, source], [N, loss[1], None], [-source.T, None, None]])
    E = sp.diags_array(np.r_[capacitor, rng.uniform(0.5, 2, 2 * cells), 0])
    b = np.eye(1, 2 * cells + 2, 2 * cells + 1)[0]
    signs = sp.diags_array(rng.choice([-1.0, 1.0], len(b)) if flipped else np.ones(len(b)))
    return mor.descriptor_ss(signs @ A, signs @ b, b, 0, signs @ E)


OMEGA = np.geomspace(1e-3, 1e3, 400)


@pytest.mark.parametrize("cells", [15, 400])
@pytest.mark.parametrize("flipped", [False, True])
def test_a_gain_that_grows_is_kept(cells, flipped):
    G = line(cells, flipped=flipped)
    Gr = mor.passive_balred(G, 14)
    assert Gr.nstates == 14
    assert_passive(Gr, OMEGA)
    assert Gr(1e6j) == pytest.approx(G(1e6j), rel=1e-6)
    assert relative_error(G, Gr, OMEGA[OMEGA < 3]) < 0.02


@pytest.mark.parametrize("reduce", [mor.passive_balred, mor.interp_reduce])
@given(seed=st.integers(0, 1000), order=st.integers(2, 9))
def test_results_are_stable_and_their_estimates_true(reduce, seed, order):
    G, omega = line(30, seed, capacitor=0, flipped=True), np.geomspace(0.01, 3, 600)
    Gr, info = reduce(G, order, band=(0.01, 3), return_info=True)
    assert info.stable
    assert gains(evaluated(G, omega) - evaluated(Gr, omega)).max() <= 1.05 * info.estimate
    if reduce is mor.passive_balred:
        assert_passive(Gr, OMEGA)


def test_a_series_capacitor_is_kept():
    G = rlc_mesh(16, 2, loss=0.5, leak=0)
    Gr = mor.passive_balred(G, 20)
    assert_passive(Gr, 1e10 * OMEGA)
    assert np.allclose(Gr(1e4j), G(1e4j), rtol=1e-5)


def test_a_mesh_meets_a_tolerance():
    G, omega = rlc_mesh(16, 3, loss=0.5), np.geomspace(1e6, 2e11, 300)
    Gr = mor.passive_balred(G, tol=2.0)
    assert_passive(Gr, omega)
    assert gains(evaluated(G, omega) - evaluated(Gr, omega)).max() <= 2.0
    assert mor.is_stable(mor.balred(G, 12))


@pytest.mark.parametrize("k", [5, 20])
def test_a_collocated_structure(k):
    M, D, K, B, _ = membrane_matrices(k, by_mass=1.0)
    G, omega = mor.second_order_ss(M, D, K, B, 0, Cv=B.T), np.geomspace(0.1, 1e3, 300)
    Gr = mor.passive_balred(G, 24)
    assert_passive(Gr, omega)
    assert relative_error(G, Gr, omega) < 0.15
    assert np.abs(Gr.D).max() <= 1e-6 * gains(evaluated(G, omega)).max()


@pytest.mark.parametrize("band", [None, (0.5, 3)])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_passivity_that_the_matrices_do_not_show(band, dt):
    Z = ct.ss(ct.zpk([-2, -6, -20, -50], [-1, -5, -10, -30, -80], 1))
    Z = Z.sample(dt, "tustin") if dt else Z
    Zr, info = mor.passive_balred(Z, 3, band=band, return_info=True)
    assert_passive(Zr, OMEGA[OMEGA < 31] if dt else OMEGA)
    errors = [relative_error(Z, one, np.linspace(0.5, 3)) for one in (Zr, mor.passive_balred(Z, 3))]
    assert errors[0] <= errors[1] < 0.05
    assert info.error <= (1.01 * info.estimate if band else info.bound)


def test_a_large_model_whose_matrices_do_not_show_passivity():
    n = 5200
    A = sp.diags_array([1.0, -2.1, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    G = mor.descriptor_ss(A, 3 * np.eye(n, 1), np.eye(1, n), 0.1)
    Gr = mor.passive_balred(G, 4)
    assert_passive(Gr, OMEGA)
    assert relative_error(G, Gr, OMEGA[::10]) < 1e-3
    with pytest.raises(mor.ReductionError, match="not passive"):
        mor.passive_balred(G - 1, 4)


@pytest.mark.parametrize("reduce", [mor.passive_balred, mor.interp_reduce])
def test_the_fourth_circuit_of_the_collection(reduce):
    with pytest.warns(UserWarning, match="no C"):
        G = mor.load(data_file("MNA_4"))
    Gr = reduce(G, 40, band=(1e2, 1e10))
    if reduce is mor.passive_balred:
        assert_passive(Gr, np.geomspace(1, 1e16, 400))
    assert mor.is_stable(Gr)
    assert relative_error(G, Gr, np.geomspace(1e2, 1e10, 150)) <= 1e-5


@pytest.mark.slow
def test_that_circuit_without_a_band():
    with pytest.warns(UserWarning, match="no C"):
        G = mor.load(data_file("MNA_4"))
    with pytest.warns(mor.ReductionWarning, match="grows without limit"):
        Gr, info = mor.balred(G, 40, return_info=True)
    # Its resonances above 1e10 rad/s are higher than its DC gain, and take the states.
    exact = evaluated(G, omega := np.geomspace(1e2, 9e11, 1500))
    assert mor.is_stable(Gr)
    assert gains(exact - evaluated(Gr, omega)).max() <= 1.1 * info.estimate < gains(exact).max()


def check_netlist(parts, omega):
    G, exact = netlists.circuit(parts), netlists.solved(parts, omega)
    peak = gains(exact).max()
    for order in sorted({2, G.nstates // 2, G.nstates}):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "order .* (above the minimal|below the)")
            Gr, info = mor.passive_balred(G, order, return_info=True)
        assert_passive(Gr, omega)
        error = gains(exact - evaluated(Gr, omega)).max()
        assert error <= 1.02 * info.error + 1e-7 * peak
        assert info.error <= 30 * max(error, 1e-6 * peak)  # the grid misses the sharpest tops
    assert error <= 1e-6 * peak


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 14)) for seed in range(200)]
)
def test_netlists_are_exact_at_full_order_and_passive_at_every_order(seed):
    check_netlist(*netlists.draw(seed))


def test_a_filter_driven_by_a_voltage():
    parts = [("V", 1, 0, 0), *netlists.ladder(1, 0.02, 1e-5, 1e-5), ("R", 3, 0, 5)]
    Gr = mor.passive_balred(netlists.circuit(parts), 2)
    assert Gr.dcgain() == pytest.approx(1 / 5.02)
    assert abs(Gr(1e5j)) == pytest.approx(4.635, abs=1e-3)


def test_a_line_with_a_capacitor_across_its_source():
    stages = netlists.ladder(20, 0.05, 1e-9, 4e-13)
    parts = [("V", 1, 0, 0), ("C", 1, 0, 1e-12), *stages, ("R", 41, 0, 50)]
    omega = np.geomspace(1e7, 1e12, 400)
    exact, Gr = netlists.solved(parts, omega), mor.passive_balred(netlists.circuit(parts), 42)
    assert gains(exact - evaluated(Gr, omega)).max() <= 1e-7


@pytest.mark.parametrize("ports", [1, 2])
def test_a_nearly_passive_model_is_told_what_mends_it(ports):
    s = ct.tf("s")
    one = ct.ss(s / (s * s + 0.1 * s + 1) + 1 / (s + 3) - 0.02)
    G = ct.append(*[one] * ports)
    with pytest.raises(mor.ReductionError, match=r"0\.19% of its peak gain") as refusal:
        mor.passive_balred(G, 2 * ports)
    resistance = float(re.search(r"sys \+ ([\d.]+)", str(refusal.value))[1])
    assert resistance < 0.03
    Gr = mor.passive_balred(G + resistance * np.eye(ports), 2 * ports)
    assert_passive(Gr, np.geomspace(1e-3, 1e3, 300))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MNA_1", "MNA_4"])
def test_passive_results_of_the_collection_without_a_band(name):
    with pytest.warns(UserWarning, match="no C"):
        G = mor.load(data_file(name))
    with pytest.warns(mor.ReductionWarning, match="grows without limit") as caught:
        Gr, info = mor.passive_balred(G, 60, return_info=True)
    end = float(re.search(r"up to (\S+) rad/s", str(caught[-1].message))[1])
    poles = scipy.linalg.eigvals(G.A0.toarray(), G.E.toarray())
    omega = np.append(
        np.geomspace(1e2, end, 300), poles.imag[(poles.imag > 0) & (abs(poles) < end)]
    )
    errors = gains(evaluated(G, omega) - evaluated(Gr, omega))
    assert Gr.nstates == 60
    assert_passive(Gr, np.geomspace(1, 1e16, 400))
    assert info.error == pytest.approx(errors.max(), rel=0.2)
    assert errors[0] <= 0.1 * gains(evaluated(G, omega[:1]))[0]


@pytest.mark.slow
def test_a_long_line_with_many_voltage_sources():
    parts = [*netlists.ladder(1000, 0.05, 1e-9, 4e-13), ("R", 2001, 0, 50), ("C", 1, 0, 1e-12)]
    E, A, B = netlists.matrices(parts + [("V", a, 0, 0) for a in range(1, 2000, 220)])
    G = mor.descriptor_ss(sp.csc_array(A), B, B.T, 0, E=sp.csc_array(E))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the gain grows without limit")
        Gr, info = mor.passive_balred(G, 40, return_info=True)
    omega = np.geomspace(1e6, 1e14, 800)
    assert Gr.nstates == 40
    assert_passive(Gr, omega)
    error = gains(evaluated(G, omega) - evaluated(Gr, omega)).max()
    assert error <= 1.02 * info.error <= 2 * error


def test_a_decoupling_network_whose_impedance_grows():
    parts = [("R", 1, 3, 1e-3), ("L", 3, 0, 2e-8), ("L", 1, 4, 1e-10), ("R", 4, 2, 5e-4)]
    capacitors = [(4.7e-4, 0.01, 3e-9), (4.7e-5, 3e-3, 1e-9), (1e-5, 5e-3, 8e-10)]
    capacitors += [(1e-6, 0.01, 5e-10), (1e-7, 0.03, 4e-10), (1e-8, 0.08, 4e-10)]
    for j, (C, R, L) in enumerate(capacitors):
        a = 5 + 2 * j
        parts += [("R", 1 + (j > 2), a, R), ("L", a, a + 1, L), ("C", a + 1, 0, C)]
    check_netlist([*parts, ("I", 2, 0, 0)], np.geomspace(1, 1e10, 300))


@pytest.mark.parametrize("cells", [5, 15, 20, 40])
@pytest.mark.parametrize("reduce", [mor.passive_balred, mor.balred])
@pytest.mark.filterwarnings("error:.*(rounding changes|ill-conditioned)")
def test_an_open_cable_driven_by_a_current_integrates(cells, reduce):
    parts, omega = (
        [("I", 1, 0, 0), *netlists.ladder(cells, 0.05, 2.5e-7, 1e-10)],
        np.geomspace(1, 1e9, 300),
    )
    G = netlists.circuit(parts)
    assert not mor.is_stable(G)
    assert evaluated(reduce(G, 2 * cells + 1), omega) == pytest.approx(
        netlists.solved(parts, omega), rel=1e-3
    )


@pytest.mark.parametrize("source", ["V", "I"])
def test_a_filter_without_loss_is_passive(source):
    parts = [("L", 1, 2, 1e-5), ("C", 2, 0, 1e-6), ("L", 2, 3, 2e-5), ("C", 3, 0, 1e-6)]
    parts += [("L", 3, 4, 1e-5), ("V", 4, 0, 0)] if source == "V" else [("I", 3, 0, 0)]
    parts, omega = [*parts, ("V", 1, 0, 0)], np.array([1e4, 1e6])
    Gr = mor.passive_balred(netlists.circuit(parts), 4 + (source == "V"))
    assert evaluated(Gr, omega) == pytest.approx(netlists.solved(parts, omega))
