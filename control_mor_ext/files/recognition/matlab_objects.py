"""Models from the objects of MATLAB's toolboxes, and of Octave's control package."""

from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np
import scipy.sparse as sp

from ...errors import warn
from ...models.input import checks
from ...models.input.convert import ratio_matrix
from ...numerics.linalg.matrices import Array, distinct
from ...realization.base.dead_time import delayed
from ...realization.base.form import Realization
from ...realization.base.wiring import add
from ..formats.mat_file import fields
from .labels import names_of, strings
from .transfer import from_polynomials, from_zpk
from .variables import check_override, finished, sample_time

_IO = {"IO"}
_PID = {"Kp", "IFormula", "DFormula", *_IO}
# For each class that is read, the properties that hold its response.
RESPONSE = {
    "ss": {"a", "b", "c", "d", "e", "Internal"},
    "tf": {"num", "den", *_IO},
    "zpk": {"z", "p", "k", *_IO},
    "frd": {"Frequency", "Response", "FreqUnits", *_IO},
    "pid": {"Ki", "Kd", "Tf", *_PID},
    "pidstd": {"Ti", "Td", "N", *_PID},
    "idss": {"Structure"},
    "idtf": {"Structure"},
}
# Other classes of models, and the command that makes one of the above from each.
CONVERSIONS = {
    **dict.fromkeys(("idproc", "idpoly"), "tf(sys)"),
    **dict.fromkeys(("idfrd", "genfrd", "ufrd"), "frd(sys)"),
    **dict.fromkeys(("idgrey", "genss", "uss", "pid2", "pidstd2"), "ss(sys)"),
    "fotf": "[a, na, b, nb] = fotfparam(sys), and type those sums of powers with mor.s",
    "foss": "fotf(sys) and then fotfparam, and type those sums of powers with mor.s",
    "sparss": "sparssdata(sys), and save those matrices as A, B, C, D and E",
    "mechss": "mechssdata(sys), and save those matrices as M, C, K, B, F and G",
}
_COMMON = {
    "Ts",
    "Input",
    "Output",
    "IOSize",
    "TimeUnit",
    "Name",
    "InputName",
    "OutputName",
    "StateName",
}
# How MATLAB stores or prints a model, where it came from, its noise and its initial state.
# None changes the response.
_HOUSEKEEPING = """
    Version Scaled Variable DisplayFormat FrequencyUnit SamplingGrid Utility OptimMessenger IC
    X0 X0CovT NoiseVariance InterSample Covariance EstimationOptions ExtraOptions Report
    EstimationStatus prvNormalizationType VersionData
"""
_ANNOTATIONS = "Notes UserData InputGroup OutputGroup InputUnit OutputUnit StateUnit StatePath"
_CONTAINERS = "Data_", "Data", "lti", "dynamicsys"
_OFFSETS = "dx0 x0 u0 y0 Offsets"
_OCTAVE_NAMES = {
    "tsam": "Ts",
    "inname": "InputName",
    "outname": "OutputName",
    "stname": "StateName",
    "name": "Name",
    "H": "Response",
    "w": "Frequency",
}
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


def class_of(value: Any) -> str | None:
    """The class of a model object; None for anything else."""
    name = getattr(value, "classname", None)
    return name if name in RESPONSE or name in CONVERSIONS else None


def members(model: Any) -> dict[tuple[int, ...], Any]:
    """The data of each model in an object, which may be an array of them, by their indices."""
    outer = getattr(model, "properties", None)
    data = outer.get("Data_") if isinstance(outer, dict) else _old_base(model).get("Data")
    if not isinstance(data, np.ndarray):
        return {(): data}
    return {index[::-1]: data[index[::-1]] for index in np.ndindex(data.shape[::-1])}


def _old_base(model: Any) -> dict[str, Any]:
    """The fields of the base class, in Octave and in MATLAB up to about 2009."""
    return fields((fields(model) or {}).get("lti")) or {}


def properties(model: Any, data: Any) -> dict[str, Any]:
    """Those of an object and of one of its `members`."""
    if (name := model.classname) in CONVERSIONS:
        raise ValueError(
            f"{name} objects are not read; in MATLAB, convert it with {CONVERSIONS[name]}"
        )
    own, base = fields(model) or {}, _old_base(model)
    if "tsam" in base:
        return _of_octave(own | base)
    if not isinstance(getattr(data, "properties", None), dict):
        raise ValueError(
            f"its {name} object has a layout that is not understood, perhaps of an old release; "
            "in MATLAB, save it again, or save its matrices"
        )
    outer = own | base | (fields(base.get("dynamicsys")) or {}) if base else model.properties
    given = {key.rstrip("_"): value for key, value in outer.items() if key not in _CONTAINERS}
    given |= data.properties
    if (delays := fields(given.get("Delay"))) is not None:
        given |= delays | {"Delay": None}
    # After save -append, the defaults of a class refer to objects of the older part of the file.
    unset = [
        key
        for key in given
        if key.endswith(("Name", "Unit", "Path", "Notes"))
        and key != "TimeUnit"
        and hasattr(given[key], "properties")
    ]
    return given | dict.fromkeys(unset)


def _of_octave(own: dict[str, Any]) -> dict[str, Any]:
    given = {
        _OCTAVE_NAMES.get(key, key): value
        for key, value in own.items()
        if key in _OCTAVE_NAMES or key in ("a", "b", "c", "d", "e")
    }
    for key in {"num", "den"} & own.keys():
        given[key] = np.vectorize(lambda entry: entry["poly"][0, 0], otypes=[object])(own[key])
    return given | ({"Ts": 0} if given["Ts"] == -2 else {})  # that of a static gain


def review(name: str, given: dict[str, Any]) -> None:
    """Refuse what may change the response and is not understood, and report what is dropped."""
    filled = {key for key, value in given.items() if has_content(value)}
    notes, offsets = (filled & set(names.split()) for names in (_ANNOTATIONS, _OFFSETS))
    unknown = filled - RESPONSE[name] - _COMMON - set(_HOUSEKEEPING.split()) - notes - offsets
    if acting := sorted(key for key in unknown if _has_numbers(given[key])):
        raise ValueError(
            f"its {name} object has properties that are not understood, and may change its "
            f"response: {acting}; in MATLAB, save the matrices of ssdata(sys) instead"
        )
    if moved := sorted(key for key in offsets if _has_numbers(given[key])):
        warn(f"its offsets {moved} are dropped; the model is in deviations from them", UserWarning)
    if notes | unknown:
        warn(
            f"python-control has no place for the annotations {sorted(notes | unknown)}",
            UserWarning,
        )


def has_content(value: Any) -> bool:
    """Whether a property is set."""
    if value is None or isinstance(value, str):
        return bool(value)
    if sp.issparse(value) or not isinstance(value, np.ndarray):
        return 0 not in getattr(value, "shape", ())
    if value.dtype.names:
        return any(has_content(np.asarray(value)[name]) for name in value.dtype.names)
    if value.dtype.kind in "OUT":
        return any(has_content(entry) for entry in value.flat)
    return value.size > 0


def _has_numbers(value: Any) -> bool:
    """Whether a property holds an object, or a number other than zero."""
    if not isinstance(value, np.ndarray):
        return (
            bool(value.count_nonzero())
            if sp.issparse(value)
            else has_content(value) and not isinstance(value, str)
        )
    if value.dtype.names:
        return any(_has_numbers(np.asarray(value)[name]) for name in value.dtype.names)
    return (
        any(map(_has_numbers, value.flat))
        if value.dtype.kind == "O"
        else value.dtype.kind in "biufc" and bool(value.any())
    )


def parameter(structure: Any, *names: str) -> Any:
    """The value of a parameter of an identified model, under any of its names."""
    own = structure.properties
    return own[next((name for name in names if name in own), names[0])].properties["Value_"]


def word(given: dict[str, Any], key: str, default: str = "") -> str:
    """A property that is text."""
    return "".join(strings(given.get(key))) or default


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
