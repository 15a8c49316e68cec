"""Models with states that are many decades faster than the rest, such as stiff supports."""

import numpy as np

from ..numerics.linalg.equilibration import balance_states
from ..numerics.linalg.linear_systems import solve_stack
from ..numerics.linalg.matrices import EPS, Array, norm2
from ..numerics.linalg.time_scales import decoupled_time_scales, fast_states
from .form import Realization

# A fast part is left out if even its sharpest possible peak is below this fraction of the rest.
_NEGLIGIBLE = 1e-14


def fast_part(system: Realization) -> Array:
    """A mask of the very fast states. Only dense, continuous systems without delays have any."""
    if system.k or system.mixed or system.discrete or system.sparse or system.E is not None:
        return np.zeros(system.n, bool)
    return fast_states(system.A, system.B, system.C)


def by_time_scale(system: Realization) -> tuple[Realization, Realization] | None:
    """The slow and the fast part of a dense system without E, if it has such. The first has D."""
    if (
        not (fast := fast_part(system)).any()
        or (change := decoupled_time_scales(system.A, fast)) is None
    ):
        return None
    parted = system.project(*change[:2], True, change[2])
    slow, quick = (parted.only_states(own) for own in np.split(np.arange(system.n), [-fast.sum()]))
    # Unbalanced, a stiff spring would look like a chain of integrators with rounding.
    units = balance_states(quick.A, quick.B, quick.C)
    return slow, quick.but(D=0 * quick.D).rescaled(1 / units, units)


def is_silent(fast: Realization, slow: Realization) -> bool:
    """Whether a fast part is not unstable, and shows in no output. Both must be well scaled."""
    modes = np.linalg.eigvals(fast.A)
    rounding = 8 * fast.n * EPS * np.abs(modes)
    if (modes.real > rounding).any() or not modes.all():
        return False
    peak = norm2(fast.C) * norm2(fast.B) / np.maximum(-modes.real, rounding).min()
    rates = np.abs(np.linalg.eigvals(slow.A))
    points = np.exp(1.1j) * np.array([rates.min(), rates.max()])
    pencils = points[:, None, None] * np.eye(slow.n) - slow.A
    gain = slow.C @ solve_stack(pencils, np.stack([slow.B] * 2))
    return bool(peak < _NEGLIGIBLE * np.nan_to_num(np.abs(gain)).max(initial=0))
