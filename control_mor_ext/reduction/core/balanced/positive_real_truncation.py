"""Positive-real balancing: Desai and Pal (1984); Ober (1991)."""

from contextlib import suppress

import numpy as np

from ....numerics.linalg.equations.positive_real import PositiveReal
from ....numerics.linalg.matrices import Array
from ....numerics.linalg.projection.balancing import tail_bounds
from ....numerics.linalg.residuals import ResidualError
from ....numerics.linalg.slicot import linf_norm
from ....realization.base.form import Realization
from ....realization.frequency.passivity import lossless_feedthrough, require_passive
from ....realization.standard.modal_split import in_schur_form, split_modes
from .continuous_truncation import ContinuousTruncation

# The peak gain is taken from a truncation of this order, plus its bound.
_GAIN_ORDER, _NORM_TOLERANCE = 60, 1e-6
# The equations need some loss at every frequency. As fractions of the gain, these are tried.
_RESISTANCES = 1e-8, 1e-7, 1e-6, 1e-5, 1e-4


class PositiveRealTruncation(ContinuousTruncation):
    """Balance the smallest solutions of the two Riccati equations of the positive-real lemma.

    This is bounded-real truncation of (r - G) / (r + G) for every r > 0, whose error is at most
    twice the sum of the values (Opdenacker and Jonckheere). The best r gives the bound on G - Gr.
    """

    name = "positive-real balanced truncation"

    def __init__(self, system: Realization, slack: float = 0.0) -> None:
        """The system may miss passivity by about `slack`, if that is how well it is known."""
        modes = split_modes(system, "passive_balred")
        super().__init__(system, modes, lossless_feedthrough(modes))
        part, few = in_schur_form(self.continuous), min(_GAIN_ORDER, self.continuous.n)
        rest = tail_bounds(self.ordinary.part.hsv)[
            few := self.ordinary.part.sound_order(few, "truncate")
        ]
        self._gain = _peak(self.continuous.only_states(np.arange(few))) + rest
        self.resistance = 0.0
        if not self._balances(part):
            require_passive(self.ordinary.part.system.replace(D=self._D), 10 * slack)
            self._add_resistance(part, 10 * slack)
        foreseen = max(self.rounding, self._gain) * bool(part.n)
        self.allow_for_rounding(system, modes.probes, foreseen, self._gain)

    def _balances(self, part: Realization) -> bool:
        with suppress(np.linalg.LinAlgError, ResidualError):
            root = np.linalg.cholesky(part.D + part.D.T)
            if part.n:
                B, C = np.linalg.solve(root, part.B.T).T, np.linalg.solve(root, part.C)
                solution = PositiveReal.solve(part.A, B, C)
                self.rebalance(part, solution.dual_factor(), solution.R)
            return True
        return False

    def _add_resistance(self, part: Realization, least: float) -> None:
        """The result keeps it, so that it is passive whatever rounding did."""
        for resistance in least + self._gain * np.array(_RESISTANCES):
            if part.n == 0 or self._balances(
                part.replace(D=part.D + resistance * np.eye(len(part.D)), origin=part.origin)
            ):
                self.resistance = float(resistance) * bool(part.n)
                self._gain += self.resistance
                return
        raise np.linalg.LinAlgError("the positive-real equations have no solution")

    def in_energy_coordinates(self) -> Realization:
        """The whole stable part, in states whose squared length is a stored energy."""
        part = self.cut(self.highest - self.kept.n)
        roots = np.sqrt(self._part.hsv[: part.n])
        return part.rescaled(roots, 1 / roots).stored(sparse=True)

    def bounds(self) -> Array:
        """About the bound at each order: that for a result with the gain of the model."""
        return 2 * self._gain * tail_bounds(self.hsv) + self.rounding + self.resistance

    def bound_of(self, small: Realization) -> float:
        """The bound, with the gain of the result."""
        factor = (np.sqrt(self._gain) + np.sqrt(_peak(self.cut(small.n - self.kept.n)))) ** 2
        return float(factor * self.hsv[small.n :].sum() + self.rounding + self.resistance)


def _peak(system: Realization) -> float:
    return (1 + 2 * _NORM_TOLERANCE) * linf_norm(
        system.A, system.B, system.C, system.D, False, _NORM_TOLERANCE
    )
