"""Frequency grids that resolve a response, and the peaks of its gain.

Norms and all measured errors are found here.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg as la

from ... import limits
from ...numerics.functions.determinant import corners, principal_roots
from ...numerics.linalg.matrices import Array, gains
from ..base.characteristic import characteristic
from ..base.form import Band, Realization, remembered
from ..base.lifting import unlifted
from ..standard.scaling import well_scaled
from ..standard.simplify import dynamics
from .evaluation import response

Response = Callable[[Array], Array]

_PER_RIPPLE = 8
# A root below this fraction of the fastest is one at zero, moved by rounding.
_SLOWEST = 1e-14
_FARTHEST = 1e30
# A resonance is taken to be at least this wide, so that no point falls on an undamped pole.
_NARROWEST = 1e-9
# Frequencies that agree to this share are one point of a grid.
_SAME_FREQUENCY = 1e-11
# The response on both sides of a pole on the axis is taken this share away.
_BESIDE = 1e-6
# A bend below this fraction of the gain that matters is not followed.
NEGLIGIBLE_BEND = 1e-6
# Local maxima above this fraction of the highest sample may be the peak, and are searched.
CONTENDER = 0.7
# A top that is flat to this fraction has been found.
_FLAT = 1e-15


@remembered
def pole_break_points(system: Realization) -> Array:
    """The break points of a Bode plot: where in the s-plane a dense system's response changes.

    They are the poles with the delays cut open and with the delays set to zero.
    """
    system = unlifted(system)
    system.require_dense_size("choosing frequencies")
    if system.mixed:
        return _mixed_break_points(system)
    form = characteristic(well_scaled(system.stored(sparse=False)))
    E = None if system.E is None and len(form.A) == system.n else form.E
    matrices = [form.A, form.A + sum(form.Ad)] if system.k else [form.A]
    with np.errstate(all="ignore"):
        values = np.concatenate([la.eigvals(A, E) if len(A) else [] for A in matrices]) + 0j
    return as_break_points(system, values)


def _mixed_break_points(system: Realization) -> Array:
    delay_free = dynamics(system.without_signals().only_channels(np.zeros(0, int)))
    variants = [delay_free]
    with suppress(ValueError):  # without its delays the loop may be ill-posed
        variants += (
            [dynamics(system.replace(delays=0 * system.delays, rate=0.0))] if system.k else []
        )
    return np.concatenate([_break_points_without_delays(variant) for variant in variants])


def _break_points_without_delays(system: Realization) -> Array:
    if not system.mixed:
        return pole_break_points(system)
    if (
        system.n > limits.FEW_MIXED_ORDERS
    ):  # each order by itself shows the resonances of a large plant
        parts = [
            pole_break_points(system.only_states(group).with_one_order())
            for group in system.order_groups
        ]
    else:
        roots = principal_roots(system.A, system.orders)
        parts = [roots[(np.abs(roots) > 1 / _FARTHEST) & (np.abs(roots) < _FARTHEST)]]
    return np.concatenate([*parts, -corners(system.A, system.orders) + 0j])


def as_break_points(system: Realization, values: Array) -> Array:
    """Values of z, or of s^alpha, as points of the s-plane, without those at zero or infinity."""
    system = unlifted(system)
    with np.errstate(all="ignore"):
        if system.discrete:
            values = np.log(values) / system.period
        elif system.fractional:
            angles = np.minimum(np.abs(np.angle(values)) / system.power, np.pi)
            values = np.abs(values) ** (1 / system.power) * np.exp(1j * angles)
    values = values[np.isfinite(values) & (np.abs(values) < 1e100) & (np.abs(values) > 1e-100)]
    floor = (_SLOWEST * np.abs(values).max(initial=0) ** system.power) ** (1 / system.power)
    return values[np.abs(values) > floor]


def natural_band(
    system: Realization, decades: float = 2.0, break_points: Array | None = None
) -> Band:
    """From some decades below the slowest of `break_points` to some above the fastest."""
    break_points = pole_break_points(system) if break_points is None else break_points
    rates = np.concatenate(
        [np.abs(break_points), 1 / (system.delays[system.delays > 0] * system.period)]
    )
    rates = rates if rates.size else np.array([1 / system.period])
    factor = 10 ** min(decades / min(unlifted(system).lowest_order, 1), 30)
    high = system.nyquist if system.discrete else rates.max() * factor
    return float(min(rates.min(), high) / factor), float(high)


def frequency_grid(
    system: Realization,
    band: Band | None = None,
    per_decade: int = 12,
    ripples: int = 100,
    break_points: Array | None = None,
) -> Array:
    """A logarithmic grid, with each resonance and the first `ripples` periods of the delays."""
    break_points = pole_break_points(system) if break_points is None else break_points
    natural = natural_band(system, 3, break_points)
    low, high = band or (0.0, natural[1])
    high = max(natural[1], 100 * low) if high == np.inf else high
    start = low or min(natural[0], high / 100)
    parts: list[Array] = [
        np.geomspace(start, high, 2 + int(per_decade * np.log10(high / start))),
        np.array([low]),
    ]
    sharp = break_points[np.abs(break_points.real) < 0.2 * np.abs(break_points.imag)]
    width = np.maximum(np.abs(sharp.real), _NARROWEST * np.abs(sharp))
    parts += [np.abs(sharp.imag) + side * width for side in (-1.1, 0.1, 1.0)]
    if (longest := system.total_delay * system.period) > 0:
        parts.append(low + np.arange(ripples * _PER_RIPPLE) * 2 * np.pi / (_PER_RIPPLE * longest))
    grid = np.unique(np.concatenate(parts))
    grid = grid[(grid >= low) & (grid <= high)]
    return grid[np.append(np.diff(grid) > _SAME_FREQUENCY * grid[1:], True)]


def refine(
    function: Response,
    omega: Array,
    floor: Callable[[float], float] = lambda top: NEGLIGIBLE_BEND * top,
    budget: int = 4000,
    bend: float = 0.05,
) -> tuple[Array, Array]:
    """Bisect a grid until `function` is nearly straight between neighbours; return both.

    Bends below `floor(peak)` are ignored. When the budget of new points runs short,
    the largest bends go first. Points at which the function is not finite are dropped.
    """
    omega, values = _round_the_poles(function, omega)
    pending = np.ones(max(len(omega) - 1, 0))
    while budget > 0 and pending.any():
        chosen = np.sort(np.argsort(-pending)[: min(np.count_nonzero(pending), budget)])
        middle = (omega[chosen] + omega[chosen + 1]) / 2
        found = function(middle)
        size = _largest_entry(found)
        miss = _largest_entry(found - (values[chosen] + values[chosen + 1]) / 2)
        bent = miss > np.maximum(bend * size, floor(_largest_entry(values).max()))
        bent &= omega[chosen + 1] - omega[chosen] > 10 * _SAME_FREQUENCY * middle
        keep = np.isfinite(size)
        pending[chosen] = np.where(bent & keep, miss, 0)
        pending = np.insert(pending, chosen[keep], pending[chosen[keep]])
        omega = np.insert(omega, chosen[keep] + 1, middle[keep])
        values = np.insert(values, chosen[keep] + 1, found[keep], axis=0)
        budget -= len(chosen)
    return omega, values


def _largest_entry(values: Array) -> Array:
    return np.abs(values).max(axis=(1, 2))


def _round_the_poles(function: Response, omega: Array) -> tuple[Array, Array]:
    """The finite values on a grid, in which a point on a pole gives way to its two sides."""
    values = function(omega)
    beside = np.outer(omega[~np.isfinite(values).all(axis=(1, 2))], [1 - _BESIDE, 1 + _BESIDE])
    if len(
        beside := beside[(beside > omega.min(initial=np.inf)) & (beside < omega.max(initial=0))]
    ):
        omega, first = np.unique(np.append(omega, beside), return_index=True)
        values = np.concatenate([values, function(beside)])[first]
    return _finite(omega, values)


def _finite(omega: Array, values: Array) -> tuple[Array, Array]:
    keep = np.isfinite(values).all(axis=(1, 2))
    return omega[keep], values[keep]


def sweep(system: Realization, band: Band | None = None, ripples: int = 100) -> tuple[Array, Array]:
    """A grid that resolves a dense system's response, and the response on it."""
    return refine(partial(response, system), frequency_grid(system, band, ripples=ripples))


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
