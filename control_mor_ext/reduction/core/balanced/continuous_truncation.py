"""The base of the methods that are invariant under z = (1 + s) / (1 - s)."""

import numpy as np

from ....analysis.error.misfit import Weighting
from ....numerics.linalg.matrices import Array
from ....numerics.linalg.projection.balancing import balance
from ....realization.base.form import Realization
from ....realization.base.wiring import add
from ....realization.standard.modal_split import Modes
from ....realization.transform.discretisation import bilinear, from_bilinear
from ..framework.reducer import Reduced
from .plain_truncation import BalancedPart, PlainTruncation
from .truncation import Truncation, padded


class ContinuousTruncation(Truncation):
    """Reduce the stable modes in continuous time, and keep the others.

    `continuous` is the stable part with the feedthrough `D`. It starts out balanced and minimal,
    which makes the equations of a method smaller and better conditioned.
    """

    weighting = Weighting()

    def __init__(
        self, system: Realization, modes: Modes, D: Array, method: str = "truncate"
    ) -> None:
        self.full, self.modes, self.kept, self._D, self._method = (
            system,
            modes,
            modes.kept,
            D,
            method,
        )
        self.ordinary = ordinary = PlainTruncation(system, modes, "truncate")
        self.hsv, self.rounding, self.allowance = (
            ordinary.hsv,
            ordinary.rounding,
            ordinary.allowance,
        )
        self.lowest, self.highest = ordinary.lowest, ordinary.highest
        self.continuous, self._part = bilinear(ordinary.part.system.replace(D=D)), ordinary.part

    def rebalance(self, part: Realization, S: Array, R: Array) -> None:
        """From now on, truncate this form of `continuous` by the Gramians S S' and R R'."""
        self._part = BalancedPart(part, balance(S, R))
        self.highest = self.kept.n + self._part.system.n
        self.hsv = padded(np.append([np.inf] * self.kept.n, self._part.hsv), self.full.n)

    def cut(self, order: int) -> Realization:
        """The continuous stable part with at most so many states."""
        if self.continuous.n == 0:
            return self.continuous
        return self._part.cut(self._part.sound_order(order, self._method), self._method)

    def truncate(self, order: int) -> Realization:
        """The kept modes and the cut, in the model's timebase."""
        return self.completed(self.cut(order - self.kept.n))

    def completed(self, part: Realization) -> Realization:
        """The same for any reduction of `continuous`."""
        small = from_bilinear(part, self.full.dt)
        return add(self.kept, small.replace(D=small.D - self._D))

    def bound_of(self, small: Realization) -> float:
        """The bound on the error of a result."""
        return float(self.bounds()[small.n])

    def reduce(self, order: int) -> Reduced:
        """The truncation and its bound."""
        bound = self.bound_of(small := self.truncate(order))
        facts = {"bound": bound, "bound_on": self.bound_on}
        if (least := self.ordinary.lower_bounds()) is not None:
            facts["lower_bound"] = float(least[small.n])
        return Reduced(small, bound, facts, allowance=self.allowance)

    def model_is_stable(self) -> bool:
        """Whether the kept modes are stable too."""
        return self.ordinary.model_is_stable()
