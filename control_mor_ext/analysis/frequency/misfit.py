"""How far a small model is from a given response: weighted, over a band, and at its true peak."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...errors import UnsupportedError
from ...numerics.functions.brackets import by_height
from ...numerics.linalg.linear_systems import solve_stack
from ...numerics.linalg.matrices import Array, gains
from ...pickling import Picklable
from ...realization.base.form import Band, Realization
from ...realization.frequency.evaluation import response
from ...realization.frequency.sweeps import (
    CONTENDER,
    frequency_grid,
    natural_band,
    peaks,
    pole_break_points,
    refine,
)
from ...realization.hidden.cancellation import axis_response
from ...realization.poles.loop_gain import active_frequency
from ...realization.poles.search import sharp_roots

# The ripple of the delays is followed period by period at least and at most this far.
_FEW_RIPPLES, _MOST_RIPPLES = 24, 3000
# Beyond this phase of a delay, in radians, rounding leaves too few of its digits.
_LARGEST_PHASE = 1e10
# The envelope of the ripple is searched within these fractions of the best frequency, in turn.
_ZOOMS = (0.4, 0.1)


@dataclass(frozen=True, eq=False)
class Weighting(Picklable):
    """The error is `output` (G - Gr) `input` in `band`, and over `relative`, if it is set.

    Only methods that measure each of its `pieces` take `gaps` in the band.
    """

    output: Realization | None = None
    input: Realization | None = None
    relative: Realization | None = None
    band: Band | None = None
    gaps: tuple[Band, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.systems or self.band)

    def __str__(self) -> str:
        words = ", weighted" * bool(self.output or self.input) + ", relative" * bool(self.relative)
        bands = " and ".join("from {:g} to {:g}".format(*band) for band in self.bands)
        return words + (f", {bands} rad/s" if bands else "")

    @property
    def bands(self) -> tuple[Band, ...]:
        """The intervals between the gaps."""
        edges = [self.band[0], *np.ravel(self.gaps).tolist(), self.band[1]] if self.band else []
        return tuple(zip(edges[::2], edges[1::2], strict=True))

    @property
    def pieces(self) -> list["Weighting"]:
        """The same for each interval."""
        return [replace(self, band=band, gaps=()) for band in self.bands] or [self]

    def covers(self, omega: Array) -> Array:
        """A mask of the frequencies that count."""
        inside = [(omega >= low) & (omega <= high) for low, high in self.bands or [(0, np.inf)]]
        return np.logical_or.reduce(inside)

    def strength(self, omega: Array) -> Array:
        """The most by which an error at each frequency is magnified; zero at a weight's pole."""
        with np.errstate(invalid="ignore"):
            sizes = math.prod(
                (gains(side) for side in self.at(omega) if side is not None),
                start=1.0 * self.covers(omega),
            )
        return np.where(np.isfinite(sizes), sizes, 0)

    @property
    def adjective(self) -> str:
        """A word for the error."""
        return (
            "weighted" if self.output or self.input else "relative" if self.relative else "in-band"
        )

    @property
    def systems(self) -> list[Realization]:
        """The weights that are set."""
        return [system for system in (self.output, self.input, self.relative) if system is not None]

    def at(self, omega: Array) -> tuple[Array | None, Array | None]:
        """The left and the right weight at some frequencies; None for one."""
        left, right = (
            None if system is None else response(system, omega)
            for system in (self.output, self.input)
        )
        if self.relative is None:
            return left, right
        values = self.divisor(omega)
        # At a pole the inverse is zero.
        finite = np.isfinite(values).all(axis=(1, 2), keepdims=True)
        inverse = np.linalg.pinv(np.where(finite, values, 0), rtol=0)
        if values.shape[1] > values.shape[2]:
            return left, inverse if right is None else inverse @ right
        return inverse if left is None else left @ inverse, right

    def divisor(self, omega: Array) -> Array:
        """The response that errors are relative to."""
        assert self.relative is not None
        return axis_response(self.relative, omega)

    def applied(self, omega: Array, errors: Array) -> Array:
        """The weighted errors."""
        left, right = self.at(omega)
        errors = errors if left is None else left @ errors
        return errors if right is None else errors @ right


@dataclass(frozen=True, eq=False)
class RelativeToSamples(Weighting):
    """A weighting whose `relative` only marks it as such: the samples are divided out."""

    omega: Any = None
    samples: Any = None

    def divisor(self, omega: Array) -> Array:
        """The nearest sample at or above each frequency."""
        return self.samples[np.minimum(np.searchsorted(self.omega, omega), len(self.omega) - 1)]


@dataclass(frozen=True, eq=False)
class InClosedLoop(Weighting):
    """The change of T = G K / (1 + G K) that an error of K makes.

    `output` is G / (1 + G K) and `input` is 1 / (1 + G K), which are Enns' weights.
    """

    adjective = "closed-loop"

    def __str__(self) -> str:
        return ", of the closed loop"

    def applied(self, omega: Array, errors: Array) -> Array:
        """The exact change, of which the weighted error is the first term."""
        left, right = self.at(omega)
        return solve_stack(np.eye(errors.shape[2]) - left @ errors, left @ errors @ right)


def weighted_peak(
    system: Realization,
    small: Realization,
    weighting: Weighting,
    values: Callable[[Array], Array] | None = None,
) -> float:
    """The peak of the error of `small` against a dense model."""
    return max(float(Misfit(system, one, values).peaks(small)[1][0]) for one in weighting.pieces)


class Misfit:
    """The error against a dense model, whose response is `values` if that is given."""

    def __init__(
        self,
        system: Realization,
        weighting: Weighting,
        values: Callable[[Array], Array] | None = None,
    ) -> None:
        self.system, self.weighting = system, weighting
        self.values = values or (lambda omega: response(system, omega))
        self._break_points = np.concatenate(
            [_break_points(one) for one in (system, *weighting.systems)]
        )
        self._known_delays = np.unique(
            np.concatenate([one.delays for one in (system, *weighting.systems)])
        )
        self._omega = self.grid(system, self._break_points, 12, _FEW_RIPPLES, windows=True)
        self._known = self.values(self._omega)

    def errors(self, small: Realization, omega: Array) -> Array:
        """The weighted error at some frequencies."""
        at = np.minimum(np.searchsorted(self._omega, omega), len(self._omega) - 1)
        values, new = self._known[at], self._omega[at] != omega
        if new.any():
            values[new] = self.values(omega[new])
        with np.errstate(invalid="ignore"):
            return self.weighting.applied(omega, values - response(small, omega))

    def coarse_grid(self, small: Realization) -> Array:
        """Enough frequencies to start a fit on."""
        return self.grid(
            small, np.append(self._break_points, pole_break_points(small)), 8, 6, windows=False
        )

    def own_points(self, small: Realization) -> Array:
        """Those round a model's sharp poles, and at poles that lie beyond all others."""
        break_points, (low, high) = (
            pole_break_points(small),
            self.weighting.band or (0, small.nyquist),
        )
        sharp = break_points[(np.abs(break_points.real) < 0.2 * break_points.imag)]
        slowest, fastest = natural_band(self.system, 2, self._break_points)
        outer = np.abs(
            break_points[(np.abs(break_points) < slowest) | (np.abs(break_points) > fastest)]
        )
        omega = np.append(
            sharp.imag + np.outer([-0.7, 0, 0.7], sharp.real), np.outer([0.3, 1, 3], outer)
        )
        return omega[(omega >= low) & (omega <= high)]

    def peaks(self, small: Realization) -> tuple[Array, Array]:
        """The frequencies and heights of the error's highest local maxima, highest first."""
        own = self.grid(small, self.break_points_of(small), 4, _FEW_RIPPLES, windows=True)
        found, heights = self._maxima(small, np.union1d(self._omega, own), 3000)
        delays, (low, high) = self._delays(small), self.weighting.band or (0, small.nyquist)
        # Where only windows show the ripple, its envelope may be higher between two of them.
        for width in _ZOOMS if delays.size else ():
            settled = natural_band(
                small, 1, np.append(self._break_points, pole_break_points(small))
            )[1]
            sparse = (found - low) * delays.sum() > 2 * np.pi * _FEW_RIPPLES
            centres = found[sparse & (found < 10 * settled) & (heights >= CONTENDER * heights[0])]
            omega = _windows(
                np.outer(centres[:2], 1 + width * np.linspace(-1, 1, 9)).ravel(), delays
            )
            if len(omega := np.unique(omega[(omega >= low) & (omega <= high)])) > 1:
                more = self._maxima(small, omega, 300)
                found, heights = by_height(np.append(found, more[0]), np.append(heights, more[1]))
        return found, heights

    def break_points_of(self, small: Realization) -> Array:
        """The points of the s-plane at which a model shapes the error."""
        return _break_points(small)

    def _maxima(self, small: Realization, omega: Array, budget: int) -> tuple[Array, Array]:
        errors = partial(self.errors, small)
        omega, values = refine(errors, omega, lambda top: 0.02 * top, budget, 0.1)
        return peaks(errors, omega, values, rounds=4)

    def _delays(self, system: Realization) -> Array:
        """Those of the error, in seconds."""
        delays = np.union1d(self._known_delays, system.delays) * system.period
        return delays[delays > 0]

    def grid(
        self, system: Realization, break_points: Array, per_decade: int, ripples: int, windows: bool
    ) -> Array:
        """Frequencies within the band, to far beyond all `break_points`, that follow the ripple."""
        delays, band = self._delays(system), self.weighting.band
        break_points, (low, high) = (
            np.append(break_points, -1 / delays),
            band or (0, system.nyquist),
        )
        omega = frequency_grid(system, band, per_decade, 0, break_points)
        if high == np.inf:
            decades = np.array([1, 2, 4]) / np.clip(system.lowest_order, 0.2, 1)
            omega = np.append(omega, omega[-1] * 10**decades)
        if delays.size:
            period = 2 * np.pi / delays.sum()
            strong = _strong_loop(system) / period + 2 if windows else 0
            near = low + np.arange(8 * int(np.clip(strong, ripples, _MOST_RIPPLES))) * period / 8
            far = omega[omega > near[-1]] if windows else omega[:0]
            starts = _window_starts(far, natural_band(system, 2, break_points)[1])
            omega = np.concatenate([omega, near, _windows(starts, delays)])
        return np.unique(omega[omega <= high])


def _break_points(system: Realization) -> Array:
    return np.append(pole_break_points(system), sharp_roots(system))


def _strong_loop(system: Realization) -> float:
    """Up to where a loop through the delays may give the ripple sharp peaks."""
    with suppress(UnsupportedError):
        return active_frequency(system)
    return 0.0


def _window_starts(omega: Array, settled: float) -> Array:
    """Six a decade, and one a decade where nothing but the ripple is left."""
    starts = omega[np.unique(np.floor(6 * np.log10(omega)), return_index=True)[1]]
    return np.append(starts[starts <= settled], starts[starts > settled][::6])


def _windows(starts: Array, delays: Array) -> Array:
    """Far up, the ripple changes slowly. A period or a few, here and there, show its envelope."""
    starts, count = starts[starts * delays.max() < _LARGEST_PHASE], 11 if len(delays) == 1 else 64
    return np.add.outer(starts, np.arange(count) * np.pi / (4 * delays.sum())).ravel()
