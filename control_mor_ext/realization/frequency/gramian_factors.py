"""Factors of the Gramians of a system: whole, over some frequencies, or over some time.

Over a finite time they are found by doubling it, which needs no stable A:

    P(t) = the integral of exp(A r) B B' exp(A' r) over 0 <= r <= t
    P(2 t) = P(t) + exp(A t) P(t) exp(A' t)
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ...errors import ReductionError
from ...numerics.equations.lyapunov import gramian_factor
from ...numerics.functions.quadrature import integral_factor
from ...numerics.linalg.linear_systems import solve_shifted
from ...numerics.linalg.matrices import EPS, Array, compact_factor
from ...numerics.linalg.spectrum import schur_eigenvalues
from ...pickling import Picklable
from ..base.form import WHOLE_SAMPLE, Band, Realization
from .evaluation import response
from .sweeps import as_break_points, frequency_grid, natural_band

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# The terms of exp(A t) B that count while |A t| <= 1.
_TERMS = 20
# Beyond so many decades above the poles, the states fall as one power of the frequency.
_DECADES = 7
_NONE = np.zeros(0)


def horizon_factor(A: Array, B: Array, length: float, discrete: bool) -> Array:
    """S with S S' the Gramian of (A, B) over this time, or this many samples."""
    if discrete:
        return _repeated(A, B, int(length))
    count = 2 ** int(np.ceil(np.log2(max(np.linalg.norm(A, 1) * length, 1))))
    step = A * (length / count)
    return _repeated(la.expm(step), _first_step(step, B) * np.sqrt(length / count), count)


def advanced(A: Array, S: Array, time: float, discrete: bool) -> Array:
    """The states S after they have run freely for some time."""
    if time == 0:
        return S
    return (np.linalg.matrix_power(A, int(time)) if discrete else la.expm(A * time)) @ S


def _first_step(A: Array, B: Array) -> Array:
    """A factor for the time from zero to one, by Gauss's rule and Taylor's series."""
    times = np.repeat((1 + _NODES) / 2, B.shape[1])
    term = total = np.tile(B, len(_NODES))
    for power in range(1, _TERMS):
        term = A @ term * times / power
        total = total + term
    return total * np.repeat(np.sqrt(_WEIGHTS / 2), B.shape[1])


def _repeated(step: Array, S: Array, count: int) -> Array:
    """A factor of the sum of step^k S S' step'^k over k < count."""
    total = S[:, :0]
    while count and np.abs(step).max() > EPS**2:
        if count % 2:
            total = _thin(np.hstack([S, step @ total]))
        if count := count // 2:
            S, step = _thin(np.hstack([S, step @ S])), step @ step
    return S if count else total


def _thin(S: Array) -> Array:
    """A factor of S S' without the directions that are rounding in every row."""
    if not np.isfinite(sizes := np.linalg.norm(S, axis=1, keepdims=True)).all():
        raise OverflowError("the states grow beyond the range of floating point")
    if 2 * S.shape[1] > len(S):
        return compact_factor(S)
    _, values, right = np.linalg.svd(S / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return S @ right[values > EPS * values.max(initial=0)].T


@dataclass(frozen=True)
class Limits(Picklable):
    """Intervals of frequency in rad/s, or of time in seconds. Without any, a Gramian is whole."""

    bands: tuple[Band, ...] = ()
    times: tuple[Band, ...] = ()


def schur_dual(system: Realization) -> Realization:
    """The dual of a plain system in real Schur form. With its states reversed, it is so too."""
    return system.dual().only_states(np.arange(system.n)[::-1])


def plain_factor(system: Realization, limits: Limits) -> Array:
    """S with S S' the controllability Gramian of a plain system in real Schur form."""
    if not system.B.any():
        return np.zeros((system.n, 1))
    if limits.times:
        return compact_factor(np.hstack([_over_time(system, *times) for times in limits.times]))
    if not limits.bands:
        return gramian_factor(system.A, system.B, system.discrete)
    T, U = la.rsf2csf(system.A, np.eye(system.n))
    B, U = U.conj().T @ system.B, sp.csr_array(U)

    def states(omega: Array) -> Array:
        X = solve_shifted(T, system.points(omega), B)
        return (U @ X.reshape(system.n, -1)).reshape(X.shape).transpose(1, 0, 2)

    # Each resonance shows in a row of its own, so one edge of a panel is all the help it needs.
    poles = as_break_points(system, schur_eigenvalues(system.A))
    sharp = poles.imag[poles.imag > np.abs(poles.real)]
    return _over_frequency(system, states, limits.bands, -np.abs(poles) + 0j, sharp)


def sampled_factor(system: Realization, bands: tuple[Band, ...], break_points: Array) -> Array:
    """The same for any dense system without E, whose response changes near `break_points`."""
    return _over_frequency(
        system,
        partial(response, system.state_outputs()),
        bands or ((0, system.nyquist),),
        break_points,
    )


def _over_frequency(
    system: Realization,
    states: Callable[[Array], Array],
    bands: tuple[Band, ...],
    break_points: Array,
    edges: Array = _NONE,
) -> Array:
    far = natural_band(system, _DECADES, break_points)[1]
    closed = [
        (low, max(far, 10**_DECADES * low) if high == np.inf else high) for low, high in bands
    ]
    grids = (
        np.union1d(
            frequency_grid(system, (low, high), 2, 1, break_points),
            edges[(edges > low) & (edges < high)],
        )
        for low, high in closed
    )
    S = integral_factor(
        states, np.vstack([np.column_stack([g[:-1], g[1:]]) for g in grids]), system.B.shape
    )
    if bands[-1][1] == np.inf:
        tail = states(np.array(closed[-1][1:]))[0] * np.sqrt(
            closed[-1][1] / (2 * system.lowest_order - 1)
        )
        S = np.hstack([S, tail.real, tail.imag])
    return S * np.sqrt(system.period / np.pi)


def _over_time(system: Realization, start: float, end: float) -> Array:
    A, B, discrete = system.A, system.B, system.discrete
    if discrete:
        start, end = np.ceil(np.array([start, end]) / system.period - WHOLE_SAMPLE)
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            S = (
                gramian_factor(A, B, discrete)
                if end == np.inf
                else horizon_factor(A, B, end - start, discrete)
            )
            S = advanced(A, S, start, discrete)
            if np.isfinite(np.linalg.norm(S)):
                return S
    except OverflowError:
        pass
    raise ReductionError(
        "the states overflow within the horizon, because the model is not stable; shorten it"
    )
