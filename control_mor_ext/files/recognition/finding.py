"""The models among the variables of a file, at any depth of its structs and cell arrays.

The other variables of a workspace may give a model its timebase, order and delays.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...errors import warn
from ...numerics.linalg.matrices import dense
from ..formats.mat_file import fields
from .groups import Group, groups_in, is_numeric, shape_of, with_ports_joined
from .matlab_objects import (
    CONVERSIONS,
    class_of,
    members,
    model_from_object,
    properties,
    size_of_object,
)
from .variables import KEYS, NAME_KEYS, UNREAD_KEYS, model_from_variables

_KNOWN = {key.lower() for key in (*KEYS, *NAME_KEYS, *UNREAD_KEYS)}
_EXTRAS = "InputDelay", "OutputDelay", "ioDelay", "InternalDelay", *NAME_KEYS
# Objects of other classes are secondary: a file with one model beside them needs no name.
_LONG_KNOWN = "ss tf zpk frd sparss mechss genss uss pid pidstd idss idtf"
_MOST_NAMES = 12


@dataclass(frozen=True)
class Twin:
    """A state-space object of the same file, which knows its sample time."""

    name: str
    A: Any
    Ts: Any


def is_alone(group: Group) -> bool:
    """Whether every number beside a group has a meaning for a model."""
    others = (
        name
        for name, value in group.scope.items()
        if is_numeric(value) or hasattr(value, "classname")
    )
    return all(name.lower() in _KNOWN or name in group.names.values() for name in others)


def is_accidental(group: Group) -> bool:
    """Whether a group is mere scalars, with nothing beside them that only a model has."""
    scalars = all(
        np.prod(shape_of(value)) == 1 and is_numeric(value) for value in group.values.values()
    )
    return scalars and not (
        is_alone(group)
        and any(group.spelling(key) for key in ("Ad", "Ts", "InputDelay", "OutputDelay", "alpha"))
    )


def model_from_group(group: Group, siblings: list[Group], twins: list[Twin], dt: Any) -> Any:
    """The model of a group, with a warning for each choice that the file left open."""
    if group.problem:
        raise ValueError(group.problem)
    taken = {
        name
        for other in siblings
        if other is not group and other.sampled
        for name in other.names.values()
    }
    for key in _EXTRAS:
        group.take(key)
    stated = (
        {} if "M" in group.names else _timebase(group, bool(taken) and not group.sampled, twins, dt)
    )
    if "A" in group.names:
        _take_structure(group, taken, bool(stated or taken or twins))
    for note in group.notes:
        warn(note, UserWarning)
    return model_from_variables(group.values | stated, dt)


def _timebase(group: Group, has_sampled_twin: bool, twins: list[Twin], dt: Any) -> dict[str, Any]:
    """The sample time as a variable, if the file has one for this group."""
    own = _sample_times(group, bare=False) if not group.bare else {}
    shared = {} if has_sampled_twin or group.continuous else _sample_times(group, bare=True)
    stated, notes = own or shared, group.notes if dt is None else []
    # In a workspace, dt beside Ts is mostly the step of a simulation.
    in_workspace = dt is not None or group.sampled or not is_alone(group)
    if len(stated) > 1 and in_workspace and stated.pop("dt") != stated["Ts"]:
        notes.append(f"the variable dt is not used: the sample time of {group.name} is Ts")
    if twin := next((one for one in twins if _is_same(one.A, group.values.get("A"))), None):
        if not stated or any(np.ravel(Ts) != twin.Ts for Ts in stated.values()):
            what = "discrete" if twin.Ts else "continuous"
            notes += [
                f"{group.name} is that of the {what} object {twin.name}, so it gets that timebase"
            ] * bool(twin.Ts or stated)
        return {"Ts": twin.Ts}
    if group.sampled and not stated:
        notes.append(f"{group.name} is taken as sampled, but the file has no Ts; pass dt")
        return {"Ts": -1}
    if not (own or group.sampled or (group.bare and is_alone(group))) and any(
        map(np.any, shared.values())
    ):
        notes.append(
            f"{' and '.join(shared)} is taken for the sample time of {group.name}; if the model "
            "is continuous, pass dt=0"
        )
    return stated


def _sample_times(group: Group, bare: bool) -> dict[str, Any]:
    names = {key: group.spelling(key, bare) for key in ("Ts", "dt")}
    return {
        key: group.scope[name]
        for key, name in names.items()
        if name and _is_number(group.scope[name])
    }


def _is_number(value: Any) -> bool:
    return is_numeric(value) and np.prod(value.shape) == 1


def _is_same(first: Any, second: Any) -> bool:
    same_shape = is_numeric(first) and is_numeric(second) and first.shape == second.shape
    return same_shape and 0 < first.shape[0] <= 5000 and np.array_equal(dense(first), dense(second))


def _take_structure(group: Group, taken: set[str], of_integer_order: bool) -> None:
    """State delays and a fractional order. In a workspace, tau and alpha may be anything."""
    if group.bare and group.spelling("Ad") not in taken:
        for key in ("Ad", "tau", "rate", "Bd", "Cd", "Dd") if group.spelling("Ad") else ():
            group.take(key)
    if group.bare and "Ad" not in group.names and group.take("tau"):
        group.drop("tau", "a state delay needs a matrix Ad too, and a dead time is InputDelay")
    if group.take("alpha") and not is_alone(group):
        alpha = group.values["alpha"]
        plausible = (
            is_numeric(alpha)
            and alpha.size in (1, group.size[0])
            and ((alpha > 0) & (alpha < 2)).all()
        )
        if plausible and not of_integer_order:
            group.notes.append(
                "alpha is taken for a fractional order; if it is none, save the model without it"
            )
        else:
            group.drop("alpha", "the file does not look like that of a fractional model")


class ModelEntry(NamedTuple):
    """A model in a file, as `list_models` describes it. A size that is not known is None."""

    name: str
    kind: str
    order: int | None
    inputs: int | None
    outputs: int | None


@dataclass(frozen=True)
class Found:
    """A model that `build(dt)` makes. An `obstacle` says why it is not offered.

    One that is `secondary` does not keep the only other one from being the default. One that is
    `alone` among its variables is the default even if it is not offered. `alias` is another name.
    """

    entry: ModelEntry
    build: Callable[[Any], Any]
    secondary: bool = False
    obstacle: str = ""
    alone: bool = False
    alias: str | None = None


def find_models(variables: dict[str, Any]) -> list[Found]:
    """All of them, in the order of the file."""
    objects = [(path, value) for path, value in _walk(variables, "") if class_of(value)]
    twins = [twin for path, value in objects if (twin := _twin(path, value))]
    found: list[Found] = []
    for path, value in _walk(variables, ""):
        if isinstance(value, dict):
            groups, outer = (
                groups_in(with_ports_joined(value)),
                {} if value is variables else variables,
            )
            found += [_of_group(path, group, groups, twins, outer) for group in groups]
        else:
            found += _of_object(path, value)
    return found


def _walk(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Each scope of variables, and each model object, with the expression that reaches it."""
    if class_of(value):
        yield path, value
    elif (scope := value if isinstance(value, dict) and not path else fields(value)) is not None:
        yield path, scope
        for name, entry in scope.items():
            yield from _walk(entry, f"{path}.{name}" if path else name)
    elif isinstance(value, np.ndarray) and value.dtype.hasobject:
        flat = np.asarray(value).ravel(order="F")
        for i in range(len(flat)):
            entry, index = (flat[i : i + 1], "({})") if flat.dtype.names else (flat[i], "{{{}}}")
            yield from _walk(entry, path + index.format(i + 1))


def _twin(path: str, model: Any) -> Twin | None:
    with suppress(ValueError, KeyError, TypeError):
        given = properties(model, next(iter(members(model).values())))
        return Twin(path, given["a"], float(np.ravel(given["Ts"]).item()))
    return None


def _of_object(path: str, model: Any) -> Iterator[Found]:
    for i, (index, data) in enumerate((every := members(model)).items()):
        size: tuple[int | None, ...] = None, None, None
        with suppress(ValueError, LookupError, AttributeError, TypeError):  # loading says why
            size = size_of_object(model, data)
        name = path if len(every) == 1 else f"{path}(:,:,{i + 1})"
        kind = model.classname + " (not read)" * (model.classname in CONVERSIONS)
        yield Found(
            ModelEntry(name, kind, *size),
            partial(model_from_object, model, data),
            model.classname not in _LONG_KNOWN.split(),
            alias=f"{path}(:,:,{','.join(str(k + 1) for k in index)})",
        )


def _of_group(
    path: str, group: Group, siblings: list[Group], twins: list[Twin], outer: dict[str, Any]
) -> Found:
    def build(dt: Any) -> Any:
        if dt is None and _has_sample_time(outer) and not _has_sample_time(group.scope):
            warn(
                "the sample time outside the model's struct is not used; pass it as dt", UserWarning
            )
        return model_from_group(group, siblings, twins, dt)

    usual = [one for one in siblings if one.bare and one.kind == "matrices"]
    is_struct = path and len(usual) == 1 and usual[0] is group
    name = path if is_struct else f"{path}.{group.name}" if path else group.name
    size = (None, None, None) if group.problem else group.size
    obstacle = group.problem
    if not obstacle and is_accidental(group):
        names = ", ".join(group.names.values())
        obstacle = f"{names} are scalars; if they are a model, pass name={name!r}"
    entry = ModelEntry(name, "sampled " * group.sampled + group.kind, *size)
    primary = group.kind == "matrices" and (group.bare or group.sampled)
    return Found(entry, build, not primary, obstacle, is_alone(group))


def _has_sample_time(scope: dict[str, Any]) -> bool:
    return any(name.lower() in ("ts", "dt") for name in scope)


def choose(models: list[Found], name: str | None, variables: list[str]) -> Found:
    """The one that has a name; without a name, the only one."""
    offered = [one for one in models if not one.obstacle]
    if name is not None:
        if found := next((one for one in models if name in (one.entry.name, one.alias)), None):
            return found
        raise ValueError(f"it holds no model named {name!r}, only: {_names(offered) or 'none'}")
    if not offered:
        if alone := next((one for one in models if one.alone), None):
            return alone
        cause = models[0].obstacle if models else f"it has only {_few(variables) or 'no variables'}"
        raise ValueError(
            f"it holds no model (A, B and C; M, D, K, B and C; num and den; or an object): {cause}"
        )
    first = [one for one in offered if not one.secondary]
    if len(offered) > 1 and len(first) != 1:
        raise ValueError(f"it holds several models; pass one of these as name: {_names(offered)}")
    if others := [one for one in offered if one.secondary and first]:
        warn(f"{first[0].entry.name} is loaded; the file also holds {_names(others)}", UserWarning)
    return (first or offered)[0]


def _names(models: list[Found]) -> str:
    more = " (list_models gives all)" * (len(models) > _MOST_NAMES)
    return _few([one.entry.name for one in models]) + more


def _few(names: list[str]) -> str:
    rest = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + f" and {rest} more" * (rest > 0)
