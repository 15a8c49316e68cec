"""The stable and the unstable part of a plain projection."""

import numpy as np

from ...numerics.linalg.balancing import balance_stable, tail_bounds
from ...numerics.linalg.spectrum import decouple, excess, schur, schur_eigenvalues
from ..form import Realization
from ..simplify import well_scaled


class PlainParts:
    """Both are in real Schur form, and the `stable` one has the feedthrough."""

    def __init__(self, real: Realization) -> None:
        self._real, even = real, well_scaled(real)
        T, U = schur(even.A)
        beyond = excess(schur_eigenvalues(T), real.discrete) >= 0
        unstable, stable = decouple(T, U.T @ even.B, even.C @ U, beyond)
        self.unstable = real.with_dynamics(*unstable, 0 * real.D)
        self.stable = real.with_dynamics(*stable, real.D)

    def compressed(self, error: float, states: int) -> tuple[Realization, float]:
        """The stable part, with `states` states or enough for an `error`; and the bound on that."""
        part = self.stable
        if part.n <= states:
            return (part if self.unstable.n else self._real), 0.0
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
        return part.with_dynamics(*decouple(part.A, part.B, part.C, new)[0], part.D)
