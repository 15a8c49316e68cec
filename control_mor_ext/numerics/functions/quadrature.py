"""Adaptive Gauss-Legendre quadrature that evaluates many points at once.

SciPy's `quad` takes one point a call. Its `tanhsinh` does not split panels, and so misses the sharp
ripple of a long delay in a strong loop: by 0.7% for 0.99 exp(-50 s) / (0.01 s + 1).
"""

from collections.abc import Callable

import numpy as np

from ...errors import warn
from ..linalg.matrices import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MOST_PANELS, _MANY_PANELS = 200_000, 1000
# An integral that stops short of its tolerance is reported from this relative error on.
_WORTH_A_WARNING = 1e-4


def integrate(
    function: Callable[[Array], Array], edges: Array, tolerance: float, noise: Callable[[], float]
) -> float:
    """The integral of a positive function, halving the panels between `edges` as needed.

    `noise` gives the integral of its rounding. It is asked only if many panels do not suffice.
    """

    def gauss(left: Array, right: Array) -> Array:
        points = (left + right)[:, None] / 2 + (right - left)[:, None] / 2 * _NODES
        return function(points.ravel()).reshape(points.shape) @ _WEIGHTS * (right - left) / 2

    left, right = edges[:-1], edges[1:]
    values = gauss(left, right)
    errors = values.copy()
    # Errors of different panels partly cancel, so they are summed as squares.
    while (error := np.linalg.norm(errors)) > tolerance * values.sum():
        if len(values) > _MANY_PANELS + len(edges) and values.sum() <= noise():
            break
        if len(values) > _MOST_PANELS + len(edges):
            if error > _WORTH_A_WARNING * values.sum():
                warn(f"the integral is only good to about {error / values.sum():.0e}", UserWarning)
            break
        split = errors >= error / np.sqrt(2 * len(errors))
        middle = (left[split] + right[split]) / 2
        halves = gauss(left[split], middle), gauss(middle, right[split])
        change = np.abs(halves[0] + halves[1] - values[split]) / 2
        left = np.concatenate([left[~split], left[split], middle])
        right = np.concatenate([right[~split], middle, right[split]])
        values = np.concatenate([values[~split], *halves])
        errors = np.concatenate([errors[~split], change, change])
    return float(values.sum())


def trapezoid_weights(points: Array) -> Array:
    """What multiplies the value at each of some rising points, in the trapezoidal rule."""
    return np.diff(np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]]))
