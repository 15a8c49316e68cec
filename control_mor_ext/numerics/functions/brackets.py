"""The maxima and the sign changes of a function of one variable, from samples that resolve it.

All of them are refined together, by interpolation inside brackets. Each round calls the function
once, with a few points for each bracket. SciPy's vectorised solvers take one point a call, and
their own steps cost more than the response of a small model does.
"""

from collections.abc import Callable

import numpy as np

from ..linalg.matrices import Array

Scalar = Callable[[Array], Array]

# A top that is flat to this fraction has been found, and so has a root in so narrow a bracket.
_FLAT = _NARROW = 1e-13
# At worst a round halves a bracket, so these reach the last bits.
_MOST_ROUNDS = 60


def by_height(points: Array, heights: Array) -> tuple[Array, Array]:
    """Some maxima, highest first."""
    order = np.argsort(-heights, kind="stable")
    return points[order], heights[order]


def local_maxima(
    function: Scalar, grid: Array, values: Array, count: int, rounds: int, finalists: int = 0
) -> tuple[Array, Array]:
    """Where the `count` highest maxima of a function lie, and their heights.

    A round at least halves each bracket, and nearly doubles the digits of a smooth top.

    With a number of `finalists` it is a race: those that can no longer be the highest are left as
    they are, and each round halves the field down to that number. The samples alone could not
    choose them, since in an even ripple the highest are those that the grid happens to hit.
    """
    tops = np.flatnonzero(are_tops(values))
    tops = tops[np.argsort(-values[tops])[:count]]
    # Each row holds the best point, between its two neighbours.
    around: Array = np.clip(tops[:, None] + [-1, 0, 1], 0, len(grid) - 1)
    points, heights, rows = grid[around].astype(float), values[around], np.arange(len(tops))
    with np.errstate(all="ignore"):
        for _ in range(rounds if len(tops) else 0):
            points[rows], heights[rows] = _narrowed(function, points[rows], heights[rows])
            best, drops = heights[rows, 1], heights[rows, 1] - heights[rows].min(axis=1)
            beaten = best + drops < heights[:, 1].max() if finalists else False
            rows = rows[~((drops <= _FLAT * np.abs(best)) | beaten)]
            if len(rows) > finalists > 0:
                ranks = np.argsort(-_vertices(points[rows], heights[rows])[1], kind="stable")
                rows = np.sort(rows[ranks[: max(finalists, len(rows) // 2)]])
            if len(rows) == 0:
                break
    return points[:, 1], heights[:, 1]


def are_tops(values: Array) -> Array:
    """A mask of the samples that are no lower than their neighbours."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    return np.asarray((values >= padded[:-2]) & (values >= padded[2:]))


def _narrowed(function: Scalar, points: Array, heights: Array) -> tuple[Array, Array]:
    """The best of the known points, the middles of both sides, and three round the vertex."""
    (left, best, right), step = points.T, _vertices(points, heights)[0]
    # The vertex is off by far less than it has moved. No new point may fall on the best one.
    least = (right - left) / 256
    gap = np.maximum(np.abs(step) / 4, least)
    centre = best + np.copysign(np.maximum(np.abs(step), least / 4), step)
    centre = np.minimum(np.maximum(centre, left + 1.5 * gap), right - 1.5 * gap)
    new = np.array([(left + best) / 2, centre - gap, centre, centre + gap, (best + right) / 2]).T
    at = np.concatenate([points, new], axis=1)
    found = np.concatenate([heights, function(new.ravel()).reshape(new.shape)], axis=1)
    rows, order = np.arange(len(at))[:, None], at.argsort(axis=1)
    top = np.where(np.isfinite(found), found, -np.inf)[rows, order].argmax(axis=1)
    picked = order[rows, np.minimum(np.maximum(top[:, None] + [-1, 0, 1], 0), 7)]
    return at[rows, picked], found[rows, picked]


def _vertices(points: Array, heights: Array) -> tuple[Array, Array]:
    """The top of the parabola through each row of three points: its offset, and its height."""
    widths = points[:, 1:] - points[:, :-1]
    (left, right), (rise, fall) = widths.T, ((heights[:, 1:] - heights[:, :-1]) / widths).T
    slope = (rise * right + fall * left) / (left + right)
    step = slope * (left + right) / (2 * (rise - fall))
    known = np.isfinite(step)
    return np.where(known, step, 0), heights[:, 1] + np.where(known, slope * step / 2, 0)


def zero_crossings(function: Scalar, grid: Array, values: Array) -> tuple[Array, Array]:
    """Where a function changes sign between two samples, and its value: not small at a jump."""
    ends: Array = np.flatnonzero(np.diff(np.sign(values)))[:, None] + [0, 1]
    points, found, rows = grid[ends].astype(float), values[ends], np.arange(len(ends))
    spacing = points[:, 1] - points[:, 0]
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ROUNDS):
            if len(rows := rows[_is_wide(points[rows])]) == 0:
                break
            points[rows], found[rows] = _bracketed(
                function, points[rows], found[rows], spacing[rows]
            )
    nearer = np.arange(len(ends)), np.abs(found).argmin(axis=1)
    return points[nearer], found[nearer]


def _is_wide(brackets: Array) -> Array:
    return np.asarray(brackets[:, 1] - brackets[:, 0] > _NARROW * np.abs(brackets[:, 1]))


def _bracketed(
    function: Scalar, points: Array, values: Array, spacing: Array
) -> tuple[Array, Array]:
    """The first sign change among the ends, the middle, and three points at the secant's root."""
    (low, high), width = points.T, points[:, 1] - points[:, 0]
    root = low + width * values[:, 0] / (values[:, 0] - values[:, 1])
    # The secant's error falls with the square of the bracket.
    gap = np.maximum(width**2 / (20 * spacing), _NARROW * np.abs(high) / 2)
    new = np.array([root - gap, root, root + gap, low + width / 2]).T
    new = np.sort(np.fmin(np.fmax(new, low[:, None]), high[:, None]), axis=1)
    at = np.column_stack([low, new, high])
    found = np.column_stack([values[:, 0], function(new.ravel()).reshape(new.shape), values[:, 1]])
    after = (np.sign(found[:, 1:]) != np.sign(values[:, :1])).argmax(axis=1)
    picked = np.arange(len(at))[:, None], after[:, None] + [0, 1]
    return at[picked], found[picked]
