"""Following the phase of a function along a path."""

from collections.abc import Callable

import numpy as np

from ..linalg.matrices import Array

_HALVINGS = 45


def unwrapped_turn(logarithm: Callable[[Array], Array], grid: Array) -> float:
    """How far a function turns along a grid that is refined as needed; NaN if it has a root there.

    `logarithm` gives its complex logarithm, on any branch.
    """
    values, slopes = _with_slopes(logarithm, grid, np.gradient(grid))
    # In the noise round a multiple root, every step is coarse.
    most = _HALVINGS * (len(grid) + 1000)
    for _ in range(_HALVINGS):
        steps, widths = np.diff(values), np.diff(grid)
        turns = np.angle(np.exp(1j * steps.imag))
        # A whole turn within a step, as at a double root, shows only in the slopes at its ends.
        fine = (np.hypot(turns, steps.real) < 1) & (
            widths * np.maximum(slopes[:-1], slopes[1:]) < 2
        )
        if fine.all():
            return float(turns.sum())
        coarse = np.flatnonzero(~fine)
        middle = (grid[coarse] + grid[coarse + 1]) / 2
        found = middle, *_with_slopes(logarithm, middle, widths[coarse])
        grid, values, slopes = (
            np.insert(old, coarse + 1, new)
            for old, new in zip((grid, values, slopes), found, strict=True)
        )
        if not np.isfinite(values).all() or len(grid) > most:
            break
    return np.nan


def _with_slopes(
    logarithm: Callable[[Array], Array], points: Array, spacing: Array
) -> tuple[Array, Array]:
    values, nudge = logarithm(points), 1e-3 * spacing
    change = logarithm(points + nudge) - values
    return values, np.hypot(change.real, np.angle(np.exp(1j * change.imag))) / nudge
