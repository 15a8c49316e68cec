"""The stability of a structure from its energy: the theorem of Kelvin and Tait, and its kin.

For a root s with the shape x, the numbers m = x*Mx, d = x*Dx and k = x*Kx obey m s^2 + d s + k = 0.
If none of them is negative and k is positive, the root cannot lie in the right half-plane. It lies
on the axis only if x is an undamped mode that the damping does not touch.

A viscoelastic material adds terms V s^a / (s^a + c) to K. With V semidefinite, they act like D.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ... import limits
from ...numerics.linalg.linear_systems import (
    are_forced_to_zero,
    is_definite,
    is_semidefinite,
    on_its_support,
    support,
)
from ...numerics.linalg.matrices import Array, Matrix, block, is_symmetric, symmetric
from ...numerics.linalg.normal_modes import NULL, NormalModes, repeated
from ..base.form import Realization, remembered
from ..base.kinematics import coordinates, with_plain_kinematics
from .structure import SYMMETRIC, Structure

# Of a structure that is too large for all its modes, so many are searched for an undamped one.
_FEW_MODES = 24


@dataclass(frozen=True)
class _Loss:
    """The term V s^order / (s^order + rate); with an infinite rate, V s."""

    V: Matrix
    order: float = 1.0
    rate: float = np.inf

    def viscosity(self, omega: float) -> float:
        """What multiplies V in the viscous damping that is equal to it at one frequency."""
        power = (1j * omega) ** self.order
        return 1.0 if self.rate == np.inf else (power / (power + self.rate)).imag / omega


@remembered
def stability_of_structure(system: Realization) -> bool | None:
    """The verdict on a system that is a structure and no more; None if there is none."""
    system = with_plain_kinematics(system.stored(sparse=True))
    if system.k or system.discrete or (found := coordinates(system)) is None:
        return None
    q, v = found.positions, found.velocities
    if (system.orders[np.append(q, v)] != 1).any():
        return None
    structure, losses = Structure.among(system, q, v), []
    A = sp.csr_array(system.A)
    for group in found.relaxations:
        follows = sp.csr_array(A[group.states][:, q] / -A.diagonal()[group.states, None])
        losses.append(_Loss(A[v][:, group.states] @ follows, group.order, group.rate))
        structure = replace(structure, K=structure.K - losses[-1].V)
    return verdict(structure, losses)


def verdict(structure: Structure, relaxations: list[_Loss] | None = None) -> bool | None:
    """Whether every motion decays; None if the energy does not say."""
    M, D, K = map(sp.csc_array, (structure.M, structure.D, structure.K))
    if not support(M).any() or not is_semidefinite(symmetric(M)):
        return None
    if structure.is_undamped and not relaxations:  # with each root, -s is one too
        return False
    if not (is_symmetric(M, SYMMETRIC) and is_symmetric(K, SYMMETRIC)):
        return (not relaxations and _outweighs_skew_parts(M, D, K)) or None
    if structure.is_lossless and not relaxations:  # so it is with gyroscopic terms
        return False
    losses = [_Loss(symmetric(D)), *(relaxations or [])]
    if not all(is_symmetric(one.V, 1e3 * SYMMETRIC) and one.rate > 0 for one in losses):
        return None
    if not is_definite(K):  # a root lies at zero or, without gyroscopic forces, right of it
        buckles = is_symmetric(D, SYMMETRIC) and is_definite(M)
        return False if buckles or is_semidefinite(K) else None
    if not all(is_semidefinite(symmetric(one.V)) for one in losses):
        return None
    return _touches_every_mode(M, D, K, losses)


def _touches_every_mode(M: Matrix, D: Matrix, K: Matrix, losses: list[_Loss]) -> bool | None:
    total = sum(symmetric(one.V) / (abs(one.V).max() or 1) for one in losses)
    if is_definite(on_its_support(total)):  # an undamped mode is at rest wherever there is a loss
        if not (support(M) & ~support(total)).any():
            return True
        decisive = (abs(M.sign() - K.sign()) + abs(D)) != 0
        if are_forced_to_zero(abs(M) + abs(D) + abs(K), decisive, support(total)):
            return True
    if not is_symmetric(D, SYMMETRIC):
        return None
    modes = NormalModes(K, M)
    every = support(M).sum() <= limits.ALL_MODES and M.shape[0] <= 10 * limits.ALL_MODES
    if not _all_decay(*modes.lowest(M.shape[0] if every else _FEW_MODES), losses):
        return False
    return every or None


def _all_decay(values: Array, shapes: Array, losses: list[_Loss]) -> bool:
    """Whether each mode's damping exceeds its own rounding, and that of the frequencies."""
    if values[0] <= 0:
        return False
    forces = [(one, one.V @ shapes, abs(one.V) @ np.abs(shapes)) for one in losses]
    for own in repeated(values):
        omega, X = np.sqrt(values[own[0]]), shapes[:, own]
        damping = sum(one.viscosity(omega) * X.T @ F[:, own] for one, F, _ in forces)
        terms = sum(one.viscosity(omega) * np.sum(np.abs(X) * F[:, own]) for one, _, F in forces)
        if np.linalg.eigvalsh(symmetric(np.asarray(damping)))[0] <= NULL * (terms + omega):
            return False
    return True


def _outweighs_skew_parts(M: Matrix, D: Matrix, K: Matrix) -> bool:
    """Whether no root can reach the axis while the skew parts of M and K grow from nothing.

    At a root jw their forms n and u obey d = u w - n / w, and w lies between `low` and `high`.
    """
    mass, damping, stiffness = map(symmetric, (M, D, K))
    if not is_definite(stiffness):
        return False
    low = np.sqrt(NormalModes(stiffness, mass).lowest(1)[0].item()) / 2
    terms = [(K - stiffness) / low]
    if not is_symmetric(M, SYMMETRIC):
        own = support(mass)
        high = 10 * np.sqrt((stiffness.diagonal()[own] / mass.diagonal()[own]).max())
        if not _dominates(high**2 * mass - stiffness, high * (D - damping)):
            return False
        terms.append((M - mass) * high)
    return _dominates(stiffness - low**2 * mass, low * (D - damping)) and all(
        _dominates(damping / len(terms), skew) for skew in terms
    )


def _dominates(H: Matrix, skew: Matrix) -> bool:
    """Whether the Hermitian matrix H + j `skew` is positive definite."""
    return is_definite(block([[H, skew], [skew.T, H]], True) if skew.count_nonzero() else H)
