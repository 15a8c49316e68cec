"""Blocks of a discrete model whose poles all lie near z = 1.

In companion form A - I has entries of size one, however slow the block is, and no scaling shrinks
them. Along a chain of such blocks, rounding then grows by decades at each link. In a triangular
form, scaling makes A - I as small as its eigenvalues.
"""

import numpy as np

from ... import limits
from ...numerics.linalg.matrices import Array, norm2, spectral_radius
from ...numerics.linalg.scaling.equilibration import balance_states
from ...numerics.linalg.spectral.spectrum import (
    BOUNDARY,
    exact_integrators,
    schur_eigenvalues,
    sides,
)
from ...numerics.linalg.triangular_form import TriangularForm, schur
from ..base.form import Realization

# A block is worth a change if A - I is so many times larger than its eigenvalues.
_WORTH_A_CHANGE = 10


def with_triangular_blocks(system: Realization) -> Realization:
    """A dense system without E in which each such block of A is triangular, by itself."""
    if not system.discrete or system.n < 2:
        return system
    one, none = np.eye(system.n), np.zeros((system.n, 0))
    d = balance_states(np.abs(system.A - one), none, none.T)
    even = system.rescaled(1 / d, d)
    # A slow loop round some blocks has weak links once it is balanced, and does not join them.
    V, forms = one.copy(), []
    for own in TriangularForm.of(np.abs(even.A) > 1 / _WORTH_A_CHANGE).members:
        square = np.ix_(own, own)
        if 1 < len(own) <= limits.TINY and (form := _triangular(even.A[square])):
            V[square] = form[1]
            forms.append((square, form[0]))
    if not forms:
        return system
    A = V.T @ even.A @ V
    for square, T in forms:
        A[square] = T
    return even.project(V, V, True, A)


def _triangular(block: Array) -> tuple[Array, Array] | None:
    """T = V' block V, and the orthogonal V; None if that is of no use."""
    shifted = block - np.eye(len(block))
    if norm2(shifted) < _WORTH_A_CHANGE * spectral_radius(shifted):
        return None
    exact, U = exact_integrators(block, 1.0, norm2(block))
    T, Z = schur(exact)
    # Scaling would part other repeated poles on the boundary, as rounding has split them.
    if (schur_eigenvalues(T)[sides(T, True) == BOUNDARY] != 1).any():
        return None
    return T, U @ Z
