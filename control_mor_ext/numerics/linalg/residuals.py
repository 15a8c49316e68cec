"""Checks that a library really solved the matrix equation that it was given.

An error bound is only as good as its Gramians. Each check multiplies the residual by a few fixed
vectors, so it costs O(n^2) beside the O(n^3) of the solution.
"""

import numpy as np

from .matrices import Array

# Stable solvers leave some 1e-15 of the terms of an equation, and faults leave over 1e-3.
_LARGEST_RESIDUAL = 1e-9
# A row this far below the largest is judged at that size: it may hold nothing but rounding.
_SMALLEST_ROW = 1e-4


class ResidualError(np.linalg.LinAlgError):
    """A solver returned something that does not satisfy its equation."""


def check_gramian_factor(A: Array, B: Array, S: Array, discrete: bool) -> None:
    """Raise unless P = S S' solves A P + P A' + B B' = 0, or A P A' - P + B B' = 0."""
    rows, drives, size = _floored(np.linalg.norm(S, axis=1)), np.linalg.norm(B, axis=1), np.abs(A)
    moved = size @ rows + discrete * rows
    # The first weights show a fault in the fast states, and the second in the slow ones.
    probes = np.hstack([_probes(len(A)) / weights[:, None] for weights in (rows, moved)])
    plain, turned = S @ (S.T @ probes), S @ (S.T @ (A.T @ probes))
    residual = (A @ turned - plain if discrete else A @ plain + turned) + B @ (B.T @ probes)
    pairs = (moved, moved if discrete else rows), (rows, rows if discrete else moved)
    terms = sum(np.outer(a, b @ np.abs(probes)) for a, b in (*pairs, (drives, drives)))
    _require_small(residual, terms, "Lyapunov")


def check_sylvester(left: Array, right: Array, X: Array, target: Array) -> None:
    """Raise unless left X - X right = target."""
    probes = _probes(len(right))
    residual = left @ (X @ probes) - X @ (right @ probes) - target @ probes
    _require_small(residual, (_size(left) + _size(right)) * _size(X) + _size(target), "Sylvester")


def check_lyapunov(A: Array, W: Array, X: Array, discrete: bool) -> None:
    """Raise unless A X + X A' + W = 0, or A X A' - X + W = 0."""
    if not discrete:
        return check_sylvester(A, -A.T, X, -W)
    probes = _probes(len(A))
    residual = A @ (X @ (A.T @ probes)) - X @ probes + W @ probes
    _require_small(residual, (_size(A) * _size(A.T) + 1) * _size(X) + _size(W), "Stein")


def _probes(n: int) -> Array:
    """Two vectors without a pattern that a model could share."""
    return np.cos(np.outer(np.arange(1, n + 1) ** 2, [1, np.sqrt(2)]))


def _size(M: Array) -> float:
    return float(np.abs(M).sum(axis=1).max(initial=0))


def _floored(sizes: Array) -> Array:
    return sizes + (_SMALLEST_ROW * sizes.max() or 1.0)


def _require_small(residual: Array, terms: Array | float, name: str) -> None:
    if not (np.abs(residual) <= _LARGEST_RESIDUAL * terms).all():
        raise ResidualError(f"the solution of a {name} equation failed its check")
