"""One or two lags and a dead time: optimal, or by the half rule of Skogestad (2003)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, overload

import control as ct
import numpy as np

from ...analysis.error.measured_error import PeakError
from ...errors import ReductionError
from ...models.input import checks
from ...models.input.types import Orders, System
from ...models.symbolic.formula import Formula
from ...realization.base.form import Realization
from ...realization.rational.ratio_of_sums import Sum, Term
from ...realization.transform.discretisation import sampled
from ..core.framework.reducer import Reduced, Reducer
from ..core.framework.request import AllReported, Reported, Result, run
from ..core.hinf.process_fit import Lags, Process, half_rule, optimal


# fmt: off
@overload
def process_reduce(sys: System, orders: int | None = ..., method: str = ..., *,
    tol: float | None = ..., return_info: Literal[False] = ...) -> ct.StateSpace: ...
@overload
def process_reduce(sys: System, orders: int | None = ..., method: str = ..., *,
    tol: float | None = ..., return_info: Literal[True]) -> Reported: ...
@overload
def process_reduce(sys: System, orders: Sequence[int], method: str = ..., *,
    tol: float | None = ..., return_info: Literal[False] = ...) -> list[ct.StateSpace]: ...
@overload
def process_reduce(sys: System, orders: Sequence[int], method: str = ..., *,
    tol: float | None = ..., return_info: Literal[True]) -> AllReported: ...
@overload
def process_reduce(sys: System, orders: Orders = ..., method: str = ..., *, tol: float | None = ...,
    return_info: bool) -> Result: ...
# fmt: on
def process_reduce(
    sys: System,
    orders: Orders = None,
    method: str = "optimal",
    *,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a SISO process to first or second order plus dead time, with its exact gain.

    An integrating process keeps its integrator as one of the states, and its exact slope.

    Parameters
    ----------
    sys : system
        Any SISO model of this package, a `StateSpace` or a `TransferFunction`, that is stable or
        has one integrator. A discrete one gets the process model behind a zero-order hold.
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

    Returns
    -------
    reduced : system or list of systems
        It prints as its formula.
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ValueError
        For a model that is not SISO, or an order other than 1 or 2.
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
        formula = Formula(
            process.gain, 0.0, float(process.integrating), lags.dead_time, (), _factors(lags)
        )
        system = formula.realization()
        if full.discrete:
            system = sampled(system, full.period, "zoh", None, full.period).replace(dt=full.dt)
        error = PeakError(process.model, system, None)()
        parameters = {
            "gain": process.gain,
            "dead_time": lags.dead_time,
            "time_constants": lags.time_constants,
            "damping": lags.damping,
            "integrating": process.integrating,
        }
        facts = {"error": error, "estimate": error, "lower_bound": None, "parameters": parameters}
        return Reduced(system, error, facts, formula=None if full.discrete else formula)

    def model_is_stable(self) -> bool:
        """Unless it integrates."""
        return not self._process.integrating


def _factors(lags: Lags) -> tuple[Sum, ...]:
    one = Term(1.0, 0.0, 0.0)
    if lags.damping is None:
        return tuple((Term(lag, 1.0, 0.0), one) for lag in lags.time_constants)
    (lag,) = lags.time_constants
    return ((Term(lag**2, 2.0, 0.0), Term(2 * lags.damping * lag, 1.0, 0.0), one),)
