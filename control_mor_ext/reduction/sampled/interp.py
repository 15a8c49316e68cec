"""Reduction from frequency samples, by balancing sampled Gramians: after Wang et al. (2011)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ... import limits
from ...analysis.delay_range import RangeLike, range_of
from ...analysis.frequency.misfit import Weighting
from ...models.input import checks
from ...models.input.checks import BandLike, Orders, System
from ...realization.base.form import Realization
from ...realization.base.kinematics import kinematic_pairs
from ...realization.large.sample_points import PoleAtZeroError
from ...realization.large.surrogate import small_form
from ...realization.standard.modal_split import split_modes
from ...realization.standard.simplify import simplified
from ...realization.structures.congruence import energy_form
from ...realization.transform.integrators import Integrating, integrators_outside
from ..framework.reducer import (
    Adapted,
    Reduced,
    Reducer,
    beside,
    inside_dead_time,
    without_derivatives,
)
from ..framework.request import Result, reduction, run
from ..framework.weights import around_integrators, through_integrators
from .interpolation import Interpolation, WeightedInterpolation
from .over_range import for_range
from .passive import PassiveProjection


def interpolation(
    system: Realization,
    method: str,
    band: checks.Band | None = None,
    progress: bool | None = None,
    weighting: Weighting | None = None,
) -> Reducer:
    """The reducer. Without a band, what has no finite peak gain is kept exactly where it can be."""

    def interpolated(model: Realization) -> Interpolation:
        if weighting:
            return WeightedInterpolation(model, method, band, weighting)
        if passive := _shown_passive(model, band):
            return PassiveProjection(passive, method, band, progress)
        return Interpolation(model, method, band, progress)

    def sampled(model: Realization) -> Reducer:
        inner = _sampled_or_split(model, interpolated, band is None)
        if isinstance(inner, Integrating):
            return _around_integrators(inner, progress, weighting)
        return beside(kept, inner) if (kept := inner.surrogate.kept).n else inner

    def of_proper(proper: Realization) -> Reducer:
        # Below order one, an eigenvalue in the right half-plane may be a stable mode.
        if proper.k == 0 and not proper.mixed and proper.power >= 1:
            modes = split_modes(proper, "interp_reduce")
            if modes.stable.n < simplified(proper, "interp_reduce")[0].n or modes.fixed.n:
                kept = modes.kept
                return beside(kept, interpolated(modes.stable))
        return sampled(proper)

    if band is None and system.n <= limits.QUICKLY_SPLIT:
        return without_derivatives(system, of_proper)
    return sampled(system)


def _shown_passive(system: Realization, band: checks.Band | None) -> Realization | None:
    """The energy form, where the usual surrogate could lose stability. A structure keeps it."""
    exact = system.n <= limits.QUICKLY_SPLIT and (band is None or system.E is None)
    return None if exact or kinematic_pairs(system) else energy_form(system)


def _sampled_or_split(
    system: Realization, interpolated: Callable[[Realization], Interpolation], may_split: bool
) -> Interpolation | Integrating:
    """The reducer of a model or, if it has integrators that no mode can hold, its parts."""
    may_split &= bool(system.k or system.mixed)
    if may_split and system.affordable and (split := _integrators_of(system)):
        return split
    try:
        return interpolated(system)
    except PoleAtZeroError:  # for a large model, the first sample is cheaper than the search
        if may_split and (split := _integrators_of(system)):
            return split
        raise


def _integrators_of(system: Realization) -> Integrating | None:
    if system.sparse or system.n <= limits.QUICKLY_SPLIT:
        # Hidden modes on the boundary go first. After the split, rounding would make them show.
        simple = system if system.sparse else small_form(system)
        return integrators_outside(simple or simplified(system, "interp_reduce")[0])
    return None


def _around_integrators(
    split: Integrating, progress: bool | None, weighting: Weighting | None
) -> Reducer:
    """Reduce what feeds the integrators. Its exact DC gain keeps their slopes."""
    through = through_integrators(split, weighting or Weighting())
    method = "matchdc" if through.covers(np.zeros(1)) else "truncate"
    inner = WeightedInterpolation(split.core, method, None, through, progress)
    inner.name = inner.name if weighting else Interpolation.name

    def restored(result: Reduced) -> Reduced:
        whole, error = around_integrators(
            split, weighting or Weighting(), inner.surrogate.whole, result.system
        )
        return replace(result.with_error(error), system=whole, stable=False)

    return Adapted(inner, restored, more=split.count)


@reduction
def interp_reduce(
    sys: System,
    orders: Orders = None,
    *,
    band: BandLike = None,
    progress: bool | None = None,
    tau_range: RangeLike = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce any model, dense or sparse, from samples of its resolvent.

    The sample frequencies are chosen adaptively, at one LU factorisation each. The result has the
    same delays and orders. `info.estimate` is the measured peak error. Unless the model is large
    and sparse, `info.bound` is that of `error_bound`, and is proven when it is first read.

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
    tau_range : (float, float), or a list with one pair or None for each of ``sys.tau``, optional
        The values that the delays may have. The result is stable for all of them, and its error
        and its bound are the worst there. `with_tau` gives it at any one.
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
        If a pole that cannot be split off lies on the frequency axis within `band`, or the model is
        not stable over all of `tau_range`.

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

    def of_whole(system: Realization) -> Reducer:
        if ranges is None:
            return inside_dead_time(system, prepare)
        weighting = Weighting(band=checks.band(band, system.nyquist))
        return for_range(system, ranges.inside(), prepare, "truncate", weighting)

    ranges = range_of(sys, tau_range)
    return run(sys, of_whole, orders, tol, return_info, ranges=ranges)
