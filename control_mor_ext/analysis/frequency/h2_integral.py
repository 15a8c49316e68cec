"""The H2 norm as an integral over frequency."""

from fractions import Fraction

import numpy as np
from scipy.special import erfc

from ...numerics.functions.quadrature import integrate
from ...numerics.linalg.linear_systems import chunks, solve_stack
from ...numerics.linalg.matrices import Array
from ...realization.base.form import Realization
from ...realization.frequency.evaluation import response
from ...realization.frequency.sweeps import frequency_grid
from ...realization.hidden.fractional_limits import relative_degree
from ...realization.poles.loop_gain import weak_from
from ...realization.poles.parts import feedback_part
from .frequency_scan import Scan

# The ripple of a fractional delay model is followed over this many periods, and then averaged.
_PERIODS, _PHASES = 100, 127
# Delays whose ratios are small fractions to this accuracy keep their phases together.
_COMMENSURATE = 1e-9


def integrated_h2_norm(scan: Scan, tol: float) -> float:
    """The norm of a simplified system that decays and has no feedthrough; inf if it diverges."""
    real = scan.real
    grid = frequency_grid(real, per_decade=3, ripples=8, marks=scan.marks)
    if real.discrete:
        grid = np.union1d(grid, np.linspace(0, real.nyquist, int(real.total_lag) + 2))
        return float(np.sqrt(integrate(lambda w: _energy(scan(w)), grid, tol) * real.period))
    decades = int(min(4 / min(real.lowest_order, 1), 40))
    grid = np.append(grid, grid[-1] * np.logspace(0, decades, 2 * decades + 1)[1:])
    if not real.fractional:
        return float(np.sqrt(integrate(lambda w: _energy(scan(w)), grid, tol)))
    if (exponent := 2 * relative_degree(real) - 1) <= 0:
        return np.inf
    middle = _end_of_ripple(real)
    grid = np.union1d(grid, np.linspace(0, 2 * middle, 2 * _PERIODS) if real.k else [])

    def density(omega: Array) -> Array:
        share = erfc(12 * (np.minimum(omega / middle, 2) - 1)) / 2 * (omega < 2 * middle)
        values, near, far = np.zeros(len(omega)), share > 0, share < 1
        values[near] = share[near] * _energy(scan(omega[near]))
        values[far] += (1 - share[far]) * _mean_energy(real, omega[far])
        return values

    tail = density(grid[-1:]).item() * grid[-1] / exponent
    return float(np.sqrt(integrate(density, grid, tol) + tail))


def _energy(values: Array) -> Array:
    return (np.abs(values) ** 2).sum(axis=(1, 2)) / np.pi


def _end_of_ripple(real: Realization) -> float:
    """A frequency from which on the ripple is even, and its loop weak."""
    if real.k == 0:
        return np.inf
    start, loop = (
        _PERIODS * 2 * np.pi / np.diff(np.unique(real.lags), prepend=0).min(),
        feedback_part(real),
    )
    strong = weak_from(loop, 0.0, 0.9) if loop.k else 0.0
    return float(np.clip(2 * strong, start, 100 * start))


def _mean_energy(real: Realization, omega: Array) -> Array:
    """The mean over the phases of the delays, with all else held at each frequency."""
    if len(omega) == 0:
        return np.zeros(0)
    (p, m), means = real.D.shape, np.zeros(len(omega))
    ratios = [Fraction(lag / real.lags.min()).limit_denominator(12) for lag in real.lags]
    multiples = np.array(ratios, float) * np.lcm.reduce([ratio.denominator for ratio in ratios])
    # Commensurate delays share one period. Others take their phases independently.
    commensurate = np.allclose(
        np.array(ratios, float) * real.lags.min(), real.lags, rtol=_COMMENSURATE
    )
    steps = multiples / _PHASES if commensurate else real.lags / real.lags.min() * 1e3 / np.pi
    for part in chunks(len(omega), (real.k + p) * (real.k + m)):
        M = response(real.opened(), omega[part])
        for theta in np.exp(2j * np.pi * np.outer(np.arange(_PHASES), steps))[:, :, None]:
            w = solve_stack(np.eye(real.k) - theta * M[:, p:, m:], theta * M[:, p:, :m])
            means[part] += _energy(M[:, :p, :m] + M[:, :p, m:] @ w) / _PHASES
    return means
