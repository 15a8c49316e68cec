"""Where a gain is highest. Norms and all measured errors are found here."""

import numpy as np

from ...numerics.linalg.matrices import Array, gains
from ..base.form import Band, Realization
from .evaluation import response
from .sweeps import Response, sweep

# Local maxima above this fraction of the highest sample may be the peak, and are searched.
CONTENDER = 0.7
# A top that is flat to this fraction has been found.
_FLAT = 1e-15


def peaks(
    function: Response, omega: Array, values: Array, rounds: int, most: int = 150
) -> tuple[Array, Array]:
    """The frequencies and the heights of the highest maxima of a gain, highest first.

    The `values` of `function` at `omega` must resolve it. Each round gains about one digit.
    """
    if len(omega) == 0:
        return np.zeros(1), np.full(1, np.inf)
    padded = np.pad(sizes := gains(values), 1)
    tops = (sizes >= padded[:-2]) & (sizes >= padded[2:]) & (sizes >= CONTENDER * sizes.max())
    found = local_maxima(lambda w: gains(function(w)), omega, sizes, int(tops.sum()), rounds, most)
    at, heights = by_height(*found)
    return at[:most], heights[:most]


def by_height(omega: Array, heights: Array) -> tuple[Array, Array]:
    """Some maxima, highest first."""
    order = np.argsort(-heights, kind="stable")
    return omega[order], heights[order]


def local_maxima(
    function: Response, omega: Array, values: Array, count: int, rounds: int, finalists: int = 0
) -> tuple[Array, Array]:
    """Where the `count` highest maxima of a scalar function lie, and their heights.

    With a number of `finalists` it is a race: those that can no longer be the highest are left as
    they are, and each round halves the field down to that number. The samples alone could not
    choose them, since in an even ripple the highest are those that the grid happens to hit.
    """
    padded = np.pad(values, 1, constant_values=-np.inf)
    tops = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    tops = tops[np.argsort(-values[tops])[:count]]
    # Each row holds the best point, between its two neighbours.
    around: Array = np.clip(tops[:, None] + [-1, 0, 1], 0, len(omega) - 1)
    points, heights, rows = omega[around].astype(float), values[around], np.arange(len(tops))
    for _ in range(rounds if len(tops) else 0):
        left, best, right = points[rows].T
        grid = np.hstack(
            [np.linspace(left, best, 4, axis=1), np.linspace(best, right, 4, axis=1)[:, 1:]]
        )
        found, new = np.empty(grid.shape), [1, 2, 4, 5]
        found[:, ::3], found[:, new] = heights[rows], function(grid[:, new].ravel()).reshape(-1, 4)
        at = np.argmax(np.where(np.isfinite(found), found, -np.inf), axis=1)
        picked: Array = np.clip(at[:, None] + [-1, 0, 1], 0, 6)
        points[rows], heights[rows] = (np.take_along_axis(M, picked, 1) for M in (grid, found))
        if finalists:
            rows = rows[~(np.ptp(heights[rows], axis=1) <= _FLAT * np.abs(heights[rows, 1]))]
        if finalists and len(rows) + len(tops) > 2:
            hope = 2 * heights[rows, 1] - heights[rows].min(axis=1)
            rows = rows[~(hope < heights[:, 1].max())]
            ranks = np.argsort(-_vertices(points[rows], heights[rows]), kind="stable")
            rows = np.sort(rows[ranks[: max(finalists, len(rows) // 2)]])
        if len(rows) == 0:
            break
    return points[:, 1], heights[:, 1]


def _vertices(points: Array, heights: Array) -> Array:
    """The top of the parabola through each row of three points, of which the middle is highest."""
    with np.errstate(all="ignore"):
        left, right = np.diff(points).T
        rise, fall = (np.diff(heights) / np.diff(points)).T
        slope, bend = (rise * right + fall * left) / (left + right), (rise - fall) / (left + right)
        return np.asarray(heights[:, 1] + np.nan_to_num(slope**2 / (4 * bend)))


def peak_error(
    full: Realization, reduced: Realization, band: Band | None, known: tuple[Array, Array]
) -> float:
    """The measured peak of `full` - `reduced`, given a sweep of `full`."""

    def error(omega: Array) -> Array:
        return response(full, omega) - response(reduced, omega)

    omega, values = known
    own = sweep(reduced, band, ripples=0)[0][::2]
    own = np.setdiff1d(own[(own >= omega[0]) & (own <= omega[-1])], omega)
    grid = np.concatenate([omega, own])
    errors = np.concatenate([values - response(reduced, omega), error(own)])
    order = np.argsort(grid)
    return float(peaks(error, grid[order], errors[order], rounds=2, most=10)[1][0])
