"""Balanced truncation and singular perturbation of delay-free models."""

import numpy as np

from ...numerics.linalg.balancing import balance_stable
from ...numerics.linalg.matrices import Array
from ...numerics.linalg.spectrum import excess
from ...realization.form import Realization
from ...realization.modes import Modes
from ...realization.stability import surely_stable
from ...realization.wiring import add
from .reducer import Reduced
from .truncation import Truncation, padded, spot_checked

# Singular values that agree to this share may be equal, and parting them may cost stability.
_TIE = 1e-7


class BalancedPart:
    """A stable system in real Schur form, balanced."""

    def __init__(self, part: Realization) -> None:
        balancing, self.rounding = balance_stable(part.A, part.B, part.C, part.discrete)
        self.hsv = balancing.hsv
        self.real = part.project(*balancing.bases(balancing.rank), biorthogonal=True)

    def cut(self, order: int, method: str) -> Realization:
        """The first `order` states. For 'matchdc' the others are held at their steady state."""
        A, B, C, D = self.real.A, self.real.B, self.real.C, self.real.D
        kept, rest = slice(order), slice(order, None)
        system = np.block([[A[kept, kept], B[kept]], [C[:, kept], D]])
        if method == "matchdc":
            steady = np.linalg.solve(self._settling(order), np.hstack([A[rest, kept], B[rest]]))
            system += np.vstack([A[kept, rest], C[:, rest]]) @ steady
        return self.real.with_dynamics(
            system[kept, kept], system[kept, rest], system[rest, kept], system[rest, rest]
        )

    def _settling(self, order: int) -> Array:
        return self.real.discrete * np.eye(self.real.n - order) - self.real.A[order:, order:]

    def is_sound(self, order: int, method: str) -> bool:
        """Whether the cut is stable. Theory promises that unless it parts equal values."""
        if order in (0, self.real.n) or self.hsv[order] < (1 - _TIE) * self.hsv[order - 1]:
            return True
        size = np.linalg.norm(self.real.A, 1)
        if method == "matchdc" and np.linalg.svd(self._settling(order))[1][-1] < _TIE * size:
            return False
        values = np.linalg.eigvals(self.cut(order, method).A)
        return bool((excess(values, self.real.discrete) < -_TIE * size).all())


class PlainTruncation(Truncation):
    """Reduce the stable modes, and keep the others."""

    def __init__(self, real: Realization, modes: Modes, method: str) -> None:
        self.hankel = not real.fractional
        self._full, self._modes, self._method = real, modes, method
        self._kept = add(modes.unstable, modes.fixed)
        self._part = BalancedPart(modes.stable)
        self.name = "balanced truncation" if method == "truncate" else "singular perturbation"
        self.lowest, self.highest = self._kept.n, self._kept.n + self._part.real.n
        self.hsv = padded(np.append([np.inf] * self.lowest, self._part.hsv), real.n)
        foreseen = self._part.rounding + modes.unstable_rounding()
        self.rounding = self.measured_rounding(real, modes.probes, foreseen)

    def truncate(self, order: int) -> Realization:
        """The kept modes, and the first balanced states of the others."""
        return add(self._kept, self._part.cut(order - self.lowest, self._method))

    def reduce(self, order: int) -> Reduced:
        """The highest sound order up to `order`."""
        while not self._part.is_sound(order - self.lowest, self._method):
            order -= 1
        return spot_checked(super().reduce(order), self._full, self._modes.probes)

    def model_is_stable(self) -> bool:
        """Whether the kept modes are stable too."""
        return surely_stable(self._kept)
