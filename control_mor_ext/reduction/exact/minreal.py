"""The minimal realization."""

from __future__ import annotations

import control as ct

from ...analysis.guard import guarded
from ...models.input.convert import realize
from ...models.input.types import System
from ...models.structured import minimal_model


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
        print(f"{realize(sys).n - small.nstates} states have been removed from the model")
    return small
