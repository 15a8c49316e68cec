"""Models from the `ss`, `tf` and `zpk` objects of MATLAB's Control System Toolbox."""

from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.signal import zpk2sos

from ..errors import warn
from ..models import checks
from ..models.convert import ratio_matrix
from ..numerics.linalg.matrices import Array, distinct
from ..realization.dead_time import delayed
from ..realization.form import Realization
from ..realization.wiring import add, cascade
from .labels import names_of, strings
from .mat_file import fields
from .variables import check_override, finished, sample_time

_DATA = {
    "ss": {"a", "b", "c", "d", "e", "StateName", "Internal"},
    "tf": {"num", "den", "IO"},
    "zpk": {"z", "p", "k", "IO"},
}
_SIDES = "Input", "Output"
_COMMON = {"Ts", *_SIDES, "Name", "InputName", "OutputName", "IOSize", "TimeUnit"}
# These say how MATLAB stores or prints a model, and nothing about the model.
_HOUSEKEEPING = {"Version", "Scaled", "Variable", "DisplayFormat"}
_ANNOTATIONS = {
    *("Notes", "UserData", "InputGroup", "OutputGroup"),
    *("InputUnit", "OutputUnit", "StateUnit", "StatePath"),
}


def model_from_object(model: Any, dt: Any) -> Any:
    """The model of an object. `dt`, unless None, overrides its sample time."""
    given = _properties(model)
    try:
        stated, delays = sample_time("Ts", given["Ts"]), (*_SIDES, "Internal", "IO")
        check_override(stated, dt, any(np.any(given.get(key, 0)) for key in delays))
        timebase = stated if dt is None else dt
        real = (_state_space if model.classname == "ss" else _entrywise)(given, timebase)
    except KeyError as error:
        raise ValueError(f"its {model.classname} object lacks the property {error}") from error
    if "IOSize" in given and tuple(np.ravel(given["IOSize"])) != real.D.shape:
        raise ValueError("the sizes in its object do not agree, so the layout is not understood")
    before, after = (given[key] if _has_content(given.get(key)) else 0 for key in _SIDES)
    return finished(real, before, after, names_of(given, real.n, real.D.shape))


def _properties(model: Any) -> dict[str, Any]:
    """All properties in one dictionary, after refusing any that is not understood."""
    if model.classname not in _DATA or not isinstance(getattr(model, "properties", None), dict):
        raise ValueError(
            f"its {model.classname} object is of a kind that is not understood; in MATLAB, convert "
            "it with ss(sys), or save its matrices"
        )
    given = {name.rstrip("_"): value for name, value in model.properties.items()}
    data = getattr(given.pop("Data", None), "properties", None)
    if not isinstance(data, dict):
        raise ValueError(f"its {model.classname} object is an array of models; save one of them")
    given |= data
    if (delays := fields(given.get("Delay"))) is not None:
        given |= delays | {"Delay": None}
    filled = {name for name, value in given.items() if _has_content(value)}
    if unknown := filled - _DATA[model.classname] - _COMMON - _HOUSEKEEPING - _ANNOTATIONS:
        raise ValueError(f"its object has properties that are not understood: {sorted(unknown)}")
    if "TimeUnit" in filled and strings(given["TimeUnit"]) != ["seconds"]:
        raise ValueError(
            f"its TimeUnit is {''.join(strings(given['TimeUnit']))!r}; in MATLAB, convert it with "
            "chgTimeUnit(sys, 'seconds')"
        )
    if notes := filled & _ANNOTATIONS:
        warn(f"python-control has no place for the annotations {sorted(notes)}", UserWarning)
    return given


def _has_content(value: Any) -> bool:
    if value is None or isinstance(value, str):
        return bool(value)
    if sp.issparse(value) or not isinstance(value, np.ndarray):
        return 0 not in getattr(value, "shape", ())
    if value.dtype.names:
        return any(_has_content(np.asarray(value)[name]) for name in value.dtype.names)
    if value.dtype.kind in "OUT":
        return any(_has_content(entry) for entry in value.flat)
    return value.size > 0


def _state_space(given: dict[str, Any], dt: Any) -> Realization:
    """MATLAB appends the channels of its internal delays to b, c and d, as `opened` does."""
    E = given["e"] if _has_content(given.get("e")) else None
    matrices = checks.system_matrices(given["a"], given["b"], given["c"], given["d"], E)
    opened = Realization.of(*matrices, dt=dt)
    lags = checks.delays("InternalDelay", given.get("Internal", []), opened.discrete)
    if len(lags) == 0:
        return opened
    if len(lags) >= min(opened.D.shape):
        raise ValueError("its object has more internal delays than its matrices have room for")
    return opened.but(lags=lags, tau=distinct(lags)).reclosed(opened.stored(sparse=False))


def _entrywise(given: dict[str, Any], dt: Any) -> Realization:
    """A `tf` or `zpk` object, in which each entry may have a delay of its own."""
    shape = np.shape(given["num"] if "num" in given else given["k"])
    lags = np.zeros(shape)
    if _has_content(given.get("IO")):
        lags += checks.delays("IODelay", given["IO"], bool(dt)).reshape(np.shape(given["IO"]))
    if "num" in given and not lags.any():
        return ratio_matrix(given["num"], given["den"]).but(dt=dt)
    parts = []
    for i, j in np.ndindex(shape):
        if "num" in given:
            entry = ratio_matrix([[given["num"][i, j]]], [[given["den"][i, j]]])
        else:
            entry = _from_roots(
                given["z"][i, j].ravel(), given["p"][i, j].ravel(), given["k"][i, j]
            )
        entry = delayed(entry.but(dt=dt), lags[i, [j]], np.zeros(1))
        parts.append(
            entry.with_outputs(np.eye(shape[0])[:, [i]]).with_inputs(np.eye(shape[1])[[j]])
        )
    return reduce(add, parts)


def _from_roots(zeros: Array, poles: Array, gain: float) -> Realization:
    """A chain of second-order sections: one long polynomial would lose the roots."""
    if len(zeros) > len(poles) or len(poles) <= 2:
        return ratio_matrix([[gain * np.poly(zeros)]], [[np.poly(poles)]])
    sections = zpk2sos(zeros, poles, checks.number("k", gain), pairing="minimal", analog=True)
    return reduce(cascade, (ratio_matrix([[row[:3]]], [[row[3:]]]) for row in sections))
