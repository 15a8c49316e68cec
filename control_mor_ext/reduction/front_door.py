"""`balred` and `hsvd`, which pick the method for a model."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Literal, overload

import control as ct

from ..errors import InfeasibleError, ReductionError, UnsupportedError
from ..models import checks
from ..models.convert import realize
from ..models.types import Orders, System
from ..numerics.linalg.matrices import Array
from ..realization.form import DENSE_LIMIT, Realization
from ..realization.modes import split_modes
from ..realization.simplify import simplified
from ..realization.stability import known_stability
from .coprime import CoprimeTruncation
from .core.adapters import inside_dead_time, without_derivatives
from .core.delay_truncation import DelayTruncation, proper_simplified
from .core.gramians import SOLVERS
from .core.plain_truncation import PlainTruncation
from .core.reducer import Reducer
from .core.request import AllReported, Reported, Result, guarded, run
from .core.truncation import METHODS, Unchanged
from .interp import interpolation


# fmt: off
@overload
def balred(sys: System, orders: int | None = ..., method: str = ..., alpha: float | None = ..., *,
    solver: str = ..., tol: float | None = ...,
    return_info: Literal[False] = ...) -> ct.StateSpace: ...
@overload
def balred(sys: System, orders: int | None = ..., method: str = ..., alpha: float | None = ..., *,
    solver: str = ..., tol: float | None = ..., return_info: Literal[True]) -> Reported: ...
@overload
def balred(sys: System, orders: Sequence[int], method: str = ..., alpha: float | None = ..., *,
    solver: str = ..., tol: float | None = ...,
    return_info: Literal[False] = ...) -> list[ct.StateSpace]: ...
@overload
def balred(sys: System, orders: Sequence[int], method: str = ..., alpha: float | None = ..., *,
    solver: str = ..., tol: float | None = ..., return_info: Literal[True]) -> AllReported: ...
@overload
def balred(sys: System, orders: Orders = ..., method: str = ..., alpha: float | None = ..., *,
    solver: str = ..., tol: float | None = ..., return_info: bool) -> Result: ...
# fmt: on
def balred(
    sys: System,
    orders: Orders = None,
    method: str = "truncate",
    alpha: float | None = None,
    *,
    solver: str = "auto",
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce any model, keeping its structure, with a guaranteed bound where one exists.

    `info.method` says which of these ran:

    - Balanced truncation, for plain, descriptor and dead-time models and for fractional ones of
      order at most 1 with a Hurwitz pencil. Modes that are not stable are kept.
    - The same with generalised Gramians, for delay models of one order, at most 1, that are stable
      for every delay.
    - Coprime factor truncation, for unstable delay models. Its bound, and so `tol`, is on the
      error of the factors.
    - `interp_reduce`, for all others and for large sparse models. It gives an estimate, no bound.

    Parameters
    ----------
    sys : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    orders : int or list of int, optional
        The order of the result, or several orders.
    method : {'truncate', 'matchdc'}, optional
        'matchdc' keeps the DC gain exactly.
    alpha : float, optional
        As in `control.balred`: modes with a real part (in discrete time, a modulus) of at least
        this are kept. It is not the fractional order, and applies to delay-free models.
    solver : {'auto', 'riccati', 'lmi'}, optional
        How generalised Gramians are found. Naming a solver insists on the certified method.
    tol : float, optional
        Instead of `orders`: use the smallest order whose bound (or estimate) is at most this.
    return_info : bool, optional
        Also return a `ReductionInfo`.

    Returns
    -------
    reduced : system or list of systems
        With the delays, fractional orders, timebase and signal labels of `sys`.
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ReductionError
        If a named solver finds the inequalities infeasible, or no method applies.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, `tol` was not reached, or stability was lost.

    Examples
    --------
    >>> G = mor.examples.random_delay(30, 2)
    >>> Gr, info = mor.balred(G, 6, return_info=True)
    >>> Gr.tau, mor.norm(G - Gr, "inf") <= info.bound
    (array([1.]), True)
    """
    method = checks.choice("method", method, METHODS)
    solver = checks.choice("solver", solver, SOLVERS)
    limit = None if alpha is None else checks.number("alpha", alpha)
    return run(sys, lambda real: choose(real, method, limit, solver), orders, tol, return_info)


def hsvd(sys: System) -> Array:
    """The Hankel singular values that `balred` would use, largest first.

    Parameters
    ----------
    sys : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.

    Returns
    -------
    ndarray
        inf for each mode that must be kept. For a delay model they are generalised values. Where
        `balred` interpolates they are approximate, and only the leading ones are returned.

    Examples
    --------
    >>> mor.hsvd(ct.ss([[1, -2], [3, -4]], [5, 7], [6, 8], 0)).round(4)
    array([24.4269,  0.5731])
    """
    with guarded():
        values = choose(realize(sys)).hsv
    assert values is not None
    return values


def choose(
    real: Realization, method: str = "truncate", limit: float | None = None, solver: str = "auto"
) -> Reducer:
    """The reducer that `balred` uses."""
    if limit is not None and not (0 <= limit <= 1 if real.discrete else limit <= 0):
        allowed = "lie in [0, 1] in discrete time" if real.discrete else "not be positive"
        raise ValueError(f"alpha is the stability boundary and must {allowed}, but is {limit:g}")
    return inside_dead_time(real, lambda core: _for_core(core, method, limit, solver))


def _for_core(real: Realization, method: str, limit: float | None, solver: str) -> Reducer:
    plain_and_dense = not real.sparse and real.k == 0 and real.n <= DENSE_LIMIT
    insisted = solver != "auto" or limit is not None
    if insisted and (real.mixed or (real.k and real.power > 1)):
        raise ReductionError(
            "alpha and solver ask for a certified method, and there is none for several fractional "
            "orders, or for delays beside an order above one; leave them out, or use interp_reduce"
        )
    if real.mixed or not (insisted or plain_and_dense or real.affordable):
        return interpolation(real, method)
    try:
        improper = bool(simplified(real, "balanced truncation")[1])
    except UnsupportedError:
        if insisted:
            raise
        return interpolation(real, method)

    def of_proper(proper: Realization) -> Reducer:
        if (simple := proper_simplified(proper, "balred")).k == 0:
            return _delay_free(simple if proper.k else proper, method, limit)
        if simple.n == 0:
            return Unchanged(simple)
        if limit is not None:
            raise ValueError("alpha applies only to models without delays inside them")
        return _with_delays(proper, method, solver, may_factor=not (improper or real.fractional))

    return without_derivatives(real, of_proper)


def _delay_free(real: Realization, method: str, limit: float | None) -> Reducer:
    if real.power <= 1:
        modes = split_modes(real, "balanced truncation", limit)
        hurwitz = modes.unstable.n + modes.fixed.n == 0
        # A stable fractional model may have eigenvalues on the right, and none need be kept.
        if hurwitz or real.power == 1 or limit is not None or not known_stability(real):
            return PlainTruncation(real, modes, method)
    return interpolation(real, method)


def _with_delays(real: Realization, method: str, solver: str, may_factor: bool) -> Reducer:
    if real.power > 1:
        return interpolation(real, method)
    try:
        return DelayTruncation(real, method, solver)
    except InfeasibleError:
        if solver != "auto":
            raise
    if may_factor and known_stability(real) is False:
        with suppress(InfeasibleError):
            factored = CoprimeTruncation(real, method, solver)
            factored.should_stay_unstable = True  # as on the other routes of balred
            return factored
    return interpolation(real, method)
