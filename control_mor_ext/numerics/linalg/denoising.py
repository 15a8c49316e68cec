"""Chains of integrators that hold rounding errors in place of zeros, as `control.ss` makes them.

Balanced as they are, those errors would pass for slow poles. The same matrix could also be a slow
system in odd units, so the errors are removed only if the zeros or the trace give them away.
"""

import numpy as np

from .linear_systems import solve_refined
from .matrices import EPS, Array, paths, spectral_radius
from .triangular_form import TriangularForm

ROUNDING = 16 * EPS
# Beside a fast enough pole, any other is as small as rounding. Nothing in the numbers then tells a
# lag from a rounded integrator, so one of this rate, which takes days, is taken to be meant.
SLOWEST_MEANT = 1e-6
# The eigenvalues that a multiple one splits into add up to less than this fraction of their size.
TRACELESS = 1e-4
# The powers of a larger matrix cost too much, and may overflow.
_SHORT = 30
# So far above the poles that rounding makes, it changes a response by less than this fraction.
_ABOVE, _SAME = 1e4, 1e-7


def without_noise(A: Array, B: Array, C: Array) -> Array:
    """A, with exact zeros in each irreducible block that is such a chain, or on its diagonal."""
    if not ((A != 0) & (np.abs(A) <= ROUNDING * np.abs(A).max(initial=0))).any():
        return A
    labels, clean = TriangularForm.of(A != 0).labels, A.copy()
    blocks = (labels == label for label in np.flatnonzero(np.bincount(labels) > 1))
    chains = [own for own in blocks if _looks_like_chain(A[np.ix_(own, own)])]
    others = ~np.any([np.zeros(len(A), bool), *chains], axis=0)
    for own in chains:
        block = A[np.ix_(own, own)]
        links = strong_links(block)
        into, out_of = np.hstack([B[own], A[own][:, ~own]]), np.vstack([C[:, own], A[~own][:, own]])
        # A hidden block has no zeros to compare its poles with, so the other poles stand in.
        rate = 0.0 if into.any() and out_of.any() else _typical_rate(A[np.ix_(others, others)])
        whole = links_are_whole(links, block, into, out_of)
        if whole and _is_split_root(block, into, out_of, rate):
            clean[np.ix_(own, own)] = _if_same_response(block, block * links, into, out_of)
    clean = _if_same_response(clean, _without_noisy_diagonal(clean, B, C), B, C)
    return A if np.array_equal(clean, A) else clean


def _looks_like_chain(block: Array) -> bool:
    """Whether every loop of a block runs through an entry that could be rounding."""
    links = strong_links(block)
    return not np.diag(links).any() and TriangularForm.of(links).count == len(block)


def _typical_rate(A: Array) -> float:
    rates = np.abs(np.linalg.eigvals(A))
    return float(np.quantile(rates[rates > 0], 0.5, method="lower")) if rates.any() else 0.0


def _if_same_response(A: Array, clean: Array, B: Array, C: Array) -> Array:
    """`clean`, if it gives the response of A among the zeros and well above the poles; else A."""
    if clean is A:
        return A
    size = np.abs(A).max()
    rate = size * min(max(_rate_of_zeros(A / size, B, C), _ABOVE * spectral_radius(A / size)), 1)
    return clean if respond_alike(A, clean, B, C, np.exp([1.1j]) * rate, _SAME) else A


def respond_alike(A: Array, other: Array, B: Array, C: Array, points: Array, share: float) -> bool:
    """Whether two state matrices give one response at some points, to a share of its terms."""
    shifts, drive = points[:, None, None] * np.eye(len(A)), np.tile(B, (len(points), 1, 1))
    x, z = (solve_refined(shifts - M, drive) for M in (A, other))
    return bool(points.size and (np.abs(C @ (x - z)) <= share * np.abs(C) @ np.abs(x)).all())


def could_be_rounding(rates: Array, fastest: float) -> Array:
    """A mask of the rates that may be what rounding has left of an integrator."""
    return np.asarray(np.abs(rates) <= min(100 * ROUNDING * fastest, SLOWEST_MEANT))


def strong_links(A: Array) -> Array:
    """A mask of the entries that are more than the rounding of the largest."""
    return np.asarray(np.abs(A) > ROUNDING * np.abs(A).max(initial=0))


def links_are_whole(links: Array, A: Array, B: Array, C: Array) -> bool:
    """Whether some entries of A alone tie its states to the inputs and outputs as all of them do.

    Rounding from `control.ss` is never needed for that. Beside a huge entry, such as a stiff
    support, the true ones look like rounding too, but the states fall apart without them.
    """
    if paths(links | links.T).sum() < paths((A != 0) | (A.T != 0)).sum():
        return False
    driven, seen = B.any(axis=1), C.any(axis=0)
    if not (driven.any() and seen.any()):
        return True
    few, every = paths(links), paths(A != 0)
    return bool((few @ driven == every @ driven).all() and (seen @ few == seen @ every).all())


def _without_noisy_diagonal(A: Array, B: Array, C: Array) -> Array:
    """A short chain with nothing but rounding on its diagonal has only its zeros for a scale."""
    size, largest = np.abs(A).max(), np.abs(np.diag(A)).max()
    if len(A) > _SHORT or not 0 < largest <= ROUNDING * size:
        return A
    if TriangularForm.of(A != 0).count < len(A):  # the damping of a stiff spring is no rounding
        return A
    is_noise = largest < 100 * ROUNDING * size * _rate_of_zeros(A / size, B, C)
    return A - np.diag(np.diag(A)) if is_noise else A


def _is_split_root(A: Array, B: Array, C: Array, rate: float) -> bool:
    """Whether the poles add up to zero, or are mere rounding beside the zeros or a `rate`."""
    size = np.abs(A).max()
    radius = spectral_radius(A / size)
    traceless = np.diag(A).any() and abs(np.trace(A)) / size < TRACELESS * radius
    scale = max(_rate_of_zeros(A / size, B, C), min(rate / size, 1))
    return bool(traceless or radius < (100 * ROUNDING) ** (1 / len(A)) * scale)


def _rate_of_zeros(A: Array, B: Array, C: Array) -> float:
    """How fast the Markov parameters grow, up to a rate of one. Each entry has its own unit."""
    markov = np.zeros((len(A), len(C) * B.shape[1]))
    for i in range(len(A)):
        markov[i], B = np.abs(C @ B).ravel(), A @ B
    first = (markov > 0).argmax(axis=0)
    steps, start = np.arange(len(A))[:, None] - first, np.take_along_axis(markov, first[None], 0)
    later = (steps > 0) & (markov > 0)
    growth = np.divide(markov, start, out=np.zeros_like(markov), where=later)
    return float(min((growth ** (1 / np.maximum(steps, 1))).max(initial=0), 1))
