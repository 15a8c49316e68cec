"""The stable and the unstable part of a plain projection."""

import numpy as np

from ...numerics.linalg.projection.balancing import balance_stable, tail_bounds
from ...numerics.linalg.spectral.spectrum import distance_past_boundary, schur_eigenvalues
from ..base.form import Realization
from ..standard.modal_split import in_schur_form, separate
from ..standard.scaling import well_scaled


class PlainParts:
    """Both are in real Schur form, and the `stable` one has the feedthrough."""

    def __init__(self, system: Realization) -> None:
        self._system, whole = system, in_schur_form(well_scaled(system))
        beyond = distance_past_boundary(schur_eigenvalues(whole.A), system.discrete) >= 0
        self.unstable, stable = separate(whole, beyond)
        self.stable = stable.replace(D=system.D)

    def compressed(self, error: float, states: int) -> tuple[Realization, float]:
        """The stable part, with `states` states or enough for an `error`; and the bound on that."""
        part = self.stable
        if part.n <= states:
            return (part if self.unstable.n else self._system), 0.0
        balancing = balance_stable(part.A, part.B, part.C, part.discrete)[0]
        bounds = tail_bounds(balancing.hsv)
        order = min(max(int((bounds > error).sum()), states), balancing.rank)
        return part.project(*balancing.bases(order), biorthogonal=True), float(bounds[order])

    def unstable_besides(self, known: Realization) -> Realization:
        """The unstable part without the poles that another system has."""
        part = self.unstable
        values = schur_eigenvalues(part.A)
        distances = np.abs(values[:, None] - np.linalg.eigvals(known.A)).min(axis=1, initial=np.inf)
        new = distances > np.sort(np.append(-1, distances))[known.n]
        return separate(part, new)[0]
