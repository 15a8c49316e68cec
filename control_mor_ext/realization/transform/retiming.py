"""Taking out the delay that all paths through a system share, wherever it lies on each."""

import numpy as np

from ...numerics.linalg.matrices import Array, distinct, paths
from ..base.dead_time import DeadTime, dead_time, delayed
from ..base.form import Realization
from ..base.wiring import close_last
from ..rational.ratio_of_sums import delay_sum


def retimed(system: Realization) -> DeadTime:
    """`dead_time`, with the delay that all paths of its core share moved to the outputs."""
    split = dead_time(system)
    core, shared = _without_shared_delay(split.core)
    if not shared:
        return split
    return dead_time(split.around(delayed(core, np.zeros(1), np.full(len(core.D), shared))))


def with_plain_core(system: Realization) -> Realization:
    """A product of rational blocks with its dead time at the ends; any other system as it is."""
    if system.fractional or not dead_time(system).core.k or (split := retimed(system)).core.k:
        return system
    return split.around(split.core)


def _without_shared_delay(system: Realization) -> tuple[Realization, float]:
    """A system whose quickest path has no delay, and the delay that was taken out of it.

    Each signal gets a clock that starts when the input first reaches it. A link from a later
    signal to an earlier one is then delayed by the difference, so every loop keeps its delay.
    """
    if not system.k or system.rate or not system.affordable:
        return system, 0.0
    full = system.stored(sparse=False)
    delay_free, n, p = full.delay_free_part(), system.n, len(system.D)
    M = np.block([[delay_free.A, delay_free.B], [delay_free.C, delay_free.D]])
    sources, targets = _arrivals(full, M != 0)
    if (shared := targets[n : n + p].min()) == 0:
        return system, 0.0
    targets[n : n + p] = shared
    (starts, columns), (ends, rows) = (
        np.unique(t, return_inverse=True) for t in (sources, targets)
    )
    gaps = np.array([[delay_sum(start, -end) for start in starts] for end in ends])
    delays = gaps[np.ix_(rows, columns)] * (M != 0)
    return close_last(_with_delayed_links(delay_free, M, delays), system.k), float(shared)


def _arrivals(system: Realization, links: Array) -> tuple[Array, Array]:
    """When the input first reaches (x, u, w), and (x', y, z). What it never reaches comes last."""
    n, (p, m) = system.n, system.D.shape
    if system.E is not None:  # an equation may then hold for any of its states
        joined = links[:n, :n] | (system.E != 0)
        links[:n, :n] = joined | joined.T
    links[:n] = 1.0 * paths(links[:n, :n]) @ links[:n] > 0  # so that few rounds are needed
    targets = np.full(len(links), np.inf)

    def sources() -> Array:
        return np.concatenate([targets[:n], np.zeros(m), targets[n + p :] + system.delays])

    while ((first := np.where(links, sources(), np.inf).min(axis=1)) < targets).any():
        targets = np.minimum(targets, first)
    targets = np.minimum(targets, targets[np.isfinite(targets)].max(initial=0))
    return sources(), targets


def _with_delayed_links(like: Realization, M: Array, delays: Array) -> Realization:
    """The system matrix M with a delay on each entry: a channel for each source and delay."""
    channels = sorted({(delays[i, j], j) for i, j in np.argwhere(delays > 0)})
    own, sources = np.reshape(channels, (-1, 2)).T
    picked, n = sources.astype(int), like.n
    into, out_of, now = (
        np.eye(M.shape[1])[picked],
        M[:, picked] * (delays[:, picked] == own),
        M * (delays <= 0),
    )
    undelayed = like.replace(A=now[:n, :n], B=now[:n, n:], C=now[n:, :n], D=now[n:, n:])
    return undelayed.replace(
        F=out_of[:n],
        L=out_of[n:],
        G=into[:, :n],
        J=into[:, n:],
        H=np.zeros((len(own), len(own))),
        delays=own,
        tau=distinct(own),
    )
