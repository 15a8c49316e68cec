"""Structures as programs export them, in the functions that take any model."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from large_models import beam, cantilever_matrices, membrane_matrices
from numpy.testing import assert_allclose
from support import data_file, dense

import control_mor_ext as mor
from control_mor_ext.__main__ import main

FROZEN = Path(__file__).parents[2] / "format_3"
SLOW = pytest.mark.slow


def cantilever(by_mass, by_stiffness=0, free=False, elements=160):
    M, K, tip = cantilever_matrices(elements, free)
    return mor.second_order_ss(M, by_mass * M + by_stiffness * K, K, tip, tip)


def condensed_modes(G):
    """The squared frequencies and the tip's amplitudes, with the rotations eliminated densely."""
    K, heavy = dense(G.stiffness), G.mass.diagonal() > 0
    inner = np.linalg.solve(K[~heavy][:, ~heavy], K[~heavy][:, heavy])
    values, shapes = la.eigh(
        K[heavy][:, heavy] - K[heavy][:, ~heavy] @ inner, np.diag(G.mass.diagonal()[heavy])
    )
    return values, shapes[-1]


@pytest.mark.parametrize("reduce", [mor.balred, pytest.param(mor.modal_reduce, marks=SLOW)])
@pytest.mark.parametrize("damping", [(0, 0), (0.1, 0), (0.1, 1e-4)])
def test_lumped_masses_are_reduced(reduce, damping):
    G = cantilever(*damping)
    Gr = reduce(G, 12)
    assert (Gr.nstates, mor.is_stable(G)) == (12, any(damping))
    assert Gr.dcgain() == pytest.approx(1 / 3, rel=1e-3)
    assert np.abs(Gr.poles()).min() == pytest.approx(condensed_modes(G)[0][0] ** 0.5, rel=1e-4)


@pytest.mark.parametrize("free", [False, pytest.param(True, marks=SLOW)])
def test_the_step_response_with_lumped_masses_is_the_sum_of_its_modes(free):
    G, t = cantilever(0.1, free=free), np.linspace(0, 1, 30)[:, None]
    values, tips = condensed_modes(G)
    rigid, omega = 2 * free, np.sqrt(values[2 * free :] - 0.0025)
    ringing = np.exp(-0.05 * t) * (np.cos(omega * t) + 0.05 / omega * np.sin(omega * t))
    exact = (1 - ringing) @ (tips**2 / values)[rigid:]
    exact += np.sum(tips[:rigid] ** 2) * (10 * t + 100 * np.expm1(-0.1 * t)).ravel()
    assert_allclose(mor.step_response(G, t.ravel()).outputs, exact, atol=2e-5)


def test_a_free_body_has_exact_poles_at_zero_and_a_true_error():
    G = cantilever(0.1, free=True)
    poles = G.poles()
    assert_allclose(np.sort(poles[np.abs(poles) < 1].real), [-0.1, -0.1, 0, 0], atol=1e-12)
    values, tips = condensed_modes(G)
    info = mor.structure_reduce(G, 20, "modal", return_info=True)[1]
    assert info.error == pytest.approx(tips[10] ** 2 / (0.1 * values[10] ** 0.5), rel=0.02)


def test_the_shaft_with_one_damper():
    given, at = scipy.io.loadmat(data_file("shaft")), np.eye(400)[19]
    G = mor.second_order_ss(given["M"], given["C"], given["K"], at, at)
    for reduce in (mor.balred, mor.modal_reduce):
        Gr = reduce(G, 20, "matchdc")
        assert Gr.dcgain() == pytest.approx(4.420765e-6, rel=1e-6)
        assert np.abs(Gr.poles()).min() == pytest.approx(56.292699, rel=1e-6)
    with pytest.raises(ValueError, match="inputs and outputs are missing"):
        mor.load(data_file("shaft"))


@pytest.mark.parametrize(("place", "stable"), [(0, True), (400, False)])
def test_one_damper_at_a_node_of_a_mode_leaves_that_undamped(place, stable):
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(801, 801))
    at = np.eye(1, 801, place)[0]
    G = mor.second_order_ss(sp.eye_array(801), sp.diags_array(at), K, at, at)
    assert mor.is_stable(G) == stable


def test_slightly_unsymmetric_matrices():
    M, D, K, B, C = membrane_matrices(20)
    G = mor.second_order_ss(M, D, K + 1e-7 * (sp.triu(K, 1) - sp.tril(K, -1)), B, C)
    assert mor.is_stable(G)
    exact = mor.second_order_ss(M, D, K, B, C)
    for reduce in (mor.balred, mor.structure_reduce):
        assert_allclose(reduce(G, 30)(4j), exact(4j), rtol=0.02)


def test_one_triangle_gets_a_warning():
    M, D, K, B, C = membrane_matrices(4)
    with pytest.warns(UserWarning, match=r"only one triangle of K.*K \+ K.T"):
        mor.second_order_ss(M, D, sp.triu(K), B, C)


def viscoelastic(M, elastic, viscous, b):
    """The law of a sandwich beam's core, from the NLEVP collection (Betcke et al. 2013)."""
    low, high, alpha, one = 3.504e5, 3.062e9, 0.675, sp.eye_array(len(b))
    A = sp.block_array(
        [
            [None, one, None],
            [-elastic - high * viscous, None, (high - low) * viscous],
            [one, None, -one],
        ]
    )
    E, orders = sp.block_diag([one, M, 8.23e-9**alpha * one]), np.repeat([1, 1, alpha], len(b))
    return mor.fractional_ss(A, np.r_[0 * b, b, 0 * b], np.r_[b, 0 * b, 0 * b], 0, orders, E=E)


@pytest.mark.parametrize(("sign", "stable"), [(1, True), (-1e-2, False)])
def test_a_viscoelastic_beam_is_stable_if_its_core_takes_energy(sign, stable):
    G = beam(200 if stable else 2)
    model = viscoelastic(G.mass, G.stiffness, sign * 1e-8 * G.stiffness, G.Cq[0])
    assert mor.is_stable(model) == stable


@SLOW
def test_the_sandwich_beam():
    given = scipy.io.loadmat(data_file("sandwich_beam_168"))
    G = viscoelastic(*(sp.csc_array(given[key]) for key in ("M", "Ke", "Kv")), np.eye(168)[-2])
    s = 1j * np.geomspace(1, 1e6, 1500)
    assert mor.is_stable(G)
    for Gr in (mor.hinf_reduce(G, 12, rational=True), mor.balred(G, 12)):
        assert (Gr.nstates, mor.is_stable(Gr)) == (12, True)
        assert np.abs(G(s) - Gr(s)).max() <= 1e-4 * 0.190


MATRICES = dict(zip("MDKBC", membrane_matrices(3), strict=True))


def is_the_membrane(G):
    return type(G) is mor.SecondOrderStateSpace and np.allclose(
        G(2j), mor.second_order_ss(*MATRICES.values())(2j), rtol=1e-12, atol=0
    )


@pytest.mark.parametrize("names", ["MDKBC", "MCKBF"])
def test_structures_load_from_mat_files_and_from_matrix_market_sets(names, tmp_path):
    named = dict(zip(names, MATRICES.values(), strict=True))
    scipy.io.savemat(tmp_path / "model.mat", named)
    for name, M in named.items():
        scipy.io.mmwrite(tmp_path / f"part_{name}.mtx", M)
    assert is_the_membrane(mor.load(tmp_path / "model.mat"))
    assert is_the_membrane(mor.load(tmp_path / "part_K.mtx"))
    assert mor.list_models(tmp_path)[0][2:] == (18, 2, 2)


def test_a_structure_is_saved_indexed_and_scaled_as_one(tmp_path):
    G = mor.second_order_ss(*MATRICES.values(), inputs=["f", "g"], name="skin")
    mor.save(tmp_path / "skin.mat", G)
    saved, again = scipy.io.loadmat(tmp_path / "skin.mat"), mor.load(tmp_path / "skin.mat")
    assert saved["control_mor_format"] == 3
    assert_allclose(dense(saved["K"]), dense(MATRICES["K"]))
    assert (is_the_membrane(again), again.input_labels, again.name) == (True, ["f", "g"], "skin")
    part = -2 * G[1, "g"]
    assert type(part) is mor.SecondOrderStateSpace
    assert part(2j) == pytest.approx(-2 * G(2j)[1, 1])
    assert "M q''" in str(G)


@pytest.mark.parametrize("name", ["structure.mat", "structure.pickle"])
def test_the_samples_of_the_third_format_open(name):
    path = FROZEN / name
    G = mor.load(path) if path.suffix == ".mat" else pickle.loads(path.read_bytes())
    assert (type(G), G.output_labels) == (mor.SecondOrderStateSpace, ["gauge"])
    q = np.linalg.solve([[-4 + 0.2j + 3, -1], [-1, -8 + 1]], [0, 1])
    assert G(2j) == pytest.approx(q[0] + 2j * 0.5 * q[1] - 4 * 0.25 * q[0])


def test_the_command_reduces_a_structure(tmp_path):
    scipy.io.savemat(
        source := tmp_path / "model.mat", {k: v for k, v in MATRICES.items() if k != "D"}
    )
    flags = "--method craig-bampton --keep 4 0 --order 8 --damping 0.02 -o"
    assert main(["reduce", str(source), *flags.split(), str(tmp_path / "small.mat")]) == 0
    small = mor.load(tmp_path / "small.mat")
    assert_allclose(-small.poles().real / np.abs(small.poles()), 0.02)


def test_a_stiff_support_does_not_hide_that_a_structure_flutters():
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(400, 400)).tolil()
    K[0, 0], K[200, 201] = 1e25, 3  # a follower force
    one, at = sp.eye_array(400), np.eye(400)[200]
    assert np.sqrt(-la.eigvals(K[1:, 1:].toarray())).real.max() > 0.01
    assert not mor.is_stable(mor.second_order_ss(one, 1e-3 * one, K.tocsc(), at, at))


def test_the_singular_values_of_undamped_modes_are_infinite():
    assert np.isinf(mor.hsvd(cantilever(0, elements=5))[:10]).all()
