"""A proven bound on a peak gain, by branch and bound.

The boxes always cover every frequency and every delay, and each has a proven bound. A box whose
bound is well above the highest gain found is split. How that is done decides only the cost and the
tightness of the result, never its truth.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..linalg.matrices import Array
from .boxes import ARC, FOLLOWING, WIDE, Delays, Parametrised, Path
from .enclosure import Equations, Series, enclosure, polynomial_peak

# The ends of a new box of frequencies differ by this factor, which a real pole allows.
_RATIO = 2.5
# A box that is not shown to be regular is split until its load is about this.
_LOAD = 0.55
# No interval is split below this fraction of its place, and no frequency beyond these.
_FINEST, _LOWEST, _HIGHEST = 1e-13, 1e-150, 1e150
# A bound below this is zero.
_NOTHING = 1e-250
# A phase is split only in a box of so many periods. With the second, it takes all its values.
_SOME_PERIODS, _MANY_PERIODS = 4, 50
# The phases of at most so many families are split.
_MOST_ARCS = 4
# A proof may take about so many seconds of a usual machine, and at any size so many boxes.
_SECONDS, _BOXES = 15.0, 600


@dataclass(frozen=True)
class Part:
    """The equations of one summand, and the order of the derivative of each column."""

    equations: Equations
    orders: Array

    @cached_property
    def at_high_frequency(self) -> Equations:
        """The same in the unknowns s^order x, which has a limit at infinity."""
        terms = [
            replace(
                term,
                power=term.power - order,
                columns=term.columns[own],
                matrix=term.matrix[:, own],
                doubt=np.broadcast_to(term.doubt, term.matrix.shape)[:, own],
            )
            for term in self.equations.terms
            for order in np.unique(self.orders[term.columns])
            for own in [self.orders[term.columns] == order]
        ]
        return replace(self.equations, terms=terms)


class Peak(NamedTuple):
    """A proven bound, a gain that is about reached, and the most that rounding adds.

    It is `tight` unless the search gave up. If it is inf, K may be singular near x = `where`.
    """

    upper: float
    lower: float = 0.0
    rounding: float = 0.0
    tight: bool = True
    where: float = np.nan


class _Judged(NamedTuple):
    """Boxes with their bounds, and how each would be split: in which interval, and how finely."""

    boxes: Array
    upper: Array
    interval: Array
    pieces: Array

    def only(self, chosen: Array) -> "_Judged":
        return _Judged(*(field[chosen] for field in self))


class Covering:
    """The peak of a sum of `parts`, to the fraction `tol`. Their dynamics end near `corner`."""

    def __init__(
        self,
        parts: Sequence[Part],
        delays: Delays,
        corner: float,
        tol: float,
        tick: Callable[[int], object] = lambda count: None,
    ) -> None:
        self._parts, self._delays, self._corner = parts, delays, corner
        self._tol, self._tick = tol, tick
        self._lower = self._rounding = 0.0
        orders = np.concatenate([part.orders for part in parts])
        self._lowest_order = float(orders[orders > 0].min(initial=1))
        sizes = np.array([part.equations.size for part in parts], float)
        seconds = float((3e-4 + 6e-8 * sizes**2 + 5e-10 * sizes**3).sum())
        self._budget = max(_SECONDS / seconds, _BOXES)
        self._batch = int(np.clip(0.02 / seconds, 1, 48))

    def peak(self, path: Path, low: float, high: float, known: Peak = Peak(0.0)) -> Peak:  # noqa: B008
        """The peak for x from `low` to `high`, or that which is `known` if it is higher."""
        self._lower, self._rounding = known.lower, known.rounding
        edges = np.array([low, self._corner, high] if low < self._corner < high else [low, high])
        with np.errstate(all="ignore"):
            return self._search(self._judged(self._delays.boxes(edges), path), path, known.upper)

    @property
    def _target(self) -> float:
        lower, tol = self._lower, self._tol
        return max((1 + tol) * lower, (1 + tol / 5) * lower + 1.25 * self._rounding, _NOTHING)

    def _search(self, waiting: _Judged, path: Path, upper: float) -> Peak:
        while True:
            done = waiting.upper <= self._target
            upper, waiting = waiting.upper[done].max(initial=upper), waiting.only(~done)
            if len(waiting.upper) == 0:
                return Peak(float(upper), self._lower, self._rounding)
            # The newest of equals goes first, so that a singular point is run down quickly.
            ranks = np.argsort(waiting.upper, kind="stable")[::-1]
            chosen, others = waiting.only(ranks[: self._batch]), np.sort(ranks[self._batch :])
            pieces = list(map(self._pieces, chosen.boxes, chosen.interval, chosen.pieces))
            stuck = [len(own) < 2 for own in pieces]
            if any(stuck) or len(others) > self._budget:
                where = chosen.boxes[np.argmax(stuck), 0, 0] if any(stuck) else np.nan
                return Peak(max(upper, chosen.upper[0]), self._lower, self._rounding, False, where)
            boxes = np.concatenate(pieces)
            new = self._judged(boxes[~self._delays.are_empty(boxes)], path)
            waiting = _Judged(*map(np.concatenate, zip(waiting.only(others), new, strict=True)))

    def _pieces(self, box: Array, interval: int, count: int) -> Array:
        """Boxes that cover one together; only itself, if it cannot be split."""
        low, high = box[interval]
        if interval == 0 and (low == 0 or high == np.inf):
            steps = _RATIO ** (np.arange(count) / max(self._lowest_order, 0.05))
            inner = high / steps[:0:-1] if low == 0 else low * steps[1:]
            inner = inner[(inner > _LOWEST) & (inner < _HIGHEST)]
        elif high - low <= _FINEST * max(abs(low), abs(high)):
            inner = np.zeros(0)
        elif interval == 0 and high > WIDE * low:
            count = int(np.clip(np.ceil(np.log(high / low) / np.log(_RATIO)), 2, 8))
            inner = low * (high / low) ** (np.arange(1, count) / count)
        else:
            inner = low + (high - low) * np.arange(1, count) / count
        pieces = np.repeat(box[None], len(inner) + 1, axis=0)
        pieces[1:, interval, 0] = pieces[:-1, interval, 1] = inner
        return pieces

    def _judged(self, boxes: Array, path: Path) -> _Judged:
        self._budget -= len(boxes)
        low, high = boxes[:, 0].T
        far = (low >= self._corner) & (high > WIDE * low) & (path.origin == 0)
        kinds = np.column_stack([far, self._delays.modes(boxes, path)])
        found = _Judged(boxes, np.zeros(len(boxes)), *np.zeros((2, len(boxes)), int))
        for kind in set(map(tuple, kinds)):
            alike = np.flatnonzero((kinds == kind).all(axis=1))
            for own in np.array_split(alike, -(-len(alike) // (4 * self._batch))):
                judged = self._judged_alike(boxes[own], np.array(kind[1:]), kind[0], path)
                found.upper[own], found.interval[own], found.pieces[own] = judged
                self._tick(len(own))
        return found

    def _judged_alike(
        self, boxes: Array, modes: Array, far: bool, path: Path
    ) -> tuple[Array, Array, Array]:
        frame = Parametrised(boxes, modes, self._delays, path)
        summands, truncation, rounding, loads = self._enclosed(frame, far)
        basis = frame.basis
        reached, slack = polynomial_peak(summands.sum(axis=0), basis)
        upper = np.fmin(reached + slack.sum(axis=1) + truncation + rounding, np.inf)  # never NaN
        regular = upper < np.inf
        surely, attained = reached - truncation, self._are_attained(boxes, modes)
        counts = regular & attained.all(axis=1)
        self._lower = float(surely[counts].max(initial=self._lower))
        settled = regular & (upper - reached < 1.1 * rounding)
        self._rounding = float(rounding[settled].max(initial=self._rounding))

        # The last terms show which parameter the truncation is due to, unless the box is wide.
        last = np.abs(summands[:, :, basis.starts[-3] :]).sum(axis=(0, 3, 4))
        shares = last @ basis.powers[basis.starts[-3] :]
        wide = boxes[:, 0, 1] > WIDE * boxes[:, 0, 0]
        shares[:, 0] += wide * (truncation - 10 * shares.sum(axis=1)).clip(0) + _NOTHING
        slack += truncation[:, None] * (shares / shares.sum(axis=1, keepdims=True))
        blame = np.where((regular & (rounding < upper - reached - rounding))[:, None], slack, loads)
        excess = truncation / np.maximum(self._target - reached, self._tol / 2 * self._target)
        needed = np.where(regular, 1.2 * excess ** (1 / basis.degree), blame.max(axis=1) / _LOAD)
        relaxed = regular & ~counts & (surely > (1 + self._tol / 2) * self._lower)
        loose = np.where(relaxed[:, None], ~attained, False)
        interval = self._interval(boxes, modes, np.array(frame.axes), blame.argmax(axis=1), loose)
        at_an_end = (interval == 0) & ((boxes[:, 0, 0] == 0) | (boxes[:, 0, 1] == np.inf))
        most = 8 if self._batch > 1 else 4
        needed = np.where(at_an_end, np.where(regular, 1.5 + np.log(excess), most), needed)
        return upper, interval, np.ceil(np.nan_to_num(needed).clip(2, most)).astype(int)

    def _enclosed(self, frame: Parametrised, far: bool) -> tuple[Array, Array, Array, Array]:
        """The parts' polynomials, the remainders of their sum, and the loads by parameter."""
        found, known = [], dict[tuple[float, int | None], Series]()
        for part in self._parts:
            equations = part.at_high_frequency if far else part.equations
            for term in equations.terms:
                if (term.power, term.delay) not in known:
                    known[term.power, term.delay] = frame.series(term)
            scalars = [known[term.power, term.delay] for term in equations.terms]
            one = enclosure(equations, scalars, frame.basis)
            shares = np.stack([_shares(scalar, frame) for scalar in scalars], axis=1)
            found.append(one._replace(loads=np.nan_to_num(one.loads[:, None] @ shares)[:, 0]))
        coefficients, truncation, rounding, loads = map(np.array, zip(*found, strict=True))
        return coefficients, truncation.sum(axis=0), rounding.sum(axis=0), loads.max(axis=0)

    def _periods(self, boxes: Array, modes: Array) -> Array:
        """How often each phase turns in each box, also against its neighbours'; inf by a range."""
        x, tau, _ = self._delays.split(boxes)
        by_range = x[..., 0] * (tau[..., 1] - tau[..., 0]) >= 2 * np.pi
        gaps = np.where((modes >= ARC) & np.roll(modes >= FOLLOWING, 1), self._delays.gaps, np.inf)
        slowest = np.minimum(gaps, np.roll(gaps, -1))
        slowest = np.minimum(slowest, np.abs(tau[..., 1]) / self._delays.families[1])
        turns = (x[..., 1] - x[..., 0]) * slowest
        return np.where(by_range, np.inf, turns / (2 * np.pi))

    def _are_attained(self, boxes: Array, modes: Array) -> Array:
        """Whether each delay's factor comes near all the values that the box gives it."""
        loose, phase = modes >= ARC, self._delays.split(boxes)[2]
        many = self._periods(boxes, modes) >= _MANY_PERIODS ** len(
            set(self._delays.families[0][loose])
        )
        # A disc is tried at z = 1, which a family reaches only if its phase may be zero.
        return np.asarray(~loose | (many & ((modes == ARC) | (phase.prod(axis=2) <= 0))))

    def _interval(
        self, boxes: Array, modes: Array, axes: Array, axis: Array, loose: Array
    ) -> Array:
        """The interval to split for a parameter; or that which ties a `loose` delay sooner."""
        if len(modes) == 0:
            return axis
        first, rows, ties = self._delays.families[0], np.arange(len(boxes)), loose.any(axis=1)
        j = np.where(ties, loose.argmax(axis=1), (axes == axis[:, None]).argmax(axis=1))
        x, tau = boxes[:, 0], boxes[rows, 1 + j]
        by_range = x[:, 1] * (tau[:, 1] - tau[:, 0]) > (x[:, 1] - x[:, 0]) * np.abs(tau[:, 1])
        turns = self._periods(boxes, modes)[rows, j] >= _SOME_PERIODS
        room = np.isin(first[j], first[modes == ARC]) | (len(set(axes[modes == ARC])) < _MOST_ARCS)
        cases = [(axis == 0) & ~ties, modes[j] < ARC, turns & room & ~ties, by_range]
        return np.select(cases, [0, 1 + j, 1 + len(modes) + first[j], 1 + j], 0)


def _shares(scalar: Series, frame: Parametrised) -> Array:
    """The fraction of a scalar's movement that is due to each parameter."""
    moves = np.abs(scalar.coefficients[:, 1 : 1 + frame.count])
    moves[:, 0] += scalar.rest + _NOTHING
    return np.asarray(moves / moves.sum(axis=1, keepdims=True))
