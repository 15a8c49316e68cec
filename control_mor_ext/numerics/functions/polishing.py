"""From guesses to the roots of an analytic function, each as often as it occurs.

    z_i <- z_i - 1 / (f'(z_i) / f(z_i) - sum over j != i of 1 / (z_i - z_j))

Simple roots are refined by the iteration of Ehrlich and Aberth: Newton's method on f with the other
roots divided out, so that two guesses cannot end on one root. Rounding scatters a root of
multiplicity m by about its m-th root. But the mean of the scattered roots is well conditioned, and
is the integral of s f' / f round them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from ..linalg.matrices import EPS, Array
from ..linalg.spectral.spectrum import WAY
from .winding import Function

_ITERATIONS, _CIRCLE = 40, np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
# After a step this small against the root and its distance to the next, the error is rounding.
_CONVERGED = 1e-8
# Guesses that agree to this fraction would block each other, and are moved as one.
_TWINS = 1e-4
# Between two roots that rounding has parted, f has less than one digit.
_BLURRED = 0.03
# The integral of f' / f round a cluster must give its number of roots to this accuracy.
_WHOLE_NUMBER = 1e-2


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
    iterations: int = _ITERATIONS,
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
