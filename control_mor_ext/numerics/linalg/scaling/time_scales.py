"""Parting the very fast states of a matrix from the others, by Chang's transformation.

An orthogonal step spreads the rounding of the largest entry over all the others, so a stiff support
would wipe out the slow modes. Here the fast states follow the slow ones as x_f = L x_s, with

    L (A_ss + A_sf L) = A_fs + A_ff L,

and each part keeps the accuracy of its own entries.
"""

from contextlib import suppress

import numpy as np

from ..matrices import EPS, Array, spectral_radius
from .denoising import links_are_whole, strong_links
from .equilibration import solve_equilibrated

# Over a smaller range of rates, an orthogonal step leaves the slow modes nine digits.
_RANGE = 1e7
# Each iteration gains the digits of the gap between the fast rates and the slow ones.
_GAP = 1e3
_ITERATIONS = 8


def fast_states(A: Array, B: Array, C: Array) -> Array:
    """A mask of the states above the highest gap in their rates; none if there is no gap.

    The slow states must have a loop among them, and rounding in place of a zero makes none.
    """
    if len(A) < 3:
        return np.zeros(len(A), bool)
    if (fast := _fast_by_rates(A)).any() and links_are_whole(links := strong_links(A), A, B, C):
        return _fast_by_rates(A * links)
    return fast


def _fast_by_rates(A: Array) -> Array:
    """A state's rate is that of its shortest loops, which does not depend on the units."""
    roots = np.sqrt(np.abs(A))
    loops = roots * roots.T
    # A partner that settles faster than the loop turns it into a slow lag.
    damped = np.divide(loops, np.maximum(loops, np.diag(loops)), out=0 * loops, where=loops > 0)
    fast = above_highest_gap(rates := (loops * damped).max(axis=1, initial=0), _GAP)
    if not fast.any() or rates.max() <= _RANGE * rates[rates > 0].min():
        return np.zeros(len(A), bool)
    has_loop = np.triu(loops, 1)[np.ix_(~fast, ~fast)].any()
    return fast & (has_loop and _rest_is_slower(A, fast, rates[fast].min() / np.sqrt(_GAP)))


def _rest_is_slower(A: Array, fast: Array, rate: float) -> bool:
    """Whether no longer loop makes the other states fast, as in a companion matrix."""
    s, f = np.flatnonzero(~fast), np.flatnonzero(fast)
    try:
        follow = solve_equilibrated(rate * np.eye(len(f)) - A[np.ix_(f, f)], A[np.ix_(f, s)])
        return bool(spectral_radius(A[np.ix_(s, s)] + A[np.ix_(s, f)] @ follow) < rate)
    except np.linalg.LinAlgError:
        return False


def above_highest_gap(values: Array, factor: float) -> Array:
    """A mask of the values above the highest gap of more than a factor; none if there is none."""
    ranked = np.unique(values[values > 0])
    gaps = np.flatnonzero(ranked[1:] > factor * ranked[:-1])
    return values > (ranked[gaps[-1]] if len(gaps) else np.inf)


def decoupled_time_scales(A: Array, fast: Array) -> tuple[Array, Array, Array] | None:
    """W, V and W' A V, which is block diagonal; None if the states do not part so."""
    s, f = np.flatnonzero(~fast), np.flatnonzero(fast)
    ss, sf, fs, ff = (A[np.ix_(rows, columns)] for rows in (s, f) for columns in (s, f))
    L, K = np.zeros_like(fs), np.zeros_like(sf)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            before, L = (L, K), solve_equilibrated(ff, L @ (ss + sf @ L) - fs)
            slow, quick = ss + sf @ L, ff - L @ sf
            K = solve_equilibrated(quick.T, (sf + slow @ K).T).T
            if _has_settled(before[0], L) and _has_settled(before[1].T, K.T):
                one = np.eye(len(A))
                V, W = one[:, s] + one[:, f] @ L, one[:, f] - one[:, s] @ L.T
                left, right = np.hstack([one[:, s] - W @ K.T, W]), np.hstack([V, one[:, f] + V @ K])
                return left, right, np.block([[slow, 0 * sf], [0 * fs, quick]])
    return None


def _has_settled(before: Array, after: Array) -> bool:
    changes, sizes = (np.abs(M).max(axis=1) for M in (after - before, after))
    return bool(np.all(changes <= 16 * EPS * sizes))
