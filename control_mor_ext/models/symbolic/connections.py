"""Factors of a formula that are sums or loops of others, and are not multiplied out.

Any other form of a formula is compared with its value, term by term as it was typed. Each value
carries a bound on its own rounding, so that no more is asked of a form than the terms can give.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ...errors import UnsupportedError
from ...numerics.linalg.matrices import EPS, Array
from ...pickling import Picklable
from ...realization.base.derivatives import separated
from ...realization.base.form import Realization
from ...realization.base.wiring import side_by_side
from ...realization.rational.ratio_of_sums import Sum
from ...realization.transform.arithmetic import loop

# A form that differs from the terms by more than this fraction, and so many times their rounding,
# has lost digits.
FAITHFUL, _ROUNDINGS = 1e-11, 100
# Far down a slope, a value needs only the accuracy of this fraction of a typical one.
_SLOPE = 1e-3
# The points lie this fraction off the axis, so that none falls on an undamped pole.
_OFF_AXIS = 1e-4
_MOST_POINTS = 12


@dataclass(frozen=True)
class Rounded:
    """Values at some points, and how far rounding may have moved each."""

    value: Array
    error: Array

    @classmethod
    def of_terms(cls, terms: Sum, s: Array) -> Rounded:
        """The values of a sum."""
        coefficients, powers, delays = np.reshape(terms, (-1, 3)).T[:, :, None]
        parts = coefficients * s**powers * np.exp(-delays * s)
        return cls(parts.sum(axis=0), EPS * (np.abs(parts) * (1 + delays * np.abs(s))).sum(axis=0))

    def __add__(self, other: Rounded) -> Rounded:
        return Rounded(self.value + other.value, self.error + other.error)

    def __mul__(self, other: Rounded) -> Rounded:
        error = self.error * np.abs(other.value) + np.abs(self.value) * other.error
        return Rounded(self.value * other.value, error)

    def inverse(self) -> Rounded:
        """One over the values."""
        return Rounded(1 / self.value, self.error / np.abs(self.value) / np.abs(self.value))

    def miss(self, found: Array, error: Array | float = 0.0) -> float:
        """The largest fraction by which other values, good to an `error`, may differ from these."""
        known = np.isfinite(self.value + self.error) & (self.value != 0)
        if not known.any():
            return 0.0
        excess = (np.abs(found - self.value) + error - _ROUNDINGS * self.error)[known]
        sizes = np.abs(self.value[known])
        fractions = excess / (sizes + _SLOPE * np.median(sizes))
        return float(np.nan_to_num(fractions, nan=np.inf, posinf=np.inf).max(initial=0))


def corners(factor: Sum) -> list[float]:
    """The frequencies at which a sum's terms take over from each other. A resonance is one."""
    steady = [term for term in factor if term.delay == factor[0].delay]
    pairs = pairwise(steady) if len(steady) != 3 else [(steady[0], steady[2])]
    with np.errstate(all="ignore"):
        found = [np.abs(b[0] / a[0]) ** (1 / (a.power - b.power)) for a, b in pairs]
    return [*found, 1 / factor[-1].delay] if factor[-1].delay else found


def probes(frequencies: Iterable[float]) -> Array:
    """Points on some of a formula's corners, from the lowest to the highest."""
    omega = np.unique([one for one in frequencies if 1e-100 < one < 1e100] or [1.0])
    chosen = np.unique(np.linspace(0, len(omega) - 1, _MOST_POINTS).round().astype(int))
    return omega[chosen] * (1j + _OFF_AXIS)


if TYPE_CHECKING:
    from .formula import Formula


@dataclass(frozen=True)
class Parallel(Picklable):
    """A sum whose terms each keep their own states."""

    parts: tuple[Formula, ...]

    def __getstate__(self) -> dict[str, Any]:
        return {"parts": self.parts}

    @cached_property
    def excess(self) -> float:
        """The power of s with which it grows, unless its leading terms cancel."""
        return max(term.excess for term in self.parts)

    def at(self, s: Array) -> Rounded:
        """Its values."""
        return reduce(operator.add, (term.at(s) for term in self.parts))

    @cached_property
    def realization(self) -> Realization:
        """The terms side by side."""
        ones = np.ones((len(self.parts), 1))
        both = side_by_side([term.realization for term in self.parts])
        return both.with_inputs(ones).with_outputs(ones.T)


@dataclass(frozen=True)
class Loop(Picklable):
    """f / (1 + f b), where `parts` are the forward path f and the path back b."""

    parts: tuple[Formula, ...]

    def __getstate__(self) -> dict[str, Any]:
        return {"parts": self.parts}

    @cached_property
    def excess(self) -> float:
        """The power of s with which it grows."""
        return min(self.parts[0].excess, -self.parts[1].excess)

    def at(self, s: Array) -> Rounded:
        """Its values."""
        forward, back = (path.at(s) for path in self.parts)
        return (forward.inverse() + back).inverse()

    @cached_property
    def realization(self) -> Realization:
        """The two paths in negative feedback."""
        forward, back = (path.realization for path in self.parts)
        return explicit_if_proper(loop(forward, back, -1))


Connection: TypeAlias = Parallel | Loop


def explicit_if_proper(system: Realization) -> Realization:
    """Without the E that an improper part of it has brought in, if the whole needs none."""
    if system.E is None:
        return system
    try:
        proper, polynomial_part = separated(system, None if system.order_by_state else 1.0)
    except UnsupportedError:
        return system
    return system if polynomial_part else proper
