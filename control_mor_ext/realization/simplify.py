"""Equivalent realizations that algorithms prefer: well scaled, without E, with few channels."""

import numpy as np

from ..errors import UnsupportedError
from ..numerics.linalg.equilibration import (
    balance_states,
    equilibrate_pencil,
    is_invertible,
    power_of_two,
    row_basis,
)
from ..numerics.linalg.matrices import Array, block, count_nonzero, identity, scaled, zeros
from ..numerics.linalg.pencil import proper_and_polynomial
from .form import Realization, remembered
from .wiring import close_last


@remembered
def well_scaled(real: Realization) -> Realization:
    """The same system with states and channels in units of similar size."""
    even = real.rescaled(*scaling_of(real))
    return even if real.sparse else _with_even_channels(even)


def scaling_of(real: Realization) -> tuple[Array, Array]:
    """The factors for the equations and for the states that balance a system."""
    if real.sparse:
        A, B, C = real.A, real.B, real.C
    else:
        F, G, J, L = (np.abs(M) for M in (real.F, real.G, real.J, real.L))
        A = np.abs(real.A - np.eye(real.n) * (real.discrete and real.E is None)) + F @ G
        B, C = np.abs(real.B) + F @ J, np.abs(real.C) + L @ G
    if real.E is not None:
        return equilibrate_pencil(A, real.E)
    d = balance_states(A, B, C)
    return 1 / d, d


def _with_even_channels(real: Realization) -> Realization:
    d = np.ones(real.k)
    fed, feeds = np.abs(real.G).max(axis=1, initial=0), np.abs(real.F).max(axis=0, initial=0)
    looped = (fed > 0) & (feeds > 0)
    d[looped] = power_of_two(np.sqrt(fed[looped] / feeds[looped]))
    ones = np.ones(real.n)
    even = real.but(F=scaled(real.F, ones, d), G=scaled(real.G, 1 / d, ones))
    return even.but(H=scaled(real.H, 1 / d, d), J=real.J / d[:, None], L=real.L * d)


def without_idle_channels(real: Realization) -> Realization:
    """Drop the channels that nothing feeds, or that feed nothing."""
    while True:
        fed = count_nonzero(real.G, 1) + count_nonzero(real.H, 1) + count_nonzero(real.J, 1)
        feeds = count_nonzero(real.F, 0) + count_nonzero(real.H, 0) + count_nonzero(real.L, 0)
        if (live := (fed > 0) & (feeds > 0)).all():
            return real
        real = real.only_channels(np.flatnonzero(live))


def with_fewest_channels(real: Realization) -> Realization:
    """The same dense system with as many channels for each delay as its rank needs."""
    real = _merge_dependent_sources(without_idle_channels(real))
    return _merge_dependent_sources(real.dual()).dual()


def _merge_dependent_sources(real: Realization) -> Realization:
    sources = np.hstack([real.G, real.H, real.J])
    kept, mixes = [], []
    for group in real.groups:
        rows, T = row_basis(sources[group])
        kept.append(group[rows])
        mixes.append(identity(real.k)[:, group] @ T)
    if sum(map(len, kept)) == real.k:
        return real
    chosen = np.concatenate(kept)
    return real.with_channels(identity(real.k)[chosen], np.hstack(mixes), real.lags[chosen])


def with_channels_closed(real: Realization, closed: Array) -> Realization:
    """Set the delay of the masked channels of a dense system to zero."""
    if not closed.any():
        return real
    ordered = real.only_channels(np.argsort(closed, kind="stable"))
    rest = real.only_channels(np.flatnonzero(~closed))
    return rest.reclosed(close_last(ordered.opened(), int(closed.sum())))


def without_mass(real: Realization) -> tuple[Realization, list[Array]]:
    """A dense system without E, and the coefficients of s, s^2, ... that are left over."""
    if real.E is None:
        return real, []
    if not has_invertible_mass(real):  # a spare channel could carry a derivative that cancels
        real = with_fewest_channels(real)
    opened = real.opened()
    A, B, C, (constant, *higher) = proper_and_polynomial(opened.mass, opened.A, opened.B, opened.C)
    p, m = real.D.shape
    if any(term[p:].any() or term[:, m:].any() for term in higher):
        raise UnsupportedError(
            "the model differentiates a delayed signal (through an improper factor, or an E of "
            "index two or more), which is not supported here; give the derivative a low-pass filter"
        )
    proper = real.reclosed(Realization.of(A, B, C, opened.D + constant))
    return proper, [term[:p, :m] for term in higher]


def has_invertible_mass(real: Realization) -> bool:
    """Whether a dense system's E is invertible."""
    return real.E is None or is_invertible(real.E)


@remembered
def _simplified(real: Realization) -> tuple[Realization, list[Array]]:
    real = real.stored(sparse=False)
    if real.rate == 0:
        real = with_channels_closed(real, real.lags == 0)
    proper, higher = without_mass(real)
    even = well_scaled(proper)
    return well_scaled(with_fewest_channels(even)) if even.k else even, higher


def simplified(real: Realization, purpose: str) -> tuple[Realization, list[Array]]:
    """The dense, well scaled form without E or spare channels, and its polynomial remainder."""
    real.require_dense_size(purpose)
    return _simplified(real)


def with_derivatives(real: Realization, terms: list[Array]) -> Realization:
    """A dense delay-free system plus terms[0] s + terms[1] s^2 + ..., through a singular E."""
    if not terms:
        return real
    m, n = real.D.shape[1], real.n
    size = (len(terms) + 1) * m
    A = block([[real.A, zeros(n, size)], [zeros(size, n), np.eye(size)]])
    E = block([[real.mass, zeros(n, size)], [zeros(size, n), np.eye(size, k=-m)]])
    B, C = np.vstack([real.B, -np.eye(size, m)]), np.hstack([real.C, 0 * real.D, *terms])
    return real.with_dynamics(A, B, C, real.D).but(E=E)
