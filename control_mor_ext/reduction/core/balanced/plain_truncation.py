"""Balanced truncation and singular perturbation of delay-free models."""

import numpy as np

from ....numerics.linalg.matrices import Array
from ....numerics.linalg.projection.balancing import Balancing, balance_stable
from ....numerics.linalg.spectral.spectrum import distance_past_boundary
from ....realization.base.form import Prepared, Realization
from ....realization.base.wiring import add
from ....realization.poles.stability import surely_stable
from ....realization.standard.modal_split import Modes
from ..framework.reducer import Reduced
from .truncation import Truncation, padded

# Singular values that agree to this fraction may be equal, and parting them may cost stability.
_TIE = 1e-7


class BalancedPart:
    """A stable system in real Schur form, balanced: by its Gramians, unless told otherwise."""

    def __init__(self, part: Realization, balancing: Balancing | None = None) -> None:
        self.rounding = 0.0
        if balancing is None:
            balancing, self.rounding = balance_stable(part.A, part.B, part.C, part.discrete)
        self.hsv = balancing.hsv
        self.system = part.project(*balancing.bases(balancing.rank), biorthogonal=True)

    def cut(self, order: int, method: str) -> Realization:
        """The first `order` states. For 'matchdc' the others are held at their steady state."""
        return (
            residualised(self.system, order)
            if method == "matchdc"
            else self.system.only_states(np.arange(order))
        )

    def sound_order(self, order: int, method: str) -> int:
        """The highest order up to this one whose cut is stable."""
        return next(lower for lower in range(order, -1, -1) if self.is_sound(lower, method))

    def is_sound(self, order: int, method: str) -> bool:
        """Whether the cut is stable. Theory promises that unless it parts equal values."""
        if order in (0, self.system.n) or self.hsv[order] < (1 - _TIE) * self.hsv[order - 1]:
            return True
        size = np.linalg.norm(self.system.A, 1)
        if (
            method == "matchdc"
            and np.linalg.svd(_settling(self.system, order))[1][-1] < _TIE * size
        ):
            return False
        values = np.linalg.eigvals(self.cut(order, method).A)
        return bool((distance_past_boundary(values, self.system.discrete) < -_TIE * size).all())


def residualised(system: Realization, order: int) -> Realization:
    """The singular perturbation: the states after the first `order` are at their steady state."""
    A, B, C, D = system.A, system.B, system.C, system.D
    kept, rest = slice(order), slice(order, None)
    steady = np.linalg.solve(_settling(system, order), np.hstack([A[rest, kept], B[rest]]))
    matrix = np.block([[A[kept, kept], B[kept]], [C[:, kept], D]])
    matrix += np.vstack([A[kept, rest], C[:, rest]]) @ steady
    small = system.with_dynamics(
        matrix[kept, kept], matrix[kept, rest], matrix[rest, kept], matrix[rest, rest]
    )
    W, V = np.eye(system.n, order), np.vstack([np.eye(order), steady[:, kept]])
    return small.replace(origin=system.origin_through(W, V))


def _settling(system: Realization, order: int) -> Array:
    return system.discrete * np.eye(system.n - order) - system.A[order:, order:]


class PlainTruncation(Truncation):
    """Reduce the stable modes, and keep the others."""

    def __init__(self, system: Realization, modes: Modes, method: str) -> None:
        self.hankel = not system.fractional
        self._kept, self._method = modes.kept, method
        self.part = BalancedPart(modes.stable)
        self.name = "balanced truncation" if method == "truncate" else "singular perturbation"
        self.lowest, self.highest = self._kept.n, self._kept.n + self.part.system.n
        self.hsv = padded(np.append([np.inf] * self.lowest, self.part.hsv), system.n)
        foreseen = self.part.rounding + modes.unstable_rounding()
        self.allow_for_rounding(system, modes.probes, foreseen)

    def truncate(self, order: int) -> Realization:
        """The kept modes, and the first balanced states of the others."""
        return add(self._kept, self.part.cut(order - self.lowest, self._method))

    def untruncated(self) -> Realization:
        """The same. Balanced states need no other units."""
        copy = super().untruncated()
        return copy if self.lowest or copy.E is not None else Prepared.declared(copy)

    def reduce(self, order: int) -> Reduced:
        """The highest sound order up to `order`."""
        order = self.lowest + self.part.sound_order(order - self.lowest, self._method)
        return super().reduce(order)

    def model_is_stable(self) -> bool:
        """Whether the kept modes are stable too."""
        return surely_stable(self._kept)
