"""The variables of the MAT files that `save` writes."""

from typing import Any

import numpy as np

from ..models import checks
from ..models.base import wrap
from ..models.convert import realize
from ..models.delay import DelayStateSpace, delay_ss
from ..models.descriptor import DescriptorStateSpace, ImproperStateSpace
from ..models.fractional import fractional_ss
from ..numerics.linalg.matrices import stored
from ..realization.form import Realization
from .labels import names_of
from .variables import check_override, delay_matrices, sample_time

MARKER, VERSION = "control_mor_format", 1


def to_variables(sys: Any) -> dict[str, Any]:
    """Everything that defines a model, as plain arrays."""
    real, improper = realize(sys), isinstance(sys, ImproperStateSpace)
    if improper:
        variables = {"A": sys.A0, "B": sys.B, "C": sys.C, "D": sys.D0, "D1": sys.D1}
    else:
        variables = {key: M for key in "ABCDE" if (M := getattr(real, key)) is not None}
    variables |= {MARKER: float(VERSION), "Ts": -1.0 if real.dt is True else float(real.dt or 0)}
    optional = {
        "alpha": real.alpha,
        "Ts_unspecified": 1.0 if real.dt is None else None,
        "descriptor": 1.0 if isinstance(sys, DescriptorStateSpace) else None,
    }
    variables |= {key: value for key, value in optional.items() if value is not None}
    return variables | (_delay_variables(sys) if real.tau.size else {}) | _label_variables(sys)


def _delay_variables(sys: DelayStateSpace) -> dict[str, Any]:
    real = realize(sys)
    common = {"tau": real.tau, "rate": real.rate}
    if not real.is_state_delay():
        return common | {key: getattr(real, key) for key in ("F", "G", "H", "J", "L", "lags")}
    return common | {"Ad": sys.Ad[0] if len(sys.Ad) == 1 else _cell(sys.Ad)}


def _label_variables(sys: Any) -> dict[str, Any]:
    labels = {"InputName": _cell(sys.input_labels), "OutputName": _cell(sys.output_labels)}
    if any(label != f"x[{i}]" for i, label in enumerate(sys.state_labels)):
        labels["StateName"] = _cell(sys.state_labels)
    return labels | {"Name": sys.name}


def _cell(entries: Any) -> Any:
    cell = np.empty(len(entries), object)
    for i, entry in enumerate(entries):
        cell[i] = entry
    return cell


def from_variables(saved: dict[str, Any], dt: Any) -> Any:
    """The model that was saved, of the same class. `dt`, unless None, overrides its timebase."""
    if (version := checks.number(MARKER, saved[MARKER])) != VERSION:
        raise ValueError(
            f"its format version is {version:g}, and this release reads version {VERSION}; "
            "update control_mor_ext"
        )
    try:
        check_override(sample_time("Ts", saved["Ts"]), dt, "tau" in saved)
        if dt is None and "Ts_unspecified" not in saved:
            dt = sample_time("Ts", saved["Ts"])
        real = Realization.of(*checks.system_matrices(*map(saved.get, "ABCDE")), dt=dt)
        return _of_class(real, saved, names_of(saved, real.n, real.D.shape))
    except KeyError as error:
        raise ValueError(f"it is incomplete: the variable {error} is missing") from error


def _of_class(real: Realization, saved: dict[str, Any], names: dict[str, Any]) -> Any:
    if real.discrete and ("alpha" in saved or "D1" in saved):
        raise ValueError("a fractional or improper model cannot have a sample time")
    if "alpha" in saved:
        return fractional_ss(real.A, real.B, real.C, real.D, saved["alpha"], E=real.E, **names)
    if "D1" in saved:
        return ImproperStateSpace(real, checks.matrix("D1", saved["D1"], *real.D.shape), **names)
    if "Ad" in saved:
        matrices = real.A, delay_matrices(saved["Ad"], real.n), real.B, real.C, real.D
        return delay_ss(*matrices, saved["tau"], real.dt, E=real.E, rate=saved["rate"], **names)
    if "tau" in saved:
        return DelayStateSpace(_with_channels(real, saved), **names)
    return DescriptorStateSpace(real, **names) if "descriptor" in saved else wrap(real, **names)


def _with_channels(real: Realization, saved: dict[str, Any]) -> Realization:
    lags, tau = (checks.delays(key, saved[key], real.discrete) for key in ("lags", "tau"))
    n, k, (p, m) = real.n, len(lags), real.D.shape
    shapes = {"F": (n, k), "G": (k, n), "H": (k, k), "J": (k, m), "L": (p, k)}
    matrices = {
        key: stored(checks.matrix(key, saved[key], *shape), real.sparse and key in "FGH")
        for key, shape in shapes.items()
    }
    if not np.isin(lags, tau).all():
        raise ValueError("it is damaged: lags holds a delay that tau does not")
    return real.but(**matrices, lags=lags, tau=tau, rate=checks.rate(saved["rate"]))
