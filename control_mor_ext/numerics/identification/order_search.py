"""The best fit of each order, and the highest order that the samples support.

The starts come from relaxed vector fitting (Gustavsen and Semlyen 1999; Gustavsen 2006). With some
poles held, sigma(x) H(x) = P(x) is linear in the two rational functions. The zeros of sigma are the
next poles, which all entries of H share.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ..linalg.matrices import Array, compact_factor
from .polish import polished, real_rows, scaled_solve, with_best_outputs
from .problem import Poles, Problem, Sections

# The iteration ends after so many steps that gain less than this fraction.
_PATIENCE, _STALLED = 3, 1e-2
# The constant of sigma, whose mean is one, is kept above this.
_LEAST_CONSTANT = 1e-8
# The first poles have this damping ratio.
_FIRST_DAMPING = 0.01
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


def first_poles(problem: Problem, count: int, logarithmic: bool = False) -> Poles:
    """Lightly damped pairs, spread like the samples or evenly over the decades."""
    places = (np.arange(count // 2) + 0.5) / max(count // 2, 1)
    low, high = problem.span
    if logarithmic:
        omega, damping = low * (high / low) ** places, 0.7
    else:
        omega, damping = np.quantile(problem.omega[problem.omega > 0], places), _FIRST_DAMPING
    rates = np.append(
        omega * (1j * np.sqrt(1 - damping**2) - damping), [-np.sqrt(low * high)] * (count % 2)
    )
    return Poles.of(problem.at_rates(rates))


def vector_fit(problem: Problem, poles: Poles, delay: float, steps: int) -> tuple[float, Poles]:
    """The least squared misfit on the way, with residues of any rank; and its poles."""
    values, best, stalled = problem.advanced(delay), (np.inf, poles), 0
    for _ in range(steps):
        with np.errstate(all="ignore"):
            basis = poles.solve(problem.x, poles.drive)[:, :, 0]
        if not np.isfinite(basis).all():
            break
        sigma = np.column_stack([basis, np.ones(len(basis))])
        rows = _equations_of_sigma(problem, basis, sigma, values)
        cost = float(rows[:, -1] @ rows[:, -1])
        stalled = stalled + 1 if cost > (1 - _STALLED) * best[0] else 0
        best = min(best, (cost, poles), key=lambda pair: pair[0])
        if stalled == _PATIENCE or poles.n == 0:
            break
        size = np.linalg.norm(problem.weights * values) or 1.0
        rows = np.vstack([rows, size * sigma.real.mean(axis=0)])
        c = scaled_solve(rows, size * np.eye(len(rows), 1, 1 - len(rows)))[:, 0]
        constant = np.copysign(max(abs(c[-1]), _LEAST_CONSTANT), c[-1])
        poles = Poles.of(
            problem.allowed(np.linalg.eigvals(poles.A - poles.drive * c[:-1] / constant))
        )
    return best


def _equations_of_sigma(problem: Problem, basis: Array, sigma: Array, values: Array) -> Array:
    """What is left of each entry's equations when its own P is eliminated."""
    own = np.hstack([basis, problem.fixed_terms[:, 1 - problem.feedthrough :]])
    weights, values = (M.reshape(len(M), -1).T[:, :, None] for M in (problem.weights, values))
    rows, Q = [], own
    for i, (weight, value) in enumerate(zip(weights, values, strict=True)):
        if i == 0 or (weight != weights[i - 1]).any():
            Q = np.linalg.qr(real_rows(weight * own))[0]
        terms = real_rows(weight * value * sigma)
        rows.append(terms - Q @ (Q.T @ terms))
    return compact_factor(np.vstack(rows).T).T


def with_full_residues(problem: Problem, poles: Poles, delay: float) -> Sections:
    """The best model that has each pole once for each input."""
    p, m = problem.values.shape[1:]
    copies = Poles(*(np.repeat(part, m) for part in (poles.a, poles.b, poles.single)))
    pair = np.kron(np.eye(m), [[0], [1]])
    B = np.vstack([np.tile(pair, (len(poles.a), 1)), np.tile(np.eye(m), (len(poles.single), 1))])
    basis = np.hstack([poles.solve(problem.x, poles.drive)[:, :, 0], problem.fixed_terms])
    C, fixed = np.zeros((p, copies.n)), np.zeros((problem.integrators + 1, p, m))
    values = problem.advanced(delay)
    for i, j in np.ndindex(p, m):
        weight = problem.weights[:, i, j, None]
        found = scaled_solve(real_rows(weight * basis), real_rows(weight * values[:, i, j, None]))
        starts = 2 * m * np.arange(len(poles.a))[:, None] + 2 * j + [0, 1]
        own = np.append(starts, 2 * len(copies.a) + m * np.arange(len(poles.single)) + j)
        C[i, own], fixed[:, i, j] = np.split(found[:, 0], [poles.n])
    return Sections(copies, B, C, fixed, delay)


def truncated(problem: Problem, model: Sections, order: int) -> Sections:
    """A model of fewer states, by balancing Gramians that are summed over the weighted samples."""
    if model.poles.n <= order:
        return model
    steps = np.gradient(problem.omega)[:, None, None]
    right, left = (np.sqrt(steps * problem.weights.mean(axis=axis)[:, None]) for axis in (1, 2))
    S, R = (
        compact_factor(real_rows(np.concatenate((X * weight).mT)).T)
        for X, weight in (
            (model.poles.solve(problem.x, model.B), right),
            (model.poles.solve(problem.x, model.C.T, transposed=True), left),
        )
    )
    U, values, Vt = np.linalg.svd(R.T @ S, full_matrices=False)
    roots = (
        np.maximum(values[:order], np.finfo(float).eps * values[0] + np.finfo(float).tiny) ** -0.5
    )
    W, V = R @ U[:, :order] * roots, S @ Vt[:order].T * roots
    small = Sections.of(W.T @ model.poles.A @ V, W.T @ model.B, model)
    return with_best_outputs(problem, replace(small, poles=problem.obeying(small.poles)))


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
