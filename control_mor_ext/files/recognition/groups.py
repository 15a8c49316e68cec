"""Which loose variables of a workspace belong together as one model."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...numerics.linalg.matrices import dense

# What marks the matrices of a sampled model: Ad, A_d, Az, A_discrete.
_SAMPLED = re.compile(r"_?(d|z|dt|dis|disc|discr|discrete)", re.IGNORECASE)

_CONTINUOUS = re.compile(r"_?(c|ct|con|cont|continuous)", re.IGNORECASE)


@dataclass
class Group:
    """Variables by their roles. The first role names the group, and the others share its affixes.

    `problem` says why they are no model, and `notes` are warnings for whoever loads it.
    """

    kind: str
    name: str
    scope: dict[str, Any]
    affixes: tuple[str, str]
    lower: bool
    names: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    problem: str = ""

    @property
    def bare(self) -> bool:
        """Whether its names have no prefix or suffix."""
        return not any(self.affixes)

    @property
    def sampled(self) -> bool:
        """Whether its names say that it is in discrete time."""
        return bool(_SAMPLED.fullmatch(self.affixes[1]))

    @property
    def continuous(self) -> bool:
        """Whether they say that it is in continuous time."""
        return bool(_CONTINUOUS.fullmatch(self.affixes[1]))

    def spelling(self, role: str, bare: bool = False) -> str | None:
        """The variable for a role, unless that is empty: in the group's letter case, or in any."""
        prefix, suffix = ("", "") if bare else self.affixes
        own = prefix + (role.lower() if self.lower else role) + suffix
        others = (
            name
            for name in self.scope
            if name.lower() == own.lower() and (bare or self.bare or len(role) > 1)
        )
        name = own if own in self.scope else next(others, None)
        return name if name and (role in "AB" or 0 not in shape_of(self.scope[name])) else None

    def take(self, role: str, bare: bool = False) -> tuple[int, ...] | None:
        """Give a role its variable, if there is one, and return the shape of that."""
        if name := self.spelling(role, bare):
            self.names[role] = name
        return self.shape(role)

    def shape(self, role: str) -> tuple[int, ...] | None:
        """That of a role's variable; None if the group has none."""
        return shape_of(self.scope[self.names[role]]) if role in self.names else None

    def drop(self, role: str, reason: str) -> None:
        """Leave a variable out, with a note."""
        self.notes.append(f"the variable {self.names.pop(role)} is not used: {reason}")

    @property
    def values(self) -> dict[str, Any]:
        """The variables, by their roles."""
        return {role: self.scope[name] for role, name in self.names.items()}

    @property
    def size(self) -> tuple[int, int, int]:
        """The states, inputs and outputs. A transfer function counts its highest degree."""
        values = self.values
        if "num" in values:
            num, den = values["num"], values["den"]
            if den.dtype.hasobject:
                return max(map(np.size, den.flat)) - 1, den.shape[1], den.shape[0]
            return den.size - 1, 1, 1 if 1 in num.shape else len(num)
        n = values["M" if "M" in values else "A"].shape[0]
        sensor = values.get("C", values.get("Cv", values.get("Ca", values["B"])))
        inputs, outputs = (prod(M.shape) // max(n, 1) for M in (values["B"], sensor))
        return n * (1 + ("M" in values)), inputs, outputs


def shape_of(value: Any) -> tuple[int, ...]:
    """That of an array; (1, 1) for anything else."""
    return tuple(value.shape) if isinstance(value, np.ndarray) or sp.issparse(value) else (1, 1)


def is_numeric(value: Any) -> bool:
    """Whether a variable is a matrix of numbers."""
    return (isinstance(value, np.ndarray) or sp.issparse(value)) and value.dtype.kind in "biufc"


def groups_in(scope: dict[str, Any]) -> list[Group]:
    """The sets of matrices, and the pairs of polynomials. Only bare matrices may have a problem."""
    found = [group for group in _candidates(scope, "A", "matrices") if _is_state_space(group)]
    if any(group.bare and not group.problem for group in found):  # A and a may both pair with B
        found = [group for group in found if not group.problem and not _borrows(group, found)]
    found += filter(_is_second_order, _candidates(scope, "M", "second-order matrices"))
    return found + list(filter(_is_ratio, _candidates(scope, "num", "polynomials")))


def with_ports_joined(scope: dict[str, Any]) -> dict[str, Any]:
    """With B, C and D in place of the blocks B1, B2, C1, C2 and D11 to D22 of a two-port plant."""
    sides = [scope.get(name) for name in ("A", "B1", "B2", "C1", "C2")]
    others = {"A1", "A2", "B", "C", "D", "b", "c", "d"}
    if not all(map(is_numeric, sides)) or others & scope.keys():
        return scope
    A, B1, B2, C1, C2 = map(dense, sides)
    if {B1.shape[0], B2.shape[0], C1.shape[-1], C2.shape[-1]} != {len(A)}:
        return scope
    blocks = {
        f"D{i + 1}{j + 1}": (len(C), B.shape[1])
        for i, C in enumerate((C1, C2))
        for j, B in enumerate((B1, B2))
    }
    D = [_block(name, scope.get(name), shape) for name, shape in blocks.items()]
    rest = {k: v for k, v in scope.items() if k not in (*blocks, "B1", "B2", "C1", "C2")}
    names = {
        "InputName": [("w", B1.shape[1]), ("u", B2.shape[1])],
        "OutputName": [("z", len(C1)), ("y", len(C2))],
    }
    labels = {
        key: np.array([f"{letter}[{i}]" for letter, count in sets for i in range(count)])
        for key, sets in names.items()
    }
    joined = {"B": np.hstack([B1, B2]), "C": np.vstack([C1, C2]), "D": np.block([D[:2], D[2:]])}
    return labels | rest | joined


def _block(name: str, value: Any, shape: tuple[int, int]) -> Any:
    """A feedthrough, which may be missing, empty or a plain 0."""
    if value is None or (is_numeric(value) and not dense(value).any()):
        return np.zeros(shape)
    if not is_numeric(value) or value.shape != shape:
        raise ValueError(f"{name} must be a matrix of shape {shape}, but has {shape_of(value)}")
    return dense(value)


def _candidates(scope: dict[str, Any], role: str, kind: str) -> Iterator[Group]:
    for name in scope:
        for match in re.finditer(role, name, re.IGNORECASE):
            affixes = name[: match.start()], name[match.end() :]
            yield Group(kind, name, scope, affixes, match[0].islower(), {role: name})


def _borrows(group: Group, others: list[Group]) -> bool:
    mixed = group.names["B"].islower() != group.name.islower()
    return (
        group.bare
        and mixed
        and any(one is not group and one.names["B"] == group.names["B"] for one in others)
    )


def _has_side(shape: tuple[int, ...] | None, axis: int, n: int) -> bool:
    """Whether a matrix has n rows or columns. A vector may be stored either way up."""
    return shape is not None and len(shape) == 2 and (shape[axis] == n or sorted(shape) == [1, n])


def _is_state_space(group: Group) -> bool:
    A, B, C = (group.take(role) for role in "ABC")
    if A is None or B is None:
        return False
    if C is None and group.sampled and group.spelling("Ts", bare=True):  # [Ad, Bd] = c2d(A, B, Ts)
        C, _ = group.take("C", bare=True), group.take("D", bare=True)
    group.problem = next(_misfits(group, A[0]), "")
    if not group.problem:
        _take_optional(group)
    return group.bare or (C is not None and not group.problem)


def _misfits(group: Group, n: int) -> Iterator[str]:
    for role, name in group.names.items():
        shape = group.shape(role)
        if not is_numeric(group.scope[name]):
            yield f"{name} must hold numbers"
        elif role == "A" and shape != (n, n):
            yield f"{name} must be square; got shape {shape}"
        elif role in "BC" and not _has_side(shape, "BC".index(role), n):
            yield f"{name} has shape {shape}, which does not fit the {n} states of {group.name}"


def _take_optional(group: Group) -> None:
    """D and E, unless they are plainly something else, such as a damping or a modulus."""
    n, m, p = group.size
    for role, wanted in (("D", (p, m)), ("E", (n, n))):
        if (shape := group.shape(role) or group.take(role)) is None:
            continue
        name = group.names[role]
        own_case = not group.bare or name.islower() == group.lower
        # These may be meant as D, and are refused with their cause if they cannot be.
        doubtful = role == "D" and shape in ((1, 1), (m, p)) and own_case
        if not is_numeric(group.scope[name]) or (shape != wanted and not doubtful):
            group.drop(role, f"its shape is {shape}, where the model's {role} has {wanted}")
        elif not own_case and abs(group.scope[name]).sum():
            group.notes.append(f"the variable {name} is taken for the model's {role}")
    mass = group.spelling("M") if "E" not in group.names else None
    if mass and shape_of(group.scope[mass]) == (n, n):
        group.notes.append(f"the variable {mass} is not used; if it is a mass matrix, call it E")


def _is_second_order(group: Group) -> bool:
    M, K, B = (group.take(role) for role in ("M", "K", "B"))
    if M is None or not (M == K == (M[0], M[0])):
        return False
    _take_damping_and_sensors(group, M[0])
    sensors = [shape for role in ("C", "Cv", "Ca") if (shape := group.shape(role))]
    if not all(map(is_numeric, group.values.values())):
        return False
    if B is None and group.bare and M[0] > 1:
        group.problem = (
            f"{', '.join(group.names.values())} are a structure, but its inputs and outputs are "
            "missing; add the forces B and the sensors, or read the matrices with scipy.io and "
            "pass them to mor.second_order_ss"
        )
        return True
    fit = _has_side(B, 0, M[0]) and all(_has_side(shape, 1, M[0]) for shape in sensors)
    return bool(sensors) and fit and ("D" in group.names or M[0] > 1)


def _take_damping_and_sensors(group: Group, n: int) -> None:
    """MATLAB's mechss calls the damping C, and the sensors F and G. Others say D or E, and C."""
    square = [
        key
        for key in "DEC"
        if (name := group.spelling(key)) and shape_of(group.scope[name]) == (n, n)
    ]
    sensors = {key: name for key in "FG" if (name := group.spelling(key))}
    sensors = {key: name for key, name in sensors.items() if _is_sensor(group.scope[name], n)}
    if "C" in square and ((sensors and not group.spelling("Cp")) or "B" not in group.names):
        roles = {"D": "C"} | {
            role: key for role, key in (("C", "F"), ("Cv", "G")) if key in sensors
        }
        if (name := group.spelling("D")) and is_numeric(D := group.scope[name]) and abs(D).sum():
            signals = [prod(shape_of(group.scope[one])) // n for one in sensors.values()][:1]
            if shape_of(D) == (*signals, prod(group.shape("B") or ()) // n):
                group.problem = (
                    f"{name} is a feedthrough, which a structure has not; add it after loading"
                )
            else:
                group.notes.append(f"the variable {name} is not used: the damping is called C here")
    else:
        roles = {"C": "C" if group.spelling("C") else "Cp", "Cv": "Cv", "Ca": "Ca"}
        roles |= {"D": square[0]} if square and square[0] != "C" else {}
        if "D" not in roles and (name := group.spelling("D")):
            group.notes.append(
                f"the variable {name} is not used: it is no damping of {n} coordinates"
            )
    group.names |= {role: name for role, key in roles.items() if (name := group.spelling(key))}
    if group.bare and n > 2:
        _note_square_matrices(group, n)


def _is_sensor(value: Any, n: int) -> bool:
    """Beside a structure, a G may also be a shear modulus, or the skew matrix of a rotor."""
    if not (is_numeric(value) and _has_side(shape_of(value), 1, n)):
        return False
    return value.shape != (n, n) or abs(value + 1.0 * value.T).sum() > 0 or abs(value).sum() == 0


def _note_square_matrices(group: Group, n: int) -> None:
    """One of the structure's own size is most likely a damping or a gyroscopic matrix."""
    for name, value in group.scope.items():
        if not is_numeric(value) or value.shape != (n, n) or abs(value).sum() == 0:
            continue
        if name not in group.names.values():
            group.notes.append(
                f"the variable {name} is not used; if it is a damping or a gyroscopic matrix, add "
                "it to D, times the speed for the latter"
            )
        elif name == group.names.get("C") and "D" not in group.names and (value != 0).sum() > n:
            group.notes.append(
                f"{name} is taken for {n} sensors; if it is a damping, call it D, and add sensors C"
            )


def _is_ratio(group: Group) -> bool:
    if group.take("den") is None:
        return False
    num, den = group.values["num"], group.values["den"]
    if not (
        isinstance(num, np.ndarray)
        and isinstance(den, np.ndarray)
        and num.ndim == den.ndim == 2
        and num.size
    ):
        return False
    if num.dtype.kind == den.dtype.kind == "O":
        return num.shape == den.shape and all(map(is_numeric, [*num.flat, *den.flat]))
    return is_numeric(num) and is_numeric(den) and 1 in den.shape
