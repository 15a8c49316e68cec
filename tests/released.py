"""What a program can see of the package, as data that can be frozen and compared."""

import inspect

import numpy as np

import control_mor_ext as mor

POINTS = np.array([0.3 + 0.7j, 2j])
INFO_FIELDS = "method", "order", "bound", "bound_on", "estimate", "stable", "cost", "epsilon"


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_objects():
    examples = {f"examples.{name}": getattr(mor.examples, name) for name in mor.examples.__all__}
    return {name: getattr(mor, name) for name in mor.__all__ if name != "examples"} | examples


def own_methods(cls):
    """The public methods and operators that the package defines, not python-control."""
    return {
        name: function
        for name, function in inspect.getmembers(cls, inspect.isfunction)
        if function.__module__.startswith("control_mor_ext")
        and (not name.startswith("_") or name.endswith("__"))
    }


def readable(instance):
    """The public attributes that the package defines, not python-control."""
    own = [cls for cls in type(instance).__mro__ if cls.__module__.startswith("control_mor_ext")]
    names = {name for cls in own for name in (*vars(cls), *inspect.get_annotations(cls))}
    return [name for name in names if not name.startswith("_") and hasattr(instance, name)]


def behaviour(item):
    """The words and the numbers that describe a model or a report."""
    if isinstance(item, mor.ReductionInfo):
        words = {name: getattr(item, name) for name in INFO_FIELDS}
        parts = [
            [] if item.hsv is None else item.hsv,
            item.bound_at([0.5, 10]) if item.bound_at else [],
            *(factors(POINTS) for factors in item.factors or ()),
        ]
    else:
        names = "name", "dt", "input_labels", "output_labels", "state_labels"
        words = {name: getattr(item, name) for name in names} | {"class": type(item).__name__}
        t = np.arange(6) * (item.dt or 0.4)
        u = np.ones((item.ninputs, 1)) * t**2
        parts = [item(POINTS), item.forced_response(t, u).outputs, [mor.is_stable(item)]]
        parts += [getattr(item, name, []) for name in ("tau", "alpha", "rate", "B", "C")]
    values = np.concatenate([np.ravel(part) for part in parts]).astype(complex)
    return {"words": words, "numbers": [*values.real, *values.imag]}
