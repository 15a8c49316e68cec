"""The tuning functions, each beside what a user would otherwise write or install."""

import warnings

import control as ct
import numpy as np
import tdcpy
from design_models import PID_CASES, STATIC_GAINS, compleib, has_compleib, heat_exchanger
from measuring import row, timed
from scipy.optimize import differential_evolution, minimize
from slycot import ab13dd
from tdcpy.stabopt.controller_bfgs import minimize_spectral_abscissa

import control_mor_ext as mor


def pid():
    for name, (plant, kind, options, gains, _) in PID_CASES.items():
        P = plant()
        ours, C = timed(lambda: mor.pidtune(plant(), kind, **options), 3)  # noqa: B023
        peer, found = timed(lambda: _evolved(P, gains, **options), 3)  # noqa: B023
        s = 1j * np.geomspace(1e-4, 1e2, 4000)
        cost = abs(P(s) / (1 + P(s) * C(s)) / s).max()
        detail = f"{ours:.2f} s; J = {cost:.4g} against {found.fun:.4g}"
        yield row(f"{kind}, {name}", "time / evolution", ours / peer, at_most=1, detail=detail)


def _evolved(P, gains, ms, tf=0.0):
    """The peer is told a box round the optimum. Its stability test is the winding on its grid."""
    s = 1j * np.geomspace(1e-4, 1e2, 4000)
    values = P(s)
    bases = np.array([1 + 0 * s, 1 / s, s / (tf * s + 1)])[: len(gains)] * values

    def turns(difference):
        return np.angle(difference[1:] / difference[:-1]).sum()

    wanted = turns(1 + np.array(gains) @ bases)

    def cost(x):
        S = 1 / (1 + x @ bases)
        excess = max(abs(S).max(), abs(1 - S).max()) / ms - 1
        if abs(turns(1 / S) - wanted) > np.pi / 2:
            return 1e9
        return abs(S * values / s).max() + (1e4 * (1 + excess) if excess > 0 else 0)

    return differential_evolution(cost, [(0, 5 * gain) for gain in gains], rng=0)


def static_gains():
    for name, tau in STATIC_GAINS if has_compleib() else ():
        P, ny, nu = compleib(name, tau)
        ours, K = timed(lambda: mor.hinf_tune(P, ny, nu, 0))  # noqa: B023
        plain = P.to_ss(6) if tau else P
        peer, least = timed(lambda: _eight_starts(plain, ny, nu))  # noqa: B023
        case = f"{name}, τ = {tau}" if tau else name
        peak = _peak(plain, K.D)
        yield row(case, "time / BFGS", ours / peer, at_most=1, detail=f"{ours:.1f} s")
        yield row(case, "peak / BFGS", peak / least, at_most=1.001, detail=f"{peak:.4g}")


def _closed(P, K):
    nu, ny = K.shape
    left, right = (
        np.vstack([P.B[:, -nu:], P.D[:-ny, -nu:]]),
        np.hstack([P.C[-ny:], P.D[-ny:, :-nu]]),
    )
    M = np.block([[P.A, P.B[:, :-nu]], [P.C[:-ny], P.D[:-ny, :-nu]]]) + left @ K @ right
    n = P.nstates
    return M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]


def _peak(P, K):
    """SLICOT's norm; for a loop that is not stable, a penalty that leads towards stability."""
    A, B, C, D = _closed(P, K)
    if (abscissa := np.linalg.eigvals(A).real.max()) >= 0:
        return 1e6 * (1 + abscissa)
    n, (p, m) = len(A), D.shape
    return ab13dd("C", "I", "N", "D", n, m, p, A, np.eye(n), B, C, D)[0]


def _eight_starts(P, ny, nu):
    starts = np.random.default_rng(0).standard_normal((8, nu * ny))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return min(minimize(lambda x: _peak(P, x.reshape(nu, ny)), x).fun for x in starts)


def roots():
    P, delays, matrices = heat_exchanger()
    ours, (_, info) = timed(lambda: mor.stabilize(P, return_info=True))
    system = tdcpy.DDAE(
        A=np.stack(matrices, axis=2),
        hA=np.array(delays),
        B=np.eye(5, 1)[:, :, None] * 0.39 / 14,
        hB=np.array([13.2]),
        C=np.eye(5)[:, :, None],
        hC=np.zeros(1),
        D=np.zeros((5, 1, 1)),
        hD=np.zeros(1),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer, found = timed(lambda: minimize_spectral_abscissa(system, 0, options={"ftol": 1e-12}))
    theirs = mor.feedback(P, ct.ss([], [], [], found.x.reshape(1, 5)), 1).poles().real.max()
    yield row("Heat exchanger", "time / tdcpy", ours / peer, at_most=1, detail=f"{ours:.1f} s")
    yield row("Heat exchanger", "rightmost root", info.cost, at_most=round(theirs, 4))
