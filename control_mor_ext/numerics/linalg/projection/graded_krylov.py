"""Krylov spaces of several operators, with each vector in one group of coordinates."""

import heapq
from collections.abc import Callable, Iterable
from itertools import count

import numpy as np

from ..matrices import Array, embedded, unit_columns
from .krylov_basis import DEPENDENT

Images = Iterable[tuple[float, Array]]


class GradedBasis:
    """The space of the coefficients of a series in real powers, grown from the lowest power up.

    `images(vector)` gives what follows from a vector, each with the power that it adds. Every
    vector is split among the `groups`, and each part is orthogonalised within its own.
    """

    def __init__(
        self, start: Images, images: Callable[[Array], Images], groups: list[Array]
    ) -> None:
        self._images, self._groups, self._tickets = images, groups, count()
        self._waiting: list[tuple[float, int, int, Array]] = []
        self.parts = [np.zeros((len(group), 0)) for group in groups]
        self.sequence: list[int] = []
        self._enqueue(0.0, start)

    def _enqueue(self, power: float, images: Images) -> None:
        for extra, vectors in images:
            for vector in unit_columns(vectors.reshape(len(vectors), -1)).T:
                for i, group in enumerate(self._groups):
                    heapq.heappush(
                        self._waiting, (power + extra, next(self._tickets), i, vector[group])
                    )

    def grow(self) -> bool:
        """Add one vector. False if the space is complete."""
        while self._waiting:
            power, _, i, vector = heapq.heappop(self._waiting)
            known = self.parts[i]
            for _ in range(2):
                vector = vector - known @ (known.T @ vector)
            if (length := np.linalg.norm(vector)) > DEPENDENT:
                self.parts[i] = np.column_stack([known, vector / length])
                self.sequence.append(i)
                self._enqueue(power, self._images(self.vectors_of(i)[:, -1]))
                return True
        return False

    def vectors_of(self, group: int) -> Array:
        """The vectors found in one group, in all coordinates."""
        return embedded(self.parts[group], self._groups[group], sum(map(len, self._groups)))
