"""Moving delays to the inputs: one that all paths share, and those that lie on no loop."""

from dataclasses import dataclass

import numpy as np

from ...errors import UnsupportedError
from ...numerics.linalg.matrices import Array, distinct, paths
from ..base.dead_time import DeadTime, dead_time, delayed
from ..base.form import Realization
from ..base.wiring import close, close_last, side_by_side
from ..hidden.minimal import minimal
from ..rational.ratio_of_sums import delay_sum
from ..standard.simplify import connected_part

_MOST_COPIES = 200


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


@dataclass(frozen=True)
class Unrolled:
    """A `core` without delays. Its input i is the system's input `sources[i]`, `inputs[i]` later.

    Its outputs are delayed by `outputs`.
    """

    core: Realization
    sources: Array
    inputs: Array
    outputs: Array

    def around(self, core: Realization, count: int) -> Realization:
        """The system with these delays round another core, and `count` inputs."""
        return delayed(core, self.inputs, self.outputs).with_inputs(np.eye(count)[self.sources])


def unrolled(system: Realization) -> Unrolled | None:
    """That of a dense system; None if a delay lies on a loop."""
    split, m = dead_time(system), system.D.shape[1]
    core = split.core.replace(tau=np.zeros(0))
    if core.k == 0:
        return Unrolled(core, np.arange(m), split.inputs, split.outputs)
    if (shifts := _shifts(core)) is None:
        return None
    whole = connected_part(_copies(core, shifts))
    used = np.flatnonzero(whole.B.any(axis=0) | whole.D.any(axis=0))
    whole = whole.with_inputs(np.eye(m * len(shifts))[:, used])
    delays = [delay_sum(shifts[i // m], split.inputs[i % m]) for i in used]
    # Copies of one mode must be merged, or those that are not stable would be hidden.
    return Unrolled(
        minimal(whole) if whole.n > core.n else whole, used % m, np.array(delays), split.outputs
    )


def _shifts(system: Realization) -> list[float] | None:
    """The total delay from each channel to the outputs, along every path; None for a loop."""
    through = 1.0 * paths((system.A != 0) | (system.mass != 0))
    feeds = (np.abs(system.G) @ through @ np.abs(system.F) + np.abs(system.H)) > 0
    if np.diag(1.0 * feeds @ paths(feeds)).any():
        return None
    seen = (np.abs(system.C) @ through @ np.abs(system.F) + np.abs(system.L)).any(axis=0)
    shifts, waiting = {0.0}, {(int(i), 0.0) for i in np.flatnonzero(seen)}
    while waiting:
        later = {(i, delay_sum(shift, system.delays[i])) for i, shift in waiting}
        shifts |= {shift for _, shift in later}
        if len(shifts) > _MOST_COPIES:
            raise UnsupportedError(
                f"the delays of this model add up in over {_MOST_COPIES} ways; convert it with "
                "sys.to_ss(order) first"
            )
        waiting = {(int(j), shift) for i, shift in later for j in np.flatnonzero(feeds[i])}
    return sorted(shifts)


def _copies(system: Realization, shifts: list[float]) -> Realization:
    """One copy for each shift in time, with a u of its own. Its w is the z of an earlier copy."""
    (p, m), k, count = system.D.shape, system.k, len(shifts)
    gain = np.zeros((count, m + k, count, p + k))
    for now, shift in enumerate(shifts):
        for i, delay in enumerate(system.delays):
            if (then := delay_sum(shift, delay)) in shifts:
                gain[now, m + i, shifts.index(then), p + i] = 1
    whole = close(
        side_by_side([system.delay_free_part()] * count), gain.reshape(count * (m + k), -1)
    )
    return whole.with_inputs(np.kron(np.eye(count), np.eye(m + k, m))).with_outputs(
        np.eye(p, count * (p + k))
    )
