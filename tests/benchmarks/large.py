"""Large sparse models, against one sparse LU and against pyMOR."""

import warnings

import numpy as np
import scipy.sparse as sp
from measuring import data_models, in_own_process, quiet_pymor, relative_peak_error, row, timed
from scipy.sparse.linalg import splu
from support import LOOPS, evaluated, gains, grid, random_delayed

import control_mor_ext as mor


def _against_lu(build, k):
    G = build(k)
    matrix = sp.csc_array(1j * sp.eye_array(k * k) - G.A0)
    return timed(lambda: mor.balred(G, 8))[0], timed(lambda: splu(matrix), 2)[0]


def speed():
    for name, build in (
        ("delay", mor.examples.plate),
        ("fractional", mor.examples.fractional_plate),
    ):
        seconds, peer, memory = in_own_process(_against_lu, build, 500)
        case = f"Plate(500), {name}"
        yield row(
            case, "time / one complex LU", seconds / peer, at_most=40, detail=f"{seconds:.0f} s"
        )
        yield row(case, "peak memory in GB", memory, at_most=4)
    (small, small_lu), (large, large_lu) = (_against_lu(mor.examples.plate, k) for k in (100, 316))
    growth = large / small / (large_lu / small_lu)
    yield row("Plate(100) to Plate(316)", "growth of time / that of the LU", growth, at_most=1)
    G = mor.examples.fractional_plate(316)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mor.ReductionWarning)
        ours = timed(lambda: mor.krylov_reduce(G, 20))[0]
    peer = timed(lambda: splu(G.A0), 2)[0]
    yield row("Plate(316), `krylov_reduce`, r = 20", "time / one real LU", ours / peer, at_most=4)


def _pymor_interpolant(G, order):
    from pymor.models.iosys import LinearDelayModel
    from pymor.operators.numpy import NumpyMatrixOperator as Operator
    from pymor.reductors.interpolation import DelayBHIReductor

    quiet_pymor()
    A, Ad = (Operator(sp.csc_matrix(M)) for M in (G.A0, G.Ad[0]))
    model = LinearDelayModel(A, (Ad,), (1.0,), Operator(G.B), Operator(G.C))
    points = np.outer(np.logspace(-1, 2, order // 2), [1j, -1j]).ravel()
    reduced = DelayBHIReductor(model).reduce(points, np.ones((order, 1)), np.ones((order, 1)))
    return np.vectorize(lambda s: reduced.transfer_function.eval_tf(s).item())


def accuracy():
    omega, G = np.append(0, np.geomspace(0.01, 1e4, 200)), mor.examples.plate(100)
    ours = relative_peak_error(G, mor.balred(G, 8), omega)
    yield row("Plate(100), r = 8", "relative peak error", ours, at_most=3e-4)
    peer = relative_peak_error(G, _pymor_interpolant(G, 8), omega)
    yield row(
        "Plate(100), r = 8", "error of pyMOR's `DelayBHIReductor` / ours", peer / ours, at_least=10
    )
    G = mor.examples.rod(10_000)
    yield row(
        "Rod(10000), r = 6",
        "relative peak error",
        relative_peak_error(G, mor.balred(G, 6), omega),
        at_most=2e-6,
    )
    warnings.simplefilter("ignore")
    for G in data_models("MNA_1").values():
        Gr, omega = mor.interp_reduce(G, 120, band=(1e2, 1e11)), np.geomspace(1e2, 1e11, 1000)
        full = evaluated(G, omega)
        worst = (gains(full - evaluated(Gr, omega)) / gains(full)).max()
        yield row(
            "MNA_1, 1e2 to 1e11 rad/s",
            "largest relative error",
            worst,
            at_most=1e-6,
            detail=f"r = {Gr.nstates}",
        )


def estimates():
    warnings.simplefilter("ignore", mor.ReductionWarning)
    models = [
        random_delayed(seed, 0.1 * (seed % 2), n=[12, 40, 120][seed % 3]) for seed in range(18)
    ]
    models += [
        mor.examples.plate(25),
        mor.examples.rod(800),
        mor.examples.fractional_plate(25, 1.3),
    ]
    loops = data_models("build", "iss")
    models += [mor.examples.delayed_loop(G, LOOPS[name]) for name, G in loops.items()]
    factors, misses = [], []
    for G in models:
        omega = grid(G, 10_000 if G.nstates in (48, 270) else 1500, 0.01)
        full = evaluated(G, omega)
        tol = 0.02 * gains(full).max()
        for request in ({"orders": 3}, {"orders": 6}, {"tol": tol}):
            Gr, info = mor.interp_reduce(G, return_info=True, **request)
            error = gains(full - evaluated(Gr, omega)).max()
            factors.append(max(error / info.estimate, info.estimate / error))
        misses.append(error / tol)
    share, detail = 100 * np.mean(np.array(factors) <= 3), f"worst factor {max(factors):.2f}"
    yield row(
        f"{len(factors)} reductions",
        "% of estimates within a factor of 3",
        share,
        at_least=95,
        detail=detail,
    )
    yield row(f"{len(misses)} requests for `tol`", "largest error / `tol`", max(misses), at_most=3)
