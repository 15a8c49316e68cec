"""All roots of a real analytic function in a rectangle: counted first, and then found.

The number of roots inside a closed path is the change of arg f along it, over 2 pi. Guesses of
simple roots are refined by the iteration of Ehrlich and Aberth,

    z_i <- z_i - 1 / (f'(z_i) / f(z_i) - sum over j != i of 1 / (z_i - z_j)).

That is Newton's method on f with the other roots divided out, so two guesses cannot end on one
root. Rounding scatters a root of multiplicity m by about its m-th root. But the mean of the
scattered roots is well conditioned, and is the integral of s f' / f round them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from ..linalg.matrices import EPS, SMALLEST, Array
from ..linalg.spectrum import WAY

_ROUNDS, _MOST_PIECES = 60, 16
# In rounding every step looks too long. So a path gets this many points, and more for each ripple.
_SPARE_POINTS, _PER_RIPPLE = 20_000, 10
_NEWTON_STEPS, _CIRCLE = 40, np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
# After a step this small against the root and its distance to the next, the error is rounding.
_CONVERGED = 1e-8
# Guesses that agree to this fraction would block each other, and are moved as one.
_TWINS = 1e-4
# Between two roots that rounding has parted, f has less than one digit.
_BLURRED = 0.03
# The integral of f' / f round a cluster must give its number of roots to this accuracy.
_WHOLE_NUMBER = 1e-2
# Where a rectangle is cut, if the cut before passed through a root. Round fractions often would.
_CUTS = 0.47, 0.59, 0.36, 0.71, 0.23
_DEEPEST, _FEW_MISSING, _PATIENCE, _ITERATIONS = 80, 4, 6, 300
# A root without a partner is real if its imaginary part is below this fraction of it.
_REAL = 1e-9


class Values(NamedTuple):
    """A function f at some points.

    `log` is log f on any branch, and `slope` is f' / f. `noise` is the relative rounding error of
    f: where it reaches one, the point cannot be told from a root. `step` is the longest step from
    the point that cannot skip a period of an oscillation in f.
    """

    log: Array
    slope: Array
    noise: Array
    step: Array


Function: TypeAlias = Callable[[Array], Values]


def turn(function: Function, path: Array) -> float:
    """The change of arg f along a polygon, in radians; NaN if a root lies on it, to rounding.

    A step is taken when the slopes at its ends predict the change of log f, and are nearly equal.
    A root of any multiplicity near the step would make them differ.
    """
    values = function(path)
    for _ in range(_ROUNDS):
        widths = np.diff(path)
        ripples = np.abs(widths) / np.minimum(values.step[1:], values.step[:-1])
        if not (values.noise < 1).all() or len(path) > _SPARE_POINTS + _PER_RIPPLE * ripples.sum():
            break
        predicted = widths * (values.slope[1:] + values.slope[:-1]) / 2
        miss = np.diff(values.log) - predicted
        miss = miss.real + 1j * np.angle(np.exp(1j * miss.imag))
        pieces = _pieces(np.abs(widths * np.diff(values.slope)), miss, ripples)
        if (pieces == 1).all():
            return float((predicted + miss).imag.sum())
        after = np.repeat(np.arange(len(widths)), pieces - 1)
        ranks = np.arange(len(after)) - np.searchsorted(after, after) + 1
        points = path[after] + widths[after] * ranks / pieces[after]
        path = np.insert(path, after + 1, points)
        pairs = zip(values, function(points), strict=True)
        values = Values(*(np.insert(old, after + 1, new) for old, new in pairs))
    return np.nan


def _pieces(bends: Array, miss: Array, ripples: Array) -> Array:
    """Into how many parts each step must be cut."""
    needed = np.maximum(np.maximum(1.2 * np.sqrt(bends), 2.0 * (np.abs(miss) > 0.5)), ripples)
    return np.clip(np.ceil(needed), 1, _MOST_PIECES).astype(int)


@dataclass(frozen=True)
class Roots:
    """Roots, and for each how far rounding leaves its place open; zero if it is sharp."""

    values: Array
    spread: Array

    @classmethod
    def sharp(cls, values: Array) -> "Roots":
        """Roots that are known to rounding."""
        return cls(values + 0j, np.zeros(len(values)))

    @classmethod
    def joined(cls, parts: "list[Roots]") -> "Roots":
        """All the roots of several lists."""
        parts = [cls.sharp(np.zeros(0)), *parts]
        return cls(*(np.concatenate([vars(one)[key] for one in parts]) for key in vars(parts[0])))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: Array) -> "Roots":
        return Roots(self.values[chosen], self.spread[chosen])


def from_guesses(function: Function, guesses: Array, longest_step: float) -> Array:
    """The roots near guesses that come in conjugate pairs. Those that wander off are dropped."""
    upper = guesses[guesses.imag >= 0] + 0j
    labels = _components(_distances(guesses) <= _TWINS * np.abs(guesses))
    for label in np.flatnonzero(np.bincount(labels) > 1):
        own = (labels == label)[guesses.imag >= 0]
        if own.any() and (moments := _moments(function, guesses, labels == label)):
            upper[own] += moments[0] - _mean(guesses[labels == label])
    roots, converged = aberth(function, upper, upper[:0], longest_step, mirrored=True)
    roots = roots[converged]
    return np.append(roots, roots[upper[converged].imag > 0].conj())


def aberth(
    function: Function,
    guesses: Array,
    known: Array,
    longest_step: float,
    mirrored: bool = False,
    iterations: int = _NEWTON_STEPS,
) -> tuple[Array, Array]:
    """Where some guesses end beside the `known` roots, and a mask of those that are roots.

    If they are `mirrored`, real ones stay real and the others stand for conjugate pairs.
    """
    z, paired = guesses.copy(), (guesses.imag != 0) & mirrored
    converged, lost = np.zeros(len(z), bool), np.zeros(len(z), bool)
    for _ in range(iterations):
        if len(moving := np.flatnonzero(~converged & ~lost)) == 0:
            break
        values = function(z[moving])
        gaps = z[moving, None] - np.concatenate([z[~lost], z[paired & ~lost].conj(), known])
        gaps[gaps == 0] = np.inf
        with np.errstate(all="ignore"):
            steps = 1 / (values.slope - (1 / gaps).sum(axis=1))
        steps = np.where(paired[moving] | (not mirrored), steps, steps.real)
        small = np.abs(steps) <= _CONVERGED * np.minimum(np.abs(z[moving]), np.abs(gaps).min(1))
        converged[moving] = small | (values.noise >= 1)
        z[moving] -= np.where(small | (values.noise < 1), steps, 0)
        # Exact zeros can leave f without any rounding near a multiple root at the origin.
        tiny = ~converged & (np.abs(z) <= EPS * longest_step)
        if tiny.any() and function(np.zeros(1, complex)).noise.item() >= 1:
            z[tiny], converged[tiny] = 0, True
        lost = ~(np.abs(z - guesses) <= longest_step)
    return z, converged & ~lost


def merged(function: Function, roots: Array) -> Roots:
    """Roots, with those that rounding cannot tell apart put at their mean."""
    values, spread = roots.copy(), np.zeros(len(roots))
    labels = _blurred_together(function, roots)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        own = labels == label
        width = np.abs(roots[own] - roots[own].mean()).max()
        centre, variance = _moments(function, roots, own) or (0, np.inf)
        # The corners of one polygon have no variance. Two multiple roots that overlap have.
        if variance <= max(width / 4, _TWINS * abs(centre), 10 * width * (own.sum() == 2)) ** 2:
            values[own] = centre
        else:
            spread[own] = width
    return Roots(values, spread)


def _blurred_together(function: Function, roots: Array) -> Array:
    """Labels that are equal for neighbours between which f is nothing but rounding."""
    if len(roots) < 2:
        return np.arange(len(roots))
    distances = _distances(roots)
    nearest = roots[(distances + np.diag(np.full(len(roots), np.inf))).argmin(axis=1)]
    if not (
        function((roots + WAY[1] * (nearest - roots))[roots.imag >= 0]).noise >= _BLURRED
    ).any():
        return np.arange(len(roots))
    # The tree takes a small distance for no link, so it is given their ranks.
    ranks = np.unique(distances, return_inverse=True)[1].reshape(len(roots), -1)
    first, second = minimum_spanning_tree(np.triu(ranks + 1.0, 1)).nonzero()
    for fraction in WAY[1:]:
        between = roots[first] + fraction * (roots[second] - roots[first])
        blurred = function(between).noise >= _BLURRED
        first, second = first[blurred], second[blurred]
    links = np.zeros(ranks.shape, bool)
    links[first, second] = True
    return _components(links)


def _moments(function: Function, roots: Array, own: Array) -> tuple[complex, float] | None:
    """The mean and the variance of a cluster's true roots; None if no circle parts it off."""
    middle = _mean(roots[own])
    width = np.abs(roots[own] - middle).max()
    gap = np.abs(roots[~own] - middle).min(initial=np.inf)
    # A smaller circle would lie in the rounding, and a larger one would lose digits of the centre.
    widest = min(max(gap / 4, np.sqrt(width * gap) if width else 0), max(1e4 * width, abs(middle)))
    for radius in widest / np.array([1, 3, 10]):  # a root that is not listed may be in the way
        if not radius > width:
            break
        terms = radius * _CIRCLE * function(middle + radius * _CIRCLE).slope
        if abs(terms.mean() - own.sum()) <= _WHOLE_NUMBER:
            shift = radius * (terms * _CIRCLE).mean() / own.sum()
            variance = abs(radius**2 * (terms * _CIRCLE**2).mean() / own.sum() - shift**2)
            return complex(middle + (shift if middle.imag else shift.real)), float(variance)
    return (middle, 0.0) if width == 0 else None


def _mean(cluster: Array) -> complex:
    """Their mean, which is real if they lie on both sides of the real axis."""
    mean = complex(cluster.mean())
    return complex(mean.real) if cluster.imag.min() <= 0 <= cluster.imag.max() else mean


def _distances(points: Array) -> Array:
    return np.abs(points[:, None] - points)


def _components(links: Array) -> Array:
    alone = np.count_nonzero(links) == np.count_nonzero(links.diagonal())
    return np.arange(len(links)) if alone else connected_components(links, directed=False)[1]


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

    def touches(self, points: Array) -> Array:
        """A mask of the points inside or, to rounding, on the edge."""
        return self.widened(_REAL * np.abs([*vars(self).values()]).max() + SMALLEST).holds(points)

    def widened(self, margin: float) -> "Rectangle":
        """The same with a margin on all sides."""
        return Rectangle(
            self.left - margin, self.right + margin, self.bottom - margin, self.top + margin
        )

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
    """The `count` roots in a region, and those `found` outside it."""
    inside = region.holds(found)
    if inside.sum() != count:
        roots = _completed(function, region, count, found[inside], found[~inside], 0)
        found = np.append(roots, found[~inside])
    return (
        in_pairs(merged(function, found))
        if region.bottom == -region.top
        else merged(function, found)
    )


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
