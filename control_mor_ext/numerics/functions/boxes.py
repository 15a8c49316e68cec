"""Boxes of frequencies and delays, and the power series of s^alpha and exp(-s tau) on them.

A box holds the points s = origin + direction x, and the delays, for which x, each delay tau and
each phase x tau lie in an interval. Every parameter t runs from -1 to 1. The first moves x. On a
box, a delay's factor z is one of these:

- tied to s: z = exp(-s tau), where a further parameter moves tau if it varies;
- on an arc: z = exp(-j phase), with a parameter for the phase;
- in the disc: z is a complex parameter, of modulus at most one;
- following the delay before it, which is little shorter: z = that one's times exp(-s difference).

An arc and the disc forget how z depends on s. So one box can span any number of its periods.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import comb, lcm

import numpy as np
from scipy.special import binom, factorial

from ..linalg.matrices import EPS, Array
from .enclosure import Monomials, Series, Term, monomials

FIXED, VARYING, FOLLOWING, ARC, DISC = range(5)
# A box whose ends differ by a larger factor is wide: there a fractional power has no series.
WIDE = 3.0
# A delay is tied, or on an arc, if its phase moves by at most this from the centre of the box.
_SHORT_PHASE = 1.0
# Fixed delays keep their phases together if they are such small multiples of one, to rounding.
_LARGEST_MULTIPLE, _COMMENSURATE = 100, 8 * EPS
# A polynomial has about so many terms at most, and at most this degree.
_TERMS, _DEGREE = 130, 16


@dataclass(frozen=True)
class Path:
    """The points s = `origin` + `direction` x. Delays are tied unless it is the axis itself."""

    origin: complex = 0.0
    direction: complex = 1j

    @property
    def is_axis(self) -> bool:
        """Whether s = j x."""
        return (self.origin, self.direction) == (0, 1j)


@dataclass(frozen=True)
class Delays:
    """The interval of each delay, as rows (low, high)."""

    ends: Array

    @cached_property
    def families(self) -> tuple[Array, Array]:
        """For each delay, the first of its family, and its multiple of the family's own delay."""
        first, multiples = np.arange(len(self.ends)), np.ones(len(self.ends))
        fixed = np.flatnonzero((self.ends[:, 0] == self.ends[:, 1]) & (self.ends[:, 0] > 0))
        for j in fixed:
            for i in np.unique(first[fixed[fixed < j]]):
                members = np.append(np.flatnonzero(first == i), j)
                if (found := _multiples(self.ends[members, 0])) is not None:
                    first[j], multiples[members] = i, found
                    break
        return first, multiples

    @cached_property
    def gaps(self) -> Array:
        """By how much each fixed delay exceeds a fixed one before it; else inf."""
        fixed = np.where(self.ends[:, 0] == self.ends[:, 1], self.ends[:, 0], np.nan)
        gaps = np.diff(fixed, prepend=np.nan)
        return np.where(gaps > 0, gaps, np.inf)

    def boxes(self, edges: Array) -> Array:
        """The whole intervals between some x, as an array (boxes, [x, delays, phases], 2)."""
        rest = np.vstack([self.ends, np.tile([-np.pi, np.pi], (len(self.ends), 1))])
        x = np.column_stack([edges[:-1], edges[1:]])[:, None]
        return np.concatenate([x, np.tile(rest, (len(x), 1, 1))], axis=1)

    def split(self, boxes: Array) -> tuple[Array, Array, Array]:
        """The intervals of x, of each delay, and of the phase of each delay's family."""
        count = len(self.ends)
        return boxes[:, :1], boxes[:, 1 : 1 + count], boxes[:, 1 + count + self.families[0]]

    def modes(self, boxes: Array, path: Path) -> Array:
        """How each box treats each delay: in the way that leaves z the least room."""
        x, tau, phase = self.split(boxes)
        tied = np.where(tau[..., 0] < tau[..., 1], VARYING, FIXED)
        if not path.is_axis:
            return tied
        spread, arc = _half(np.abs(x * tau)), _half(phase) * self.families[1]
        loose = np.where(arc <= _SHORT_PHASE, ARC, DISC)
        modes = np.where(spread <= np.minimum(arc, _SHORT_PHASE), tied, loose)
        follows = (np.roll(modes, 1, axis=1) >= ARC) & (_half(x) * self.gaps <= _SHORT_PHASE)
        return np.where(follows & (modes >= ARC), FOLLOWING, modes)

    def are_empty(self, boxes: Array) -> Array:
        """A mask of the boxes in which no x and no delay give a phase in its interval."""
        x, tau, phase = self.split(boxes)
        reached = np.sort(x * tau / self.families[1][:, None])
        apart = np.abs((reached.mean(axis=2) - phase.mean(axis=2) + np.pi) % (2 * np.pi) - np.pi)
        room = _half(reached) + _half(phase) + 4 * _COMMENSURATE * np.abs(reached).max(axis=2)
        return np.asarray((apart > room).any(axis=1))


def _multiples(delays: Array) -> Array | None:
    ratios = delays / delays.min()
    fractions = [Fraction(ratio).limit_denominator(_LARGEST_MULTIPLE) for ratio in ratios]
    found = np.array(fractions, float) * lcm(*(one.denominator for one in fractions))
    exact = np.allclose(np.array(fractions, float), ratios, rtol=_COMMENSURATE, atol=0)
    return found.round() if exact and found.max() <= _LARGEST_MULTIPLE else None


def _half(ends: Array) -> Array:
    """Half the width of some intervals, and enough more to cover the rounding of their centres."""
    width = ends[..., 1] - ends[..., 0]
    return np.where(width == 0, 0, width / 2 + 2 * EPS * np.abs(ends).max(axis=-1))


class Parametrised:
    """Boxes that treat the delays alike, with their parameters."""

    def __init__(self, boxes: Array, modes: Array, delays: Delays, path: Path) -> None:
        x, self._tau, self._phase = delays.split(boxes)
        self._x, self._modes, self._path = x[:, 0], modes, path
        first, self._multiples = delays.families
        # The delay that each parameter after the first belongs to. A family shares one arc.
        self._leaders = np.maximum.accumulate(np.arange(len(modes)) * (modes != FOLLOWING))
        owners = [(first[j] if modes[j] == ARC else j, modes[j]) for j in self._leaders]
        keys = list(dict.fromkeys(key for key in owners if key[1] != FIXED))
        self.axes = [0 if key[1] == FIXED else 1 + keys.index(key) for key in owners]
        self.count = 1 + len(keys)
        fitting = [p for p in range(_DEGREE + 1) if comb(self.count + p, p) <= _TERMS]
        discs = (False, *(mode == DISC for _, mode in keys))
        self.basis: Monomials = monomials(discs, max(*fitting, 2))
        finite = np.where(np.isfinite(self._x[:, 1:]), self._x, 0)
        self._centre = path.origin + path.direction * finite.mean(axis=1)
        self._step = path.direction * _half(finite)

    def series(self, term: Term) -> Series:
        """That of the scalar of a term."""
        if term.delay is None:
            return self._power(term.power)
        if term.power:  # it is negative, so the scalar is small
            return self._along(np.zeros((len(self._x), 1)), self._x[:, 0] ** term.power)
        j, axis, s, h = self._leaders[term.delay], self.axes[term.delay], self._centre, self._step
        tau, none = self._tau[:, term.delay], np.zeros(len(s))
        if self._modes[j] < FOLLOWING:
            middle, delta = tau.mean(axis=1), _half(tau)
            return self._exponential(axis, s * middle, h * middle, s * delta, h * delta)
        more = tau[:, 0] - self._tau[:, j, 0]
        if self._modes[j] == DISC:
            return self._times_parameter(axis, self._exponential(0, s * more, h * more, none, none))
        turn, phase = 1j * self._multiples[j], self._phase[:, j]
        centre = turn * phase.mean(axis=1) + s * more
        return self._exponential(axis, centre, h * more, turn * _half(phase), none)

    def _times_parameter(self, axis: int, series: Series) -> Series:
        padded, basis = np.pad(series.coefficients, ((0, 0), (0, 1))), self.basis
        last = np.abs(series.coefficients[:, basis.starts[-2] :]).sum(axis=1)
        return Series(padded[:, basis.quotients[:, 1 + axis]], series.rest + last, series.rounding)

    def _along(self, coefficients: Array, rest: Array | float) -> Series:
        """A series in the first parameter."""
        basis, ones = self.basis, np.ones(len(coefficients))
        own = (basis.powers[:, 0] == basis.degrees) & (basis.degrees < coefficients.shape[1])
        spread = np.zeros((len(ones), len(own)), complex)
        spread[:, own] = coefficients
        return Series(spread, rest * ones, ones)

    def _power(self, power: float) -> Series:
        """(s + h t)^power, by the binomial series; on a wide box, a constant."""
        s, h = self._centre, self._step
        if power in (0, 1):
            return self._along(np.column_stack([s, h] if power else [s**0]), 0.0)
        k, ends = np.arange(self.basis.degree + 2), self._x**power
        constant = (k == 0) * self._path.direction**power * ends.mean(axis=1, keepdims=True)
        terms = binom(power, k) * (s**power)[:, None] * (h / s)[:, None] ** k
        # From the second on, the binomial coefficients of a power in (0, 2) shrink.
        rest = np.abs(terms[:, -1]) / (1 - np.abs(h / s))
        wide = (self._x[:, 1] > WIDE * self._x[:, 0]) | (power < 0)
        coefficients = np.where(wide[:, None], constant, terms)[:, :-1]
        return self._along(coefficients, np.where(wide, _half(np.sort(ends)), rest))

    def _exponential(self, axis: int, centre: Array, a: Array, b: Array, c: Array) -> Series:
        """exp(-centre - a t0 - b t - c t0 t), where t is the parameter `axis`."""
        basis, value = self.basis, np.exp(-centre)
        p, i, k = basis.degree, basis.powers[:, 0], basis.powers[:, axis] * (axis > 0)
        d = np.arange(p + 1)
        A, B, C = (np.vander(-one, p + 1, True) / factorial(d) for one in (a, b, c))
        coefficients = np.zeros((len(a), len(i)), complex)
        for r in range(p // 2 + 1 if c.any() else 1):
            own = (i + k == basis.degrees) & (np.minimum(i, k) >= r)
            coefficients[:, own] += C[:, r, None] * A[:, i[own] - r] * B[:, k[own] - r]
        # Cauchy: for any x >= 1, the rest is below the majorant at x, over x^(p + 1).
        linear, square = np.abs(a) + np.abs(b), np.abs(c)
        x = (2 * (p + 1) / (linear + np.sqrt(linear**2 + 8 * square * (p + 1)))).clip(1, 1e9)
        rest = np.abs(value) * np.exp(linear * x + square * x**2) / x ** (p + 1) * (linear > 0)
        return Series(value[:, None] * coefficients, rest, 1 + np.abs(centre) / 4)
