"""The function det(diag(s^orders) - A), for any real orders.

Everything is in terms of log s. Then no power overflows however small an order is, and the
principal sheet is the strip -pi < Im log s <= pi.
"""

import numpy as np
import scipy.linalg as la

from ... import limits
from ...errors import UnsupportedError
from ..linalg.linear_systems import chunks
from ..linalg.matrices import Array, scaled
from ..linalg.scaling.equilibration import equilibrate, is_invertible
from ..linalg.triangular_form import TriangularForm
from .approximants import pade, pade_orders
from .determinant import Determinant
from .polishing import from_guesses, merged

# Roots are sought between 1e-100 and 1e100, and corners between 1e-30 and 1e30.
_ROOT_RANGE, _CORNER_RANGE = 230.0, 69.0
_WINDOW = 4.0
# Rounding moves a double root on the negative real axis about this far round the origin.
_ON_THE_CUT = 1e-6
# Where A is singular, a power of s below this fraction of it only meets its rounding.
_LOST = 1e-12
# A second difference of the logarithm below this is rounding, not a corner.
_STRAIGHT = 1e-6


def log_determinant(A: Array, orders: Array, logs: Array) -> Array:
    """Its logarithm at s = exp(logs), on any branch. A may be a stack, with a matrix a point."""
    values = np.empty(len(logs), complex)
    for part in chunks(len(logs), len(orders) ** 2):
        exponents = logs[part, None] * orders
        growth = np.maximum(exponents.real, 0)
        K = np.exp(exponents - growth)[..., None] * np.eye(len(orders))
        sign, size = np.linalg.slogdet(
            K - np.exp(-growth)[..., None] * (A[part] if A.ndim > 2 else A)
        )
        values[part] = size + growth.sum(axis=1) + 1j * np.angle(sign)
    return values


def root_range(A: Array, orders: Array) -> tuple[float, float]:
    """The values of log abs(s) below which A dominates, and above which the powers do."""
    sums = np.abs(A).sum(axis=1)
    high = (np.log(sums[sums > 0]) / orders[sums > 0]).max(initial=-np.inf)
    if is_invertible(A, rcond=_LOST):
        return float((-np.log(np.abs(np.linalg.inv(A)).sum(axis=0)) / orders).min()), float(high)
    return (float(np.log(_LOST * sums.max()) / orders.max()), float(high)) if A.any() else (0, 0)


def corners(A: Array, orders: Array) -> Array:
    """The lowest and the highest frequency at which the Bode plot of the determinant bends."""
    low, high = np.clip(np.add(root_range(A, orders), [-3, 3]), -_CORNER_RANGE, _CORNER_RANGE)
    x = np.arange(low, high + 2, 0.7)
    with np.errstate(all="ignore"):  # halfway to the axis, where no resonance is sharp
        bends = np.abs(np.diff(log_determinant(A, orders, x + 0.25j * np.pi).real, 2))
    bends = np.nan_to_num(bends, posinf=0)
    bent = x[1:-1][bends > max(0.1 * min(bends.max(), 0.1), _STRAIGHT)]
    return np.exp(bent[[0, -1]]) if len(bent) else bent


def on_principal_sheet(values: Array, order: float) -> Array:
    """The s with s^order in `values` and -pi < arg s <= pi."""
    if order == 1:
        return values
    with np.errstate(divide="ignore"):
        logs = np.log(values[values != 0])[:, None] + 2j * np.pi * np.array([-1, 0, 1])
    return np.append(principal_logs(logs.ravel() / order)[1], values[values == 0])


def principal_logs(logs: Array) -> tuple[Array, Array]:
    """A mask of the values of log s that lie on the principal sheet, and their s."""
    logs = logs[kept := np.abs(logs.imag - _ON_THE_CUT) < np.pi]
    with np.errstate(over="ignore", invalid="ignore"):
        roots = np.exp(logs)
    return kept, np.where(np.abs(logs.imag - np.pi) <= _ON_THE_CUT, roots.real, roots)


def principal_roots(A: Array, orders: Array) -> Array:
    """All roots on the principal sheet. One at zero is listed for each zero eigenvalue of A."""
    found = [np.zeros(0, complex)]
    for own in sorted(TriangularForm.of(A != 0).members, key=min):
        block, powers = A[np.ix_(own, own)], orders[own]
        found.append(
            _mixed_roots(block, powers)
            if np.ptp(powers)
            else on_principal_sheet(np.linalg.eigvals(block) + 0j, powers[0])
        )
    return np.concatenate(found)


def _mixed_roots(A: Array, orders: Array) -> Array:
    """In log s each power is a delay, so Pade approximants give guesses, a window at a time."""
    sizes = pade_orders(orders, np.hypot(np.pi, _WINDOW / 2)).astype(int)
    if sizes.sum() + len(A) > limits.EIGENPROBLEM / 2:  # it is complex
        raise UnsupportedError(
            f"the roots of {len(A)} coupled states of different orders would take too long; use "
            "mor.is_stable, or reduce the model first"
        )
    a, b, c, d = (la.block_diag(*part) for part in zip(*map(pade, orders, sizes), strict=True))
    low, high = np.clip(root_range(A, orders), -_ROOT_RANGE, _ROOT_RANGE)
    mass, guesses = np.diag(np.append(np.ones(len(a)), np.zeros(len(A)))), [np.zeros(0)]
    for centre in np.arange(low + 0.437 * _WINDOW, high + 0.51 * _WINDOW, _WINDOW):
        powers = np.diag(np.exp(orders * centre))
        even = equilibrate(powers + np.abs(A))
        near, own = scaled(A, *even), scaled(powers, *even)
        with np.errstate(all="ignore"):
            found = la.eigvals(np.block([[a, b], [near @ c, near @ d - own]]), mass)
        inside = (np.abs(found.real) <= _WINDOW / 2) & (np.abs(found.imag) < np.pi + 0.05)
        guesses.append(centre + found[inside])
    function = Determinant(np.eye(len(A)), A, A[:, :0], A[:0], A[:0, :0], orders[:0], orders).at_log
    logs = merged(function, from_guesses(function, np.concatenate(guesses) + 0j, 0.3)).values
    values = np.abs(np.linalg.eigvals(A))
    at_zero = 0 if is_invertible(A, rcond=_LOST) else max((values <= _LOST * values.max()).sum(), 1)
    return np.append(principal_logs(logs)[1], np.zeros(at_zero))
