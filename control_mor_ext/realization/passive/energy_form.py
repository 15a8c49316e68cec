"""Seeing passivity in the matrices: E = E' >= 0, A + A' <= 0, C = B' and D + D' >= 0.

Then x'Ex / 2 is an energy that grows by no more than the power y'u. Circuit programs write their
equations so, but for the signs of some rows.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...numerics.linalg.definiteness import is_definite, is_semidefinite, support
from ...numerics.linalg.matrices import Array, Matrix, block, block_diagonal, symmetric
from ..base.form import Realization, remembered
from ..structures.structure import SYMMETRIC, Structure


@remembered
def energy_form(system: Realization) -> Realization | None:
    """The sparse system with its equations in that form; None if they do not show passivity."""
    p, m = system.D.shape
    if system.k or system.fractional or system.discrete or p != m or system.n == 0:
        return None
    system = system.stored(sparse=True)
    for candidate in (_of_structure, _with_row_signs):
        if (found := candidate(system)) and _shows_passivity(found):
            return found
    return None


def _shows_passivity(system: Realization) -> bool:
    E, A = system.mass, system.A
    equal = (_differences(*pair) for pair in ((E, E.T), (system.B, system.C.T)))
    return not any(M.count_nonzero() for M in equal) and all(
        is_semidefinite(M) for M in (symmetric(E), _differences(-A, A.T), symmetric(system.D))
    )


def _differences(X: Matrix, Y: Matrix) -> Matrix:
    """X - Y, without the entries in which they agree to rounding."""
    X, Y = sp.csr_array(X), sp.csr_array(Y)
    return sp.csr_array((X - Y).multiply(abs(X - Y) > SYMMETRIC * (abs(X) + abs(Y))))


def _of_structure(system: Realization) -> Realization | None:
    """Forces and velocities at the same places: q' = v is multiplied by K."""
    if system.n % 2 or system.C[:, : system.n // 2].any():
        return None
    if not (given := Structure.of(system)) or not is_definite(symmetric(given.K)):
        return None
    K, half = given.K, system.n // 2
    A, E = block([[0 * K, K], [-K, -given.D]], True), block_diagonal([K, given.M], True)
    if (system.A[half:] != A[half:]).nnz or (system.A[:half, half:] != sp.eye_array(half)).nnz:
        return None
    origin = system.origin_through(lambda Y: np.vstack([K.T @ Y[:half], Y[half:]]), lambda X: X)
    return system.replace(A=A, E=E, origin=origin)


def _with_row_signs(system: Realization) -> Realization:
    """A row with a diagonal entry or a port has its sign from that; the others from neighbours."""
    own = np.sign(system.mass.diagonal())
    for more in (-system.A.diagonal(), (system.B * system.C.T).sum(axis=1)):
        own = np.where(own == 0, np.sign(more), own)
    # A row without loss must be the negative of its column.
    lossless = sp.diags_array(1.0 * ((own == 0) & ~support(system.mass)))
    links = -(lossless @ system.A).sign().multiply(system.A.T.sign())
    signs = _agreeing(block([[links, own[:, None]], [own[None], np.ones((1, 1))]], True))
    if (signs > 0).all():
        return system
    return system.replace(E=system.mass, origin=system.origin).rescaled(signs, abs(signs))


def _agreeing(links: Matrix) -> Array:
    """Signs whose products are the entries of `links`, if that can be. The last one is positive."""
    same, opposite, n = links > 0, links < 0, links.shape[0]
    labels = connected_components(block([[same, opposite], [opposite, same]], True), False)[1]
    signs = np.where(labels[:n] <= labels[n:], 1.0, -1.0)
    return np.asarray(signs[:-1] * signs[-1])
