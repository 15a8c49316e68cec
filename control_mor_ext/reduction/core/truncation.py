"""The core of the balanced methods: each supplies its bases and values, and this truncates."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...analysis.misfit import Weighting
from ...errors import warn
from ...numerics.linalg.balancing import tail_bounds
from ...numerics.linalg.matrices import EPS, Array, gains, norm2
from ...realization.evaluation import CHEAP_SOLVES, dc_gain, response, rounding_at
from ...realization.form import Realization
from ...realization.modes import Modes
from ...realization.poles.stability import known_stability
from ...realization.wiring import add
from .reducer import Reduced, Reducer

METHODS = "truncate", "matchdc"
# Foreseen rounding below this share of the largest value is added as it is, not measured.
# Above so many states, where measuring costs as much as reducing, the share is ten times that.
_HARMLESS, _CHEAPLY_MEASURED = 1e-9, 200
# A gain of so many times the largest value is that of a kept pole, whose rounding has no bound.
_NEAR_KEPT_POLE = 1e3
# Measured rounding is at least this share, for the frequencies between those measured.
_LEAST_ROUNDING = 1e-11
# The spot check is itself only good to this share of the gain.
_SPOT_ERROR = 1e-9
# Near a kept pole the gain and its rounding have no bound. An error counts from this fraction.
_GROSS = 1e-3
_UNWEIGHTED = Weighting()


class Truncation(Reducer):
    """A method whose error is at most twice the sum of the discarded `hsv`, plus `rounding`."""

    hsv: Array
    rounding: float = 0.0
    # Whether the values are those of the Hankel operator, and so bound the error from below too.
    hankel = False

    @abstractmethod
    def truncate(self, order: int) -> Realization:
        """The model with the first `order` balanced states."""

    def bounds(self) -> Array:
        """The bound at each order, from zero."""
        return tail_bounds(self.hsv) + self.rounding

    def lower_bounds(self) -> Array | None:
        """The next singular value at each order, less its rounding."""
        return np.maximum(np.append(self.hsv, 0) - self.rounding, 0) if self.hankel else None

    def own_rounding(self, full: Realization, omega: Array, foreseen: float) -> float:
        """`measured_rounding` of the untruncated model."""
        largest = self.hsv[np.isfinite(self.hsv)].max(initial=0)
        return measured_rounding(
            full, lambda: self.truncate(self.highest), omega, foreseen, largest
        )

    def first_guess(self, tol: float) -> int:
        """The first order whose bound is small enough."""
        return int(np.count_nonzero(self.bounds() > tol))

    def reduce(self, order: int) -> Reduced:
        """The truncated model and its bound."""
        bound = float(self.bounds()[order])
        facts = {"bound": bound, "bound_on": self.bound_on}
        if (least := self.lower_bounds()) is not None:
            facts["lower_bound"] = float(least[order])
        return Reduced(self.truncate(order), bound, facts)


class Unchanged(Truncation):
    """A model of delays alone, which has no state to drop."""

    name = "nothing to reduce"
    highest = 0

    def __init__(self, real: Realization) -> None:
        self._real, self.hsv = real, np.zeros(0)

    def truncate(self, order: int) -> Realization:
        """The model itself."""
        return self._real

    def reduce(self, order: int) -> Reduced:
        """The model itself, whose error needs no measuring."""
        result = super().reduce(order)
        return replace(result, facts=result.facts | {"error": 0.0})

    def model_is_stable(self) -> bool | None:
        """A stability test."""
        return known_stability(self._real)


def measured_rounding(
    full: Realization,
    copy: Callable[[], Realization],
    omega: Array,
    foreseen: float,
    largest: float,
    weighting: Weighting = _UNWEIGHTED,
) -> float:
    """How far rounding has moved a `copy` of a model, whose gain is about `largest`.

    For an ill-conditioned model the `foreseen` figure can be decades too high. Where it is large
    enough to matter, the distance is measured instead, and taken ten times. So it is where a small
    model shows the figure to be too low: it leaves out the rounding of the Schur form.
    """
    harmless = foreseen <= _HARMLESS * (1 if full.n <= _CHEAPLY_MEASURED else 10) * largest
    if (harmless and full.n > CHEAP_SOLVES) or len(omega) == 0:
        return foreseen
    with np.errstate(invalid="ignore"):
        exact = response(full, omega)
        distances = gains(weighting.applied(omega, exact - response(copy(), omega)))
        sizes = gains(weighting.applied(omega, exact))
    distance = distances.max(initial=0, where=(sizes <= _NEAR_KEPT_POLE * largest) | (not harmless))
    # An excess that `spot_checked` can see is left to it, so that the bound is withdrawn.
    faint = distance > foreseen and (distances <= foreseen + _SPOT_ERROR * sizes).all()
    if not distance < np.inf or (harmless and not faint):
        return foreseen
    return float(10 * distance + _LEAST_ROUNDING * largest)


def widened(result: Reduced, factor: float = 1.0, extra: float = 0.0) -> Reduced:
    """The result with its bound and its estimate times `factor`, plus `extra`."""
    errors = {key: result.facts.get(key) for key in ("bound", "estimate")}
    facts = {key: factor * value + extra for key, value in errors.items() if value is not None}
    return replace(result, error=factor * result.error + extra, facts=result.facts | facts)


def with_dc_gain(result: Reduced, gain: Array) -> Reduced:
    """A result `shifted` so that it has this DC gain."""
    return shifted(result, gain - dc_gain(result.real))


def shifted(result: Reduced, constant: Array) -> Reduced:
    """Add a constant to a result, and its size to the bound."""
    return widened(
        replace(result, real=add(result.real, Realization.gain(constant))), extra=norm2(constant)
    )


def spot_checked(
    result: Reduced, full: Realization, modes: Modes, weighting: Weighting = _UNWEIGHTED
) -> Reduced:
    """Compare a peak bound with direct solves of the model as given, at telling frequencies.

    Faint rounding widens the bound. A larger excess withdraws it.
    """
    few = slice(None) if full.n <= CHEAP_SOLVES else [0, len(modes.probes) // 2, -1]
    omega = modes.probes[few] if len(modes.probes) else modes.probes
    errors, sizes = _errors_at(omega, result.real, full, weighting)
    failed = errors[errors > result.error + _SPOT_ERROR * sizes]
    if not weighting:
        failed = np.append(failed, _errors_near_kept_poles(result, full, modes.slow_probes))
    if len(failed) == 0:
        faint = errors.max(initial=0) if full.n > CHEAP_SOLVES and modes.kept.n == 0 else 0
        return widened(result, extra=10 * max(faint - result.error, 0))
    worst = float(failed.max())
    warn(
        f"the model is so ill-conditioned that rounding broke the error bound ({result.error:.3g} "
        f"against a measured {worst:.3g}), so none is reported; a modal form helps, and so does "
        "leaving out the slowest modes with `alpha`"
    )
    facts = {"bound": None, "bound_on": None, "estimate": worst}
    return replace(result, error=worst, facts=result.facts | facts)


def _errors_at(
    omega: Array, small: Realization, full: Realization, weighting: Weighting
) -> tuple[Array, Array]:
    """The gains of the error and of the model, both zero at a pole."""
    if (key := (_errors_at, omega.tobytes())) not in full.memo:  # for all orders
        full.memo[key] = response(full, omega)
    with np.errstate(invalid="ignore"):
        values = full.memo[key] - response(small, omega), full.memo[key]
        errors, sizes = (gains(weighting.applied(omega, one)) for one in values)
    return np.where(errors < np.inf, errors, 0), np.where(errors < np.inf, sizes, 0)


def _errors_near_kept_poles(result: Reduced, full: Realization, omega: Array) -> Array:
    """Those that break the bound by more than the rounding of the model itself can explain."""
    if len(omega) == 0:
        return omega
    errors, sizes = _errors_at(omega, result.real, full, _UNWEIGHTED)
    gross = np.flatnonzero(errors > result.error + _GROSS * sizes)
    with np.errstate(all="ignore"):
        own = [rounding_at(full, point)[1].max() for point in full.points(omega[gross])]
    return errors[gross][errors[gross] > result.error + 30 * EPS * np.array(own)]


def padded(hsv: Array, n: int) -> Array:
    """One value for each of n states: those that were removed as non-minimal have the value 0."""
    return np.pad(hsv, (0, max(n - len(hsv), 0)))
