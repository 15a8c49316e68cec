"""Reduction that keeps passivity: by positive-real balancing, or by one basis on both sides."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, overload

import control as ct
import numpy as np

from ... import limits
from ...models.input import checks
from ...models.input.types import BandLike, Orders, System
from ...numerics.linalg.matrices import is_positive_definite
from ...realization.base.form import Band, Realization
from ...realization.frequency.peaks import peak_error
from ...realization.frequency.sweeps import sweep
from ...realization.large.surrogate import Surrogate
from ...realization.passive.energy_form import energy_form
from ...realization.poles.classification import boundary_frequencies
from ...realization.poles.stability import surely_stable
from ...realization.standard.simplify import simplified
from ..core.balanced.positive_real_truncation import PositiveRealTruncation
from ..core.framework.adapters import Adapted, beside, of_plain_core
from ..core.framework.reducer import Reduced, Reducer, widened
from ..core.framework.request import AllReported, Reported, Result, run
from ..core.sampled.passive_projection import PassiveProjection


# fmt: off
@overload
def passive_balred(sys: System, orders: int | None = ..., *, band: BandLike = ...,
    tol: float | None = ..., return_info: Literal[False] = ...) -> ct.StateSpace: ...
@overload
def passive_balred(sys: System, orders: int | None = ..., *, band: BandLike = ...,
    tol: float | None = ..., return_info: Literal[True]) -> Reported: ...
@overload
def passive_balred(sys: System, orders: Sequence[int], *, band: BandLike = ...,
    tol: float | None = ..., return_info: Literal[False] = ...) -> list[ct.StateSpace]: ...
@overload
def passive_balred(sys: System, orders: Sequence[int], *, band: BandLike = ...,
    tol: float | None = ..., return_info: Literal[True]) -> AllReported: ...
@overload
def passive_balred(sys: System, orders: Orders = ..., *, band: BandLike = ...,
    tol: float | None = ..., return_info: bool) -> Result: ...
# fmt: on
def passive_balred(
    sys: System,
    orders: Orders = None,
    *,
    band: BandLike = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a passive (positive-real) system so that the result is passive too.

    A model with some loss at every frequency is balanced, and the result has a bound. Circuits
    with ``D = 0``, large sparse models and bands take a projection with one basis on both sides,
    which has a measured error. Lossless modes, whose poles are on the stability boundary, are kept.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or DescriptorStateSpace
        A continuous or discrete impedance or admittance, dense or sparse. E may be singular, and
        the gain may grow with frequency. A dead time round it is taken off and put back.
    orders : int or list of int, optional
        The order of the result, or several orders.
    band : (float, float), optional
        The frequencies in rad/s at which the error matters. The result is passive everywhere.
    tol : float, optional
        Instead of `orders`: use the smallest order whose bound (or estimate) is at most this.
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
        If the model is not passive. For a fractional model, or one with delays inside it.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, or `tol` was not reached.

    Examples
    --------
    >>> Z = ct.zpk([-2, -6, -20], [-1, -5, -10], 1)
    >>> Zr = mor.passive_balred(Z, 1)
    >>> bool((Zr(1j * np.geomspace(0.01, 100)).real > 0).all())
    True
    """
    within = checks.band(band)

    def prepare(system: Realization) -> Reducer:
        return of_plain_core(system, "passive_balred", lambda core: _reducer(core, within))

    return run(sys, prepare, orders, tol, return_info)


def _reducer(system: Realization, band: Band | None) -> Reducer:
    if (form := energy_form(system)) and not _suits_balancing(system, band):
        return _projection(form, band)
    if not system.affordable and (system.n > limits.DENSE or (system.sparse and band)):
        return _of_surrogate(system, band)
    return _within(PositiveRealTruncation(system), band)


def _suits_balancing(system: Realization, band: Band | None) -> bool:
    """Whether it gives a bound, or there are lossless modes, which it sets aside exactly."""
    if not band and system.n <= limits.DENSE and is_positive_definite(system.D + system.D.T):
        return True
    if system.n > limits.QUICKLY_SPLIT:
        return False
    return boundary_frequencies(simplified(system, "passive_balred")[0]).size > 0


def _projection(form: Realization, band: Band | None) -> Reducer:
    inner = PassiveProjection(form, "truncate", band, None, stay_passive=True)
    inner.why_no_bound = "a passive projection has none"
    return beside(kept, inner) if (kept := inner.surrogate.kept).n else inner


def _within(balancing: PositiveRealTruncation, band: Band | None) -> Reducer:
    """For a band, project the model in the coordinates in which balancing has shown it passive."""
    if band is None or balancing.highest == balancing.kept.n:
        return balancing
    full = balancing.full
    edges = np.minimum(band, (1 - 1e-6) * full.nyquist)
    low, high = np.tan(edges * full.period / 2) if full.discrete else band
    inner = _projection(balancing.in_energy_coordinates(), (low, high))

    def restored(result: Reduced) -> Reduced:
        whole = balancing.completed(result.system)
        result = replace(
            result, system=whole, facts=result.facts | {"stable": surely_stable(whole)}
        )
        return widened(result, extra=balancing.resistance)

    reducer = Adapted(inner, restored, more=balancing.kept.n)
    reducer.band = band
    return reducer


def _of_surrogate(system: Realization, band: Band | None) -> Reducer:
    """For a large model whose matrices do not show passivity, balancing checks its surrogate."""
    known = Surrogate(system, None, None)
    balancing = PositiveRealTruncation(known.whole, slack=known.error)

    def estimated(result: Reduced) -> Reduced:
        error = peak_error(known.whole, result.system, band, sweep(known.whole, band))
        facts = {"bound": None, "bound_on": None, "estimate": (error := error + known.error)}
        return Reduced(result.system, error, result.facts | facts | {"lower_bound": None})

    return Adapted(_within(balancing, band), estimated)
