"""The smallest peak error that a plain system has against a delay or fractional model."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .... import limits
from ....analysis.error.misfit import Misfit
from ....analysis.frequency.frequency_scan import Scan
from ....errors import ReductionError, StructureError
from ....realization.base.dead_time import dead_time
from ....realization.base.derivatives import with_derivatives
from ....realization.base.form import Realization
from ....realization.base.lifting import unlifted
from ....realization.base.wiring import add
from ....realization.frequency.evaluation import response
from ....realization.frequency.modal_sum import modal_response
from ....realization.hidden.cancellation import is_bounded
from ....realization.hidden.principal_parts import unstable_part
from ....realization.large.surrogate import Surrogate
from ....realization.rational.approximation import rational
from ....realization.standard.simplify import simplified
from ....realization.structures.kelvin_tait import stability_of_structure
from ....realization.transform.arithmetic import negated
from ..balanced.plain_starts import Truncations
from ..framework.adapters import beside
from ..framework.reducer import Reducer
from .peak_of_samples import least_squares
from .smallest_peak import Options, SmallestPeak

_HIGHEST_ORDER, _LARGEST_PADE = 200, 900


def as_plain_system(system: Realization, options: Options) -> Reducer:
    """The reducer for the best rational model. Poles that are not stable are kept."""
    inner = _Rational(system, options)
    return beside(inner.kept, inner) if inner.kept.n else inner


class _Rational(SmallestPeak):
    """Fit all but the poles `kept`, which are not stable."""

    name = "minimisation of the peak error by a plain system"
    highest = _HIGHEST_ORDER

    def __init__(self, system: Realization, options: Options) -> None:
        self._split, self.options, self._surrogate = dead_time(unlifted(system)), options, None
        core = self._split.core
        self._dissipates = core.sparse and bool(stability_of_structure(core))
        # The projection of coupled orders is slower to sweep than such a structure itself.
        self._direct = (
            system if self._dissipates and core.mixed and core.n <= limits.DENSE else None
        )
        costly = not core.affordable or (self._dissipates and core.n > limits.SMALL)
        if costly or core.k > max(core.n / 4, limits.FEW_CHANNELS):
            self._surrogate = Surrogate(core, options.weighting.band, options.progress)
        none = Realization.gain(0 * system.D).replace(dt=system.dt)
        self.kept = none if self._dissipates else unstable_part(self._dense_form()[0])
        self._aim()
        if options.keep_d and self._improper:
            raise ReductionError("keep_d needs a feedthrough, but the model is improper")
        like = Realization.gain(self._rest.D).replace(dt=system.dt)
        super().__init__(options.rules(like, self._rest), options)

    def _dense_form(self) -> tuple[Realization, Any]:
        core = self._surrogate.whole if self._surrogate else self._split.core
        return simplified(self._split.around(core), "hinf_reduce")

    def _aim(self) -> None:
        (self._whole, polynomial_part), band = self._dense_form(), self.options.weighting.band
        self._improper, (low, high) = bool(polynomial_part), band or (0, np.inf)
        if polynomial_part and high == np.inf:
            raise ReductionError(
                "an improper model has no plain approximation at all frequencies; pass a band, or "
                "give it a low-pass filter"
            )
        rest = (
            self._whole.replace(alpha=self._whole.orders) if self._whole.fractional else self._whole
        )
        rest = simplified(add(rest, negated(self.kept)), "hinf_reduce")[0]
        if low == 0 and not (self._dissipates or is_bounded(rest)):
            raise ReductionError(
                "the model has a pole on the boundary that no plain system can match, such as a "
                "fractional integrator; pass a band that leaves it out"
            )
        self._rest = with_derivatives(rest, polynomial_part)
        # Only a model with poles on the axis needs the search for those that cancel.
        values = modal_response(self._rest) if self._dissipates else Scan(self._rest)
        values = partial(response, self._direct) if self._direct else values
        self.target = Misfit(self._rest, self.options.weighting, values)

    def sharpen(self, error: float) -> bool:
        """Sample on, until the surrogate's error is far below this one."""
        needed = self.needed_accuracy(error, self._rest)
        known = None if self._direct else self._surrogate
        if sampled := known is not None and known.refine(needed):
            self._aim()
        return sampled

    def starts(self, order: int) -> list[Realization]:
        """Truncations of a Pade approximant of high order, and of least-squares fits."""
        like, keep_d, found = self.rules.like, self.options.keep_d, []
        with suppress(np.linalg.LinAlgError, StructureError):
            if not (self._improper or self._whole.fractional):
                degree = int(np.clip(_LARGEST_PADE // (self._whole.k or 1), 3, 2 * order + 8))
                found = Truncations(rational(self._whole, degree, None), keep_d).at(order)
        if self.options.weighting or not found:
            omega = self.target.coarse_grid(self._rest)
            omega = omega[np.isfinite(self.target.values(omega)).all(axis=(1, 2))]
            values = self.target.values(omega) - like.D * keep_d
            fits = least_squares(omega, values, like.dt, self.options, cautious=False)
            found.append(fits.unpruned(order))
            with suppress(np.linalg.LinAlgError):
                found += Truncations(fits.unpruned(2 * order + 4), keep_d).at(order)
        return self.best_few([system.replace(D=like.D) if keep_d else system for system in found])

    def model_is_stable(self) -> bool:
        """What is fitted is the stable part."""
        return True
