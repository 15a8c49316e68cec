"""What each of python-control's calls does with our models, once it is extended."""

import importlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import control as ct
import numpy as np

from ..analysis.frequency.frequency_data import Curves, default_range, grids
from ..analysis.frequency.frequency_scan import swept_form
from ..analysis.frequency.norms import norm, peak_gain
from ..analysis.time.responses import forced_response
from ..errors import StructureError
from ..models.combining import append, feedback, lft
from ..models.input import checks
from ..models.input.convert import is_model, realize
from ..models.structured import is_structured, signal_labels, wrap
from ..models.support.refusal import COUNTERPARTS, refusal
from ..realization.base.lifting import unlifted
from ..reduction.exact.minreal import minreal

# It takes python-control's own function, and then the arguments of the call.
Handler: TypeAlias = Callable[..., Any]

_NEED_A_PLAIN_MODEL = """
    canonical_form create_estimator_iosystem create_statefbk_iosystem dlqe dlqr
    find_operating_point get_input_ff_index get_output_fb_index h2syn hinfsyn ispassive linearize
    lqe lqr mixsyn modal_form model_reduction nlsys observable_form phase_crossover_frequencies
    phase_plane_plot reachable_form root_locus_map root_locus_plot rootlocus_pid_designer sisotool
    solve_passivity_LMI ss ss2tf ssdata tf tf2ss tfdata
"""
# These have their own way with frequency data and nonlinear systems.
_CONNECTING = "append", "feedback", "parallel", "series"


def systems_in(value: Any) -> Iterator[Any]:
    """The systems in an argument, which may be a list of lists of them."""
    if isinstance(value, ct.InputOutputSystem):
        yield value
    elif isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim
    ):
        for item in value:
            if not isinstance(item, float | int):
                yield from systems_in(item)


def functions() -> dict[str, Handler]:
    """The handler of each of python-control's functions."""
    package = importlib.import_module(__name__.partition(".")[0])
    ours = {
        name: _instead(getattr(package, own), name in _CONNECTING)
        for name, own in COUNTERPARTS.items()
        if hasattr(ct, name)
    }
    return dict.fromkeys(_NEED_A_PLAIN_MODEL.split(), _if_exact) | ours | _ADAPTED


def _instead(ours: Callable[..., Any], only_models: bool = False) -> Handler:
    def handler(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        foreign = only_models and not all(map(is_model, systems_in(args)))
        return (original if foreign else ours)(*args, **kwargs)

    return handler


def _if_exact(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    plain = partial(_exactly_plain, original.__name__)
    return original(*map(plain, args), **{key: plain(value) for key, value in kwargs.items()})


def _exactly_plain(call: str, value: Any) -> Any:
    if not is_structured(value):
        return value
    system = unlifted(realize(value))
    if system.fractional or (system.without_idle_channels().delays.any() and not system.discrete):
        raise StructureError(refusal(call, type(value).__name__, call))
    plain = value.to_ss()
    plain.name = value.name
    return plain


def _frequency_response(
    original: Callable[..., Any],
    sysdata: Any,
    omega: Any = None,
    omega_limits: Any = None,
    omega_num: Any = None,
    Hz: Any = None,
    squeeze: Any = None,
) -> Any:
    """Our grid, which Nichols and singular value plots then get too."""
    systems, is_range = (
        list(systems_in(sysdata)),
        isinstance(omega, list | tuple) and len(omega) == 2,
    )
    if (omega is not None and not is_range) or not all(map(is_model, systems)):
        return original(sysdata, omega, omega_limits, omega_num, Hz, squeeze)
    points = grids(list(map(Curves, systems)), omega, omega_limits, omega_num, bool(Hz))
    found = [original(sys, own, squeeze=squeeze) for sys, own in zip(systems, points, strict=True)]
    return ct.FrequencyResponseList(found) if isinstance(sysdata, list | tuple) else found[0]


def _nichols_plot(
    original: Callable[..., Any], data: Any, omega: Any = None, *style: Any, **options: Any
) -> Any:
    """The chart is drawn anew for each turn of the phase, so it ends soon after the crossover."""
    if omega is None and all(map(is_model, systems := list(systems_in(data)))):
        curves = list(map(Curves, systems))
        low, high = default_range(curves)
        omega = [low, min(high, max(one.past_crossover for one in curves))]
    return original(data, omega, *style, **options)


def _linfnorm(sys: Any, tol: float = 1e-10) -> tuple[float, float]:
    if norm(sys, "inf", print_warning=False) == np.inf:
        return np.inf, np.nan
    return peak_gain(swept_form(realize(sys)))


def _input_output_response(
    sys: Any,
    timepts: Any = None,
    inputs: Any = 0.0,
    initial_state: Any = 0.0,
    params: Any = None,
    **options: Any,
) -> Any:
    """The settings of the ODE solver have no use."""
    unused = "solve_ivp_kwargs", "solve_ivp_method", "method", "ignore_errors"
    wanted = options.pop("evaluation_times", options.pop("t_eval", "T"))
    given = {"timepts": timepts, "inputs": inputs, "initial_state": initial_state}
    named = {key: value for key, value in given.items() if np.any(value)}
    found = forced_response(
        sys, **named, **{key: options[key] for key in options if key not in unused}
    )
    return found if wanted is None or isinstance(wanted, str) else _at_times(found, wanted)


def _at_times(response: Any, wanted: Any) -> Any:
    wanted, t = np.ravel(wanted), response.t
    at = np.rint(np.interp(wanted, t, np.arange(len(t)))).astype(int)
    if not np.allclose(t[at], wanted, rtol=0, atol=1e-9 * np.ptp(t)):
        raise ValueError("evaluation_times must be among timepts; give the input on a finer grid")
    for name in "tuxy":
        if (values := getattr(response, name)) is not None:
            setattr(response, name, values[..., at])
    return response


def _split(transfer_function: Any) -> Any:
    entries = np.empty(transfer_function.shape, object)
    for at in np.ndindex(entries.shape):
        entries[at] = transfer_function[at]
    return entries


def _similarity_transform(
    original: Callable[..., Any], xsys: Any, T: Any, timescale: float = 1, inverse: bool = False
) -> Any:
    system = realize(xsys)
    if timescale != 1 or system.mixed or system.n != xsys.nstates:
        return _if_exact(original, xsys, T, timescale, inverse)
    T = checks.matrix("T", T, system.n, system.n)
    into, out_of = (np.linalg.inv(T), T) if inverse else (T, np.linalg.inv(T))
    return wrap(system.project(into.T, out_of, system.E is None), **signal_labels(xsys))


def _reflected(name: str) -> Handler:
    return lambda original, left, right: getattr(right, name)(left)


_ADAPTED: dict[str, Handler] = {
    "frequency_response": _frequency_response,
    "input_output_response": _instead(_input_output_response),
    "linfnorm": _instead(_linfnorm),
    "minimal_realization": _instead(lambda sys, tol=None, verbose=True: minreal(sys, tol, verbose)),
    "nichols_plot": _nichols_plot,
    "similarity_transform": _similarity_transform,
    "split_tf": _instead(_split),
}
METHODS: dict[tuple[type, str], Handler] = {
    **{
        (ct.TransferFunction, f"__{name}__"): _reflected(f"__r{name}__")
        for name in ("add", "sub", "mul", "truediv")
    },
    **{
        (owner, name): _instead(ours, only_models=True)
        for owner in (ct.StateSpace, ct.TransferFunction)
        for name, ours in (
            ("append", append),
            ("feedback", lambda self, other=1, sign=-1: feedback(self, other, sign)),
            ("lft", lft),
        )
        if name in vars(owner)
    },
}
