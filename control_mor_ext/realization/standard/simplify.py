"""Equivalent realizations that algorithms prefer: well scaled, without E, with few channels."""

from contextlib import suppress

import numpy as np

from ... import limits
from ...errors import UnsupportedError
from ...numerics.linalg.matrices import Array, block, count_nonzero, identity
from ...numerics.linalg.pencils.pencil import proper_and_polynomial
from ...numerics.linalg.scaling.equilibration import is_invertible, row_basis
from ...numerics.linalg.triangular_form import TriangularForm
from ..base.derivatives import Derivatives, polynomial, separated
from ..base.form import Realization, remembered
from ..base.lifting import unlifted
from ..base.origin import Origin
from ..base.wiring import close_last
from .fine_sampling import with_triangular_blocks
from .scaling import well_scaled
from .stiffness import by_time_scale, has_no_growth, is_negligible, turns_too_fast
from .units import in_natural_units


def connected_part(real: Realization) -> Realization:
    """Only the states and channels that lie on a path from an input to an output."""
    # Whichever state an equation belongs to, a regular block-triangular pencil has regular blocks.
    A = real.A if real.E is None else abs(real.A) + abs(real.E)
    ends = [np.abs(M).sum(axis=1, keepdims=True) for M in (real.B, real.J, real.C.T, real.L.T)]
    links = [
        [A, real.F, ends[0]],
        [real.G, real.H, ends[1]],
        [ends[2].T, ends[3].T, np.eye(1)],
    ]
    labels = TriangularForm.of(block(links, real.sparse) != 0).labels
    states, channels = (
        np.flatnonzero(part) for part in np.split(labels[:-1] == labels[-1], [real.n])
    )
    if len(states) + len(channels) == real.n + real.k:
        return real
    return real.only_channels(channels).only_states(states)


def with_fewest_channels(real: Realization) -> Realization:
    """The same dense system with as many channels for each delay as its rank needs."""
    real = _merge_dependent_sources(real.without_idle_channels())
    return _merge_dependent_sources(real.dual()).dual()


def _merge_dependent_sources(real: Realization) -> Realization:
    """Channels of different blocks are merged only if that ties no blocks together."""
    merged = _merged_within(real, real.groups)
    if merged is real or _state_blocks(merged) >= _state_blocks(real):
        return merged
    labels = real.blocks.labels[real.n :]
    groups = [own[labels[own] == label] for own in real.groups for label in np.unique(labels[own])]
    return _merged_within(real, groups)


def _state_blocks(real: Realization) -> int:
    return len(np.unique(real.blocks.labels[: real.n]))


def _merged_within(real: Realization, groups: list[Array]) -> Realization:
    sources = np.hstack([real.G, real.H, real.J])
    kept, mixes, same = [], [], identity(real.k)
    for group in groups:
        rows, T = row_basis(sources[group])
        kept.append(group[rows])
        mixes.append(same[:, group] @ T)
    if sum(map(len, kept)) == real.k:
        return real
    chosen = np.concatenate(kept)
    return real.with_channels(same[chosen], np.hstack(mixes), real.lags[chosen])


def with_channels_closed(real: Realization, closed: Array) -> Realization:
    """Set the delay of the masked channels of a dense system to zero."""
    if not closed.any():
        return real
    ordered = real.only_channels(np.argsort(closed, kind="stable"))
    rest = real.only_channels(np.flatnonzero(~closed))
    return rest.reclosed(close_last(ordered.opened(), int(closed.sum())))


def without_mass(real: Realization) -> tuple[Realization, Derivatives]:
    """A dense system without E, and the improper part that is left over."""
    if real.E is None:
        return real, {}
    real = real.with_one_order()
    if not has_invertible_mass(real):  # a spare channel could carry a derivative that cancels
        real = with_fewest_channels(in_natural_units(real))
        # Orthogonal steps would blur exact zeros: those of integrators, and those of long chains.
        if real.mixed or unlifted(real).n < real.n or _is_typed(real):
            return _separated(unlifted(real), None if real.mixed else real.power)
    opened = real.opened()
    A, B, C, (constant, *higher) = proper_and_polynomial(opened.mass, opened.A, opened.B, opened.C)
    p, m = real.D.shape
    if any(term[p:].any() or term[:, m:].any() for term in higher):
        return _separated(real, real.power)
    proper = real.reclosed(Realization.of(A, B, C, opened.D + constant, alpha=real.alpha))
    proper = proper.but(origin=_origin_without_mass(real))
    return proper, polynomial([term[:p, :m] for term in higher], real.lowest_order)


def _origin_without_mass(real: Realization) -> Origin | None:
    if real.origin is None:
        return None
    one = np.eye(real.n)
    _, W, V, _ = proper_and_polynomial(real.mass, real.A, one, one)
    return real.origin.through(W.T, V)


def _separated(real: Realization, step: float | None) -> tuple[Realization, Derivatives]:
    """`separated`. The states of a small traced system are followed as more inputs and outputs."""
    proper, higher = separated(real, step)
    if real.origin and real.n <= limits.TINY:
        (p, m), one = real.D.shape, np.eye(real.n)
        inputs, outputs = np.eye(m, m + real.n), np.eye(p + real.n, p)
        wide = real.with_inputs(inputs).with_outputs(outputs)
        wide = wide.but(B=np.hstack([real.B, one]), C=np.vstack([real.C, one]))
        with suppress(UnsupportedError):
            if (probed := separated(wide, step)[0]).k == proper.k and probed.n == proper.n:
                origin = real.origin.through(probed.B[:, m:].T, probed.C[p:])
                return probed.with_inputs(inputs.T).with_outputs(outputs.T).but(
                    origin=origin
                ), higher
    return proper, higher


def _is_typed(real: Realization) -> bool:
    """Whether a system is small, with at most one derivative in each equation and of each state."""
    return real.n <= limits.TINY and all(count_nonzero(real.E, axis).max() <= 1 for axis in (0, 1))


def has_invertible_mass(real: Realization) -> bool:
    """Whether a dense system's E is invertible."""
    return real.E is None or is_invertible(real.E)


@remembered
def _explicit(real: Realization) -> tuple[Realization, Derivatives]:
    real = real.stored(sparse=False).with_one_order()
    if real.rate == 0:
        real = with_channels_closed(real, real.lags == 0)
    return without_mass(real)


@remembered
def _simplified(real: Realization) -> tuple[Realization, Derivatives]:
    proper, higher = _explicit(real)
    return _tidied(without_fast_modes(proper)), higher


def without_fast_modes(proper: Realization, step: float = 0.0) -> Realization:
    """Leave out the very fast modes that show in no signal, since their rounding would show.

    Those that turn too often for their phase to be known after a time `step` are held at rest.
    """
    while scales := by_time_scale(proper):
        slow, fast = scales[0].opened(), well_scaled(scales[1])
        if turns_too_fast(fast, step):
            slow = slow.but(D=slow.D - fast.C @ np.linalg.solve(fast.A, fast.B))
        elif not _is_silent(*scales):
            break
        proper = proper.reclosed(slow)
    return proper


def _is_silent(slow: Realization, fast: Realization) -> bool:
    seen = well_scaled(connected_part(fast))
    return has_no_growth(well_scaled(fast)) and is_negligible(seen, well_scaled(slow.opened()))


@remembered
def _tidied(proper: Realization) -> Realization:
    even = well_scaled(with_triangular_blocks(proper))
    return well_scaled(with_fewest_channels(even)) if even.k else even


def simplified(real: Realization, purpose: str) -> tuple[Realization, Derivatives]:
    """The dense, well scaled form without E, spare channels or silent modes; its improper part."""
    real.require_dense_size(purpose)
    return _simplified(real)


def with_all_modes(real: Realization) -> list[Realization]:
    """The same with every state, as one system for each time scale. The first has the delays."""
    real.require_dense_size("finding the poles")
    proper = _explicit(real)[0]
    # A loop through the delays would move the fast modes, unless they are silent.
    slow, fast = proper, list[Realization]()
    while (scales := by_time_scale(slow)) and (not slow.k or _is_silent(*scales)):
        slow, fast = scales[0], [*fast, scales[1]]
    return list(map(_tidied, [slow, *fast]))


@remembered
def dynamics(real: Realization) -> Realization:
    """The smallest simplified system with the poles of another, and no inputs or outputs."""
    real.require_dense_size("finding the poles")
    return _tidied(_explicit(unlifted(real.without_signals()))[0])
