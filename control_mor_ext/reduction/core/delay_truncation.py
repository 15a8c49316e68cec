"""Balanced truncation of delay models: Yoo (2004) in continuous time, Suh (1999) in discrete."""

from dataclasses import replace

import numpy as np

from ...errors import InfeasibleError, ReductionError
from ...numerics.linalg.balancing import balance
from ...numerics.linalg.matrices import psd_factor
from ...realization.evaluation import dc_gain
from ...realization.form import Realization
from ...realization.simplify import simplified, with_fewest_channels
from .conditioning import conditioned
from .gramians import gramians, require_solvable_size
from .reducer import Reduced
from .truncation import Truncation, padded, with_dc_gain


def proper_simplified(real: Realization, purpose: str) -> Realization:
    """The simplified model, for methods that cannot keep a polynomial part."""
    simple, higher = simplified(real, purpose)
    if higher:
        raise ReductionError(
            f"{purpose} needs a proper model, but this one is improper; use balred"
        )
    if not (simple.B.any() or simple.J.any()) or not (simple.C.any() or simple.L.any()):
        return simple.only_channels(np.zeros(0, int))  # no signal passes through the delays
    return simple


class DelayTruncation(Truncation):
    """Truncate a model that is stable for every delay, and keep it so."""

    name = "balanced truncation with generalised Gramians"

    def __init__(self, real: Realization, method: str, solver: str) -> None:
        states, real = real.n, proper_simplified(real, "balanced truncation")
        require_solvable_size(real, solver)
        self._full, self._method = real, method
        try:
            # Up to order one s^alpha stays in the right half-plane, where the inequalities hold.
            model = conditioned(real.but(alpha=None))
            pair = gramians(model, False, solver) if model.real.n else ()
        except InfeasibleError as error:
            raise InfeasibleError(
                "the Gramian inequalities (LMIs) are infeasible, so the model is not certified "
                f"stable for every delay: {error}. Use interp_reduce if it is stable for its own "
                "delays and coprime_balred if it is unstable; balred with solver='auto' chooses"
            ) from None
        R, S = [psd_factor(solution.X) for solution in pair] or [np.zeros((0, 0))] * 2
        self._balancing = balance(S, R)
        self._real = model.real.with_outputs(model.gain * np.eye(len(real.D))).but(alpha=real.alpha)
        self.hsv = padded(model.gain * self._balancing.hsv, states)
        self.rounding, self.highest = model.gain * model.rounding, self._balancing.rank

    def truncate(self, order: int) -> Realization:
        """Project every matrix, those of the delays too."""
        bases = self._balancing.bases(order)
        return with_fewest_channels(self._real.project(*bases, biorthogonal=True))

    def reduce(self, order: int) -> Reduced:
        """The truncation. 'matchdc' corrects D: singular perturbation would make it neutral."""
        result = super().reduce(order)
        # The truncated Gramians certify the result strictly, for every delay.
        result = replace(result, facts=result.facts | {"stable": True})
        return with_dc_gain(result, dc_gain(self._full)) if self._method == "matchdc" else result

    def model_is_stable(self) -> bool:
        """The Gramians prove it."""
        return True
