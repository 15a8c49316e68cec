"""The smallest peak error for samples of a frequency response."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....analysis.error.misfit import Weighting
from ....numerics.identification.problem import Problem
from ....numerics.linalg.matrices import Array, gains
from ....realization.base.form import Realization
from ....realization.frequency.evaluation import response
from ....realization.frequency.sweeps import frequency_grid
from ..framework.evidence import Samples
from ..framework.reducer import Reduced
from ..measured.least_squares_fit import UNSUPPORTED, LeastSquaresFit
from ..measured.samples import within
from .peak_fit import Candidate, Rules, best_of
from .smallest_peak import Options, SmallestPeak

_MOST_FITTED = 1500
# Beyond the samples, a departure from the fit counts at least this fraction of a misfit.
_LEAST_GUARD = 0.02


@dataclass(frozen=True, eq=False)
class _Guard(Weighting):
    """The `given` weighting, which beyond the samples is that of the nearest times a `factor`."""

    given: Any = None
    span: Any = None
    factor: Any = None

    def at(self, omega: Array) -> tuple[Array | None, Array | None]:
        left, right = self.given.at(np.clip(omega, *self.span))
        factors = self.factor(omega)
        return factors if left is None else left @ factors, right


class _Anchored:
    """The samples and, where there are none, the least-squares fit with their misfit interpolated.

    So no model can lower its misfit by a resonance between the samples, or by a gain beyond them.
    """

    def __init__(self, omega: Array, values: Array, fit: Realization, weighting: Weighting) -> None:
        self._omega, self._fit, self._misfit = omega, fit, values - response(fit, omega)
        self._edges = gains(values[[0, -1]])
        # Noise is rough from sample to sample. A smooth misfit is worth lowering at some cost.
        sizes = weighting.applied(omega, self._misfit)
        rough = np.linalg.norm(np.diff(sizes, axis=0)) / (np.linalg.norm(sizes) or 1)
        self._guard = np.clip(rough**2, _LEAST_GUARD, 1)
        self.weighting: Weighting = _Guard(
            given=weighting, span=omega[[0, -1]], factor=self._factors
        )
        self.values: Callable[[Array], Array] = self._values

    def _factors(self, omega: Array) -> Array:
        outside = (omega < self._omega[0]) | (omega > self._omega[-1])
        factors, edge = np.ones(len(omega)), self._edges[1 * (omega[outside] > self._omega[-1])]
        size = np.maximum(gains(response(self._fit, omega[outside])), edge)
        factors[outside] = self._guard * np.divide(edge, size, out=1 + 0 * edge, where=size > 0)
        return factors[:, None, None] * np.eye(len(self._fit.D))

    def _values(self, omega: Array) -> Array:
        entries = self._misfit.reshape(len(self._omega), -1).T
        misfit = np.transpose([np.interp(omega, self._omega, one, 0, 0) for one in entries])
        return np.asarray(response(self._fit, omega) + misfit.reshape(-1, *self._fit.D.shape))

    def errors(self, small: Realization, omega: Array) -> Array:
        return self.weighting.applied(omega, self.values(omega) - response(small, omega))

    def coarse_grid(self, small: Realization) -> Array:
        some = self._omega[:: 1 + len(self._omega) // _MOST_FITTED]
        return np.union1d(some, self.own_points(small))

    def own_points(self, small: Realization) -> Array:
        grid = frequency_grid(small, per_decade=2)
        return grid[np.isfinite(response(self._fit, grid)).all(axis=(1, 2))]

    def peaks(self, small: Realization) -> tuple[Array, Array]:
        omega = np.union1d(self._omega, self.own_points(small))
        sizes = gains(self.errors(small, omega))
        order = np.argsort(-sizes, kind="stable")
        return omega[order], sizes[order]


class SampleFit(SmallestPeak):
    """Start from the least-squares fit, at the order that the samples support."""

    name = "minimisation of the peak error at the samples"
    why_fewer = why_highest = UNSUPPORTED

    def __init__(self, omega: Array, values: Array, dt: Any, options: Options) -> None:
        inside = within(omega, options.weighting.band)
        if options.matchdc and omega[0] != 0:
            raise ValueError("matchdc needs a sample at zero frequency")
        like = Realization.gain(np.zeros(values.shape[1:])).replace(dt=dt)
        dc = values[0].real if options.matchdc else None
        super().__init__(Rules(like, dc, options.keep_d), options)
        self._omega, self._values = omega[inside], values[inside]
        self._fits = least_squares(self._omega, self._values, dt, options)
        self.highest = self._fits.highest

    def evidence(self, full: Realization) -> Samples:
        """The samples."""
        return Samples(self._omega, self._values)

    def expect(self, order: int) -> None:
        """Refuse an order with more unknowns than the samples have numbers."""
        self._fits.expect(order)
        self.highest = self._fits.highest

    def reduce(self, order: int) -> Reduced:
        """The same as for a model, with no more states than the fit has."""
        self._start = self._fits.reduce(order).system
        self.target = _Anchored(self._omega, self._values, self._start, self.options.weighting)
        self.highest = self._fits.highest
        return super().reduce(self._start.n)

    def starts(self, order: int) -> list[Realization]:
        """The fit."""
        return [self._start]

    def chosen(self, best: Candidate) -> Candidate:
        """The error at the samples, which are all that is known for sure."""
        rivals = filter(self.rules.has_dc_gain, [best.system, self._start])
        found = [Candidate(one, float(gains(self._misfit(one)).max())) for one in rivals]
        return best_of(found or [best])

    def facts(self, best: Candidate) -> dict[str, Any]:
        """The rms misfit too."""
        cost = float(np.sqrt(np.mean(np.abs(self._misfit(best.system)) ** 2)))
        return super().facts(best) | {"cost": cost}

    def _misfit(self, system: Realization) -> Array:
        misfit = self._values - response(system, self._omega)
        return self.options.weighting.applied(self._omega, misfit)

    def model_is_stable(self) -> None:
        """Samples do not say."""

    def review(self, info: Any) -> None:
        """Nothing is known of the plant to compare with."""


def least_squares(
    omega: Array, values: Array, dt: Any, options: Options, cautious: bool = True
) -> LeastSquaresFit:
    """The stable fits of some samples, weighted as the peak error is."""
    weights = np.broadcast_to(options.weighting.strength(omega)[:, None, None], values.shape)
    problem = Problem(omega, values, weights, float(dt or 0), feedthrough=not options.keep_d)
    return LeastSquaresFit(replace(problem, cautious=cautious), dt)
