"""Checks that a library really solved the matrix equation that it was given.

An error bound is only as good as its Gramians. Each check multiplies the residual by a few fixed
vectors, so it costs O(n^2) beside the O(n^3) of the solution.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache

import numpy as np

from .matrices import Array

# Stable solvers leave some 1e-15 of the terms of an equation. Above the first fraction another
# solver gets its turn, and above the second a solution is of no use.
_SOUND_RESIDUAL, _LARGEST_RESIDUAL = 1e-13, 1e-9
# A row this far below the largest is judged at that size: it may hold nothing but rounding.
_SMALLEST_ROW = 1e-4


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
    rows, drives, size = _floored(np.linalg.norm(S, axis=1)), np.linalg.norm(B, axis=1), np.abs(A)
    moved = size @ rows + discrete * rows
    # The first weights show a fault in the fast states, and the second in the slow ones.
    probes = np.hstack([_probes(len(A)) / weights[:, None] for weights in (rows, moved)])
    plain, turned = S @ (S.T @ probes), S @ (S.T @ (A.T @ probes))
    residual = (A @ turned - plain if discrete else A @ plain + turned) + B @ (B.T @ probes)
    pairs = (moved, moved if discrete else rows), (rows, rows if discrete else moved)
    terms = sum(np.outer(a, b @ np.abs(probes)) for a, b in (*pairs, (drives, drives)))
    return _fraction(residual, terms)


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
    return float(np.abs(M).sum(axis=1).max(initial=0))


def _floored(sizes: Array) -> Array:
    return sizes + (_SMALLEST_ROW * sizes.max() or 1.0)


def _fraction(residual: Array, terms: Array | float) -> float:
    """The largest entry of a residual over the terms that it sums."""
    with np.errstate(invalid="ignore"):
        return float(np.max(np.abs(residual) / np.maximum(terms, np.finfo(float).tiny), initial=0))
