"""Stability and system norms."""

from __future__ import annotations

from contextlib import suppress
from fractions import Fraction
from functools import cache

import numpy as np
import scipy.linalg as la
from scipy.special import erfc

from ... import limits
from ...errors import ReductionError, UnsupportedError, warn
from ...models.input import checks
from ...models.input.checks import System
from ...models.input.convert import realize
from ...numerics.equations.lyapunov import gramian_factor
from ...numerics.functions.quadrature import integrate
from ...numerics.linalg.linear_systems import chunks, solve_stack
from ...numerics.linalg.matrices import Array, gains
from ...numerics.linalg.threads import one_thread_pool
from ...realization.base.dead_time import dead_time
from ...realization.base.form import Realization
from ...realization.base.lifting import unlifted
from ...realization.frequency.evaluation import response
from ...realization.frequency.sweeps import frequency_grid, peaks, refine
from ...realization.hidden.cancellation import decays, expansions, is_bounded, relative_degree
from ...realization.hidden.minimal import without_hidden_chains
from ...realization.large.nearest_poles import any_stability
from ...realization.poles.loop_gain import chain_limits, neutral_loops, weak_from
from ...realization.poles.parts import feedback_part, has_pole_at_dc
from ...realization.poles.stability import chains_reach_the_axis, stable
from ...realization.rational.approximation import pade_approximant
from ...realization.standard.modal_split import in_schur_form
from ...realization.standard.scaling import well_scaled
from ...realization.standard.simplify import connected_part, simplified
from ..guard import guarded, require_zero_response
from .frequency_scan import Scan, sweepable

# The ripple of a fractional delay model is followed over this many periods, and then averaged.
_PERIODS, _PHASES = 100, 127
# Delays whose ratios are small fractions to this accuracy keep their phases together.
_COMMENSURATE = 1e-9
# Direct paths that cancel to this fraction of their terms leave no feedthrough.
_NO_FEEDTHROUGH = 1e-13
# A mode of an approximant of this order shows, if both its couplings exceed this fraction.
_PADE, _SHOWS = 8, 1e-4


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


def is_stable(sys: System) -> bool:
    """Whether a system is asymptotically stable, at its own delays.

    Every mode counts, also one that the inputs do not reach. A pole on the boundary is not stable.

    Parameters
    ----------
    sys : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.

    Returns
    -------
    bool

    Raises
    ------
    StructureError
        If the question cannot be decided: above 5,000 states unless the model loses energy in all
        but a few directions, and where rounding could move a cluster of roots across the boundary.

    Warns
    -----
    UserWarning
        If a neutral system is not stable because the smallest change of its delays destabilises it.
        Also if the model has a `rate`, because the answer is for constant delays. Also if
        the only roots of a delay model that are not stable cancel in its transfer function.

    Examples
    --------
    >>> [mor.is_stable(mor.delay_ss(0, -1, 1, 1, 0, tau)) for tau in (1.57, 1.58)]
    [True, False]
    """
    core = dead_time(realize(sys)).core
    with guarded():
        if not (verdict := any_stability(core)):
            _explain_fragile_chains(core)
            _explain_cancelled_roots(core)
    if verdict:
        warn_if_delays_vary(core)
    return verdict


def warn_if_delays_vary(system: Realization) -> None:
    """Roots say nothing of a loop whose delay varies: it can diverge though all are stable."""
    if system.rate and system.k and system.feedback_channels.any():
        warn(
            f"this answer is for constant delays, but the model's may vary (rate={system.rate:g}), "
            "which can make it unstable; a peak bound from balred proves stability for those too",
            UserWarning,
        )


def _explain_cancelled_roots(core: Realization) -> None:
    if not core.k or core.discrete or not core.affordable:
        return
    with suppress(ValueError, UnsupportedError):
        simple = simplified(unlifted(core), "is_stable")[0]
        if _may_cancel(simple) and decays(simple):
            root = next((series.cluster.centre for series in expansions(simple)), 0j)
            warn(
                "the model is not stable only because of a root that cancels, at s = "
                f"{root if root.imag else root.real:.4g}. A Smith predictor does have that root. "
                "An integral over the past, such as (1 - exp(-h s)) / s, does not: build it with "
                "mor.distributed_delay, or apply mor.minreal to that factor",
                UserWarning,
            )


def _may_cancel(system: Realization) -> bool:
    """Whether no unstable mode of a Pade approximant plainly shows. That spares a root search."""
    if system.n + _PADE * system.k > limits.SMALL or system.fractional:
        return system.n <= limits.TINY and has_pole_at_dc(system)
    plain = well_scaled(pade_approximant(system, np.full(system.k, _PADE)))
    values, left, right = la.eig(plain.A, left=True)
    reached = np.linalg.norm(left.conj().T @ plain.B, axis=1) > _SHOWS * np.linalg.norm(plain.B)
    seen = np.linalg.norm(plain.C @ right, axis=0) > _SHOWS * np.linalg.norm(plain.C)
    return not (reached & seen & (values.real >= 0)).any()


def _explain_fragile_chains(system: Realization) -> None:
    with suppress(UnsupportedError):
        for loop in neutral_loops(system):
            if chains_reach_the_axis(loop) and (limits := chain_limits(loop))[0] < 0:
                warn(
                    "the model is neutral, and counts as not stable: its chains of roots tend to "
                    f"Re s = {limits[0]:.4g} or less at exactly these delays, but the smallest "
                    f"change in their ratio moves them to Re s = {limits[1]:.4g}",
                    UserWarning,
                )
                return


def norm(
    system: System,
    p: float | str = 2,
    tol: float = 1e-6,
    print_warning: bool = True,
    method: str | None = None,
) -> float:
    """The H2 norm or the peak gain of a system's transfer function.

    A pole that cancels does not count, though `is_stable` counts it.

    Parameters
    ----------
    system : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    p : {2, 'inf'}, optional
        As in python-control, 'inf' is the peak gain over frequency, which is finite for an
        unstable system too.
    tol : float, optional
        The relative accuracy aimed for.
    print_warning : bool, optional
        Whether to warn when the norm is infinite.
    method : str, optional
        Accepted as in python-control. It changes nothing.

    Returns
    -------
    float

    Examples
    --------
    >>> G = mor.delay_ss(0, -1, 1, 1, 0, tau=1)
    >>> round(mor.norm(G) ** 2, 5), round(float(np.cos(1) / (2 - 2 * np.sin(1))), 5)
    (1.70411, 1.70411)
    """
    if p not in (2, "inf", np.inf):
        raise ValueError(f"p must be 2 or 'inf', not {p!r}")
    if method is not None:
        checks.choice("method", method, ("slycot", "scipy"))
    core = connected_part(unlifted(dead_time(realize(system)).core).replace(rate=0.0))
    with one_thread_pool():
        whole, improper = simplified(_for_h2(core) if p == 2 else sweepable(core), "a norm")
        simple = whole if improper else without_hidden_chains(whole)
        obstacle = _h2_obstacle if p == 2 else _peak_obstacle
        reason = "it is improper" if improper else obstacle(simple)
        value = np.inf if reason else _h2_norm(simple, tol) if p == 2 else peak_gain(simple)[0]
        if value == 0 and core.affordable:
            require_zero_response(core)
    if value == np.inf and print_warning:
        warn(f"the norm is infinite, because {reason or 'the gain falls too slowly'}", UserWarning)
    return value


def _for_h2(system: Realization) -> Realization:
    """The model, or its surrogate where no Lyapunov equation gives the norm."""
    if system.n > limits.DENSE:
        return sweepable(system)
    with suppress(ReductionError):  # a pole on the boundary leaves no surrogate, but may cancel
        return sweepable(system) if system.k else system
    return system


def _h2_obstacle(system: Realization) -> str:
    if not decays(system):
        return "the system is not stable"
    if system.discrete:
        return ""
    theta = np.exp(1j * np.sqrt(2) * np.unique(system.delays, return_inverse=True)[1] + 1j)[:, None]
    delayed = system.L @ np.linalg.solve(np.eye(system.k) - theta * system.H, theta * system.J)
    terms = np.abs(system.L) @ np.abs(system.J)
    direct = (np.abs(system.D + delayed) > _NO_FEEDTHROUGH * terms).any()
    return "the system has a direct feedthrough" if direct else ""


def _peak_obstacle(system: Realization) -> str:
    return "" if is_bounded(system) else "a pole lies on the stability boundary"


def peak_gain(system: Realization) -> tuple[float, float]:
    """The peak of a simplified, bounded system, and its frequency."""
    scan = Scan(system)
    omega, values, _ = scan.sweep(lambda top: top / 2, for_peak=True)
    at, heights = peaks(scan, omega, values, rounds=14)
    highest = float(heights[0]), float(at[0])
    if system.discrete:
        return highest
    # The gain may approach its supremum at infinity, where delays make it ripple without end.
    far = gains(system.D[None]).item()
    if system.J.any() and system.L.any() and (through := Scan(system.at_infinity())).system.k:
        omega = np.linspace(0, 40 * np.pi / through.system.delays.min(), 401)
        far = float(peaks(through, *refine(through, omega), rounds=8)[1][0])
    return (far, np.inf) if far > highest[0] else highest


def _h2_norm(system: Realization, tol: float) -> float:
    if system.k == 0 and not system.fractional and stable(system):
        with suppress(np.linalg.LinAlgError):
            plain = in_schur_form(system)
            reached = plain.C @ gramian_factor(plain.A, plain.B, system.discrete)
            return float(np.linalg.norm(np.hstack([reached, system.D])))
    return integrated_h2_norm(Scan(system), tol)
