"""The argument `tau_range`: an interval for each delay of a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from ..errors import UnsupportedError
from ..models.delay import at_delays, warn_of_combined_delays
from ..models.input import checks
from ..models.input.convert import exact_form, is_model
from ..numerics.linalg.matrices import Array
from ..pickling import Picklable
from ..realization.base.form import Band, Realization, Window
from ..realization.base.window import length, windows_of, with_stand_ins

# Each further delay multiplies the boxes of a proof, and the samples of a fit.
_MOST_VARYING = 3
# Each combination of whole samples is a model of its own.
_MOST_COMBINATIONS = 1000

RangeLike: TypeAlias = Sequence[float] | Sequence[Sequence[float] | None] | Array | None


@dataclass(frozen=True, eq=False)
class DelayRange(Picklable):
    """The delay that a model has as `tau[i]` may be anything from `low[i]` to `high[i]`."""

    tau: Array
    low: Array
    high: Array
    discrete: bool = False

    @property
    def varies(self) -> Array:
        """A mask of the delays that have more than one value."""
        return self.low < self.high

    @property
    def moved(self) -> Array:
        """The entries of `tau` that take another value."""
        return self.tau[(self.low != self.tau) | (self.high != self.tau)]

    def growing(self, system: Realization) -> list[Window]:
        """The distributed delays of a system whose length takes another value."""
        return [one for one in windows_of(system) if length(system, one) in self.moved]

    def form(self, system: Realization) -> Realization:
        """An `exact_form` with stand-ins; or as it is, if one would have to change its length.

        Then the delay is all that changes, provided that the kernel is constant.
        """
        if not (growing := self.growing(system)):
            return with_stand_ins(system)
        if any(one.A.any() for one in growing) or len(self.moved) > 1:
            raise UnsupportedError(
                "tau_range can vary the length of a distributed delay only if its kernel is "
                "constant, and no other delay varies; use sys.with_tau or mor.stable_delays"
            )
        return system

    @property
    def pairs(self) -> Band | list[Band | None]:
        """The ranges as a user gives them."""
        found = [
            None if low == high == own else (float(low), float(high))
            for own, low, high in zip(self.tau, self.low, self.high, strict=True)
        ]
        return found[0] if len(found) == 1 and found[0] else found

    def at(self, system: Realization, values: Array) -> Realization:
        """A realization with these values in place of `tau`. Its other delays stay."""
        return at_delays(system, self.tau, values)

    def grid(self, count: int) -> Array:
        """Rows of values, with `count` evenly spaced ones, ends included, for each delay."""
        axes = np.linspace(self.low, self.high, count).T
        return np.array(list(product(*map(np.unique, axes.round() if self.discrete else axes))))

    def samples(self, count: int) -> Array:
        """A few rows: the model's own, and `count` for one delay, or else the ends of each."""
        rows = self.grid(count if self.varies.sum() == 1 else 2)
        return np.vstack([self.tau, rows[~np.isclose(rows, self.tau, 1e-9, 0).all(axis=1)]])

    @property
    def corners(self) -> Array:
        """The rows of the ends. In discrete time, those of all whole samples."""
        return self.grid(int((self.high - self.low).max()) + 1 if self.discrete else 2)

    def inside(self) -> "DelayRange":
        """The same ranges for the model at values inside them, which are distinct and not zero.

        A delay is known by its value, and one of zero is simplified away.
        """
        within = (self.low <= self.tau) & (self.tau <= self.high)
        if within.all() and self.tau[self.varies].all():
            return self
        odd = 0.5 + 0.01 * np.sqrt(2 + np.arange(len(self.tau))) % 0.1
        values = self.low + odd * (self.high - self.low)
        values = np.ceil(values) if self.discrete else values
        if any(np.count_nonzero(values == value) > 1 for value in values[self.varies]):
            raise ValueError("the model's own delays must lie in tau_range; use sys.with_tau")
        return DelayRange(values, self.low, self.high, self.discrete)


def range_of(sys: Any, tau_range: Any) -> DelayRange | None:
    """`checked_range` for a user's model."""
    if tau_range is not None and not is_model(sys):
        raise TypeError(f"tau_range needs a model with a delay, not a {type(sys).__name__}")
    if tau_range is not None:
        warn_of_combined_delays(sys)
    return None if tau_range is None else checked_range(tau_range, exact_form(sys))


def checked_range(tau_range: Any, system: Realization) -> DelayRange | None:
    """None, or a user's `tau_range` for a model."""
    if tau_range is None:
        return None
    if (count := len(system.tau)) == 0:
        raise ValueError("tau_range needs a model with a delay, but the first one given has none")
    if not isinstance(tau_range, list | tuple | np.ndarray) or not np.iterable(tau_range):
        raise TypeError(f"tau_range must be (low, high), or a list of them, not {tau_range!r}")
    is_pair = len(tau_range) > 0 and all(map(np.isscalar, tau_range))
    if len(given := [tau_range] if is_pair else list(tau_range)) != count:
        raise ValueError(
            f"tau_range has {len(given)} ranges, but the model has {count} delays "
            f"(tau = {system.tau.tolist()}); give a list with (low, high) or None for each"
        )
    ends = [_checked_pair(*each, system.discrete) for each in zip(given, system.tau, strict=True)]
    low, high = np.transpose(ends)
    found = DelayRange(system.tau, low, high, system.discrete)
    if found.varies.sum() > _MOST_VARYING:
        raise ValueError(
            f"at most {_MOST_VARYING} delays can vary, but tau_range has {found.varies.sum()}; "
            "give None for those that matter least"
        )
    if system.discrete and (count := int(np.prod(high - low + 1))) > _MOST_COMBINATIONS:
        raise ValueError(
            f"tau_range holds {count} combinations of whole samples, above the limit of "
            f"{_MOST_COMBINATIONS}; narrow it, or use the continuous model"
        )
    return found


def _checked_pair(pair: Any, own: float, discrete: bool) -> Array:
    ends = checks.delays("tau_range", (own, own) if pair is None else pair, discrete)
    if len(ends) != 2:
        raise ValueError(f"each range of tau_range must be (low, high), not {pair!r}")
    if ends[0] > ends[1]:
        raise ValueError(f"tau_range is empty: its low end {ends[0]:g} is above {ends[1]:g}")
    return ends
