"""The prepared form of a model: dense and well scaled, without E, and with few channels.

Where all poles of a discrete block lie near z = 1, it is also made triangular. In companion form
A - I has entries of size one, however slow the block is, and no scaling shrinks them. Along a chain
of such blocks, rounding would grow by decades at each link.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ... import limits
from ...errors import UnsupportedError
from ...numerics.equations.pencil import proper_and_polynomial
from ...numerics.linalg.equilibration import balance_states, is_invertible, row_basis
from ...numerics.linalg.matrices import (
    Array,
    block,
    count_nonzero,
    identity,
    norm2,
    spectral_radius,
)
from ...numerics.linalg.spectrum import BOUNDARY, exact_integrators, schur_eigenvalues, sides
from ...numerics.linalg.triangular_form import TriangularForm, schur
from ..base.derivatives import Derivatives, polynomial, separated
from ..base.form import Origin, Prepared, Realization, remembered
from ..base.lifting import unlifted
from ..base.wiring import close_last
from .scaling import in_natural_units, well_scaled
from .stiffness import (
    by_time_scale,
    has_no_growth,
    is_negligible,
    turns_too_fast,
    with_time_scales_apart,
)

# A block is worth a change if A - I is so many times larger than its eigenvalues.
_WORTH_A_CHANGE = 10


def with_triangular_blocks(system: Realization) -> Realization:
    """A dense system without E in which each such block of A is triangular, by itself."""
    if not system.discrete or system.n < 2:
        return system
    one, none = np.eye(system.n), np.zeros((system.n, 0))
    d = balance_states(np.abs(system.A - one), none, none.T)
    even = system.rescaled(1 / d, d)
    # A slow loop round some blocks has weak links once it is balanced, and does not join them.
    V, forms = one.copy(), []
    for own in TriangularForm.of(np.abs(even.A) > 1 / _WORTH_A_CHANGE).members:
        square = np.ix_(own, own)
        if 1 < len(own) <= limits.TINY and (form := _triangular(even.A[square])):
            V[square] = form[1]
            forms.append((square, form[0]))
    if not forms:
        return system
    A = V.T @ even.A @ V
    for square, T in forms:
        A[square] = T
    return even.project(V, V, True, A)


def _triangular(block: Array) -> tuple[Array, Array] | None:
    """T = V' block V, and the orthogonal V; None if that is of no use."""
    shifted = block - np.eye(len(block))
    if norm2(shifted) < _WORTH_A_CHANGE * spectral_radius(shifted):
        return None
    exact, U = exact_integrators(block, 1.0, norm2(block))
    T, Z = schur(exact)
    # Scaling would part other repeated poles on the boundary, as rounding has split them.
    if (schur_eigenvalues(T)[sides(T, True) == BOUNDARY] != 1).any():
        return None
    return T, U @ Z


def connected_part(system: Realization) -> Realization:
    """Only the states and channels that lie on a path from an input to an output."""
    # Whichever state an equation belongs to, a regular block-triangular pencil has regular blocks.
    A = system.A if system.E is None else abs(system.A) + abs(system.E)
    ends = [
        np.abs(M).sum(axis=1, keepdims=True) for M in (system.B, system.J, system.C.T, system.L.T)
    ]
    links = [
        [A, system.F, ends[0]],
        [system.G, system.H, ends[1]],
        [ends[2].T, ends[3].T, np.eye(1)],
    ]
    labels = TriangularForm.of(block(links, system.sparse) != 0).labels
    states, channels = (
        np.flatnonzero(part) for part in np.split(labels[:-1] == labels[-1], [system.n])
    )
    if len(states) + len(channels) == system.n + system.k:
        return system
    return system.only_channels(channels).only_states(states)


def with_fewest_channels(system: Realization) -> Realization:
    """The same dense system with as many channels for each delay as its rank needs."""
    system = _merge_dependent_sources(system.without_idle_channels())
    return _merge_dependent_sources(system.dual()).dual()


def _merge_dependent_sources(system: Realization) -> Realization:
    """Channels of different blocks are merged only if that ties no blocks together."""
    merged = _merged_within(system, system.groups)
    if merged is system or _state_blocks(merged) >= _state_blocks(system):
        return merged
    labels = system.blocks.labels[system.n :]
    groups = [
        own[labels[own] == label] for own in system.groups for label in np.unique(labels[own])
    ]
    return _merged_within(system, groups)


def _state_blocks(system: Realization) -> int:
    return len(np.unique(system.blocks.labels[: system.n]))


def _merged_within(system: Realization, groups: list[Array]) -> Realization:
    sources = np.hstack([system.G, system.H, system.J])
    kept, mixes, same = [], [], identity(system.k)
    for group in groups:
        rows, T = row_basis(sources[group])
        kept.append(group[rows])
        mixes.append(same[:, group] @ T)
    if sum(map(len, kept)) == system.k:
        return system
    chosen = np.concatenate(kept)
    return system.with_channels(same[chosen], np.hstack(mixes), system.delays[chosen])


def with_channels_closed(system: Realization, closed: Array) -> Realization:
    """Set the delay of the masked channels of a dense system to zero."""
    if not closed.any():
        return system
    ordered = system.only_channels(np.argsort(closed, kind="stable"))
    rest = system.only_channels(np.flatnonzero(~closed))
    return rest.with_delay_free_part(close_last(ordered.delay_free_part(), int(closed.sum())))


def without_mass(system: Realization) -> tuple[Realization, Derivatives]:
    """A dense system without E, and the improper part that is left over."""
    if system.E is None:
        return system, {}
    system = system.with_one_order()
    if not has_invertible_mass(system):  # a spare channel could carry a derivative that cancels
        system = with_fewest_channels(in_natural_units(system))
        # Orthogonal steps would blur exact zeros: those of integrators, and those of long chains.
        if system.mixed or unlifted(system).n < system.n or _is_typed(system):
            return _separated(unlifted(system), None if system.mixed else system.power)
    delay_free = system.delay_free_part()
    A, B, C, (constant, *polynomial_part) = proper_and_polynomial(
        delay_free.mass, delay_free.A, delay_free.B, delay_free.C
    )
    p, m = system.D.shape
    if any(term[p:].any() or term[:, m:].any() for term in polynomial_part):
        return _separated(system, system.power)
    proper = system.with_delay_free_part(
        Realization.of(A, B, C, delay_free.D + constant, alpha=system.alpha)
    )
    proper = proper.replace(origin=_origin_without_mass(system))
    return proper, polynomial([term[:p, :m] for term in polynomial_part], system.lowest_order)


def _origin_without_mass(system: Realization) -> Origin | None:
    if system.origin is None:
        return None
    one = np.eye(system.n)
    _, W, V, _ = proper_and_polynomial(system.mass, system.A, one, one)
    return system.origin.through(W.T, V)


def _separated(system: Realization, step: float | None) -> tuple[Realization, Derivatives]:
    """`separated`. The states of a small traced system are followed as more inputs and outputs."""
    proper, polynomial_part = separated(system, step)
    if system.origin and system.n <= limits.TINY:
        (p, m), one = system.D.shape, np.eye(system.n)
        inputs, outputs = np.eye(m, m + system.n), np.eye(p + system.n, p)
        wide = system.with_inputs(inputs).with_outputs(outputs)
        wide = wide.replace(B=np.hstack([system.B, one]), C=np.vstack([system.C, one]))
        with suppress(UnsupportedError):
            if (probed := separated(wide, step)[0]).n == proper.n:
                origin = system.origin.through(probed.B[:, m:].T, probed.C[p:])
                return probed.with_inputs(inputs.T).with_outputs(outputs.T).replace(
                    origin=origin
                ), polynomial_part
    return proper, polynomial_part


def _is_typed(system: Realization) -> bool:
    """Whether a system is small, with at most one derivative in each equation and of each state."""
    return system.n <= limits.TINY and all(
        count_nonzero(system.E, axis).max() <= 1 for axis in (0, 1)
    )


def has_invertible_mass(system: Realization) -> bool:
    """Whether a dense system's E is invertible."""
    return system.E is None or is_invertible(system.E)


@remembered
def _explicit(system: Realization) -> tuple[Realization, Derivatives]:
    system = system.stored(sparse=False).with_one_order()
    if system.rate == 0:
        system = with_channels_closed(system, system.delays == 0)
    return without_mass(system)


@remembered
def _simplified(system: Realization) -> tuple[Prepared, Derivatives]:
    proper, polynomial_part = _explicit(system)
    return _prepared(without_fast_modes(proper)), polynomial_part


def without_fast_modes(proper: Realization, step: float = 0.0) -> Realization:
    """Leave out the very fast modes that show in no signal, since their rounding would show.

    Those that turn too often for their phase to be known after a time `step` are held at rest.
    """
    while scales := by_time_scale(proper):
        slow, fast = scales[0].delay_free_part(), well_scaled(scales[1])
        if turns_too_fast(fast, step):
            slow = slow.replace(D=slow.D - fast.C @ np.linalg.solve(fast.A, fast.B))
        elif not _is_silent(*scales):
            break
        proper = proper.with_delay_free_part(slow)
    return proper


def _is_silent(slow: Realization, fast: Realization) -> bool:
    seen = well_scaled(connected_part(fast))
    return has_no_growth(well_scaled(fast)) and is_negligible(
        seen, well_scaled(slow.delay_free_part())
    )


@remembered
def _prepared(proper: Realization) -> Prepared:
    if isinstance(proper, Prepared):
        return proper
    even = well_scaled(with_triangular_blocks(with_time_scales_apart(proper)))
    if even.k and (fewest := with_fewest_channels(even)).k < even.k:
        even = well_scaled(fewest)
    return Prepared.declared(even)


def simplified(system: Realization, purpose: str) -> tuple[Prepared, Derivatives]:
    """The dense, well scaled form without E, spare channels or silent modes; its improper part."""
    system.require_dense_size(purpose)
    return _simplified(system)


def with_all_modes(system: Realization) -> Sequence[Prepared]:
    """The same with every state, as one system for each time scale. The first has the delays."""
    system.require_dense_size("finding the poles")
    proper = _explicit(system)[0]
    # A loop through the delays would move the fast modes, unless they are silent.
    slow, fast = proper, list[Realization]()
    while (scales := by_time_scale(slow)) and (not slow.k or _is_silent(*scales)):
        slow, fast = scales[0], [*fast, scales[1]]
    return list(map(_prepared, [slow, *fast]))


@remembered
def dynamics(system: Realization) -> Prepared:
    """The smallest simplified system with the poles of another, and no inputs or outputs."""
    system.require_dense_size("finding the poles")
    return _prepared(_explicit(unlifted(system.without_signals()))[0])
