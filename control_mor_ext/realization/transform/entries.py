"""A system entry by entry: taking entries out, joining blocks, and a dead time for each entry."""

from collections.abc import Sequence

import numpy as np

from ...numerics.linalg.matrices import Array, block_diagonal, distinct
from ..base.dead_time import delayed
from ..base.form import Realization
from ..base.wiring import side_by_side
from ..hidden.minimal import minimal
from ..poles.stability import known_stability
from ..standard.simplify import connected_part

# Two rows of delays differ by a constant if they do so to this fraction.
_SAME_DELAY = 1e-14


def entries(system: Realization, rows: Sequence[int], columns: Sequence[int]) -> Realization:
    """Some outputs and inputs, with only the states and delays that lie between them."""
    p, m = system.D.shape
    part = system.with_outputs(np.eye(p)[list(rows)]).with_inputs(np.eye(m)[:, list(columns)])
    return connected_part(part).with_delays_in_use()


def block_matrix(blocks: list[list[Realization]]) -> Realization:
    """The system whose rows of blocks are these. Their sizes must fit."""
    flat = [block for row in blocks for block in row]
    inputs = np.tile(np.eye(sum(block.D.shape[1] for block in blocks[0])), (len(blocks), 1))
    outputs = block_diagonal([np.tile(np.eye(len(row[0].D)), len(row)) for row in blocks])
    return side_by_side(flat).with_inputs(inputs).with_outputs(outputs)


def with_io_delays(system: Realization, delays: Array) -> Realization:
    """The system with a dead time for each entry. They act on inputs, unless that costs more."""
    by_rows = _row_by_row(system, delays)
    whole = (
        by_rows
        if by_rows.n <= system.n
        else min(by_rows, _row_by_row(system.dual(), delays.T).dual(), key=lambda one: one.n)
    )
    return whole.replace(tau=distinct(np.append(system.tau, whole.tau)))


def _row_by_row(system: Realization, delays: Array) -> Realization:
    """Rows whose delays differ by a constant share one copy of the states."""
    offsets = delays - delays[:, :1]
    alike = np.abs(offsets[:, None] - offsets).max(axis=2) <= _SAME_DELAY * delays.max()
    groups = [
        np.flatnonzero(alike.argmax(axis=1) == first) for first in np.unique(alike.argmax(axis=1))
    ]
    parts = []
    for rows in groups:
        part, inputs = (
            system if len(groups) == 1 else _copy_for(system, rows),
            delays[rows].min(axis=0),
        )
        parts.append([delayed(part, inputs, delays[rows, 0] - inputs[0]).without_idle_channels()])
    return (
        block_matrix(parts)
        .with_outputs(np.eye(len(delays))[:, np.concatenate(groups)])
        .with_delays_in_use()
    )


def _copy_for(system: Realization, rows: Array) -> Realization:
    """A copy must not hide a mode that is not stable, or no controller could stabilise it."""
    part = entries(system, rows.tolist(), range(system.D.shape[1]))
    return minimal(part) if known_stability(part) is False else part
