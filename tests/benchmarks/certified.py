"""The certified delay methods, against the LMIs and against one Schur decomposition."""

import warnings

import numpy as np
import scipy.linalg as la
from measuring import data_models, in_own_process, row, timed
from support import evaluated, gains, grid, random_delayed

import control_mor_ext as mor

KINDS = {
    "continuous": (0, False, mor.balred, {}),
    "discrete": (1, False, mor.balred, {}),
    "low-frequency": (1, False, mor.lowfreq_balred, {"epsilon": 0.5}),
    "coprime": (0, True, mor.coprime_balred, {}),
}


def agreement():
    warnings.simplefilter("ignore", mor.ReductionWarning)
    for kind, (dt, unstable, reduce, options) in KINDS.items():
        ratios, broken = [], 0
        for seed in range(100):
            G, results = random_delayed(seed, dt, unstable), {}
            for solver in ("lmi", "riccati"):
                try:
                    results[solver] = reduce(G, 2, solver=solver, return_info=True, **options)
                except mor.ReductionError:
                    continue
                broken += _breaks_its_bound(G, *results[solver])
            squares = {solver: (info.hsv**2).sum() for solver, (_, info) in results.items()}
            if "lmi" in squares:
                ratios.append(squares.get("riccati", np.inf) / squares["lmi"])
        share = 100 * np.mean(np.array(ratios) <= 1.02) * (broken == 0)
        detail = f"{len(ratios)} solved by the LMIs; {broken} bounds broken"
        yield row(
            f"100 small {kind} models",
            "% with Σσ² within 2% of the LMIs",
            share,
            at_least=97,
            detail=detail,
        )


def _breaks_its_bound(G, Gr, info):
    omega = [0.0] if info.bound_on == "dc" else grid(G)
    full, small = (evaluated(model, omega) for model in info.factors or (G, Gr))
    return gains(full - small).max() > info.bound


def _model(kind, n, rank):
    G = mor.examples.random_delay(n, rank)
    if kind == "discrete":
        inverse = np.linalg.inv(np.eye(n) - 0.1 * G.A0)  # implicit Euler
        return mor.delay_ss(inverse, 0.1 * inverse @ G.Ad[0], 0.1 * inverse @ G.B, G.C, 0, 10, 0.1)
    if kind == "unstable":
        A = G.A0 + np.diag(1.5 * np.eye(n)[0])
        return mor.delay_ss(A, 0.3 * G.Ad[0], G.B, G.C, 0, 1)
    return G


def _against_schur(kind, n, rank):
    G, matrix = _model(kind, n, rank), np.random.default_rng(0).standard_normal((n, n))
    peer = timed(lambda: la.schur(matrix), 3)[0]
    reduce = mor.coprime_balred if kind == "unstable" else mor.balred
    return timed(lambda: reduce(G, 10, solver="riccati"))[0], peer


def speed():
    fast = timed(lambda: mor.balred(mor.examples.random_delay(30, 30), 10), 2)[0]
    slow = timed(lambda: mor.balred(mor.examples.random_delay(30, 30), 10, solver="lmi"))[0]
    yield row(
        "Random(30, 30)",
        "LMI time / Riccati time",
        slow / fast,
        at_least=100,
        detail=f"{fast:.2f} s",
    )
    for kind, n, rank, limit in [
        ("", 1000, 4, 100),
        ("", 500, 500, 100),
        ("discrete", 300, 4, 200),
        ("discrete", 300, 300, 200),
        ("unstable", 300, 4, 200),
        ("unstable", 300, 300, 200),
    ]:
        seconds, peer, memory = in_own_process(_against_schur, kind, n, rank)
        case, detail = f"Random({n}, {rank}) {kind}".strip(), f"{seconds:.1f} s, {memory:.2f} GB"
        yield row(case, "time / one Schur form", seconds / peer, at_most=limit, detail=detail)


def loops():
    cases = {
        "build": (0.1, 10, 0.176, 1.88),
        "CDplayer": (0.01, 12, 2.5e-6, 1.6e-5),
        "heat-cont": (1, 5, 1.1e-4, 1.7e-4),
        "iss": (0.5, 20, 0.0152, 0.179),
    }
    for name, plant in data_models(*cases).items():
        tau, order, error, bound = cases[name]
        G = mor.examples.delayed_loop(plant, tau)
        Gr, info = mor.balred(G, order, return_info=True)
        case, peak = f"{name} loop, r = {order}", mor.norm(G, "inf")
        yield row(case, "bound / peak gain", info.bound / peak, at_most=bound)
        yield row(case, "error / peak gain", mor.norm(G - Gr, "inf") / peak, at_most=1.2 * error)
