"""Replacing python-control's functions by ones that hand our models on, and putting them back."""

from __future__ import annotations

import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import wraps
from typing import Any

import control as ct

from ..models.structured import is_structured
from .table import METHODS, Handler, functions, systems_in

_LOCK = threading.RLock()
# The replacement of each function, and the namespaces outside python-control that hold some.
_replaced: dict[Any, Any] = {}
_scripts: list[dict[str, Any]] = []


def extend_control() -> ExitStack:
    """Let python-control's own functions and operators take this package's models.

    After it, a call that involves such a model and has an exact answer gives it: ``C * G`` with a
    `TransferFunction` on the left, `control.step_response`, `control.margin`,
    `control.interconnect`, `control.matlab.step` and so on. Calls that need a rational model, such
    as `control.lqr`, work if ``to_ss()`` is exact, and are refused otherwise. Calls on plain
    systems reach the original functions. Calling it again is harmless.

    Names that the calling module has already imported from python-control are replaced too.

    Returns
    -------
    contextlib.ExitStack
        A context manager, whose end undoes the call. So does its `close` method.

    Examples
    --------
    >>> G = mor.exp(-mor.s) / (mor.s + 1)
    >>> with mor.extend_control():
    ...     print(round(ct.margin(ct.tf(1, [1, 0]) * G)[0], 3))
    1.135
    """
    frame, undo = inspect.currentframe(), ExitStack()
    with _LOCK:
        if not _replaced:
            _replaced.update(_replacements())
            undo.callback(_restore)
        if frame and frame.f_back and all(frame.f_back.f_globals is not one for one in _scripts):
            _scripts.append(frame.f_back.f_globals)
        _swap(_replaced)
    return undo


def _replacements() -> Iterator[tuple[Any, Any]]:
    for name, handler in functions().items():
        yield getattr(ct, name), _handing_on(getattr(ct, name), handler)
    for (owner, name), handler in METHODS.items():
        yield vars(owner)[name], _handing_on(vars(owner)[name], handler)


def _handing_on(original: Callable[..., Any], handler: Handler) -> Callable[..., Any]:
    @wraps(original)
    def function(*args: Any, **kwargs: Any) -> Any:
        if any(map(is_structured, systems_in([*args, *kwargs.values()]))):
            return handler(original, *args, **kwargs)
        return original(*args, **kwargs)

    return function


def _swap(changes: dict[Any, Any]) -> None:
    """Change a function under each of its names. `control.matlab` may be imported in between."""
    modules = [
        vars(module)
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] == "control"
    ]
    for space in [*modules, *_scripts]:
        space.update(
            {
                name: changes[value]
                for name, value in list(space.items())
                if inspect.isfunction(value) and value in changes
            }
        )
    for owner, name in METHODS:
        setattr(owner, name, changes.get(vars(owner)[name], vars(owner)[name]))


def _restore() -> None:
    with _LOCK:
        _swap({new: old for old, new in _replaced.items()})
        _replaced.clear()
        _scripts.clear()
