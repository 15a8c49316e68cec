"""Newton's method on the determinant of a matrix function."""

from collections.abc import Callable

import numpy as np

from ..linalg.linear_systems import solve_stack
from ..linalg.matrices import Array

# A guess that moved by less than this share of a distance has, on that scale, stayed.
_STAYED = 1e-3
# A step below this share of the root ends the iteration.
_CONVERGED = 1e-14
# Rounding stops the steps at a triple root at about this share of it.
_STALLED = 1e-5
# A root at zero has no size to compare with, so steps this small count as converged.
_AT_ZERO = 1e-12


def polished_roots(
    matrix: Callable[[Array], Array], slope: Callable[[Array], Array], guesses: Array, reach: float
) -> Array:
    """The roots of det matrix(s) that lie within `reach` of a guess, with their conjugates."""
    guesses = guesses[guesses.imag >= 0]
    roots = np.array([_newton(matrix, slope, guess) for guess in guesses], complex)
    moved = np.abs(roots - guesses)
    kept: list[complex] = []
    for i in np.argsort(moved)[: np.count_nonzero(moved <= reach)]:
        # A guess that travelled to a root already found is an artefact, not a multiple root.
        if moved[i] < _STAYED * reach or all(
            abs(roots[i] - other) > _STAYED * moved[i] for other in kept
        ):
            kept += [roots[i], roots[i].conjugate()] if guesses[i].imag else [roots[i].real]
    return np.array(kept, complex)


def _newton(
    matrix: Callable[[Array], Array], slope: Callable[[Array], Array], s: complex
) -> complex:
    """Newton's method on the determinant; NaN if it does not settle."""
    previous = np.inf
    with np.errstate(all="ignore"):
        for _ in range(60):
            point = np.array([s])
            if not np.isfinite(K := matrix(point)).all():
                break
            step = 1 / np.trace(solve_stack(K, slope(point) + 0 * K)[0])
            if np.isnan(step) or abs(step) <= _CONVERGED * abs(s):
                return s
            if abs(step) >= previous and previous <= _STALLED * max(abs(s), 1 / np.abs(K).max()):
                return s  # rounding has taken over, as it does early at a multiple root
            s, previous = s - step, abs(step)
    return s if previous <= _AT_ZERO else complex(np.nan)
