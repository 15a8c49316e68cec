"""The error of a Galerkin projection as a function of its shapes, for the minimax search.

With V = [I; P], Z = M s^2 + D s + K, x = (V'ZV)^-1 V'B and y = C V (V'ZV)^-1, a change dV moves the
reduced response by (C - y V'Z) dV x + y dV' (B - Z V x).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....numerics.linalg.matrices import Array
from ....realization.structures.structure import Structure


def tilted(P: Array) -> Array:
    """The basis [I; P]."""
    return np.vstack([np.eye(P.shape[1]), P])


@dataclass(frozen=True)
class ShapeFit:
    """The first `count` coordinates of `wide` are tilted towards its others, to fit `values`.

    The first `kept` of them stay as they are.
    """

    wide: Structure
    count: int
    kept: int
    omega: Array
    values: Array

    @cached_property
    def _free(self) -> tuple[Array, Array]:
        rows, columns = np.indices((self.wide.n - self.count, self.count - self.kept))
        return rows.ravel(), columns.ravel() + self.kept

    @property
    def entries(self) -> tuple[Array, ...]:
        """Those of the two terms of each unknown."""
        rows, columns = self._free
        others = self.wide.n - self.count
        return np.array([rows, others + columns]), np.array([columns, self.count + rows])

    def errors(self, P: Array) -> Array:
        """The reduced response, less the values."""
        small, s = self.wide.project(tilted(P)), 1j * self.omega
        return small.outputs(s) @ small.solve(s, small.B) - self.values

    def sensitivities(self, P: Array, points: Array) -> tuple[Array, Array]:
        """The factors of both terms, side by side."""
        wide, V, s = self.wide, tilted(P), 1j * self.omega[points]
        small, others = wide.project(V), slice(self.count, None)
        x, y = small.solve(s, small.B), small.solve(s, small.outputs(s).mT, transposed=True).mT
        terms = list(
            zip(
                (s[:, None, None] ** power for power in (2, 1, 0)),
                (wide.M, wide.D, wide.K),
                strict=True,
            )
        )
        unseen = wide.outputs(s)[:, :, others] - sum(
            c * (y @ (V.T @ X[:, others])) for c, X in terms
        )
        undriven = wide.B[others] - sum(c * (X[others] @ V @ x) for c, X in terms)
        return np.concatenate([unseen, y], axis=2), np.concatenate([x, undriven], axis=1)

    def moved(self, P: Array, step: Array) -> Array:
        """P after a step."""
        moved = P.copy()
        moved[self._free] += step
        return moved

    def constraints(self, P: Array) -> Array:
        """There are none."""
        return np.zeros((0, len(self._free[0])))

    def neighbourhood(self, P: Array) -> Callable[[Array], bool]:
        """Any basis is allowed."""
        return lambda P: True
