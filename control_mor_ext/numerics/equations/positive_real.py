"""The Riccati equation of the positive-real lemma, A'X + XA + (C - B'X)'(C - B'X) = 0."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..linalg.matrices import Array, compact_factor, symmetric
from ..linalg.slicot import own_copy, slicot
from .lyapunov import Lyapunov, gramian_factor

# Newton's method has converged at the first relative change, and has stalled in rounding if a
# change below the second no longer falls.
_CONVERGED, _STALLED, _MOST_STEPS = 1e-10, 1e-6, 80


@dataclass(frozen=True)
class PositiveReal:
    """The smallest solution X = R R', for a stable A in real Schur form.

    It exists if I + H + H* is positive on the axis, where H is the system (A, B, C). `loop` has the
    zeros of the spectral factor of that.
    """

    B: Array
    R: Array
    loop: Lyapunov

    @classmethod
    def solve(cls, T: Array, B: Array, C: Array) -> "PositiveReal":
        """SLICOT's solution, or zero, as the start of Newton's method. Raises if there is none."""
        for start in (_direct, None):
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                X, loop = _refined(T, B, C, start(T, B, C) if start else np.zeros_like(T))
                return cls(B, gramian_factor(T, C.T - X @ B, False, transposed=True), loop)
        raise np.linalg.LinAlgError("there is no stabilising solution")

    def dual_factor(self) -> Array:
        """That of the dual equation, whose solution is (Z^-1 + X)^-1 with Z the loop's Gramian."""
        U = self.loop.U
        root = U @ gramian_factor(self.loop.T, U.T @ self.B, False)
        inner = compact_factor(np.hstack([np.eye(len(U)), root.T @ self.R]))
        return np.linalg.solve(inner, root.T).T


def _direct(A: Array, B: Array, C: Array) -> Array:
    with slicot() as slycot:
        matrices = map(own_copy, (A - B @ C, -B @ B.T, C.T @ C))
        return symmetric(slycot.sb02md(len(A), *matrices, "C", scal="G")[0])


def _refined(A: Array, B: Array, C: Array, X: Array) -> tuple[Array, Lyapunov]:
    previous = np.inf
    for _ in range(_MOST_STEPS):
        K = C - B.T @ X
        if not np.isfinite(K).all() or not (loop := Lyapunov(A - B @ K, False)).stable:
            break
        step = loop.observability(2 * symmetric(X @ A) + K.T @ K)
        X = X + step
        change = float(np.linalg.norm(step) / (np.linalg.norm(X) or 1))
        if change < _CONVERGED or previous <= change < _STALLED:
            return X, loop
        previous = change
    raise np.linalg.LinAlgError("Newton's method does not converge")
