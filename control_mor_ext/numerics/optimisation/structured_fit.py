"""The weighted error of a small system on a grid, as a function of the entries of its matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..linalg.linear_systems import solve_stack
from ..linalg.matrices import Array

# With eigenvectors of a condition below this, the modal sum is as good as a solve.
_DIAGONALISABLE = 1e5


@dataclass(frozen=True)
class Samples:
    """What is to be fitted, with the points along the first axis.

    `powers` multiply the states (s, s^alpha or z), and `delays` lead from z to w. The error is
    `left` (`values` - the system) `right`, where a weight of None is one.
    """

    powers: Array
    delays: Array
    values: Array
    left: Array | None
    right: Array | None

    @classmethod
    def joined(cls, parts: list["Samples"]) -> "Samples":
        """The points of several, which have the same kinds of weights."""
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        joint: list[Any] = [None if own[0] is None else np.concatenate(own) for own in fields]
        return cls(*joint)

    def only(self, points: Array) -> "Samples":
        """Those at some of the points."""
        left, right = (
            None if weight is None else weight[points] for weight in (self.left, self.right)
        )
        return Samples(self.powers[points], self.delays[points], self.values[points], left, right)


@dataclass(frozen=True)
class StructuredFit:
    """The system matrix is P = [A F B; G H J; C L D], and only its `entries` may change.

    H stays as it is, and is part of `samples.delays`. With `steady`, the error at that one point is
    held at zero. `keeps_poles(P)` judges a system that has no channels and one order.
    """

    samples: Samples
    entries: tuple[Array, ...]
    steady: Samples | None
    keeps_poles: Callable[[Array], bool] | None

    @property
    def _sizes(self) -> tuple[int, int]:
        return self.samples.powers.shape[1], self.samples.delays.shape[1]

    def _closed(self, P: Array, at: Samples) -> Array:
        """[A B; C D] with the channels closed, at each point or once for all."""
        n, k = self._sizes
        outer = np.delete(np.delete(P, np.s_[n : n + k], 0), np.s_[n : n + k], 1)
        into, out_of = (
            np.delete(P[n : n + k], np.s_[n : n + k], 1),
            np.delete(P[:, n : n + k], np.s_[n : n + k], 0),
        )
        return outer + out_of @ at.delays @ into if k else outer[None]

    def _pencil(self, closed: Array, at: Samples) -> Array:
        n = self._sizes[0]
        return at.powers[:, :, None] * np.eye(n) - closed[:, :n, :n]

    def _states(self, closed: Array, at: Samples) -> Array:
        n = self._sizes[0]
        if self.keeps_poles is not None and n > 4:
            values, vectors = np.linalg.eig(closed[0, :n, :n])
            if np.linalg.cond(vectors) < _DIAGONALISABLE:
                modal = (
                    np.linalg.solve(vectors, closed[0, :n, n:]).T / (at.powers - values)[:, None]
                )
                return (modal.reshape(-1, n) @ vectors.T).reshape(modal.shape).mT
        B = closed[:, :n, n:]
        return solve_stack(
            self._pencil(closed, at), np.broadcast_to(B, (len(at.powers), *B.shape[1:]))
        )

    def errors(self, P: Array, at: Samples | None = None) -> Array:
        """The weighted errors."""
        at, n = at or self.samples, self._sizes[0]
        if not np.isfinite(P).all():
            return np.full(at.values.shape, np.nan)
        closed = self._closed(P, at)
        errors = at.values - closed[:, n:, :n] @ self._states(closed, at) - closed[:, n:, n:]
        errors = errors if at.left is None else at.left @ errors
        return errors if at.right is None else errors @ at.right

    def sensitivities(
        self, P: Array, points: Array, at: Samples | None = None
    ) -> tuple[Array, Array]:
        """Two factors: a change dP changes the errors at the points by left dP right."""
        at = (at or self.samples).only(points)
        (n, k), (count, p, m), closed = self._sizes, at.values.shape, self._closed(P, at)
        x, y = self._states(closed, at), self._states(closed.mT, at).mT
        u, outputs = (np.broadcast_to(np.eye(size), (count, size, size)) for size in (m, p))
        w = at.delays @ (P[n : n + k, :n] @ x + P[n : n + k, n + k :])
        z = (y @ P[:n, n : n + k] + P[n + k :, n : n + k]) @ at.delays
        left, right = -np.concatenate([y, z, outputs], axis=2), np.concatenate([x, w, u], axis=1)
        return (
            left if at.left is None else at.left @ left,
            right if at.right is None else right @ at.right,
        )

    def constraints(self, P: Array) -> Array:
        """The rows that a step must be perpendicular to."""
        rows, columns = self.entries
        if self.steady is None:
            return np.zeros((0, len(rows)))
        left, right = (M[0].real for M in self.sensitivities(P, np.zeros(1, int), self.steady))
        return (left[:, None, rows] * right.T[:, columns]).reshape(-1, len(rows))

    def moved(self, P: Array, step: Array) -> Array:
        """P after a step, with the steady error taken out again through the outputs' matrices."""
        P = P.copy()
        P[self.entries] += step
        if self.steady is not None and np.isfinite(miss := self.errors(P, self.steady)).all():
            linear = self.entries[0] >= sum(self._sizes)
            change = np.linalg.lstsq(self.constraints(P)[:, linear], -miss.real.ravel())[0]
            P[self.entries[0][linear], self.entries[1][linear]] += change
        return P

    def neighbourhood(self, P: Array) -> Callable[[Array], bool]:
        """A test of whether another system has its poles on the same sides of the boundary.

        By Rouche's theorem it has, if the two determinants never point apart along the axis.
        """
        if self.keeps_poles is not None:
            return self.keeps_poles
        known = self._phases(P).conj()
        return lambda other: bool(((self._phases(other) * known).real > 0).all())

    def _phases(self, P: Array) -> Array:
        return np.linalg.slogdet(self._pencil(self._closed(P, self.samples), self.samples))[0]


@dataclass(frozen=True)
class LoopFit(StructuredFit):
    """The change of a closed loop, (I - X)^-1 X `after`, where X is the error of a StructuredFit.

    Its `samples` have no right weight.
    """

    after: Array

    def _inverse(self, P: Array, at: Samples) -> Array:
        X = super().errors(P, at)
        return solve_stack(np.eye(X.shape[1]) - X, np.broadcast_to(np.eye(X.shape[1]), X.shape))

    def errors(self, P: Array, at: Samples | None = None) -> Array:
        """The change of the loop."""
        return self._inverse(P, self.samples) @ self.after - self.after

    def sensitivities(
        self, P: Array, points: Array, at: Samples | None = None
    ) -> tuple[Array, Array]:
        """Those of the open error, between the sensitivities of the changed loop."""
        (left, right), inverse = (
            super().sensitivities(P, points),
            self._inverse(P, self.samples.only(points)),
        )
        return inverse @ left, right @ inverse @ self.after[points]

    def neighbourhood(self, P: Array) -> Callable[[Array], bool]:
        """A test of whether another system's loop has its poles on the same sides."""

        def phases(M: Array) -> Array:
            return self._phases(M) / np.linalg.slogdet(self._inverse(M, self.samples))[0]

        known, near = phases(P).conj(), self.keeps_poles or (lambda other: True)
        return lambda other: near(other) and bool(((phases(other) * known).real > 0).all())
