"""The modes of a stable plain system, ranked by the peak of their terms."""

import numpy as np

from ...numerics.equations.balancing import balance_stable
from ...numerics.linalg.block_forms import ONE_POLE, ModalGroups
from ...numerics.linalg.matrices import EPS, Array, norm2
from ...numerics.linalg.spectrum import distance_past_boundary, schur_eigenvalues
from ..base.form import Realization
from ..standard.modal_split import separate

# A limit that is typed as a mode's own frequency includes it, if rounding is below this fraction.
AT_THE_EDGE = 1e-8


def natural_frequencies(poles: Array, system: Realization) -> Array:
    """Those of some poles of a system, in rad/s."""
    with np.errstate(divide="ignore"):
        return (
            np.abs(np.log(poles + 0j).real + 1j * np.angle(poles)) / system.period
            if system.discrete
            else np.abs(poles)
        )


class Dominance:
    """The groups of a system in real Schur form: single poles, pairs and repeated poles.

    Each has one of `poles`, a number of `states`, and in `peaks` a bound on the gain of its term.
    """

    def __init__(self, system: Realization) -> None:
        self.system, self._groups = system, ModalGroups.of(system.A, ONE_POLE, system.discrete)
        groups = self._groups.groups
        self.modal = system.project(self._groups.W, self._groups.V, True, self._groups.A).replace(
            D=0 * system.D
        )
        values = schur_eigenvalues(self.modal.A)
        self.poles = self._groups.poles
        self.states = np.array([len(own) for own in groups], int)
        self.peaks = np.array([self._peak(own, values[own]) for own in groups])

    def _peak(self, own: Array, poles: Array) -> float:
        A, B, C = self.modal.A[np.ix_(own, own)], self.modal.B[own], self.modal.C[:, own]
        discrete, pole = self.system.discrete, poles[0]
        decay = -float(distance_past_boundary(pole, discrete))
        if len(own) == 1:
            return norm2(C @ B) / decay
        if len(own) > 2 or abs(pole.imag) < decay:  # the residues may be large, and cancel
            return 2 * float(balance_stable(A, B, C, discrete)[0].hsv.sum())
        # At positive frequencies, the conjugate pole is at least this far away.
        far = min(abs(1 - pole), abs(1 + pole)) if discrete else abs(pole)
        residue = C @ (A - pole.conjugate() * np.eye(2)) @ B / (2 * pole.imag)
        return norm2(residue) * (1 / decay + 1 / far)

    @property
    def rounding(self) -> float:
        """About how far rounding has moved the sum of the terms."""
        system, modal, decay = (
            self.system,
            self.modal,
            -distance_past_boundary(schur_eigenvalues(self.modal.A), self.system.discrete),
        )
        b, c = np.linalg.norm(modal.B, axis=1), np.linalg.norm(modal.C, axis=0)
        w, v = (np.linalg.norm(M, axis=0) for M in (self._groups.W, self._groups.V))
        moved = np.abs(system.A).sum(axis=0).max(initial=0) * (b * v / decay) @ (c * w / decay)
        return float(
            16 * EPS * (moved + (norm2(system.B) * w * c + norm2(system.C) * v * b) @ (1 / decay))
        )

    def ranking(self, eligible: Array | bool = True) -> Array:
        """The groups in a mask, the most dominant first."""
        order = np.argsort(-self.peaks, kind="stable")
        return order[np.broadcast_to(eligible, len(order))[order]]

    def leading(self, ranking: Array, order: int) -> Array:
        """The first groups of a ranking that have at most so many states in all."""
        return ranking[np.cumsum(self.states[ranking]) <= order]

    def split(self, chosen: Array) -> tuple[Realization, Realization]:
        """The sum of the chosen groups, and that of the others. The Schur form parts them best."""
        return separate(self.system, np.isin(self._groups.labels, chosen))
