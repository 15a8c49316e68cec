"""Square-root balancing.

For the Gramians P = S S' and Q = R R', take the SVD R'S = U diag(hsv) Z'. Then

    W = R U diag(hsv)^(-1/2),    V = S Z diag(hsv)^(-1/2)

give the system (W'AV, W'B, CV), whose two Gramians both equal diag(hsv).
"""

from dataclasses import dataclass

import numpy as np

from ..linalg.matrices import EPS, Array, norm1, row_lengths
from ..linalg.spectrum import distance_past_boundary, schur_eigenvalues
from .lyapunov import gramian_factor


@dataclass(frozen=True)
class Balancing:
    """Hankel singular values, and bases W and V with W'V = I for those above rounding."""

    hsv: Array
    W: Array
    V: Array

    @property
    def rank(self) -> int:
        """The number of states that rounding can tell from nothing."""
        return self.V.shape[1]

    def bases(self, order: int) -> tuple[Array, Array]:
        """W and V of the truncation to `order` states."""
        W, V = self.W[:, :order], self.V[:, :order]
        # The smallest values carry rounding errors of the size of the largest.
        return np.linalg.solve(W.T @ V, W.T).T, V


def balance(S: Array, R: Array, floor: float = 0.0) -> Balancing:
    """Balance the Gramians S S' and R R'. Values below `floor` times the largest are left out."""
    left, hsv, right = np.linalg.svd(R.T @ S, full_matrices=False)
    terms = row_lengths(S) @ row_lengths(R)
    largest = hsv.max(initial=0)
    rank = int((hsv > max(4 * EPS * terms, max(len(S) * EPS, floor) * largest)).sum())
    weights = hsv[:rank] ** -0.5
    return Balancing(hsv, R @ left[:, :rank] * weights, S @ right[:rank].T * weights)


def balance_stable(
    T: Array, B: Array, C: Array, discrete: bool, floor: float = 0.0
) -> tuple[Balancing, float]:
    """Balance a stable system in real Schur form, and say how far rounding may move its response.

    A change dT moves the response by C K^-1 dT K^-1 B, whose outer factors the Gramians bound.
    """
    S, R = gramian_factor(T, B, discrete), gramian_factor(T, C.T, discrete, transposed=True)
    controllability, observability = row_lengths(S), row_lengths(R)
    decay = -distance_past_boundary(schur_eigenvalues(T), discrete)
    driven, seen = controllability * np.sqrt(2 / decay), observability * np.sqrt(2 / decay)
    moved = norm1(T) * np.linalg.norm(driven) * np.linalg.norm(seen)
    return balance(S, R, floor), float(
        16 * EPS * (moved + len(T) * controllability @ observability)
    )


def tail_bounds(hsv: Array) -> Array:
    """Twice the sum of the discarded values, for each order from 0 to len(hsv)."""
    return 2 * np.append(np.cumsum(hsv[::-1])[::-1], 0)
