"""Frequency grids that resolve a response."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg as la

from ... import limits
from ...numerics.functions.power_determinant import corners, principal_roots
from ...numerics.linalg.matrices import Array
from ..base.characteristic import characteristic
from ..base.form import Band, Realization, remembered
from ..base.lifting import unlifted
from ..standard.scaling import well_scaled
from ..standard.simplify import dynamics
from .evaluation import response

Response = Callable[[Array], Array]

_PER_RIPPLE = 8
# A root below this share of the fastest is one at zero, moved by rounding.
_SLOWEST = 1e-14
_FARTHEST = 1e30
# A resonance is taken to be at least this wide, so that no point falls on an undamped pole.
_NARROWEST = 1e-9
# Frequencies that agree to this share are one point of a grid.
_SAME_FREQUENCY = 1e-11
# The response on both sides of a pole on the axis is taken this share away.
_BESIDE = 1e-6
# A bend below this share of the gain that matters is not followed.
NEGLIGIBLE_BEND = 1e-6


@remembered
def pole_features(real: Realization) -> Array:
    """Points of the s-plane near which a dense system's response changes.

    They are the poles with the delays cut open and with the delays set to zero.
    """
    real = unlifted(real)
    real.require_dense_size("choosing frequencies")
    if real.mixed:
        return _mixed_features(real)
    form = characteristic(well_scaled(real.stored(sparse=False)))
    E = None if real.E is None and len(form.A) == real.n else form.E
    matrices = [form.A, form.A + sum(form.Ad)] if real.k else [form.A]
    with np.errstate(all="ignore"):
        values = np.concatenate([la.eigvals(A, E) if len(A) else [] for A in matrices]) + 0j
    return as_features(real, values)


def _mixed_features(real: Realization) -> Array:
    opened = dynamics(real.without_signals().only_channels(np.zeros(0, int)))
    variants = [opened]
    with suppress(ValueError):  # without its delays the loop may be ill-posed
        variants += [dynamics(real.but(lags=0 * real.lags, rate=0.0))] if real.k else []
    return np.concatenate([_features_without_delays(variant) for variant in variants])


def _features_without_delays(real: Realization) -> Array:
    if not real.mixed:
        return pole_features(real)
    if (
        real.n > limits.FEW_MIXED_ORDERS
    ):  # each order by itself shows the resonances of a large plant
        parts = [
            pole_features(real.only_states(group).with_one_order()) for group in real.order_groups
        ]
    else:
        roots = principal_roots(real.A, real.orders)
        parts = [roots[(np.abs(roots) > 1 / _FARTHEST) & (np.abs(roots) < _FARTHEST)]]
    return np.concatenate([*parts, -corners(real.A, real.orders) + 0j])


def as_features(real: Realization, values: Array) -> Array:
    """Values of z, or of s^alpha, as points of the s-plane, without those at zero or infinity."""
    real = unlifted(real)
    with np.errstate(all="ignore"):
        if real.discrete:
            values = np.log(values) / real.period
        elif real.fractional:
            angles = np.minimum(np.abs(np.angle(values)) / real.power, np.pi)
            values = np.abs(values) ** (1 / real.power) * np.exp(1j * angles)
    values = values[np.isfinite(values) & (np.abs(values) < 1e100) & (np.abs(values) > 1e-100)]
    floor = (_SLOWEST * np.abs(values).max(initial=0) ** real.power) ** (1 / real.power)
    return values[np.abs(values) > floor]


def natural_band(real: Realization, decades: float = 2.0, marks: Array | None = None) -> Band:
    """From some decades below the slowest of `marks` (the poles) to some above the fastest."""
    marks = pole_features(real) if marks is None else marks
    rates = np.concatenate([np.abs(marks), 1 / (real.lags[real.lags > 0] * real.period)])
    rates = rates if rates.size else np.array([1 / real.period])
    reach = 10 ** min(decades / min(unlifted(real).lowest_order, 1), 30)
    high = real.nyquist if real.discrete else rates.max() * reach
    return float(min(rates.min(), high) / reach), float(high)


def frequency_grid(
    real: Realization,
    band: Band | None = None,
    per_decade: int = 12,
    ripples: int = 100,
    marks: Array | None = None,
) -> Array:
    """A logarithmic grid, with each resonance and the first `ripples` periods of the delays."""
    marks = pole_features(real) if marks is None else marks
    natural = natural_band(real, 3, marks)
    low, high = band or (0.0, natural[1])
    high = max(natural[1], 100 * low) if high == np.inf else high
    start = low or min(natural[0], high / 100)
    parts: list[Array] = [
        np.geomspace(start, high, 2 + int(per_decade * np.log10(high / start))),
        np.array([low]),
    ]
    sharp = marks[np.abs(marks.real) < 0.2 * np.abs(marks.imag)]
    width = np.maximum(np.abs(sharp.real), _NARROWEST * np.abs(sharp))
    parts += [np.abs(sharp.imag) + side * width for side in (-1.1, 0.1, 1.0)]
    if (longest := real.total_lag * real.period) > 0:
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


def sweep(real: Realization, band: Band | None = None, ripples: int = 100) -> tuple[Array, Array]:
    """A grid that resolves a dense system's response, and the response on it."""
    return refine(partial(response, real), frequency_grid(real, band, ripples=ripples))
