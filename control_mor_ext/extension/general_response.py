"""`control.input_output_response` for our models, which takes more than `forced_response` does."""

from typing import Any

import control as ct
import numpy as np

from ..analysis.time.dispatch import with_long_names
from ..analysis.time.experiment import is_even
from ..analysis.time.responses import forced_response
from ..errors import warn
from ..models.input import checks
from ..models.input.convert import realize
from ..numerics.linalg.matrices import Array

_OF_THE_SOLVER = "solve_ivp_method", "method"
# Uneven times are served from an even grid: so many points to the shortest step, within limits.
_FINER, _FEWEST, _MOST = 8, 10_000, 100_000


def input_output_response(*args: Any, **kwargs: Any) -> Any:
    """The settings of the ODE solver have no use."""
    given = {key: value for key, value in kwargs.items() if key not in _OF_THE_SOLVER}
    return _response(*args, **with_long_names(given, t_eval="evaluation_times"))


def _response(
    sys: Any,
    timepts: Any = None,
    inputs: Any = 0.0,
    initial_state: Any = 0.0,
    params: Any = None,
    ignore_errors: bool = False,
    transpose: bool = False,
    return_states: bool = False,
    squeeze: bool | None = None,
    solve_ivp_kwargs: dict[str, Any] | None = None,
    evaluation_times: Any = "T",
    **more: Any,
) -> Any:
    if isinstance(sys, list | tuple):
        shared = inputs, initial_state, params, ignore_errors, transpose, return_states, squeeze
        each = (
            ct.input_output_response(one, timepts, *shared, solve_ivp_kwargs, evaluation_times)
            for one in sys
        )
        return ct.TimeResponseList(each)
    t = checks.real_array("timepts", timepts).ravel()
    wanted = (solve_ivp_kwargs or {}).get("t_eval", evaluation_times)
    wanted = (
        t
        if wanted is None or isinstance(wanted, str)
        else checks.real_array("evaluation_times", wanted).ravel()
    )
    u, grid = _stacked(inputs, t, sys.ninputs), _even_grid(sys, t, wanted)
    found = forced_response(
        sys, grid, _at(grid, t, u), _state(initial_state, sys.nstates), params=params, **more
    )
    # The feedthrough has the corners of the input, which the grid would cut.
    corners = realize(sys).D @ (_at(wanted, t, u) - _at(wanted, grid, found.u))
    for name in "xy":
        if (values := getattr(found, name)) is not None:
            setattr(found, name, _at(wanted, grid, values))
    found.t, found.u, found.title = (
        wanted,
        _at(wanted, t, u),
        f"Input/output response for {sys.name}",
    )
    found.y += corners
    return found(transpose=transpose, return_x=return_states, squeeze=squeeze)


def _at(times: Array, known: Array, signals: Array) -> Array:
    return np.array([np.interp(times, known, signal) for signal in signals]).reshape(-1, len(times))


def _stacked(inputs: Any, t: Array, count: int) -> Array:
    """A list may mix signals and constants."""
    if isinstance(inputs, list | tuple) and (len(inputs) != len(t) or any(map(np.ndim, inputs))):
        parts = [checks.real_array("inputs", one) for one in inputs]
        inputs = np.vstack(
            [one if one.shape[-1:] == t.shape else np.outer(one, 1 + 0 * t) for one in parts]
        )
    u = checks.real_array("inputs", inputs)
    if u.ndim and np.atleast_2d(u).shape != (count, len(t)):
        raise ValueError(
            f"inputs has shape {u.shape}, but must have {(count, len(t))}: (inputs, times)"
        )
    return np.broadcast_to(u, (count, len(t)))


def _state(given: Any, count: int) -> Any:
    """A list may mix vectors and numbers, and is filled up with zeros."""
    if np.isscalar(given):
        return given
    x = np.concatenate([np.ravel(one) for one in given] or [np.zeros(0)])
    if len(x) < count and x[-1:].any():
        warn("initial_state too short; padding with zeros", UserWarning)
    return np.pad(x, (0, max(count - len(x), 0)))


def _even_grid(sys: Any, t: Array, wanted: Array) -> Array:
    if len(t) < 2 or (np.diff(t) <= 0).any():
        raise ValueError("timepts must be an increasing vector of at least two times")
    if wanted.min() < t[0] or wanted.max() > t[-1] + 1e-9 * np.ptp(t):
        raise ValueError("evaluation_times must lie within timepts")
    places = np.interp(wanted, t, np.arange(len(t)))
    if is_even(t) and np.allclose(places, np.rint(places), rtol=0, atol=1e-6):
        return t
    if sys.dt:
        return t[0] + float(sys.dt) * np.arange(round(np.ptp(t) / sys.dt) + 1)
    steps = int(np.clip(_FINER * np.ptp(t) / np.diff(t).min(), _FEWEST, _MOST))
    return np.linspace(t[0], t[-1], -(-steps // (len(t) - 1)) * (len(t) - 1) + 1)
