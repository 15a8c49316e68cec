"""The bases that a projection keeps for each group of states, and how samples make them grow."""

from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...numerics.linalg.definiteness import support
from ...numerics.linalg.linear_systems import LU
from ...numerics.linalg.matrices import Array, Matrix, embedded, new_directions, unit_columns

# What a unit vector adds to the basis is rounding below this length.
_NEW_DIRECTION = 1e-11


@dataclass(eq=False)
class Part:
    """An orthonormal basis that one or more groups of states share.

    Right samples are read at the first group, and left ones at `equations`.
    """

    # A direction below this fraction of the newest in a sample adds far less than it costs.
    NEWEST: ClassVar[float] = 0.05

    groups: list[Array]
    equations: Array
    basis: Array
    avoided: tuple[Array, Array] | None = None

    @classmethod
    def empty(cls, states: Array) -> "Part":
        """That of one group, with no vector yet."""
        return cls([states], states, np.zeros((len(states), 0)))

    def grow(self, samples: Array, fraction: float = 0.0) -> Array:
        """Take in what is new in some samples, down to a fraction of the newest, and return it."""
        if self.basis.shape[1] == len(self.basis):
            return self.basis[:, :0]
        samples = unit_columns(samples)
        vectors = np.hstack([samples.real, samples.imag]) if np.iscomplexobj(samples) else samples
        self.basis = np.hstack([self.basis, fresh := self._fresh(self._allowed(vectors), fraction)])
        return fresh

    def _allowed(self, vectors: Array) -> Array:
        return vectors - self.avoided[0] @ (self.avoided[1] @ vectors) if self.avoided else vectors

    def _fresh(self, vectors: Array, fraction: float) -> Array:
        fresh = new_directions(self.basis, vectors, _NEW_DIRECTION, fraction)
        if self.avoided:  # normalising has magnified what rounding left of the avoided modes
            fresh = new_directions(self.basis, self._allowed(fresh), 0.5)
        return fresh


class _LumpedPart(Part):
    """The shapes of a structure whose mass is lumped in some of its coordinates.

    In one kind of shape, the other coordinates follow statically. In the second, they alone move.
    So the projected mass is definite on the first kind, and exactly zero on the second.
    """

    def __init__(self, positions: Array, velocities: Array, K: Matrix, massive: Array) -> None:
        super().__init__([positions, velocities], velocities, np.zeros((len(positions), 0)))
        self._heavy, self._light = np.flatnonzero(massive), np.flatnonzero(~massive)
        self._coupling, self._stiffness = K[self._light][:, self._heavy], None
        with suppress(np.linalg.LinAlgError):
            self._stiffness = LU(K[self._light][:, self._light])
        self._known = [np.zeros((len(own), 0)) for own in (self._heavy, self._light)]

    def _following(self, motions: Array) -> Array:
        shapes = embedded(motions, self._heavy, len(self.basis))
        if self._stiffness and motions.size:
            shapes[self._light] = -self._stiffness.solve(self._coupling @ motions)
        return shapes

    def _fresh(self, vectors: Array, fraction: float) -> Array:
        own = (vectors - self._following(vectors[self._heavy]))[self._light]
        heavy = new_directions(self._known[0], vectors[self._heavy], _NEW_DIRECTION, fraction)
        if self.avoided:
            heavy = self._allowed(self._following(heavy))[self._heavy]
            heavy = new_directions(self._known[0], heavy, 0.5)
        light = new_directions(self._known[1], own, _NEW_DIRECTION)
        self._known = [np.hstack(pair) for pair in zip(self._known, (heavy, light), strict=True)]
        return np.hstack([self._following(heavy), embedded(light, self._light, len(vectors))])


def shared_part(positions: Array, velocities: Array, A: Matrix, E: Matrix) -> Part:
    """That of some coordinates of a structure, with no vector yet."""
    M = E[velocities][:, velocities]
    if (massive := support(M) | support(M.T)).all():
        return Part([positions, velocities], velocities, np.zeros((len(positions), 0)))
    return _LumpedPart(positions, velocities, A[velocities][:, positions], massive)
