"""Balanced truncation with weights, bands or a horizon: Enns (1984); Gawronski and Juang (1990)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import limits
from ..analysis.frequency.misfit import Weighting
from ..errors import ReductionError
from ..models.input import checks
from ..models.input.checks import Horizon, Intervals, Operand, Orders, System
from ..realization.base.dead_time import dead_time
from ..realization.base.form import Band, Realization
from ..realization.hidden.minimal import visible_part
from ..realization.poles.stability import surely_stable
from ..realization.standard.modal_split import split_modes
from ..realization.standard.simplify import simplified
from ..realization.transform.retiming import with_plain_core
from .balanced.truncation import METHODS
from .balanced.weighted_truncation import WeightedTruncation
from .choice import choose
from .framework.reducer import Reducer, beside, inside_dead_time, plain_core, reported_with
from .framework.request import Result, reduction, run
from .framework.weights import checked_weights, inside, plain_weights
from .sampled.interp import interpolation


@reduction
def weighted_balred(
    sys: System,
    orders: Orders = None,
    method: str = "truncate",
    *,
    input_weight: Operand | None = None,
    output_weight: Operand | None = None,
    band: Intervals = None,
    horizon: Horizon = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a system so that it is accurate where it matters: by weights, in bands, or for a time.

    A stable model stays stable. Where the weighted Gramians would lose that, a variant stands in,
    and `info.method` says so. Modes that are not stable are kept. There is no bound; `info.error`
    is the measured peak of the weighted error. With nothing to weight by, this is `balred`.

    Parameters
    ----------
    sys : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    orders : int or list of int, optional
        The order of the result, or several orders.
    method : {'truncate', 'matchdc'}, optional
        'matchdc' keeps the DC gain exactly.
    input_weight, output_weight : system, array or float, optional
        Stable weights for the error ``output_weight * (G - Gr) * input_weight``. A SISO weight acts
        on every signal.
    band : (float, float) or list of them, optional
        The frequencies in rad/s that matter. The result may be poor outside them.
    horizon : float, (float, float) or list of them, optional
        The times in seconds at which the impulse response matters, counted from the end of any dead
        time. For models of integer order without delays inside them.
    tol : float, optional
        Instead of `orders`: use the smallest order whose error is at most this. Over a horizon,
        that is the root of `info.cost`, the integral of the squared error of the impulse response.
    return_info : bool, optional
        Also return a `ReductionInfo`.

    Returns
    -------
    reduced : system or list of systems
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ValueError
        For a weight that is not stable or has the wrong size or timebase, overlapping intervals, or
        both `band` and `horizon`.
    ReductionError
        For a `horizon` on a fractional model, or on one with delays inside it.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, or `tol` was not reached.

    Examples
    --------
    >>> G = ct.tf(1, [1, 0.2, 1]) + ct.tf(10, [1, 2, 100])
    >>> [round(float(abs(mor.weighted_balred(G, 2, band=b).poles()[0]))) for b in [(0, 2), (8, 12)]]
    [1, 10]
    """
    method = checks.choice("method", method, METHODS)

    def prepare(system: Realization) -> Reducer:
        limits = checks.limits(band, horizon, system.nyquist)
        weighting = _weighting(system, output_weight, input_weight, limits.bands)
        if not (weighting or limits.times):
            return choose(system, method)
        system = with_plain_core(system)
        within = inside(dead_time(system), weighting)
        reducer = inside_dead_time(
            system, lambda core: _for_core(core, method, within, limits.times, tol is not None)
        )
        reducer.aims_at_peak = not limits.times
        return reported_with(weighting, reducer)

    return run(sys, prepare, orders, tol, return_info)


def _weighting(
    system: Realization, output: object, input: object, bands: tuple[Band, ...]
) -> Weighting:
    edges = np.ravel(bands).tolist()
    weighting = checked_weights(system, output, input, (edges[0], edges[-1]) if bands else None)
    for name, weight in (("output_weight", weighting.output), ("input_weight", weighting.input)):
        if weight and not bands and not surely_stable(visible_part(weight)):
            raise ValueError(
                f"{name} is not stable, so the weighted Gramian is infinite; mirror its unstable "
                "poles, which keeps its gain, or use hinf_reduce, which takes any weight"
            )
    return replace(weighting, gaps=tuple(zip(edges[1:-1:2], edges[2::2], strict=True)))


def _for_core(
    system: Realization,
    method: str,
    weighting: Weighting,
    times: tuple[Band, ...],
    must_measure: bool,
) -> Reducer:
    plain = plain_weights(weighting)
    if times and plain is None:
        raise ReductionError(
            "beside a horizon, the weights must be plain and the dead times equal; convert the "
            "weights or the model with to_ss()"
        )
    if times:
        plain_core(system, "a horizon", "use band, or reduce sys.to_ss()")
    dense = system.affordable or (not system.sparse and system.n <= limits.DENSE)
    if plain is not None and (
        times
        or (dense and not system.fractional and simplified(system, "weighted_balred")[0].k == 0)
    ):
        modes = split_modes(system, "weighted_balred")
        return beside(modes.kept, WeightedTruncation(modes, method, plain, times, must_measure))
    try:
        return interpolation(system, method, weighting=weighting)
    except ReductionError:  # a pole on the boundary that cannot be split off
        if weighting.band is None:
            raise
        return interpolation(system, method, weighting.band, weighting=weighting)
