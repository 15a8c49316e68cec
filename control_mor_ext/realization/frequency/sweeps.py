"""Frequency grids that resolve a response, and the peaks of its gain.

Norms and all measured errors are found here.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ... import limits
from ...numerics.functions.brackets import are_tops, by_height, local_maxima
from ...numerics.functions.determinant import corners, principal_roots
from ...numerics.linalg.matrices import Array, gains, geometric
from ..base.characteristic import characteristic
from ..base.form import Band, Realization, remembered
from ..base.lifting import unlifted
from ..standard.scaling import well_scaled
from ..standard.simplify import dynamics
from .evaluation import response

Response = Callable[[Array], Array]

PER_RIPPLE = 8
# Refining adds at most so many points to a grid.
BUDGET = 4000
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


@remembered
def pole_break_points(system: Realization) -> Array:
    """The break points of a Bode plot: where in the s-plane a dense system's response changes.

    They are the poles with the delays cut open and with the delays set to zero.
    """
    system = unlifted(system)
    system.require_dense_size("choosing frequencies")
    if system.mixed:
        return _mixed_break_points(system)
    even = well_scaled(system.stored(sparse=False))
    E, matrices = even.E, [even.A, even.A + even.F @ even.G][: 1 + bool(system.k)]
    if even.H.any():  # the channels are unknowns too
        form = characteristic(even)
        E, matrices = form.E, [form.A, form.A + sum(form.Ad)]
    with np.errstate(all="ignore"):
        values = (
            np.concatenate(
                [
                    np.linalg.eigvals(A) if E is None else la.eigvals(A, E)
                    for A in matrices
                    if len(A)
                ]
                or [[]]
            )
            + 0j
        )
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
        geometric(start, high, 2 + int(per_decade * np.log10(high / start))),
        np.array([low]),
    ]
    sharp = break_points[np.abs(break_points.real) < 0.2 * np.abs(break_points.imag)]
    width = np.maximum(np.abs(sharp.real), _NARROWEST * np.abs(sharp))
    parts += [np.abs(sharp.imag) + side * width for side in (-1.1, 0.1, 1.0)]
    if (longest := system.total_delay * system.period) > 0:
        parts.append(low + np.arange(ripples * PER_RIPPLE) * 2 * np.pi / (PER_RIPPLE * longest))
    grid = np.concatenate(parts)
    return distinct_frequencies(grid[(grid >= low) & (grid <= high)])


def distinct_frequencies(omega: Array) -> Array:
    """A sorted grid, without the points that only rounding parts from the next."""
    omega = np.sort(omega)
    return omega[np.append(omega[1:], np.inf) > (1 + _SAME_FREQUENCY) * omega]


def refine(
    function: Response,
    omega: Array,
    floor: Callable[[float], float] = lambda top: NEGLIGIBLE_BEND * top,
    budget: int = BUDGET,
    bend: float = 0.05,
) -> tuple[Array, Array]:
    """Bisect a grid until `function` is nearly straight between neighbours; return both.

    Bends below `floor(peak)` are ignored. When the budget of new points runs short,
    the largest bends go first. Points at which the function is not finite are dropped.
    """
    omega, values = _round_the_poles(function, omega)
    pending, top = np.ones(len(omega)), _largest_entry(values).max(initial=0)
    pending[-1:] = 0  # each point stands for the interval on its right
    while budget > 0 and len(chosen := np.flatnonzero(pending)):
        if len(chosen) > budget:
            chosen = np.sort(np.argsort(-pending)[:budget])
        middle = (omega[chosen] + omega[chosen + 1]) / 2
        found = function(middle)
        size = _largest_entry(found)
        miss = _largest_entry(found - (values[chosen] + values[chosen + 1]) / 2)
        bent = miss > np.maximum(bend * size, floor(top))
        bent &= omega[chosen + 1] - omega[chosen] > 10 * _SAME_FREQUENCY * middle
        keep = np.isfinite(size)
        pending[chosen] = np.where(bent & keep, miss, 0)
        order = np.argsort(np.concatenate([omega, middle[keep]]), kind="stable")
        omega, values, pending = (
            np.concatenate([old, new[keep]])[order]
            for old, new in ((omega, middle), (values, found), (pending, pending[chosen]))
        )
        budget, top = budget - len(chosen), size.max(initial=top, where=keep)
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

    The `values` of `function` at `omega` must resolve it.
    """
    if len(omega) == 0:
        return np.zeros(1), np.full(1, np.inf)
    tops = are_tops(sizes := gains(values)) & (sizes >= CONTENDER * sizes.max())
    found = local_maxima(lambda w: gains(function(w)), omega, sizes, int(tops.sum()), rounds, most)
    at, heights = by_height(*found)
    return at[:most], heights[:most]


class KnownResponse(NamedTuple):
    """A response that is costly, with a sweep that resolves it. It serves many smaller models."""

    function: Response
    omega: Array
    values: Array

    def errors(self, small: Response, own: Array) -> tuple[Array, Array]:
        """The error of another response, on the sweep and on those of its `own` points within."""
        own = np.setdiff1d(own[(own >= self.omega[0]) & (own <= self.omega[-1])], self.omega)
        order = np.argsort(omega := np.append(self.omega, own))
        values = np.concatenate([self.values, self.function(own)])[order]
        return omega[order], values - small(omega[order])

    def error_peaks(self, small: Response, own: Array) -> tuple[Array, Array]:
        """The ten highest `peaks` of that."""
        return peaks(lambda w: self.function(w) - small(w), *self.errors(small, own), 2, 10)


def peak_error(
    full: Realization, reduced: Realization, band: Band | None, known: tuple[Array, Array]
) -> float:
    """The measured peak of `full` - `reduced`, given a sweep of `full`."""
    own, swept = sweep(reduced, band, ripples=0)[0], KnownResponse(partial(response, full), *known)
    return float(swept.error_peaks(partial(response, reduced), own[::2])[1][0])
