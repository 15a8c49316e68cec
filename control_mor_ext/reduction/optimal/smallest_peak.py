"""The reducer of `hinf_reduce`: the best of several starts, each with its peak error minimised."""

from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...analysis.frequency.measured_error import FINER
from ...analysis.frequency.misfit import Weighting
from ...errors import ReductionError, UnsupportedError
from ...numerics.linalg.matrices import gains
from ...progress import progress_bar
from ...realization.base.form import Realization
from ...realization.base.wiring import add
from ...realization.hidden.cancellation import limit_at_dc
from ...realization.poles.stability import surely_stable
from ..framework.reducer import Reduced, Reducer
from .peak_fit import Candidate, PeakFit, Rules, Target, best_of

# After the opening, starts within this factor of the best go on, unless they have found the same.
_PROMISING, _SAME = 1.15, 2e-2
# Within this factor of a proven lower bound, no other start is worth its time.
_NEAR_THE_LIMIT = 1.25
# An error below this fraction of the gain is rounding, and is not optimised.
_EXACT = 1e-13
_MOST_STARTS = 4


class NoModelError(ReductionError):
    """No start obeys the rules."""


@dataclass(frozen=True)
class Options:
    """What `hinf_reduce` was asked for."""

    weighting: Weighting
    matchdc: bool
    keep_d: bool
    progress: bool | None

    @property
    def method(self) -> str:
        """The method of `balred` whose results obey them."""
        return "matchdc" if self.matchdc and not self.keep_d else "truncate"

    def rules(self, like: Realization, model: Realization) -> Rules:
        """Those for results with the terms of `like` that stand for `model`."""
        dc = limit_at_dc(model) if self.matchdc else None
        if dc is not None and not np.isfinite(dc).all():
            raise ReductionError("matchdc needs a finite DC gain, but the model has an integrator")
        return Rules(like, dc, self.keep_d)


class SmallestPeak(Reducer):
    """A subclass says what is fitted, and where to start."""

    name = "minimisation of the peak error"
    should_stay_unstable = True
    target: Target
    descent = PeakFit

    def __init__(self, rules: Rules, options: Options) -> None:
        self.rules, self.options = rules, options
        self._found: dict[int, Candidate] = {}

    @abstractmethod
    def starts(self, order: int) -> list[Realization]:
        """Models of at most this order that obey the rules, the most promising first."""

    def reported(self, best: Candidate) -> Reduced:
        """The result with what is known of its error."""
        return Reduced(best.system, best.error).with_error(best.error)

    def chosen(self, best: Candidate) -> Candidate:
        """The result, given the best of the descents."""
        return best

    def least_error(self, order: int) -> float | None:
        """A proven lower bound, if there is one."""
        return None

    def sharpen(self, best: Candidate) -> bool:
        """Make `target` accurate enough to measure this result. True if that changed it."""
        return False

    def best_few(self, starts: list[Realization]) -> list[Realization]:
        """Those with the smallest errors, best first."""
        return sorted(starts, key=lambda system: self._measured(system).error)[:_MOST_STARTS]

    def needed_accuracy(self, error: float, model: Realization) -> float:
        """How close a surrogate for `model` must be, to measure a weighted error of this size."""
        return error / self.strongest_weight(model) / FINER

    def strongest_weight(self, model: Realization) -> float:
        """The most by which the weights magnify an error."""
        return float(self.options.weighting.strength(self.target.coarse_grid(model)).max())

    def reduce(self, order: int) -> Reduced:
        """The best model found, and none worse than a start or than one of a lower order."""
        with progress_bar("Optimising", "steps", self.options.progress) as bar:
            starts = self.starts(order)
            best = self._optimised(starts, order, bar.update)
            while self.sharpen(best):
                best = self._optimised([best.system], order, bar.update, rivals=starts)
            if lower := [found.system for known, found in self._found.items() if known < order]:
                previous = best_of([self._measured(system) for system in lower])
                if previous.error < best.error:
                    best = self._optimised([previous.system], order, bar.update)
        self._found[order] = best = self.chosen(best)
        result = replace(self.reported(best), lower_bound=self.least_error(order))
        return replace(result, stable=surely_stable(best.system), weighting=self.options.weighting)

    def _measured(self, system: Realization) -> Candidate:
        return Candidate(system, float(self.target.peaks(system)[1][0]))

    def _optimised(
        self,
        starts: list[Realization],
        order: int,
        tick: Any,
        rivals: list[Realization] | None = None,
    ) -> Candidate:
        fits: list[PeakFit] = []
        enough, others = _NEAR_THE_LIMIT * (self.least_error(order) or 0), list(rivals or [])
        for start in starts:
            if start.E is not None or any(fit.best.error <= enough for fit in fits):
                others.append(start)
                continue
            with suppress(np.linalg.LinAlgError, UnsupportedError):
                fit = self.descent(self.target, self.rules, self.padded(start, order), tick)
                fits.append(fit)
                if fit.best.error <= (floor := _EXACT * self._gain(start)):
                    enough = floor
                else:
                    fit.open()
        _finish(_promising(fits))
        found = [fit.best for fit in fits if fit.best.error < np.inf]
        least = min((candidate.error for candidate in found), default=np.inf)
        found += [
            self._measured(self.padded(system, order))
            for system in others
            if self._may_beat(system, least)
        ]
        if not found:
            raise NoModelError(
                f"no model of order {order} was found that keeps what was asked for; raise the "
                "order, or leave out keep_d or matchdc"
            )
        return best_of(found)

    def _may_beat(self, system: Realization, error: float) -> bool:
        omega = self.target.coarse_grid(system)
        sizes = gains(self.target.errors(system, omega))
        return self.rules.has_dc_gain(system) and not (sizes[np.isfinite(sizes)] > error).any()

    def _gain(self, start: Realization) -> float:
        nothing = Realization.gain(0 * start.D).replace(dt=start.dt)
        return float(np.median(gains(self.target.errors(nothing, self.target.coarse_grid(start)))))

    def padded(self, system: Realization, order: int, alpha: float | None = None) -> Realization:
        """The same response with more states, ready to act where the error is largest."""
        if (missing := order - system.n) <= 0:
            return system
        omega, (p, m) = self.target.peaks(system)[0], system.D.shape
        grid = self.target.coarse_grid(system)
        centre = np.clip(omega[0], *np.quantile(grid[grid > 0], [0.25, 0.75]))
        like = self.rules.like
        alpha = (alpha or like.lowest_order) if like.fractional else None
        rates = (centre * 1.5 ** np.arange(missing)) ** (alpha or 1)
        A = np.diag(np.exp(-rates * system.period) if system.discrete else -rates)
        B, C = np.cos(np.outer(np.arange(missing), np.arange(m))), np.zeros((p, missing))
        extra = Realization.of(A, B, C, 0 * system.D, dt=system.dt, alpha=alpha)
        return add(
            system, extra.replace(alpha=extra.orders) if like.mixed else extra
        ).with_one_order()


def _finish(fits: list[PeakFit]) -> None:
    for fit in fits:
        with suppress(np.linalg.LinAlgError, UnsupportedError):
            fit.pursue()
    with suppress(np.linalg.LinAlgError, UnsupportedError):
        if fits:
            min(fits, key=lambda fit: fit.best.error).close()


def _promising(fits: list[PeakFit]) -> list[PeakFit]:
    chosen: list[PeakFit] = []
    for fit in sorted((fit for fit in fits if fit.norm < np.inf), key=lambda fit: fit.norm):
        if not chosen or (1 + _SAME) * chosen[-1].norm < fit.norm <= _PROMISING * chosen[0].norm:
            chosen.append(fit)
    return chosen[:2]
