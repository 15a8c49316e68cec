"""What the other variables of a workspace say about a group: its timebase, order and delays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import warn
from ...numerics.linalg.matrices import dense
from .groups import Group, is_numeric, shape_of
from .variables import KEYS, NAME_KEYS, UNREAD_KEYS, model_from_variables

_KNOWN = {key.lower() for key in (*KEYS, *NAME_KEYS, *UNREAD_KEYS)}
_EXTRAS = "InputDelay", "OutputDelay", "ioDelay", "InternalDelay", *NAME_KEYS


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
