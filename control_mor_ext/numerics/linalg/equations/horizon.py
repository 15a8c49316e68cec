"""The Gramian over a finite time, as a factor. Doubling the time needs no stable A.

P(t) = the integral of exp(A r) B B' exp(A' r) over 0 <= r <= t
P(2 t) = P(t) + exp(A t) P(t) exp(A' t)
"""

import numpy as np
import scipy.linalg as la

from ..matrices import EPS, Array, compact_factor

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# The terms of exp(A t) B that count while |A t| <= 1.
_TERMS = 20


def horizon_factor(A: Array, B: Array, length: float, discrete: bool) -> Array:
    """S with S S' the Gramian of (A, B) over this time, or this many samples."""
    if discrete:
        return _repeated(A, B, int(length))
    count = 2 ** int(np.ceil(np.log2(max(np.linalg.norm(A, 1) * length, 1))))
    step = A * (length / count)
    return _repeated(la.expm(step), _first_step(step, B) * np.sqrt(length / count), count)


def advanced(A: Array, S: Array, time: float, discrete: bool) -> Array:
    """The states S after they have run freely for some time."""
    if time == 0:
        return S
    return (np.linalg.matrix_power(A, int(time)) if discrete else la.expm(A * time)) @ S


def _first_step(A: Array, B: Array) -> Array:
    """A factor for the time from zero to one, by Gauss's rule and Taylor's series."""
    times = np.repeat((1 + _NODES) / 2, B.shape[1])
    term = total = np.tile(B, len(_NODES))
    for power in range(1, _TERMS):
        term = A @ term * times / power
        total = total + term
    return total * np.repeat(np.sqrt(_WEIGHTS / 2), B.shape[1])


def _repeated(step: Array, S: Array, count: int) -> Array:
    """A factor of the sum of step^k S S' step'^k over k < count."""
    total = S[:, :0]
    while count and np.abs(step).max() > EPS**2:
        if count % 2:
            total = _thin(np.hstack([S, step @ total]))
        if count := count // 2:
            S, step = _thin(np.hstack([S, step @ S])), step @ step
    return S if count else total


def _thin(S: Array) -> Array:
    """A factor of S S' without the directions that are rounding in every row."""
    if not np.isfinite(sizes := np.linalg.norm(S, axis=1, keepdims=True)).all():
        raise OverflowError("the states grow beyond the range of floating point")
    if 2 * S.shape[1] > len(S):
        return compact_factor(S)
    _, values, right = np.linalg.svd(S / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return S @ right[values > EPS * values.max(initial=0)].T
