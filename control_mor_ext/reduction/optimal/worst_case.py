"""The smallest worst error over a range of delays: one fit at several of its values at once."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...analysis.delay_range import DelayRange
from ...analysis.frequency.misfit import Misfit
from ...analysis.range_stability import moves_roots, require_stable_over, stable_over
from ...numerics.linalg.matrices import Array, gains
from ...numerics.optimisation.structured_fit import Samples
from ...realization.base.dead_time import dead_time
from ...realization.base.form import Realization
from ...realization.frequency.sweeps import by_height
from ..framework.reducer import Reducer, reported_with
from ..framework.weights import inside
from ..sampled.over_range import OverRange, depends_on, over_range
from .peak_fit import Candidate, PeakFit, Rules
from .peak_of_model import keeping_structure
from .smallest_peak import NoModelError, Options, SmallestPeak

# The values of each delay among which the worst is sought, for one, two and three that vary.
_SEARCHED = 13, 5, 3
# Other delays join the fit if their error is larger by this factor, at most so often.
_WORSE, _EXCHANGES = 1.02, 4


def keeping_delays(system: Realization, ranges: DelayRange, options: Options) -> Reducer:
    """The reducer whose results have the delays of the model."""
    within = replace(options, weighting=inside(dead_time(system), options.weighting))

    def of_core(core: Realization) -> Reducer:
        own = keeping_structure(core, within)
        return _WorstCase(core, ranges, own, within) if depends_on(core, ranges) else own

    reducer = over_range(system, ranges, of_core)
    return reported_with(options.weighting, reducer) if options.weighting.systems else reducer


def without_delays(
    system: Realization, ranges: DelayRange, options: Options, at_own_delays: Reducer
) -> Reducer:
    """The reducer for one plain model that stands for the whole range."""
    if system.affordable and moves_roots(system, ranges):
        require_stable_over(system, ranges)
    if not depends_on(system, ranges):
        return at_own_delays
    return _WorstCase(system, ranges, at_own_delays, options, plain=True)


class _WorstCase(OverRange):
    """The rival is optimised, from the other two results."""

    name = "minimisation of the worst peak error over the delays"

    def __init__(
        self,
        system: Realization,
        ranges: DelayRange,
        at_own_delays: Reducer,
        options: Options,
        plain: bool = False,
    ) -> None:
        super().__init__(system, ranges, at_own_delays, options.method, options.weighting)
        self._options, self._plain = options, plain

    def rival(self, model: Realization, order: int, own: Realization) -> Realization | None:
        starts = [own] if stable_over(own, self.ranges) else []
        if not self._plain and (projected := super().rival(model, order, own)) is not None:
            starts.append(projected.untraced())
        rules = self._options.rules(own if self._plain else model, model)
        try:
            return _Minimax(_Family(model, self), rules, self._options, starts).reduce(order).system
        except NoModelError:
            return None


class _Family:
    """A target of one `Misfit` for each of some values of the delays. The worst counts."""

    def __init__(self, model: Realization, reducer: OverRange) -> None:
        self._model, self._reducer, self.ranges = model, reducer, reducer.ranges
        self.weighting = reducer.weighting
        self.members = [self.member(values) for values in self.ranges.samples(3)]
        self.values: Callable[[Array], Array] = self._values

    def member(self, values: Array) -> tuple[Array, Misfit]:
        model = self.ranges.at(self._model, values)
        return values, Misfit(model, self._reducer.weighting_at(model))

    def _values(self, omega: Array) -> Array:
        """The responses, one above the other."""
        return np.concatenate([one.values(omega) for _, one in self.members], axis=1)

    def _each(self, small: Realization) -> list[tuple[Misfit, Realization]]:
        return [(one, self.ranges.at(small, values)) for values, one in self.members]

    def errors(self, small: Realization, omega: Array) -> Array:
        found = np.array([one.errors(moved, omega) for one, moved in self._each(small)])
        return np.asarray(found[np.argmax(list(map(gains, found)), axis=0), np.arange(len(omega))])

    def coarse_grid(self, small: Realization) -> Array:
        one, moved = max(self._each(small), key=lambda pair: pair[0].system.total_delay)
        return one.coarse_grid(moved)

    def own_points(self, small: Realization) -> Array:
        return self.members[0][1].own_points(small)

    def peaks(self, small: Realization) -> tuple[Array, Array]:
        found = zip(*(one.peaks(moved) for one, moved in self._each(small)), strict=True)
        return by_height(*map(np.concatenate, found))


class _FamilyFit(PeakFit):
    """The descent on the samples of all members together."""

    _target: _Family

    def _has_its_poles(self, small: Realization) -> bool:
        return stable_over(small, self._target.ranges)

    def _on_the_grid(self, omega: Array, values: Array) -> Samples:
        system, target = self._entries.system, self._target
        each = np.split(values, len(target.members), axis=1)
        return Samples.joined(
            [
                self._sampled(target.ranges.at(system, delays), omega, own, misfit.weighting)
                for (delays, misfit), own in zip(target.members, each, strict=True)
            ]
        )


class _Minimax(SmallestPeak):
    """Fit, add the delays at which the result is worst, and repeat."""

    descent = _FamilyFit
    target: _Family

    def __init__(
        self, target: _Family, rules: Rules, options: Options, starts: list[Realization]
    ) -> None:
        super().__init__(rules, options)
        self.target, self._starts, self._exchanges = target, starts, _EXCHANGES

    def starts(self, order: int) -> list[Realization]:
        return self.best_few(self._starts)

    def sharpen(self, best: Candidate) -> bool:
        if self._exchanges == 0:
            return False
        self._exchanges, ranges = self._exchanges - 1, self.target.ranges
        members = list(map(self.target.member, ranges.grid(_SEARCHED[ranges.varies.sum() - 1])))
        errors = [one.peaks(ranges.at(best.system, values))[1][0] for values, one in members]
        worst = [i for i in np.argsort(errors)[-2:] if errors[i] > _WORSE * best.error]
        self.target.members += [members[i] for i in worst]
        return bool(worst)

    def model_is_stable(self) -> bool:
        return True
