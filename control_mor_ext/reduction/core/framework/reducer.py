"""What a method supplies to the shared core."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ....errors import warn
from ....models.symbolic.formula import Formula
from ....numerics.linalg.matrices import Array
from ....realization.base.derivatives import polynomial, with_derivatives
from ....realization.base.form import Band, Realization
from ....realization.structures.structure import Structure
from .allowance import Allowance
from .evidence import Evidence, solves_of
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
    """A reduced realization, the fields of its `ReductionInfo`, and what `tol` is compared with.

    The gate sets the last four: the largest error that it has seen, whether that is more than
    rounding, the warning that goes with the result, and whether another method should try.
    """

    system: Realization
    error: float
    facts: dict[str, Any] = field(default_factory=dict)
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


def widened(result: Reduced, factor: float = 1.0, extra: float = 0.0) -> Reduced:
    """The result with its bound and its estimate times `factor`, plus `extra`."""
    errors = {key: result.facts.get(key) for key in ("bound", "estimate")}
    facts = {key: factor * value + extra for key, value in errors.items() if value is not None}
    return replace(result, error=factor * result.error + extra, facts=result.facts | facts)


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
