"""The core of the balanced methods: each supplies its bases and values, and this truncates."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from ....analysis.error.misfit import Weighting
from ....numerics.linalg.matrices import Array, norm2
from ....numerics.linalg.projection.balancing import tail_bounds
from ....realization.base.form import Realization
from ....realization.base.wiring import add
from ....realization.frequency.evaluation import dc_gain
from ....realization.poles.stability import known_stability
from ....realization.standard.modal_split import Probes
from ..framework.allowance import UNWEIGHTED, Allowance
from ..framework.reducer import Reduced, Reducer, widened

METHODS = "truncate", "matchdc"


class Truncation(Reducer):
    """A method whose error is at most twice the sum of the discarded `hsv`, plus `rounding`."""

    hsv: Array
    rounding: float = 0.0
    allowance: Allowance | None = None
    # Whether the values are those of the Hankel operator, and so bound the error from below too.
    hankel = False

    @abstractmethod
    def truncate(self, order: int) -> Realization:
        """The model with the first `order` balanced states."""

    def untruncated(self) -> Realization:
        """The model with all its balanced states, on which rounding is measured."""
        return self.truncate(self.highest)

    def bounds(self) -> Array:
        """The bound at each order, from zero."""
        return tail_bounds(self.hsv) + self.rounding

    def lower_bounds(self) -> Array | None:
        """The next singular value at each order, less its rounding."""
        return np.maximum(np.append(self.hsv, 0) - self.rounding, 0) if self.hankel else None

    def allow_for_rounding(
        self,
        full: Realization,
        probes: Probes,
        foreseen: float,
        gain: float | None = None,
        weighting: Weighting = UNWEIGHTED,
    ) -> None:
        """Set `rounding` from the untruncated model, whose `gain` is about the largest value."""
        largest = gain or self.hsv[np.isfinite(self.hsv)].max(initial=0)
        self.allowance = Allowance(full, self.untruncated, probes, foreseen, largest, weighting)
        self.rounding = self.allowance.usual

    def first_guess(self, tol: float) -> int:
        """The first order whose bound is small enough."""
        return int(np.count_nonzero(self.bounds() > tol))

    def reduce(self, order: int) -> Reduced:
        """The truncated model and its bound."""
        bound = float(self.bounds()[order])
        facts = {"bound": bound, "bound_on": self.bound_on}
        if (least := self.lower_bounds()) is not None:
            facts["lower_bound"] = float(least[order])
        return Reduced(self.truncate(order), bound, facts, allowance=self.allowance)


class Unchanged(Truncation):
    """A model of delays alone, which has no state to drop."""

    name = "nothing to reduce"
    highest = 0

    def __init__(self, system: Realization) -> None:
        self._system, self.hsv = system, np.zeros(0)

    def truncate(self, order: int) -> Realization:
        """The model itself."""
        return self._system

    def reduce(self, order: int) -> Reduced:
        """The model itself, whose error needs no measuring."""
        result = super().reduce(order)
        return replace(result, facts=result.facts | {"error": 0.0})

    def model_is_stable(self) -> bool | None:
        """A stability test."""
        return known_stability(self._system)


def with_dc_gain(result: Reduced, gain: Array) -> Reduced:
    """A result `shifted` so that it has this DC gain."""
    return shifted(result, gain - dc_gain(result.system))


def shifted(result: Reduced, constant: Array) -> Reduced:
    """Add a constant to a result, and its size to the bound."""
    return widened(
        replace(result, system=add(result.system, Realization.gain(constant))),
        extra=norm2(constant),
    )


def padded(hsv: Array, n: int) -> Array:
    """One value for each of n states: those that were removed as non-minimal have the value 0."""
    return np.pad(hsv, (0, max(n - len(hsv), 0)))
