"""What the user gave, as the gate compares a result with it, and what rounding adds to a bound.

None of the evidence comes from the method.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median
from typing import NamedTuple

import numpy as np

from ... import limits
from ...analysis.frequency.measured_error import PeakError
from ...analysis.frequency.misfit import Weighting
from ...errors import UnsupportedError
from ...numerics.linalg.matrices import Array, gains
from ...realization.base.characteristic import Resolvent
from ...realization.base.form import Band, Realization, remembered
from ...realization.frequency.evaluation import response, schur_form_pays, solve_rounding
from ...realization.frequency.sweeps import natural_band, pole_break_points
from ...realization.standard.modal_split import Probes
from ...realization.standard.simplify import simplified

# Foreseen rounding above this fraction of the gain may be decades too high, so it is measured.
_HARMLESS = 1e-9
# Rounding below this fraction of the gain is faint: it widens a bound, and does not void it.
FAINT = 1e-6
# Measured rounding is taken so many times, plus this fraction, for the frequencies in between.
SAFETY, _LEAST = 10, 1e-11
UNWEIGHTED = Weighting()
# A direct solve is at best good to this fraction of the gain.
_SOLVE_ERROR = 1e-9
# A small model is solved at so many frequencies across its modes, and at its sharpest resonances.
_ACROSS, _SHARPEST = 12, 6
# An integrator that was moved or lost shows at this fraction of the slowest other pole.
_FAR_BELOW = 1e-3
# Nearer to z = 1, the rounding of an integrator's pole would show as an error.
_NEAR_ONE = 1e-6
# The rounding of a stiff structure can move a frequency by this fraction. The distance to the
# nearest one is known well enough after so many steps.
_SAME_ROOT, _ITERATIONS = 1e-5, 8


@dataclass(frozen=True, eq=False)
class Allowance:
    """How far rounding has moved the untruncated `copy` of a model whose gain is about `largest`.

    `foreseen` is the method's own estimate. It leaves out the rounding of the Schur form, and for
    an ill-conditioned model it can be far too high, so the distance is measured as well.
    """

    full: Realization
    copy: Callable[[], Realization]
    probes: Probes
    foreseen: float
    largest: float
    weighting: Weighting = UNWEIGHTED

    @cached_property
    def usual(self) -> float:
        """What is added to every bound. A large model is measured only where that can matter."""
        large = self.full.n > limits.SMALL
        fraction = _HARMLESS * (1 if self.full.n <= limits.CHEAPLY_MEASURED else 10)
        harmless = self.foreseen <= fraction * self.largest
        return self.foreseen if large and harmless else self._measured

    def shortfall(self, bound: float) -> float:
        """What a bound that holds the `usual` allowance lacks, because it is near rounding."""
        return max(self._measured - self.usual, 0) if bound < FAINT * self.largest else 0.0

    @cached_property
    def _measured(self) -> float:
        if len(self.probes.omega) == 0:
            return self.foreseen
        errors, sizes = errors_at(self.probes.omega, self.copy(), self.full, self.weighting)
        distance = SAFETY * float(errors.max())
        # What is neither foreseen nor faint is a fault, for which the bound is then withdrawn.
        fault = (errors > self.foreseen + FAINT * sizes).any()
        if self.foreseen <= _HARMLESS * self.largest and (distance <= self.foreseen or fault):
            return self.foreseen
        return distance + _LEAST * self.largest


def solved(full: Realization, omega: Array) -> Array:
    """The response of a model, which is solved for once and serves all orders."""
    if (key := (solved, omega.tobytes())) not in full.memo:
        full.memo[key] = values = response(full, omega)
        # A sweep shares its Schur form with the method, and so the rounding of its slow modes.
        if schur_form_pays(full.n, len(omega)) and full.n <= limits.SMALL:
            values[:1] = response(full, omega[:1])
    return np.asarray(full.memo[key])


def errors_at(
    omega: Array, small: Realization, full: Realization, weighting: Weighting
) -> tuple[Array, Array]:
    """The gains of the error and of the model, both zero at a pole."""
    # The bound and the error of a result are checked at the same frequencies.
    if (key := (full, omega.tobytes(), weighting or None)) not in small.memo:
        with np.errstate(invalid="ignore"):
            values = solved(full, omega) - response(small, omega), solved(full, omega)
            both = gains(np.concatenate([weighting.applied(omega, one) for one in values]))
        small.memo[key] = np.where(both[: len(omega)] < np.inf, both.reshape(2, -1), 0)
    return small.memo[key][0], small.memo[key][1]


class Misses(NamedTuple):
    """The error of a result at some frequencies or times, and the size of the original there."""

    at: Array
    errors: Array
    sizes: Array


class Evidence(ABC):
    """A model, samples or a record."""

    @abstractmethod
    def misses(self, small: Realization, weighting: Weighting, at: Array | None = None) -> Misses:
        """Those of a result. A method may know the best frequencies to look `at`."""

    def beyond(self, claim: float, misses: Misses, weighting: Weighting) -> Array:
        """The errors that exceed a claim by more than the evidence itself may be off."""
        return misses.errors[misses.errors > claim + _SOLVE_ERROR * misses.sizes]

    def frequency_errors(self, small: Realization, claims: Array) -> Array:
        """The claimed errors of the natural frequencies, raised where it refutes them."""
        return claims

    def doubt(self, small: Realization) -> str | None:
        """A warning of what the evidence shows against a result, although its claims hold."""
        return None

    def is_useless(self, small: Realization, misses: Misses, weighting: Weighting) -> bool:
        """Whether a result is no closer to the original than zero is."""
        return False


@dataclass(frozen=True, eq=False)
class Samples(Evidence):
    """Samples of a frequency response."""

    omega: Array
    values: Array

    def misses(self, small: Realization, weighting: Weighting, at: Array | None = None) -> Misses:
        """At every sample that counts."""
        used = weighting.covers(self.omega)
        omega, values = self.omega[used], self.values[used]
        with np.errstate(invalid="ignore"):
            both = values - response(small, omega), values
            return Misses(omega, *(gains(weighting.applied(omega, one)) for one in both))


@dataclass(frozen=True, eq=False)
class Roots(Evidence):
    """The equations of a structure without damping, which has frequencies but no peak error."""

    full: Realization

    def misses(self, small: Realization, weighting: Weighting, at: Array | None = None) -> Misses:
        """There are none."""
        return Misses(*np.zeros((3, 0)))

    def frequency_errors(self, small: Realization, claims: Array) -> Array:
        """The lowest and the highest are raised, if no root is as near as they say."""
        poles = pole_break_points(simplified(small, "a check")[0])
        poles = poles[poles.imag > _SAME_ROOT * np.abs(poles).max(initial=0)]
        poles, errors = poles[np.argsort(np.abs(poles))][::-1][: len(claims)], claims[::-1].copy()
        for i in {0, len(poles) - 1} if len(poles) else ():
            if abs(poles[i].real) <= _SAME_ROOT * poles[i].imag:
                seen = self._distance(poles[i].imag)
                errors[i] = seen if seen > 2 * errors[i] + _SAME_ROOT else errors[i]
        return errors[::-1]

    def _distance(self, omega: float) -> float:
        """That to the nearest root, as a fraction of the frequency, by inverse iteration."""
        x, growth = np.random.default_rng(0).standard_normal((self.full.n, 1)), []
        with suppress(np.linalg.LinAlgError):
            resolvent = Resolvent(self.full, 1j * omega)
            for _ in range(_ITERATIONS):
                x = resolvent.solve(omega * (self.full.mass @ (x / np.linalg.norm(x))))
                growth.append(np.linalg.norm(x))
            return float(1 / np.sqrt(growth[-1] * growth[-2]))
        return 0.0


@dataclass(frozen=True, eq=False)
class Solves(Evidence):
    """Direct solves of a model's own matrices. A `band` is where an estimate holds, if not all."""

    full: Realization
    band: Band | None = None

    def misses(self, small: Realization, weighting: Weighting, at: Array | None = None) -> Misses:
        """Across the dynamics of the model. A large one is solved at a few frequencies only."""
        weighting = replace(weighting, band=self.band) if self.band else weighting
        if at is None or len(at) == 0:
            at = self._across(small, weighting)
        elif self.full.n > limits.SMALL:
            at = at[[0, -1]]
        at = at[weighting.covers(at)]
        errors, sizes = errors_at(at, small, self.full, weighting)
        # Next to a pole on the boundary, a solve gives only rounding.
        kept = np.ones(len(at), bool)
        for i in np.argsort(-errors) if self.full.affordable else ():
            is_usual = sizes[i] <= 10 * median(sizes.tolist())
            if is_usual or errors[i] > self._rounding(at[[i]], weighting):
                break
            kept[i] = False
        return Misses(at[kept], errors[kept], sizes[kept])

    def _rounding(self, omega: Array, weighting: Weighting) -> Array:
        return solve_rounding(self.full, self.full.points(omega)) * weighting.strength(omega)

    def beyond(self, claim: float, misses: Misses, weighting: Weighting) -> Array:
        """The last bits of an ill-conditioned model move its solves too."""
        failed = misses.errors > claim + _SOLVE_ERROR * misses.sizes
        omega, errors = misses.at[failed], misses.errors[failed]
        if not (self.full.affordable and failed.any()):
            return errors
        return errors[~(errors <= claim + self._rounding(omega, weighting))]

    def is_useless(self, small: Realization, misses: Misses, weighting: Weighting) -> bool:
        """The solves raise the suspicion, and the measured peaks decide."""
        if weighting.systems or not self.full.affordable or len(misses.at) == 0:
            return False
        slow = _FAR_BELOW * misses.at[misses.at > 0][:1]
        slow = slow[weighting.covers(slow) & (self.full.n <= limits.SMALL)]
        errors, sizes = errors_at(slow, small, self.full, weighting)
        if not np.append(misses.errors, errors).max() > 0.9 * np.append(misses.sizes, sizes).max():
            return False
        zero = Realization.gain(0 * small.D).replace(dt=small.dt)
        error, gain = (PeakError(self.full, one, weighting.band)() for one in (small, zero))
        return error >= gain

    def _across(self, small: Realization, weighting: Weighting) -> Array:
        if self.full.n <= limits.SMALL:
            (low, high), resonances = natural_band(self._proper, 0.5), self._resonances
        else:  # its eigenvalues would cost more than the solves
            low, high = natural_band(small, 0)
            high, resonances = max(high, self._fastest), np.zeros(0)
        if self.full.discrete:
            low = max(low, _NEAR_ONE / self.full.period)
        if weighting.band:
            high = weighting.band[1] if weighting.band[1] < np.inf else max(high, weighting.band[0])
            low = weighting.band[0] or min(low, high / 10)
        if self.full.n <= limits.SMALL:
            return np.append(np.geomspace(1.013 * low, 0.987 * high, _ACROSS), resonances)
        # Rounded, so that all orders are compared with the same solves.
        places = np.round(np.log2(np.geomspace(low, high, 7)[[1, 4]]) / 2)
        return np.unique(np.clip(0.987 * 4**places, 1.013 * low, 0.987 * high))

    @cached_property
    def _proper(self) -> Realization:
        """Rounding can make the infinite eigenvalues of a singular E finite."""
        with suppress(UnsupportedError):
            return self.full if self.full.E is None else simplified(self.full, "a check")[0]
        return self.full

    @cached_property
    def _resonances(self) -> Array:
        poles = pole_break_points(self._proper)
        damping = np.abs(poles.real / poles)
        poles = poles[(damping < 0.2) & (damping > _SOLVE_ERROR**0.5) & (poles.imag > 0)]
        return poles[np.argsort(np.abs(poles.real))[:_SHARPEST]].imag

    @cached_property
    def _fastest(self) -> float:
        """About the frequency of the fastest mode, from the shortest loops of the states."""
        full, masses = self.full, np.abs(self.full.mass.diagonal())
        if full.discrete or not masses.any():
            return full.nyquist if full.discrete else 0.0
        inverse = np.divide(1, masses, out=0 * masses, where=masses > 0)
        squares = (abs(full.A) * abs(full.A.T)) @ inverse * inverse
        return float(np.sqrt(squares.max()) ** min(1 / full.lowest_order, 10))


@remembered
def solves_of(full: Realization) -> Solves:
    """Those of a model, which serve all orders."""
    return Solves(full)
