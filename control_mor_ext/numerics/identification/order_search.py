"""The best fit of each order, and the highest order that the samples support."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ..linalg.matrices import Array
from .polish import polished, with_best_outputs
from .problem import Problem
from .sections import Sections
from .vector_fitting import first_poles, truncated, vector_fit, with_full_residues

_FITTING_STEPS, _POLISHING_STEPS, _HEAT = 20, 60, 4
# One fit may take about so many multiplications for its polish. A large one takes fewer steps.
_WORK = 8e9
# A fit is large from so many for each step.
_LARGE_WORK = 2e8
# The search for a lower order ends after so many that are worse than the best by this criterion.
_MISSES, _CLEARLY_WORSE = 2, 30.0
# Above this order, so many in a row start from one fit with twice the poles.
_SHARING = 6
# The starts are fitted to at most so many samples, and then polished on all.
_MANY_SAMPLES = 25_000
# Dead times are compared on so many samples, by so many steps. So many of them are polished.
_FEW_SAMPLES, _FEW_STEPS, _BEST_DELAYS = 150, 4, 3


class Fits:
    """The fits of one problem. A `delay` of None is to be found. Orders leave out integrators."""

    def __init__(
        self, problem: Problem, delay: float | None = 0.0, tick: Callable[[], object] = lambda: None
    ) -> None:
        # The inputs' directions are the costly unknowns, so there should be few inputs.
        self.is_turned = problem.values.shape[2] > problem.values.shape[1]
        self._problem = problem.turned() if self.is_turned else problem
        self._delay, self._tick = delay, tick
        self._found: dict[int, Sections] = {}
        self._rough: dict[int, Sections] = {}
        self._common = cache(self._with_common_poles)

    def supported(self, order: int) -> Sections:
        """The fit of at most this order whose states are all worth their price."""
        if self._is_large(order):
            order = self._roughly_supported(order)
        best = last = self.at(order)
        criterion, misses = self._problem.criterion, 0
        while order > 0 and misses < _MISSES and not self._is_large(order):
            order -= 1 + order // 16
            rival = criterion(best) + _CLEARLY_WORSE - self._problem.price(order)
            last = self._found.get(order) or self._fitted(order, last, rival)
            best = min(last, best, key=criterion)
            worse = criterion(last) > criterion(best) + _CLEARLY_WORSE
            misses = (misses + 1) * worse
        return best

    def _roughly_supported(self, order: int) -> int:
        """Where a polish is costly, the orders are compared without it. That errs upwards."""
        problem, delay = self._problem, self._delays(order)[0]
        wide = min(self._wide_fits(order, delay), key=problem.doubt)
        criteria: dict[int, float] = {}
        while order and (
            len(criteria) < 3 or min([*criteria.values()][-2:]) == min(criteria.values())
        ):
            self._rough[order] = truncated(problem, wide, order)
            criteria[order], order = problem.criterion(self._rough[order]), order * 9 // 10
        return min(criteria, key=criteria.__getitem__)

    def at(self, order: int) -> Sections:
        """The best fit of an order."""
        if order not in self._found:
            self._found[order] = self._fitted(order, None, np.inf)
        return self._found[order]

    def _fitted(self, order: int, higher: Sections | None, rival: float) -> Sections:
        """The same, if that can beat the doubt of a `rival`. A `higher` fit gives another start."""
        problem, large = self._problem, self._is_large(order)
        starts = [truncated(problem, higher, order)] if higher else []
        starts += [self._rough[order]] if order in self._rough else []
        for delay in [] if starts and large else self._delays(order):
            starts += [truncated(problem, one, order) for one in self._wide_fits(order, delay)]
        steps, found = int(np.clip(_WORK // self._work(order), 1, _POLISHING_STEPS)), []
        starts = sorted(starts, key=problem.doubt)[: 1 if large else 3 + 3 * (self._delay is None)]
        if len(starts) > 1 and rival == np.inf:  # a few steps show which should set the pace
            starts = sorted(
                (self._polished(one, _HEAT, rival) for one in starts), key=problem.doubt
            )
        for start in starts:
            found.append(self._polished(start, steps, rival))
            rival = min(rival, problem.doubt(found[-1]))
        self._tick()
        return min(found, key=problem.doubt)

    def _polished(self, start: Sections, steps: int, rival: float) -> Sections:
        problem, period = self._problem, self._problem.period
        model = polished(problem, start, steps, self._delay is None, rival)
        if self._delay is None and period:  # a discrete delay is a whole number of samples
            whole = replace(model, delay=period * round(model.delay / period))
            models = (start, with_best_outputs(problem, whole))
            return min((polished(problem, one, steps) for one in models), key=problem.doubt)
        return model

    def _work(self, order: int) -> int:
        m = self._problem.values.shape[2]
        return self._problem.count * (1 + order * (1 + m * (m > 1))) ** 2

    def _is_large(self, order: int) -> bool:
        return self._work(order) > _LARGE_WORK

    def _wide_fits(self, order: int, delay: float) -> list[Sections]:
        """Vector fits of at least an order. With several inputs, a pole takes several states."""
        problem, m = self._problem, self._problem.values.shape[2]
        counts = {(-(-order // m), False), (order, False)}
        if not self._is_large(order):
            # Neighbouring orders share the widest, which costs most.
            shared = order if order <= _SHARING else -(-order // _SHARING) * _SHARING
            counts |= {(order, True), (2 * shared + 2 * (order > 0), False)}
        most = max(len(problem.omega) // 2, -(-order // m))
        counts = {(min(count, most), logarithmic) for count, logarithmic in counts}
        return [self._common(*one, delay) for one in sorted(counts)]

    def _with_common_poles(self, count: int, logarithmic: bool, delay: float) -> Sections:
        some = self._problem.thinned(_MANY_SAMPLES)
        poles = vector_fit(some, first_poles(some, count, logarithmic), delay, _FITTING_STEPS)[1]
        return with_full_residues(self._problem, poles, delay)

    def _delays(self, order: int) -> list[float]:
        """The given one, or the most promising."""
        if self._delay is not None:
            return [self._delay]
        few = self._problem.thinned(max(_FEW_SAMPLES, 8 * order))
        start, delays = first_poles(few, order, True), _possible_delays(self._problem, order)
        costs = np.array([vector_fit(few, start, delay, _FEW_STEPS)[0] for delay in delays])
        padded = np.pad(costs, 1, constant_values=np.inf)
        dips = np.flatnonzero((costs <= padded[:-2]) & (costs <= padded[2:]))
        return delays[dips[np.argsort(costs[dips])][:_BEST_DELAYS]].tolist()  # type: ignore[no-any-return]


def _possible_delays(problem: Problem, order: int) -> Array:
    """Some of every size, and more near the one that best explains how the phase falls."""
    (low, high), steps = problem.span, np.diff(problem.omega)
    longest = np.pi / max(np.quantile(steps[steps > 0], 0.25), low / 10)
    weighted = problem.weights * problem.values
    turns = np.sum(weighted[1:] * weighted[:-1].conj(), axis=(1, 2))
    turns /= np.sqrt(np.abs(turns)) + np.finfo(float).tiny
    trials = np.geomspace(0.1 / high, max(longest, 1 / high), 1500)
    agreement = [(turns * np.exp(1j * steps * trial)).real.sum() for trial in trials]
    near = trials[np.argmax(agreement)] + np.arange(-2 * min(order, 4) - 6, 5) / high
    wide = np.geomspace(trials[0], trials[-1], int(8 * np.log10(trials[-1] / trials[0])) + 2)
    delays = np.concatenate([[0], near[near > 0], wide])
    return np.unique(
        np.round(delays / problem.period) * problem.period if problem.period else delays
    )
