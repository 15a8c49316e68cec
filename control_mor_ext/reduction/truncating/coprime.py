"""`coprime_balred` and `coprime_factors`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, overload

import control as ct
import numpy as np

from ...analysis.guard import guarded
from ...models.input import checks
from ...models.input.convert import realize
from ...models.input.types import Orders, System
from ...models.structured import wrap
from ..core.delay.coprime_truncation import CoprimeTruncation
from ..core.delay.generalised_gramians import SOLVERS
from ..core.framework.request import AllReported, Reported, Result, run


# fmt: off
@overload
def coprime_balred(sys: System, orders: int | None = ..., *, solver: str = ...,
    tol: float | None = ..., return_info: Literal[False] = ...) -> ct.StateSpace: ...
@overload
def coprime_balred(sys: System, orders: int | None = ..., *, solver: str = ...,
    tol: float | None = ..., return_info: Literal[True]) -> Reported: ...
@overload
def coprime_balred(sys: System, orders: Sequence[int], *, solver: str = ...,
    tol: float | None = ..., return_info: Literal[False] = ...) -> list[ct.StateSpace]: ...
@overload
def coprime_balred(sys: System, orders: Sequence[int], *, solver: str = ...,
    tol: float | None = ..., return_info: Literal[True]) -> AllReported: ...
@overload
def coprime_balred(sys: System, orders: Orders = ..., *, solver: str = ..., tol: float | None = ...,
    return_info: bool) -> Result: ...
# fmt: on
def coprime_balred(
    sys: System,
    orders: Orders = None,
    *,
    solver: str = "auto",
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a system that may be unstable, by truncating its coprime factors.

    The bound is on the peak error of the stacked right factors [N; M], which `info.factors`
    holds. It covers every delay that varies no faster than the model's `rate`. Without delays
    this is normalised coprime factor reduction.

    Parameters
    ----------
    sys : DelayStateSpace, StateSpace, TransferFunction or DescriptorStateSpace
        A continuous or discrete system.
    orders : int or list of int, optional
        The order of the result, or several orders.
    solver : {'auto', 'riccati', 'lmi'}, optional
        How the Gramians of a delay model are found.
    tol : float, optional
        Instead of `orders`: use the smallest order whose bound is at most this.
    return_info : bool, optional
        Also return a `ReductionInfo`.

    Returns
    -------
    reduced : system or list of systems
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ReductionError
        If no state feedback or no observer stabilises the model for every delay.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, `tol` was not reached, or stability was lost.

    Examples
    --------
    >>> Gr, info = mor.coprime_balred(mor.examples.yoo(), 3, return_info=True)
    >>> round(info.bound, 3), info.bound_on
    (0.216, 'coprime')
    """
    solver = checks.choice("solver", solver, SOLVERS)
    return run(
        sys, lambda system: CoprimeTruncation(system, "truncate", solver), orders, tol, return_info
    )


def coprime_factors(
    sys: System, side: str = "right", *, solver: str = "auto"
) -> tuple[ct.StateSpace, ct.StateSpace]:
    """Factor a system into two stable ones.

    The factors are normalised for a system without delays, and contractive for one with delays.

    Parameters
    ----------
    sys : DelayStateSpace, StateSpace, TransferFunction or DescriptorStateSpace
        A continuous or discrete system.
    side : {'right', 'left'}, optional
        'right' gives ``G = N M^-1``, and 'left' gives ``G = M^-1 N``.
    solver : {'auto', 'riccati', 'lmi'}, optional
        How the Gramians of a delay model are found.

    Returns
    -------
    N, M : system

    Raises
    ------
    ReductionError
        If no state feedback or no observer stabilises the model for every delay.

    Examples
    --------
    >>> G = mor.examples.yoo()
    >>> N, M = mor.coprime_factors(G)
    >>> mor.is_stable(N), bool(np.isclose(N(1j) / M(1j), G(1j)))
    (True, True)
    """
    side = checks.choice("side", side, ("right", "left"))
    solver = checks.choice("solver", solver, SOLVERS)
    system = realize(sys) if side == "right" else realize(sys).dual()
    with guarded():
        stacked = CoprimeTruncation(system, "truncate", solver).factors
    rows, p = np.eye(len(stacked.D)), len(system.D)
    N, M = stacked.with_outputs(rows[:p]), stacked.with_outputs(rows[p:])
    if side == "left":
        return wrap(N.dual(), inputs=sys.input_labels), wrap(M.dual(), inputs=sys.output_labels)
    return wrap(N, outputs=sys.output_labels), wrap(M, outputs=sys.input_labels)
