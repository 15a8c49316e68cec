"""Small operations that treat dense and sparse matrices alike."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import shortest_path

from ... import limits

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # an Array or a SciPy sparse array

EPS, SMALLEST = float(np.finfo(float).eps), float(np.finfo(float).tiny)


def dense(M: Matrix) -> Array:
    """M as an array."""
    return M if isinstance(M, np.ndarray) or not sp.issparse(M) else M.toarray()


def stored(M: Matrix, sparse: bool) -> Matrix:
    """M in the given storage."""
    return sp.csc_array(M) if sparse else dense(M)


def identity(n: int, sparse: bool = False) -> Matrix:
    """The identity in the given storage."""
    return sp.eye_array(n, format="csc") if sparse else np.eye(n)


def zeros(rows: int, columns: int, sparse: bool = False) -> Matrix:
    """The zero matrix in the given storage."""
    return sp.csc_array((rows, columns)) if sparse else np.zeros((rows, columns))


def block(rows: Sequence[Sequence[Matrix]], sparse: bool = False) -> Matrix:
    """A block matrix in the given storage."""
    blocks = [[stored(M, sparse) for M in row] for row in rows]
    if sparse:
        return sp.block_array(blocks, format="csc")
    return np.concatenate([np.concatenate(row, axis=1) for row in blocks])  # np.block is slow


def block_diagonal(blocks: Sequence[Matrix], sparse: bool = False) -> Matrix:
    """A block-diagonal matrix in the given storage."""
    if not blocks:
        return zeros(0, 0, sparse)
    if sparse:
        return sp.csc_array(sp.block_diag(list(map(sp.csc_array, blocks))))
    # For the small blocks of everyday algebra, SciPy's own takes twenty times as long.
    parts = list(map(dense, blocks))
    rows, columns = zip(*[M.shape for M in parts], strict=True)
    whole = np.zeros((sum(rows), sum(columns)), np.result_type(*parts))
    row = column = 0
    for M in parts:
        whole[row : row + len(M), column : column + M.shape[1]] = M
        row, column = row + len(M), column + M.shape[1]
    return whole


def count_nonzero(M: Matrix, axis: int) -> Array:
    """The number of nonzero entries in each column (axis 0) or row (axis 1)."""
    return np.asarray((M != 0).sum(axis=axis)).ravel()


def scaled(M: Matrix, rows: Array, columns: Array) -> Matrix:
    """diag(rows) M diag(columns)."""
    if not isinstance(M, np.ndarray):
        return sp.csc_array(M.multiply(rows[:, None]).multiply(columns[None, :]))
    return rows[:, None] * M * columns


def cancelling_product(left: Matrix, right: Matrix, fraction: float = 100 * EPS) -> Matrix:
    """The matrix product, with an exact zero for each sum that is below a fraction of its terms."""
    product = left @ right
    kept = abs(product) > fraction * (abs(left) @ abs(right))
    return product.multiply(kept) if sp.issparse(product) else np.where(kept, product, 0.0)


def embedded(M: Array, rows: Array, count: int) -> Array:
    """A matrix of `count` rows that is M in the given ones, and zero elsewhere."""
    whole = np.zeros((count, M.shape[1]))
    whole[rows] = M
    return whole


def distinct(values: Array) -> Array:
    """Each value once, in the order of first appearance."""
    return np.array(list(dict.fromkeys(values)))


def geometric(low: float, high: float, count: int) -> Array:
    """`numpy.geomspace` of two or more positive numbers, at a tenth of its cost."""
    fractions = np.arange(count) / (count - 1)
    return np.asarray(low ** (1 - fractions) * high**fractions)


def symmetric(M: Array) -> Array:
    """The symmetric part of M."""
    return (M + M.T) / 2


def is_symmetric(M: Matrix, fraction: float) -> bool:
    """Whether M differs from its transpose by at most a fraction of its rows and columns.

    Judged by the largest entry, one stiff support would make any matrix symmetric.
    """
    if M.shape[0] == 0:
        return True
    sizes = np.ravel(dense((abs(M) + abs(M.T)).max(axis=1))) / 2
    units = np.where(sizes > 0, sizes, 1) ** -0.5
    return bool(abs(scaled(M - M.T, units, units)).max() <= fraction)


def row_lengths(M: Array) -> Array:
    """The Euclidean length of each row of a real matrix."""
    return np.asarray(np.sqrt(np.vecdot(M, M)))


def norm1(M: Array) -> float:
    """The largest absolute sum of a column; zero for an empty matrix."""
    return float(np.abs(M).sum(axis=0).max(initial=0))


def norm2(M: Array) -> float:
    """The largest singular value; zero for an empty matrix."""
    return float(np.linalg.norm(M, 2)) if M.size else 0.0


def gains(responses: Array) -> Array:
    """The largest singular value of each matrix in a stack; inf where one is not finite."""
    if responses.shape[1:] == (1, 1):
        return np.fmin(np.abs(responses[:, 0, 0]), np.inf)
    finite = np.asarray(np.isfinite(responses).all(axis=(1, 2)))
    if not finite.all():
        return np.where(finite, gains(np.where(finite[:, None, None], responses, 0)), np.inf)
    if min(responses.shape[1:]) <= 1:
        return np.asarray(np.hypot.reduce(np.abs(responses), axis=(1, 2), initial=0.0))
    if responses.shape[1:] == (2, 2):
        return _gains_of_two_by_two(responses)
    return np.linalg.svd(responses, compute_uv=False)[:, 0]


def _gains_of_two_by_two(M: Array) -> Array:
    """The root of the larger eigenvalue of M M^H, in a form in which nothing cancels."""
    sizes = np.abs(M).max(axis=(1, 2), initial=SMALLEST)
    M = M / sizes[:, None, None]
    top, bottom = (np.abs(M) ** 2).sum(axis=2).T / 2
    coupling = np.abs((M[:, 0] * M[:, 1].conj()).sum(axis=1))
    return np.asarray(sizes * np.sqrt(top + bottom + np.hypot(top - bottom, coupling)))


def spectral_radius(M: Array) -> Array:
    """The largest modulus of an eigenvalue, for one matrix or a stack."""
    return np.abs(np.linalg.eigvals(M)).max(axis=-1, initial=0.0)


def psd_factor(P: Array, floor: float = 0.0) -> Array:
    """S with S S' = P, for a positive semidefinite P. If P is singular, `floor` bounds it below."""
    try:
        return np.linalg.cholesky(P)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(P)
        return vectors * np.sqrt(np.maximum(values, floor))


def compact_factor(M: Array) -> Array:
    """A factor of M M' with no more columns than rows."""
    return np.transpose(np.linalg.qr(M.T, mode="r"))


def is_positive_definite(M: Array) -> bool:
    """Whether the symmetric matrix M has a Cholesky factor."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(M)).all())
    except np.linalg.LinAlgError:
        return False


def new_directions(basis: Array, vectors: Array, threshold: float, fraction: float = 0.0) -> Array:
    """Orthonormal directions in which `vectors` leave the span of `basis` by over `threshold`.

    They must also leave it by over `fraction` of the farthest.
    """
    remainder = vectors - basis @ (basis.T @ vectors)
    remainder -= basis @ (basis.T @ remainder)
    directions, sizes, _ = np.linalg.svd(remainder, full_matrices=False)
    directions = directions[:, sizes > max(threshold, fraction * sizes.max(initial=0))][
        :, : len(basis) - basis.shape[1]
    ]
    # Normalising a small remainder magnifies what rounding left of the old directions.
    return np.linalg.qr(directions - basis @ (basis.T @ directions))[0]


def unit_columns(M: Array) -> Array:
    """The nonzero columns of M, each scaled to length one."""
    peaks = np.abs(M).max(axis=0, initial=0.0)
    M = M[:, peaks > 0] / peaks[peaks > 0]
    return M / np.linalg.norm(M, axis=0)


def independent_columns(M: Array, threshold: float = 1e-10) -> Array:
    """An orthonormal basis of the columns, as sums of them, so that small rows stay small."""
    M = unit_columns(M)
    for _ in range(2):
        _, sizes, turn = np.linalg.svd(np.linalg.qr(M, mode="r"), full_matrices=False)
        M = M @ (turn[sizes > threshold].T / sizes[sizes > threshold])
    return M


def orthonormal_by_group(M: Array, groups: list[Array]) -> Array:
    """An orthonormal basis of columns that each lie in one group of rows, group by group."""
    parts = (np.linalg.qr(M[own][:, M[own].any(axis=0)])[0] for own in groups)
    return np.hstack([embedded(part, own, len(M)) for part, own in zip(parts, groups, strict=True)])


def paths(links: Array) -> Array:
    """Whether any chain of links, or none, leads from one signal to another."""
    if len(links) > limits.SMALL and links.mean() < 0.5:
        return np.isfinite(shortest_path(sp.csr_array(links), "D", unweighted=True))
    reached = links | np.eye(len(links), dtype=bool)  # for these, a few products are faster
    while ((further := (1.0 * reached) @ reached > 0) != reached).any():
        reached = further
    return reached
