"""The integrators and rigid-body modes of a large model without delays."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.linalg import norm

from ...numerics.linalg.linear_systems import LU
from ...numerics.linalg.matrices import EPS, Array, Matrix, embedded, stored
from ..base.form import Realization
from ..standard.modal_split import with_exact_integrators, without_hidden_modes

_MOST_MODES = 96
# A vector is in the null space if the matrix leaves less than this fraction of its terms.
_NULL = 20 * EPS
# The shift that makes a singular matrix invertible, as a fraction of its size.
_SHIFT = 1e-14
# A coupling below this fraction of the vectors' sizes is none.
_UNCOUPLED = 1e-9
# The bases are this many times less exact than rounding.
_ROUGH = 1e4


@dataclass(frozen=True)
class ModesAtDC:
    """A model as the sum of a few `modes` and a `rest`, which neither drives nor sees `basis`."""

    modes: Realization
    rest: Realization
    basis: Array


def integrating(system: Realization, pairs: tuple[Array, Array] | None) -> ModesAtDC | None:
    """Split off the modes at DC; None if there are none, or too many, or delays."""
    if system.k or system.mixed:
        return None
    E = stored(system.mass, True)
    A = stored(system.A, True) - system.discrete * E
    if (bases := _rigid_modes(A, E, *pairs) if pairs else _chains(A, E)) is None:
        return None
    W, V = bases
    W = W @ np.linalg.inv((E @ V).T @ W)
    small = W.T @ (A @ V)
    small[np.abs(small) <= _NULL * np.abs(W).T @ (abs(A) @ np.abs(V))] = 0
    rate = float(norm(small)) or 1.0
    part = system.with_dynamics(small, W.T @ system.B, system.C @ V, 0 * system.D)
    part = with_exact_integrators(
        part.replace(origin=system.origin_through(W, V)), 0.0, _ROUGH * rate
    )
    part = without_hidden_modes(part, (np.diag([rate]), norm(W) * system.B, norm(V) * system.C))
    modes = part.replace(A=part.A + system.discrete * np.eye(part.n), origin=part.origin)
    rest = system.replace(
        B=system.B - E @ V @ (W.T @ system.B), C=system.C - system.C @ V @ (E.T @ W).T
    )
    origin = system.origin_through(
        lambda Y: Y - W @ ((E @ V).T @ Y), lambda X: X - V @ (W.T @ (E @ X))
    )
    return ModesAtDC(modes, rest.replace(origin=origin), V)


def null_spaces(M: Matrix) -> tuple[Array, Array] | None:
    """Those of M' and of M, by inverse iteration on a block that grows until it is not all null."""
    n, sizes = M.shape[0], abs(M).sum(axis=1)
    sizes = np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1)
    try:
        lu = LU(sp.csc_array(M - _SHIFT * sp.diags_array(sizes)))
    except np.linalg.LinAlgError:
        return None
    for width in (8, 32, _MOST_MODES):
        W, V = (_null_part(lu, M, sizes, min(width, n), turned) for turned in (True, False))
        if V.shape[1] < min(width, n):
            return (W, V) if 0 < V.shape[1] == W.shape[1] else None
    return None


def _null_part(lu: LU, M: Matrix, sizes: Array, width: int, transposed: bool) -> Array:
    M, X = M.T if transposed else M, np.random.default_rng(0).standard_normal((len(sizes), width))
    for _ in range(4):
        X = np.linalg.qr(lu.solve(sizes[:, None] * X, transposed))[0]
    rows = np.maximum(abs(M).sum(axis=1), np.finfo(float).tiny)[:, None]
    _, values, right = np.linalg.svd(M @ X / rows, full_matrices=False)
    return X @ right[values <= _NULL].T


def _chains(A: Matrix, E: Matrix) -> tuple[Array, Array] | None:
    """The two invariant subspaces at zero: the null spaces, and what integrates to them."""
    if (null := null_spaces(A)) is None:
        return None
    if not _uncoupled(null[0], E @ null[1]).size:
        return null
    rows, columns = (
        np.delete(np.arange(len(M)), la.qr(M.T, mode="r", pivoting=True)[1][: M.shape[1]])
        for M in null
    )
    lu, (W, V), n = LU(sp.csc_array(A[rows][:, columns])), null, A.shape[0]
    while V.shape[1] <= _MOST_MODES:
        right, left = E @ V @ _uncoupled(null[0], E @ V), E.T @ W @ _uncoupled(null[1], E.T @ W)
        if null[1].shape[1] + right.shape[1] == V.shape[1]:
            return (W, V) if W.shape == V.shape else None
        V = np.linalg.qr(np.hstack([null[1], embedded(lu.solve(right[rows]), columns, n)]))[0]
        W = np.linalg.qr(np.hstack([null[0], embedded(lu.solve(left[columns], True), rows, n)]))[0]
    return None


def _uncoupled(null: Array, terms: Array) -> Array:
    """The combinations of `terms` that are perpendicular to a null space."""
    _, values, right = np.linalg.svd(null.T @ terms)
    return right[int((values > _UNCOUPLED * norm(terms, 2)).sum()) :].T


def _rigid_modes(
    A: Matrix, E: Matrix, positions: Array, velocities: Array
) -> tuple[Array, Array] | None:
    """The positions and velocities of the free motions, if damping couples them to no others."""
    K, D, M = (
        X[velocities][:, own] for X, own in ((A, positions), (A, velocities), (E, velocities))
    )
    if 2 * len(positions) < A.shape[0] or (null := null_spaces(K)) is None:
        return None
    for own, damping, mass in ((null[1], D, M), (null[0], D.T, M.T)):
        forces, inertia = damping @ own, np.linalg.qr(mass @ own)[0]
        coupling = norm(forces - inertia @ (inertia.T @ forces))
        if coupling > 100 * _NULL * norm(abs(damping) @ np.abs(own)):
            return None
    n, (left, right) = A.shape[0], null
    W = np.hstack([embedded(M.T @ left, positions, n), embedded(left, velocities, n)])
    return W, np.hstack([embedded(right, own, n) for own in (positions, velocities)])
