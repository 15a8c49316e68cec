"""Time responses with the arguments and results of python-control."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ... import limits
from ...errors import require_room
from ...models.input import checks
from ...models.input.checks import Responses, Systems
from ...models.input.convert import exact_form
from ...numerics.linalg.matrices import Array
from .dispatch import like_control, one_system
from .experiment import Experiment, checked_times, time_vector
from .past import checked_history, checked_state
from .simulation import trajectory

# A step within this fraction of a whole number of samples is one: times are typed to few digits.
_WHOLE_STRIDE = 1e-6


@like_control
def forced_response(
    sysdata: Systems,
    timepts: ArrayLike | None = None,
    inputs: ArrayLike = 0.0,
    initial_state: ArrayLike = 0.0,
    transpose: bool = False,
    params: dict[str, Any] | None = None,
    interpolate: bool = False,
    return_states: bool | None = None,
    squeeze: bool | None = None,
    *,
    delay: Callable[[float], Any] | None = None,
    history: ArrayLike | Callable[[float], ArrayLike] | None = None,
) -> Responses:
    """Simulate the response to an input, which is linear between its samples.

    Parameters
    ----------
    sysdata : system or list of systems
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    timepts, inputs, initial_state, transpose, params, interpolate, return_states, squeeze
        As in python-control, with its short names `T`, `U`, `X0` and `return_x`.
    delay : callable, optional
        ``delay(t)`` gives the delay at time t in place of `sys.tau`; a list if there are several.
    history : array_like or callable, optional
        The state before the first time: a constant, or a function ``history(t)`` on the clock of
        `timepts`. By default all delayed signals start at zero.

    Returns
    -------
    control.TimeResponseData

    Examples
    --------
    >>> G, t = mor.delay_ss(-2, 1, 1, 1, 0, tau=1, rate=0.5), np.linspace(0, 30, 301)
    >>> y = mor.forced_response(G, t, 1, delay=lambda t: 1 + 0.5 * np.sin(t)).outputs
    >>> round(float(y[-1]), 3)
    1.0
    """
    sys = one_system(sysdata)
    u = checks.real_array("inputs", inputs)
    u = u.T if transpose else u
    if timepts is None and not (sys.dt and u.ndim):
        raise ValueError("timepts is needed, except for a discrete system with an array of inputs")
    times = checked_times(np.arange(u.shape[-1]) * float(sys.dt) if timepts is None else timepts)
    shape = sys.ninputs, len(times)
    if u.ndim and np.atleast_2d(u).shape != shape:
        raise ValueError(f"inputs has shape {u.shape}, but must have {shape}: (inputs, times)")
    if delay is not None and not (callable(delay) and exact_form(sys).tau.size):
        raise ValueError("delay must be a function of time, for a model with delays")
    u = np.broadcast_to(u, shape)
    if interpolate and sys.dt and sys.dt is not True:
        given, times = (
            times,
            np.linspace(times[0], times[-1], round(np.ptp(times) / sys.dt) + 1),
        )
        u = np.array([np.interp(times, given, signal) for signal in u])
    run = replace(_at_rest(sys, times, initial_state, history), u=u.T, delay=delay)
    y, x = _simulate(sys, run)
    if return_states is None:
        return_states = ct.config.defaults["forced_response.return_x"]
    options = _options(sys, "Forced", transpose, return_states, squeeze)
    options |= {"params": params, "trace_types": ["forced"]}
    return _response(times, y, x, u, issiso=sys.issiso(), **options)


@like_control
def step_response(
    sysdata: Systems,
    timepts: ArrayLike | None = None,
    initial_state: ArrayLike = 0.0,
    input_indices: int | None = None,
    output_indices: int | None = None,
    timepts_num: int | None = None,
    transpose: bool = False,
    return_states: bool = False,
    squeeze: bool | None = None,
    params: dict[str, Any] | None = None,
) -> Responses:
    """Simulate the response to a unit step on each input.

    Parameters
    ----------
    sysdata : system or list of systems
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    timepts : array_like or float, optional
        The times, or the final time. By default long enough to see the response settle.
    initial_state, input_indices, output_indices, timepts_num
        As in python-control, with its short names `X0`, `input`, `output` and `T_num`.
    transpose, return_states, squeeze, params
        As in python-control.

    Returns
    -------
    control.TimeResponseData

    Examples
    --------
    >>> loop = mor.feedback(mor.with_delay(ct.tf(2, [1, 0]), 1))
    >>> mor.step_response(loop, [0, 1, 2, 3]).outputs.round(6) + 0
    array([0., 0., 2., 2.])
    """
    sys = one_system(sysdata)
    rest = _at_rest(sys, time_vector([sys], timepts, timepts_num), initial_state)

    def step(unit: Array) -> Experiment:
        return replace(rest, u=rest.u + unit)

    options = _options(sys, "Step", transpose, return_states, squeeze) | {"params": params}
    return _from_each_input(sys, step, "step", input_indices, output_indices, options)


@like_control
def impulse_response(
    sysdata: Systems,
    timepts: ArrayLike | None = None,
    input_indices: int | None = None,
    output_indices: int | None = None,
    timepts_num: int | None = None,
    transpose: bool = False,
    return_states: bool = False,
    squeeze: bool | None = None,
) -> Responses:
    """Simulate the response to a pulse of unit area on each input.

    A fractional model of order below one may start at infinity, as its true response does.

    Parameters
    ----------
    sysdata : system or list of systems
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    timepts : array_like or float, optional
        The times, or the final time. By default long enough to see the response settle.
    input_indices, output_indices, timepts_num, transpose, return_states, squeeze
        As in python-control, with its short names `T`, `input`, `output` and `return_x`.

    Returns
    -------
    control.TimeResponseData

    Warns
    -----
    UserWarning
        If the response contains Dirac pulses, which are left out.

    Examples
    --------
    >>> G = mor.with_delay(ct.tf(1, [1, 1]), 1)
    >>> mor.impulse_response(G, [0, 1, 2]).outputs.round(4) + 0
    array([0.    , 1.    , 0.3679])
    """
    sys = one_system(sysdata)
    rest = _at_rest(sys, time_vector([sys], timepts, timepts_num, "impulse_response"))

    def impulse(unit: Array) -> Experiment:
        return replace(rest, impulse=unit)

    options = _options(sys, "Impulse", transpose, return_states, squeeze)
    return _from_each_input(sys, impulse, "impulse", input_indices, output_indices, options)


@like_control
def initial_response(
    sysdata: Systems,
    timepts: ArrayLike | None = None,
    initial_state: ArrayLike = 0,
    output_indices: int | None = None,
    timepts_num: int | None = None,
    params: dict[str, Any] | None = None,
    transpose: bool = False,
    return_states: bool = False,
    squeeze: bool | None = None,
    *,
    history: ArrayLike | Callable[[float], ArrayLike] | None = None,
) -> Responses:
    """Simulate the response to an initial state.

    Parameters
    ----------
    sysdata : system or list of systems
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    timepts : array_like or float, optional
        The times, or the final time. By default long enough to see the response settle.
    initial_state, output_indices, timepts_num, params, transpose, return_states, squeeze
        As in python-control, with its short names `T`, `X0`, `output` and `return_x`.
    history : array_like or callable, optional
        The state before the first time: a constant, or a function ``history(t)`` on the clock of
        `timepts`. By default all delayed signals start at zero.

    Returns
    -------
    control.TimeResponseData

    Examples
    --------
    >>> G = mor.delay_ss(0, -1, 1, 1, 0, tau=1)  # x' = -x(t - 1)
    >>> mor.initial_response(G, [0, 1, 2], 1, history=1).outputs.round(6) + 0
    array([ 1. ,  0. , -0.5])
    >>> mor.initial_response(G, [0, 1], 1, history=lambda t: 1 + t).outputs.round(6)
    array([1. , 0.5])
    """
    sys = one_system(sysdata)
    times = time_vector([sys], timepts, timepts_num, "initial_response")
    y, x = _simulate(sys, _at_rest(sys, times, initial_state, history))
    rows = _chosen("output_indices", output_indices, sys.noutputs)
    options = _options(sys, "Initial", transpose, return_states, squeeze) | {"params": params}
    options |= {"output_labels": [sys.output_labels[i] for i in rows], "input_labels": None}
    issiso = sys.issiso() or output_indices is not None
    return _response(times, y[rows], x, issiso=issiso, trace_types=["initial"], **options)


def _at_rest(sys: Any, times: Array, initial_state: Any = 0, history: Any = None) -> Experiment:
    system = exact_form(sys)
    unseen, longest = (0, system.n - sys.nstates), system.delays.max(initial=0)
    x0 = np.pad(checked_state("initial_state", initial_state, sys.nstates), unseen)
    unit = times[1] - times[0] if system.dt is True else system.period
    past, course = checked_history(history, sys.nstates, times[0], longest, unit)
    u, impulse = np.zeros((len(times), sys.ninputs)), np.zeros(sys.ninputs)
    return Experiment(times, u, x0, np.pad(past, (unseen, (0, 0))), impulse, course=course)


def _simulate(sys: Any, run: Experiment) -> tuple[Array, Array]:
    """Run an experiment on the user's clock, whose step may be several samples long."""
    system, start, count = exact_form(sys), run.times[0], len(run.times)
    step = (run.times[-1] - start) / (count - 1)
    ratio = step / system.period if system.discrete and system.dt is not True else 1
    if abs(ratio - (stride := max(round(ratio), 1))) > _WHOLE_STRIDE * ratio:
        raise ValueError(f"the step of timepts must be a whole multiple of dt = {system.dt}")
    _require_room_for(sys, count * stride)
    times = np.arange((count - 1) * stride + 1) * (step / stride)
    u = np.column_stack([np.interp(times, times[::stride], signal) for signal in run.u.T])
    if system.discrete:
        u[0] += run.impulse / system.period
        run = replace(run, impulse=0 * run.impulse)
    delay = run.delay
    y, x = trajectory(
        system, replace(run, times=times, u=u, delay=delay and (lambda t: delay(t + start)))
    )
    return y[:, ::stride], x[: sys.nstates, ::stride]


def _require_room_for(sys: Any, samples: int) -> None:
    signals = sys.ninputs + sys.noutputs + sys.nstates * (sys.nstates <= limits.DENSE)
    require_room(samples * signals, "the response, with its states,", "pass fewer timepts")


def _chosen(name: str, index: Any, count: int) -> list[int]:
    if index is None:
        return list(range(count))
    position = checks.number(name, index)
    if not (position.is_integer() and -count <= position < count):
        raise ValueError(f"{name} is {position:g}, but the model has only {count} such signals")
    return [int(position) % count]


def _options(sys: Any, kind: str, transpose: bool, states: Any, squeeze: Any) -> dict[str, Any]:
    return {
        "output_labels": sys.output_labels,
        "input_labels": sys.input_labels,
        "state_labels": sys.state_labels,
        "sysname": sys.name,
        "title": f"{kind} response for {sys.name}",
        "transpose": transpose,
        "return_x": states,
        "squeeze": squeeze,
    }


def _from_each_input(
    sys: Any,
    experiment: Callable[[Array], Experiment],
    kind: str,
    input_index: Any,
    output_index: Any,
    options: dict[str, Any],
) -> Any:
    columns = _chosen("input_indices", input_index, sys.ninputs)
    rows = _chosen("output_indices", output_index, sys.noutputs)
    _require_room_for(sys, len(columns) * len(experiment(np.zeros(sys.ninputs)).times))
    runs = [experiment(unit) for unit in np.eye(sys.ninputs)[columns]]
    y, x = (np.stack(part, 1) for part in zip(*(_simulate(sys, run) for run in runs), strict=True))
    u = np.stack([run.u.T[columns] for run in runs], 1)
    if sys.dt and kind == "impulse":
        u[:, :, 0] = np.eye(len(columns)) / sys.dt
    inputs = [sys.input_labels[j] for j in columns]
    labels = {"input_labels": inputs, "output_labels": [sys.output_labels[i] for i in rows]}
    return _response(
        runs[0].times,
        y[rows],
        x,
        u,
        issiso=sys.issiso() or None not in (input_index, output_index),
        trace_labels=[f"From {name}" for name in inputs],
        trace_types=[kind] * len(columns),
        plot_inputs=False,
        **options | labels,
    )


def _response(times: Array, y: Array, x: Array, *inputs: Array, **options: Any) -> Any:
    """The result; it has no states if they were too many to keep."""
    labels = {"state_labels": options["state_labels"][: len(x)]}
    return ct.TimeResponseData(times, y, x, *inputs, **options | labels)
