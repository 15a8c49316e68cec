"""Linear solves with one matrix, a stack of matrices, or one matrix and many shifts."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .matrices import Array, Matrix, count_nonzero

_BLOCK = 32


class LU:
    """One LU factorisation of a dense or sparse matrix. Raises LinAlgError if it is singular."""

    def __init__(self, M: Matrix) -> None:
        self.dtype = M.dtype
        self._sparse = _sparse_lu(sp.csc_array(M)) if sp.issparse(M) and M.shape[0] else None
        if self._sparse is None and M.size:
            *self._dense, singular = la.get_lapack_funcs("getrf", (M,))(M)
            if singular:
                raise np.linalg.LinAlgError("singular matrix")

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """Solve with the matrix or its (unconjugated) transpose."""
        if len(right) == 0:
            return right
        if self._sparse is None:
            return la.lu_solve(self._dense, right, trans=int(transposed), check_finite=False)
        return self._sparse.solve(right.astype(self.dtype), "T" if transposed else "N")


def _sparse_lu(M: Matrix) -> Any:
    diagonal, largest = np.abs(M.diagonal()), abs(M).max(axis=0).toarray().ravel()
    pattern = M != 0
    mesh_like = (
        (diagonal >= 0.1 * largest).all()
        and (pattern != pattern.T).nnz <= 0.5 * pattern.nnz
        and count_nonzero(M, 0).max() + count_nonzero(M, 1).max() < 20 * np.sqrt(M.shape[0])
    )
    try:
        if mesh_like:  # pivots can stay on the diagonal, where this ordering halves the fill
            return splu(M, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
        return splu(M)
    except RuntimeError as error:
        raise np.linalg.LinAlgError("singular matrix") from error


def solve_stack(matrices: Array, right: Array) -> Array:
    """Solve a stack of systems; a singular one gives NaN."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(right.shape, np.nan, complex)
        half = len(matrices) // 2
        parts = (slice(half), slice(half, None))
        return np.concatenate([solve_stack(matrices[part], right[part]) for part in parts])


def solve_shifted(T: Array, shifts: Array, B: Array) -> Array:
    """(shift I - T)^-1 B for an upper triangular T and all shifts, as an array (n, shifts, m).

    Back substitution runs over all shifts at once, so most of the work is matrix products.
    """
    n, m = B.shape
    X = np.tile(B.astype(complex), (1, len(shifts)))
    each = np.repeat(shifts, m)
    for end in range(n, 0, -_BLOCK):
        start = max(end - _BLOCK, 0)
        X[start:end] += T[start:end, end:] @ X[end:]
        for i in range(end - 1, start - 1, -1):
            X[i] = (X[i] + T[i, i + 1 : end] @ X[i + 1 : end]) / (each - T[i, i])
    return X.reshape(n, len(shifts), m)


def complex_schur(A: Array) -> tuple[Array, Array]:
    """T and U with A = U T U^H, T triangular. The real form is the faster way to it."""
    return la.rsf2csf(*la.schur(A)) if A.size else (A + 0j, A + 0j)


def chunks(count: int, entries_each: int) -> list[slice]:
    """Slices over `count` items that keep a batch within a few dozen megabytes."""
    step = max(1, 1_000_000 // max(entries_each, 1))
    return [slice(start, start + step) for start in range(0, count, step)]
