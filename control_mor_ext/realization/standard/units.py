"""Taking back odd units of the signals between the parts of a model.

Balancing sees only the matrices, in which a coupling of 1e-40 looks like rounding. The response of
the states tells the two apart. With K x = B and y K = C at a typical frequency, rounding of K moves
G by about eps |y| |K| |x|, and the units sqrt(x / y) make that least.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ... import limits
from ...numerics.linalg.linear_systems import LU
from ...numerics.linalg.matrices import Array, Matrix, block, identity, scaled
from ...numerics.linalg.scaling.equilibration import equilibrate, power_of_two
from ...numerics.linalg.triangular_form import TriangularForm
from ..base.form import Realization, remembered

# Units are odd if others make rounding this many times less harmful.
_ODD = 1e4
# An entry below this fraction of its neighbours may be rounding.
_NOISE = 1e-13
# Points on this ray stay away from the poles of most systems.
_RAY = np.exp(1.1j)


def in_natural_units(system: Realization) -> Realization:
    """The system with its states and channels rescaled, if their units are odd."""
    if (units := natural_units(system)) is None:
        return system
    (rows, columns), n = units, system.n
    return system.rescaled(rows[:n], columns[:n]).with_channel_units(columns[n:])


@remembered
def natural_units(system: Realization) -> tuple[Array, Array] | None:
    """Factors for the equations and for the unknowns, channels last; None if none are needed."""
    if system.n + system.k < 2 or (_is_even(system) and not _has_odd_branches(system)):
        return None
    K, rows = _characteristic_matrix(system), system.blocks.rows
    if not (groups := _groups(K[rows])).any():
        return None
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        x, y = _signal_sizes(K[rows], *_ends(system), groups)
        d = power_of_two(np.sqrt(x / y))
        equations = 1 / d[np.argsort(rows)]
        before = abs(K).max() * x.max() * y.max()
        after = abs(scaled(K, equations, d)).max() * (x * y).max()
        if _ODD * after < before < np.inf and np.isfinite(d).all():
            return equations, d
    return None


def _is_even(system: Realization) -> bool:
    """Whether all couplings are of about one size, or a large model has no separate parts."""
    if system.n > limits.SCALED_BY_STATE and not system.sparse and system.A.all():
        return True
    matrices = system.A, system.mass, system.F, system.G, system.H
    parts = [M.data if sp.issparse(M) else M for M in matrices]
    sizes = np.abs(np.concatenate([*(M[M != 0] for M in parts), np.ones(system.k)]))
    return not _is_wide(sizes)


def _has_odd_branches(system: Realization) -> bool:
    """Whether blocks are driven, and seen, at very different sizes, as parallel branches may be."""
    B, C = np.vstack([system.B, system.J]), np.hstack([system.C, system.L]).T
    driven, seen = (np.abs(M).max(axis=1, initial=0) for M in (B, C))
    if not (_is_wide(driven) and _is_wide(seen)):
        return False
    blocks = system.blocks
    return all(_is_wide(_largest_in_group(M, blocks.labels)) for M in (driven[blocks.rows], seen))


def _is_wide(sizes: Array) -> bool:
    return bool(sizes.max(initial=0) >= _ODD * sizes[sizes > 0].min(initial=np.inf))


def _characteristic_matrix(system: Realization) -> Matrix:
    """K over the states and the channels, at a point near the typical rate of the states."""
    A, E = system.A - system.discrete * system.mass, system.mass
    rate = _typical_rate(A[system.blocks.rows[: system.n]], E[system.blocks.rows[: system.n]])
    delays = _RAY * identity(system.k, system.sparse) - system.H
    return block([[rate * _RAY * E - A, -system.F], [-system.G, delays]], system.sparse)


def _typical_rate(A: Matrix, E: Matrix) -> float:
    """The median on the diagonal, where no unit has a say. Rounding in place of a zero has none."""
    rates, masses, sizes = np.abs(A.diagonal()), np.abs(E.diagonal()), abs(A)
    beside = np.ravel(sizes.sum(axis=0)) + np.ravel(sizes.sum(axis=1))
    own = (rates > _NOISE * beside) & (masses > _NOISE * masses.max(initial=0))
    return float(np.median(rates[own] / masses[own])) if own.any() else 1.0


def _groups(K: Matrix) -> Array:
    """The unknowns that share a factor. Across a large mesh the response may fall by any amount."""
    if K.shape[0] <= limits.SCALED_BY_STATE:
        return np.arange(K.shape[0])
    sizes = abs(K)
    typical = np.median(sizes.data if sp.issparse(K) else sizes[sizes > 0])
    usual = (sizes > typical / _ODD**2) > (sizes > typical * _ODD**2)
    # A signal between two parts runs one way, where a physical coupling acts both ways.
    return TriangularForm.of(usual + (sizes > 0) * (sizes.T > 0)).labels


def _ends(system: Realization) -> tuple[Array, Array]:
    """The inputs and the outputs, as columns. Without any, one unknown of each block stands in."""
    B, C = np.vstack([system.B, system.J])[system.blocks.rows], np.hstack([system.C, system.L]).T
    if B.any() and C.any():
        return B[:, B.any(axis=0)], C[:, C.any(axis=0)]
    first = np.zeros((len(B), 1))
    first[np.unique(system.blocks.labels, return_index=True)[1]] = 1
    return first, first


def _signal_sizes(K: Matrix, B: Array, C: Array, groups: Array) -> tuple[Array, Array]:
    """The sizes of x and y, as if no terms cancelled and each signal were in its own unit."""
    lu, sizes = LU(K), abs(K)
    X, Y = np.abs(lu.solve(B + 0j)), np.abs(lu.solve(C + 0j, transposed=True))
    outputs, inputs = equilibrate(Y.T @ (sizes @ X))
    x, y, phases = X @ inputs, Y @ outputs, np.exp(1j * np.arange(len(X)) ** 2)
    for _ in range(2):
        x = np.maximum(x, np.abs(lu.solve(phases * (sizes @ x))) / len(x))
        y = np.maximum(y, np.abs(lu.solve(phases * (sizes.T @ y), transposed=True)) / len(y))
        x, y = _largest_in_group(x, groups), _largest_in_group(y, groups)
        # What no input reaches, or no output sees, gets the unit in which it would count in full.
        gain = (x * y).max() or 1.0
        x, y = (np.where((u == 0) & (v > 0), gain / v, u) for u, v in ((x, y), (y, x)))
    return np.where(x > 0, x, np.sqrt(gain)), np.where(y > 0, y, np.sqrt(gain))


def _largest_in_group(sizes: Array, groups: Array) -> Array:
    largest = np.zeros(groups.max() + 1)
    np.maximum.at(largest, groups, sizes)
    return largest[groups]
