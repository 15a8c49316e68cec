"""Sampled Gramians with weights and bands, for the models and weights that are not plain."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ....analysis.error.misfit import Weighting, weighted_peak
from ....errors import UnsupportedError
from ....numerics.linalg.matrices import Array
from ....realization.base.form import Band, Realization
from ....realization.poles.stability import (
    has_unstable_count,
    surely_stable,
    unstable_count,
    unstable_roots,
)
from ..framework.reducer import Reduced
from .interpolation import Interpolation
from .sampled_gramians import SampledGramians


class WeightedInterpolation(Interpolation):
    """`band` limits the surrogate, if a pole on the boundary makes that necessary."""

    name = "frequency-weighted truncation with sampled Gramians"
    why_fewer = "gives no model that is as stable, or as unstable, as the full one"
    weighting: Weighting

    def __init__(
        self,
        system: Realization,
        method: str,
        band: Band | None,
        weighting: Weighting,
        progress: bool | None = None,
    ) -> None:
        self.weighting = weighting
        super().__init__(system, method, band, progress)
        self._unstable = 0
        with suppress(UnsupportedError):
            if (
                (small := self.surrogate.small)
                and not small.mixed
                and unstable_count(small) <= small.n
            ):
                self.lowest = self._unstable = int(unstable_count(small))

    def projected(self, order: int) -> Realization:
        """The truncation by the Gramians as they are, which may be unstable."""
        return self.samples.balanced(min(order, self.highest))

    def reduce(self, order: int) -> Reduced:
        """The best candidate, whose estimate is its measured error."""
        result = super().reduce(order)
        return replace(result, facts=result.facts | {"error": result.error})

    def _best(self, order: int) -> Reduced:
        """For an unstable model, the best projection with as many unstable roots."""
        for lower in range(order, self._unstable - 1, -1) if self._unstable else ():
            found = self.samples.two_sided(lower)
            with suppress(np.linalg.LinAlgError, UnsupportedError):
                found += [
                    self.samples.keeping(lower, self._roots),
                    self._unweighted.keeping(lower, self._roots),
                ]
            if alike := [small for small in found if has_unstable_count(small, self._unstable)]:
                return self._measured(self._ranked(alike)[0], repaired=False)
        return super()._best(order)

    @cached_property
    def _roots(self) -> Array:
        return unstable_roots(self.samples.system)

    @cached_property
    def _unweighted(self) -> SampledGramians:
        return SampledGramians(self.surrogate)

    def _measured(self, small: Realization, repaired: bool) -> Reduced:
        facts = {
            "stable": surely_stable(small),
            "method": self.name + ", changed to keep stability" * repaired,
        }
        return Reduced(small, weighted_peak(self.surrogate.system, small, self.weighting), facts)
