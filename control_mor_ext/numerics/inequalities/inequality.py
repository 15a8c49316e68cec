"""The matrix inequality of a generalised Gramian, and its Riccati equation.

For x' = A x + B v with v = (w, u), the inequality says that for every x and w, and the best u,

    d(x'Xx) + |y|^2 + z'Rz - slack w'Rw <= 0,       y = Y (x, v),  z = Z (x, v).

R has one block for each delay. Without u, X is an observability Gramian. With u, X solves the
control problem that gives coprime factors. For a fixed R the smallest X solves a Riccati equation.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ... import limits
from ..linalg.equations.lyapunov import Lyapunov
from ..linalg.matrices import EPS, Array, is_positive_definite, symmetric

# Below this, a step of Newton's method that no longer shrinks is rounding.
_STALLED = 1e-7
# Negative eigenvalues within this fraction of an iterate are its error. `holds` has the last word.
_SEMIDEFINITE = 1e-9


@dataclass(frozen=True)
class Inequality:
    """The data of one inequality. `margin` is added to the diagonal for x and w."""

    A: Array
    B: Array
    Y: Array
    Z: Array
    blocks: list[Array]
    slack: float
    discrete: bool
    margin: Array

    @property
    def n(self) -> int:
        """The size of x."""
        return len(self.A)

    @property
    def k(self) -> int:
        """The size of w."""
        return len(self.Z)

    @property
    def controlled(self) -> bool:
        """Whether there is a u."""
        return self.B.shape[1] > self.k

    @cached_property
    def dynamics(self) -> Array:
        """[A B]."""
        return np.hstack([self.A, self.B])

    def supply(self, R: Array) -> Array:
        """The quadratic form in (x, v) of the terms without X."""
        used = np.flatnonzero(self.Z.any(axis=0))
        W = self.Y.T @ self.Y
        W[np.ix_(used, used)] += self.Z[:, used].T @ R @ self.Z[:, used]
        w = slice(self.n, self.n + self.k)
        W[w, w] -= self.slack * R
        W[np.diag_indices(len(self.margin))] += self.margin
        return W

    def form(self, X: Array, supply: Array) -> Array:
        """The whole quadratic form in (x, v)."""
        moved, total = X @ self.dynamics, supply.copy()
        if self.discrete:
            total += self.dynamics.T @ moved
            total[: self.n, : self.n] -= X
        else:
            total[: self.n] += moved
            total[:, : self.n] += moved.T
        return total

    def rounding(self, X: Array, R: Array, closure: Array) -> Array:
        """A diagonal that exceeds the rounding errors in closure' form closure."""
        magnitudes = replace(
            self,
            **{name: np.abs(getattr(self, name)) for name in "ABYZ"},
            slack=-self.slack,
        )
        terms = magnitudes.form(np.abs(X), magnitudes.supply(np.abs(R)))
        terms[: self.n, : self.n] += 2 * np.abs(X) * self.discrete
        terms = np.abs(closure.T) @ terms @ np.abs(closure)
        weights = np.sqrt(np.diag(terms))
        return (2 + np.sqrt(len(terms)) / 4) * EPS * weights * (terms @ (1 / weights))

    def closure(self, form: Array) -> Array:
        """The map from (x, w) to (x, w, u) with the best u."""
        free = self.n + self.k
        return np.vstack([np.eye(free), -np.linalg.solve(form[free:, free:], form[free:, :free])])

    def holds(self, X: Array, R: Array) -> bool:
        """Whether (X, R) satisfy the inequality without `margin`, by more than rounding."""
        exact = replace(self, margin=0 * self.margin)
        form = exact.form(X, exact.supply(R))
        closure = self.closure(form)
        worst = symmetric(closure.T @ form @ closure) + np.diag(self.rounding(X, R, closure))
        return all(map(is_positive_definite, (X, R, -worst)))


@dataclass(frozen=True)
class Solution:
    """The smallest X for one R.

    v = K x is the worst w and the best u, and N > 0 is the curvature in w. `loop` holds the Schur
    form of A + B `loop_gain`, for a gain close to K.
    """

    R: Array
    X: Array
    K: Array
    N: Array
    loop: Lyapunov
    loop_gain: Array


def solve_riccati(
    problem: Inequality, R: Array, loop: Lyapunov, gain: Array, tolerance: float
) -> Solution | None:
    """Newton's method from a stabilising gain and its Schur form; None if it finds no solution."""
    supply, n = problem.supply(R), problem.n
    closed = np.vstack([np.eye(n), gain])
    allowed = np.sqrt(np.outer(problem.margin[:n], problem.margin[:n]))
    try:
        X = loop.observability(closed.T @ supply @ closed)
        change = previous = np.inf
        for iteration in range(40):
            form = problem.form(X, supply)
            if (N := _curvature(problem, form)) is None:
                return None
            K = -np.linalg.solve(form[n:, n:], form[n:, :n])
            residual = symmetric(form[:n, :n] + form[:n, n:] @ K)
            error = change * min(1, 2 * change / previous) if iteration > 1 else change
            stalled = previous <= change < _STALLED
            if error <= tolerance or stalled or np.linalg.norm(residual / allowed) < 0.25:
                definite = not problem.controlled or _is_semidefinite(X)
                return Solution(R, X, K, N, loop, gain) if definite else None
            slow = (
                change > max(0.3 * previous, 1e-9)
                if iteration
                else np.linalg.norm(K - gain) > 0.3 * np.linalg.norm(K)
            )
            if n <= limits.SMALL or slow:  # else the Schur form is reused
                loop, gain = Lyapunov(problem.A + problem.B @ K, problem.discrete), K
                if not loop.stable:
                    return None
            step = loop.observability(residual)
            X = X + step
            previous, change = change, _relative_size(step, X)
    except np.linalg.LinAlgError:
        pass
    return None


def _relative_size(step: Array, X: Array) -> float:
    """The largest change of X against its diagonal, so that small singular values count too."""
    sizes = np.sqrt(np.abs(np.diag(X)) + 1e-6 * np.abs(X).max())
    return float((np.abs(step) / np.outer(sizes, sizes)).max())


def _curvature(problem: Inequality, form: Array) -> Array | None:
    w, u = slice(problem.n, problem.n + problem.k), slice(problem.n + problem.k, None)
    if not (np.isfinite(form).all() and is_positive_definite(form[u, u])):
        return None
    N = symmetric(form[w, u] @ np.linalg.solve(form[u, u], form[u, w]) - form[w, w])
    return N if is_positive_definite(N) else None


def _is_semidefinite(X: Array) -> bool:
    return is_positive_definite(X + _SEMIDEFINITE * np.abs(X).max() * np.eye(len(X)))


def certify(problem: Inequality, near: Solution, inner: Array) -> Solution | None:
    """A solution close to `near` that passes `Inequality.holds`, or None.

    If `near` lies on the very edge, R moves towards `inner`, a scaling with room to spare.
    """
    form = problem.form(near.X, problem.supply(near.R))
    rounding = problem.rounding(near.X, near.R, problem.closure(form))
    for attempt in range(8):
        strict = replace(problem, margin=problem.margin + 2 * 4.0**attempt * rounding)
        R = near.R + (inner - near.R) * 10.0 ** (attempt - 7) * bool(attempt)
        R += np.diag(strict.margin[problem.n :]) / problem.slack
        found = solve_riccati(strict, R, near.loop, near.loop_gain, 0.0)
        if found is not None and problem.holds(found.X, found.R):
            return found
    return None
