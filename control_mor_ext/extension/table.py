"""What each of python-control's calls does with our models, once it is extended."""

import importlib
import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import control as ct
import numpy as np

from ..analysis.frequency.frequency_data import Curves, default_range, grids
from ..analysis.frequency.frequency_scan import sweepable, swept_form
from ..analysis.frequency.norms import norm, peak_gain
from ..analysis.frequency.nyquist import boundary_poles
from ..errors import StructureError
from ..models.combining import append, feedback, lft
from ..models.input import checks
from ..models.input.convert import is_model, realize
from ..models.structured import is_structured, signal_labels, wrap
from ..models.support.refusal import COUNTERPARTS, refusal
from ..numerics.linalg.matrices import Array
from ..realization.base.dead_time import dead_time
from ..realization.base.lifting import unlifted
from ..realization.rational.approximation import rational
from ..realization.standard.simplify import simplified
from ..realization.transform.arithmetic import entries
from ..reduction.exact.realizations import minreal
from .general_response import input_output_response

# It takes python-control's own function, and then the arguments of the call.
Handler: TypeAlias = Callable[..., Any]

_NEED_A_PLAIN_MODEL = """
    canonical_form create_estimator_iosystem create_statefbk_iosystem dlqe dlqr
    find_operating_point get_input_ff_index get_output_fb_index h2syn hinfsyn ispassive linearize
    lqe lqr mixsyn modal_form nlsys observable_form phase_crossover_frequencies
    phase_plane_plot reachable_form root_locus_map root_locus_plot rootlocus_pid_designer sisotool
    solve_passivity_LMI ss ssdata tf2ss
"""
# These have their own way with frequency data and nonlinear systems.
_CONNECTING = "append", "feedback", "parallel", "series"


def discrete_ratio(sys: Any) -> ct.TransferFunction:
    """Converted with its delays as states, each of them would add a false zero."""
    p, m = sys.shape
    ratios = [[_ratio(sys, i, j) for j in range(m)] for i in range(p)]
    top, bottom = ([[ratio[side] for ratio in row] for row in ratios] for side in (0, 1))
    return ct.TransferFunction(top, bottom, sys.dt)


def _ratio(sys: Any, row: int, column: int) -> tuple[Array, Array]:
    split = dead_time(entries(realize(sys), [row], [column]))
    core = rational(split.core.with_delays_in_use(), None, None)
    found = ct.tf(wrap(core))
    top, bottom = found.num[0][0], found.den[0][0]
    # Each Markov parameter that is zero takes one degree off the numerator.
    x, markov, length = core.B, core.D, len(bottom)
    while length > 1 and not markov.any():
        x, markov, length = core.A @ x, core.C @ x, length - 1
    return top[-length:], np.pad(bottom, (0, int(split.inputs[0] + split.outputs[0])))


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
        if foreign:
            return original(*args, **kwargs)
        first = next(iter(inspect.signature(original).parameters))  # ours may have another name
        return (
            ours(kwargs.pop(first), **kwargs)
            if first in kwargs and not args
            else ours(*args, **kwargs)
        )

    return handler


def _if_exact(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    plain = partial(_exactly_plain, original.__name__)
    return original(*map(plain, args), **{key: plain(value) for key, value in kwargs.items()})


def _as_ratio(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    if len(args) != 1 or not (is_structured(sys := args[0]) and sys.dt and realize(sys).k):
        return _if_exact(original, *args, **kwargs)
    if original.__name__ == "tfdata":
        return original(discrete_ratio(sys))
    return ct.tf(
        discrete_ratio(sys), **{"name": f"{sys.name}$converted"} | signal_labels(sys) | kwargs
    )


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
    if norm(sys, "inf", print_warning=False) < np.inf:
        return peak_gain(swept_form(realize(sys)))
    simple, improper = simplified(unlifted(sweepable(dead_time(realize(sys)).core)), "a norm")
    poles = [omega for omega, _ in boundary_poles(simple)]
    return np.inf, float(min(poles, default=np.inf if improper else np.nan))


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
    "input_output_response": _instead(input_output_response),
    "linfnorm": _instead(_linfnorm),
    "minimal_realization": _instead(lambda sys, tol=None, verbose=True: minreal(sys, tol, verbose)),
    "nichols_plot": _nichols_plot,
    "similarity_transform": _similarity_transform,
    "split_tf": _instead(_split),
    **dict.fromkeys(("ss2tf", "tf", "tfdata"), _as_ratio),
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
