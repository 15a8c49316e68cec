"""Large sparse models of other kinds than the plate, against sums over their modes and solves."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from large_models import (
    beam,
    heat,
    membrane,
    membrane_as_descriptor,
    membrane_matrices,
    membrane_response,
    renumbered,
)
from numpy.testing import assert_allclose
from support import assert_same_response, data_file, dense, error_at, evaluated, gains

import control_mor_ext as mor

s = mor.s
OMEGA = np.geomspace(0.013, 300, 40)


def sampled_error(G, Gr, omega=OMEGA):
    return error_at(G, Gr, omega)


def test_a_structure_has_the_response_of_its_equation():
    M, D, K, B, C, Cv = np.random.default_rng(0).standard_normal((6, 3, 3))
    G = mor.second_order_ss(M, D, K, B, C, Cv=Cv, name="frame")
    z = 0.3 + 2j
    assert_allclose(G(z), (C + z * Cv) @ np.linalg.solve(z**2 * M + z * D + K, B))
    assert (G.name, G.nstates, sp.issparse(G.A0)) == ("frame", 6, True)
    assert mor.second_order_ss(1, 0, 4, 1, 0, Cv=1)(1j) == pytest.approx(1j / 3)
    assert_allclose(evaluated(membrane(10), OMEGA), membrane_response(10, OMEGA), atol=1e-13)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"M": np.ones((2, 3))}, "M must be square"),
        ({"K": np.eye(3)}, "K has shape"),
        ({"D": 0.1}, "D has shape"),
        ({"B": [1, np.nan]}, "B "),
        ({"Cv": np.eye(2)}, "same number of rows"),
    ],
)
def test_a_structure_names_its_bad_matrix(changed, message):
    good = {"M": np.eye(2), "D": np.eye(2), "K": np.eye(2), "B": [1, 0], "C": [0, 1]}
    with pytest.raises(ValueError, match=message):
        mor.second_order_ss(**good | changed)


@pytest.mark.parametrize(
    ("build", "options", "kept"),
    [
        (membrane, {}, 0),
        (lambda k: membrane_as_descriptor(k, symmetric=True), {}, 0),
        (membrane, {"free": True}, 1),
        (membrane, {"free": True, "by_mass": 0}, 2),
    ],
    ids=["fixed", "symmetric form", "free", "free and undamped"],
)
def test_structures_stay_stable_and_keep_their_rigid_modes(build, options, kept):
    Gr, info = mor.balred(build(20, **options), 24, return_info=True)
    omega, poles = np.linspace(0.01, 50, 8000), Gr.poles()
    error = gains(membrane_response(20, omega, **options) - evaluated(Gr, omega)).max()
    assert error == pytest.approx(info.estimate, rel=0.1)
    assert ((poles == 0).sum(), (poles.real < 0).sum()) == (kept, 24 - kept)


def test_a_free_structure_with_a_damper_to_the_ground():
    M, D, K, B, C = membrane_matrices(18, free=True)
    G = mor.second_order_ss(M, D + sp.diags_array(np.eye(1, 324)[0] * 30), K, B[:, 0], C[0])
    Gr, info = mor.balred(G, 12, return_info=True)
    assert sampled_error(G, Gr, np.geomspace(1e-4, 30, 60)) <= 1.1 * info.estimate
    assert ((Gr.poles() == 0).sum(), (Gr.poles().real < 0).sum()) == (1, 11)


@pytest.mark.parametrize("elements", [200, 1300])
def test_beams_against_their_closed_forms(elements):
    with pytest.warns(match="too stiff") if elements > 1000 else nullcontext():
        clamped, info = mor.balred(beam(elements), 12, return_info=True)
    assert (info.estimate > 1e-3 * mor.norm(clamped, "inf")) == (elements > 1000)
    with warnings.catch_warnings():
        if elements > 1000:  # its rounding is about at the level of that warning, on either side
            warnings.filterwarnings("ignore", ".*too stiff")
        free = mor.balred(beam(elements, free=True), 12)
    assert clamped.dcgain() == pytest.approx(1 / 3, rel=0.01)
    assert abs(clamped.poles()).min() == pytest.approx(1.8751041**2, rel=0.01)
    assert (free.poles() == 0).sum() == 1
    assert free(0.01j) == pytest.approx(4 / (0.01j * (0.01j + 0.05)), rel=0.01)


def test_a_structure_without_damping_has_no_peak_error_to_interpolate_for():
    M, _, K, B, C = membrane_matrices(20)
    with pytest.raises(mor.ReductionError, match=r"no damping.*structure_reduce"):
        mor.interp_reduce(mor.second_order_ss(M, 0, K, B, C), 10)


@pytest.mark.parametrize(
    ("build", "kept"),
    [
        (lambda: heat(26, 2, 2, free=True), 1),
        (lambda: heat(26, 2, 1, drift=3) / s, 1),
        (lambda: (1 / s**2) * heat(26, 2, 1, drift=3), 2),
        (lambda: mor.examples.plate(26) / s, 1),
        (lambda: (1 + 1 / s) * mor.examples.plate(26), 1),
    ],
)
def test_integrators_are_kept(build, kept):
    Gr, info = mor.balred(G := build(), 5, return_info=True)
    assert (np.abs(Gr.poles()) < 1e-12).sum() == kept
    assert sampled_error(G, Gr) <= 1.1 * info.estimate
    assert sampled_error(G, Gr) <= 1.01 * info.error < 0.05 * gains(evaluated(G, OMEGA[15:])).max()


def test_the_optimal_reduction_keeps_an_integrator_behind_a_delay():
    Gr, info = mor.hinf_reduce(G := mor.examples.plate(25) / s, 2, return_info=True)
    assert sampled_error(G, Gr, np.geomspace(1e-5, 30, 200)) == pytest.approx(info.error, rel=0.02)


def test_a_discrete_integrator_is_kept():
    G = heat(26, 2, 1, free=True)
    G = mor.descriptor_ss(sp.eye_array(676) + 1e-4 * G.A0, G.B, G.C, 0, dt=1e-4)
    Gr, info = mor.balred(G, 4, return_info=True)
    assert abs(Gr.poles() - 1).min() < 1e-14
    assert sampled_error(G, Gr, 10 * OMEGA) <= 1.1 * info.estimate


@pytest.mark.parametrize("reduce", [mor.balred, mor.hinf_reduce])
def test_an_unstable_mode_is_kept(reduce):
    G = heat(26, 2, 2, drift=3, gain=30)
    Gr, info = reduce(G, 4, return_info=True)
    assert Gr.poles().real.max() == pytest.approx(np.linalg.eigvals(dense(G.A0)).real.max())
    assert sampled_error(G, Gr) <= 1.1 * info.estimate


def test_the_loss_of_an_unstable_root_is_reported():
    P = mor.examples.plate(26)
    G = mor.delay_ss(P.A0, 1.3 * P.Ad[0], P.B, P.C, 0, 1)
    assert not mor.balred(G, 3, return_info=True)[1].stable
    with pytest.warns(mor.ReductionWarning, match="a mode that is not stable was dropped"):
        mor.balred(G, 0)


def test_the_numbering_of_the_states_does_not_matter():
    G = mor.examples.plate(26)
    assert_same_response(mor.balred(G, 6), mor.balred(renumbered(G), 6), 1e-4)


def test_a_cube_with_a_drift_and_several_signals():
    Gr, info = mor.balred(G := heat(9, drift=5), 12, return_info=True)
    assert info.stable
    assert sampled_error(G, Gr, np.geomspace(0.1, 1e4, 60)) == pytest.approx(info.estimate, rel=0.1)


@pytest.mark.slow
def test_a_power_network_keeps_its_one_unstable_pole():
    G = mor.load(data_file("bips98_606"))
    Gr, info = mor.balred(G, 30, return_info=True)
    unstable = Gr.poles()[Gr.poles().real >= 0]
    assert_allclose(unstable, [0.00294466], rtol=1e-5)  # by ARPACK, on the file's matrices
    assert sampled_error(G, Gr, np.linspace(0, 15, 100)) <= 1.1 * info.estimate
