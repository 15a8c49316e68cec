"""The core of the balanced methods: each supplies its bases and values, and this truncates."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..errors import warn
from ..models.connect import add
from ..models.dead_time import dead_time
from ..models.evaluation import dc_gain, response
from ..models.forms import simplified, with_derivatives
from ..models.realization import Realization
from ..models.stability import surely_stable
from ..numerics.balancing import tail_bounds
from ..numerics.matrices import Array, gains, norm2
from .core import Reduced, Reducer
from .info import ReductionInfo

METHODS = "truncate", "matchdc"
_SPOT_CHECKED_STATES = 100


class Truncation(Reducer):
    """A method whose error is at most twice the sum of the discarded `hsv`, plus `rounding`."""

    hsv: Array
    rounding: float = 0.0

    @abstractmethod
    def truncate(self, order: int) -> Realization:
        """The model with the first `order` balanced states."""

    def bounds(self) -> Array:
        """The bound at each order, from zero."""
        return tail_bounds(self.hsv) + self.rounding

    def measured_rounding(self, full: Realization, omega: Array, foreseen: float) -> float:
        """How far rounding has moved the untruncated model from `full`.

        For an ill-conditioned model the `foreseen` figure can be decades too high. Where it is
        large enough to matter, the distance is measured instead, and taken ten times.
        """
        largest = self.hsv[np.isfinite(self.hsv)].max(initial=0)
        if foreseen <= 1e-8 * largest or len(omega) == 0:
            return foreseen
        with np.errstate(invalid="ignore"):
            distance = gains(
                response(full, omega) - response(self.truncate(self.highest), omega)
            ).max()
        return float(10 * distance + 1e-11 * largest) if distance < np.inf else foreseen

    def first_guess(self, tol: float) -> int:
        """The first order whose bound is small enough."""
        return int(np.count_nonzero(self.bounds() > tol))

    def reduce(self, order: int) -> Reduced:
        """The truncated model and its bound."""
        bound = float(self.bounds()[order])
        return Reduced(self.truncate(order), bound, {"bound": bound, "bound_on": self.bound_on})


def widened(result: Reduced, factor: float = 1.0, extra: float = 0.0) -> Reduced:
    """The result with its bound and its estimate times `factor`, plus `extra`."""
    errors = {key: result.facts.get(key) for key in ("bound", "estimate")}
    facts = {key: factor * value + extra for key, value in errors.items() if value is not None}
    return replace(result, error=factor * result.error + extra, facts=result.facts | facts)


def with_dc_gain(result: Reduced, gain: Array) -> Reduced:
    """Add the constant that gives a result the DC gain `gain`, and its size to the bound."""
    missing = gain - dc_gain(result.real)
    shifted = replace(result, real=add(result.real, Realization.gain(missing)))
    return widened(shifted, extra=norm2(missing))


def spot_checked(result: Reduced, full: Realization, omega: Array) -> Reduced:
    """Withdraw the peak bound of a small model if its error at some frequencies disproves it."""
    if full.n > _SPOT_CHECKED_STATES:
        return result
    exact = response(full, omega)
    with np.errstate(invalid="ignore"):
        errors = gains(exact - response(result.real, omega))
    usable = np.isfinite(errors)
    if (errors[usable] <= result.error + 1e-9 * gains(exact[usable])).all():
        return result
    worst = float(errors[usable].max())
    warn(
        f"the model is so ill-conditioned that rounding broke the error bound ({result.error:.3g} "
        f"against a measured {worst:.3g}), so none is reported; a modal form helps, and so does "
        "leaving out the slowest modes with `alpha`"
    )
    facts = {"bound": None, "bound_on": None, "estimate": worst}
    return replace(result, error=worst, facts=result.facts | facts)


class Adapted(Reducer):
    """Another reducer, whose results are changed afterwards."""

    def __init__(
        self, inner: Reducer, change: Callable[[Reduced], Reduced], gain: float = 1.0, more: int = 0
    ) -> None:
        """`change` multiplies errors by `gain`, and adds `more` states that are always kept."""
        self._inner, self._change, self._gain, self._more = inner, change, gain, more
        self.name, self.bound_on, self.lowest = inner.name, inner.bound_on, inner.lowest + more
        self._follow()

    def _follow(self) -> None:
        self.hsv, self.highest = self._shifted(self._inner.hsv), self._inner.highest + self._more

    def bounds(self) -> Array | None:
        """The inner reducer's bounds, changed like its singular values."""
        return self._shifted(self._inner.bounds())

    def _shifted(self, values: Array | None) -> Array | None:
        return None if values is None else np.append([np.inf] * self._more, self._gain * values)

    def expect(self, order: int) -> None:
        """Pass the order on."""
        self._inner.expect(max(order - self._more, 0))
        self._follow()

    def first_guess(self, tol: float) -> int:
        """The inner reducer's guess."""
        guess = self._inner.first_guess(tol / self._gain)
        self._follow()
        return guess + self._more

    def reduce(self, order: int) -> Reduced:
        """The inner reducer's result, changed."""
        result = self._inner.reduce(order - self._more)
        self._follow()
        return widened(self._change(result), self._gain)

    def model_is_stable(self) -> bool | None:
        """The inner reducer's verdict, unless states are kept because they are not stable."""
        return self._more == 0 and self._inner.model_is_stable()

    def review(self, info: ReductionInfo) -> None:
        """The inner reducer's warnings, which do not apply beside modes that are not stable."""
        if self._more == 0:
            self._inner.review(info)


def inside_dead_time(real: Realization, prepare: Callable[[Realization], Reducer]) -> Reducer:
    """Reduce what lies between the input and output delays, which change no error's gain."""
    split = dead_time(real)
    inner = prepare(split.core)
    if not split.stages:
        return inner
    return Adapted(
        inner, lambda result: replace(result, real=split.around(result.real)), split.gain
    )


def beside(kept: Realization, inner: Reducer) -> Reducer:
    """A reducer that adds `kept` to the results of another."""

    def joined(result: Reduced) -> Reduced:
        both = add(kept, result.real)
        return replace(result, real=both, facts=result.facts | {"stable": surely_stable(both)})

    return Adapted(inner, joined, more=kept.n)


def without_derivatives(real: Realization, prepare: Callable[[Realization], Reducer]) -> Reducer:
    """Reduce the proper part of a model that fits in dense storage, and keep the rest."""
    proper, higher = simplified(real, "splitting off the improper part")
    if not higher:
        return prepare(real)
    return beside(
        with_derivatives(Realization.gain(0 * real.D), higher).but(alpha=real.alpha),
        prepare(proper),
    )


def padded(hsv: Array, n: int) -> Array:
    """One value for each of n states: those that were removed as non-minimal have the value 0."""
    return np.pad(hsv, (0, max(n - len(hsv), 0)))
