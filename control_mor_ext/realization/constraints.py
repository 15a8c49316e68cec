"""The constraints of a descriptor model of index two or three, and their multipliers."""

import numpy as np

from ..numerics.linalg.matrices import Array, count_nonzero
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
