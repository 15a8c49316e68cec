"""The gain round the delays. Where it is below one they can carry no root."""

import numpy as np

from ... import limits
from ...numerics.linalg.linear_systems import chunks, solve_stack
from ...numerics.linalg.matrices import EPS, Array, spectral_radius
from ..base.form import Realization, remembered
from ..frequency.evaluation import evaluate
from ..frequency.sweeps import frequency_grid, pole_break_points
from .neutral import is_neutral, phase_grid
from .parts import delay_loops

_PHASES = 256
# Roots are sought at least this far from the origin, in radians of the longest delay.
LEAST_PHASE = 16.0
# Between the points of the usual grid the gain may rise, but not from this to one.
_SAFE_GAIN = 0.6


def loop_gain(loop: Realization, M: Array) -> Array:
    """A bound on the spectral radius of Theta M over all phases of the delays, for a stack of M."""
    neutral, several = is_neutral(loop), len(loop.groups) > 1
    if neutral and several and spectral_radius(np.abs(M[-1:])).max(initial=0) >= 1:
        turns = np.exp(1j * phase_grid(loop, _PHASES))[:, :, None]
        return np.array([spectral_radius(turns * one).max() for one in M])
    M = np.abs(M) if several else M
    if loop.k <= limits.FEW_CHANNELS or neutral:
        return spectral_radius(M)
    bound = np.ones(M.shape[:-2])
    for squarings in range(6):  # the norm of a high power is far cheaper than eigenvalues
        size = np.linalg.norm(M, axis=(-2, -1))
        bound, M = bound * size**0.5**squarings, M / np.where(size > 0, size, 1)[..., None, None]
        M = M @ M
    return bound


def loop_matrices(loop: Realization, s: Array) -> Array:
    """The responses from w back to w at some points, without the phases of the delays."""
    sizes = np.exp(-np.outer(s.real, loop.delays))[:, :, None]
    if len(s) > 1:
        return sizes * evaluate(_cut_open(loop), s, floor=1e-3)
    pencil = np.diag(s**loop.orders) - loop.A
    return sizes * (loop.G @ solve_stack(pencil[None], loop.F[None]) + loop.H)


@remembered
def _cut_open(loop: Realization) -> Realization:
    return loop.loop()


def weak_from(loop: Realization, shift: float, limit: float) -> float:
    """The frequency from which the gain along Re s = shift stays below `limit`; inf if none."""
    break_points = pole_break_points(loop) - shift
    break_points = break_points[np.abs(break_points) > EPS * abs(shift)]
    omega = frequency_grid(loop, None, 8 if limit <= _SAFE_GAIN else 24, 0, break_points)[1:]
    if loop.fractional or _last_strong(loop, shift + 1j * omega[-1:], limit) == 0:
        omega = np.append(omega, omega[-1] * np.logspace(0.25, 40, 160))
    return float(np.append(omega, np.inf)[_last_strong(loop, shift + 1j * omega, limit) + 1])


def _last_strong(loop: Realization, s: Array, limit: float) -> int:
    for part in reversed(chunks(len(s), loop.k**2)):  # from the top, to stop at the first hit
        M = loop_matrices(loop, s[part])
        sizes = np.linalg.norm(M, axis=(1, 2))
        undecided = np.isfinite(sizes) & (sizes > limit)
        sizes[undecided] = loop_gain(loop, M[undecided])
        if len(strong := np.flatnonzero(~(sizes <= limit))):
            return int(part.start + strong[-1])
    return -1


def strong_band(loop: Realization, shift: float = 0.0) -> float:
    """A frequency above which the loop is weak along Re s = shift; inf if it never is."""
    if (key := (strong_band, shift)) not in loop.memo:
        loop.memo[key] = small_radius(loop, shift) or _swept_band(loop, shift)
    return float(loop.memo[key])


def small_radius(loop: Realization, shift: float) -> float | None:
    """A modulus beyond which the loop is weak everywhere right of a line, if a small one is proven.

    Where Theta M has an eigenvalue mu, s is one of A + F Theta G / mu.
    """
    if loop.n > limits.FEW_CHANNELS or loop.fractional or loop.H.any():
        return None
    late = np.abs(loop.F) * np.exp(-shift * loop.delays) @ np.abs(loop.G)
    radius = 1.01 * float(spectral_radius(np.abs(loop.A) + late / _SAFE_GAIN))
    return radius if radius * loop.delays.max() <= LEAST_PHASE else None


def _swept_band(loop: Realization, shift: float) -> float:
    at_infinity = loop_gain(loop, (np.exp(-shift * loop.delays)[:, None] * loop.H)[None]).item()
    limit = max(_SAFE_GAIN, (1 + at_infinity) / 2 if is_neutral(loop) else 0)
    return weak_from(loop, shift, limit) if limit < 1 else np.inf


@remembered
def active_frequency(system: Realization) -> float:
    """The frequency up to which loops through the delays may give a response sharp peaks."""
    loops = delay_loops(system)
    if loops and system.discrete:
        return system.nyquist
    return max((min(strong_band(one), frequency_grid(one)[-1]) for one in loops), default=0.0)
