"""A model from a group of named matrices, as other programs write them."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ...errors import warn
from ...models.delay import delay_ss, with_delay
from ...models.input import checks
from ...models.input.convert import realize
from ...models.second_order import SecondOrderStateSpace, second_order_ss
from ...models.structured import wrap
from ...numerics.linalg.equilibration import is_invertible
from ...numerics.linalg.matrices import dense
from ...realization.base.form import Realization
from ...realization.standard.simplify import without_mass
from ..formats.size_guards import check_shape
from .labels import names_of
from .transfer import cells, from_polynomials

KEYS = (
    "A",
    "B",
    "C",
    "D",
    "E",
    "Ad",
    "tau",
    "alpha",
    "Ts",
    "dt",
    "rate",
    "InputDelay",
    "OutputDelay",
)
NAME_KEYS = "InputName", "OutputName", "StateName"
# Delays in forms that are not read. The last three are such only beside Ad and tau.
UNREAD_KEYS = "ioDelay", "InternalDelay", "Bd", "Cd", "Dd"
_MODEST_STATES = 1000
# E is divided out only if that keeps half the digits of A.
_SAFE_MASS = 1e-8
# Rounding moves a discrete double integrator this far off the unit circle.
_ON_CIRCLE = 1e-8
# A pole this far to the right is no integrator that rounding has moved.
_PLAINLY_UNSTABLE = 1e-4


def model_from_variables(given: dict[str, Any], dt: Any) -> Any:
    """The model that the variables describe by their roles. `dt` overrides their sample time."""
    stated = _stated_timebase(given)
    timebase = (stated or 0) if dt is None else dt
    _check_delay_variables(given)
    delays = given.get("InputDelay", 0), given.get("OutputDelay", 0)
    if "M" in given:
        require_continuous(timebase)
        model = _structure(given)
        names = names_of(given, model.nstates, model.shape)
        if any(np.any(dense(delay)) for delay in delays):
            return with_delay(model, *delays, **names)
        return SecondOrderStateSpace(model._second_order, **names)
    system = _realization(given, timebase)
    check_override(stated, dt, "tau" in given or any(np.any(dense(delay)) for delay in delays))
    if "alpha" in given and np.any((alpha := checks.orders(given["alpha"], system.n)) != 1):
        if timebase:
            raise ValueError("it has a fractional order alpha beside a sample time")
        system = system.replace(alpha=alpha)
    if "Ad" in given:
        terms, rate = delay_matrices(given["Ad"], system.n), given.get("rate", 0)
        matrices = system.A, terms, system.B, system.C, system.D
        system = realize(
            delay_ss(*matrices, given["tau"], timebase, E=system.E, rate=rate, alpha=system.alpha)
        )
    elif dt is None and stated is None and not system.fractional:
        _warn_if_discrete(system)
    return finished(system, *delays, names_of(given, system.n, system.D.shape))


def _check_delay_variables(given: dict[str, Any]) -> None:
    if ("Ad" in given) != ("tau" in given):
        raise ValueError(
            "it has only one of Ad and tau; a state delay needs both, and a sampled model needs "
            "Ad, Bd, Cd and Ts"
        )
    for key in UNREAD_KEYS if "Ad" in given else UNREAD_KEYS[:2]:
        if np.any(dense(given.get(key, 0))):
            raise ValueError(
                f"its {key} is not understood; use InputDelay and OutputDelay, or an ss object"
            )


def finished(
    system: Realization,
    input_delay: Any,
    output_delay: Any,
    names: dict[str, Any],
) -> Any:
    """The model with its dead time; a plain `StateSpace` if that is exact and of modest size."""
    if not system.tau.size and system.alpha is None and system.n <= _MODEST_STATES:
        full = system.stored(sparse=False)
        if full.E is None or is_invertible(full.E, rcond=_SAFE_MASS):
            system = without_mass(full)[0]
    if np.any(dense(input_delay)) or np.any(dense(output_delay)):
        return with_delay(wrap(system), input_delay, output_delay, **names)
    return wrap(system, **names)


def sample_time(name: str, value: Any) -> float:
    """MATLAB's Ts as a timebase: its -1 is an unspecified sample time."""
    Ts = checks.number(name, value)
    return True if Ts == -1 else checks.timebase(Ts) or 0


def check_override(stated: Any, dt: Any, has_delays: bool) -> None:
    """Refuse a `dt` that would turn delays in seconds into samples, or the reverse."""
    if has_delays and None not in (stated, dt) and bool(stated) != bool(dt):
        raise ValueError(
            f"dt = {dt} contradicts its sample time of {stated}, and would change the unit of its "
            "delays; load it without dt, and use sample()"
        )


def _stated_timebase(given: dict[str, Any]) -> float | None:
    stated = {sample_time(key, given[key]) for key in ("Ts", "dt") if key in given}
    if len(stated) > 1:
        raise ValueError("its Ts and its dt differ; keep one of them")
    return stated.pop() if stated else None


def _realization(given: dict[str, Any], dt: Any) -> Realization:
    if "num" in given:
        return _from_ratio(given["num"], given["den"], dt)
    return Realization.of(*_matrices(given), dt=dt)


def require_continuous(dt: Any) -> None:
    """Refuse a sample time for a structure."""
    if dt:
        raise ValueError("a second-order model is continuous; load it with dt=0, and use sample()")


def _structure(given: dict[str, Any]) -> SecondOrderStateSpace:
    n = given["M"].shape[0]
    for key in ("B", "C", "Cv", "Ca"):
        check_shape(np.shape(given.get(key, 0)), sparse=False)
    C, Cv, Ca = (
        _oriented(key, given[key], (1, n)) if key in given else 0 for key in ("C", "Cv", "Ca")
    )
    B = _oriented("B", given["B"], (n, 1))
    return second_order_ss(given["M"], given.get("D", 0), given["K"], B, C, Cv=Cv, Ca=Ca)


def _from_ratio(num: Any, den: Any, dt: Any) -> Realization:
    """Cell arrays, or vectors. As from `ss2tf`, num may have a row for each output."""
    if not num.dtype.hasobject:
        rows = [num] if 1 in num.shape else list(num)
        num, den = cells(*rows), cells(*[den] * len(rows))
    return from_polynomials(num, den, np.zeros(num.shape), dt)


def _matrices(given: dict[str, Any]) -> tuple[Any, ...]:
    for key in "BCD":
        check_shape(np.shape(given.get(key, 0)), sparse=False)
    A = checks.matrix("A", given["A"])
    B = _oriented("B", given["B"], (A.shape[0], 1))
    if "C" not in given and A.shape[0]:
        warn("the file has no C, so C = B' is used", UserWarning)
    C = _oriented("C", given.get("C", B.T), (1, A.shape[0]))
    check_shape((C.shape[0], B.shape[1]), sparse=False)
    D = dense(_oriented("D", given.get("D", 0), (C.shape[0], B.shape[1])))
    return checks.system_matrices(A, B, C, D.item() if D.size == 1 else D, given.get("E"))


def _oriented(name: str, value: Any, shape: tuple[int, int]) -> Any:
    """A matrix, turned if it is a vector that was stored the other way up."""
    M = checks.matrix(name, value)
    return M.T if 1 in shape and M.shape == shape[::-1] and (name == "D" or max(shape) > 1) else M


def delay_matrices(Ad: Any, n: int) -> list[Any]:
    """A list from one matrix, a cell array, or a stack along the third axis."""
    if sp.issparse(Ad):
        return [Ad]
    return (
        list(Ad.flat)
        if Ad.dtype.hasobject or n == 1
        else list(np.moveaxis(np.atleast_3d(Ad), 2, 0))
    )


def _warn_if_discrete(system: Realization) -> None:
    if not 0 < system.n <= _MODEST_STATES:
        return
    values = la.eigvals(dense(system.A), None if system.E is None else dense(system.E))
    values = values[np.isfinite(values)]
    if (np.abs(values) <= 1 + _ON_CIRCLE).all() and (values.real > _PLAINLY_UNSTABLE).any():
        warn(
            "the file gives no sample time, so the model is taken as continuous, but it looks "
            "discrete: it is unstable, with all its poles in the unit disc. If it is, pass dt",
            UserWarning,
        )
