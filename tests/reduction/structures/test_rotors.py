"""The natural frequencies of a rotor are those of its whole quadratic problem."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import evaluated

import control_mor_ext as mor
from control_mor_ext.reduction.structures import shape_reducer


def shaft(n=12, spin=1.0, discs=(3,), free=False, circulation=0.0):
    """M, D and K of two planes of bending, which some discs couple."""
    K = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    K[[0, -1], [0, -1]] -= free
    turn, polar = np.array([[0, 1], [-1, 0]]), np.diag(np.isin(np.arange(n), discs) * 1.0)
    K = np.kron(np.eye(2), K) + circulation * np.kron(turn, polar)
    return np.eye(2 * n), spin * np.kron(turn, polar), K


def rotor(M, D, K, damping=0):
    n = M.shape[0]
    return mor.second_order_ss(M, D + damping * M, K, np.eye(1, n, 1)[0], np.eye(1, n, n // 3)[0])


def frequencies(M, D, K):
    """One for each coordinate, from the companion form."""
    n = len(M)
    roots = la.eigvals(np.block([[0 * M, np.eye(n)], [-la.solve(M, K), -la.solve(M, D)]]))
    return np.sort(np.abs(roots) * (np.abs(roots) > 1e-6))[::2]


def of_result(small):
    return frequencies(small.mass, (small.damping - small.damping.T) / 2, small.stiffness)


ROTORS = {
    "one disc": shaft(),
    "fast": shaft(spin=30, discs=(3, 8)),
    "all discs": shaft(spin=0.2, discs=range(12)),
    "a disc at a node": shaft(11, discs=(5,)),
    "free": shaft(free=True),
    "circulatory": shaft(circulation=0.02),
    "long": shaft(150, 0.3, (20, 90)),
}


def test_the_critical_speeds_of_a_shaft_with_a_disc():
    small, info = mor.structure_reduce(
        rotor(*shaft()), method="modal", band=(0, 0.5), return_info=True
    )
    assert of_result(small)[:3] == pytest.approx([0.1845, 0.2821, 0.4246], abs=1e-4)
    assert info.error <= 1e-7


@pytest.mark.filterwarnings("ignore:a natural frequency of the result is")
@pytest.mark.parametrize("name", ROTORS)
@pytest.mark.parametrize("method", ["modal", "craig_bampton"])
def test_frequency_errors_are_true(name, method):
    keep = [1, 13] if method == "craig_bampton" else None
    small, info = mor.structure_reduce(
        rotor(*ROTORS[name]), 12, method, keep=keep, return_info=True
    )
    true, found = frequencies(*ROTORS[name])[:6], of_result(small)
    errors = np.abs(np.divide(found, true, out=1 + 0 * true, where=true > 0) - 1)
    assert info.frequency_errors == pytest.approx(errors, abs=1e-7)
    assert info.error == pytest.approx(errors.max(), abs=1e-7)


# 'balanced' leaves out the modes that the sensor at a node does not see.
@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "modal") for name in ROTORS]
    + [(name, "balanced") for name in ROTORS if "node" not in name],
)
@pytest.mark.parametrize("first", [0, 3])
def test_tol_holds_for_the_true_frequencies_of_a_band(name, method, first):
    true = frequencies(*ROTORS[name])
    band = (0.999 * true[first] * bool(first), 1.001 * true[5])
    small, info = mor.structure_reduce(
        rotor(*ROTORS[name]), method=method, band=band, tol=1e-3, return_info=True
    )
    wanted = true[(true > band[0]) & (true <= band[1])]
    gaps = np.abs(of_result(small)[:, None] / wanted - 1).min(axis=0)
    assert gaps.max() <= info.error + 1e-7 <= 1e-3
    assert len(small.mass) <= 12


def test_a_band_of_a_damped_rotor_holds_its_whirl_modes():
    small = mor.structure_reduce(rotor(*shaft(), 0.01), method="modal", band=(0.42, 0.43))
    assert np.abs(of_result(small) - frequencies(*shaft())[2]).min() <= 1e-9


@pytest.mark.parametrize("name", ROTORS)
@pytest.mark.parametrize("reduce", [mor.balred, mor.modal_reduce])
def test_a_plain_reduction_has_the_exact_poles_and_residues(name, reduce):
    G, true = rotor(*ROTORS[name]), frequencies(*ROTORS[name])
    Gr = reduce(G, 8)
    assert Gr.nstates == 8
    for pole in Gr.poles()[Gr.poles().imag > 1e-6]:
        assert np.abs(true / abs(pole) - 1).min() <= 1e-9
        assert Gr(pole * (1 + 1e-7)) == pytest.approx(G(pole * (1 + 1e-7)), rel=1e-3)


@pytest.mark.parametrize("name", ["one disc", "free", "long"])
def test_matchdc_keeps_the_slow_response(name):
    G, omega = rotor(*ROTORS[name]), np.array([1e-4])
    assert evaluated(mor.balred(G, 8, "matchdc"), omega) == pytest.approx(evaluated(G, omega), 1e-4)


def test_a_large_rotor():
    """With a disc at every point, each frequency w at rest splits into two a spin apart."""
    n, spin = 5000, 1e-3
    chain = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    D = sp.kron([[0, spin], [-spin, 0]], sp.eye_array(n))
    G = rotor(sp.eye_array(2 * n), D, sp.kron(np.eye(2), chain))
    middles = np.hypot(2 * np.sin(np.arange(1, 9) * np.pi / (2 * n + 2)), spin / 2)
    true = np.sort(np.append(middles - spin / 2, middles + spin / 2))
    small = mor.structure_reduce(G, method="modal", band=(0, 1.001 * true[5]))
    assert of_result(small)[:6] == pytest.approx(true[:6], rel=1e-7)
    assert not mor.is_stable(G)


def test_the_gate_corrects_frequency_errors_that_ignore_the_spin(monkeypatch):
    monkeypatch.setattr(shape_reducer, "WhirlModes", lambda *_: None)
    small, info = mor.structure_reduce(rotor(*shaft()), 8, "modal", return_info=True)
    errors = of_result(small) / frequencies(*shaft())[:4] - 1
    assert info.frequency_errors[[0, -1]] == pytest.approx(errors[[0, -1]], rel=0.1)
    assert info.error == info.frequency_errors.max()


@pytest.mark.parametrize("width", [20, 400])
def test_masses_spread_over_patches_give_the_same_modes_every_time(width):
    n = 7 * width
    K = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsc()
    W = np.kron(np.eye(7), np.ones((1, width)) / width)
    true = np.sort(1 / la.eigvalsh(W @ sp.linalg.spsolve(K, W.T)))[:3]
    G = rotor(sp.csc_array(W.T) @ sp.csc_array(W), 0 * K, K)
    runs = [mor.structure_reduce(G, 6, "modal").stiffness for _ in range(3)]
    assert runs[0].diagonal() == pytest.approx(true, rel=1e-8)
    assert all(np.array_equal(run, runs[0]) for run in runs)


@pytest.mark.parametrize("method", ["balanced", "modal"])
@pytest.mark.parametrize("asked", [{"orders": 2}, {"orders": 4}, {"tol": 0.1}])
@pytest.mark.filterwarnings("ignore:order 2 is below the 4 states")
def test_an_inverted_pendulum_keeps_both_ways_to_fall(method, asked):
    G = mor.second_order_ss(
        [[2, 1], [1, 1]], 0.1 * np.eye(2), -np.diag([19.6, 9.8]), [1, 0], [1, 0]
    )
    small = mor.structure_reduce(G, method=method, **asked)
    assert np.sort(small.poles().real) == pytest.approx(np.sort(G.poles().real))


@pytest.mark.parametrize("capacitance", [1, 0])
def test_potentials_and_multipliers_are_named(capacitance):
    tie, M = np.eye(9)[2] - np.eye(9)[3], np.diag([1.0] * 8 + [0])
    K = np.pad(shaft(8)[2][:8, :8], (0, 1))
    K[8], K[:, 8], K[8, 8] = tie, tie, -capacitance
    G, omega = rotor(M, 0 * M, K, 0.01), np.geomspace(0.1, 3, 50)
    with pytest.raises(mor.ReductionError, match="potentials and Lagrange multipliers"):
        mor.structure_reduce(G, 6)
    Gr, info = mor.balred(G, 8, return_info=True)
    assert np.abs(evaluated(G, omega) - evaluated(Gr, omega)).max() <= info.bound


def free_steel_shaft(count, speed, dampers=0.0):
    """Euler-Bernoulli elements of a shaft of 1.2 m by 50 mm, with a disc of 20 kg."""
    h, n = 1.2 / count, 2 * count + 2
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    M, K, polar, ends = np.zeros((4, n, n))
    for own in (slice(i, i + 4) for i in range(0, n - 2, 2)):
        M[own, own] += 15.41 * h / 420 * units * m
        K[own, own] += 64427 / h**3 * units * k
    i = 2 * (count // 3)
    M[[i, i + 1], [i, i + 1]] += 20, 0.15
    polar[i + 1, i + 1], ends[[0, -2], [0, -2]] = 0.3 * speed, dampers
    D = np.block([[ends, polar], [-polar, ends]])
    return np.kron(np.eye(2), M), D, np.kron(np.eye(2), K)


@pytest.mark.parametrize("count", [10, 12, 16, 20])
@pytest.mark.parametrize("method", ["modal", "craig_bampton"])
def test_a_free_shaft_nutates(count, method):
    M, D, K = free_steel_shaft(count, 500)
    keep = [0, 2 * count, 2 * count + 2, 4 * count + 2] if method != "modal" else None
    small, info = mor.structure_reduce(
        rotor(M, D, K), method=method, keep=keep, band=(0, 2000), return_info=True
    )
    true, found = frequencies(M, D, K), of_result(small)
    true = true[(true > 1) & (true < 2000)]
    error = np.abs(found[found > 1][: len(true)] / true - 1).max()
    assert info.error == pytest.approx(error, abs=1e-6)
    assert error < 0.01


@pytest.mark.parametrize("count", [10, 12, 20])
@pytest.mark.parametrize("speed", [0, 500])
def test_a_free_shaft_with_dampers_keeps_its_integrators(count, speed):
    M, D, K = free_steel_shaft(count, speed, 50)
    Gr, info = mor.balred(
        mor.second_order_ss(M, D, K, np.eye(len(M))[4], np.eye(len(M))[8]), 8, return_info=True
    )
    assert (Gr.poles() == 0).any()
    assert not info.stable
    assert info.error <= info.bound


def test_a_band_in_the_middle_gets_no_false_frequency():
    true = frequencies(*ROTORS["fast"])
    low, high = 0.999 * true[3], 1.001 * true[5]
    found = of_result(
        mor.structure_reduce(rotor(*ROTORS["fast"]), method="modal", band=(low, high))
    )
    assert found[(found > low) & (found < high)] == pytest.approx(true[3:6], rel=1e-6)


def steel_shaft(spin, count=9):
    """Beam elements of a shaft of 1 m by 25 mm in two bearings, with a disc of 12 kg."""
    h, n, disc = 1 / count, 2 * count + 2, 2 * (count // 3)
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    (M, K, polar), lengths = np.zeros((3, n, n)), np.outer([1, h, 1, h], [1, h, 1, h])
    for own in (slice(i, i + 4) for i in range(0, n - 2, 2)):
        K[own, own] += 4027 / h**3 * lengths * bending
        M[own, own] += 3.83 * h / 420 * lengths * mass
    M[[disc, disc + 1], [disc, disc + 1]] += 12, 0.08
    K[[0, -2], [0, -2]] += 1e7
    polar[disc + 1, disc + 1] = 0.16
    return la.block_diag(M, M), spin * np.kron([[0, 1], [-1, 0]], polar), la.block_diag(K, K)


@pytest.mark.parametrize("spin", [2, 50, 600])
def test_few_shapes_do_as_well_as_the_modes_at_rest(spin):
    M, D, K = steel_shaft(spin)
    true, V = frequencies(M, D, K)[:3], la.eigh(K, M)[1][:, :4]
    usual = frequencies(*(V.T @ X @ V for X in (M, D, K)))[:3]
    found = of_result(mor.structure_reduce(rotor(M, D, K), 8, "modal"))[:3]
    assert np.abs(found / true - 1).max() <= 1.01 * np.abs(usual / true - 1).max()


def test_a_frequency_that_is_far_off_gets_a_warning():
    with pytest.warns(mor.ReductionWarning, match="a whirl mode can need two coordinates"):
        mor.structure_reduce(rotor(*steel_shaft(3000)), 8, "modal")


@pytest.mark.parametrize("spin", [0.1, 2, 50])
def test_a_slow_rotor_gets_no_false_frequency_in_the_band(spin):
    matrices = steel_shaft(spin)
    small = mor.structure_reduce(rotor(*matrices), method="modal", band=(300, 2500))
    found, true = (w[(w > 300) & (w < 2500)] for w in (of_result(small), frequencies(*matrices)))
    np.testing.assert_allclose(found, true, rtol=1e-6)
