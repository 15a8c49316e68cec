"""The signs of the eigenvalues of a sparse symmetric matrix, by Sylvester's law of inertia.

In H = L D L', the diagonal matrix D has as many negative entries as H has negative eigenvalues.
"""

import numpy as np
import scipy.sparse as sp

from .linear_systems import on_the_diagonal
from .matrices import Array, Matrix, count_nonzero, scaled

# As fractions of its row: a diagonal entry too small to divide by, and what rounding may add to
# one.
_WEAK_DIAGONAL, _ROUNDING = 1e-8, 1e-14
# A negative eigenvalue is rounding below this fraction of the diagonal.
_SEMIDEFINITE = 1e-11


class LDL:
    """The factors of a symmetric matrix. Raises LinAlgError if a pivot is zero."""

    def __init__(self, H: Matrix) -> None:
        self._order, self._factors = on_the_diagonal(sp.csc_array(H), 0.0)
        if (self._factors.perm_r != self._factors.perm_c).any():
            raise np.linalg.LinAlgError("a pivot is zero")
        self._back = np.argsort(self._order)
        self.negative = np.flatnonzero(self._factors.U.diagonal() <= 0)

    def solve(self, right: Array) -> Array:
        """Solve with the matrix."""
        return np.asarray(self._factors.solve(right[self._order])[self._back])

    def negative_columns(self) -> Array:
        """Those of L whose pivots are negative."""
        columns = self._factors.L[:, self.negative].toarray()
        return np.asarray(columns[self._factors.perm_r][self._back])


def negative_directions(H: Matrix, most: int) -> Array | None:
    """Columns, none if H is positive definite, that see every x with x'Hx <= 0.

    None if there are more than `most`.
    """
    sizes = np.ravel(abs(H).sum(axis=1))
    sizes = np.where(sizes > 0, sizes, sizes.max(initial=0) or 1.0)
    # Lowering H errs on the safe side. It keeps rounding, and a zero diagonal, from the pivots.
    lowered = np.where(H.diagonal() > _WEAK_DIAGONAL * sizes, _ROUNDING, 1) * sizes
    try:
        factors = LDL(H - sp.diags_array(lowered))
    except np.linalg.LinAlgError:
        return None
    return None if len(factors.negative) > most else factors.negative_columns()


def is_definite(H: Matrix, slack: float = 0.0) -> bool:
    """Whether H plus `slack` times its diagonal is positive definite, in any units."""
    H = sp.csc_array(H)
    if not ((diagonal := H.diagonal()) > 0).all():
        return False
    if H.count_nonzero() == len(diagonal):
        return True
    unit = scaled(H, diagonal**-0.5, diagonal**-0.5) + slack * sp.eye_array(len(diagonal))
    return negative_directions(unit, 0) is not None


def is_semidefinite(H: Matrix) -> bool:
    """Whether H has no negative eigenvalue, beyond rounding."""
    return is_definite(on_its_support(H), _SEMIDEFINITE)


def support(H: Matrix) -> Array:
    """A mask of the rows of H that are not zero."""
    return count_nonzero(H, 1) > 0


def on_its_support(H: Matrix) -> Matrix:
    """H without the rows and columns that are zero."""
    own = np.flatnonzero(support(H))
    return H[own][:, own]


def are_forced_to_zero(pattern: Matrix, decisive: Matrix, zero: Array) -> bool:
    """Whether all unknowns of homogeneous equations vanish, if those in the mask `zero` do.

    An equation with one unknown left forces it to zero, if its coefficient is `decisive`: one that
    cannot vanish. That settles chains and ladders, and proves nothing when it fails.
    """
    by_row, by_column = sp.csr_array(pattern != 0), sp.csc_array(pattern != 0)
    sure = set(zip(*(index.tolist() for index in decisive.nonzero()), strict=True))
    unknown = ~zero
    left, last = by_row @ (1 * unknown), by_row @ (np.arange(len(zero)) * unknown)
    ready = np.flatnonzero(left == 1).tolist()
    while ready:
        if left[row := ready.pop()] == 1 and (row, column := int(last[row])) in sure:
            rows = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]]
            unknown[column] = False
            left[rows] -= 1
            last[rows] -= column
            ready += rows[left[rows] == 1].tolist()
    return not unknown.any()
