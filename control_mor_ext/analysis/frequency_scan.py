"""Sweeps fine enough to find every crossing and peak that matters."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize.elementwise import find_root

from ..numerics.linalg.matrices import Array, gains
from ..realization.evaluation import response
from ..realization.form import Realization
from ..realization.sweeps import frequency_grid, refine, sweep
from .surrogate import Surrogate

_MOST_RIPPLES = 20_000


def sweepable(real: Realization) -> Realization:
    """The model or, if it is large and sparse, a small one that matches it to nine digits."""
    if real.affordable or not real.sparse:
        return real
    surrogate = Surrogate(real, None, None)
    surrogate.refine(1e-9 * gains(surrogate.sweep[1]).max())
    return surrogate.real


def scan(real: Realization, level: Callable[[float], float]) -> tuple[Array, Array, float]:
    """A sweep that follows the delays' ripple wherever the gain exceeds `level(peak gain)`.

    Returns the grid, the response, and the frequency up to which the ripple is resolved.
    """
    omega, values = sweep(real, ripples=4)
    if not (longest := real.total_lag * real.period):
        return omega, values, np.inf
    gain = gains(values)
    top = omega[np.flatnonzero(gain >= level(gain.max()))[-1]]
    ripples = int(np.clip(1.2 * top * longest / (2 * np.pi) + 10, 10, _MOST_RIPPLES))
    grid = np.union1d(omega, frequency_grid(real, ripples=ripples))
    budget = 4000 + 16 * ripples
    return *refine(partial(response, real), grid, budget=budget), 2 * np.pi * ripples / longest


def with_far_ends(real: Realization, omega: Array, values: Array) -> tuple[Array, Array]:
    """Extend a sweep by one point a decade, to find where a plain slope crosses a level."""
    decades = 10.0 ** np.arange(1, 25)
    far = np.append(omega[omega > 0][0] / decades, [] if real.discrete else omega[-1] * decades)
    omega, values = np.append(omega, far), np.concatenate([values, response(real, far)])
    order = np.argsort(omega)
    order = order[np.isfinite(values[order]).all(axis=(1, 2))]
    return omega[order], values[order]


def crossings(
    real: Realization, measure: Callable[[Array], Array], omega: Array, values: Array
) -> Array:
    """Where `measure` of a SISO response, a number of order one, changes sign."""
    signed = measure(values[:, 0, 0])
    omega, signed = omega[np.abs(signed) > 1e-11], signed[np.abs(signed) > 1e-11]
    before = np.flatnonzero(np.diff(np.sign(signed)))
    if len(before) == 0:
        return np.zeros(0)

    def function(w: Array) -> Array:
        return measure(response(real, w.ravel())[:, 0, 0]).reshape(w.shape)

    with np.errstate(all="ignore"):
        found = find_root(function, (omega[before], omega[before + 1]), tolerances={"xrtol": 1e-13})
    return found.x[np.abs(found.f_x) < 1e-6]  # a sign also changes across a pole
