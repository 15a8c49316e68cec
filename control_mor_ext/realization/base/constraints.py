"""The constraints of a descriptor model of index two or three, and their multipliers."""

import numpy as np

from ...numerics.linalg.matrices import Array, count_nonzero
from ...numerics.linalg.scaling.equilibration import power_of_two
from .form import Realization, remembered


@remembered
def multipliers(real: Realization) -> Array:
    """The algebraic states that no algebraic equation holds, and whose own equation holds none.

    Such are the pressures of an incompressible flow, and the forces in rigid joints.
    """
    if real.E is None:
        return np.zeros(0, int)
    algebraic = np.flatnonzero(count_nonzero(real.E, 0) + count_nonzero(real.E, 1) == 0)
    among = real.A[algebraic][:, algebraic]
    return algebraic[count_nonzero(among, 0) + count_nonzero(among, 1) == 0]


def as_stiff_as_structure(real: Realization) -> tuple[Array, Array]:
    """Factors for the equations and the states of a sparse model, which change only constraints.

    An LU solves a constraint that is much weaker than the stiffness, and its force, inexactly.
    """
    rows, columns = np.ones(real.n), np.ones(real.n)
    if (own := multipliers(real)).size:
        A = abs(real.A)
        for factors, sizes in ((rows, A[own].sum(axis=1)), (columns, A[:, own].sum(axis=0))):
            factors[own] = power_of_two(A.max() / np.where(sizes > 0, sizes, A.max()))
    return rows, columns
