"""The chains of roots of a neutral system, in which a delayed signal feeds itself directly.

Far from the origin its roots approach those of det(I - Theta H). The smallest change of the delays
can give their terms any phases, so what counts is the largest spectral radius of Theta H over all
phases (Hale and Verduyn Lunel's strong stability).
"""

from contextlib import suppress
from fractions import Fraction
from itertools import product

import numpy as np
from scipy.optimize import brentq, minimize

from ...errors import ReductionError, UnsupportedError
from ...numerics.linalg.matrices import Array, count_nonzero, spectral_radius
from ..base.blocks import delayed_blocks
from ..base.form import Realization, remembered
from .parts import delay_loops

# With a spectral radius below this, the direct paths between channels form no loop.
_NILPOTENT = 1e-12
# About so many combinations of phases are tried. That resolves them for up to four delays.
_PHASES, _MOST_DELAYS = 4096, 4
# Delays are multiples of one if they are so to this accuracy, with factors up to the second number.
_COMMENSURATE, _LARGEST_MULTIPLE = 1e-12, 64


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

    phases = phase_grid(loop, _PHASES)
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
