"""The smallest peak error at a given order, by direct optimisation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias, overload

import control as ct
import numpy as np

from ...models.input import checks
from ...models.input.types import BandLike, Operand, Orders, System
from ...models.structured import signal_labels
from ...realization.base.form import Realization
from ..core.framework.reducer import Reducer
from ..core.framework.request import AllReported, Reported, Result, run
from ..core.framework.weights import checked_weights, relative_to_model, relative_to_samples
from ..core.hinf.peak_of_approximant import as_plain_system
from ..core.hinf.peak_of_model import keeping_structure
from ..core.hinf.peak_of_samples import SampleFit
from ..core.hinf.smallest_peak import Options
from ..core.measured.samples import checked_samples, without_repeats
from .data_fit import review_fits

Data: TypeAlias = System | ct.FrequencyResponseData
Weight: TypeAlias = Operand | None


# fmt: off
@overload
def hinf_reduce(sys: Data, orders: int | None = ..., *, rational: bool = ..., matchdc: bool = ...,
    keep_d: bool = ..., input_weight: Weight = ..., output_weight: Weight = ...,
    relative: bool = ..., band: BandLike = ..., progress: bool | None = ...,
    tol: float | None = ..., return_info: Literal[False] = ...) -> ct.StateSpace: ...
@overload
def hinf_reduce(sys: Data, orders: int | None = ..., *, rational: bool = ..., matchdc: bool = ...,
    keep_d: bool = ..., input_weight: Weight = ..., output_weight: Weight = ...,
    relative: bool = ..., band: BandLike = ..., progress: bool | None = ...,
    tol: float | None = ..., return_info: Literal[True]) -> Reported: ...
@overload
def hinf_reduce(sys: Data, orders: Sequence[int], *, rational: bool = ..., matchdc: bool = ...,
    keep_d: bool = ..., input_weight: Weight = ..., output_weight: Weight = ...,
    relative: bool = ..., band: BandLike = ..., progress: bool | None = ...,
    tol: float | None = ..., return_info: Literal[False] = ...) -> list[ct.StateSpace]: ...
@overload
def hinf_reduce(sys: Data, orders: Sequence[int], *, rational: bool = ..., matchdc: bool = ...,
    keep_d: bool = ..., input_weight: Weight = ..., output_weight: Weight = ...,
    relative: bool = ..., band: BandLike = ..., progress: bool | None = ...,
    tol: float | None = ..., return_info: Literal[True]) -> AllReported: ...
@overload
def hinf_reduce(sys: Data, orders: Orders = ..., *, rational: bool = ..., matchdc: bool = ...,
    keep_d: bool = ..., input_weight: Weight = ..., output_weight: Weight = ...,
    relative: bool = ..., band: BandLike = ..., progress: bool | None = ...,
    tol: float | None = ..., return_info: bool) -> Result: ...
# fmt: on
def hinf_reduce(
    sys: Data,
    orders: Orders = None,
    *,
    rational: bool = False,
    matchdc: bool = False,
    keep_d: bool = False,
    input_weight: Weight = None,
    output_weight: Weight = None,
    relative: bool = False,
    band: BandLike = None,
    progress: bool | None = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce any model to the smallest peak error that optimisation finds, at its own delays.

    All matrices of the result are optimised, from the results of `balred` and `interp_reduce`, so
    it is never worse than they are. A stable model stays stable, and modes that are not stable are
    kept. Unlike that of `balred`, the error holds for the model's own delays only.

    Parameters
    ----------
    sys : system or FrequencyResponseData
        Any model of this package, a `StateSpace` or a `TransferFunction`; or samples, which get a
        stable plain model that starts from `fit`.
    orders : int or list of int, optional
        The order of the result, or several orders.
    rational : bool, optional
        Give a plain `StateSpace`, of any order, for a delay or fractional model.
    matchdc : bool, optional
        Keep the DC gain exactly.
    keep_d : bool, optional
        Leave the feedthrough alone, so that a strictly proper model stays so. For samples it is 0.
    input_weight, output_weight : system, array or float, optional
        Minimise the peak of ``output_weight * (G - Gr) * input_weight``. A SISO weight acts on
        every signal.
    relative : bool, optional
        Minimise the peak of ``inv(G) * (G - Gr)``.
    band : (float, float), optional
        The frequencies in rad/s that matter. The result may be poor outside them.
    progress : bool, optional
        Whether to show a progress bar. By default, for long runs on a terminal or in a notebook.
    tol : float, optional
        Instead of `orders`: use the smallest order whose error is at most this.
    return_info : bool, optional
        Also return a `ReductionInfo`. Its `error` is the true peak, and for a dense plain model
        its `bound` is checked by SLICOT's norm.

    Returns
    -------
    reduced : system or list of systems
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ValueError
        For a weight of the wrong size or timebase or with an infinite gain, an empty band,
        `relative` on a gain that vanishes, and samples that are too few or not finite.
    ReductionError
        If a pole that cannot be split off lies on the frequency axis within `band`.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, or `tol` was not reached.

    Examples
    --------
    >>> G = mor.exp(-mor.s) / (mor.s + 1)
    >>> Gr, info = mor.hinf_reduce(G, 6, rational=True, return_info=True)
    >>> type(Gr).__name__, round(info.error, 2), round(mor.norm(G - G.to_ss(5), "inf"), 2)
    ('StateSpace', 0.06, 0.14)
    """

    def options_for(system: Realization) -> Options:
        limits = checks.band(band, system.nyquist)
        weighting = checked_weights(system, output_weight, input_weight, limits)
        return Options(weighting, bool(matchdc), bool(keep_d), progress)

    if isinstance(sys, ct.FrequencyResponseData):
        like = ct.ss([], [], [], np.zeros(sys.shape), sys.dt or 0, **signal_labels(sys))
        data = sys

        def fit(system: Realization) -> Reducer:
            return _for_samples(data, options_for(system), relative)

        found = run(like, fit, orders, tol, return_info, own_form=True, projects=False)
        review_fits(found, return_info, *checked_samples(data))
        return found  # type: ignore[no-any-return]

    def prepare(system: Realization) -> Reducer:
        return _for_model(system.replace(rate=0.0), options_for(system), relative, rational)

    return run(sys, prepare, orders, tol, return_info, own_form=bool(rational), projects=False)


def _for_samples(data: ct.FrequencyResponseData, options: Options, relative: bool) -> Reducer:
    omega, values = without_repeats(*checked_samples(data))
    if relative:
        options = replace(options, weighting=relative_to_samples(options.weighting, omega, values))
    return SampleFit(omega, values, data.dt or 0, options)


def _for_model(system: Realization, options: Options, relative: bool, rational: bool) -> Reducer:
    if relative:
        options = replace(options, weighting=relative_to_model(options.weighting, system))
    if rational and (system.k or system.fractional):
        return as_plain_system(system, options)
    system = system.replace(tau=system.tau[:0], alpha=None) if rational else system
    return keeping_structure(system, options)
