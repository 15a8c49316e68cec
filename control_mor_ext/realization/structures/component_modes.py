"""The basis of Craig and Bampton (1968): constraint modes, and modes with the interface fixed.

    [q_kept ]   [      I             0   ] [q_kept]
    [q_inner] = [-Kii^-1 Kik     modes_i ] [ eta  ]

Without the second block it is the static condensation of Guyan (1965).
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ...numerics.linalg.linear_systems import LU
from ...numerics.linalg.matrices import Array, embedded
from ...numerics.linalg.spectral.normal_modes import NormalModes
from .structure import Structure


class ComponentModes:
    """`free` counts the rigid-body motions that are left when the kept coordinates are held."""

    def __init__(self, structure: Structure, kept: Array, tick: Callable[[], object]) -> None:
        self._n, self._inner = structure.n, np.setdiff1d(np.arange(structure.n), kept)
        K, M = (sp.csc_array(X)[self._inner] for X in (structure.K, structure.M))
        self.fixed_interface = modes = NormalModes(K[:, self._inner], M[:, self._inner], tick)
        values, loose = modes.lowest(modes.not_oscillating())
        loose = loose[:, values == 0]
        self.free = loose.shape[1]
        # Holding as many more coordinates makes the static problem regular, and strains nothing.
        held = la.qr(loose.T, mode="r", pivoting=True)[1][: self.free] if self.free else []
        moving = np.delete(np.arange(len(self._inner)), held)
        statics = LU(K[moving][:, self._inner[moving]]).solve(-K[moving][:, kept].toarray())
        self.constraint_modes = embedded(statics, self._inner[moving], self._n)
        self.constraint_modes[kept] = np.eye(len(kept))

    def basis(self, count: int) -> Array:
        """That with so many modes."""
        modes = embedded(self.fixed_interface.lowest(count)[1], self._inner, self._n)
        return np.hstack([self.constraint_modes, modes])
