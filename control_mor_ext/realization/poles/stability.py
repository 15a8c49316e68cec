"""Which poles are stable, on the boundary, or unstable. Every such verdict is read from here."""

from collections.abc import Callable

import numpy as np

from ... import limits
from ...errors import ReductionError, UnsupportedError
from ...numerics.linalg.matrices import Array, block_diagonal
from ...numerics.linalg.spectrum import (
    BOUNDARY,
    STABLE,
    distance_past_boundary,
    schur_eigenvalues,
    sides,
)
from ...numerics.linalg.triangular_form import schur
from ..base.derivatives import AdvancedError
from ..base.form import Realization, remembered
from ..base.window import with_stand_ins
from ..frequency.sweeps import natural_band
from ..standard.scaling import well_scaled
from ..standard.stiffness import by_time_scale
from ..structures.kelvin_tait import stability_of_structure
from .count import count_beyond
from .loop_gain import strong_band, strong_gain
from .parts import delay_loops, determinant, doubtful_parts, has_pole_at_dc
from .search import modes, part_roots, poles

# A root this near the boundary, as a fraction of its modulus or as an angle, is on it.
ON_BOUNDARY = 1e-12
# A root that rounding cannot part from the boundary is on it, if it is known to this fraction of
# the loop's speed. That covers a double root.
_KNOWN = 1e-6
# Counts are tried on lines this far beyond the boundary, in the same units.
_SHIFTS = _KNOWN, 1e-2, 0.1, 0.3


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


class UndecidableError(UnsupportedError):
    """Rounding could move a root to either side of the boundary."""


@remembered
def stable(system: Realization) -> bool:
    """Whether every mode decays, at the model's own delays."""
    system = with_stand_ins(system)
    if system.mixed and (verdict := stability_of_structure(system)) is not None:
        return verdict
    try:
        return all_stable(_is_stable, [part.system for part in doubtful_parts(system)])
    except AdvancedError:
        return False


def all_stable(test: Callable[[Realization], bool], blocks: list[Realization]) -> bool:
    """Whether all blocks pass. One that fails decides, also if the test refuses another."""
    undecided = None
    for block in blocks:
        try:
            if not test(block):
                return False
        except UnsupportedError as error:
            undecided = error
    if undecided:
        raise undecided
    return True


def _is_stable(part: Realization) -> bool:
    if has_eigenvalues(part):
        return bool((classified_modes(part)[1] == STABLE).all())
    if has_pole_at_dc(part) or chains_reach_the_axis(part):
        return False
    if not np.isnan(count := count_beyond(part)):
        return count == 0
    if _reaches_the_boundary(part):
        return False
    raise UndecidableError(
        "rounding makes the stability of this model undecidable: a change in the last digits of "
        "its matrices could move a cluster of roots across the boundary. That happens to a long "
        "chain of like stages in coordinates that mix them; give each stage its own states"
    )


def _reaches_the_boundary(loop: Realization) -> bool:
    """Whether a root is surely on or beyond the boundary, where the count along it has failed."""
    if loop.k == 0:
        speed = natural_band(loop, 0)[0]
    else:
        speed = 1.0 if loop.discrete else min(strong_band(loop), 1 / loop.delays.max())
    for shift in _SHIFTS:
        if (count := count_beyond(loop, shift * speed)) > 0 or (count, shift) == (0, _KNOWN):
            return True
    if loop.k == 0 and loop.n > limits.FEW_MIXED_ORDERS:  # no search is surer than the count
        return False
    # The mean of a cluster is well conditioned, and some root of it lies at least as far out.
    roots = part_roots(loop)
    return bool(
        (
            distance_past_boundary(roots.values, loop.discrete) - 2 * roots.spread
            >= -_KNOWN * speed
        ).any()
    )


def unstable_count(system: Realization) -> float:
    """The number of roots that are not stable; inf for a delay model with one on the boundary."""
    if stable(system := with_stand_ins(system)):
        return 0
    try:
        return sum(part.copies * _unstable_count(part.system) for part in doubtful_parts(system))
    except AdvancedError:
        return np.inf


def _unstable_count(part: Realization) -> float:
    if has_eigenvalues(part):
        return int((classified_modes(part)[1] != STABLE).sum())
    if part.k == 0:
        found = modes(part)
        return int(
            (distance_past_boundary(found, part.discrete) >= -ON_BOUNDARY * np.abs(found)).sum()
        )
    if has_pole_at_dc(part) or chains_reach_the_axis(part):
        return np.inf
    return float(np.nan_to_num(count_beyond(part), nan=np.inf, posinf=np.inf))


def has_unstable_count(system: Realization, count: float) -> bool:
    """Whether a system has so many roots that are not stable; False if that cannot be decided."""
    try:
        return unstable_count(system) == count
    except (UnsupportedError, ReductionError):  # a projection may be singular for every s
        return False


def surely_stable(system: Realization) -> bool:
    """Whether a system is stable; False if that cannot be decided."""
    try:
        return stable(system)
    except UnsupportedError:
        return False


def known_stability(system: Realization) -> bool | None:
    """Whether a full model is stable; None if finding out would take long or make it dense."""
    try:
        return stable(system) if system.affordable else None
    except UnsupportedError:
        return None


def has_unstable_chains(system: Realization) -> bool:
    """Whether the chains of roots of a neutral system reach the axis, if only for nearby delays."""
    return any(map(chains_reach_the_axis, delay_loops(system)))


def chains_reach_the_axis(part: Realization) -> bool:
    """The same for one loop of delays."""
    return strong_gain(part) >= 1 - ON_BOUNDARY


def unstable_roots(system: Realization) -> Array:
    """The roots on or beyond the boundary, without their conjugates, the farthest out first."""
    roots = poles(system)
    roots = roots[(distance_past_boundary(roots, system.discrete) >= 0) & (roots.imag >= 0)]
    return roots[np.argsort(-distance_past_boundary(roots, system.discrete))]
