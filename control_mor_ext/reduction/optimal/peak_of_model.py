"""The smallest peak error for a model, with its delays and orders kept."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...analysis.frequency.misfit import Misfit, Weighting
from ...errors import ReductionError, UnsupportedError
from ...numerics.linalg.slicot import linf_norm
from ...realization.base.dead_time import dead_time
from ...realization.base.form import Realization
from ...realization.base.wiring import add, cascade
from ...realization.frequency.evaluation import modal_response
from ...realization.poles.stability import (
    has_unstable_count,
    known_stability,
    surely_stable,
    unstable_count,
    unstable_roots,
)
from ...realization.standard.modal_split import split_modes
from ...realization.standard.simplify import simplified
from ...realization.transform.arithmetic import negated, power
from ...realization.transform.integrators import Integrating, integrators_outside
from ..balanced.truncation import PlainTruncation
from ..choice import for_core
from ..framework.reducer import (
    Adapted,
    Reduced,
    Reducer,
    beside,
    inside_dead_time,
    reported_with,
    without_derivatives,
)
from ..framework.weights import around_integrators, clear_of_zero, inside, through_integrators
from ..sampled.interpolation import Interpolation, WeightedInterpolation
from .peak_fit import Candidate
from .smallest_peak import Options, SmallestPeak

# SLICOT's norm is asked for to this fraction, of a model that is cut by the second of the error.
_NORM_TOLERANCE, _CUT = 1e-7, 2e-4


def keeping_structure(system: Realization, options: Options) -> Reducer:
    """The reducer for any model. Its dead times and its improper part stay as they are."""
    within = replace(options, weighting=inside(dead_time(system), options.weighting))

    def of_core(core: Realization) -> Reducer:
        if not core.affordable:
            return _of_proper(core, within)
        return without_derivatives(core, lambda proper: _of_proper(proper, within))

    reducer = inside_dead_time(system, of_core)
    return reported_with(options.weighting, reducer) if options.weighting.systems else reducer


def _of_proper(system: Realization, options: Options) -> Reducer:
    """The reducer for a proper model without dead time. Its modes that are not stable are kept."""
    if not system.affordable:
        if system.k and not options.weighting.relative and (split := integrators_outside(system)):
            return _around_integrators(split, options)
        inner = _Structured(system, options)
        return beside(inner.kept, inner) if inner.kept.n else inner
    if (simple := simplified(system, "hinf_reduce")[0]).k or simple.mixed:
        split = None if options.weighting.relative else integrators_outside(simple)
        return _around_integrators(split, options) if split else _Structured(system, options)
    modes = split_modes(simple, "hinf_reduce")
    kept = modes.kept
    # A stable fractional model may have eigenvalues on the right, and none need be kept.
    if modes.stable.n < simple.n and not (system.fractional and known_stability(system)):
        return beside(kept, _Structured(modes.stable, options, modes.unstable_rounding()))
    return _Structured(system, options)


def _around_integrators(split: Integrating, options: Options) -> Reducer:
    """Reduce what feeds the integrators, weighted by them. An exact DC gain keeps their slopes."""
    weighting = through_integrators(split, options.weighting)
    # In a row of integrators the weights hold the slopes nearly, and a correction then exactly.
    matchdc = options.matchdc or (split.depth == 1 and not (weighting.band and weighting.band[0]))
    inner = replace(options, weighting=weighting, matchdc=matchdc)

    core = _Structured(split.core, inner, depth=split.depth)

    def restored(result: Reduced) -> Reduced:
        result = replace(result, stable=False, weighting=options.weighting)
        if split.depth == 1 and split.inexact is None:
            return replace(result, system=split.around(result.system))
        whole, error = around_integrators(split, options.weighting, core.model, result.system)
        return replace(result.with_error(error), system=whole)

    return Adapted(core, restored, more=split.count)


class _Structured(SmallestPeak):
    """Start from `balred` and `interp_reduce`, whose surrogate stands in for a costly model."""

    def __init__(
        self, system: Realization, options: Options, rounding: float = 0.0, depth: int = 0
    ) -> None:
        self._rounding, band = rounding, options.weighting.band
        self._sampled = Interpolation(system, options.method, band, options.progress)
        self._balanced: Reducer
        if depth and system.k:  # a start must know of the integrators, which the weights hold
            self._balanced = WeightedInterpolation(system, "matchdc", band, options.weighting)
        else:
            self._balanced = for_core(
                system, options.method, None, "auto", lambda *_: self._sampled
            )
        # The truncation of a rational model, whose singular values bound the error from both sides.
        self._plain: PlainTruncation | None = None
        if isinstance(self._balanced, PlainTruncation) and not system.fractional:
            self._plain = self._balanced
        self._exact = simplified(system, "hinf_reduce")[0] if self._plain else None
        self._surrogate, weighting = self._sampled.surrogate, options.weighting
        if depth:  # of the integrators that the weights hold
            weighting = clear_of_zero(weighting, self._surrogate.system, 4 / depth)
        self.options = options = replace(options, weighting=weighting)
        self._aim()
        self.kept, dense = self._surrogate.kept, self._exact or self._surrogate.small or self.model
        super().__init__(options.rules(dense, dense if self.kept.n else system), options)
        self._unstable = self._unstable_count()
        self.lowest = int(min(self._unstable, system.n)) if 0 < self._unstable < np.inf else 0

    def _aim(self) -> None:
        self.model = self._exact or self._surrogate.system
        self.target = Misfit(self.model, self.options.weighting, modal_response(self.model))
        self.hsv = (self._plain or self._sampled).hsv
        self.highest = max(self._balanced.highest, self._sampled.highest)

    def _unstable_count(self) -> float:
        """That of the model; NaN if it is too large to say."""
        with suppress(UnsupportedError):
            if small := self._exact or self._surrogate.small:
                return unstable_count(small)
        return np.nan

    def expect(self, order: int) -> None:
        """Sample until the surrogate is comfortably larger than the result."""
        self._sampled.expect(order)
        self._aim()

    def first_guess(self, tol: float) -> int:
        """The first order whose next singular value is below `tol`, if no weight distorts that."""
        if self.hsv is None or self.options.weighting.systems:
            return self.lowest
        return int((self.hsv > tol).sum()) - (self._plain is None)

    def starts(self, order: int) -> list[Realization]:
        """The other methods' results and, for weights or unstable roots, projections that suit."""
        reducers = dict.fromkeys([self._balanced, self._sampled])
        found = [one.reduce(min(order, one.highest)).system for one in reducers]
        if self._exact is None and self._surrogate.system is not self.model:
            self._aim()
        with suppress(np.linalg.LinAlgError, UnsupportedError):
            found += self._special_starts(min(order, self._sampled.highest))
        if not (like := self.rules.like).mixed:
            found = [system.replace(alpha=like.alpha, dt=like.dt) for system in found]
        wanted = 0 if np.isnan(self._unstable) and surely_stable(found[0]) else self._unstable
        fitting = [system for system in found if has_unstable_count(system, wanted)]
        return fitting or found

    def _special_starts(self, order: int) -> list[Realization]:
        samples, weighting, found = self._sampled.samples, self.options.weighting, []
        if weighting.systems:
            found.append(samples.weighted(order, weighting.strength(samples.omega)))
            found += [samples.refitted(found[-1])] * (not surely_stable(found[-1]))
        if 0 < self._unstable <= order and not samples.system.mixed:
            found.append(samples.keeping(order, unstable_roots(samples.system)))
        if samples.system.mixed and order:
            # A descent cannot change a state's order, so each order gets a turn at the last state.
            fewer = self._sampled.reduce(order - 1).system
            found += [
                self.padded(fewer, order, alpha) for alpha in np.unique(samples.system.orders)
            ]
        return found

    def sharpen(self, best: Candidate) -> bool:
        """Sample on, until the surrogate's error is far below this one."""
        needed = self.needed_accuracy(best.error, self.model)
        if sampled := self._exact is None and self._surrogate.refine(needed):
            self._aim()
        return sampled

    def least_error(self, order: int) -> float | None:
        """The next Hankel singular value of a plain model."""
        if self._plain is None or self.options.weighting:
            return None
        least = self._plain.lower_bounds()
        return None if least is None else max(float(least[order]) - self._rounding, 0.0)

    def reported(self, best: Candidate) -> Reduced:
        """For a plain model and plain weights, a bound from SLICOT's norm."""
        if self._plain is not None and not self.options.weighting.band:
            with suppress(np.linalg.LinAlgError, ReductionError, TypeError):
                return self._certified(best, self._plain)
        return super().reported(best)

    def _certified(self, best: Candidate, balanced: PlainTruncation) -> Reduced:
        weighting, bounds = self.options.weighting, balanced.bounds()
        # States that cannot show in the error only slow the norm down.
        size = min(int((bounds > _CUT * best.error).sum()), balanced.highest)
        size = balanced.highest if weighting else size
        error = _weighted(add(balanced.reduce(size).system, negated(best.system)), weighting)
        reached = linf_norm(error.A, error.B, error.C, error.D, error.discrete, _NORM_TOLERANCE)
        slack = (balanced.reduce(size).error + self._rounding) * self.strongest_weight(self.model)
        bound = max(reached * (1 + 2 * _NORM_TOLERANCE) + slack, best.error)
        kind = "weighted" if weighting else "peak"
        measured = max(best.error, reached - slack)
        return Reduced(best.system, bound, bound=bound, bound_on=kind, measured=measured)

    def model_is_stable(self) -> bool | None:
        """What the count of its roots says."""
        return None if np.isnan(self._unstable) else self._unstable == 0


def _weighted(error: Realization, weighting: Weighting) -> Realization:
    """The plain system of a weighted error. Raises if there is none."""
    inverse = weighting.relative and power(simplified(weighting.relative, "a norm")[0], -1)
    for part in (inverse, weighting.output):
        error = cascade(error, part) if part else error
    error = cascade(weighting.input, error) if weighting.input else error
    plain, polynomial_part = simplified(error, "a norm")
    if polynomial_part or plain.k or plain.fractional:
        raise ReductionError("the weighted error is not a plain system")
    return plain
