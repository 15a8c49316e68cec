"""Removing chosen states of any model, by holding them at their steady state."""

from contextlib import suppress

import numpy as np

from ... import limits
from ...errors import ReductionError, TooLargeError
from ...numerics.linalg.linear_systems import LU
from ...numerics.linalg.matrices import (
    Array,
    Matrix,
    block,
    block_diagonal,
    dense,
    identity,
    scaled,
    spectral_radius,
    stored,
)
from ...numerics.linalg.scaling.equilibration import is_invertible
from ..base.form import Realization
from ..standard.simplify import with_fewest_channels

_SINGULAR = (
    "the eliminated states have no steady state of their own (their matrix A22 is singular): one "
    "may be an integrator; keep it, or use the method 'truncate'"
)


def residualized(system: Realization, kept: Array) -> Realization:
    """The dense system of some states, with the others at rest. It has the same DC gain."""
    if len(gone := np.setdiff1d(np.arange(system.n), kept)) == 0:
        return system
    if len(kept) + system.k > limits.DENSE:
        raise TooLargeError(
            f"'matchdc' couples all {len(kept)} kept states, which is too many for dense matrices; "
            "keep fewer, or use the method 'truncate'"
        )
    with suppress(ReductionError):
        small = _solved(system, kept, gone)
        if spectral_radius(np.abs(small.H)) < 1:
            return small
    # The delays alone hold those states, or their echoes would never die away.
    return _solved(_without_delays_among(system, gone), kept, gone)


def _solved(system: Realization, kept: Array, gone: Array) -> Realization:
    shifted = system.A - system.discrete * system.mass
    rows = [
        [shifted, system.B, system.F],
        [system.C, system.D, system.L],
        [system.G, system.J, system.H],
    ]
    S, n = block(rows, system.sparse), len(kept)
    left, right = (np.append(kept, np.arange(system.n, size)) for size in S.shape)
    lu = _regular(shifted[gone][:, gone])
    S = dense(S[left][:, right]) - S[left][:, gone] @ lu.solve(dense(S[gone][:, right]))
    small = system.only_states(kept).stored(sparse=False)
    A = S[:n, :n] + system.discrete * small.mass
    free = Realization.of(A, S[:n, n:], S[n:, :n], S[n:, n:], small.E, alpha=small.alpha)
    return with_fewest_channels(small.with_delay_free_part(free))


def _regular(M: Matrix) -> LU:
    try:
        if M.shape[0] <= limits.DENSE and not is_invertible(dense(M)):
            raise np.linalg.LinAlgError
        return LU(M)
    except np.linalg.LinAlgError:
        raise ReductionError(_SINGULAR) from None


def _without_delays_among(system: Realization, gone: Array) -> Realization:
    """At rest, a delay from these states to themselves does nothing. All other delays stay.

    Their equations get a copy of the channels, which they themselves do not feed.
    """
    own = np.isin(np.arange(system.n), gone)
    into, out_of = (
        scaled(system.F, 1.0 * own, np.ones(system.k)),
        scaled(system.G, np.ones(system.k), 1.0 * own),
    )
    through = out_of
    if abs(system.H).sum():
        through = _regular(identity(system.k, system.sparse) - system.H).solve(dense(out_of))
    if not abs(loop := stored(into @ through, system.sparse)).sum():
        return system
    F, G = (
        block([[system.F - into, into]], system.sparse),
        block([[system.G], [system.G - out_of]], system.sparse),
    )
    return system.replace(
        A=system.A + loop,
        F=F,
        G=G,
        H=block_diagonal([system.H] * 2, system.sparse),
        J=np.vstack([system.J] * 2),
        L=np.hstack([system.L, 0 * system.L]),
        delays=np.tile(system.delays, 2),
    ).without_idle_channels()
