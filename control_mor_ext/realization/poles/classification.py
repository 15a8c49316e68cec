"""Which poles are stable, on the boundary, or unstable. Every such verdict is read from here."""

import numpy as np

from ...errors import UnsupportedError
from ...numerics.linalg.matrices import Array, block_diagonal
from ...numerics.linalg.spectral.spectrum import (
    BOUNDARY,
    distance_past_boundary,
    schur_eigenvalues,
    sides,
)
from ...numerics.linalg.triangular_form import schur
from ..base.derivatives import AdvancedError
from ..base.form import Realization, remembered
from ..standard.scaling import well_scaled
from ..standard.stiffness import by_time_scale
from .count import count_beyond
from .neutral import strong_gain
from .parts import determinant, doubtful_parts, has_pole_at_dc
from .search import part_roots

# A root this near the boundary, as a fraction of its modulus or as an angle, is on it.
ON_BOUNDARY = 1e-12


@remembered
def boundary_frequencies(system: Realization) -> Array:
    """The frequencies of the poles that a simplified system has on the stability boundary."""
    try:
        return np.concatenate(
            [[], *(_boundary_frequencies(one.system) for one in doubtful_parts(system))]
        )
    except AdvancedError:
        return np.zeros(int(has_pole_at_dc(system)))


def _boundary_frequencies(part: Realization) -> Array:
    known = [0.0] * has_pole_at_dc(part)
    if has_eigenvalues(part):
        values, side = classified_modes(part)
        values = values[side == BOUNDARY]
        omega = np.abs(np.angle(values)) if part.discrete else np.abs(values) ** (1 / part.power)
        return np.append(known, omega / part.period)
    try:
        # The chains of a neutral system may tend to the axis.
        known += [np.inf] * (abs(strong_gain(part) - 1) < ON_BOUNDARY)
        clear = not known and not np.isnan(count_beyond(part))
        found = np.zeros(0) if clear else part_roots(part).values
    except UnsupportedError:
        return np.array(known)
    omega = np.abs(np.angle(found) if part.discrete else found.imag)
    on_it = np.abs(distance_past_boundary(found, part.discrete)) <= ON_BOUNDARY * np.abs(found)
    if part.k and not part.fractional:  # a scattered cluster may reach the boundary from afar
        f = determinant(part)
        on_it |= (f.at_log_z if part.discrete else f.at)(1j * omega).noise >= 1
    return np.append(known, omega[on_it] / part.period)


@remembered
def classified_modes(part: Realization) -> tuple[Array, Array]:
    """The eigenvalues of a system of one order without delays, and their sides of the boundary."""
    if not part.fractional and (scales := by_time_scale(part)):
        slow, fast = (classified_modes(well_scaled(one)) for one in scales)
        return np.append(slow[0], fast[0]), np.append(slow[1], fast[1])
    if part.blocks.count == 1:
        T = part.schur[0]
    else:
        T = block_diagonal([schur(part.A[np.ix_(own, own)])[0] for own in part.blocks.members])
    values = schur_eigenvalues(T)
    if not part.fractional:
        return values, sides(T, part.discrete)
    beyond = part.power * np.pi / 2 - np.abs(np.angle(values))  # Matignon's criterion
    found = np.where(np.abs(beyond) <= ON_BOUNDARY, BOUNDARY, np.sign(beyond))
    if has_pole_at_dc(part):
        values[slowest := np.abs(values).argmin()], found[slowest] = 0, BOUNDARY
    return values, found


def has_eigenvalues(part: Realization) -> bool:
    """Whether its poles are the eigenvalues of A, or powers of them."""
    return part.k == 0 and not part.mixed
