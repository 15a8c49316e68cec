"""The argument principle: how far an analytic function turns along a path.

The number of roots inside a closed path is the change of arg f along it, over 2 pi.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..linalg.matrices import Array

_ROUNDS, _MOST_PIECES = 60, 16
# In rounding every step looks too long. So a path gets this many points, and more for each ripple.
_SPARE_POINTS, _PER_RIPPLE = 20_000, 10


class Values(NamedTuple):
    """A function f at some points.

    `log` is log f on any branch, and `slope` is f' / f. `noise` is the relative rounding error of
    f: where it reaches one, the point cannot be told from a root. `step` is the longest step from
    the point that cannot skip a period of an oscillation in f.
    """

    log: Array
    slope: Array
    noise: Array
    step: Array


Function: TypeAlias = Callable[[Array], Values]


def turn(function: Function, path: Array) -> float:
    """The change of arg f along a polygon, in radians; NaN if a root lies on it, to rounding.

    A step is taken when the slopes at its ends predict the change of log f, and are nearly equal.
    A root of any multiplicity near the step would make them differ.
    """
    values = function(path)
    for _ in range(_ROUNDS):
        widths = np.diff(path)
        ripples = np.abs(widths) / np.minimum(values.step[1:], values.step[:-1])
        if not (values.noise < 1).all() or len(path) > _SPARE_POINTS + _PER_RIPPLE * ripples.sum():
            break
        predicted = widths * (values.slope[1:] + values.slope[:-1]) / 2
        miss = np.diff(values.log) - predicted
        miss = miss.real + 1j * np.angle(np.exp(1j * miss.imag))
        pieces = _pieces(np.abs(widths * np.diff(values.slope)), miss, ripples)
        if (pieces == 1).all():
            return float((predicted + miss).imag.sum())
        after = np.repeat(np.arange(len(widths)), pieces - 1)
        ranks = np.arange(len(after)) - np.searchsorted(after, after) + 1
        points = path[after] + widths[after] * ranks / pieces[after]
        path = np.insert(path, after + 1, points)
        pairs = zip(values, function(points), strict=True)
        values = Values(*(np.insert(old, after + 1, new) for old, new in pairs))
    return np.nan


def _pieces(bends: Array, miss: Array, ripples: Array) -> Array:
    """Into how many parts each step must be cut."""
    needed = np.maximum(np.maximum(1.2 * np.sqrt(bends), 2.0 * (np.abs(miss) > 0.5)), ripples)
    return np.clip(np.ceil(needed), 1, _MOST_PIECES).astype(int)
