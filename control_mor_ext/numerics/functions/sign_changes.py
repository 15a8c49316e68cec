"""Where the branches of a real function pass through zero."""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_root

from ..linalg.matrices import Array

# In rounding every step looks bent, so the grid may grow only by this factor.
_ROUNDS, _LARGEST_GROWTH = 40, 10
# Steps below this fraction of their place are not halved, as where a branch only touches zero.
_FINEST = 1e-10


def sign_changes(function: Callable[[Array], Array], grid: Array) -> Array:
    """The zeros of each column of `function`, which gives a row for each point.

    A step is halved while a branch bends by more than a fraction of its distance from zero. So a
    branch that dips through zero between two points is found too.
    """
    values, pending = function(grid), np.ones(len(grid) - 1, bool)
    most = _LARGEST_GROWTH * len(grid)
    for _ in range(_ROUNDS):
        if len(steps := np.flatnonzero(pending)) == 0 or len(grid) > most:
            break
        middle = (grid[steps] + grid[steps + 1]) / 2
        three = np.array([values[steps], found := function(middle), values[steps + 1]])
        bends = np.abs(found - (three[0] + three[2]) / 2)
        monotone = bends < 0.1 * np.abs(three[2] - three[0])
        doubtful = ((bends > 0.1 * np.abs(three).min(axis=0)) & ~monotone).any(axis=1)
        pending[steps] = doubtful & (middle - grid[steps] > _FINEST * middle)
        pending = np.insert(pending, steps, pending[steps])
        grid, values = np.insert(grid, steps + 1, middle), np.insert(values, steps + 1, found, 0)
    steps, branches = np.nonzero((values[1:] > 0) != (values[:-1] > 0))
    if len(steps) == 0:
        return np.zeros(0)

    def branch(points: Array, columns: Array) -> Array:
        return function(points)[np.arange(len(points)), columns.astype(int)]

    brackets = grid[steps], grid[steps + 1]
    roots = find_root(branch, brackets, args=(branches,), tolerances={"xrtol": 1e-14}, maxiter=60)
    # Rounding can put both ends of a bracket on one side when they are evaluated again.
    return np.asarray(np.where(roots.success, roots.x, grid[steps]))
