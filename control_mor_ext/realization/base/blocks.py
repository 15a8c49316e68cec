"""The diagonal blocks of a realization. Its characteristic function is the product of theirs."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ... import limits
from ...numerics.linalg.matrices import Array, Matrix
from .form import Realization, remembered


@dataclass(frozen=True)
class Block:
    """A system without inputs or outputs, and how often it occurs.

    A `damped` one is known to be stable, though rounding hides that in its eigenvalues.
    """

    system: Realization
    copies: int = 1
    damped: bool = False


@remembered
def delayed_blocks(system: Realization) -> list[Block]:
    """The blocks that have a delay on a loop, each kind once."""
    form, silent = system.blocks, system.without_signals().untraced()
    on_loop = np.unique(form.labels[system.n :][system.feedback_channels])
    return distinct_blocks(Block(_block(silent, form.rows, form.members[i])) for i in on_loop)


@remembered
def blocks_without_delays(system: Realization) -> Realization:
    """The other blocks together. What the delays add to them or read from them are signals."""
    if system.k == 0:
        return system
    form, n = system.blocks, system.n
    states = np.flatnonzero(~np.isin(form.labels[:n], form.labels[n:][system.feedback_channels]))
    if system.E is not None:
        return _block(system.without_signals().untraced(), form.rows, states)
    part = system.untraced().only_states(states).with_one_order()
    return part.only_channels(states[:0]) if part.sparse else part.delay_free_part()


def diagonal_blocks(system: Realization) -> list[Realization]:
    """All the blocks that have states."""
    form, silent = system.blocks, system.without_signals().untraced()
    if form.count == 1:
        return [silent]
    return [_block(silent, form.rows, own) for own in form.members if own[0] < system.n]


def _block(system: Realization, rows: Array, unknowns: Array) -> Realization:
    """The block of some states and channels."""
    n = system.n
    states, channels = unknowns[unknowns < n], unknowns[unknowns >= n] - n
    equations = rows[states]
    alpha = system.alpha[states] if isinstance(system.alpha, np.ndarray) else system.alpha
    sparse = system.sparse and len(unknowns) > limits.SMALL_SPARSE
    return system.replace(
        A=_cut(system.A, equations, states, sparse),
        E=None if system.E is None else _cut(system.E, equations, states, sparse),
        F=_cut(system.F, equations, channels, sparse),
        G=_cut(system.G, channels, states, sparse),
        H=_cut(system.H, channels, channels, sparse),
        B=system.B[states],
        C=system.C[:, states],
        J=system.J[channels],
        L=system.L[:, channels],
        delays=system.delays[channels],
        alpha=alpha,
    ).with_one_order()


def _cut(M: Matrix, rows: Array, columns: Array, sparse: bool) -> Matrix:
    if not sp.issparse(M):
        return M[rows[:, None], columns]
    if sparse:
        return M[:, columns][rows]
    if M.format != "csc":
        return _cut(sp.csr_array(M).T, columns, rows, sparse).T
    # SciPy's indexing takes time in proportion to the whole matrix.
    spans = map(slice, M.indptr[columns], M.indptr[columns + 1])
    entries = [(rows[:, None] == M.indices[span]) @ M.data[span] for span in spans]
    return np.reshape(entries, (len(columns), len(rows))).T


def distinct_blocks(blocks: Iterable[Block]) -> list[Block]:
    """Blocks with the same numbers as one."""
    found: dict[tuple[bytes, ...], Block] = {}
    for block in blocks:
        system = block.system
        key = tuple(
            _as_bytes(getattr(system, name)) for name in (*"AFGH", "mass", "delays", "orders")
        )
        first = found.get(key)
        found[key] = replace(first, copies=first.copies + block.copies) if first else block
    return list(found.values())


def _as_bytes(M: Matrix) -> bytes:
    return b"".join(part.tobytes() for part in (sp.find(M) if sp.issparse(M) else [M]))
