"""The small systems that the poles of a model come from.

They are its diagonal blocks. Its characteristic function is the product of theirs.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ... import limits
from ...numerics.functions.determinant import Determinant
from ...numerics.linalg.block_forms import decoupled
from ...numerics.linalg.matrices import Array, Matrix, zeros
from ..base.form import Prepared, Realization, remembered
from ..standard.simplify import dynamics, simplified, with_all_modes, with_channels_closed
from ..standard.stiffness import by_time_scale, is_damped

# A mode slower than this fraction of its network would lose half its digits in decoupling.
_TOO_SLOW = 1e-8


@dataclass(frozen=True)
class Block:
    """A system whose inputs and outputs do not count, and how often it occurs.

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
    part = part.only_channels(states[:0]) if part.sparse else part.delay_free_part()
    return Prepared.declared(part) if isinstance(system, Prepared) and part.n == n else part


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


@remembered
def parts(system: Realization) -> list[Block]:
    """Dense, well scaled systems without E, whose poles together are those of a model.

    One with delays is irreducible. The blocks without are together, by time scale.
    """
    if _is_one_part(system):
        return [Block(system)]
    plain, found = blocks_without_delays(system), list[Block]()
    if plain.n:
        slow, *fast = _by_time_scale(plain)
        found += [Block(slow), *map(_fast_block, fast)]
    for block in delayed_blocks(system) if system.k else ():
        found += [replace(one, copies=one.copies * block.copies) for one in _pieces(block.system)]
    return distinct_blocks(found)


def _is_one_part(system: Realization) -> bool:
    """Whether a prepared model cannot fall apart, so that it need not be prepared again."""
    if not isinstance(system, Prepared) or system.fractional or system.rate or not system.n:
        return False
    whole = system.k == 0 or (system.blocks.count == 1 and system.n <= limits.COUPLED_NETWORK)
    return whole and by_time_scale(system) is None


def doubtful_parts(system: Realization) -> list[Block]:
    """The `parts` that are not already known to be stable."""
    return [part for part in parts(system) if not part.damped]


def _fast_block(fast: Realization) -> Block:
    return Block(fast, damped=not fast.fractional and is_damped(fast))


def delay_loops(system: Realization) -> list[Realization]:
    """The parts that have delays."""
    return [part.system for part in parts(system) if part.system.k] if system.k else []


def _by_time_scale(system: Realization) -> Sequence[Realization]:
    system = system.replace(rate=0.0) if system.rate else system
    if (
        system.n == system.k == 1 and system.E is None and system.delays.all()
    ):  # nothing to simplify
        return [system.stored(sparse=False)]
    return [dynamics(system)] if system.fractional else with_all_modes(system)


def _simple(system: Realization) -> Realization:
    if system.k or system.fractional:
        return _by_time_scale(system)[0]
    return simplified(system, "finding the poles")[0]


def _pieces(block: Realization) -> list[Block]:
    """A simplified block, which may have fallen apart further."""
    simple, *fast = _by_time_scale(block)
    simple = _decoupled(simple) or simple
    if simple.blocks.count == 1:
        return [Block(simple), *map(_fast_block, fast)]
    pieces = distinct_blocks(map(Block, diagonal_blocks(simple)))
    loops = [piece for piece in delayed_blocks(simple) if piece.system.n == 0]
    found = [Block(_simple(piece.system), piece.copies) for piece in pieces + loops]
    return found + list(map(_fast_block, fast))


def _decoupled(block: Realization) -> Realization | None:
    """A network of like parts in the coordinates of its modes; None if it is no such network."""
    if block.n <= limits.COUPLED_NETWORK or block.k < block.n / 4 or block.mixed or block.H.any():
        return None
    delays, n = np.unique(block.delays), block.n
    matrices = [block.A, *(block.F[:, own] @ block.G[own] for own in block.groups)]
    if (turned := decoupled(matrices)) is None:
        return None
    k, F = n * len(delays), np.hstack(turned[1:])
    modal = block.replace(A=turned[0], F=F, G=np.tile(np.eye(n), (len(delays), 1)), H=zeros(k, k))
    modal = modal.replace(J=zeros(k, 0), L=zeros(0, k), delays=np.repeat(delays, n))
    rates, labels = np.abs(np.hstack(turned)).max(axis=1), modal.blocks.labels[:n]
    slowest = np.bincount(labels, rates)[labels].min()
    stiff = slowest < _TOO_SLOW * rates.max() and not (slowest == 0 and has_pole_at_dc(block))
    return None if stiff or np.ptp(labels) == 0 else modal.without_idle_channels()


@remembered
def feedback_part(system: Realization) -> Realization:
    """A dense system with only the channels that lie on a loop; the others move no pole."""
    system = with_channels_closed(system, system.delays == 0)
    return system.only_channels(np.flatnonzero(system.feedback_channels)) if system.k else system


def characteristic_part(system: Realization) -> Realization:
    """The `feedback_part` of the simplified system: all that its poles depend on."""
    return feedback_part(_simple(system))


@remembered
def determinant(system: Realization) -> Determinant:
    """The characteristic function of a dense system."""
    matrices = system.mass, system.A, system.F, system.G, system.H
    return Determinant(*matrices, system.delays, system.orders)


@remembered
def has_pole_at_dc(system: Realization) -> bool:
    """Whether K of a dense system is singular at zero frequency, to the rounding of its entries."""
    f = determinant(system)
    return bool((f.at_log_z if system.discrete else f.at)(np.zeros(1, complex)).noise >= 1)
