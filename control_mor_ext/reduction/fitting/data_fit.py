"""A least-squares model of a measured frequency response, or of a function of s."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias, overload

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...models.input import checks
from ...models.input.convert import realize
from ...models.input.types import BandLike, Orders
from ...models.structured import signal_labels
from ...numerics.identification.problem import Problem
from ...numerics.linalg.matrices import Array, dense
from ...progress import progress_bar
from ...realization.base.form import WHOLE_SAMPLE
from ..core.framework.request import AllReported, Reported, Result, run
from ..core.measured.least_squares_fit import LeastSquaresFit, SampleWeighting, warn_of_unseen_gain
from ..core.measured.samples import (
    checked_samples,
    checked_weight,
    relative_weights,
    sampled_function,
    within,
)

Data: TypeAlias = ct.FrequencyResponseData | Callable[..., Any]


# fmt: off
@overload
def fit(data: Data, orders: int | None = ..., *, relative: bool = ...,
    weight: ArrayLike | None = ..., integrators: int = ..., dead_time: float | str = ...,
    stable: bool = ..., feedthrough: bool = ..., band: BandLike = ..., progress: bool | None = ...,
    dcgain: ArrayLike | None = ...,
    tol: float | None = ..., return_info: Literal[False] = ...) -> ct.StateSpace: ...
@overload
def fit(data: Data, orders: int | None = ..., *, relative: bool = ...,
    weight: ArrayLike | None = ..., integrators: int = ..., dead_time: float | str = ...,
    stable: bool = ..., feedthrough: bool = ..., band: BandLike = ..., progress: bool | None = ...,
    dcgain: ArrayLike | None = ...,
    tol: float | None = ..., return_info: Literal[True]) -> Reported: ...
@overload
def fit(data: Data, orders: Sequence[int], *, relative: bool = ...,
    weight: ArrayLike | None = ..., integrators: int = ..., dead_time: float | str = ...,
    stable: bool = ..., feedthrough: bool = ..., band: BandLike = ..., progress: bool | None = ...,
    dcgain: ArrayLike | None = ...,
    tol: float | None = ..., return_info: Literal[False] = ...) -> list[ct.StateSpace]: ...
@overload
def fit(data: Data, orders: Sequence[int], *, relative: bool = ...,
    weight: ArrayLike | None = ..., integrators: int = ..., dead_time: float | str = ...,
    stable: bool = ..., feedthrough: bool = ..., band: BandLike = ..., progress: bool | None = ...,
    dcgain: ArrayLike | None = ...,
    tol: float | None = ..., return_info: Literal[True]) -> AllReported: ...
@overload
def fit(data: Data, orders: Orders = ..., *, relative: bool = ...,
    weight: ArrayLike | None = ..., integrators: int = ..., dead_time: float | str = ...,
    stable: bool = ..., feedthrough: bool = ..., band: BandLike = ..., progress: bool | None = ...,
    dcgain: ArrayLike | None = ...,
    tol: float | None = ..., return_info: bool) -> Result: ...
# fmt: on
def fit(
    data: Data,
    orders: Orders = None,
    *,
    relative: bool = False,
    weight: ArrayLike | None = None,
    integrators: int = 0,
    dead_time: float | str = 0,
    stable: bool = True,
    feedthrough: bool = True,
    dcgain: ArrayLike | None = None,
    band: BandLike = None,
    progress: bool | None = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Fit a model to samples of a frequency response, by least squares.

    Vector fitting gives a start, which is then polished. States that would only fit the noise are
    left out, so the order may be lower than asked for.

    Parameters
    ----------
    data : FrequencyResponseData or callable
        The samples, continuous or discrete, in any order. Or a function of s, which is sampled
        over `band`.
    orders : int or list of int, optional
        The number of states, with the integrators; or several.
    relative : bool, optional
        Divide the misfit of each entry of each sample by the size of that entry.
    weight : array_like, optional
        A factor on the misfit of each sample, or of each entry as (outputs, inputs, samples). One
        over the standard deviation of the noise is best.
    integrators : int, optional
        So many poles are held at s = 0, or at z = 1. Each takes one state for each input, or for
        each output if those are fewer.
    dead_time : float or 'auto', optional
        A delay of all entries, which the result keeps as such. It is in samples for discrete data.
    stable : bool, optional
        False allows unstable poles.
    feedthrough : bool, optional
        False makes the result strictly proper.
    dcgain : float or array_like, optional
        The gain at zero frequency, if it is known, with a row for each output. The result keeps it.
    band : (float, float), optional
        The frequencies in rad/s that are fitted.
    progress : bool, optional
        Whether to show a progress bar. By default, for long runs on a terminal or in a notebook.
    tol : float, optional
        Instead of `orders`: use the smallest order whose peak misfit is at most this.
    return_info : bool, optional
        Also return a `ReductionInfo`. Its `error` is the peak misfit and its `cost` the rms one,
        both weighted as you asked.

    Returns
    -------
    model : system or list of systems
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ValueError
        For samples that are not finite or too few for the order, and a function without a `band`.

    Warns
    -----
    ReductionWarning
        If the order was lowered, `tol` was not reached, a bad sample was left out, or the model's
        gain outside the band is far above that of the data.

    Examples
    --------
    >>> omega = np.geomspace(0.01, 10, 60)
    >>> data = ct.frd(2 * np.exp(-1.5j * omega) / (4j * omega + 1), omega)
    >>> G = mor.fit(data, 1, dead_time="auto", feedthrough=False)
    >>> G.tau.round(6), G.poles().round(6)
    (array([1.5]), array([-0.25+0.j]))
    """
    samples = _samples_of(data, weight, band)
    dt, (omega, values) = samples.dt or 0, checked_samples(samples)
    count, delay = checks.count("integrators", integrators), _checked_dead_time(dead_time, dt)
    weights = checked_weight(weight, samples)
    used = weights.any(axis=(1, 2)) & ((omega > 0) | (count == 0))
    used[used] = within(omega[used], checks.band(band))
    omega, values, weights = omega[used], values[used], weights[used]
    weights = weights * relative_weights(omega, values) if relative else weights
    problem = Problem(omega, values, weights, float(dt), bool(stable), bool(feedthrough), count)
    steady = _checked_dcgain(dcgain, samples.shape, count)
    kind = "weighted" if weight is not None else "relative" if relative else None
    weighting = SampleWeighting(omega=omega, weights=weights, kind=kind) if kind else None
    like = ct.ss(
        [],
        [],
        [],
        np.zeros(samples.shape),
        dt,
        **signal_labels(data if isinstance(data, ct.LTI) else samples),
    )
    with progress_bar("Fitting", "orders", progress) as bar:
        reducer = LeastSquaresFit(problem, dt, delay, weighting, bar.update, steady)
        found = run(like, lambda _: reducer, orders, tol, return_info, True, projects=False)
    if steady is not None:
        omega, values = np.append(0, omega), np.vstack([steady[None], values])
    review_fits(found, return_info, omega, values, count > 0)
    return found  # type: ignore[no-any-return]


def review_fits(
    found: Any, has_info: bool, omega: Array, values: Array, integrating: bool = False
) -> None:
    """Warn of each returned model whose gain the samples do not bear out."""
    models = found[0] if has_info else found
    for model in models if isinstance(models, list) else [models]:
        warn_of_unseen_gain(realize(model), omega, values, integrating)


def _samples_of(data: Any, weight: Any, band: Any) -> ct.FrequencyResponseData:
    if isinstance(data, ct.FrequencyResponseData):
        return data
    if isinstance(data, ct.TimeResponseData) or not callable(data):
        raise TypeError(
            f"fit takes FrequencyResponseData or a function of s, not {type(data).__name__}; make "
            "samples with ct.frd(H, omega), or give a record in time to process_reduce"
        )
    if weight is not None:
        raise ValueError("weight has a value for each sample, so it needs data; use relative")
    return sampled_function(data, checks.band(band))


def _checked_dcgain(dcgain: Any, shape: tuple[int, int], integrators: int) -> Array | None:
    if dcgain is None:
        return None
    if integrators:
        raise ValueError("a model with integrators has no finite dcgain; leave one of them out")
    return dense(checks.matrix("dcgain", dcgain, *shape))


def _checked_dead_time(dead_time: Any, dt: float) -> float | None:
    if dead_time is True or dead_time is np.True_:
        raise ValueError("dead_time=True is no time; pass the delay, or 'auto' to have it found")
    if isinstance(dead_time, str):
        checks.choice("dead_time", dead_time, ("auto",))
        return None
    if (delay := checks.number("dead_time", dead_time)) < 0:
        raise ValueError(f"dead_time must not be negative, but is {delay:g}")
    if dt and abs(delay - round(delay)) > WHOLE_SAMPLE:
        raise ValueError(
            f"the dead_time of discrete data is a whole number of samples, not {delay:g}"
        )
    return float(delay * (dt or 1))
