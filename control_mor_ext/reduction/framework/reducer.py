"""What a method supplies, and the reducers that set a part of the model aside for it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ...analysis.frequency.misfit import Weighting
from ...errors import ReductionError, warn
from ...models.input.convert import realize
from ...models.structured import wrap
from ...models.symbolic.formula import Formula
from ...numerics.linalg.matrices import Array
from ...realization.base.dead_time import dead_time
from ...realization.base.derivatives import polynomial, with_derivatives
from ...realization.base.form import Band, Realization
from ...realization.base.wiring import add
from ...realization.poles.stability import surely_stable
from ...realization.standard.simplify import simplified
from ...realization.structures.structure import Structure
from ...realization.transform.retiming import with_plain_core
from .evidence import Allowance, Evidence, solves_of
from .info import ReductionInfo


class Ceiling(NamedTuple):
    """What a `field` of the report implies for the size of `left` (G - Gr) `right` at `points`."""

    field: str
    points: Array
    heights: Array
    left: Array
    right: Array


@dataclass(frozen=True)
class Reduced:
    """A reduced realization, what `tol` is compared with, and what its `ReductionInfo` will say.

    `measured` becomes `info.error`; a function there is called when that is read. The report fills
    in a `method`, `hsv`, `measured`, `stable` or `right` that is None. The gate sets the last four:
    the largest error that it has seen, whether that is more than rounding, the warning that goes
    with the result, and whether another method should try.
    """

    system: Realization
    error: float
    method: str | None = None
    hsv: Array | None = None
    bound: float | None = None
    bound_on: str | None = None
    estimate: float | None = None
    measured: float | Callable[[], float] | None = None
    lower_bound: float | Literal["next singular value"] | None = "next singular value"
    weighting: Weighting | None = None
    stable: bool | None = None
    cost: float | Callable[[], float] | None = None
    epsilon: float | None = None
    bound_at: Callable[[Any], Any] | None = None
    factors: tuple[Any, Any] | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    left: Array | None = None
    right: Array | None = None
    frequency_errors: Array | None = None
    derivative: Array | None = None
    formula: Formula | None = None
    allowance: Allowance | None = None
    structure: Structure | None = None
    ceiling: Ceiling | None = None
    order_of_entries: int | None = None
    seen_error: float = 0.0
    is_gross: bool = False
    doubt: str | None = None
    is_poor: bool = False

    @property
    def whole(self) -> Realization:
        """The system with its derivative."""
        if self.derivative is None:
            return self.system
        return with_derivatives(self.system, polynomial([self.derivative]))

    def with_error(self, error: float) -> "Reduced":
        """The result with a peak error that has been measured, and that stands for a bound."""
        return replace(self, error=error, measured=error, estimate=error, bound=None, bound_on=None)


def widened(result: Reduced, factor: float = 1.0, extra: float = 0.0) -> Reduced:
    """The result with its bound and its estimate times `factor`, plus `extra`."""
    bound, estimate = (
        None if value is None else factor * value + extra
        for value in (result.bound, result.estimate)
    )
    return replace(result, error=factor * result.error + extra, bound=bound, estimate=estimate)


class Reducer(ABC):
    """One method, prepared for one model. It yields any order from `lowest` to `highest`."""

    name: str
    hsv: Array | None = None
    bound_on: str = "peak"
    # Whether a small peak error is what the method is for.
    aims_at_peak = True
    should_stay_unstable = False
    why_no_bound: str | None = None
    band: Band | None = None
    lowest: int = 0
    why_lowest = "states that must be kept (modes that are not stable, or not proper)"
    why_fewer = "gives no stable model (it may split equal singular values)"
    highest: int
    why_highest = "is above the minimal order, as far as rounding can tell at the frequencies used"

    @abstractmethod
    def reduce(self, order: int) -> Reduced:
        """The reduced model. A method may deliver fewer states than asked for."""

    def evidence(self, full: Realization) -> Evidence | None:
        """What the results must agree with, if that is not the model `full`."""
        return solves_of(full)

    def bounds(self) -> Array | None:
        """The bound at each order from zero, if it is known without reducing."""
        return None

    def lower_bounds(self) -> Array | None:
        """The error that no model can beat at each order from zero, if that is known."""
        return None

    def first_guess(self, tol: float) -> int:
        """The order at which the search for `tol` starts."""
        return self.lowest

    def expect(self, order: int) -> None:  # noqa: B027
        """Learn the highest order wanted, for methods whose `highest` grows with their effort."""

    @abstractmethod
    def model_is_stable(self) -> bool | None:
        """Whether the full model is stable; None if that is not known."""

    def review(self, info: ReductionInfo) -> None:
        """Warn about a result that is about to be returned."""
        if info.stable and not self.should_stay_unstable:
            return
        if (verdict := self.model_is_stable()) is None and not info.stable:
            warn(
                f"the reduction to order {info.order} is not stable; the model is too large to "
                "test, and may be unstable itself. If it is not, try another order or method"
            )
        elif verdict and not info.stable:
            warn(
                f"the model is stable, but its reduction to order {info.order} is not; try another "
                "order or method"
            )
        elif verdict is False and info.stable:
            warn(
                f"the model is not stable, but its reduction to order {info.order} is: a mode that "
                "is not stable was dropped; raise the order to keep it"
            )


class Adapted(Reducer):
    """Another reducer, whose results are changed afterwards."""

    def __init__(
        self, inner: Reducer, change: Callable[[Reduced], Reduced], gain: float = 1.0, more: int = 0
    ) -> None:
        """`change` multiplies errors by `gain`, and adds `more` states that are always kept."""
        self._inner, self._change, self._gain, self._more = inner, change, gain, more
        self.name, self.bound_on = inner.name, inner.bound_on
        self.band, self.why_lowest = inner.band, inner.why_lowest
        self.why_fewer, self.why_highest = inner.why_fewer, inner.why_highest
        self.why_no_bound, self.aims_at_peak = inner.why_no_bound, inner.aims_at_peak
        self._follow()

    def _follow(self) -> None:
        self.hsv, self.highest = self._shifted(self._inner.hsv), self._inner.highest + self._more
        self.lowest = self._inner.lowest + self._more

    def evidence(self, full: Realization) -> Evidence | None:
        """The inner reducer's."""
        return self._inner.evidence(full)

    def bounds(self) -> Array | None:
        """The inner reducer's bounds, changed like its singular values."""
        return self._shifted(self._inner.bounds())

    def lower_bounds(self) -> Array | None:
        """The inner reducer's, unless a varying delay changes the gain of errors."""
        return self._shifted(self._inner.lower_bounds()) if self._gain == 1 else None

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


def inside_dead_time(system: Realization, prepare: Callable[[Realization], Reducer]) -> Reducer:
    """Reduce what lies between the input and output delays, which change no error's gain."""
    split = dead_time(system.with_one_order())
    inner = prepare(split.core)
    if not split.stages:
        return inner

    def restored(result: Reduced) -> Reduced:
        if result.factors:
            full, small = (wrap(split.around_factors(realize(one))) for one in result.factors)
            result = replace(result, factors=(full, small))
        return replace(result, system=split.around(result.system))

    return Adapted(inner, restored, split.gain)


def beside(kept: Realization, inner: Reducer) -> Reducer:
    """A reducer that adds `kept` to the results of another."""

    def joined(result: Reduced) -> Reduced:
        both = add(
            kept,
            result.system.replace(alpha=result.system.orders)
            if kept.order_by_state
            else result.system,
        )
        return replace(result, system=both, stable=surely_stable(both))

    return Adapted(inner, joined, more=kept.n)


def reported_with(weighting: Weighting, inner: Reducer) -> Reducer:
    """A reducer whose errors are, for the user's own model, weighted so."""
    return Adapted(inner, lambda result: replace(result, weighting=weighting, lower_bound=None))


def of_plain_core(
    system: Realization,
    name: str,
    prepare: Callable[[Realization], Reducer],
    remedy: str = "use balred or hinf_reduce, or reduce sys.to_ss()",
) -> Reducer:
    """`inside_dead_time`, for a method that needs a rational model between the dead times."""
    return inside_dead_time(
        with_plain_core(system), lambda core: prepare(plain_core(core, name, remedy))
    )


def plain_core(core: Realization, name: str, remedy: str) -> Realization:
    """A system without fractional orders or delays, or else a refusal."""
    if core.fractional or (core.k and simplified(core, name)[0].k):
        raise ReductionError(
            f"{name} needs a model of integer order without delays inside it; {remedy}"
        )
    return core


def without_derivatives(system: Realization, prepare: Callable[[Realization], Reducer]) -> Reducer:
    """Reduce the proper part of a model that fits in dense storage, and keep the rest."""
    proper, polynomial_part = simplified(system, "splitting off the improper part")
    if not polynomial_part:
        return prepare(system)
    return beside(
        with_derivatives(
            Realization.gain(0 * system.D).replace(alpha=None if system.mixed else system.alpha),
            polynomial_part,
        ),
        prepare(proper),
    )
