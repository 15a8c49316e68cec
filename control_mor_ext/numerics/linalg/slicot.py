"""Calling SLICOT safely, checking its solutions, and its routines beside Lyapunov's and Riccati's.

Slycot overwrites Fortran-ordered arguments, even read-only ones, so it is only given copies.

An error bound is only as good as its Gramians. Each check multiplies the residual by a few fixed
vectors, so it costs O(n^2) beside the O(n^3) of the solution.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg as la

from .matrices import SMALLEST, Array, norm1, norm2, row_lengths

# Stable solvers leave some 1e-15 of the terms of an equation. Above the first fraction another
# solver gets its turn, and above the second a solution is of no use.
_SOUND_RESIDUAL, _LARGEST_RESIDUAL = 1e-13, 1e-9
# A row this far below the largest is judged at that size: it may hold nothing but rounding.
_SMALLEST_ROW = 1e-4


@contextmanager
def slicot() -> Iterator[Any]:
    """Slycot, with its failures turned into LinAlgError."""
    import slycot
    from slycot.exceptions import SlycotError, SlycotWarning

    try:
        yield slycot
    except (SlycotError, SlycotWarning) as error:
        raise np.linalg.LinAlgError("the equation is singular to rounding") from error


def own_copy(M: Array) -> Array:
    """A copy that Slycot may overwrite."""
    return np.array(M, dtype=float, order="F")


def sylvester(left: Array, right: Array, target: Array) -> Array:
    """X with left X - X right = target."""
    with slicot() as slycot:
        return np.asarray(slycot.sb04md(*target.shape, *map(own_copy, (left, -right, target))))


def invariant_zeros(A: Array, B: Array, C: Array, D: Array) -> Array:
    """The finite invariant zeros of a system of any shape."""
    if len(A) == 0:
        return np.zeros(0, complex)
    (p, m), n = D.shape, len(A)
    with slicot() as slycot:
        out = slycot.ab08nd(
            n, m, p, *map(own_copy, (A, B, C, D)), equil="S", ldwork=8 * (n + m + p) + 16
        )
    count = out[0]
    values = la.eigvals(out[8][:count, :count], out[9][:count, :count]) if count else np.zeros(0)
    return values[np.isfinite(values)].astype(complex)


def linf_norm(A: Array, B: Array, C: Array, D: Array, discrete: bool, tolerance: float) -> float:
    """A value that the peak gain reaches, and exceeds by at most twice the fraction `tolerance`."""
    if len(A) == 0:
        return norm2(D)
    (p, m), matrices = D.shape, map(own_copy, (A, np.eye(len(A)), B, C, D))
    with slicot() as slycot:
        timebase = "D" if discrete else "C"
        return float(slycot.ab13dd(timebase, "I", "S", "D", len(A), m, p, *matrices, tolerance)[0])


def central_controller(
    plant: tuple[Array, ...], shape: tuple[int, int], gamma: float, discrete: bool
) -> tuple[Array, ...]:
    """Glover and Doyle's controller of a shape, which keeps a peak below `gamma` if any can."""
    with slicot() as slycot:
        sizes = len(plant[0]), *plant[3].shape[::-1], *shape
        solve = slycot.sb10dd if discrete else slycot.sb10fd
        return tuple(solve(*sizes, gamma, *map(own_copy, plant))[-5:-1])


def complex_mu(values: Array) -> Array:
    """The upper bound on the structured singular value of each matrix, for complex scalars."""
    if (m := values.shape[1]) == 1:
        return np.abs(values).ravel()
    with slicot() as slycot:
        blocks = np.ones(m, int), np.full(m, 2)
        return np.array([slycot.ab13md(np.array(M, order="F"), *blocks)[0] for M in values])


class ResidualError(np.linalg.LinAlgError):
    """A solver returned something that does not satisfy its equation."""


def best_solution(
    solvers: Iterable[Callable[[], Array]], residual: Callable[[Array], float], name: str
) -> Array:
    """The first sound solution of an equation; else the best, unless that is of no use."""
    found = []
    for solver in solvers:
        with suppress(np.linalg.LinAlgError):
            if (size := residual(solution := solver())) <= _SOUND_RESIDUAL:
                return solution
            found += [(size, solution)] * (size <= _LARGEST_RESIDUAL)
    if not found:
        raise ResidualError(f"the solution of a {name} equation failed its check")
    return min(found, key=lambda pair: pair[0])[1]


def gramian_residual(A: Array, B: Array, S: Array, discrete: bool) -> float:
    """That of P = S S' in A P + P A' + B B' = 0, or in A P A' - P + B B' = 0."""
    rows, drives = _floored(row_lengths(S)), row_lengths(B)
    moved = np.abs(A) @ rows + discrete * rows
    # The first weights show a fault in the fast states, and the second in the slow ones.
    probes = np.concatenate([_probes(len(A)) / sizes[:, None] for sizes in (rows, moved)], axis=1)
    plain, turned = S @ (S.T @ probes), S @ (S.T @ (A.T @ probes))
    residual = (A @ turned - plain if discrete else A @ plain + turned) + B @ (B.T @ probes)
    left = np.array([moved, rows, drives])
    right = left if discrete else left[[1, 0, 2]]
    return _fraction(residual, left.T @ (right @ np.abs(probes)))


def sylvester_residual(left: Array, right: Array, X: Array, target: Array) -> float:
    """That of left X - X right = target."""
    probes = _probes(len(right))
    residual = left @ (X @ probes) - X @ (right @ probes) - target @ probes
    return _fraction(residual, (_size(left) + _size(right)) * _size(X) + _size(target))


def solves_lyapunov(A: Array, W: Array, X: Array, discrete: bool) -> bool:
    """Whether A X + X A' + W = 0, or A X A' - X + W = 0."""
    if not discrete:
        return sylvester_residual(A, -A.T, X, -W) <= _LARGEST_RESIDUAL
    probes = _probes(len(A))
    residual = A @ (X @ (A.T @ probes)) - X @ probes + W @ probes
    terms = (_size(A) * _size(A.T) + 1) * _size(X) + _size(W)
    return _fraction(residual, terms) <= _LARGEST_RESIDUAL


@lru_cache(8)
def _probes(n: int) -> Array:
    """Two vectors without a pattern that a model could share."""
    return np.cos(np.outer(np.arange(1, n + 1) ** 2, [1, np.sqrt(2)]))


def _size(M: Array) -> float:
    return norm1(M.T)


def _floored(sizes: Array) -> Array:
    return sizes + (_SMALLEST_ROW * sizes.max() or 1.0)


def _fraction(residual: Array, terms: Array | float) -> float:
    """The largest entry of a residual over the terms that it sums."""
    with np.errstate(invalid="ignore"):
        return float((np.abs(residual) / np.maximum(terms, SMALLEST)).max(initial=0))
