"""Seeing the positions, velocities and constraints of a structure in its first-order form."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ... import limits
from ...numerics.linalg.equilibration import power_of_two
from ...numerics.linalg.linear_systems import LU
from ...numerics.linalg.matrices import Array, block, count_nonzero
from .form import Realization, remembered

_MOST_RELAXATIONS = 16


@remembered
def multipliers(system: Realization) -> Array:
    """The algebraic states that no algebraic equation holds, and whose own equation holds none.

    Such are the pressures of an incompressible flow, and the forces in rigid joints.
    """
    if system.E is None:
        return np.zeros(0, int)
    algebraic = np.flatnonzero(count_nonzero(system.E, 0) + count_nonzero(system.E, 1) == 0)
    among = system.A[algebraic][:, algebraic]
    return algebraic[count_nonzero(among, 0) + count_nonzero(among, 1) == 0]


def as_stiff_as_structure(system: Realization, own: Array) -> tuple[Array, Array]:
    """Factors for the equations and the states of a sparse model, to match its `own` multipliers.

    An LU solves a constraint that is much weaker than the stiffness, and its force, inexactly.
    """
    rows, columns = np.ones(system.n), np.ones(system.n)
    if own.size:
        A = abs(system.A)
        for factors, sizes in ((rows, A[own].sum(axis=1)), (columns, A[:, own].sum(axis=0))):
            factors[own] = power_of_two(A.max() / np.where(sizes > 0, sizes, A.max()))
    return rows, columns


@dataclass(frozen=True)
class Relaxation:
    """States z with z^(order) + rate z = gain q, each for one of the `positions` q, in turn."""

    states: Array
    positions: Array
    order: float
    rate: float


@dataclass(frozen=True)
class Coordinates:
    """All states of a structure. A viscoelastic one has relaxations."""

    positions: Array
    velocities: Array
    relaxations: list[Relaxation]


@remembered
def kinematic_pairs(system: Realization) -> tuple[Array, Array] | None:
    """The positions and their velocities, if nearly all states of a sparse system are such pairs.

    The multipliers of constraints do not count as states.
    """
    if not system.sparse or system.mixed or (pairs := _pairs(system)) is None:
        return None
    others = system.n - 2 * len(pairs[0]) - len(multipliers(system))
    return pairs if others <= min(limits.SMALL, system.n // 10) else None


def _pairs(system: Realization) -> tuple[Array, Array] | None:
    """The equation of a position sets its derivative to a multiple of the velocity, and no more."""
    A = sp.csr_array(system.A)
    rows = np.flatnonzero(_plain_rows(system) & (count_nonzero(A, 1) == 1) & (A.diagonal() == 0))
    follows = np.full(system.n, -1)
    follows[rows] = A[rows].nonzero()[1]
    # Of an undamped mode, either state could be the position. It is the first.
    positions = rows[(follows[follows[rows]] != rows) | (rows < follows[rows])]
    distinct = len(np.union1d(positions, follows[positions])) == 2 * len(positions)
    return (positions, follows[positions]) if distinct and len(positions) else None


def _plain_rows(system: Realization) -> Array:
    """A mask of the equations that have the derivative of their own state only, and no delay."""
    E = system.mass
    return (count_nonzero(E, 1) == 1) & (E.diagonal() != 0) & (count_nonzero(system.F, 1) == 0)


@remembered
def coordinates(system: Realization) -> Coordinates | None:
    """Those of a sparse system, if its other states only relax towards its positions."""
    if not system.sparse or (pairs := _pairs(system)) is None:
        return None
    q, rest = pairs[0], np.setdiff1d(np.arange(system.n), pairs)
    A, masses = sp.csr_array(system.A), system.mass.diagonal()[rest]
    links = A[rest][:, q]
    relaxes = _plain_rows(system)[rest] & (count_nonzero(system.mass, 0)[rest] == 1)
    relaxes &= (count_nonzero(links, 1) == 1) & (count_nonzero(A[rest], 1) == 2)
    if not (relaxes & (A.diagonal()[rest] != 0)).all():
        return None
    laws = np.c_[system.orders[rest], -A.diagonal()[rest] / masses, links.sum(axis=1) / masses]
    laws, labels = np.unique(laws, axis=0, return_inverse=True)
    if len(laws) > _MOST_RELAXATIONS:
        return None
    followed, relaxations = links.nonzero()[1], []
    for label, (order, rate, _) in enumerate(laws):
        own = np.flatnonzero(labels.ravel() == label)
        own = own[np.argsort(followed[own])]
        relaxations.append(Relaxation(rest[own], q[followed[own]], order, rate))
    return Coordinates(*pairs, relaxations)


def with_plain_kinematics(system: Realization) -> Realization:
    """A sparse system whose first half of equations, N q' = N v, says q' = v instead."""
    if not system.sparse or system.E is None or system.n % 2 or system.mixed:
        return system
    half, A, E = system.n // 2, sp.csr_array(system.A), sp.csr_array(system.E)
    N, idle = E[:half, :half], (A[:half, :half], E[:half, half:], sp.csr_array(system.F)[:half])
    if (
        (N - A[:half, half:]).count_nonzero()
        or any(M.count_nonzero() for M in idle)
        or system.B[:half].any()
    ):
        return system
    if not N.diagonal().all():
        return system
    ones = (sp.eye_array(half, system.n, k=shift) for shift in (half, 0))
    A, E = (block([[top], [M[half:]]], True) for top, M in zip(ones, (A, E), strict=True))

    def weights(Y: Array) -> Array:
        return np.vstack([LU(sp.csc_array(N)).solve(Y[:half], transposed=True), Y[half:]])

    return system.replace(A=A, E=E, origin=system.origin_through(weights, lambda X: X))
