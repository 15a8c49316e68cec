"""The H2 norm as an integral over frequency."""

from fractions import Fraction
from functools import cache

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
    system = scan.system
    grid = frequency_grid(system, per_decade=3, ripples=8, break_points=scan.break_points)

    @cache
    def noise() -> float:
        with np.errstate(over="ignore", invalid="ignore"):  # beside a pole it is not known
            energy = np.trapezoid(scan.noise(grid[1:]) ** 2, grid[1:]) / np.pi
        return float(energy) if energy < np.inf else 0.0

    if system.discrete:
        grid = np.union1d(grid, np.linspace(0, system.nyquist, int(system.total_delay) + 2))
        return float(
            np.sqrt(integrate(lambda w: _energy(scan(w)), grid, tol, noise) * system.period)
        )
    decades = int(min(4 / min(system.lowest_order, 1), 40))
    grid = np.append(grid, grid[-1] * np.logspace(0, decades, 2 * decades + 1)[1:])
    if not system.fractional:
        return float(np.sqrt(integrate(lambda w: _energy(scan(w)), grid, tol, noise)))
    if (exponent := 2 * relative_degree(system) - 1) <= 0:
        return np.inf
    middle = _end_of_ripple(system)
    grid = np.union1d(grid, np.linspace(0, 2 * middle, 2 * _PERIODS) if system.k else [])

    def density(omega: Array) -> Array:
        fraction = erfc(12 * (np.minimum(omega / middle, 2) - 1)) / 2 * (omega < 2 * middle)
        values, near, far = np.zeros(len(omega)), fraction > 0, fraction < 1
        values[near] = fraction[near] * _energy(scan(omega[near]))
        values[far] += (1 - fraction[far]) * _mean_energy(system, omega[far])
        return values

    tail = density(grid[-1:]).item() * grid[-1] / exponent
    return float(np.sqrt(integrate(density, grid, tol, noise) + tail))


def _energy(values: Array) -> Array:
    return (np.abs(values) ** 2).sum(axis=(1, 2)) / np.pi


def _end_of_ripple(system: Realization) -> float:
    """A frequency from which on the ripple is even, and its loop weak."""
    if system.k == 0:
        return np.inf
    start, loop = (
        _PERIODS * 2 * np.pi / np.diff(np.unique(system.delays), prepend=0).min(),
        feedback_part(system),
    )
    strong = weak_from(loop, 0.0, 0.9) if loop.k else 0.0
    return float(np.clip(2 * strong, start, 100 * start))


def _mean_energy(system: Realization, omega: Array) -> Array:
    """The mean over the phases of the delays, with all else held at each frequency."""
    if len(omega) == 0:
        return np.zeros(0)
    (p, m), means = system.D.shape, np.zeros(len(omega))
    ratios = [
        Fraction(delay / system.delays.min()).limit_denominator(12) for delay in system.delays
    ]
    multiples = np.array(ratios, float) * np.lcm.reduce([ratio.denominator for ratio in ratios])
    # Commensurate delays share one period. Others take their phases independently.
    commensurate = np.allclose(
        np.array(ratios, float) * system.delays.min(), system.delays, rtol=_COMMENSURATE
    )
    steps = (
        multiples / _PHASES if commensurate else system.delays / system.delays.min() * 1e3 / np.pi
    )
    for part in chunks(len(omega), (system.k + p) * (system.k + m)):
        M = response(system.delay_free_part(), omega[part])
        for theta in np.exp(2j * np.pi * np.outer(np.arange(_PHASES), steps))[:, :, None]:
            w = solve_stack(np.eye(system.k) - theta * M[:, p:, m:], theta * M[:, p:, :m])
            means[part] += _energy(M[:, :p, :m] + M[:, :p, m:] @ w) / _PHASES
    return means
