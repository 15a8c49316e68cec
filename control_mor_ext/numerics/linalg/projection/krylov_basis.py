"""Orthonormal bases of block Krylov spaces.

Arnoldi's process spans P, M P, M^2 P, ... for an operator M and a block P.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from ....errors import require_room
from ..matrices import Array, unit_columns

# A vector of which less than this fraction is new depends on the others.
DEPENDENT = 1e-12


class KrylovBasis:
    """The space of `start`, `apply(start)`, ..., grown one vector at a time.

    Each vector is orthogonalised twice, and dropped if it depends on the earlier ones.
    """

    def __init__(self, apply: Callable[[Array], Array], start: Array) -> None:
        self._apply, self._waiting = apply, deque(unit_columns(start).T)
        self._vectors, self._images = np.empty((2, 0, len(start)))
        self.size = 0

    def grow(self, size: int) -> bool:
        """Extend the basis to `size` vectors. False if the space is smaller than that."""
        if (missing := size - len(self._vectors)) > 0:
            require_room(2 * size * self._vectors.shape[1], f"{size} vectors", "lower the order")
            room = (0, max(missing, self.size)), (0, 0)
            self._vectors, self._images = np.pad(self._vectors, room), np.pad(self._images, room)
        while self.size < size and self._waiting:
            vector, known = self._waiting.popleft(), self._vectors[: self.size]
            length = np.linalg.norm(vector)
            for _ in range(2):
                vector = vector - (known @ vector) @ known
            if np.linalg.norm(vector) > DEPENDENT * length:
                self._vectors[self.size] = vector / np.linalg.norm(vector)
                self._images[self.size] = self._apply(self._vectors[self.size])
                self._waiting.append(self._images[self.size].copy())
                self.size += 1
        return self.size >= size

    def vectors(self, count: int) -> Array:
        """The first vectors, as columns."""
        return self._vectors[:count].T

    def images(self, count: int) -> Array:
        """`apply` of the first vectors, as columns."""
        return self._images[:count].T
