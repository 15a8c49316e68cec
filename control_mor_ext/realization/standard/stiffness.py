"""Models with states that are many decades faster than the rest, such as stiff supports."""

import numpy as np

from ...numerics.linalg.linear_systems import solve_stack
from ...numerics.linalg.matrices import EPS, Array, norm2, spectral_radius
from ...numerics.linalg.scaling.equilibration import balance_states, power_of_two
from ...numerics.linalg.scaling.time_scales import (
    above_highest_gap,
    decoupled_time_scales,
    fast_states,
    has_wide_rates,
    leading_states,
)
from ..base.form import Realization, remembered
from ..base.kinematics import kinematic_pairs

# A fast part is left out if even its sharpest possible peak is below the first fraction of the
# rest. The second holds where that peak is too narrow for any frequency in floating point to hit.
_NEGLIGIBLE, _NEGLIGIBLE_IF_UNRESOLVED = 1e-14, 1e-9
# Beyond this phase in one step, in radians, the matrix exponential has under nine digits.
_LARGEST_TURN = 1e7
# A spring this many times stiffer than all others moves by less than a projection can show.
_PENALTY = 1e8


@remembered
def fast_part(system: Realization) -> Array:
    """A mask of the states that are so much faster than a loop of others that units must know."""
    return _fast_states(system, lags=False)


def _fast_states(system: Realization, lags: bool) -> Array:
    if not (_has_time_scales(system) and _spans_decades(system)):
        return np.zeros(system.n, bool)
    B, C = np.hstack([system.B, system.F]), np.vstack([system.C, system.G])
    return fast_states(system.A, B, C, lags)


@remembered
def _spans_decades(system: Realization) -> bool:
    return has_wide_rates(system.A)


def separate_fast_states(system: Realization) -> Array:
    """A mask of the very fast states, if no entry of A ties them to the others."""
    fast = _fast_states(system, lags=True)
    return fast & (not system.A[fast[:, None] != fast].any())


def _has_time_scales(system: Realization) -> bool:
    return not (system.mixed or system.discrete or system.sparse or system.E is not None)


def with_time_scales_apart(system: Realization) -> Realization:
    """The same system, in which any very fast modes have states of their own."""
    if (change := _decoupling(system)) is None:
        return system
    parted = system.delay_free_part().project(*change[:2], True, change[2])
    return system.with_delay_free_part(parted)


@remembered
def _decoupling(system: Realization) -> tuple[Array, Array, Array, int] | None:
    """W, V, the block-diagonal W' A V, and the number of fast states at its end."""
    if _has_time_scales(system):
        for find in (
            lambda: _fast_states(system, lags=True),
            lambda: leading_states(system.A, _spans_decades(system)),
        ):
            if (fast := find()).any() and (change := decoupled_time_scales(system.A, fast)):
                return *change, int(fast.sum())
    return None


def by_time_scale(system: Realization) -> tuple[Realization, Realization] | None:
    """The slow and the fast part of a dense system without E, if it has such.

    The first has D and the delays. The second has their signals as more inputs and outputs.
    """
    if (change := _decoupling(system)) is None:
        return None
    parted = system.delay_free_part().project(*change[:2], True, change[2])
    slow, quick = (parted.only_states(own) for own in np.split(np.arange(system.n), [-change[3]]))
    # Unbalanced, a stiff spring would look like a chain of integrators with rounding.
    units = balance_states(quick.A, quick.B, quick.C)
    quick = quick.replace(D=0 * quick.D).rescaled(1 / units, units)
    return system.with_delay_free_part(slow), quick


def has_no_growth(fast: Realization) -> bool:
    """Whether a fast part is not unstable, as far as its eigenvalues tell."""
    modes, rounding = _modes(fast)
    return bool(modes.real.max() <= rounding and modes.all())


def is_negligible(fast: Realization, slow: Realization) -> bool:
    """Whether a fast part shows in no output beside the slow one. Both must be well scaled."""
    if fast.n == 0:
        return True
    modes, rounding = _modes(fast)
    peak = norm2(fast.C) * norm2(fast.B) / max(-modes.real.max(), rounding)
    # Slower points could fall beside an integrator, whose gain would make anything negligible.
    # The modes of a chain of integrators are only rounding, so its couplings set the rate.
    rate = max(spectral_radius(slow.A), 1e-2 * norm2(slow.A))
    points = np.exp(1.1j) * rate * np.array([1e-2, 1])
    pencils = points[:, None, None] * np.eye(slow.n) - slow.A
    gain = slow.C @ solve_stack(pencils, np.stack([slow.B] * 2))
    fraction = _NEGLIGIBLE_IF_UNRESOLVED if -modes.real.max() < rounding else _NEGLIGIBLE
    return bool(peak <= fraction * np.nan_to_num(np.abs(gain), posinf=0).max(initial=0))


def turns_too_fast(fast: Realization, step: float) -> bool:
    """Whether a fast part is not unstable, and rounding blurs its phase within a time step."""
    turn = np.inf if step == np.inf else np.abs(_modes(fast)[0].imag).max() * step
    return bool(turn > _LARGEST_TURN) and has_no_growth(fast)


def is_damped(fast: Realization) -> bool:
    """Whether a fast part is stable, also where its damping is below the rounding of its frequency.

    The entries that rounding would lose are taken apart, and move the modes to first order.
    """
    rounding = _modes(fast)[1]
    faint = np.where(np.abs(fast.A) < 1e3 * rounding, fast.A, 0)
    modes, vectors = np.linalg.eig(fast.A - faint)
    alike = np.abs(modes[:, None] - modes) <= np.sqrt(EPS) * np.abs(modes)
    moves = solve_stack(vectors[None], (faint @ vectors)[None])[0] * alike
    moves += np.diag(modes.real * (np.abs(modes.real) > rounding))
    return bool(np.isfinite(moves).all() and np.linalg.eigvals(moves).real.max() < 0)


def _modes(fast: Realization) -> tuple[Array, float]:
    """The eigenvalues, and how far rounding may have moved them."""
    modes = np.linalg.eigvals(fast.A)
    return modes, 8 * fast.n * EPS * float(np.abs(modes).max())


def supports(system: Realization, positions: Array, velocities: Array) -> Array:
    """A mask of the coordinates of a sparse structure that a penalty stiffness holds.

    In a basis shared with the others, the rounding of such a coordinate would store more energy
    than the whole mode.
    """
    stiffness = np.abs(system.A[velocities][:, positions].diagonal())
    held = above_highest_gap(stiffness, _PENALTY)
    while (more := above_highest_gap(stiffness * ~held, _PENALTY)).any():
        held |= more
    # A stiff joint between two coordinates is no support.
    held &= abs(system.A[velocities][:, positions]).sum(axis=1) <= 1.01 * stiffness
    return held & (held.mean() < 0.5)


def support_factors(system: Realization) -> tuple[Array, Array]:
    """Factors for the equations and the states that take the penalty out of B and C.

    It is there if a support is moved, or if its reaction force is measured.
    """
    rows, columns = np.ones(system.n), np.ones(system.n)
    if (pairs := kinematic_pairs(system)) and (held := supports(system, *pairs)).any():
        q, v = pairs
        usual = np.abs(system.A[v[~held]][:, q[~held]].diagonal()).max()
        driven, seen = np.abs(system.B[v[held]]), np.abs(system.C.T[q[held]])
        rows[v[held]], columns[q[held]] = (
            power_of_two(usual / M.max(axis=1, initial=usual)) for M in (driven, seen)
        )
    return rows, columns
