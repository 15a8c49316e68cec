"""Models from the objects of MATLAB's toolboxes, and of Octave's control package."""

from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np

from ...errors import warn
from ...models.input import checks
from ...models.input.convert import ratio_matrix
from ...numerics.linalg.matrices import Array, distinct
from ...realization.base.dead_time import delayed
from ...realization.base.form import Realization
from ...realization.base.wiring import add
from .labels import names_of
from .object_properties import has_content, parameter, properties, review, word
from .transfer import from_polynomials, from_zpk
from .variables import check_override, finished, sample_time

Given = dict[str, Any]

_SECONDS = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86400,
    "weeks": 604800,
    "months": 2629800,
    "years": 31557600,
}
# The numerator of a discrete integrator, over (z - 1) / Ts: forward, backward, trapezoidal.
_INTEGRATORS = {"F": [0, 1], "B": [1, 0], "T": [0.5, 0.5]}


def model_from_object(model: Any, data: Any, dt: Any) -> Any:
    """The model of an object's member. `dt`, unless None, overrides its sample time."""
    given, name = properties(model, data), model.classname
    review(name, given)
    try:
        given = _unpacked(name, given)
        unit, stated = _time_unit(given), sample_time("Ts", given["Ts"])
        check_override(
            stated,
            dt,
            any(np.any(given.get(key, 0)) for key in ("Input", "Output", "Internal", "IO")),
        )
        timebase = dt if dt is not None else stated if stated is True else stated * unit
        if name == "frd":
            return _frequency_data(given, stated, timebase, unit)
        # Built in the object's own unit of time, but for a sample time that is given in seconds.
        system = _BUILDERS[name](given, timebase if isinstance(timebase, bool) else timebase / unit)
    except KeyError as error:
        raise ValueError(f"its {name} object lacks the property {error}") from error
    if "IOSize" in given and tuple(np.ravel(given["IOSize"])) != system.D.shape:
        raise ValueError("the sizes in its object do not agree, so the layout is not understood")
    before, after = (_delays(given, key) * (1 if timebase else unit) for key in ("Input", "Output"))
    return finished(
        _in_seconds(system, unit).replace(dt=timebase),
        before,
        after,
        names_of(given, system.n, system.D.shape),
    )


def size_of_object(model: Any, data: Any) -> tuple[int | None, int | None, int | None]:
    """The states, inputs and outputs. A transfer function counts its highest degree."""
    given = _unpacked(model.classname, properties(model, data))
    if "a" in given:
        outputs, inputs = (count - np.size(given.get("Internal", [])) for count in given["d"].shape)
        return given["a"].shape[0], inputs, outputs
    if "Kp" in given:
        return _pid(given, sample_time("Ts", given["Ts"])).n, 1, 1
    outputs, inputs = given[{"zpk": "k", "frd": "Response"}.get(model.classname, "num")].shape[:2]
    lists = [entry for key in ("num", "den", "z", "p") for entry in np.ravel(given.get(key, []))]
    return (
        max((np.size(entry) - ("num" in given) for entry in lists), default=None),
        inputs,
        outputs,
    )


def _unpacked(name: str, given: Given) -> Given:
    """An identified model's parameters, under the names that `ss` and `tf` have for them."""
    if name == "idss":
        structure = given["Structure"]
        return (
            given
            | {key: parameter(structure, key.upper(), key) for key in "abcd"}
            | {"StateName": structure.properties.get("StateName")}
        )
    if name != "idtf":
        return given
    entries = np.empty(np.shape(given["Structure"]) or (1, 1), object)
    entries[...] = given["Structure"]
    spellings = {
        "num": ("Numerator", "num"),
        "den": ("Denominator", "den"),
        "IO": ("IODelay", "ioDelay"),
    }
    found = {
        key: np.vectorize(lambda entry, names=names: parameter(entry, *names), otypes=[object])(
            entries
        )
        for key, names in spellings.items()
    }
    delays = np.reshape([np.ravel(entry)[0] for entry in found["IO"].flat], entries.shape)
    return given | found | {"IO": delays, "Variable": word(given, "Variable", "z^-1")}


def _time_unit(given: Given) -> float:
    if (unit := word(given, "TimeUnit", "seconds")) not in _SECONDS:
        raise ValueError(
            f"its TimeUnit {unit!r} is not known; in MATLAB, use chgTimeUnit(sys, 'seconds')"
        )
    if unit != "seconds":
        warn(f"its TimeUnit is {unit}; the model is converted to seconds", UserWarning)
    return _SECONDS[unit]


def _in_seconds(system: Realization, unit: float) -> Realization:
    if unit == 1 or system.discrete:
        return system
    return system.replace(
        A=system.A / unit,
        B=system.B / unit,
        F=system.F / unit,
        delays=system.delays * unit,
        tau=system.tau * unit,
    )


def _delays(given: Given, key: str) -> Array:
    return checks.real_array(f"{key}Delay", given[key] if has_content(given.get(key)) else 0)


def _state_space(given: Given, dt: Any) -> Realization:
    """MATLAB appends the signals of its internal delays to b, c and d, like `delay_free_part`."""
    E = given["e"] if has_content(given.get("e")) else None
    matrices = checks.system_matrices(given["a"], given["b"], given["c"], given["d"], E)
    delay_free = Realization.of(*matrices, dt=dt)
    delays = checks.delays("InternalDelay", given.get("Internal", []), delay_free.discrete)
    if len(delays) == 0:
        return delay_free
    if len(delays) >= min(delay_free.D.shape):
        raise ValueError("its object has more internal delays than its matrices have room for")
    return delay_free.replace(delays=delays, tau=distinct(delays)).with_delay_free_part(
        delay_free.stored(sparse=False)
    )


def _transfer_function(given: Given, dt: Any) -> Realization:
    """The negative delays of a model that is not causal go to its entries, and leave `given`."""
    before, after = (
        np.minimum(_delays(given, key).ravel(), 0) * bool(dt) for key in ("Input", "Output")
    )
    delays = np.zeros(np.shape(given["num"])) + _delays(given, "IO") + before + after[:, None]
    given |= {
        "Input": _delays(given, "Input").ravel() - before,
        "Output": _delays(given, "Output").ravel() - after,
    }
    return from_polynomials(
        given["num"], given["den"], delays, dt, word(given, "Variable").endswith("^-1")
    )


def _zeros_and_poles(given: Given, dt: Any) -> Realization:
    return from_zpk(
        given["z"],
        given["p"],
        given["k"],
        np.zeros(np.shape(given["k"])) + _delays(given, "IO"),
        dt,
    )


def _pid(given: Given, dt: Any) -> Realization:
    """Kp + Ki I + Kd / (Tf + J), where I and J are integrators by the object's two formulas."""
    Kp = checks.number("Kp", given["Kp"])
    if "Ki" in given:
        Ki, Kd, Tf = (checks.number(key, given[key]) for key in ("Ki", "Kd", "Tf"))
    else:  # Ti and N may be infinite
        Ti, Td, N = (float(np.ravel(given[key]).item()) for key in ("Ti", "Td", "N"))
        Ki, Kd, Tf = Kp / Ti, Kp * Td, Td / N
    (first, bottom), (second, _) = (
        _integrator(word(given, key, "F"), dt) for key in ("IFormula", "DFormula")
    )
    integral, derivative = (Ki * first, bottom), (Kd * bottom, Tf * bottom + second)
    terms = [ratio_matrix([[top]], [[below]]) for top, below in (([Kp], [1]), integral, derivative)]
    return delayed(
        add(add(terms[0], terms[1]), terms[2]).replace(dt=dt),
        _delays(given, "IO").ravel(),
        np.zeros(1),
    )


def _integrator(formula: str, dt: Any) -> tuple[Array, Array]:
    if not dt:
        return np.array([0.0, 1]), np.array([1.0, 0])
    if formula[0] not in _INTEGRATORS:
        raise ValueError(f"its integration formula {formula!r} is not known")
    return float(dt) * np.array(_INTEGRATORS[formula[0]]), np.array([1.0, -1])


def _frequency_data(given: Given, stated: Any, dt: Any, unit: float) -> ct.FrequencyResponseData:
    """MATLAB stores radians per unit of time, whatever FrequencyUnit it shows."""
    if (old := word(given, "FreqUnits", "rad/s")) != "rad/s":
        raise ValueError(f"its old FreqUnits, {old!r}, is not read; in MATLAB, save it again")
    omega, values = (
        checks.real_array("Frequency", given["Frequency"]).ravel(),
        np.atleast_3d(given["Response"]),
    )
    if values.shape[2:] != omega.shape:
        raise ValueError("its frequencies and its responses do not match in number")
    delays = (
        _delays(given, "IO")
        + _delays(given, "Input").reshape(1, -1)
        + _delays(given, "Output").reshape(-1, 1)
    )
    names = names_of(given, 0, (values.shape[0], values.shape[1]))
    del names["states"]
    late = values * np.exp(-1j * delays[..., None] * (stated or 1) * omega)
    return ct.FrequencyResponseData(
        late, omega / unit, dt=dt, **{key: value for key, value in names.items() if value}
    )


_BUILDERS: dict[str, Callable[[Given, Any], Realization]] = {
    "ss": _state_space,
    "idss": _state_space,
    "tf": _transfer_function,
    "idtf": _transfer_function,
    "zpk": _zeros_and_poles,
    "pid": _pid,
    "pidstd": _pid,
}
