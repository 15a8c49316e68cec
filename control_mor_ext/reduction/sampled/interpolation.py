"""Reduction by sampled Gramians, also with weights, for all the methods that build on them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...analysis.frequency.misfit import Weighting, weighted_peak
from ...errors import UnsupportedError, warn
from ...models.input import checks
from ...numerics.equations.balancing import tail_bounds
from ...numerics.identification.problem import Problem
from ...numerics.linalg.matrices import Array
from ...realization.base.form import Band, Realization
from ...realization.frequency.evaluation import dc_gain
from ...realization.frequency.sweeps import peak_error
from ...realization.large.surrogate import Surrogate
from ...realization.poles.stability import (
    has_unstable_count,
    known_stability,
    surely_stable,
    unstable_count,
    unstable_roots,
)
from ...realization.standard.simplify import simplified
from ...realization.structures.kelvin_tait import stability_of_structure
from ..balanced.truncation import Truncations, with_dc_gain
from ..framework.info import ReductionInfo
from ..framework.reducer import Reduced, Reducer
from ..measured.data_fit import LeastSquaresFit
from .sampled_gramians import SampledGramians

# An error of this fraction of the peak gain is a fair price for a stable result.
_BEARABLE = 1e-4
# With an error of this fraction, a result is hardly better than zero.
_RUINED = 0.2


class Interpolation(Reducer):
    """Balance the Gramians of a surrogate, summed over a grid."""

    name = "interpolation with sampled Gramians"
    should_stay_unstable = True
    weighting: Weighting | None = None

    def __init__(
        self, system: Realization, method: str, band: checks.Band | None, progress: bool | None
    ) -> None:
        self._full, self.surrogate = system, Surrogate(system, band, progress)
        self.band = band
        known = self.surrogate
        # A hidden integrator leaves the model itself without a DC gain to solve for.
        visible = known.small if known.small and known.small.n < system.n else system
        whole = known.system if known.kept.n else visible
        self._dc = dc_gain(whole) if method == "matchdc" else None
        self._resample()

    def _resample(self) -> None:
        self.samples = SampledGramians(self.surrogate, self.weighting)
        self.hsv, self.highest = self.samples.hsv, self.samples.rank

    def expect(self, order: int) -> None:
        """Sample until the surrogate is comfortably larger than the result."""
        if self.surrogate.refine(np.inf, order + order // 2):
            self._resample()

    def first_guess(self, tol: float) -> int:
        """The order at which the discarded values come to about `tol`."""
        if self.surrogate.refine(tol / 30 / self.samples.strength.max()):
            self._resample()
        return int(np.count_nonzero(tail_bounds(self.samples.hsv) > 10 * tol))

    def reduce(self, order: int) -> Reduced:
        """The best candidate, measured against a surrogate that is much more accurate."""
        result = self._best(order)
        if self.surrogate.refine(result.error / 30 / self.samples.strength.max()):
            self._resample()
            result = self._best(min(order, self.highest))
        error = result.error + self.surrogate.error * float(self.samples.strength.max())
        return replace(result, error=error, estimate=error)

    def _best(self, order: int) -> Reduced:
        """The most accurate projection; a stable one, if the model may be stable."""
        ranked = self._ranked(self.samples.two_sided(order))
        best = ranked[0]
        if not surely_stable(best) and self.model_is_stable() is not False:
            repaired = next(self._repairs(order, ranked), best)
            if self._is_ruined(repaired):
                repaired = self._ranked([repaired, *filter(surely_stable, [self._fitted(order)])])[
                    0
                ]
            best = best if self._is_truly_unstable(best, repaired) else repaired
        return self._measured(best, repaired=best is not ranked[0])

    def _is_ruined(self, repaired: Realization) -> bool:
        """Whether making a delay model stable has cost so much that one without delays may win."""
        system = self.samples.system
        poor = self.samples.errors(repaired).max() > _RUINED * self.samples.peak
        return bool(poor and system.k and not system.fractional and self.model_is_stable())

    def _measured(self, small: Realization, repaired: bool) -> Reduced:
        known = self.surrogate
        error = peak_error(known.system, small, known.band, known.sweep)
        return Reduced(small, error, stable=surely_stable(small))

    def _is_truly_unstable(self, unstable: Realization, repaired: Realization) -> bool:
        """Whether an untested model needs its unstable poles. Spurious ones cost little to move."""
        if self.model_is_stable() or surely_stable(self.surrogate.system):
            return False
        bearable = max(10 * self.samples.errors(unstable).max(), _BEARABLE * self.samples.peak)
        return bool(self.samples.errors(repaired).max() > bearable)

    def _repairs(self, order: int, tried: list[Realization]) -> Iterator[Realization]:
        """Stable results from other weights, mirrored poles, one-sided bases or lower orders."""
        for lower in range(order, max(order - 4, -1), -1):
            others = tried if lower == order else self.samples.two_sided(lower)
            others = [
                *self._truncated(lower),
                *others,
                *map(self.samples.refitted, others[:2]),
                *map(self.samples.shifted, others[:2]),
                *self.samples.one_sided(lower),
            ]
            yield from filter(surely_stable, self._ranked(others))
        if self.samples.system.mixed and self.model_is_stable():
            yield from filter(surely_stable, self._ranked([self._fitted(order)]))

    def _fitted(self, order: int) -> Realization:
        """No projection is sure to be stable. A fit with whole orders and no delays is."""
        samples, system = self.samples, self.samples.system
        weights = np.broadcast_to(samples.strength[:, None, None], samples.values.shape)
        problem = Problem(samples.omega, samples.values, weights, float(system.dt or 0))
        problem = replace(problem, feedthrough=system.discrete, cautious=False)
        D = system.D * (not system.discrete)
        fits = LeastSquaresFit(replace(problem, values=samples.values - D), system.dt)
        found = fits.unpruned(order)
        return found.replace(D=found.D + D, alpha=np.ones(found.n) if system.mixed else None)

    def _truncated(self, order: int) -> list[Realization]:
        """The balanced truncation of a stable plain surrogate, which is stable."""
        system = self.surrogate.system
        if system.k or system.fractional or system.E is not None or not surely_stable(system):
            return []
        return Truncations(system, keep_d=True).at(order)

    def _ranked(self, candidates: list[Realization]) -> list[Realization]:
        """The candidates, with their DC gain corrected if that is asked for, best first."""
        if self._dc is not None:
            finite = [small for small in candidates if np.isfinite(dc_gain(small)).all()]
            corrected = [with_dc_gain(Reduced(small, 0.0), self._dc).system for small in finite]
            candidates = corrected or candidates
        return sorted(candidates, key=self.samples.badness)

    def model_is_stable(self) -> bool | None:
        """What its energy says, or a test if it is small. Else only instability can show."""
        if self._full.sparse and (verdict := stability_of_structure(self._full)):
            return verdict
        if self.surrogate.small is not None:
            return known_stability(self.surrogate.small)
        return False if self.surrogate.has_unstable_root() else None

    def review(self, info: ReductionInfo) -> None:
        """Warn of an improper part too, which a model of this size does not keep."""
        super().review(info)
        system = self.surrogate.system
        if self.band or self.weighting or system.E is None or system.discrete:
            return
        with suppress(UnsupportedError):
            if simplified(system, "interp_reduce")[1]:
                warn(
                    "the gain grows without limit at high frequency, so the peak error is infinite "
                    "whatever info.estimate says; pass a band to interp_reduce or hinf_reduce"
                )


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
        return replace(result, measured=result.error)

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
        method = self.name + ", changed to keep stability" * repaired
        error = weighted_peak(self.surrogate.system, small, self.weighting)
        return Reduced(small, error, method, stable=surely_stable(small))
