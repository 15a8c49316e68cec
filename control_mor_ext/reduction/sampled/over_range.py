"""Reduction for a range of delays, by Gramians that are summed over some of its values."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from ... import limits
from ...analysis.delay_range import DelayRange
from ...analysis.error_bound import ErrorProof
from ...analysis.frequency.misfit import Weighting, weighted_peak
from ...analysis.range_stability import moves_roots, require_stable_over, stable_over
from ...errors import ReductionError, StructureError, warn
from ...numerics.functions.covering import Peak
from ...numerics.linalg.matrices import embedded, independent_columns
from ...realization.base.form import Realization
from ...realization.base.window import blocks_of, closed, opened, with_stand_ins
from ...realization.frequency.evaluation import dc_gain
from ...realization.poles.stability import surely_stable
from ...realization.standard.simplify import simplified
from ..balanced.truncation import with_dc_gain
from ..framework.info import ReductionInfo
from ..framework.reducer import Adapted, Reduced, Reducer, inside_dead_time, without_derivatives
from .interpolation import Interpolation
from .sampled_gramians import SummedGramians

Prepare = Callable[[Realization], Reducer]

# A direction that other delays add to a basis by less than this is left out.
_SAME_DIRECTION = 1e-7
# No lower order is tried once a stable result is within this factor of the best at some order.
_PRICE_OF_STABILITY = 2.0


def over_range(system: Realization, ranges: DelayRange, prepare: Prepare) -> Reducer:
    """The reducer that `prepare` builds for what is left without dead time and derivatives."""

    def of_core(core: Realization) -> Reducer:
        if not core.affordable:
            return prepare(core)
        if moves_roots(core, ranges):
            require_stable_over(core.replace(tau=system.tau), ranges)
        return prepare(core) if core.windows else without_derivatives(core, prepare)

    return inside_dead_time(system, of_core)


def depends_on(system: Realization, ranges: DelayRange) -> bool:
    """Whether one reduction may suit the range better than another.

    If a model is not stable, no delay that varies lies on a loop, and its own reduction stays.
    """
    varies = np.isin(system.delays, ranges.tau[ranges.varies]).any()
    return bool(varies and (not system.affordable or surely_stable(system)))


class OverRange(Reducer):
    """The result of `at_own_delays`, unless another is proven to be better over the range."""

    name = "interpolation with Gramians summed over the delays"
    why_fewer = "gives no model that is stable over all of tau_range"
    aims_at_peak = False  # at the model's own delays

    def __init__(
        self,
        system: Realization,
        ranges: DelayRange,
        at_own_delays: Reducer,
        method: str,
        weighting: Weighting,
    ) -> None:
        self.system, self.ranges, self.weighting = system, ranges, weighting
        self._own, self._method = at_own_delays, method
        self.band, self.hsv = weighting.band, at_own_delays.hsv
        self.lowest, self.highest = at_own_delays.lowest, at_own_delays.highest
        self._gramians = cache(lambda model: SummedGramians(model, ranges, weighting))
        self._surrogates: list[Interpolation] = []
        most = limits.MANY_DELAYS if system.k > system.n / 4 else limits.AFFORDABLE_SPARSE
        if system.n > most and not system.windows:
            moved = (ranges.at(system, values).traced() for values in ranges.samples(3))
            self._surrogates = [Interpolation(one, "truncate", self.band, None) for one in moved]

    def expect(self, order: int) -> None:
        """Pass the order on."""
        self._own.expect(order)
        self.highest = self._own.highest

    def first_guess(self, tol: float) -> int:
        """That at the model's own delays."""
        guess = self._own.first_guess(tol)
        self.highest = self._own.highest
        return guess

    def reduce(self, order: int) -> Reduced:
        """The better of two results, with its worst error over the range."""
        own, model = self._own.reduce(min(order, self._own.highest)), self._dense_model(order)
        system, method = own.system, own.method or self._own.name
        peak = self._worst(model, system)
        rival = self.rival(model, order, system)
        if rival is not None and (other := self._worst(model, rival)).upper < peak.lower:
            system, method, peak = rival, self.name, other
        error = max(peak.lower, self._measured(model, system))
        result = Reduced(system, error, method, lower_bound=None, weighting=self.weighting)
        return replace(result, stable=peak.upper < np.inf).with_error(error)

    def _dense_model(self, order: int) -> Realization:
        """The model; or if that is costly, its projection on finer reductions at some delays."""
        if not self._surrogates:
            return simplified(self.system, "a range of delays")[0]
        bases = []
        for one in self._surrogates:
            one.expect(order)
            one.reduce(min(order, one.highest))  # which samples until it can measure that error
            if (
                origin := (known := one.samples.balanced(min(2 * order + 4, one.highest))).origin
            ) is None:
                return simplified(self.system, "a range of delays")[0]
            bases += [origin.states(np.eye(known.n)), origin.equations(np.eye(known.n))]
        both, n = np.hstack(bases), self.system.n
        V = np.hstack(
            [
                embedded(independent_columns(both[own], _SAME_DIRECTION), own, n)
                for own in self.system.order_groups
            ]
        )
        model = simplified(self.system.project(V, V), "a range of delays")[0]
        if not self.system.affordable and moves_roots(model, self.ranges):
            require_stable_over(model, self.ranges)
        return model

    def rival(self, model: Realization, order: int, own: Realization) -> Realization | None:
        """The most accurate projection that is stable over the range, of at most this order."""
        samples, best, least = self._gramians(model), None, np.inf
        for lower in range(min(order, samples.rank), -1, -1):
            found = self._projections(samples, lower)
            errors = np.array([samples.errors(one).max() for one in found])
            for i in np.argsort(errors)[: np.count_nonzero(errors < least)]:
                if stable_over(found[i], self.ranges):
                    best, least = found[i], errors[i]
                    break
            if best is not None and least <= _PRICE_OF_STABILITY * errors.min(initial=np.inf):
                break
        return best

    def _projections(self, samples: SummedGramians, order: int) -> list[Realization]:
        found = samples.two_sided(order) + samples.one_sided(order)
        unstable = [one for one in found[:2] if not surely_stable(one)]
        found += [*map(samples.refitted, unstable), *map(samples.shifted, unstable)]
        if self._method != "matchdc":
            return found
        finite = (Reduced(one, 0.0) for one in found if np.isfinite(dc_gain(one)).all())
        return [with_dc_gain(one, dc_gain(self.system)).system for one in finite]

    def _worst(self, model: Realization, small: Realization) -> Peak:
        """The worst error over the range, between two bounds; inf if `small` is not stable."""
        if not stable_over(small, self.ranges):
            return Peak(np.inf, np.inf)
        with suppress(ReductionError, StructureError):
            return ErrorProof(model, small, self.weighting, self.ranges).peak()
        return Peak(error := self._measured(model, small, 5), error)

    def _measured(self, model: Realization, small: Realization, count: int = 2) -> float:
        """The worst error at some delays."""
        rows = self.ranges.samples(count)
        pairs = (
            [with_stand_ins(self.ranges.at(one, values)) for one in (model, small)]
            for values in rows
        )
        return max(weighted_peak(full, other, self.weighting_at(full)) for full, other in pairs)

    def weighting_at(self, model: Realization) -> Weighting:
        """The weighting for the model at some delays."""
        return (
            replace(self.weighting, relative=model) if self.weighting.relative else self.weighting
        )

    def model_is_stable(self) -> bool:
        """It has been tested."""
        return True

    def review(self, info: ReductionInfo) -> None:
        """Warn if no result was stable."""
        if not info.stable:
            warn(
                f"the reduction to order {info.order} is not stable over all of tau_range; try "
                "another order or method"
            )


class _KeepingWindows(OverRange):
    """Without a distributed delay, the DC gain could not follow its length. So the rest is cut."""

    def __init__(
        self,
        system: Realization,
        ranges: DelayRange,
        prepare: Prepare,
        method: str,
        weighting: Weighting,
    ) -> None:
        system.require_dense_size("varying the length of a distributed delay")
        blocks = blocks_of(system)

        def joined(result: Reduced) -> Reduced:
            return Reduced(closed(result.system.untraced(), blocks), result.error, result.method)

        rest = prepare(opened(system).with_delays_in_use())
        own = Adapted(rest, joined, more=sum(block.n for block in blocks))
        super().__init__(system, ranges, own, method, weighting)
        self.hsv, self.why_lowest = None, "states of distributed delays, or that are not stable"

    def _dense_model(self, order: int) -> Realization:
        return self.system.stored(sparse=False)

    def rival(self, model: Realization, order: int, own: Realization) -> Realization | None:
        """None."""
        return None


def for_range(
    system: Realization, ranges: DelayRange, prepare: Prepare, method: str, weighting: Weighting
) -> Reducer:
    """`over_range` for a method that reduces at one value of the delays."""

    def of_core(core: Realization) -> Reducer:
        if core.windows:
            return _KeepingWindows(core, ranges, prepare, method, weighting)
        own = prepare(core)
        return OverRange(core, ranges, own, method, weighting) if depends_on(core, ranges) else own

    return over_range(system, ranges, of_core)
