"""The properties of a MATLAB or Octave model object, under one set of names."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import warn
from ..formats.mat_file import fields
from .labels import strings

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
