"""Balanced truncation of delay models: Yoo (2004) in continuous time, Suh (1999) in discrete."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...analysis.frequency.measured_error import PeakError
from ...errors import InfeasibleError, ReductionError, warn
from ...numerics.equations.balancing import balance
from ...numerics.linalg.matrices import gains, norm2, psd_factor
from ...realization.base.form import Realization
from ...realization.frequency.evaluation import dc_gain
from ...realization.frequency.sweeps import sweep
from ...realization.standard.simplify import simplified, with_fewest_channels
from ..balanced.truncation import Truncation, padded, with_dc_gain
from ..framework.info import ReductionInfo
from ..framework.reducer import Reduced
from ..sampled.interpolation import Interpolation
from .generalised_gramians import conditioned, gramians, require_solvable_size

# balred advises another method if its error is this many times that of interpolation, and this
# fraction of the peak gain.
_SEVERAL, _LARGE = 4.0, 0.01


def proper_simplified(system: Realization, purpose: str) -> Realization:
    """The simplified model, for methods that cannot keep a polynomial part."""
    simple, polynomial_part = simplified(system, purpose)
    if polynomial_part:
        raise ReductionError(
            f"{purpose} needs a proper model, but this one is improper; use balred"
        )
    if not (simple.B.any() or simple.J.any()) or not (simple.C.any() or simple.L.any()):
        return simple.only_channels(np.zeros(0, int))  # no signal passes through the delays
    return simple


class DelayTruncation(Truncation):
    """Truncate a model that is stable for every delay, and keep it so."""

    name = "balanced truncation with generalised Gramians"

    def __init__(self, system: Realization, method: str, solver: str) -> None:
        states, system = system.n, proper_simplified(system, "balanced truncation")
        require_solvable_size(system, solver)
        self._full, self._method = system, method
        try:
            # Up to order one s^alpha stays in the right half-plane, where the inequalities hold.
            model = conditioned(system.replace(alpha=None))
            pair = gramians(model, False, solver) if model.system.n else ()
        except InfeasibleError as error:
            raise type(error)(
                "the Gramian inequalities (LMIs) are infeasible, so the model is not certified "
                f"stable for every delay: {error}. Use interp_reduce if it is stable for its own "
                "delays and coprime_balred if it is unstable; balred with solver='auto' chooses"
            ) from None
        R, S = [psd_factor(solution.X) for solution in pair] or [np.zeros((0, 0))] * 2
        self._balancing = balance(S, R)
        self._system = model.system.with_outputs(model.gain * np.eye(len(system.D))).replace(
            alpha=system.alpha
        )
        self.hsv = padded(model.gain * self._balancing.hsv, states)
        self.rounding, self.highest = model.gain * model.rounding, self._balancing.rank

    def truncate(self, order: int) -> Realization:
        """Project every matrix, those of the delays too."""
        bases = self._balancing.bases(order)
        return with_fewest_channels(self._system.project(*bases, biorthogonal=True))

    def reduce(self, order: int) -> Reduced:
        """The truncation. 'matchdc' corrects D: singular perturbation would make it neutral."""
        result = super().reduce(order)
        # The truncated Gramians certify the result strictly, for every delay.
        result = replace(result, stable=True)
        return with_dc_gain(result, dc_gain(self._full)) if self._method == "matchdc" else result

    def review(self, info: ReductionInfo) -> None:
        """Warn if covering every delay has cost so much that neither bound nor model is of use."""
        if info._proof or info.bound is None or info.order == 0:
            return
        if info.bound <= norm2(dc_gain(self._full)) or info.bound <= self._peak_gain:
            return
        with suppress(ReductionError):
            error = PeakError(self._system, self.reduce(info.order).system, None)()
            other = self._interpolation.reduce(min(info.order, self._interpolation.highest))
            if error > _SEVERAL * other.error and error > _LARGE * self._peak_gain:
                warn(
                    f"at order {info.order} the bound for every delay ({info.bound:.3g}) exceeds "
                    f"the model's peak gain ({self._peak_gain:.3g}), and the error is {error:.3g} "
                    f"where interpolation gets {other.error:.3g}; if only the model's own delays "
                    "matter, use hinf_reduce"
                )

    @cached_property
    def _peak_gain(self) -> float:
        return float(gains(sweep(self._system, ripples=4)[1]).max())

    @cached_property
    def _interpolation(self) -> Interpolation:
        return Interpolation(self._system, "truncate", None, False)

    def model_is_stable(self) -> bool:
        """The Gramians prove it."""
        return True
