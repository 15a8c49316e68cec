"""One or two lags and a dead time: optimal, or by the half rule of Skogestad (2003)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import control as ct
import numpy as np

from ...analysis.frequency.measured_error import PeakError
from ...errors import ReductionError
from ...models.input import checks
from ...models.input.checks import Orders, System
from ...models.structured import signal_labels
from ...models.symbolic.formula import Formula
from ...numerics.linalg.matrices import Array, gains
from ...realization.base.form import Realization
from ...realization.frequency.evaluation import response
from ...realization.rational.ratio_of_sums import Sum, Term
from ...realization.transform.arithmetic import block_matrix, entries
from ...realization.transform.discretisation import Method, sampled
from ..framework.evidence import Evidence, Samples
from ..framework.reducer import Reduced, Reducer
from ..framework.request import Result, reduction, run
from ..measured.record_fit import OutputFit, best_fits
from ..measured.recorded import Recorded
from ..measured.records import Record
from ..measured.samples import checked_samples, within
from .process_fit import (
    Lags,
    Process,
    ProcessData,
    at_crossover,
    best_process,
    half_rule,
    lags_of,
    optimal,
    ultimate_point,
)

Plant: TypeAlias = System | ct.FrequencyResponseData | ct.TimeResponseData
_NAMES = {
    "optimal": "optimal process model",
    "half_rule": "half rule",
    "crossover": "process model at the phase crossover",
}
# The usual gain margins of tuning rules cover an ultimate gain that is too high by this factor.
_OVERRATED = 2.0


@reduction
def process_reduce(
    sys: Plant,
    orders: Orders = None,
    method: str = "optimal",
    *,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a process to first or second order plus dead time, with its exact gain.

    An integrating process keeps its integrator as one of the states, and its exact slope.
    Measured data are fitted by least squares, with the gain and any offset as unknowns. With
    several inputs or outputs, the result is a matrix with such a model in each entry.

    Parameters
    ----------
    sys : system, FrequencyResponseData or TimeResponseData
        Any model of this package, a `StateSpace` or a `TransferFunction`, that is stable or
        has one integrator. A discrete one gets the process model behind a zero-order hold. Or
        samples of a frequency response; or a record of a step test or of any other input, which
        may have uneven times and need not start at rest.
    orders : {1, 2} or list of them, optional
        The order of the result, or of each of its entries.
    method : {'optimal', 'half_rule', 'crossover'}, optional
        'optimal' minimises the peak error, and its second order may be underdamped. 'half_rule'
        keeps the slowest lags, gives half of the next to the last of them, and makes the rest
        dead time. 'crossover' has the ultimate gain and frequency of the process, for tuning rules.
        Its gain is exact too, unless that cannot be.
    tol : float, optional
        Instead of `orders`: use the smallest order whose peak error is at most this.
    return_info : bool, optional
        Also return a `ReductionInfo`, whose `parameters` are the gain, the dead time and the lags.
        For a record they say how it starts, too. For a matrix each is an array. For data, `cost`
        is the rms misfit.

    Returns
    -------
    reduced : system or list of systems
        It prints as its formula.
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ValueError
        For an order other than 1 or 2. For data that are not finite or too few, times that go
        back, an input that never moves, and inputs that always move together.
    ReductionError
        For an unstable or improper model, one with a gain of zero, and the half rule on a
        fractional or discrete one.

    Warns
    -----
    ReductionWarning
        If a lag is left out because it does not help, or `tol` was not reached. If a result
        has over twice the ultimate gain of the process. If the misfit of a record is far
        above its noise, or another dead time fits it as well.

    Examples
    --------
    >>> print(mor.process_reduce(1 / (mor.s + 1) ** 4, 1, "half_rule"))  # doctest: +ELLIPSIS
    <DelayStateSpace>: ...
      exp(-2.5 s)
      -----------
       1.5 s + 1
    """
    method = checks.choice("method", method, tuple(_NAMES))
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
            raise ValueError(f"the method {method!r} needs a model; for data, leave out method")
        is_record = isinstance(sys, ct.TimeResponseData)
        reducer = _ProcessOfRecord(sys) if is_record else _ProcessOfSamples(sys)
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
        if method == "half_rule" and (system.fractional or system.discrete):
            raise ReductionError(
                "the half rule needs time constants, which a fractional or discrete model does not "
                "have; use method='optimal'"
            )
        self._full, (p, m) = system, system.D.shape
        self._processes = [[_process_of(system, i, j) for j in range(m)] for i in range(p)]
        self._method, self.name = method, _NAMES[method]
        self.aims_at_peak = method != "crossover"

    def reduce(self, order: int) -> Reduced:
        """The model, its formula and its parameters."""
        found = _matrix([[self._entry(one, order) for one in row] for row in self._processes])
        siso = self._processes[0][0] if self._full.D.size == 1 else None
        error = PeakError(siso.model if siso else self._full, found.system, None)()
        return found.with_error(error)

    def _entry(self, process: Process | None, order: int) -> Reduced:
        if process is None:
            return _described(0.0, Lags(0.0, ()), False, self._full.dt)
        gain, count = process.gain, order - process.integrating
        if self._method == "crossover":
            gain, lags = at_crossover(process, count)
        else:
            lags = (optimal if self._method == "optimal" else half_rule)(process, count)
        found = _described(gain, lags, process.integrating, self._full.dt)
        is_checked = self._method != "half_rule" and self._full.D.size == 1
        return (
            replace(found, doubt=_unfit_for_tuning(process, found.system)) if is_checked else found
        )

    def model_is_stable(self) -> bool:
        """Unless it integrates."""
        return not any(one and one.integrating for row in self._processes for one in row)


def _unfit_for_tuning(process: Process, small: Realization) -> str | None:
    """A warning if a controller that is tuned on the result could make the process unstable."""
    if process.ultimate is None:
        return None
    gain, omega = process.ultimate
    found = (ultimate_point(small, process.gain) or (np.inf,))[0]
    if found <= _OVERRATED * gain:
        return None
    return (
        f"the process oscillates under a gain of {gain:.3g}, at {omega:.3g} rad/s, but the result "
        f"{'never does' if found == np.inf else f'only under {found:.3g}'}; to tune a controller "
        f"on it, use method={'crossover' if omega < np.inf else 'half_rule'!r}"
    )


def _process_of(system: Realization, i: int, j: int) -> Process | None:
    """That of an entry; None if the matrix has no such entry."""
    if system.D.size == 1:
        return Process(system)
    entry = entries(system, [i], [j])
    if entry.n + entry.k == 0 and not entry.D.any():
        return None
    try:
        return Process(entry)
    except ReductionError as error:
        raise ReductionError(f"from input {j} to output {i}: {error}") from error


class _ProcessOfData(Reducer):
    name = "least-squares process model"
    lowest, highest = 1, 2
    why_fewer = "fits the data no better than a lower one"
    like: ct.StateSpace

    def _with_misfit(self, found: Reduced, error: float, misfit: Array) -> Reduced:
        if not np.any(found.parameters["gain"]):
            raise ReductionError("the output does not follow the input, so lags cannot describe it")
        cost = float(np.sqrt(np.mean(np.abs(misfit) ** 2)))
        return replace(found.with_error(error), cost=cost)

    def model_is_stable(self) -> None:
        """Data do not say."""

    def review(self, info: Any) -> None:
        """Nothing is known of the plant to compare with."""


class _ProcessOfSamples(_ProcessOfData):
    def __init__(self, data: ct.FrequencyResponseData) -> None:
        self._samples = Samples(*checked_samples(data))
        within(self._samples.omega, None)
        self.like = ct.ss([], [], [], np.zeros(data.shape), data.dt or 0, **signal_labels(data))

    def evidence(self, full: Realization) -> Evidence:
        """The samples."""
        return self._samples

    def reduce(self, order: int) -> Reduced:
        """The model, its formula, its parameters and its misfit."""
        omega, values = self._samples.omega, self._samples.values
        found = _matrix(
            [[self._entry(one, order) for one in row] for row in np.moveaxis(values, 0, 2)]
        )
        misfit = values - response(found.system, omega)
        return self._with_misfit(found, float(gains(misfit).max()), misfit)

    def _entry(self, values: Array, order: int) -> Reduced:
        data = ProcessData.of_samples(self._samples.omega, values, float(self.like.dt))
        best = best_process(data, order)
        lags = lags_of(best.dead_time, best.coefficients)
        return _described(float(best.linear[0]), lags, best.integrating, self.like.dt)


class _ProcessOfRecord(_ProcessOfData):
    def __init__(self, data: ct.TimeResponseData) -> None:
        self._traces = traces = Record.traces(data)
        shape = len(traces[0].outputs), sum(len(one.inputs) for one in traces)
        labels = {"inputs": data.input_labels, "outputs": data.output_labels}
        self.like = ct.ss([], [], [], np.zeros(shape), 0, **{k: v for k, v in labels.items() if v})
        if not np.any([np.ptp(one.outputs, axis=1) for one in traces], axis=0).all():
            raise ReductionError("an output does not follow the input, so lags cannot describe it")

    def evidence(self, full: Realization) -> Evidence:
        """The record, with the start that the last result has."""
        return Recorded(self._fits)

    def reduce(self, order: int) -> Reduced:
        """The model, its formula, its parameters and its misfit."""
        with np.errstate(all="ignore"):
            pairs = [best_fits(trace, order) for trace in self._traces]
        self._fits = [[fit for fit, _ in trace] for trace in pairs]
        by_output = list(zip(*self._fits, strict=True))
        found = _matrix([[one for fit in row for one in _paths_of(fit)] for row in by_output])
        offsets = np.array([[fit.offset for fit in row] for row in by_output])
        offsets = offsets[:, 0] if len(self._fits) == 1 else offsets
        found.parameters["offset"] = offsets if found.system.D.size > 1 else offsets.item()
        misfit = np.concatenate([fit.misfit for row in by_output for fit in row])
        if not np.any(found.parameters["gain"]) and (
            why := Recorded(self._fits).doubt(found.system)
        ):
            raise ReductionError(f"no lag was found from the input to the output: {why}")
        found = self._with_misfit(found, float(np.abs(misfit).max()), misfit)
        doubts = (
            _ambiguity(fit, rival, f"output {i}" if len(trace) > 1 else "the record")
            for trace in pairs
            for i, (fit, rival) in enumerate(trace)
        )
        return replace(found, doubt=next(filter(None, doubts), None))


def _ambiguity(fit: OutputFit, rival: OutputFit | None, what: str) -> str | None:
    which = [f" for input {j}" * (len(fit.paths) > 1) for j in range(len(fit.paths))]
    if rival:
        pairs = zip(fit.paths, rival.paths, strict=True)
        j = int(np.argmax([abs(a.dead_time - b.dead_time) for a, b in pairs]))
        ours, other = (
            f"{one.paths[j].dead_time:.4g} and a gain of {one.gains[j]:.4g}" for one in (fit, rival)
        )
        return (
            f"two dead times{which[j]} fit {what} alike: the result has {ours}, but {other} do as "
            "well; the input may repeat or move too little, or a sample may be bad"
        )
    is_running = fit.start.moving or fit.start.resting == "free"
    for j in np.flatnonzero(fit.gains).tolist() if is_running else ():
        if period := fit.record.repetition(j):
            return (
                f"two dead times{which[j]} may fit {what} alike: the plant does not start at rest "
                f"and the input repeats, so the true one may be longer by a multiple of "
                f"{period:.4g}, and the gain may have the other sign; start the record at rest"
            )
    return None


def _paths_of(fit: OutputFit) -> Iterator[Reduced]:
    for path, gain, resting, state in zip(
        fit.paths, fit.gains, fit.resting, fit.states, strict=True
    ):
        lags = lags_of(path.dead_time, np.array(path.coefficients))
        entry = _described(float(gain), lags, path.integrating, 0)
        start = {"input_offset": float(resting), "initial_state": tuple(state.tolist())}
        entry.parameters.update(start, held=fit.record.held)
        yield entry


def _matrix(rows: list[list[Reduced]]) -> Reduced:
    """The matrix of some processes, whose parameters are arrays."""
    flat, shape = [entry for row in rows for entry in row], (len(rows), len(rows[0]))
    if len(flat) == 1:
        return flat[0]
    parameters = {}
    for key in flat[0].parameters:
        values = [entry.parameters[key] for entry in flat]
        if isinstance(values[0], tuple):  # a lag or a state that an entry lacks is zero
            width = max(map(len, values))
            padded = [np.pad(np.array(one, float), (0, width - len(one))) for one in values]
            parameters[key] = np.reshape(padded, (*shape, width))
        else:
            parameters[key] = np.reshape([np.nan if one is None else one for one in values], shape)
    system = block_matrix([[entry.system for entry in row] for row in rows])
    order = max(entry.system.n for entry in flat)
    return Reduced(system, np.nan, lower_bound=None, parameters=parameters, order_of_entries=order)


def _described(gain: float, lags: Lags, integrating: bool, dt: float | None) -> Reduced:
    """A process with its formula and its parameters; behind a hold, if time is discrete."""
    formula = Formula(gain, 0.0, float(integrating), lags.dead_time, (), _factors(lags))
    system = formula.realization
    if dt:
        system = sampled(system, float(dt), Method("zoh")).replace(dt=dt)
    parameters = {
        "gain": gain,
        "dead_time": lags.dead_time,
        "time_constants": lags.time_constants,
        "damping": lags.damping,
        "integrating": integrating,
    }
    result = Reduced(system, np.nan, lower_bound=None, parameters=parameters)
    return result if dt else replace(result, formula=formula)


def _factors(lags: Lags) -> tuple[Sum, ...]:
    one = Term(1.0, 0.0, 0.0)
    if lags.damping is None:
        return tuple((Term(lag, 1.0, 0.0), one) for lag in lags.time_constants)
    (lag,) = lags.time_constants
    return ((Term(lag**2, 2.0, 0.0), Term(2 * lags.damping * lag, 1.0, 0.0), one),)
