"""Repairing the rounding that `control.ss` leaves in place of zeros. It is done once, on entry."""

import numpy as np

from ...numerics.linalg.matrices import count_nonzero
from ...numerics.linalg.scaling.denoising import without_noise
from .form import Realization


def repaired(system: Realization) -> Realization:
    """A dense system with exact zeros in its chains of integrators. Others are left as they are."""
    masses = np.ones(system.n) if system.E is None else system.E.diagonal()
    if system.sparse or not masses.all() or count_nonzero(system.mass, 1).max(initial=0) > 1:
        return system
    A, B = system.A / masses[:, None], np.hstack([system.B, system.F]) / masses[:, None]
    clean = without_noise(A, B, np.vstack([system.C, system.G]))
    return system if clean is A else system.replace(A=system.A * (clean != 0))
