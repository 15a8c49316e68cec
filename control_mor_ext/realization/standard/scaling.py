"""Units for the states and the channels in which rounding does least harm."""

import numpy as np

from ...numerics.linalg.matrices import Array, paths, scaled, spectral_radius
from ...numerics.linalg.scaling.equilibration import (
    balance_states,
    equilibrate_pencil,
    power_of_two,
)
from ...numerics.linalg.scaling.sensitivity import desensitised
from ..base.form import Realization, remembered
from .stiffness import fast_part, support_factors
from .units import in_natural_units, natural_units

_STRAINED = 1e6
# Sound units leave the largest entry about as balancing does, and well within this factor.
_LARGEST_GROWTH = 100


@remembered
def well_scaled(real: Realization) -> Realization:
    """The same system with states and channels in units of similar size."""
    real = in_natural_units(real)
    even = real.rescaled(*_balancing(real))
    return even if real.sparse else _with_even_channels(even)


def scaling_of(real: Realization) -> tuple[Array, Array]:
    """The factors for the equations and for the states that balance a system."""
    if (odd := natural_units(real)) is None:
        return _balancing(real)
    rows, columns = _balancing(in_natural_units(real))
    return rows * odd[0][: real.n], columns * odd[1][: real.n]


def input_units(real: Realization, step: float) -> Array:
    """What the inputs are multiplied by, so that B does not set the steps of exp([A B] step)."""
    rate = max(np.abs(real.A).max(initial=0), 1 / step)
    return power_of_two(np.maximum(np.abs(real.B).max(axis=0, initial=0) / rate, 1))


def _balancing(real: Realization) -> tuple[Array, Array]:
    if (fast := fast_part(real)).any():
        d = _units_by_time_scale(real, fast)
        return 1 / d, d
    if real.sparse:
        A, B, C = real.A, real.B, real.C
    else:
        F, G, J, L = (np.abs(M) for M in (real.F, real.G, real.J, real.L))
        G, J = (_through_channels(real.H) @ M for M in (G, J)) if real.H.any() else (G, J)
        A = np.abs(real.A - np.eye(real.n) * (real.discrete and real.E is None)) + F @ G
        B, C = np.abs(real.B) + F @ J, np.abs(real.C) + L @ G
    if real.E is not None:
        first = support_factors(real)
        rows, columns = equilibrate_pencil(scaled(A, *first), scaled(real.E, *first))
        return first[0] * rows, first[1] * columns
    d = balance_states(A, B, C)
    if not real.sparse:
        other = desensitised(real.A + real.F @ real.G, B, C, d, real.discrete)
        # Those units are blind to a delayed term that cancels an undelayed one at DC.
        sizes = [scaled(A, 1 / one, one).max(initial=0) for one in (d, other)]
        d = other if sizes[1] <= _LARGEST_GROWTH * sizes[0] else d
    return 1 / d, d


def _units_by_time_scale(real: Realization, fast: Array) -> Array:
    """Balanced together, the slow states would get links as strong as the fast ones."""
    d = np.ones(real.n)
    for own in (fast, ~fast):
        d[own] = scaling_of(real.untraced().only_states(np.flatnonzero(own)))[1]
    A = np.abs(scaled(real.A, 1 / d, d))
    fed, feeds = A[np.ix_(fast, ~fast)].max(), A[np.ix_(~fast, fast)].max()
    return d * np.where(fast, power_of_two(np.sqrt(fed / feeds) if feeds else 0), 1)


def _through_channels(H: Array) -> Array:
    """About how strongly each channel reaches each other one, by any path."""
    links = np.abs(H) / max(2 * float(spectral_radius(np.abs(H))), 1)
    return np.abs(np.linalg.inv(np.eye(len(H)) - links)) * paths(H != 0)


def _with_even_channels(real: Realization) -> Realization:
    d = np.ones(real.k)
    fed, feeds = np.abs(real.G).max(axis=1, initial=0), np.abs(real.F).max(axis=0, initial=0)
    looped = (fed > 0) & (feeds > 0)
    d[looped] = power_of_two(np.sqrt(fed[looped]) / np.sqrt(feeds[looped]))
    # A channel that mainly feeds other channels must not be scaled by its rounding in F or G.
    strained = np.abs(scaled(real.H, 1 / d, d)) > _STRAINED * np.abs(real.H).max(initial=1)
    if strained.any():
        d[real.H.any(axis=0) | real.H.any(axis=1)] = 1
    return real.with_channel_units(d)
