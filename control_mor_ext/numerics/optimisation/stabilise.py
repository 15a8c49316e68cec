"""A static feedback that stabilises a plain system, by lowering its largest eigenvalue."""

import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize

from ..linalg.matrices import Array
from ..linalg.spectral.spectrum import distance_past_boundary

_RESTARTS, _STEPS = 4, 150


def stabilising_gain(
    system: tuple[Array, ...], start: Array, free: Array, discrete: bool, margin: float
) -> Array:
    """The gain P in u = P y, changed in its `free` entries until the loop has the `margin`.

    The function is not smooth, but BFGS copes with that if it is started afresh now and then.
    Returns the best gain found, which may not stabilise.
    """
    rng = np.random.default_rng(0)
    units = np.abs(start[free]) + 0.1 * (np.abs(start).max(initial=0) or 1)

    def gain(x: Array) -> Array:
        P = start.copy()
        P[free] += units * x
        return P

    def objective(x: Array) -> tuple[float, Array]:
        value, slope = _abscissa(system, gain(x), discrete)
        return max(value / margin, -1), units * slope[free] / margin * (value > -margin)

    best = np.zeros(len(units))
    for turn in range(_RESTARTS if len(units) else 0):
        x = best + 1e-2 * turn * rng.standard_normal(len(units))
        found = minimize(objective, x, jac=True, method="BFGS", options={"maxiter": _STEPS})
        best = found.x if found.fun < objective(best)[0] else best
        if found.fun < 0:
            break
    return gain(best)


def _abscissa(system: tuple[Array, ...], P: Array, discrete: bool) -> tuple[float, Array]:
    """How far the outermost pole of the loop lies beyond the boundary, and the gradient of that."""
    A, B, C, D = system
    seen = np.linalg.solve(np.eye(len(D)) - D @ P, C)
    values, left, right = la.eig(A + B @ P @ seen, left=True, check_finite=False)
    i = np.argmax(beyond := distance_past_boundary(values, discrete))
    w, v = left[:, i].conj(), right[:, i]
    driven = np.linalg.solve((np.eye(len(P)) - P @ D).T, w @ B)
    outward = np.exp(-1j * np.angle(values[i])) if discrete else 1
    return float(beyond[i]), np.nan_to_num((outward * np.outer(driven, seen @ v) / (w @ v)).real)
