"""Structures, circuits and measured data, against one LU, SciPy, pyMOR and scikit-rf."""

import os
import warnings
from pathlib import Path

import control as ct
import numpy as np
import scipy.sparse as sp
from measuring import in_own_process, quiet_pymor, row, timed  # it puts the tests on the path

# isort: split
from large_models import membrane, membrane_matrices, membrane_response, rlc_mesh
from scipy.sparse.linalg import eigsh, splu
from support import evaluated, gains

import control_mor_ext as mor


def _against_lu(k):
    """The times of the reduction, of an LU of sE - A, and of one of M s^2 + D s + K."""
    (M, D, K, _, _), G = membrane_matrices(k), membrane(k)
    matrices = sp.csc_array(10j * G.E - G.A0), sp.csc_array(K + 10j * D - 100 * M)
    lus = [timed(lambda matrix=matrix: splu(matrix), 3)[0] for matrix in matrices]
    return timed(lambda: mor.structure_reduce(G, 20))[0], *lus


def _pymor_balancing(k, coordinates):
    from pymor.models.iosys import SecondOrderModel
    from pymor.reductors.sobt import SOBTfvReductor

    quiet_pymor()
    *square, B, C = membrane_matrices(k)
    model = SecondOrderModel.from_matrices(*map(sp.csc_matrix, square), B, C)
    M, D, K, B, C = SOBTfvReductor(model).reduce(coordinates).to_matrices()[:5]
    return mor.second_order_ss(M, D, K, B, C)


def structures():
    seconds, lu, halved, memory = in_own_process(_against_lu, 100)
    case = "Membrane(100), `structure_reduce`, r = 20"
    detail = f"{seconds:.1f} s; {seconds / halved:.0f} LUs of M s² + D s + K"
    yield row(case, "time / one complex LU", seconds / lu, at_most=40, detail=detail)
    yield row(case, "peak memory in GB", memory, at_most=2)
    (M, _, K, _, _), G = membrane_matrices(100), membrane(100)
    ours = timed(lambda: mor.structure_reduce(G, 40, "modal"), 3)[0]
    peer = timed(lambda: eigsh(sp.csc_array(K), 20, sp.csc_array(M), 0), 3)[0]
    yield row("Membrane(100), 20 modes", "time / `eigsh`", ours / peer, at_most=2)
    omega = np.linspace(0.1, 60, 30000)
    exact = membrane_response(28, omega)
    runs = (
        timed(lambda: mor.structure_reduce(membrane(28), 20)),
        timed(lambda: _pymor_balancing(28, 10)),
    )
    errors = [gains(exact - evaluated(small, omega)).max() for _, small in runs]
    case = "Membrane(28), r = 20"
    yield row(case, "pyMOR's time / ours", runs[1][0] / runs[0][0], at_least=3)
    yield row(case, "error / pyMOR's", errors[0] / errors[1], at_most=1)


def circuits():
    G = rlc_mesh(58, loss=0.2)
    matrix, omega = sp.csc_array(1e10j * G.E - G.A0), np.geomspace(1e7, 1e11, 150)
    lu, exact = timed(lambda: splu(matrix), 5)[0], evaluated(G, omega)
    for reduce in (mor.balred, mor.passive_balred):
        seconds, small = timed(lambda reduce=reduce: reduce(G, 60))
        error = gains(exact - evaluated(small, omega)).max() / gains(exact).max()
        case = f"RLC mesh, 9,976 states, `{reduce.__name__}`, r = 60"
        detail = f"{seconds:.1f} s; error {error:.2g} of the peak"
        yield row(case, "time / one complex LU", seconds / lu, at_most=300, detail=detail)


def records():
    def seconds(count):
        t = np.linspace(0, 400, count)
        y = -2 * np.expm1(-np.maximum(t - 27, 0) / 30)
        y += 0.02 * np.random.default_rng(0).standard_normal(count)
        return timed(lambda: mor.process_reduce(ct.TimeResponseData(t, y, inputs=t > 20), 1))[0]

    few, many = map(seconds, (20_000, 200_000))
    case = "`process_reduce` of 200,000 samples"
    yield row(case, "time / that of 20,000", many / few, at_most=12, detail=f"{many:.0f} s")


def _with_ports(count):
    (M, D, K, _, _), rng = membrane_matrices(24), np.random.default_rng(0)
    forces, sensors = (np.eye(576)[rng.choice(576, count, False)] for _ in range(2))
    return timed(lambda: mor.structure_reduce(mor.second_order_ss(M, D, K, forces.T, sensors), 20))[
        :1
    ]


def ports():
    few, many = (in_own_process(_with_ports, count) for count in (3, 30))
    case = "Membrane(24), `structure_reduce` with 30 ports"
    yield row(case, "time / that of three", many[0] / few[0], at_most=12, detail=f"{many[0]:.0f} s")
    yield row(
        case, "memory / that of three", many[1] / few[1], at_most=12, detail=f"{many[1]:.1f} GB"
    )


def samples():
    def seconds(count):
        omega = np.geomspace(0.01, 100, count)
        noise = 0.01 * np.random.default_rng(0).standard_normal((count, 2)) @ [1, 1j]
        data = ct.frd(ct.tf([2, 1], [1, 1.2, 4.2, 4])(1j * omega) * (1 + noise), omega)
        return timed(lambda: mor.fit(data, 3))[0]

    few, many = map(seconds, (20_000, 200_000))
    case = "`fit` of 200,000 samples"
    yield row(case, "time / that of 20,000", many / few, at_most=12, detail=f"{many:.0f} s")


def two_ports():
    import skrf

    if not (folder := os.environ.get("CONTROL_MOR_DATA")):
        return
    network = skrf.Network(str(Path(folder) / "Agilent_E5071B.s4p")).subnetwork([0, 1])
    data = ct.frd(network.s.transpose(1, 2, 0), 2 * np.pi * network.f)
    theirs = skrf.vectorFitting.VectorFitting(network)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = timed(lambda: theirs.vector_fit(n_poles_real=2, n_poles_cmplx=5), 3)[0]
        seconds, info = timed(lambda: mor.fit(data, 24, return_info=True)[1], 3)
    case, rms = "Two-port, `fit`, r = 24", theirs.get_rms_error() / 2
    yield row(case, "rms misfit / scikit-rf's", info.cost / rms, at_most=1)
    yield row(case, "time / scikit-rf's", seconds / peer, at_most=15, detail=f"{seconds:.1f} s")


def measured():
    import skrf

    if not (folder := os.environ.get("CONTROL_MOR_DATA")):
        return
    network = skrf.Network(str(Path(folder) / "Agilent_E5071B.s4p"))
    data = ct.frd(network.s.transpose(1, 2, 0), 2 * np.pi * network.f)
    theirs = skrf.vectorFitting.VectorFitting(network)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = timed(lambda: theirs.vector_fit(n_poles_real=2, n_poles_cmplx=26), 2)[0]
        runs = [timed(lambda n=n: mor.fit(data, n, return_info=True)[1], 2) for n in (216, 80)]
    (seconds, info), rms = runs[0], theirs.get_rms_error() / 4  # theirs is summed over the entries
    case, detail = "Four-port, `fit`, r = 216", f"it keeps {info.order} states"
    yield row(case, "rms misfit / scikit-rf's", info.cost / rms, at_most=1, detail=detail)
    yield row(case, "time / scikit-rf's", seconds / peer, at_most=5, detail=f"{seconds:.1f} s")
    (seconds, info), case = runs[1], "Four-port, `fit`, r = 80"
    yield row(case, "peak misfit", info.error, at_most=0.041)
    yield row(case, "time / scikit-rf's", seconds / peer, at_most=10, detail=f"{seconds:.1f} s")
