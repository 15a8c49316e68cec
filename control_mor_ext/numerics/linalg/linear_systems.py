"""Linear solves with one matrix, a stack, or many shifts; and the inertia of a symmetric one.

By Sylvester's law, D in H = L D L' has as many negative entries as H has negative eigenvalues.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .matrices import Array, Matrix, count_nonzero, scaled

Solve: TypeAlias = Callable[[Array, str], Array]

_BLOCK = 32
# A solution this many times its right-hand side may have lost digits to the choice of pivots.
_MAGNIFIED = 1e5
# With no diagonal entry below this fraction of its column, pivots can mostly stay on the diagonal.
_STRONG_DIAGONAL = 0.1
# As fractions of its row: a diagonal entry too small to divide by, and what rounding may add to
# one.
_WEAK_DIAGONAL, _ROUNDING = 1e-8, 1e-14
# A negative eigenvalue is rounding below this fraction of the diagonal.
_SEMIDEFINITE = 1e-11


class LU:
    """One LU factorisation of a dense or sparse matrix. Raises LinAlgError if it is singular.

    `pivots` are the rows and the columns of a diagonal block of a sparse matrix, to take first.
    """

    def __init__(self, M: Matrix, pivots: tuple[Array, Array] | None = None) -> None:
        self.dtype, self._sparse = M.dtype, None
        if sp.issparse(M) and M.shape[0]:
            self._sparse = _after_pivots(M, *pivots) if pivots else _sparse_lu(sp.csc_array(M))
        elif M.size:
            *self._dense, singular = la.get_lapack_funcs("getrf", (M,))(M)
            if singular:
                raise np.linalg.LinAlgError("singular matrix")

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """Solve with the matrix or its (unconjugated) transpose."""
        if len(right) == 0:
            return right
        if self._sparse is None:
            return la.lu_solve(self._dense, right, trans=int(transposed), check_finite=False)
        return self._sparse(right.astype(self.dtype), "T" if transposed else "N")


def _sparse_lu(M: Matrix) -> Solve:
    diagonal, largest = np.abs(M.diagonal()), abs(M).max(axis=0).toarray().ravel()
    pattern = M != 0
    mesh_like = (
        (diagonal >= _STRONG_DIAGONAL * largest).all()
        and (pattern != pattern.T).nnz <= 0.5 * pattern.nnz
        and count_nonzero(M, 0).max() + count_nonzero(M, 1).max() < 20 * np.sqrt(M.shape[0])
    )
    if not mesh_like:
        return _factored(M).solve  # type: ignore[no-any-return]
    order, factors = on_the_diagonal(M, _STRONG_DIAGONAL / 10)
    back = np.argsort(order)
    return lambda right, trans: factors.solve(right[order], trans)[back]


def on_the_diagonal(M: Matrix, threshold: float) -> tuple[Array, Any]:
    """A new numbering, and the factors of M in it with the pivots kept on the diagonal.

    This ordering halves the fill, but takes seconds unless neighbours have near numbers.
    """
    order = reverse_cuthill_mckee(sp.csc_array(abs(M) + abs(M.T)), symmetric_mode=True)
    rows, columns = M.nonzero()
    width, least = (
        np.abs(at[rows] - at[columns]).max(initial=0)
        for at in (np.arange(len(order)), np.argsort(order))
    )
    if width <= 2 * least:  # a grid in its own order fills a fifth less
        order = np.arange(len(order))
    options = {"diag_pivot_thresh": threshold, "options": {"SymmetricMode": True}}
    return order, _factored(sp.csc_array(M[order][:, order]), "MMD_AT_PLUS_A", **options)


def _factored(M: Matrix, *ordering: str, **options: Any) -> Any:
    try:
        return splu(M, *ordering, **options)
    except RuntimeError as error:
        if "singular" not in str(error):  # SuperLU has one class for this and a failed allocation
            raise MemoryError(
                f"there is not enough memory to factor a sparse matrix of {M.shape[0]} rows"
            ) from error
        raise np.linalg.LinAlgError("singular matrix") from error


def _after_pivots(M: Matrix, rows: Array, columns: Array) -> Solve:
    """Eliminate a diagonal block by hand. Its columns' equations then stand in for its rows'."""
    others = np.setdiff1d(np.arange(M.shape[0]), np.append(rows, columns))
    equations, unknowns = np.append(columns, others), np.append(rows, others)
    upper, lower = sp.csr_array(M)[rows], sp.csr_array(M)[equations]
    inverse = sp.diags_array(1 / upper[:, columns].diagonal())
    above, below = inverse @ upper[:, unknowns], lower[:, columns] @ inverse
    rest = _sparse_lu(sp.csc_array(lower[:, unknowns] - lower[:, columns] @ above))

    def solve(right: Array, trans: str) -> Array:
        x = np.empty_like(right)
        if trans == "N":
            x[unknowns] = rest(right[equations] - below @ right[rows], trans)
            x[columns] = inverse @ right[rows] - above @ x[unknowns]
        else:
            x[equations] = rest(right[unknowns] - above.T @ right[columns], trans)
            x[rows] = inverse @ right[columns] - below.T @ x[equations]
        return x

    return solve


def solve_stack(matrices: Array, right: Array) -> Array:
    """Solve a stack of systems; a singular one gives NaN."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):  # the same factorisation shows which have a zero pivot
            singular = (np.linalg.slogdet(matrices)[0] == 0)[:, None, None]
        if not singular.any():
            return np.full(right.shape, np.nan, complex)
        regular = np.where(singular, np.eye(matrices.shape[1]), matrices)
        return np.where(singular, complex(np.nan), solve_stack(regular, right))


def solve_refined(matrices: Array, right: Array) -> Array:
    """`solve_stack`, with a step of refinement where the solution is much larger than its cause.

    That makes it as accurate as the entries allow, whatever the units of the rows.
    """
    x = solve_stack(matrices, right)
    if x.size == 0:
        return x
    rates = np.abs(matrices.diagonal(axis1=1, axis2=2)).max(axis=1)
    sizes, drives = (np.abs(M).max(axis=(-2, -1)) for M in (x, right))
    if (large := (sizes * rates > _MAGNIFIED * drives) & (sizes < np.inf)).any():
        x[large] += solve_stack(matrices[large], right[large] - matrices[large] @ x[large])
    return x


def solve_shifted(T: Array, shifts: Array, B: Array) -> Array:
    """(shift I - T)^-1 B for an upper triangular T and all shifts, as an array (n, shifts, m).

    Back substitution runs over all shifts at once, so most of the work is matrix products. B is one
    matrix for all, or has the shape of the result.
    """
    n, m = len(B), B.shape[-1]
    X = B.reshape(n, -1) + 0j if B.ndim == 3 else np.tile(B.astype(complex), (1, len(shifts)))
    each = np.repeat(shifts, m)
    for end in range(n, 0, -_BLOCK):
        start = max(end - _BLOCK, 0)
        X[start:end] += T[start:end, end:] @ X[end:]
        for i in range(end - 1, start - 1, -1):
            X[i] = (X[i] + T[i, i + 1 : end] @ X[i + 1 : end]) / (each - T[i, i])
    return X.reshape(n, len(shifts), m)


def complex_schur(T: Array, U: Array) -> tuple[Array, Array]:
    """The triangular Schur form from a real one, by one rotation for each complex pair.

    The pairs do not overlap, so all turn at once. SciPy's `rsf2csf` takes them one by one.
    """
    T, U, i = T + 0j, U + 0j, np.flatnonzero(np.diag(T, -1))
    half, below = (T[i, i] - T[i + 1, i + 1]) / 2, T[i + 1, i]
    unit = np.maximum(np.abs(half), np.sqrt(np.abs(below)) * np.sqrt(np.abs(T[i, i + 1])))
    unit = np.where(unit > 0, unit, 1)
    root = half + unit * np.sqrt((half / unit) ** 2 + below / unit * (T[i, i + 1] / unit))
    c, s = np.array([root, below]) / np.hypot(np.abs(root), np.abs(below))
    for M, first, second in ((T.T, c.conj(), s.conj()), (T, c, s), (U, c, s)):
        left, right = M[:, i], M[:, i + 1]
        M[:, i], M[:, i + 1] = (
            left * first + right * second,
            right * first.conj() - left * second.conj(),
        )
    return np.triu(T), U


def chunks(count: int, entries_each: int) -> list[slice]:
    """Slices over `count` items that keep a batch within a few dozen megabytes."""
    step = max(1, 1_000_000 // max(entries_each, 1))
    return [slice(start, start + step) for start in range(0, count, step)]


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
