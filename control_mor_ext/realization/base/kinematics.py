"""Positions and velocities: building the first-order form of a structure, and seeing through it."""

import numpy as np
import scipy.sparse as sp

from ... import limits
from ...numerics.linalg.linear_systems import LU
from ...numerics.linalg.matrices import (
    Array,
    Matrix,
    block,
    block_diagonal,
    count_nonzero,
    identity,
    zeros,
)
from .constraints import multipliers
from .form import Realization, remembered


def first_order(M: Matrix, D: Matrix, K: Matrix, B: Array, C: Array, Cv: Array) -> Realization:
    """The sparse system with the states (q, q')."""
    n = M.shape[0]
    A = block([[zeros(n, n, True), identity(n, True)], [-K, -D]], sparse=True)
    inputs, outputs = np.vstack([np.zeros_like(B), B]), np.hstack([C, Cv])
    E = block_diagonal([identity(n, True), M], sparse=True)
    return Realization.of(A, inputs, outputs, np.zeros((len(C), B.shape[1])), E)


@remembered
def kinematic_pairs(system: Realization) -> tuple[Array, Array] | None:
    """The positions and their velocities, if nearly all states of a sparse system are such pairs.

    The equation of a position sets its derivative to a multiple of the velocity, and no more.
    The multipliers of constraints do not count as states.
    """
    if not system.sparse or system.mixed:
        return None
    A, E = sp.csr_array(system.A), system.mass
    alone = (count_nonzero(A, 1) == 1) & (count_nonzero(E, 1) == 1) & (E.diagonal() != 0)
    positions = np.flatnonzero(alone & (A.diagonal() == 0) & (count_nonzero(system.F, 1) == 0))
    velocities = A[positions].nonzero()[1]
    distinct = len(np.union1d(positions, velocities)) == 2 * len(positions)
    others = system.n - 2 * len(positions) - len(multipliers(system))
    most = others <= min(limits.SMALL, system.n // 10)
    return (positions, velocities) if distinct and most and system.n else None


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
