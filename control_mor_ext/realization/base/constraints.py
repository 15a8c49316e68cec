"""The constraints of a descriptor model of index two or three, and their multipliers."""

import numpy as np

from ...numerics.linalg.matrices import Array, count_nonzero
from ...numerics.linalg.scaling.equilibration import power_of_two
from .form import Realization, remembered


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
