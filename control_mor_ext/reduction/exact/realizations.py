"""The balanced and the minimal realization."""

from __future__ import annotations

import control as ct
import numpy as np

from ...analysis.gramians import controllability_factor
from ...analysis.guard import guarded
from ...analysis.time.dispatch import in_state_space
from ...errors import ReductionError
from ...models.input.checks import System
from ...models.input.convert import exact_form, in_own_states
from ...models.structured import minimal_model, signal_labels, wrap
from ...numerics.equations.balancing import balance
from ...numerics.linalg.matrices import Array, embedded
from ...realization.base.dead_time import dead_time
from ...realization.base.form import Realization
from ...realization.frequency.gramian_factors import Limits
from ...realization.standard.modal_split import split_modes
from ..balanced.truncation import PlainTruncation
from ..delay.delay_truncation import proper_simplified


def balreal(sys: System) -> tuple[ct.StateSpace, Array, Array, Array]:
    """The same system in states whose two Gramians are equal and diagonal.

    The Gramians are those of `gram`. Modes that are not stable come first, with the value inf.
    States that rounding cannot tell from hidden ones cannot be balanced, and are left out.

    Parameters
    ----------
    sys : system
        A proper model. One with delays inside it, or fractional orders, must be stable. A
        `TransferFunction` has the states that `control.ss` gives it.

    Returns
    -------
    balanced : system
    hsv : ndarray
        The diagonal of the Gramians, largest first.
    left, right : ndarray
        ``x_balanced = left @ x`` and ``x = right @ x_balanced``.

    Raises
    ------
    ReductionError
        If the model is improper, or its Gramians are infinite.

    Examples
    --------
    >>> G = ct.ss([[1, -2], [3, -4]], [5, 7], [6, 8], 0)
    >>> balanced, hsv, left, right = mor.balreal(G)
    >>> hsv.round(4), np.allclose(left @ G.A @ right, balanced.A)
    (array([24.4269,  0.5731]), True)
    """
    system = in_own_states(in_state_space(sys), "balreal").with_one_order()
    with guarded():
        split = dead_time(system.traced())
        core = proper_simplified(split.core, "balreal")
        balanced, hsv = _structured(core) if core.k or core.fractional else _plain(core)
        if (maps := balanced.state_maps(system)) is None:
            raise ReductionError(
                "the states of this model cannot be followed through its singular E; balance "
                "mor.minreal(sys)"
            )
    return wrap(split.around(balanced).replace(dt=system.dt), **signal_labels(sys)), hsv, *maps


def _plain(system: Realization) -> tuple[Realization, Array]:
    truncation = PlainTruncation(system, split_modes(system, "balreal"), "truncate")
    return truncation.truncate(truncation.highest), truncation.hsv[: truncation.highest]


def _structured(system: Realization) -> tuple[Realization, Array]:
    """The states of each order are balanced among themselves."""
    S, R = (controllability_factor(one.traced(), Limits()) for one in (system, system.dual()))
    W, V, hsv = [S[:, :0]], [S[:, :0]], [np.zeros(0)]
    for own in system.order_groups:
        part = balance(S[own], R[own])
        left, right = (embedded(basis, own, system.n) for basis in part.bases(part.rank))
        W, V, hsv = [*W, left], [*V, right], [*hsv, part.hsv[: part.rank]]
    order = np.argsort(-(values := np.concatenate(hsv)), kind="stable")
    return system.project(np.hstack(W)[:, order], np.hstack(V)[:, order], True), values[order]


def minreal(sys: System, tol: float | None = None, verbose: bool = False) -> ct.StateSpace:
    """Remove the states and delays that no input reaches, or that no output sees.

    Hidden modes that are not stable go too. The transfer function stays the same, and a model
    without hidden states keeps its own. Delays are not moved past dynamics, so a pole that cancels
    only against a delay, as in ``(1 - exp(-s)) / s``, stays.

    Parameters
    ----------
    sys : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    tol : float, optional
        A mode is hidden if its coupling to the signals is below this fraction; 1e-10 by default. A
        larger value also cancels poles against zeros that are merely near.
    verbose : bool, optional
        Print how many states were removed, as `control.minreal` does.

    Returns
    -------
    system
        In state space, and of the simplest class that holds it.

    Raises
    ------
    ReductionError
        If more than 5,000 states are connected to the signals.

    Examples
    --------
    >>> G = mor.with_delay(ct.zpk([1, -2], [1, -2, -3], 1), 0.5)
    >>> small = mor.minreal(G)
    >>> small.nstates, mor.is_stable(G), mor.is_stable(small)
    (1, False, True)
    """
    with guarded():
        small = minimal_model(sys, tol)
    if verbose:
        print(
            f"{max(exact_form(sys).n - small.nstates, 0)} states have been removed from the model"
        )
    return small
