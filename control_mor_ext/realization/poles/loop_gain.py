"""The gain round the delays. Where it is below one they can carry no root.

In a neutral system a delayed signal feeds itself directly, which gives chains of roots. Far from
the origin they approach those of det(I - Theta H). The smallest change of the delays can give their
terms any phases, so what counts is the largest spectral radius of Theta H over all phases (Hale and
Verduyn Lunel's strong stability).
"""

from contextlib import suppress
from fractions import Fraction
from itertools import product

import numpy as np
from scipy.optimize import brentq, minimize

from ... import limits
from ...errors import ReductionError, UnsupportedError
from ...numerics.linalg.linear_systems import chunks, solve_stack
from ...numerics.linalg.matrices import EPS, Array, count_nonzero, spectral_radius
from ..base.form import Realization, remembered
from ..frequency.evaluation import evaluate
from ..frequency.sweeps import frequency_grid, pole_break_points
from .parts import delay_loops, delayed_blocks

# With a spectral radius below this, the direct paths between channels form no loop.
_NILPOTENT = 1e-12
# About so many combinations of phases are tried. That resolves them for up to four delays.
_COMBINATIONS, _MOST_DELAYS = 4096, 4
# Delays are multiples of one if they are so to this accuracy, with factors up to the second number.
_COMMENSURATE, _LARGEST_MULTIPLE = 1e-12, 64
_PHASES = 256
# Roots are sought at least this far from the origin, in radians of the longest delay.
LEAST_PHASE = 16.0
# Between the points of the usual grid the gain may rise, but not from this to one.
_SAFE_GAIN = 0.6


def is_neutral(loop: Realization) -> bool:
    """Whether a delayed signal of a continuous system feeds itself without passing a state."""
    return not loop.discrete and bool(loop.H.any() and spectral_radius(np.abs(loop.H)) > _NILPOTENT)


def phase_grid(loop: Realization, count: int) -> Array:
    """About `count` rows of phases for the channels. A phase that all share changes nothing."""
    delays, group = np.unique(loop.delays, return_inverse=True)
    free = len(delays) - 1
    each = int(np.clip(round(count ** (1 / max(free, 1))), 2, 64))
    if each**free > 2 * count:
        angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (count, free))
    else:
        angles = np.array(list(product(2 * np.pi * np.arange(each) / each, repeat=free)))
    return np.pad(angles, ((0, 0), (1, 0)))[:, group]


def chain_gain(loop: Realization, shift: float = 0.0) -> float:
    """The largest spectral radius of Theta H over all phases, on the line Re s = shift."""
    H = np.exp(-shift * loop.delays)[:, None] * loop.H
    if len(loop.groups) == 1:
        return float(spectral_radius(H))
    first, group = np.unique(loop.delays, return_index=True, return_inverse=True)[1:]

    def gain(phases: Array) -> Array:
        return spectral_radius(np.exp(1j * phases)[..., None] * H)

    phases = phase_grid(loop, _COMBINATIONS)
    starts = phases[np.argsort(-gain(phases))[:3]][:, first]
    options = {"xatol": 1e-7, "fatol": 1e-14}
    return -min(
        float(minimize(lambda x: -gain(x[group]), x, method="Nelder-Mead", options=options).fun)
        for x in starts
    )


@remembered
def strong_gain(loop: Realization) -> float:
    """`chain_gain` on the axis, or a bound on it that is below one as well."""
    if not is_neutral(loop):
        return 0.0
    if len(loop.groups) > 1 and (bound := float(spectral_radius(np.abs(loop.H)))) < 1:
        return bound
    if (gain := chain_gain(loop)) < 1 and len(loop.groups) > _MOST_DELAYS:
        raise UnsupportedError(
            f"the stability of this neutral system cannot be decided, as its {len(loop.groups)} "
            "delays have too many combinations of phases; add a low-pass filter to the loop, so "
            "that no delayed signal feeds itself directly"
        )
    return gain


@remembered
def chain_limits(loop: Realization) -> tuple[float, float]:
    """The largest real part that a chain tends to; and that after tiny changes of the delays."""
    if len(loop.groups) == 1:
        return (float(np.log(max(chain_gain(loop), _NILPOTENT)) / loop.delays[0]),) * 2
    ends = np.log(max(chain_gain(loop), _NILPOTENT)) / np.unique(loop.delays)[[0, -1]]
    low, high = max(ends.min(), -50 / loop.delays.max()), max(ends.max(), 0)
    worst = float(low)
    if chain_gain(loop, low) > 1:
        margin = 1e-6 / loop.delays.max()
        worst = brentq(lambda shift: chain_gain(loop, shift) - 1, low, high + margin, xtol=margin)
    return (chain_limits(single)[0] if (single := with_one_delay(loop)) else worst), worst


def neutral_loops(system: Realization) -> list[Realization]:
    """The parts of a model that are neutral; none if they cannot be found."""
    blocks = [block.system for block in delayed_blocks(system)] if system.k else []
    # A direct path leads through H, or through an algebraic equation.
    direct = [one for one in blocks if abs(one.H).sum() or not count_nonzero(one.mass, 0).all()]
    with suppress(UnsupportedError, ReductionError):
        loops = [loop for block in direct if block.affordable for loop in delay_loops(block)]
        return list(filter(is_neutral, loops))
    return []


def chain_line(system: Realization) -> float | None:
    """The real part that the rightmost chain of roots tends to; None if there is no such chain."""
    return max((chain_limits(loop)[0] for loop in neutral_loops(system)), default=None)


@remembered
def with_one_delay(loop: Realization) -> Realization | None:
    """The system with each delay as a row of equal ones; None if they have no common step."""
    ratios = loop.delays / loop.delays.max()
    fractions = [Fraction(ratio).limit_denominator(_LARGEST_MULTIPLE) for ratio in ratios]
    steps = int(np.lcm.reduce([fraction.denominator for fraction in fractions]))
    lengths = np.round(ratios * steps).astype(int)
    if steps > _LARGEST_MULTIPLE or not np.allclose(lengths, ratios * steps, _COMMENSURATE, 0):
        return None
    last, same = np.cumsum(lengths) - 1, np.eye(lengths.sum())
    into, out_of = same[:, last - lengths + 1], same[last]
    single = loop.with_channels(into, out_of, np.full(len(same), loop.delays.max() / steps))
    return single.replace(H=single.H + np.eye(len(same), k=-1) * ~into.any(axis=1, keepdims=True))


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
