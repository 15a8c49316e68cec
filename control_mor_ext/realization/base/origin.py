"""How the states of a transformed system relate to those of the user's model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ...numerics.linalg.matrices import Array

Map: TypeAlias = Callable[[Array], Array]


def _same(X: Array) -> Array:
    return X


@dataclass(frozen=True)
class Origin:
    """A system is the projection of a model with V = `states`(I) and W = `equations`(I).

    They are functions, so that a chain of large bases is multiplied out from its small end.
    """

    states: Map = _same
    equations: Map = _same

    def through(self, W: Array | Map, V: Array | Map) -> "Origin":
        """That of a further projection."""
        left, right = (M if callable(M) else M.__matmul__ for M in (W, V))
        return Origin(lambda X: self.states(right(X)), lambda Y: self.equations(left(Y)))

    def dual(self) -> "Origin":
        """That of the transposed system."""
        return Origin(self.equations, self.states)


def joint_origin(origins: Sequence[Origin | None], sizes: Sequence[int]) -> Origin | None:
    """That of parts of one model side by side; None if some states come from elsewhere."""
    ends = np.cumsum(sizes)
    parts = [(one, slice(end - n, end)) for one, n, end in zip(origins, sizes, ends, strict=True)]
    known = [(one, own) for one, own in parts if one]
    if not known or any(one is None and own.stop > own.start for one, own in parts):
        return None
    return Origin(
        lambda X: np.sum([one.states(X[own]) for one, own in known], axis=0),
        lambda Y: np.sum([one.equations(Y[own]) for one, own in known], axis=0),
    )
