"""Taking out the delay that all paths through a system share, wherever it lies on each."""

import numpy as np

from ...numerics.linalg.matrices import Array, distinct, paths
from ..base.dead_time import DeadTime, dead_time, delayed
from ..base.form import Realization
from ..base.wiring import close_last
from ..rational.ratio_of_sums import delay_sum


def retimed(real: Realization) -> DeadTime:
    """`dead_time`, with the delay that all paths of its core share moved to the outputs."""
    split = dead_time(real)
    core, shared = _without_shared_delay(split.core)
    if not shared:
        return split
    return dead_time(split.around(delayed(core, np.zeros(1), np.full(len(core.D), shared))))


def with_plain_core(real: Realization) -> Realization:
    """A product of rational blocks with its dead time at the ends; any other system as it is."""
    if real.fractional or not dead_time(real).core.k or (split := retimed(real)).core.k:
        return real
    return split.around(split.core)


def _without_shared_delay(real: Realization) -> tuple[Realization, float]:
    """A system whose quickest path has no delay, and the delay that was taken out of it.

    Each signal gets a clock that starts when the input first reaches it. A link from a later
    signal to an earlier one is then delayed by the difference, so every loop keeps its delay.
    """
    if not real.k or real.rate or not real.affordable:
        return real, 0.0
    full = real.stored(sparse=False)
    opened, n, p = full.opened(), real.n, len(real.D)
    M = np.block([[opened.A, opened.B], [opened.C, opened.D]])
    sources, targets = _arrivals(full, M != 0)
    if (shared := targets[n : n + p].min()) == 0:
        return real, 0.0
    targets[n : n + p] = shared
    (starts, columns), (ends, rows) = (
        np.unique(t, return_inverse=True) for t in (sources, targets)
    )
    gaps = np.array([[delay_sum(start, -end) for start in starts] for end in ends])
    lags = gaps[np.ix_(rows, columns)] * (M != 0)
    return close_last(_with_delayed_links(opened, M, lags), real.k), float(shared)


def _arrivals(real: Realization, links: Array) -> tuple[Array, Array]:
    """When the input first reaches (x, u, w), and (x', y, z). What it never reaches comes last."""
    n, (p, m) = real.n, real.D.shape
    if real.E is not None:  # an equation may then hold for any of its states
        joined = links[:n, :n] | (real.E != 0)
        links[:n, :n] = joined | joined.T
    links[:n] = 1.0 * paths(links[:n, :n]) @ links[:n] > 0  # so that few rounds are needed
    targets = np.full(len(links), np.inf)

    def sources() -> Array:
        return np.concatenate([targets[:n], np.zeros(m), targets[n + p :] + real.lags])

    while ((first := np.where(links, sources(), np.inf).min(axis=1)) < targets).any():
        targets = np.minimum(targets, first)
    targets = np.minimum(targets, targets[np.isfinite(targets)].max(initial=0))
    return sources(), targets


def _with_delayed_links(like: Realization, M: Array, lags: Array) -> Realization:
    """The system matrix M with a delay on each entry: a channel for each source and delay."""
    channels = sorted({(lags[i, j], j) for i, j in np.argwhere(lags > 0)})
    own, sources = np.reshape(channels, (-1, 2)).T
    picked, n = sources.astype(int), like.n
    into, out_of, now = (
        np.eye(M.shape[1])[picked],
        M[:, picked] * (lags[:, picked] == own),
        M * (lags <= 0),
    )
    undelayed = like.but(A=now[:n, :n], B=now[:n, n:], C=now[n:, :n], D=now[n:, n:])
    return undelayed.but(
        F=out_of[:n],
        L=out_of[n:],
        G=into[:, :n],
        J=into[:, n:],
        H=np.zeros((len(own), len(own))),
        lags=own,
        tau=distinct(own),
    )
