"""The models among the variables of a file, at any depth of its structs and cell arrays."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...errors import warn
from ..formats.mat_file import fields
from .groups import Group, groups_in, with_ports_joined
from .matlab_objects import model_from_object, size_of_object
from .object_properties import CONVERSIONS, class_of, members, properties
from .workspace import Twin, is_accidental, is_alone, model_from_group

# Objects of other classes are secondary: a file with one model beside them needs no name.
_LONG_KNOWN = "ss tf zpk frd sparss mechss genss uss pid pidstd idss idtf"
_MOST_NAMES = 12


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
