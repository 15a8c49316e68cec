"""Moving the delays that lie on no loop to the inputs."""

from dataclasses import dataclass

import numpy as np

from ...errors import UnsupportedError
from ...numerics.linalg.matrices import Array, paths
from ..base.dead_time import dead_time, delayed
from ..base.form import Realization
from ..base.wiring import close, side_by_side
from ..hidden.minimal import minimal
from ..rational.ratio_of_sums import delay_sum
from ..standard.simplify import connected_part

_MOST_COPIES = 200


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
