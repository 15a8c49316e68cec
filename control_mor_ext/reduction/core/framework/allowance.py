"""What rounding adds to a bound."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .... import limits
from ....analysis.error.misfit import Weighting
from ....numerics.linalg.matrices import Array, gains
from ....realization.base.form import Realization
from ....realization.frequency.evaluation import response
from ....realization.standard.modal_split import Probes

# Foreseen rounding above this fraction of the gain may be decades too high, so it is measured.
_HARMLESS = 1e-9
# Rounding below this fraction of the gain is faint: it widens a bound, and does not void it.
FAINT = 1e-6
# Measured rounding is taken so many times, plus this fraction, for the frequencies in between.
SAFETY, _LEAST = 10, 1e-11
UNWEIGHTED = Weighting()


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
        if len(omega) > limits.FEW_POINTS and limits.SOLVED_POINTWISE < full.n <= limits.SMALL:
            values[:1] = response(full, omega[:1])
    return np.asarray(full.memo[key])


def errors_at(
    omega: Array, small: Realization, full: Realization, weighting: Weighting
) -> tuple[Array, Array]:
    """The gains of the error and of the model, both zero at a pole."""
    with np.errstate(invalid="ignore"):
        values = solved(full, omega) - response(small, omega), solved(full, omega)
        errors, sizes = (gains(weighting.applied(omega, one)) for one in values)
    return np.where(errors < np.inf, errors, 0), np.where(errors < np.inf, sizes, 0)
