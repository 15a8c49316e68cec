"""All roots of a real analytic function in a rectangle: counted first, and then found.

The count is the integral of f' / f round the rectangle, over 2 pi j.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.matrices import Array
from .polishing import Roots, aberth, merged
from .winding import Function, turn

# Where a rectangle is cut, if the cut before passed through a root. Round fractions often would.
_CUTS = 0.47, 0.59, 0.36, 0.71, 0.23
_DEEPEST, _FEW_MISSING, _PATIENCE, _ITERATIONS = 80, 4, 6, 300
# A root without a partner is real if its imaginary part is below this fraction of it.
_REAL = 1e-9


class UnaccountedError(ArithmeticError):
    """The roots that were found do not match the count."""


@dataclass(frozen=True)
class Rectangle:
    """A region of the complex plane."""

    left: float
    right: float
    bottom: float
    top: float

    @property
    def size(self) -> float:
        """The length of its diagonal."""
        return float(np.hypot(self.right - self.left, self.top - self.bottom))

    def holds(self, points: Array) -> Array:
        """A mask of the points inside."""
        x, y = points.real, points.imag
        return (x > self.left) & (x < self.right) & (y > self.bottom) & (y < self.top)

    def count(self, function: Function) -> float:
        """The number of roots inside, with multiplicity; NaN if one is on the edge."""
        symmetric = self.bottom == -self.top
        x = np.array([self.right, self.right, self.left, self.left, self.right])
        low = 0.0 if symmetric else self.bottom
        corners = (x + 1j * np.array([low, self.top, self.top, low, low]))[: 5 - symmetric]
        edges = np.linspace(corners[:-1], corners[1:], 48, endpoint=False, axis=1)
        angle = turn(function, np.append(edges, corners[-1]))
        return float(np.round(angle / (np.pi if symmetric else 2 * np.pi)))

    def halves(self, fraction: float) -> tuple["Rectangle", "Rectangle"]:
        """Its two parts, cut across the longer side."""
        if self.right - self.left > self.top - self.bottom:
            cut = self.left + fraction * (self.right - self.left)
            return replace(self, right=cut), replace(self, left=cut)
        cut = self.bottom + fraction * (self.top - self.bottom)
        return replace(self, top=cut), replace(self, bottom=cut)


def accounted(function: Function, region: Rectangle, count: int, found: Array) -> Roots:
    """The `count` roots in a region about the real axis, and those `found` outside it."""
    inside = region.holds(found)
    if inside.sum() == count:
        return in_pairs(merged(function, found))
    roots = _completed(function, region, count, found[inside], found[~inside], 0)
    return in_pairs(merged(function, np.append(roots, found[~inside])))


def _completed(
    function: Function, region: Rectangle, count: int, inside: Array, outside: Array, depth: int
) -> Array:
    """The roots in a region, which is cut until those that are missing can be found."""
    if len(inside) == count or count == 0:
        return inside[:count]
    # Many that are missing may be one multiple root, which no cut would part.
    if 0 < count - len(inside) <= (_FEW_MISSING if (depth + 1) % _PATIENCE else np.inf):
        inside = np.append(inside, _sought(function, region, count - len(inside), inside, outside))
        if len(inside) == count:
            return inside
    for fraction in _CUTS if depth < _DEEPEST else ():
        first, second = region.halves(fraction)
        if 0 <= (some := first.count(function)) <= count:
            own, depth = first.holds(inside), depth + 1
            near = np.append(outside, inside[~own])
            found = _completed(function, first, int(some), inside[own], near, depth)
            near = np.append(outside, found)
            rest = _completed(function, second, count - int(some), inside[~own], near, depth)
            return np.append(found, rest)
    # Every cut passes through rounding, so this is one cluster.
    if len(roots := _sought(function, region, count, inside[:0], outside)) < count:
        raise UnaccountedError(f"{count} roots were counted, but {len(roots)} were found")
    return roots


def _sought(
    function: Function, region: Rectangle, count: int, inside: Array, outside: Array
) -> Array:
    """Up to `count` more roots, from guesses on an ellipse in the region."""
    angles = 2 * np.pi * (np.arange(count) + 0.3) / count
    x = region.left + (region.right - region.left) * (0.5 + 0.3 * np.cos(angles))
    y = region.bottom + (region.top - region.bottom) * (0.5 + 0.3 * np.sin(angles))
    known = np.append(inside, outside)
    roots, converged = aberth(function, x + 1j * y, known, region.size, iterations=_ITERATIONS)
    return roots[converged & region.holds(roots)]


def in_pairs(roots: Roots) -> Roots:
    """The same, exactly symmetric about the real axis."""
    values, order = roots.values, np.argsort(-roots.values.imag, kind="stable")
    margin = _REAL * np.abs(values)
    pairs = min((values.imag > margin).sum(), (values.imag < -margin).sum())
    upper, real = roots[order[:pairs]], roots[order[pairs : len(values) - pairs]]
    lower = Roots(upper.values.conj(), upper.spread)
    return Roots.joined([upper, lower, Roots(real.values.real + 0j, real.spread)])
