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

# Two rows of delays differ by a constant if they do so to this share.
_SAME_DELAY = 1e-14


def entries(real: Realization, rows: Sequence[int], columns: Sequence[int]) -> Realization:
    """Some outputs and inputs, with only the states and delays that lie between them."""
    p, m = real.D.shape
    part = real.with_outputs(np.eye(p)[list(rows)]).with_inputs(np.eye(m)[:, list(columns)])
    return connected_part(part).with_delays_in_use()


def block_matrix(blocks: list[list[Realization]]) -> Realization:
    """The system whose rows of blocks are these. Their sizes must fit."""
    flat = [block for row in blocks for block in row]
    inputs = np.tile(np.eye(sum(block.D.shape[1] for block in blocks[0])), (len(blocks), 1))
    outputs = block_diagonal([np.tile(np.eye(len(row[0].D)), len(row)) for row in blocks])
    return side_by_side(flat).with_inputs(inputs).with_outputs(outputs)


def with_io_delays(real: Realization, lags: Array) -> Realization:
    """The system with a dead time for each entry. They act on inputs, unless that costs more."""
    by_rows = _row_by_row(real, lags)
    whole = (
        by_rows
        if by_rows.n <= real.n
        else min(by_rows, _row_by_row(real.dual(), lags.T).dual(), key=lambda one: one.n)
    )
    return whole.but(tau=distinct(np.append(real.tau, whole.tau)))


def _row_by_row(real: Realization, lags: Array) -> Realization:
    """Rows whose delays differ by a constant share one copy of the states."""
    offsets = lags - lags[:, :1]
    alike = np.abs(offsets[:, None] - offsets).max(axis=2) <= _SAME_DELAY * lags.max()
    groups = [
        np.flatnonzero(alike.argmax(axis=1) == first) for first in np.unique(alike.argmax(axis=1))
    ]
    parts = []
    for rows in groups:
        part, inputs = real if len(groups) == 1 else _copy_for(real, rows), lags[rows].min(axis=0)
        parts.append([delayed(part, inputs, lags[rows, 0] - inputs[0]).without_idle_channels()])
    return (
        block_matrix(parts)
        .with_outputs(np.eye(len(lags))[:, np.concatenate(groups)])
        .with_delays_in_use()
    )


def _copy_for(real: Realization, rows: Array) -> Realization:
    """A copy must not hide a mode that is not stable, or no controller could stabilise it."""
    part = entries(real, rows.tolist(), range(real.D.shape[1]))
    return minimal(part) if known_stability(part) is False else part
