"""The roots of a polynomial whose coefficients are taken as exact numbers.

Where roots crowd, the terms of p(x) cancel to the last digit and floating point gives rounding in
its place. In rational arithmetic nothing cancels, so Aberth's iteration finds the true roots.
"""

from fractions import Fraction

import numpy as np

from ..linalg.matrices import EPS, Array
from .polishing import Roots, aberth
from .root_search import in_pairs
from .winding import Values

_ITERATIONS = 600


def exact_roots(coefficients: Array) -> Array | None:
    """All roots, each to rounding; None if the iteration does not settle. Highest power first."""
    exact, known = list(map(Fraction, coefficients)), list[int]()
    for root in (0, 1, -1):  # these are often multiple, which would slow the iteration
        while len(exact) > 1 and (divided := _synthetic_division(exact, root))[-1] == 0:
            exact, known = divided[:-1], [*known, root]
    scale = max(value.denominator for value in exact)
    whole = [int(value * scale) for value in exact]

    def function(points: Array) -> Values:
        slopes = np.array([_slope(whole, point) for point in points], complex)
        at_root = np.where(np.isfinite(slopes), 4 * EPS * np.abs(points * slopes), np.inf)
        return Values(0 * points, slopes, at_root, np.full(len(points), np.inf))

    guesses = np.roots(np.array(exact, float))
    # Off their symmetry, two real guesses can become a complex pair.
    guesses = guesses * (1 + 1e-7 * np.exp(1j * np.arange(1, len(guesses) + 1)))
    with np.errstate(all="ignore"):
        roots, converged = aberth(function, guesses, guesses[:0], np.inf, iterations=_ITERATIONS)
    return np.append(in_pairs(Roots.sharp(roots)).values, known) if converged.all() else None


def _synthetic_division(coefficients: list[Fraction], root: int) -> list[Fraction]:
    """The quotient by x - root, followed by the remainder."""
    partial = [coefficients[0]]
    for value in coefficients[1:]:
        partial.append(partial[-1] * root + value)
    return partial


def _slope(coefficients: list[int], point: complex) -> complex:
    """The ratio p' / p by Horner's rule, in integers over a common power of two."""
    real, imag = Fraction(point.real), Fraction(point.imag)
    scale = max(real.denominator, imag.denominator)
    x, y = int(real * scale), int(imag * scale)
    a = b = c = d = 0  # p is a + j b, and its derivative c + j d
    for power, value in enumerate(coefficients):
        c, d = c * x - d * y + a * scale, c * y + d * x + b * scale
        a, b = a * x - b * y + value * scale**power, a * y + b * x
    if (size := a * a + b * b) == 0:
        return complex(np.inf)
    return complex((c * a + d * b) / size, (d * a - c * b) / size)


def cancellation(coefficients: Array, roots: Array, points: Array) -> Array:
    """By what factor the terms of a polynomial exceed their sum, at some points."""
    with np.errstate(all="ignore"):
        value = abs(coefficients[0]) * np.abs(points[:, None] - roots).prod(axis=1)
        return np.asarray(np.polyval(np.abs(coefficients), np.abs(points)) / value)
