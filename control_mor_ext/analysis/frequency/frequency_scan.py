"""Sweeps fine enough to find every crossing and peak that matters."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from ... import limits
from ...errors import UnsupportedError
from ...numerics.functions.brackets import local_maxima, zero_crossings
from ...numerics.linalg.matrices import EPS, Array, gains
from ...realization.base.dead_time import dead_time
from ...realization.base.derivatives import with_derivatives
from ...realization.base.form import Prepared, Realization
from ...realization.base.lifting import unlifted
from ...realization.frequency.evaluation import rounding_at
from ...realization.frequency.sweeps import (
    BUDGET,
    NEGLIGIBLE_BEND,
    PER_RIPPLE,
    Response,
    as_break_points,
    distinct_frequencies,
    frequency_grid,
    natural_band,
    pole_break_points,
    refine,
)
from ...realization.hidden.cancellation import Expansion, axis_response, expansions
from ...realization.large.surrogate import Surrogate
from ...realization.poles.loop_gain import active_frequency
from ...realization.poles.zeros import zero_dynamics, zero_values
from ...realization.rational.approximation import pade_approximant
from ...realization.standard.simplify import connected_part, simplified, with_channels_closed

_FIRST_RIPPLES, _FEW_RIPPLES, _MOST_RIPPLES, _MOST_TURNS = 10, 100, 20_000, 200
# A measure of order one that stays below this is zero: the response runs along the level.
_FLAT = 1e-11
# A gain below this fraction of that at the slowest pole is what rounding leaves of a zero.
_LOST_ZERO = 1e-13
# That of the surrogate for a large sparse model, as a fraction of its peak gain.
_SURROGATE_ERROR = 1e-9
# A measure that changes sign but stays above this has jumped across a pole.
_CROSSED = 1e-3


def sweepable(system: Realization) -> Realization:
    """The model or, if it is large and sparse, a small one that matches it to nine digits."""
    if system.affordable or not system.sparse:
        return system
    surrogate = Surrogate(system, None, None)
    surrogate.refine(_SURROGATE_ERROR * gains(surrogate.sweep[1]).max())
    return surrogate.whole


def swept_form(system: Realization) -> Realization:
    """A dense form of a model's transfer function that can be evaluated at any frequency."""
    split = dead_time(connected_part(unlifted(system).replace(rate=0.0)))
    core = sweepable(split.core)
    with suppress(UnsupportedError):
        proper, polynomial_part = simplified(core, "a frequency sweep")
        # The long division of fractional powers leaves large terms that cancel.
        core = (
            core
            if polynomial_part and core.fractional
            else with_derivatives(proper, polynomial_part)
        )
    return split.around(core)


class Scan:
    """The frequency response of a dense model, and grids that follow all that shapes it."""

    def __init__(self, system: Realization) -> None:
        self.system, self.longest = system, system.total_delay * system.period

    def __call__(self, omega: Array) -> Array:
        """The response, stacked along the first axis."""
        return axis_response(self.system, omega)

    @cached_property
    def break_points(self) -> Array:
        """The poles and zeros, as points of the s-plane."""
        return np.append(self.pole_break_points, _zero_break_points(self.system))

    @cached_property
    def pole_break_points(self) -> Array:
        """The poles alone."""
        poles = pole_break_points(self.system)
        for series in self._series_at_dc:  # rounding scatters its roots
            poles = poles[
                np.abs(poles) * self.system.period > min(series.cluster.clearance, 1) * 1e-3
            ]
        return poles

    @property
    def _series_at_dc(self) -> list[Expansion]:
        return [
            one for one in expansions(self.system) if one.cluster.centre == self.system.discrete
        ]

    def sweep(
        self,
        level: Callable[[float], float],
        more: Array | None = None,
        most_ripples: int = _MOST_RIPPLES,
        for_peak: bool = False,
    ) -> tuple[Array, Array, float]:
        """A sweep that follows the delays' ripple wherever the gain exceeds `level(peak gain)`.

        With `for_peak`, only as far as it could be the highest. It also covers the frequencies
        `more`. Returns the grid, the response, and the frequency up to which ripples are resolved.
        """
        # A zero can make a dip, but no peak.
        break_points = self.pole_break_points if for_peak else self.break_points
        break_points = break_points if more is None else np.append(break_points, -more)
        first = frequency_grid(self.system, ripples=_FIRST_RIPPLES, break_points=break_points)
        omega, values = refine(self, first, lambda top: NEGLIGIBLE_BEND * level(top), BUDGET)
        if not self.longest:
            return omega, values, np.inf
        gain, period = gains(values), 2 * np.pi / self.longest
        top = omega[gain >= level(gain.max())].max(initial=0)
        if top == omega[-1] < self.system.nyquist:  # it ripples for ever, and in the end evenly
            top = 30 * natural_band(self.system, 0, break_points)[1]
        if for_peak and top > _FEW_RIPPLES * period:
            top = min(top, self._last_contender(omega, gain))
        with suppress(UnsupportedError):  # a strong loop has peaks too sharp for the first grid
            top = max(top, 0 if self.system.discrete else active_frequency(self.system))
        ripples = int(min(1.2 * top / period + _FIRST_RIPPLES, most_ripples))
        # The first ripples are resolved, unless those far out have taken the whole budget.
        done = (_FIRST_RIPPLES - 1) * (len(omega) < BUDGET)
        if ripples > _FIRST_RIPPLES or not done:
            further = np.arange(PER_RIPPLE * done, PER_RIPPLE * ripples) * period / PER_RIPPLE
            floor = NEGLIGIBLE_BEND * level(gain.max())
            omega, values = self._with_stretch(omega, values, further, floor)
        return omega, values, ripples * period

    def _last_contender(self, omega: Array, gain: Array) -> float:
        """The frequency above which the ripple is too weak to reach the highest `gain` seen."""
        near = 2 * np.pi * _FEW_RIPPLES / self.longest
        far = omega[(omega > near) & (gain >= gain.max() / 2)]
        turns = 1 + 20 * (len(self.system.groups) > 1)  # several delays beat
        window = np.linspace(0, 2 * np.pi * turns / self.longest, 8 * turns + 1)
        points = np.minimum(np.add.outer(far, window), self.system.nyquist)
        sizes = gains(self(points.ravel())).reshape(points.shape)
        hope = sizes.max(axis=1) + np.ptp(sizes, axis=1)
        return float(2 * far[~(hope < gain.max())].max(initial=near))

    def _with_stretch(
        self, omega: Array, values: Array, more: Array, floor: float
    ) -> tuple[Array, Array]:
        """A sweep with `more` points, refined again over the stretch that they span."""
        start, stop = np.searchsorted(omega, more[[0, -1]])
        grid = distinct_frequencies(np.append(omega[start:stop], more[more <= omega[-1]]))
        stop += np.count_nonzero(omega[stop : stop + 1] <= grid.max(initial=0))
        stretch = refine(self, grid, lambda _: floor, BUDGET + 2 * len(more))
        omega, values = (
            np.concatenate([old[:start], new, old[stop:]])
            for old, new in zip((omega, values), stretch, strict=True)
        )
        return omega, values

    def with_far_ends(self, omega: Array, values: Array) -> tuple[Array, Array]:
        """Extend a sweep by one point a decade, to find where a plain slope crosses a level."""
        decades = 10.0 ** (np.arange(1, 25) / np.clip(self.system.lowest_order, 0.3, 1))
        low, high = (
            omega[omega > 0][0] / decades,
            [] if self.system.discrete else omega[-1] * decades,
        )
        far = np.append(low, high)
        omega, values = np.append(omega, far), np.concatenate([values, self(far)])
        order = np.argsort(omega)
        order = order[np.isfinite(values[order]).all(axis=(1, 2))]
        return omega[order], values[order]

    def noise(self, omega: Array) -> Array:
        """About how far rounding moves the response, from a solve in each decade."""
        # Inside the circle of a series at zero, that is as good as on the circle.
        radii = [series.radius / self.system.period for series in self._series_at_dc]
        low, high = np.log(np.maximum(omega[omega > 0][[0, -1]], max(radii, default=0)))
        logs = np.linspace(low, high, min(int((high - low) / 2), 40) + 2) - 0.0123
        with np.errstate(all="ignore"):
            sizes = [np.sum(rounding_at(self.system, s)) for s in self.system.points(np.exp(logs))]
            known = np.log(np.nan_to_num(sizes, nan=1e300) + 1e-300)
            noise = 8 * EPS * np.exp(np.interp(np.log(omega), logs, known))
        # Rounding in the given matrices moves zeros off the origin, as far as the slowest pole.
        slowest = 0.987 * natural_band(self.system, 0, self.pole_break_points)[0]
        return noise + (omega < slowest) * _LOST_ZERO * gains(self(np.array([slowest]))).item()

    def crossings(self, measure: Callable[[Array], Array], omega: Array, values: Array) -> Array:
        """Where `measure` of a SISO response, a number of order one, changes sign."""

        def function(w: Array) -> Array:
            return measure(self(w.ravel())[:, 0, 0]).reshape(w.shape)

        omega, signed = _with_turning_points(function, omega, measure(values[:, 0, 0]))
        found, left_over = zero_crossings(function, omega, signed)
        return found[np.abs(left_over) < _CROSSED]


def _with_turning_points(function: Response, omega: Array, signed: Array) -> tuple[Array, Array]:
    """The samples of a function that are not zero, and where it crosses and returns between two."""
    omega, signed = omega[np.abs(signed) > _FLAT], signed[np.abs(signed) > _FLAT]
    around, at, found = np.arange(len(omega) - 2)[:, None] + np.arange(3), [omega], [signed]
    for side in (1, -1):
        left, middle, right = side * signed[around].T
        # Only a turn that is nearer to zero than to its farther neighbour can reach it.
        turns = (middle < 0) & (middle >= np.maximum(left, right))
        near = around[turns & (2 * middle > np.minimum(left, right))][:_MOST_TURNS].ravel()
        if len(near) == 0:
            continue
        turned = partial(_times, side, function), omega[near], side * signed[near]
        w, heights = local_maxima(*turned, len(near), 8)
        at.append(w[heights > _FLAT])
        found.append(side * heights[heights > _FLAT])
    omega, first = np.unique(np.concatenate(at), return_index=True)
    return omega, np.concatenate(found)[first]


def _times(factor: float, function: Response, omega: Array) -> Array:
    return factor * function(omega)


def _zero_break_points(system: Realization) -> Array:
    """Where the zeros of a SISO model, with its delays approximated, shape its response."""
    if system.D.shape != (1, 1) or system.n + system.k > limits.QUICK_EIGENPROBLEM:
        return np.zeros(0, complex)
    core = dead_time(system.stored(sparse=False)).core
    try:
        if core.k and (core.discrete or core.k > 10):
            core = with_channels_closed(core, core.delays > 0)
        core = unlifted(pade_approximant(core, np.full(core.k, 3)) if core.k else core)
        if core.mixed:
            return pole_break_points(zero_dynamics(core))
        # Approximants come in good units, so a model without E needs no further preparing.
        return as_break_points(
            core, zero_values(core if core.E is not None else Prepared.declared(core))
        )
    except (ValueError, UnsupportedError):  # the approximant may be ill-posed
        return np.zeros(0, complex)
