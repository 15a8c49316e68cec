"""The calling conventions of python-control's time responses."""

import inspect
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import control as ct
import numpy as np
from scipy.signal import BadCoefficients

from ... import limits
from ...errors import warn
from ...models.input.checks import System
from ...models.input.convert import is_model, realize
from ...models.structured import is_structured, signal_labels, wrap
from ...numerics.linalg.matrices import Array
from ...realization.frequency.evaluation import response
from ...realization.frequency.sweeps import frequency_grid
from .experiment import time_vector

Function = TypeVar("Function", bound=Callable[..., Any])

_ALIASES = {
    "T": "timepts",
    "U": "inputs",
    "u": "inputs",
    "X0": "initial_state",
    "x0": "initial_state",
    "T_num": "timepts_num",
    "input": "input_indices",
    "output": "output_indices",
    "return_x": "return_states",
    "yfinal": "final_output",
}
# python-control's realization is used if it has the transfer function's response to this fraction.
_SAME_RESPONSE = 1e-8
# SciPy drops a leading coefficient of a monic ratio up to this size.
_DROPPED = 1e-14


def with_long_names(kwargs: dict[str, Any], **more: str) -> dict[str, Any]:
    """Keywords without python-control's short names, of which a function may have `more`."""
    aliases = _ALIASES | more
    named = {aliases.get(key, key): value for key, value in kwargs.items()}
    if len(named) < len(kwargs):
        raise TypeError("a keyword was given twice, under its long and its short name")
    return named


def like_control(function: Function) -> Function:
    """Accept python-control's short keywords, map over lists, and leave to it what is not ours."""
    signature = inspect.signature(function)

    @wraps(function)
    def dispatch(sysdata: Any, *args: Any, **kwargs: Any) -> Any:
        systems = list(sysdata) if isinstance(sysdata, list | tuple) else [sysdata]
        if not any(map(is_structured, systems)):
            if any(kwargs.pop(name, None) is not None for name in ("delay", "history")):
                raise ValueError("delay and history apply only to a model with delays")
            if not (systems and all(map(_is_simulated_here, systems))):
                return getattr(ct, function.__name__)(sysdata, *args, **kwargs)
        given = signature.bind(sysdata, *args, **with_long_names(kwargs)).arguments
        if not isinstance(given.pop("sysdata"), list | tuple):
            return function(_with_states(sysdata, given.get("initial_state", 0)), **given)
        if "timepts_num" in signature.parameters:
            times = given.get("timepts"), given.get("timepts_num")
            given["timepts"] = time_vector(
                list(map(in_state_space, systems)), *times, function.__name__
            )
        return ct.TimeResponseList([dispatch(sys, **given) for sys in systems])

    return cast(Function, dispatch)


def one_system(sysdata: object) -> System:
    """The first argument of a function under `like_control`, which has dealt with all else."""
    return cast(System, sysdata)


def _is_simulated_here(sys: Any) -> bool:
    if not is_model(sys) or (sys.nstates or 0) > limits.DENSE:
        return False
    if ambiguous := sys.dt is None and realize(sys).n > 0:
        warn(
            "a plain system with dt=None is simulated as a discrete one, as in python-control, "
            "but is analysed and reduced as a continuous one; give it dt=0 or a sample time",
            UserWarning,
        )
    return not ambiguous


def _with_states(sys: Any, initial_state: Any) -> Any:
    if isinstance(sys, ct.TransferFunction) and np.any(initial_state):
        warn(
            "a transfer function has no states of its own for initial_state; use ct.ss", UserWarning
        )
    return in_state_space(sys)


def _trimmed(sys: ct.TransferFunction) -> ct.TransferFunction:
    """Without the leading coefficients that `control.ss` would drop, with a needless warning."""

    def trimmed(top: Array, bottom: Array) -> Array:
        return top[np.argmax(np.append(np.abs(top[:-1]) > _DROPPED * abs(bottom[0]), True)) :]

    tops = [list(map(trimmed, *rows)) for rows in zip(sys.num_list, sys.den_list, strict=True)]
    return ct.tf(tops, sys.den_list, sys.dt, name=sys.name, **signal_labels(sys))


def in_state_space(sys: Any) -> Any:
    """A transfer function in the states that python-control gives it, unless those are wrong."""
    if not isinstance(sys, ct.TransferFunction):
        return sys
    system = realize(sys)
    if system.E is None:
        with warnings.catch_warnings():  # the comparison below says whether they matter
            warnings.simplefilter("ignore", BadCoefficients)
            theirs = ct.ss(_trimmed(sys))
        omega = 0.987 * frequency_grid(system, per_decade=1)[1:]
        exact, found = (response(form, omega) for form in (system, realize(theirs)))
        if np.allclose(
            found, exact, rtol=_SAME_RESPONSE, atol=1e-4 * _SAME_RESPONSE * np.median(np.abs(exact))
        ):
            return theirs
    return wrap(system, name=sys.name, **signal_labels(sys))
