"""Factors of the Gramians of a system: whole, over some frequencies, or over some time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ...errors import ReductionError
from ...numerics.functions.square_integral import integral_factor
from ...numerics.linalg.equations.horizon import advanced, horizon_factor
from ...numerics.linalg.equations.lyapunov import gramian_factor
from ...numerics.linalg.linear_systems import solve_shifted
from ...numerics.linalg.matrices import Array, compact_factor
from ...numerics.linalg.spectral.spectrum import schur_eigenvalues
from ...pickling import Picklable
from ..base.form import WHOLE_SAMPLE, Band, Realization
from .evaluation import response
from .sweeps import as_features, frequency_grid, natural_band

# Beyond so many decades above the poles, the states fall as one power of the frequency.
_DECADES = 7
_NONE = np.zeros(0)


@dataclass(frozen=True)
class Limits(Picklable):
    """Intervals of frequency in rad/s, or of time in seconds. Without any, a Gramian is whole."""

    bands: tuple[Band, ...] = ()
    times: tuple[Band, ...] = ()


def schur_dual(real: Realization) -> Realization:
    """The dual of a plain system in real Schur form. With its states reversed, it is so too."""
    return real.dual().only_states(np.arange(real.n)[::-1])


def plain_factor(real: Realization, limits: Limits) -> Array:
    """S with S S' the controllability Gramian of a plain system in real Schur form."""
    if not real.B.any():
        return np.zeros((real.n, 1))
    if limits.times:
        return compact_factor(np.hstack([_over_time(real, *times) for times in limits.times]))
    if not limits.bands:
        return gramian_factor(real.A, real.B, real.discrete)
    T, U = la.rsf2csf(real.A, np.eye(real.n))
    B, U = U.conj().T @ real.B, sp.csr_array(U)

    def states(omega: Array) -> Array:
        X = solve_shifted(T, real.points(omega), B)
        return (U @ X.reshape(real.n, -1)).reshape(X.shape).transpose(1, 0, 2)

    # Each resonance shows in a row of its own, so one edge of a panel is all the help it needs.
    poles = as_features(real, schur_eigenvalues(real.A))
    sharp = poles.imag[poles.imag > np.abs(poles.real)]
    return _over_frequency(real, states, limits.bands, -np.abs(poles) + 0j, sharp)


def sampled_factor(real: Realization, bands: tuple[Band, ...], marks: Array) -> Array:
    """The same for any dense system without E, whose response changes near `marks`."""
    return _over_frequency(
        real, partial(response, real.state_outputs()), bands or ((0, real.nyquist),), marks
    )


def _over_frequency(
    real: Realization,
    states: Callable[[Array], Array],
    bands: tuple[Band, ...],
    marks: Array,
    edges: Array = _NONE,
) -> Array:
    far = natural_band(real, _DECADES, marks)[1]
    closed = [
        (low, max(far, 10**_DECADES * low) if high == np.inf else high) for low, high in bands
    ]
    grids = (
        np.union1d(
            frequency_grid(real, (low, high), 2, 1, marks), edges[(edges > low) & (edges < high)]
        )
        for low, high in closed
    )
    S = integral_factor(
        states, np.vstack([np.column_stack([g[:-1], g[1:]]) for g in grids]), real.B.shape
    )
    if bands[-1][1] == np.inf:
        tail = states(np.array(closed[-1][1:]))[0] * np.sqrt(
            closed[-1][1] / (2 * real.lowest_order - 1)
        )
        S = np.hstack([S, tail.real, tail.imag])
    return S * np.sqrt(real.period / np.pi)


def _over_time(real: Realization, start: float, end: float) -> Array:
    A, B, discrete = real.A, real.B, real.discrete
    if discrete:
        start, end = np.ceil(np.array([start, end]) / real.period - WHOLE_SAMPLE)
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
