"""The variables of the MAT files that `save` writes."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..models.delay import DelayStateSpace, delay_ss
from ..models.descriptor import DescriptorStateSpace, ImproperStateSpace
from ..models.input import checks
from ..models.input.convert import exact_form
from ..models.second_order import SecondOrderStateSpace, checked_structure
from ..models.structured import with_formula, wrap
from ..models.symbolic.connections import Loop, Parallel, probes
from ..models.symbolic.formula import Formula
from ..numerics.linalg.matrices import Array, block_diagonal, stored
from ..realization.base.form import Realization, Window
from ..realization.base.window import windows_of
from ..realization.frequency.evaluation import evaluate
from ..realization.rational.ratio_of_sums import Term
from .recognition.labels import names_of
from .recognition.transfer import cells
from .recognition.variables import check_override, delay_matrices, require_continuous, sample_time

MARKER, NEWEST_VERSION = "control_mor_format", 4
_STRUCTURE = "M", "D", "K", "B", "C", "Cv", "Ca"
# A formula and the matrices beside it are one model if their responses agree to this fraction.
_UNCHANGED = 1e-9


def to_variables(sys: Any) -> dict[str, Any]:
    """The numbers that define a model, as plain arrays."""
    if isinstance(sys, SecondOrderStateSpace):
        given = sys._second_order
        return {key: getattr(given, key) for key in _STRUCTURE} | {MARKER: 3.0, "Ts": 0.0}
    system, improper = exact_form(sys), isinstance(sys, ImproperStateSpace)
    if improper:
        variables = {"A": sys.A0, "B": sys.B, "C": sys.C, "D": sys.D0, "D1": sys.D1}
    else:
        variables = {key: M for key in "ABCDE" if (M := getattr(system, key)) is not None}
    # Version 1 is written wherever it holds the model, so that earlier releases can read the file.
    version = 2.0 if system.mixed or (system.fractional and system.tau.size) else 1.0
    version = 4.0 if windows_of(system) else version
    variables |= {MARKER: version, "Ts": -1.0 if system.dt is True else float(system.dt or 0)}
    optional = {
        "alpha": getattr(sys, "alpha", None),
        "Ts_unspecified": 1.0 if system.dt is None else None,
        "descriptor": 1.0 if isinstance(sys, DescriptorStateSpace) else None,
    }
    variables |= {key: value for key, value in optional.items() if value is not None}
    variables |= _formula_variables(getattr(sys, "_formula", None))
    return variables | (_delay_variables(sys) if system.tau.size else {})


def _delay_variables(sys: DelayStateSpace) -> dict[str, Any]:
    system = exact_form(sys)
    common = {"tau": system.tau, "rate": system.rate}
    if windows := windows_of(system):
        common |= _window_variables(windows)
    if windows or not system.is_state_delay():
        return common | {key: getattr(system, key) for key in "FGHJL"} | {"lags": system.delays}
    return common | {"Ad": sys.Ad[0] if len(sys.Ad) == 1 else cells(*sys.Ad)}


def _window_variables(windows: tuple[Window, ...]) -> dict[str, Array]:
    """Each row of the kernels' A and B has a row (window, state), and each column of B likewise."""
    variables = {
        f"window_{key}": block_diagonal([getattr(one, key) for one in windows]) for key in "AB"
    }
    for key in ("states", "channels"):
        pairs = [(i, index) for i, one in enumerate(windows) for index in getattr(one, key)]
        variables[f"window_{key}"] = np.array(pairs, float)
    return variables


def _with_windows(system: Realization, saved: dict[str, Any]) -> Realization:
    states, channels = (
        checks.matrix(key, saved[key], columns=2).astype(int)
        for key in ("window_states", "window_channels")
    )
    A = checks.matrix("window_A", saved["window_A"], len(states), len(states))
    B = checks.matrix("window_B", saved["window_B"], len(states), len(channels))
    masks = [(states[:, 0] == i, channels[:, 0] == i) for i in np.unique(states[:, 0])]
    windows = tuple(Window(A[i][:, i], B[i][:, j], states[i, 1], channels[j, 1]) for i, j in masks)
    marked = system.replace(windows=windows)
    with suppress(IndexError):
        if not system.discrete and windows_of(marked) == windows:
            return marked
    raise ValueError("it is damaged: its matrices do not hold the distributed delays that it lists")


def _formula_variables(formula: Formula | None) -> dict[str, Array]:
    """Earlier releases would misread a formula with connections, so that goes by other names."""
    if formula is None or not formula.connections:
        return {"formula": _formula_table(formula)} if formula else {}
    formulas, links = [formula], []
    for number, owner in enumerate(formulas):  # the list grows by the parts of each
        for one in owner.connections:
            links.append([number, isinstance(one, Loop), len(formulas), len(one.parts)])
            formulas += one.parts
    tables = [np.insert(_formula_table(one), 0, i, axis=1) for i, one in enumerate(formulas)]
    return {"formula_parts": np.vstack(tables), "formula_links": np.array(links, float)}


def _formula_table(formula: Formula) -> Array:
    """A row (factor, coefficient, power, delay) a term. Factors below the line are negative."""
    above = [(Term(formula.gain, formula.zeros, formula.delay),), *formula.above]
    below = [(Term(1, formula.poles, 0),), *formula.below]
    return np.array(
        [
            [side * number, *term]
            for side, factors in ((1, above), (-1, below))
            for number, factor in enumerate(factors, 1)
            for term in factor
        ],
        float,
    )


def _formula_of(table: Array) -> Formula:
    factors = {
        i: tuple(Term(*map(float, row[1:])) for row in table[table[:, 0] == i])
        for i in np.unique(table[:, 0])
    }
    (gain, zeros, delay), poles = factors[1][0], factors[-1][0].power
    above, below = (
        tuple(factors[i] for i in sorted(factors, key=abs) if side * i > 1) for side in (1, -1)
    )
    return Formula(gain, zeros, poles, delay, above, below)


def _saved_formula(saved: dict[str, Any]) -> Formula:
    if "formula" in saved:
        return _formula_of(checks.matrix("formula", saved["formula"], columns=4))
    table = checks.matrix("formula_parts", saved["formula_parts"], columns=5)
    found = {i: _formula_of(table[table[:, 0] == i, 1:]) for i in np.unique(table[:, 0])}
    links = checks.matrix("formula_links", saved["formula_links"], columns=4).astype(int)
    for owner, is_loop, first, count in links[::-1]:
        parts = tuple(found.pop(i) for i in range(first, first + count))
        if len(parts) < 2 or (is_loop and len(parts) > 2):
            raise ValueError("its formula_links are damaged")
        connections = (Loop if is_loop else Parallel)(parts), *found[owner].connections
        found[owner] = replace(found[owner], connections=connections)
    return found[0]


def _with_formula(model: Any, formula: Formula, names: dict[str, Any]) -> Any:
    """The model with its formula, unless the matrices in the file have been changed since."""
    if model.dt or not model.issiso():
        return model
    points = np.append(probes(formula.corners), [0.3 + 1.7j, 9.1j])
    with np.errstate(all="ignore"):
        if formula.at(points).miss(evaluate(exact_form(model), points)[:, 0, 0]) > _UNCHANGED:
            return model
    return with_formula(exact_form(model), formula, **names)


def label_variables(sys: Any) -> dict[str, Any]:
    """The name, and the lists of labels."""
    labels = {"InputName": sys.input_labels, "OutputName": sys.output_labels}
    if any(label != f"x[{i}]" for i, label in enumerate(sys.state_labels)):
        labels["StateName"] = sys.state_labels
    return labels | {"Name": sys.name}


def from_variables(saved: dict[str, Any], dt: Any) -> Any:
    """The model that was saved, of the same class. `dt`, unless None, overrides its timebase."""
    if (version := checks.number(MARKER, saved[MARKER])) not in range(1, NEWEST_VERSION + 1):
        raise ValueError(
            f"its format version is {version:g}, and this release reads up to version "
            f"{NEWEST_VERSION}; update control_mor_ext"
        )
    if version == 4 and "window_states" not in saved:
        raise ValueError("its format version is 4, but it lists no distributed delay")
    try:
        if version == 3:
            return _structure(saved, dt)
        check_override(sample_time("Ts", saved["Ts"]), dt, "tau" in saved)
        if dt is None and "Ts_unspecified" not in saved:
            dt = sample_time("Ts", saved["Ts"])
        system = Realization.of(*checks.system_matrices(*map(saved.get, "ABCDE")), dt=dt)
        model = _of_class(system, saved, names := names_of(saved, system.n, system.D.shape))
        has_formula = "formula" in saved or "formula_parts" in saved
        return _with_formula(model, _saved_formula(saved), names) if has_formula else model
    except KeyError as error:
        raise ValueError(f"it is incomplete: the variable {error} is missing") from error


def _structure(saved: dict[str, Any], dt: Any) -> SecondOrderStateSpace:
    require_continuous(dt)
    structure = checked_structure(*(saved[key] for key in _STRUCTURE))
    system = structure.first_order()
    return SecondOrderStateSpace(structure, **names_of(saved, system.n, system.D.shape))


def _of_class(system: Realization, saved: dict[str, Any], names: dict[str, Any]) -> Any:
    if system.discrete and ("alpha" in saved or "D1" in saved):
        raise ValueError("a fractional or improper model cannot have a sample time")
    if "alpha" in saved:
        system = system.replace(alpha=checks.orders(saved["alpha"], system.n), dt=0)
    if "D1" in saved:
        return ImproperStateSpace(
            system, checks.matrix("D1", saved["D1"], *system.D.shape), **names
        )
    if "Ad" in saved:
        A, Ad = system.A, delay_matrices(saved["Ad"], system.n)
        options: dict[str, Any] = {"E": system.E, "rate": saved["rate"], "alpha": system.alpha}
        return delay_ss(
            A, Ad, system.B, system.C, system.D, saved["tau"], system.dt, **options, **names
        )
    if "tau" in saved:
        system = _with_channels(system, saved)
        return wrap(_with_windows(system, saved) if saved[MARKER] == 4 else system, **names)
    return DescriptorStateSpace(system, **names) if "descriptor" in saved else wrap(system, **names)


def _with_channels(system: Realization, saved: dict[str, Any]) -> Realization:
    delays, tau = (checks.delays(key, saved[key], system.discrete) for key in ("lags", "tau"))
    n, k, (p, m) = system.n, len(delays), system.D.shape
    shapes = {"F": (n, k), "G": (k, n), "H": (k, k), "J": (k, m), "L": (p, k)}
    matrices = {
        key: stored(checks.matrix(key, saved[key], *shape), system.sparse and key in "FGH")
        for key, shape in shapes.items()
    }
    if not np.isin(delays, tau).all():
        raise ValueError("it is damaged: lags holds a delay that tau does not")
    return system.replace(**matrices, delays=delays, tau=tau, rate=checks.rate(saved["rate"]))
