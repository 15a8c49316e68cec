"""Reduction from frequency samples, by balancing sampled Gramians: after Wang et al. (2011)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, overload

import control as ct

from ...models.input import checks
from ...models.input.types import BandLike, Orders, System
from ...realization.base.form import Realization
from ..core.framework.adapters import inside_dead_time
from ..core.framework.reducer import Reducer
from ..core.framework.request import AllReported, Reported, Result, run
from ..core.sampled.by_samples import interpolation


# fmt: off
@overload
def interp_reduce(sys: System, orders: int | None = ..., *, band: BandLike = ...,
    progress: bool | None = ..., tol: float | None = ...,
    return_info: Literal[False] = ...) -> ct.StateSpace: ...
@overload
def interp_reduce(sys: System, orders: int | None = ..., *, band: BandLike = ...,
    progress: bool | None = ..., tol: float | None = ...,
    return_info: Literal[True]) -> Reported: ...
@overload
def interp_reduce(sys: System, orders: Sequence[int], *, band: BandLike = ...,
    progress: bool | None = ..., tol: float | None = ...,
    return_info: Literal[False] = ...) -> list[ct.StateSpace]: ...
@overload
def interp_reduce(sys: System, orders: Sequence[int], *, band: BandLike = ...,
    progress: bool | None = ..., tol: float | None = ...,
    return_info: Literal[True]) -> AllReported: ...
@overload
def interp_reduce(sys: System, orders: Orders = ..., *, band: BandLike = ...,
    progress: bool | None = ..., tol: float | None = ..., return_info: bool) -> Result: ...
# fmt: on
def interp_reduce(
    sys: System,
    orders: Orders = None,
    *,
    band: BandLike = None,
    progress: bool | None = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce any model, dense or sparse, from samples of its resolvent.

    The sample frequencies are chosen adaptively, at one LU factorisation each. The result has the
    same delays and orders. There is no bound; `info.estimate` is the measured peak error.

    Parameters
    ----------
    sys : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    orders : int or list of int, optional
        The order of the result, or several orders.
    band : (float, float), optional
        The frequencies in rad/s that matter. The result may be poor outside them.
    progress : bool, optional
        Whether to show a progress bar. By default, for long runs on a terminal or in a notebook.
    tol : float, optional
        Instead of `orders`: use the smallest order whose estimated error is at most this.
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
        If a pole that cannot be split off lies on the frequency axis within `band`.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, `tol` was not reached, or no stable result was found.

    Examples
    --------
    >>> Gr, info = mor.interp_reduce(mor.examples.plate(30), 8, return_info=True)
    >>> info.stable, info.estimate < 1e-5, Gr.tau
    (True, True, array([1.]))
    """

    def prepare(core: Realization) -> Reducer:
        return interpolation(core, "truncate", checks.band(band, core.nyquist), progress)

    return run(sys, lambda system: inside_dead_time(system, prepare), orders, tol, return_info)
