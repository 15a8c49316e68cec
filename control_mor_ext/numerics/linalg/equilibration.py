"""Diagonal scalings. They are powers of two, so applying one rounds nothing.

Equilibration finds r and c for which the rows and columns of diag(r) M diag(c) have equal sums.
Balancing finds the d that makes the norm of diag(d)^-1 A diag(d) least.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ... import limits
from .matrices import EPS, Array, Matrix, paths, scaled

_WIDEST_DECADES = 100
_EVEN = np.exp(0.04)
# An inverse with a reciprocal condition number below this has under three digits.
_SAFELY_INVERTIBLE = 1e-13


def power_of_two(values: Array | float) -> Array:
    """The powers of two nearest to `values`; one in place of zero."""
    return np.exp2(np.round(np.log2(np.where(np.asarray(values) > 0, values, 1.0))))


def equilibrate(M: Matrix, sweeps: int = 40) -> tuple[Array, Array]:
    """Row and column factors that even out the absolute sums of M; equal if abs(M) is symmetric."""
    size, factors, sums = abs(M), np.ones(sum(M.shape)), np.empty(sum(M.shape))
    (rows, columns), (by_row, by_column) = (
        (v[: M.shape[0]], v[M.shape[0] :]) for v in (factors, sums)
    )
    turned, aspect = size.T, max(M.shape[0], 1) / max(M.shape[1], 1)
    for _ in range(sweeps if factors.size else 0):  # in place, since most matrices are tiny
        by_row[:], by_column[:] = size @ columns, turned @ rows / aspect
        sums *= factors
        sums[~(sums > 0)] = 1
        factors /= np.sqrt(sums)
        if sums.max() < _EVEN and sums.min() > 1 / _EVEN:
            break
    return power_of_two(rows), power_of_two(columns)


def equilibrate_pencil(A: Matrix, E: Matrix) -> tuple[Array, Array]:
    """Row and column factors for sE - A that do not depend on the unit of time."""
    return equilibrate(abs(A) / _typical_entry(A) + abs(E) / _typical_entry(E))


def is_invertible(M: Array, rcond: float = _SAFELY_INVERTIBLE) -> bool:
    """Whether M is safely invertible, whatever the units of its rows and columns."""
    if M.size <= 1:
        return bool(np.isfinite(M).all() and M.all())
    even = scaled(M, *equilibrate(M))
    lu, _, singular = la.lapack.dgetrf(even)
    return not singular and la.lapack.dgecon(lu, np.linalg.norm(even, 1))[0] > rcond


def solve_equilibrated(M: Array, right: Array) -> Array:
    """Solve M X = right, pivoting as if M were well scaled."""
    rows, columns = equilibrate(M)
    return columns[:, None] * np.linalg.solve(scaled(M, rows, columns), rows[:, None] * right)


def balance_states(A: Matrix, B: Array, C: Array) -> Array:
    """The d that evens out the rows and columns of (A, B, C) under x -> diag(d) x."""
    if A.shape[0] == 0:
        return np.ones(0)
    if sp.issparse(A):
        return _balance_sparse(A)
    d = _balance(A)
    n = len(A)
    graph = np.zeros((n + 1, n + 1))
    # Inputs and outputs form one more node, tied in as strongly as the states are to each other.
    # Without it, states that A does not couple both ways would keep their arbitrary units.
    rate = np.abs(scaled(A, 1 / d, d)).max() or 1.0
    b, c = np.abs(B).max(axis=1, initial=0), np.abs(C).max(axis=0, initial=0)
    # If no path leads from the inputs to the outputs, that node would pull the units apart.
    if not _has_path(A, b, c):
        return d * _dead_end_factors(scaled(A, 1 / d, d), b / d, c * d, rate)
    for _ in range(12):
        graph[:n, :n] = scaled(A, 1 / d, d)
        graph[:n, n] = b / d / ((b / d).max() or 1.0) * rate
        graph[n, :n] = c * d / ((c * d).max() or 1.0) * rate
        # Without that node, only the diagonal keeps a tiny entry from setting the units.
        np.fill_diagonal(graph, 0 if b.any() and c.any() else np.diag(graph))
        step = _gebal(graph)[:n]
        if np.ptp(np.log10(d) + np.log10(step)) > _WIDEST_DECADES:
            break  # a group of states that is only fed, or only feeds, has no best unit
        d = d * step
        if step.max() <= 4 * step.min():
            break
    if b.any() and c.any():
        d = d * power_of_two(np.sqrt((b / d).max()) / np.sqrt((c * d).max()))
    return d * _dead_end_factors(scaled(A, 1 / d, d), b / d, c * d, rate)


def _has_path(A: Array, b: Array, c: Array) -> bool:
    """Whether the inputs reach the outputs, or one of the two is missing."""
    reached = b > 0
    while b.any() and c.any() and not c[reached].any():
        if ((further := reached | A[:, reached].any(axis=1)) == reached).all():
            return False
        reached = further
    return True


def _dead_end_factors(A: Array, b: Array, c: Array, rate: float) -> Array:
    """Shrink the couplings of states that feed nothing, or that nothing feeds."""
    coupling = np.abs(A - np.diag(np.diag(A))) / rate
    fed, feeds = coupling.max(axis=1), coupling.max(axis=0)
    live_b, live_c = b[(feeds > 0) | (c > 0)], c[(fed > 0) | (b > 0)]
    fed = np.maximum(fed, b / (live_b.max(initial=0) or np.inf))
    feeds = np.maximum(feeds, c / (live_c.max(initial=0) or np.inf))
    factors = np.where((feeds == 0) & (c == 0), np.maximum(fed, 1), 1.0)
    return power_of_two(np.where((fed == 0) & (b == 0), 1 / np.maximum(feeds, 1), factors))


def _gebal(A: Array) -> Array:
    return la.lapack.dgebal(A, scale=1, permute=0)[3]


def _balance(A: Array) -> Array:
    """LAPACK's balancing, finished by Newton's method for a small matrix.

    LAPACK looks at one state at a time, so it takes a long chain of equal entries, as in a
    companion matrix, for balanced even where the whole chain is many decades too strong.
    """
    d = _gebal(A)
    if len(A) > limits.SCALED_BY_STATE or not A.any():
        return d
    reached = paths(A != 0)
    sizes = np.abs(scaled(A, 1 / d, d)) * (reached & reached.T)  # only cycles have an optimum
    with np.errstate(divide="ignore"):
        logs, x = 2 * np.log(sizes / (sizes.max() or 1)), np.zeros(len(A))
    for _ in range(200):
        squares = np.exp(logs + 2 * (x - x[:, None]))
        links = squares + squares.T
        degrees = links.sum(axis=1)
        laplacian = np.diag(degrees * (1 + 1e-9) + (degrees == 0)) - links
        step = np.linalg.solve(laplacian, squares.sum(axis=1) - squares.sum(axis=0)) / 2
        with np.errstate(over="ignore"):
            after = np.exp(logs + 2 * (x + step - (x + step)[:, None])).sum()
        if not after < 0.95 * squares.sum():
            break
        x += step
    return d * power_of_two(np.exp(x - x.mean()))


def _balance_sparse(A: Matrix, sweeps: int = 200) -> Array:
    """Osborne's balancing, with all states updated at once."""
    size = abs(A)
    d = np.ones(A.shape[0])
    for _ in range(sweeps):
        fed, feeds = (size @ d) / d, (size.T @ (1 / d)) * d
        coupled = (fed > 0) & (feeds > 0)
        step = np.divide(fed, feeds, out=np.ones_like(d), where=coupled) ** (1 / 3)
        if np.abs(np.log(step)).max() < 0.1:
            break
        d *= step
    # A mild scaling gains nothing, and would spoil a symmetry that keeps projections stable.
    return power_of_two(d) if d.max() > 100 * d.min() else np.ones_like(d)


def _typical_entry(M: Matrix) -> float:
    entries = np.abs(M.data if sp.issparse(M) else M)
    entries = entries[entries > 0]
    return float(np.exp(np.log(entries).mean())) if entries.size else 1.0


def row_basis(M: Array, tolerance: float = 0.0) -> tuple[Array, Array]:
    """Indices of independent rows of M, and T with M = T @ M[indices] up to rounding."""
    if not M.any():
        return np.zeros(0, int), np.zeros((len(M), 0))
    if len(M) == 1:
        return np.zeros(1, int), np.ones((1, 1))
    rows, columns = equilibrate(M)
    R, order = la.qr(scaled(M, rows, columns).T, mode="r", pivoting=True)
    pivots = np.abs(np.diag(R))
    rank = int((pivots > max(tolerance, 16 * np.sqrt(min(M.shape)) * EPS) * pivots[0]).sum())
    T = np.empty((len(M), rank))
    T[order] = np.vstack([np.eye(rank), la.solve_triangular(R[:rank, :rank], R[:rank, rank:]).T])
    return order[:rank], scaled(T, 1 / rows, rows[order[:rank]])
