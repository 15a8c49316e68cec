"""Following the phase of a function along a path."""

from collections.abc import Callable

import numpy as np

from .matrices import Array

_HALVINGS = 45


def unwrapped_turn(logarithm: Callable[[Array], Array], grid: Array) -> float:
    """How far a function turns along a grid that is refined as needed; NaN if it has a root there.

    `logarithm` gives its complex logarithm, on any branch.
    """
    values = logarithm(grid)
    for _ in range(_HALVINGS):
        steps, widths = np.diff(values), np.diff(grid)
        turns = np.angle(np.exp(1j * steps.imag))
        sizes = np.hypot(turns, steps.real)
        # A double root in the middle of a step shows only in the slope on either side.
        slopes = np.pad(sizes / widths, 1)
        coarse = np.flatnonzero(~(sizes < 0.7) | (widths * np.minimum(slopes[:-2], slopes[2:]) > 1))
        if len(coarse) == 0:
            return float(turns.sum())
        middle = (grid[coarse] + grid[coarse + 1]) / 2
        grid = np.insert(grid, coarse + 1, middle)
        values = np.insert(values, coarse + 1, logarithm(middle))
        if not np.isfinite(values).all():
            break
    return np.nan
