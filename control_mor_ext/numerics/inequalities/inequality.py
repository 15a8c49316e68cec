"""The matrix inequality of a generalised Gramian, and its Riccati equation.

For x' = A x + B v with v = (w, u), the inequality says that for every x and w, and the best u,

    d(x'Xx) + |y|^2 + z'Rz - slack w'Rw <= 0,       y = Y (x, v),  z = Z (x, v).

R has one block for each delay. Without u, X is an observability Gramian. With u, X solves the
control problem that gives coprime factors. For a fixed R the smallest X solves a Riccati equation.

A change z -> T z, with one block of T for each delay, commutes with the delays. It turns their loop
M into T M T^-1, whose peak gain must be below one. `balance_channels` and `lower_peak` seek that T.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from ... import limits
from ..equations.lyapunov import Lyapunov
from ..linalg.matrices import EPS, Array, gains, is_positive_definite, psd_factor, symmetric

# Below this, a step of Newton's method that no longer shrinks is rounding.
_STALLED = 1e-7
# Negative eigenvalues within this fraction of an iterate are its error. `holds` has the last word.
_SEMIDEFINITE = 1e-9
_LARGEST_FACTOR, _WIDEST_DECADES = 100.0, 30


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


def equalizer(entering: Array, leaving: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of the U > 0 with U entering U = leaving."""
    floor = 1e-14 * (np.trace(entering) + np.trace(leaving)) * np.eye(len(entering))
    if not floor.any():
        return np.ones(len(entering)), np.eye(len(entering))
    # The polar form of the factors' product: forming `entering` `leaving` would square the range.
    first, second = (psd_factor(M + floor, floor[0, 0]) for M in (entering, leaving))
    _, values, right = np.linalg.svd(first.T @ second)
    half = second @ right.T / np.sqrt(values)
    factors, vectors = np.linalg.eigh(half @ half.T)
    return np.clip(factors, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR), vectors


def balance_channels(samples: Array, blocks: list[Array], shape: tuple[int, int]) -> Array:
    """Channel coordinates T in which sampled responses from (u, w) to (y, T z) are smallest.

    This is Osborne's balancing with matrix blocks. Its limit does not depend on the coordinates
    that the model came in, so neither does anything that starts from it.
    """
    seen, driven, loop = channel_responses(np.concatenate([samples.real, samples.imag]), shape)
    k = loop.shape[1]
    T = np.eye(k)
    for _ in range(int(np.clip(3e7 / (k + 20) ** 3, 3, 300))):
        fraction = 0.1 * max(_energy(loop), 0.01 * len(samples))
        entering = _covariance(loop) + fraction * _covariance(driven) / (_energy(driven) or 1)
        leaving = _covariance(loop.mT) + fraction * _covariance(seen.mT) / (_energy(seen) or 1)
        floor = 1e-10 * fraction * np.eye(k)
        step, inverse, largest = np.zeros((k, k)), np.zeros((k, k)), 0.0
        for square in (np.ix_(block, block) for block in blocks):
            factors, vectors = equalizer((entering + floor)[square], (leaving + floor)[square])
            step[square] = vectors * factors**0.5 @ vectors.T
            inverse[square] = vectors * factors**-0.5 @ vectors.T
            largest = max(largest, np.abs(np.log(factors)).max())
        seen, driven, loop, T = seen @ inverse, step @ driven, step @ loop @ inverse, step @ T
        # A channel that is only fed, or only feeds, has no best unit.
        if largest < 1e-8 or np.abs(np.log10(np.abs(np.diag(T)))).max() > _WIDEST_DECADES:
            break
    return T


def lower_peak(samples: Array, blocks: list[Array], shape: tuple[int, int], goal: float) -> Array:
    """Channel coordinates T in which the largest gain of the sampled loop from w to z nears `goal`.

    A smooth maximum of all singular values is minimised, and sharpened stage by stage. Unlike
    the Gramians it is defined for every T, so the search cannot jam at the edge of feasibility.
    """
    seen, driven, loop = channel_responses(samples, shape)
    k = loop.shape[1]
    free = np.zeros((k, k), bool)
    for block in blocks:
        free[np.ix_(block, block)] = True

    def matrix(entries: Array) -> Array:
        T = np.eye(k)
        T[free] += entries
        return T

    def objective(entries: Array, start: Array, power: float) -> tuple[float, Array]:
        T = matrix(entries) @ start
        if np.linalg.cond(T) > 1 / EPS:  # the line search has overshot
            return np.inf, 0 * entries
        inverse = np.linalg.inv(T)
        value, gradient = _smooth_peak(T @ loop @ inverse, power)
        # Without a price on the gains to and from the channels, T could grow without limit.
        for sign, end in ((1, T @ driven), (-1, (seen @ inverse).mT)):
            if energy := _energy(end):
                value += np.log(energy) / (4 * power)
                gradient += sign * _covariance(end) / (2 * power * energy)
        return value, (gradient @ (start @ inverse).T)[free]

    total, peak = np.eye(k), gains(loop).max()
    options = {"maxiter": int(np.clip(2e7 / (k + 20) ** 3, 5, 60))}
    for power in (8, 32, 128, 512):
        found = minimize(
            objective, np.zeros(free.sum()), (total, power), "L-BFGS-B", jac=True, options=options
        )
        total = matrix(found.x) @ total
        previous, peak = peak, gains(total @ loop @ np.linalg.inv(total)).max()
        if peak <= goal or (power > 8 and peak - goal > 10 * (previous - peak) + 0.2):
            break
    return total


def _smooth_peak(samples: Array, power: float) -> tuple[float, Array]:
    """The log of the `power`-norm of all singular values, and its gradient in a similarity."""
    left, values, right = np.linalg.svd(samples)
    fractions = (values / values.max()) ** power
    roots = np.sqrt(fractions / fractions.sum())[:, None]
    gradient = _covariance(left * roots) - _covariance(right.mT * roots)
    return float(np.log(values.max()) + np.log(fractions.sum()) / power), gradient


def channel_responses(samples: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """The responses from w to y, from u to z, and from w to z."""
    p, m = shape
    return samples[:, :p, m:], samples[:, p:, :m], samples[:, p:, m:]


def _energy(samples: Array) -> float:
    return float(np.vdot(samples, samples).real)


def _covariance(samples: Array) -> Array:
    columns = samples.transpose(1, 0, 2).reshape(samples.shape[1], -1)
    return (columns @ columns.conj().T).real
