"""Samples of a frequency response as users have them, or taken from a function."""

from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np

from ...models.input import checks
from ...numerics.linalg.matrices import EPS, Array
from ...realization.base.form import Band
from ...realization.frequency.sweeps import refine

FEWEST_SAMPLES = 4
# A relative error is not taken against an entry below this fraction of the largest beside it.
_SMALLEST_ENTRY = 1e-6
# A function is sampled at so many points a decade, and then until it bends by less than this.
_PER_DECADE, _BEND = 20, 0.01
# A band from zero has its first other sample this many decades below its end.
_DECADES = 6


def checked_samples(data: ct.FrequencyResponseData) -> tuple[Array, Array]:
    """The frequencies in rising order, and the samples as (frequencies, outputs, inputs)."""
    omega = np.asarray(data.omega, float)
    values = np.asarray(data.frdata, complex).transpose(2, 0, 1)
    if (bad := ~(np.isfinite(values).all(axis=(1, 2)) & np.isfinite(omega))).any():
        raise ValueError(
            f"the samples contain NaN or infinity, first at {omega[bad][0]:g} rad/s; remove those"
        )
    # Frequencies in single precision may pass it by their rounding.
    nyquist = np.pi / data.dt if data.dt else np.inf
    if ((omega < 0) | (omega > nyquist * (1 + 1e-6))).any():
        raise ValueError(
            f"the samples must lie between 0 and the Nyquist frequency, {nyquist:g} rad/s"
        )
    return np.minimum(np.sort(omega), nyquist), values[np.argsort(omega, kind="stable")]


def within(omega: Array, band: Band | None) -> Array:
    """A mask of the samples in a band. Raises if they are too few for any fit."""
    low, high = band or (0, np.inf)
    inside = (omega >= low) & (omega <= high)
    if (count := len(np.unique(omega[inside]))) < FEWEST_SAMPLES:
        where = " within band" * bool(band)
        raise ValueError(
            f"too few samples{where}: there are {count}, and a fit needs {FEWEST_SAMPLES}"
        )
    return inside


def without_repeats(omega: Array, values: Array) -> tuple[Array, Array]:
    """Samples of one frequency, moved apart in its last digits. Those at zero are averaged."""
    if (zeros := int((omega == 0).sum())) > 1:
        omega, values = (
            omega[zeros - 1 :],
            np.vstack([values[:zeros].mean(axis=0)[None], values[zeros:]]),
        )
    later = np.searchsorted(omega, omega, "right") - 1 - np.arange(len(omega))
    return omega * (1 - 2 * EPS * later), values


def checked_weight(weight: Any, data: ct.FrequencyResponseData) -> Array:
    """A weight for each entry of each sample, in the order of `checked_samples`."""
    shape, given = data.frdata.shape, checks.real_array("weight", 1 if weight is None else weight)
    if given.shape not in ((), shape[2:], shape):
        raise ValueError(
            f"weight must have one value for each of the {shape[2]} samples, or the shape {shape} "
            f"of all their entries, but has the shape {given.shape}"
        )
    if (given < 0).any() or not given.any():
        raise ValueError("weight must not be negative, nor zero everywhere")
    return np.broadcast_to(given, shape).transpose(2, 0, 1)[np.argsort(data.omega, kind="stable")]


def relative_weights(omega: Array, values: Array) -> Array:
    """One over the size of each entry."""
    # What is small beside the other entries is judged in units that give each signal a peak of one.
    peaks = np.abs(values).max(axis=0)
    rows = np.where(peaks.any(axis=1), peaks.max(axis=1), 1)[:, None]
    units = rows * np.where(peaks.any(axis=0), (peaks / rows).max(axis=0), 1)
    largest = units * np.abs(values / units).max(axis=(1, 2), keepdims=True)
    if not largest.all():
        raise ValueError(
            "relative=True divides by the gain, which vanishes at "
            f"{omega[largest[:, 0, 0].argmin()]:g} rad/s; remove that sample, or use weight"
        )
    return np.asarray(
        1 / np.where(values == 0, largest, np.maximum(np.abs(values), _SMALLEST_ENTRY * largest))
    )


def sampled_function(function: Callable[..., Any], band: Band | None) -> ct.FrequencyResponseData:
    """Samples that resolve a function of s over a band."""
    if band is None or band[1] == np.inf:
        raise ValueError("a function or a model needs a finite band to be sampled over; pass band")
    dt = getattr(function, "dt", 0) or 0

    def values(omega: Array) -> Array:
        points = np.exp(1j * omega * dt) if dt else 1j * omega
        with np.errstate(all="ignore"):
            return np.array([_value(function, point) for point in points])

    low = band[0] or band[1] / 10**_DECADES
    grid = np.geomspace(low, band[1], 50 + int(_PER_DECADE * np.log10(band[1] / low)))
    omega, found = refine(values, np.union1d(band[0], grid), budget=2000, bend=_BEND)
    if len(omega) < len(grid) / 2:
        raise ValueError("the function gives NaN or infinity over much of the band; narrow it")
    return ct.FrequencyResponseData(found.transpose(1, 2, 0), omega, dt=dt)


def _value(function: Callable[..., Any], point: Any) -> Array:
    if isinstance(function, ct.LTI):
        return np.asarray(function(point, squeeze=False, warn_infinite=False)).reshape(
            function.shape
        )
    if (value := np.asarray(function(point), complex)).ndim > 2:
        raise ValueError("the function must give a number, or a matrix, for one complex s")
    return value.reshape(-1, 1) if value.ndim < 2 else value
