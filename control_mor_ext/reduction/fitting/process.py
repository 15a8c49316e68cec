"""One or two lags and a dead time: optimal, or by the half rule of Skogestad (2003)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias, overload

import control as ct
import numpy as np

from ...analysis.error.measured_error import PeakError
from ...errors import ReductionError
from ...models.input import checks
from ...models.input.types import Orders, System
from ...models.structured import signal_labels
from ...models.symbolic.formula import Formula
from ...realization.base.form import Realization
from ...realization.frequency.evaluation import response
from ...realization.rational.ratio_of_sums import Sum, Term
from ...realization.transform.discretisation import sampled
from ..core.framework.evidence import Evidence, Samples
from ..core.framework.reducer import Reduced, Reducer
from ..core.framework.request import AllReported, Reported, Result, run
from ..core.hinf.process_fit import Lags, Process, half_rule, lags_of, optimal
from ..core.measured.process_data import ProcessData, best_process
from ..core.measured.records import Record
from ..core.measured.samples import checked_samples, within

Plant: TypeAlias = System | ct.FrequencyResponseData | ct.TimeResponseData


# fmt: off
@overload
def process_reduce(sys: Plant, orders: int | None = ..., method: str = ..., *,
    tol: float | None = ..., return_info: Literal[False] = ...) -> ct.StateSpace: ...
@overload
def process_reduce(sys: Plant, orders: int | None = ..., method: str = ..., *,
    tol: float | None = ..., return_info: Literal[True]) -> Reported: ...
@overload
def process_reduce(sys: Plant, orders: Sequence[int], method: str = ..., *,
    tol: float | None = ..., return_info: Literal[False] = ...) -> list[ct.StateSpace]: ...
@overload
def process_reduce(sys: Plant, orders: Sequence[int], method: str = ..., *,
    tol: float | None = ..., return_info: Literal[True]) -> AllReported: ...
@overload
def process_reduce(sys: Plant, orders: Orders = ..., method: str = ..., *, tol: float | None = ...,
    return_info: bool) -> Result: ...
# fmt: on
def process_reduce(
    sys: Plant,
    orders: Orders = None,
    method: str = "optimal",
    *,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a SISO process to first or second order plus dead time, with its exact gain.

    An integrating process keeps its integrator as one of the states, and its exact slope.
    Measured data are fitted by least squares, with the gain and any offset as unknowns.

    Parameters
    ----------
    sys : system, FrequencyResponseData or TimeResponseData
        Any SISO model of this package, a `StateSpace` or a `TransferFunction`, that is stable or
        has one integrator. A discrete one gets the process model behind a zero-order hold. Or
        samples of a frequency response; or a record of a step test or of any other input, which
        starts at rest and may have uneven times.
    orders : {1, 2} or list of them, optional
        The order of the result.
    method : {'optimal', 'half_rule'}, optional
        'optimal' minimises the peak error, and its second order may be underdamped. 'half_rule'
        keeps the slowest lags, gives half of the next to the last of them, and makes the rest
        dead time.
    tol : float, optional
        Instead of `orders`: use the smallest order whose peak error is at most this.
    return_info : bool, optional
        Also return a `ReductionInfo`, whose `parameters` are the gain, the dead time and the lags.
        For a record they have its offset too. For data, `cost` is the rms misfit.

    Returns
    -------
    reduced : system or list of systems
        It prints as its formula.
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ValueError
        For a model that is not SISO, or an order other than 1 or 2. For data that are not finite
        or too few, and an input that never moves.
    ReductionError
        For an unstable or improper model, one with a gain of zero, and the half rule on a
        fractional or discrete one.

    Warns
    -----
    ReductionWarning
        If a lag is left out because it does not help, or `tol` was not reached.

    Examples
    --------
    >>> print(mor.process_reduce(1 / (mor.s + 1) ** 4, 1, "half_rule"))  # doctest: +ELLIPSIS
    <DelayStateSpace>: ...
      exp(-2.5 s)
      -----------
       1.5 s + 1
    """
    method = checks.choice("method", method, ("optimal", "half_rule"))
    wanted = np.ravel([] if orders is None else orders)
    if any(checks.count("the order", one) not in (1, 2) for one in wanted):
        raise ValueError(
            f"a process model has the order 1 or 2, not {orders}; use hinf_reduce for others"
        )
    if isinstance(sys, tuple | list | np.ndarray):
        raise TypeError(
            "give a record as ct.TimeResponseData(t, y, inputs=u), or samples as ct.frd"
        )
    if isinstance(sys, ct.FrequencyResponseData | ct.TimeResponseData):
        if method != "optimal":
            raise ValueError("the half rule needs the lags of a model; for data, leave out method")
        reducer = _ProcessOfData(sys)
        return run(reducer.like, lambda _: reducer, orders, tol, return_info, True, False)
    return run(
        sys,
        lambda system: _ProcessModel(system, method),
        orders,
        tol,
        return_info,
        own_form=True,
        projects=False,
    )


class _ProcessModel(Reducer):
    lowest, highest = 1, 2
    why_fewer = "fits no better than a lower one"

    def __init__(self, system: Realization, method: str) -> None:
        if system.D.shape != (1, 1):
            raise ValueError(
                "process_reduce needs a SISO model, but this one has {} outputs and {} inputs; "
                "index it, as in sys[0, 0], or use hinf_reduce".format(*system.D.shape)
            )
        if method == "half_rule" and (system.fractional or system.discrete):
            raise ReductionError(
                "the half rule needs time constants, which a fractional or discrete model does not "
                "have; use method='optimal'"
            )
        self._full, self._process = system, Process(system)
        self._fit = optimal if method == "optimal" else half_rule
        self.name = "optimal process model" if method == "optimal" else "half rule"

    def reduce(self, order: int) -> Reduced:
        """The model, its formula and its parameters."""
        process, full = self._process, self._full
        lags = self._fit(process, order - process.integrating)
        found = _described(process.gain, lags, process.integrating, full.dt)
        error = PeakError(process.model, found.system, None)()
        return replace(found, error=error, facts=found.facts | {"error": error, "estimate": error})

    def model_is_stable(self) -> bool:
        """Unless it integrates."""
        return not self._process.integrating


class _ProcessOfData(Reducer):
    name = "least-squares process model"
    lowest, highest = 1, 2
    why_fewer = "fits the data no better than a lower one"

    def __init__(self, data: ct.FrequencyResponseData | ct.TimeResponseData) -> None:
        self._record = None
        if isinstance(data, ct.TimeResponseData):
            self._record, self.like = Record.of(data), ct.ss([], [], [], 0, 0)
            self._data = ProcessData.of_record(self._record)
            return
        if not data.issiso():
            raise ValueError(
                "a process model needs SISO data; index them, as in data[0, 0], or use fit"
            )
        self._omega, self._values = checked_samples(data)
        within(self._omega, None)
        self.like = ct.ss([], [], [], 0, data.dt or 0, **signal_labels(data))
        self._data = ProcessData.of_samples(self._omega, self._values[:, 0, 0], float(data.dt or 0))

    def evidence(self, full: Realization) -> Evidence | None:
        """The samples."""
        return None if self._record else Samples(self._omega, self._values)

    def reduce(self, order: int) -> Reduced:
        """The model, its formula, its parameters and its misfit."""
        best = best_process(self._data, order)
        if not best.linear[0] or not np.ptp(self._data.values):
            raise ReductionError("the output does not follow the input, so lags cannot describe it")
        lags = lags_of(best.dead_time, best.coefficients)
        found, misfit = (
            _described(float(best.linear[0]), lags, best.integrating, self.like.dt),
            best.misfit,
        )
        if self._record:
            found.facts["parameters"] |= {
                "offset": float(best.linear[1]),
                "input_offset": self._record.resting,
            }
        else:
            misfit = self._values - response(found.system, self._omega)
        error, cost = float(np.abs(misfit).max()), float(np.sqrt(np.mean(np.abs(misfit) ** 2)))
        facts = {"error": error, "estimate": error, "cost": cost}
        return replace(found, error=error, facts=found.facts | facts)

    def model_is_stable(self) -> None:
        """Data do not say."""

    def review(self, info: Any) -> None:
        """Nothing is known of the plant to compare with."""


def _described(gain: float, lags: Lags, integrating: bool, dt: float | None) -> Reduced:
    """A process with its formula and its parameters; behind a hold, if time is discrete."""
    formula = Formula(gain, 0.0, float(integrating), lags.dead_time, (), _factors(lags))
    system = formula.realization
    if dt:
        system = sampled(system, float(dt), "zoh", None, float(dt)).replace(dt=dt)
    parameters = {
        "gain": gain,
        "dead_time": lags.dead_time,
        "time_constants": lags.time_constants,
        "damping": lags.damping,
        "integrating": integrating,
    }
    facts = {"lower_bound": None, "parameters": parameters}
    return Reduced(system, np.nan, facts, formula=None if dt else formula)


def _factors(lags: Lags) -> tuple[Sum, ...]:
    one = Term(1.0, 0.0, 0.0)
    if lags.damping is None:
        return tuple((Term(lag, 1.0, 0.0), one) for lag in lags.time_constants)
    (lag,) = lags.time_constants
    return ((Term(lag**2, 2.0, 0.0), Term(2 * lags.damping * lag, 1.0, 0.0), one),)
