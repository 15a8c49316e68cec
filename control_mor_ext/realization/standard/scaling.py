"""Units for the states and the channels in which rounding does least harm."""

import numpy as np

from ...numerics.linalg.matrices import Array, paths, scaled, spectral_radius
from ...numerics.linalg.scaling.equilibration import (
    balance_states,
    equilibrate_pencil,
    power_of_two,
)
from ...numerics.linalg.scaling.sensitivity import desensitised
from ..base.form import Prepared, Realization, remembered
from .stiffness import fast_part, support_factors
from .units import in_natural_units, natural_units

_STRAINED = 1e6
# Sound units leave the largest entry about as balancing does, and well within this factor.
_LARGEST_GROWTH = 100
# A matrix is full if no entry is below the first fraction of the largest. Scaling it gains nothing
# if each state is fed within the second factor of what it feeds.
_FULL, _EVEN = 1e-7, 8


@remembered
def well_scaled(system: Realization) -> Realization:
    """The same system with states and channels in units of similar size."""
    if isinstance(system, Prepared) or _is_balanced(system):
        return system
    system = in_natural_units(system)
    even = system.rescaled(*_balancing(system))
    return even if system.sparse or system.k == 0 else _with_even_channels(even)


def _is_balanced(system: Realization) -> bool:
    """Whether all states feed each other about evenly, as those of a projection mostly do."""
    if system.sparse or system.k or system.E is not None or system.n < 2 or not system.D.size:
        return False
    sizes = np.abs(system.A)
    if not sizes.min() > _FULL * sizes.max():
        return False
    np.fill_diagonal(sizes, 0)
    fed, feeds = (
        np.append(sizes.sum(axis), np.abs(M).max()) for axis, M in ((1, system.B), (0, system.C))
    )
    return bool(((fed < _EVEN * feeds) & (feeds < _EVEN * fed)).all())


def scaling_of(system: Realization) -> tuple[Array, Array]:
    """The factors for the equations and for the states that balance a system."""
    if (odd := natural_units(system)) is None:
        return _balancing(system)
    rows, columns = _balancing(in_natural_units(system))
    return rows * odd[0][: system.n], columns * odd[1][: system.n]


def input_units(system: Realization, step: float) -> Array:
    """What the inputs are multiplied by, so that B does not set the steps of exp([A B] step)."""
    rate = max(np.abs(system.A).max(initial=0), 1 / step)
    return power_of_two(np.maximum(np.abs(system.B).max(axis=0, initial=0) / rate, 1))


def _balancing(system: Realization) -> tuple[Array, Array]:
    if (fast := fast_part(system)).any():
        d = _units_by_time_scale(system, fast)
        return 1 / d, d
    if system.sparse:
        A, B, C = system.A, system.B, system.C
    else:
        F, G, J, L = (np.abs(M) for M in (system.F, system.G, system.J, system.L))
        G, J = (_through_channels(system.H) @ M for M in (G, J)) if system.H.any() else (G, J)
        A = np.abs(system.A - np.eye(system.n) * (system.discrete and system.E is None)) + F @ G
        B, C = np.abs(system.B) + F @ J, np.abs(system.C) + L @ G
    if system.E is not None:
        first = support_factors(system)
        rows, columns = equilibrate_pencil(scaled(A, *first), scaled(system.E, *first))
        return first[0] * rows, first[1] * columns
    d = balance_states(A, B, C)
    if not system.sparse:
        other = desensitised(system.A + system.F @ system.G, B, C, d, system.discrete)
        # Those units are blind to a delayed term that cancels an undelayed one at DC.
        sizes = [scaled(A, 1 / one, one).max(initial=0) for one in (d, other)]
        d = other if sizes[1] <= _LARGEST_GROWTH * sizes[0] else d
    return 1 / d, d


def _units_by_time_scale(system: Realization, fast: Array) -> Array:
    """Balanced together, the slow states would get links as strong as the fast ones."""
    d = np.ones(system.n)
    for own in (fast, ~fast):
        d[own] = scaling_of(system.untraced().only_states(np.flatnonzero(own)))[1]
    A = np.abs(scaled(system.A, 1 / d, d))
    fed, feeds = A[np.ix_(fast, ~fast)].max(), A[np.ix_(~fast, fast)].max()
    return d * np.where(fast, power_of_two(np.sqrt(fed / feeds) if feeds else 0), 1)


def _through_channels(H: Array) -> Array:
    """About how strongly each channel reaches each other one, by any path."""
    links = np.abs(H) / max(2 * float(spectral_radius(np.abs(H))), 1)
    return np.abs(np.linalg.inv(np.eye(len(H)) - links)) * paths(H != 0)


def _with_even_channels(system: Realization) -> Realization:
    d = np.ones(system.k)
    fed, feeds = np.abs(system.G).max(axis=1, initial=0), np.abs(system.F).max(axis=0, initial=0)
    on_loop = (fed > 0) & (feeds > 0)
    d[on_loop] = power_of_two(np.sqrt(fed[on_loop]) / np.sqrt(feeds[on_loop]))
    # A channel that mainly feeds other channels must not be scaled by its rounding in F or G.
    strained = np.abs(scaled(system.H, 1 / d, d)) > _STRAINED * np.abs(system.H).max(initial=1)
    if strained.any():
        d[system.H.any(axis=0) | system.H.any(axis=1)] = 1
    return system.with_channel_units(d)
