"""MATLAB's text, as names and labels that python-control accepts."""

from typing import Any

import numpy as np

from ...errors import warn


def strings(value: Any) -> list[str]:
    """The entries of a char array, a cell array of them, or a string array."""
    if hasattr(value, "properties"):
        raise ValueError(f"a name is a MATLAB {value.classname}, which is not understood")
    array = np.asarray([] if value is None else value)
    if array.dtype.kind == "O":
        return ["".join(strings(entry)) for entry in array.flat]
    # The rows of a char matrix are padded with blanks.
    return [str(entry).rstrip() if isinstance(entry, str) else "" for entry in array.flat]


def system_name(value: Any) -> str | None:
    """A system's name, or None if it has none."""
    return "".join(strings(value)).strip().replace(".", "_") or None


def signal_names(value: Any, count: int, prefix: str) -> list[str] | None:
    """Distinct labels for `count` signals, or None if none is named."""
    names = strings(value)
    if not any(names):
        return None
    if len(names) != count:
        if count:
            warn(f"its {len(names)} names do not fit {count} signals, and are dropped", UserWarning)
        return None
    labels: dict[str, None] = {}
    for i, name in enumerate(names):
        label = (name if prefix == "x" else name.replace(".", "_")) or f"{prefix}[{i}]"
        labels[f"{label}[{i}]" if label in labels else label] = None
    return list(labels)


def names_of(source: dict[str, Any], states: int, shape: tuple[int, int]) -> dict[str, Any]:
    """The keywords for a model, from `Name`, `InputName`, `OutputName` and `StateName`."""
    return {
        "name": system_name(source.get("Name")),
        "outputs": signal_names(source.get("OutputName"), shape[0], "y"),
        "inputs": signal_names(source.get("InputName"), shape[1], "u"),
        "states": signal_names(source.get("StateName"), states, "x"),
    }
