"""Newton's method on the determinant of a matrix function."""

from collections.abc import Callable

import numpy as np

from ..linalg.linear_systems import solve_stack
from ..linalg.matrices import Array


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
        if moved[i] < 1e-3 * reach or all(
            abs(roots[i] - other) > 1e-3 * moved[i] for other in kept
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
            if np.isnan(step) or abs(step) <= 1e-14 * abs(s):
                return s
            if abs(step) >= previous and previous <= 1e-5 * max(abs(s), 1 / np.abs(K).max()):
                return s  # rounding has taken over, as it does early at a multiple root
            s, previous = s - step, abs(step)
    return s if previous <= 1e-12 else complex(np.nan)
