"""Reducers that set a part of the model aside, and put it back in each result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....analysis.error.misfit import Weighting
from ....errors import ReductionError
from ....models.input.convert import realize
from ....models.structured import wrap
from ....numerics.linalg.matrices import Array
from ....realization.base.dead_time import dead_time
from ....realization.base.derivatives import with_derivatives
from ....realization.base.form import Realization
from ....realization.base.wiring import add
from ....realization.poles.stability import surely_stable
from ....realization.standard.simplify import simplified
from ....realization.transform.retiming import with_plain_core
from .evidence import Evidence
from .info import ReductionInfo
from .reducer import Reduced, Reducer, widened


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
        facts = dict(result.facts)
        if pair := facts.get("factors"):
            facts["factors"] = tuple(wrap(split.around_factors(realize(one))) for one in pair)
        return replace(result, system=split.around(result.system), facts=facts)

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
        return replace(result, system=both, facts=result.facts | {"stable": surely_stable(both)})

    return Adapted(inner, joined, more=kept.n)


def reported_with(weighting: Weighting, inner: Reducer) -> Reducer:
    """A reducer whose errors are, for the user's own model, weighted so."""
    facts = {"_weighting": weighting, "lower_bound": None}
    return Adapted(inner, lambda result: replace(result, facts=result.facts | facts))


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
