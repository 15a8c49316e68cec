"""Lowering the peak of a closed loop by the parameters of its controller, within limits on others.

The problem is: minimise the peak J, with each of some other peaks c at most one. The peak optimiser
minimises the largest of J / level and the c. Its solution is that of the problem when the level is
such that c = 1, and Newton's method finds that level.

The optimiser works on samples of the plants. After each stage the root count tests the loops, and
the samples gain the frequencies of the true peaks.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..numerics.linalg.linear_systems import solve_stack
from ..numerics.linalg.matrices import Array, gains
from ..numerics.optimisation.minimax import Search, smooth_peak
from ..realization.base.form import Realization
from ..realization.frequency.evaluation import response
from ..realization.frequency.sweeps import CONTENDER, local_maxima
from .plants import Plant, Plants

# The limits are aimed at from this far below, so that the result lies within them.
_SPARE = 1.5e-4
# With less than this share of the norm, the cost no longer holds the limits back.
_NO_SHARE = 2e-3
# No root has crossed while the characteristic function stays within this fraction of itself.
_NEAR = 0.5
# A twist of this angle between two samples ends a stage, and half of it gets more samples.
_TWIST = np.pi / 4
_MOST_STEPS, _MOST_STAGES, _MOST_CHECKS, _MOST_PEAKS = 25, 12, 8, 30


class Structure(ABC):
    """A family of controllers. Their parameters are the `free` entries of a matrix x."""

    free: Array
    entries: tuple[Array, ...]

    @abstractmethod
    def response(self, x: Array, omega: Array) -> tuple[Array, Array | float]:
        """K at some frequencies, and the phase factor of its characteristic function."""

    @abstractmethod
    def slopes(self, x: Array, omega: Array) -> tuple[Array, Array]:
        """Two factors: with the `entries` (i, j), a parameter moves K by left[:, i] right[j]."""

    @abstractmethod
    def realization(self, x: Array) -> Realization:
        """The controller."""

    def allows(self, x: Array) -> bool:
        """Whether the parameters are in their range."""
        return True


class Term(NamedTuple):
    """A closed-loop response at some frequencies. A change dK moves it by `left` dK `right`."""

    value: Array
    left: Array
    right: Array


class Criterion(ABC):
    """What is minimised, and what is limited."""

    @abstractmethod
    def terms(self, samples: Array, K: Array, omega: Array) -> tuple[list[Term], Array]:
        """The cost and then the limited responses over their limits; and det(I - loop gain)."""

    @abstractmethod
    def grid(self, plant: Plant) -> Array:
        """The frequencies to start from."""

    @abstractmethod
    def peaks(self, plant: Plant, K: Realization) -> tuple[Array, Array]:
        """The frequencies and the heights of the terms' peaks, from the norm of the closed loop."""

    def worst(self, plants: Plants, K: Realization) -> tuple[dict[Plant, Array], Array]:
        """The frequencies of each plant's peaks, and their heights over all plants and delays."""
        peaks = cache(partial(self.peaks, K=K))
        heights = plants.worst(lambda plant: peaks(plant)[1])
        return {plant: peaks(plant)[0] for plant in plants.members}, heights

    def samples(self, plant: Plant, omega: Array) -> Array:
        """What `terms` needs of a plant at some frequencies."""
        return response(plant.model, omega)

    def resonances(self, plant: Plant, K: Realization) -> Array:
        """The frequencies at which a closed loop may have peaks that the grid does not show."""
        return np.zeros(0)


@dataclass
class _Fit:
    """The terms on a grid, as the peak optimiser takes them. The cost is divided by `level`."""

    structure: Structure
    criterion: Criterion
    omega: Array
    samples: Array
    level: float = 1.0
    _last: tuple[Array, list[Term], Array] | None = None

    @property
    def entries(self) -> tuple[Array, ...]:
        return self.structure.entries

    def at(self, x: Array) -> tuple[list[Term], Array]:
        """The terms, and the characteristic function but for a factor that x does not change."""
        if self._last is None or self._last[0] is not x:
            K, phase = self.structure.response(x, self.omega)
            terms, difference = self.criterion.terms(self.samples, K, self.omega)
            self._last = x, terms, phase * difference
        return self._last[1:]

    def heights(self, x: Array) -> Array:
        """Two rows: the cost, and the largest of the limited responses."""
        cost, *limited = (gains(term.value) for term in self.at(x)[0])
        return np.array([cost, np.max(limited, axis=0)])

    def errors(self, x: Array) -> Array:
        cost, *limited = (term.value for term in self.at(x)[0])
        return np.concatenate([cost / self.level, *limited])

    def sensitivities(self, x: Array, points: Array) -> tuple[Array, Array]:
        (cost, *limited), at = self.at(x)[0], points % len(self.omega)
        left = np.concatenate([cost.left / self.level, *(term.left for term in limited)])
        right = np.concatenate([term.right for term in (cost, *limited)])
        before, after = self.structure.slopes(x, self.omega[at])
        return left[points] @ before, after @ right[points]

    def moved(self, x: Array, step: Array) -> Array:
        x = x.copy()
        x[self.structure.free] += step
        return x

    def constraints(self, x: Array) -> Array:
        return np.zeros((0, len(self.entries[0])))

    def neighbourhood(self, x: Array) -> Callable[[Array], bool]:
        """By Rouche's theorem no root crosses while the two functions never point apart."""
        known = self.at(x)[1]

        def admits(other: Array) -> bool:
            same_side = ((self.at(other)[1] / known).real > 0).all()
            return bool(same_side and self.twist(other, known).max() < _TWIST) and (
                self.structure.allows(other)
            )

        return admits

    def twist(self, x: Array, known: Array | float) -> Array:
        """How much more the characteristic function turns between neighbours than a `known` one.

        A root that nears the axis between two samples shows in this, before it shows in a peak.
        """
        ratio = self.at(x)[1] / known
        return np.asarray(np.abs(np.angle(ratio[1:] / ratio[:-1])) * (np.diff(self.omega) > 0))


class Design(NamedTuple):
    """A stabilising controller. `rank` says which of two is the better.

    `excess` is the largest limited peak over its limit, or one if all are within theirs.
    """

    excess: float
    cost: float
    x: Array


def rank(design: Design) -> tuple[float, float]:
    """The key by which designs are sorted."""
    return design[:2]


class Descent:
    """The descent from one stabilising start. `best` is the best design on the way."""

    def __init__(
        self,
        plants: Plants,
        structure: Structure,
        criterion: Criterion,
        start: Array,
        tick: Callable[[], object],
    ) -> None:
        self.plants, self.structure, self.criterion = plants, structure, criterion
        self._search, self._tick, self._steps = Search(start), tick, 0
        self._grids: dict[Plant, tuple[Array, Array]] = {}
        self._level, self._power, self._counted = 1.0, np.inf, start
        self._learn(start)
        self.best = self._design(start)
        self._level = self.best.cost

    def promise(self, price: float) -> float:
        """The present cost, corrected for the limits at a `price` of 1% of them in percent."""
        cost, limited = self._heights(self._search.P)
        return float(cost * max(limited, 0.98) ** price)

    def run(self, powers: Sequence[float], stages: int = _MOST_STAGES) -> None:
        """Descend with each power of the norm in turn, until the result has settled."""
        for power in powers if 0 < self.best.cost < np.inf else ():
            # The norm overrates a broad peak, by a factor that shrinks as its power grows.
            cost, limited = self._heights(self._search.P)
            if limited > CONTENDER:
                self._level = (
                    cost / limited * (self._level * limited / cost) ** min(self._power / power, 1)
                )
            self._power = power
            work = 0
            while work < stages * _MOST_STEPS and not self._stage(power):
                work += max(self._steps, _MOST_STEPS // 4)

    def verified(self, power: float) -> Design | None:
        """The best design with its true peaks; None if it is not stable.

        Peaks and delays that the samples have missed are added, and the descent goes on.
        """
        checked: list[Design] = []
        for _ in range(_MOST_CHECKS):
            x, K = self.best.x, self.structure.realization(self.best.x)
            if not self.plants.confirm(K):
                if checked or x is self._counted:
                    break
                self.best = self._design(self._counted)
                continue
            found, peaks = self.criterion.worst(self.plants, K)
            checked.append(true := Design(peaks[1:].max(initial=1.0), peaks[0], x))
            if true.cost <= self.best.cost * (1 + 2 / power) and (
                true.excess == 1 or 1 < true.excess <= self.best.excess * (1 + _SPARE) > 1 + _SPARE
            ):
                break
            self._learn(x)
            for plant, omega in found.items():
                self._keep(plant, np.minimum(omega, 1e3 * self._grids[plant][0][-1]))
            self._search.P, self.best = x, self._design(x)
            self.run([power / 16, power / 4, power], _MOST_STAGES // 2)
        return min(checked, key=rank, default=None)

    def _stage(self, power: float) -> bool:
        """Descend at one level, test the result and correct the level. True if all has settled."""
        fit, start, self._steps = self._fit(), self._search.P, 0
        known, enough = fit.at(start)[1], min(3e-3, 0.02 / power)

        def is_twisted(x: Array) -> bool:
            return bool(fit.twist(x, known).max() > _TWIST)

        self._search.descend(fit, power, _MOST_STEPS, enough, self._count, is_twisted)
        x = self._search.P
        ended = self._steps < _MOST_STEPS and not is_twisted(x)
        promised, errors = fit.heights(x).max(axis=1), fit.errors(x)
        self._learn(x, start)
        if not self._is_stable(x):
            self._search = Search(start, 1.0)  # a root has slipped through between two samples
            return False
        cost, limited = self._heights(x)
        self.best = min(self._design(self.best.x), _design(x, cost, limited), key=rank)
        if not cost > 0:
            return True
        if limited < 1 and cost > 2 * self.best.cost:  # a peak has grown between two samples
            self._search = Search(self.best.x)
            return False
        # log(limited) falls by this share of a rise in log(level).
        share = (smooth_peak(errors[: len(fit.omega)], power) / smooth_peak(errors, power)) ** power
        miss = np.log(limited + np.finfo(float).tiny) + _SPARE
        out_of_reach = share < _NO_SHARE and miss > 3 * share
        if not out_of_reach:
            change = np.exp(np.clip(miss / max(share, 1e-6), -10, 2))
            self._level = max(self._level * change, cost / 2)
        on_level = abs(miss) < 0.14 / power or out_of_reach or (miss < 0 and share > 1 - 1e-6)
        caught = cost <= promised[0] * (1 + 1 / power)
        return bool(on_level and caught and ended)

    def _count(self) -> None:
        self._steps += 1
        self._tick()

    def _design(self, x: Array) -> Design:
        return _design(x, *self._heights(x))

    def _heights(self, x: Array) -> Array:
        return np.asarray(self._fit().heights(x).max(axis=1))

    def _is_stable(self, x: Array) -> bool:
        """By the root count, unless the loop has hardly changed since the last count."""
        fit = self._fit()
        if (np.abs(fit.at(x)[1] / fit.at(self._counted)[1] - 1) < _NEAR).all():
            return True
        if stable := self.plants.are_stabilised(self.structure.realization(x)):
            self._counted = x
        return stable

    def _fit(self) -> _Fit:
        omega, samples = map(np.concatenate, zip(*self._grids.values(), strict=True))
        return _Fit(self.structure, self.criterion, omega, samples, self._level)

    def _row(self, plant: Plant, x: Array, row: int, omega: Array) -> Array:
        fit = _Fit(self.structure, self.criterion, omega, self.criterion.samples(plant, omega))
        return fit.heights(x)[row]

    def _learn(self, x: Array, before: Array | None = None) -> None:
        """Add to the samples the frequencies at which the loops with x have their peaks."""
        K = self.structure.realization(x)
        for plant in self.plants.members:
            if plant not in self._grids:
                self._grids[plant] = self._with(plant, self.criterion.grid(plant))
            omega, samples = self._with(plant, self.criterion.resonances(plant, K))
            fit, new = _Fit(self.structure, self.criterion, omega, samples), []
            for row, heights in enumerate(fit.heights(x)):
                if row and heights.max() < CONTENDER:
                    continue
                new += _tops(partial(self._row, plant, x, row), omega, heights)
            twisted = fit.twist(x, 1 if before is None else fit.at(before)[1]) > _TWIST / 2
            ends = np.array([omega[:-1][twisted], omega[1:][twisted]])
            new += [*ends, omega[[0, -1]], *([] if before is None else [ends.mean(axis=0)])]
            self._keep(plant, np.concatenate(new))

    def _keep(self, plant: Plant, omega: Array) -> None:
        self._grids[plant] = self._with(plant, omega)

    def _with(self, plant: Plant, more: Array) -> tuple[Array, Array]:
        """The grid of a plant and its samples, with more frequencies, but none on a pole."""
        known = self._grids.get(plant)
        if len(more := np.setdiff1d(more, known[0] if known else [])) == 0 and known:
            return known
        samples = self.criterion.samples(plant, more)
        usable = np.isfinite(samples).all(axis=(1, 2))
        parts = [(more[usable], samples[usable]), *([known] if known else [])]
        omega, samples = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(omega)
        return omega[order], samples[order]


def _design(x: Array, cost: float, limited: float) -> Design:
    """That of peaks on a grid, which the true ones exceed a little."""
    return Design(max(limited * (1 + _SPARE / 10), 1.0), cost, x)


def _tops(function: Callable[[Array], Array], omega: Array, heights: Array) -> list[Array]:
    """The frequencies of the highest maxima, and the points of the grid round them."""
    padded = np.concatenate([[0], heights, [0]])
    tops = (heights > padded[:-2]) & (heights >= padded[2:]) & (heights > heights.max() / 2)
    found = local_maxima(function, omega, heights, min(int(tops.sum()), _MOST_PEAKS), 2)[0]
    return [found, omega[np.convolve(tops, np.ones(3), "same") > 0]]


def inverse(matrices: Array) -> tuple[Array, Array]:
    """The inverses and the determinants of a stack of matrices."""
    if matrices.shape[1] == 1:
        return 1 / matrices, matrices[:, 0, 0]
    one = np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape)
    return solve_stack(matrices, one), np.linalg.det(matrices)
