"""The smallest peak error for samples of a frequency response."""

from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from ....analysis.error.misfit import Misfit, Weighting
from ....errors import ReductionError
from ....numerics.linalg.matrices import Array, gains
from ....realization.base.form import Realization
from ....realization.frequency.evaluation import response
from ....realization.frequency.modal_sum import modal_response
from ..balanced.plain_starts import Interpolants
from .peak_fit import Candidate, Rules
from .smallest_peak import Options, SmallestPeak

_FEWEST_SAMPLES, _MOST_FITTED, _HIGHEST_ORDER = 4, 1500, 200
# An interpolant that misses the samples by less than this fraction of the error to be expected is
# believed between them too.
_BELIEVED = 0.1
# A resonance narrower than this fraction of the samples' spacing could hide between them.
_NARROWEST = 0.25


def checked_samples(data: ct.FrequencyResponseData) -> tuple[Array, Array]:
    """The frequencies in rising order, and the samples as (frequencies, outputs, inputs)."""
    omega = np.asarray(data.omega, float)
    values = np.asarray(data.frdata, complex).transpose(2, 0, 1)
    if (bad := ~(np.isfinite(values).all(axis=(1, 2)) & np.isfinite(omega))).any():
        raise ValueError(
            f"the samples contain NaN or infinity, first at {omega[bad][0]:g} rad/s; remove those"
        )
    nyquist = np.pi / data.dt * (1 + 4 * np.finfo(float).eps) if data.dt else np.inf
    if ((omega < 0) | (omega > nyquist)).any():
        raise ValueError(
            f"the samples must lie between 0 and the Nyquist frequency, {nyquist:g} rad/s"
        )
    if len(np.unique(omega)) < len(omega):
        raise ValueError("the samples repeat a frequency; average those that share one")
    return np.sort(omega), values[np.argsort(omega)]


class _Samples:
    """A target that is known at its samples only."""

    def __init__(self, omega: Array, values: Array, weighting: Weighting) -> None:
        self._omega, self.weighting = omega, weighting
        self.values = lambda at: values[np.searchsorted(omega, at)]

    def errors(self, small: Realization, omega: Array) -> Array:
        return self.weighting.applied(omega, self.values(omega) - response(small, omega))

    def coarse_grid(self, small: Realization) -> Array:
        return self._omega[:: 1 + len(self._omega) // _MOST_FITTED]

    def own_points(self, small: Realization) -> Array:
        return self._omega[:0]

    def peaks(self, small: Realization) -> tuple[Array, Array]:
        sizes = gains(self.errors(small, self._omega))
        order = np.argsort(-sizes, kind="stable")
        return self._omega[order], sizes[order]


class SampleFit(SmallestPeak):
    """Start from balanced truncations of Loewner interpolants.

    If one of them has far fewer states than there are samples and still meets them all, it is
    fitted in their place, which keeps the result right between them.
    """

    name = "minimisation of the peak error at the samples"

    def __init__(self, omega: Array, values: Array, dt: Any, options: Options) -> None:
        low, high = options.weighting.band or (0, np.inf)
        inside = (omega >= low) & (omega <= high)
        if inside.sum() < _FEWEST_SAMPLES:
            where = " within band" * bool(options.weighting.band)
            raise ValueError(
                f"too few samples{where}: there are {inside.sum()}, and a fit needs "
                f"{_FEWEST_SAMPLES}"
            )
        if options.matchdc and omega[0] != 0:
            raise ValueError("matchdc needs a sample at zero frequency")
        like = Realization.gain(np.zeros(values.shape[1:])).replace(dt=dt or 0)
        dc = values[0].real if options.matchdc else None
        super().__init__(Rules(like, dc, options.keep_d), options)
        self._omega, (p, m) = omega[inside], like.D.shape
        self.target = self._samples = _Samples(self._omega, values[inside], options.weighting)
        self._interpolants = Interpolants(self._omega, values[inside], like, options.keep_d)
        self._most = (2 * inside.sum() - 1) * p * m // (p + m)
        self.highest = min(self._most, _HIGHEST_ORDER, self._interpolants.rank)

    def expect(self, order: int) -> None:
        """Refuse an order with more unknowns than the samples have numbers."""
        if order > self._most:
            raise ValueError(
                f"too few samples for order {order}: {len(self._omega)} determine at most "
                f"order {self._most}"
            )

    def starts(self, order: int) -> list[Realization]:
        """The truncations that fit best. This also settles whether the interpolant is believed."""
        found = self._interpolants.for_order(order)
        miss, closest = min(found, key=lambda pair: pair[0])
        balanced, self.target = closest.reducers[0], self._samples
        close = miss <= _BELIEVED * balanced.hsv[order:].max(initial=0)
        if believed := close and not self.options.weighting.systems:
            model, span = balanced.truncate(balanced.highest), (self._omega[0], self._omega[-1])
            self.target = Misfit(model, Weighting(band=span), modal_response(model))
        if not (starts := self.best_few([system for _, one in found for system in one.at(order)])):
            raise ReductionError("no stable model was found near the samples; try another order")
        sharpest = max(self._sharpness(np.linalg.eigvals(system.A)) for system in starts)
        limit = np.inf if believed else max(1 / _NARROWEST, 1.2 * sharpest)
        self.rules = replace(self.rules, allows=lambda poles: self._sharpness(poles) <= limit)
        return starts

    def _sharpness(self, poles: Array) -> float:
        """The largest ratio of the samples' spacing at a resonance to its width."""
        like = self.rules.like
        poles = np.log(poles[poles != 0] + 0j) / like.period if like.discrete else poles + 0j
        poles = poles[poles.imag > 0]
        spacing = np.interp(poles.imag, self._omega, np.gradient(self._omega), np.inf, np.inf)
        return float((np.minimum(spacing, poles.imag) / -poles.real).max(initial=0))

    def facts(self, best: Candidate) -> dict[str, Any]:
        """The error at the samples, which are all that is known for sure."""
        error = float(self._samples.peaks(best.system)[1][0])
        return {"error": error, "estimate": error}

    def model_is_stable(self) -> bool:
        """The fit is stable, whatever the samples came from."""
        return True
