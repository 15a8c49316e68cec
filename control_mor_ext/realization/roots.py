"""Poles and zeros, including the characteristic roots of delay systems."""

from contextlib import suppress

import numpy as np
import scipy.linalg as la
from scipy.sparse.csgraph import connected_components

from ..errors import ReductionError, UnsupportedError
from ..numerics.functions.approximants import pade_orders
from ..numerics.functions.newton import polished_roots
from ..numerics.functions.power_determinant import on_principal_sheet, principal_roots
from ..numerics.linalg.linear_systems import chunks
from ..numerics.linalg.matrices import Array, spectral_radius
from ..numerics.linalg.slicot import invariant_zeros
from ..numerics.linalg.threads import one_thread_pool
from .approximation import absorbed, stand_in
from .dead_time import dead_time
from .derivatives import Derivatives, with_derivatives
from .evaluation import characteristic, response
from .form import Realization, remembered
from .lifting import unlifted
from .simplify import dynamics, simplified, with_channels_closed
from .sweeps import as_features, frequency_grid

# The largest eigenvalue problem that is solved for roots; it takes some ten seconds.
LARGEST_EIGENPROBLEM = 3000
# Roots are sought at least this far from the origin, in radians of the longest delay.
_LEAST_PHASE = 16.0
_FEW_CHANNELS = 30
# Two square combinations of a system share a zero if they agree to this share of it.
_SAME_ZERO = 1e-6
# Above these sizes, counting roots by the argument principle is cheaper than computing them.
SMALL_EIGENPROBLEM, _FEW_STATES = 600, 150
# Rounding moves a double zero at infinity to about the inverse of this, times the shift.
_AT_INFINITY = 1e-7
# With a spectral radius below this, the direct paths between channels form no loop.
_NILPOTENT = 1e-12
# A resonance narrower than this, in radians of the delays, may fall between the points of a grid.
_SHARP = 0.2


def poles(real: Realization) -> Array:
    """All poles, or the rightmost characteristic roots of a continuous delay system."""
    simple = looped(real) if real.fractional else simplified(real, "poles()")[0]
    if simple.discrete and simple.k:
        _require_eigenproblem(simple.n + simple.lags.sum())
        simple = absorbed(simple)
    simple = feedback_part(simple)
    if simple.k == 0:
        return _modes(simple)
    if is_neutral(simple):
        raise UnsupportedError(
            "the roots of a neutral delay system (a delayed signal feeds itself without passing "
            "a state) are not supported; use mor.is_stable, or the poles of sys.to_ss(order)"
        )
    return characteristic_roots(simple)


def _modes(real: Realization) -> Array:
    """The poles of a system without E, with its delays cut open."""
    return principal_roots(real.A, real.orders)


def zeros(real: Realization) -> Array:
    """All invariant zeros, or those of a continuous delay system near the origin."""
    simple, higher = simplified(unlifted(dead_time(real).core), "zeros()")
    if simple.k and simple.discrete:
        _require_eigenproblem(simple.n + simple.lags.sum())
        simple = absorbed(simple)
    if simple.k and not higher:
        return _delay_zeros(simple)
    if (whole := with_derivatives(simple, higher)).k:
        raise UnsupportedError("the zeros of an improper delay model are not supported")
    return _finite_zeros(whole)


def _finite_zeros(real: Realization) -> Array:
    if not real.mixed:
        return on_principal_sheet(zero_values(real), real.power)
    try:
        found, others = (_modes(dynamics(zero_dynamics(_square(real, turn)))) for turn in (0, 1))
    except ReductionError:
        raise UnsupportedError(
            "the zeros of a model of several orders are supported only if its transfer matrix has "
            "full rank; index its entries, as in sys[0, 0]"
        ) from None
    distances = np.abs(found[:, None] - others).min(axis=1, initial=np.inf)
    return found[distances <= _SAME_ZERO * np.abs(found)]


def _square(real: Realization, turn: int = 0) -> Realization:
    """A square combination of a system, among whose zeros are all of the system's own."""
    p, m = real.D.shape
    mix = la.hilbert(max(p, m) + 1)[turn:, 1:][: min(p, m)]
    return real.with_outputs(mix) if p > m else real.with_inputs(mix.T) if m > p else real


def zero_dynamics(real: Realization) -> Realization:
    """The equations of a square delay-free system with its output held at zero."""
    m, A = len(real.D), np.block([[real.A, real.B], [real.C, real.D]])
    none = np.zeros((len(A), 0))
    orders = np.append(real.orders, np.ones(m))
    return Realization.of(A, none, none.T, none[:0], np.pad(real.mass, (0, m)), alpha=orders)


def zero_values(real: Realization) -> Array:
    """The zeros of a system without delays, as values of its own variable: s, z or s^alpha."""
    simple, higher = simplified(real, "zeros()")
    if higher:
        return _improper_zeros(simple, higher)
    return invariant_zeros(simple.A, simple.B, simple.C, simple.D)


def _improper_zeros(proper: Realization, higher: Derivatives) -> Array:
    """Zeros through the substitution s = shift + 1/p, which makes any descriptor system proper."""
    real = with_derivatives(proper, higher)
    shift = 1.2345 * (np.linalg.norm(proper.A) or 1.0)
    M, X = (np.linalg.solve(real.A - shift * real.mass, part) for part in (real.mass, real.B))
    p = invariant_zeros(M, M @ X, -real.C, real.D - real.C @ X)
    return shift + 1 / p[np.abs(p) * shift > _AT_INFINITY]


def _require_eigenproblem(size: float) -> None:
    if size > LARGEST_EIGENPROBLEM:
        raise UnsupportedError(
            f"the roots of this delay model need an eigenvalue problem of size {size:.0f}, above "
            f"the limit of {LARGEST_EIGENPROBLEM}; use mor.is_stable, or reduce the model first"
        )


@remembered
def feedback_part(real: Realization) -> Realization:
    """A dense system with only the channels that lie on a loop; the others move no pole."""
    real = with_channels_closed(real, real.lags == 0)
    if real.k == 0:
        return real
    graph = np.block([[real.A, real.F], [real.G, real.H]]) != 0
    labels = connected_components(graph, connection="strong")[1]
    looped = (np.bincount(labels)[labels] > 1) | np.diag(graph)
    return real.only_channels(np.flatnonzero(looped[real.n :]))


def looped(real: Realization) -> Realization:
    """The `feedback_part` of the simplified system: all that its poles depend on."""
    return feedback_part(
        dynamics(real) if real.fractional else simplified(real, "finding the poles")[0]
    )


def is_neutral(real: Realization) -> bool:
    """Whether a delayed signal feeds itself without passing through a state."""
    return bool(real.H.any() and spectral_radius(np.abs(real.H)) > _NILPOTENT)


def loop_gain(real: Realization, M: Array) -> Array:
    """A bound on the spectral radius of M times the channels' delays, in the right half-plane."""
    M = M if len(real.groups) == 1 else np.abs(M)
    if real.k <= _FEW_CHANNELS:
        return spectral_radius(M)
    bound = np.ones(M.shape[:-2])
    for squarings in range(6):  # the norm of a high power is far cheaper than eigenvalues
        size = np.linalg.norm(M, axis=(-2, -1))
        bound, M = bound * size**0.5**squarings, M / np.where(size > 0, size, 1)[..., None, None]
        M = M @ M
    return bound


@remembered
def active_frequency(real: Realization) -> float:
    """The frequency above which the delays' loop is too weak to carry an unstable root."""
    loop = real.loop()
    omega = frequency_grid(real, ripples=0, per_decade=8)
    limit, last = max(0.6, (1 + loop_gain(real, real.H)) / 2), 0
    for part in reversed(chunks(len(omega), real.k**2)):  # from the top, to stop at the first hit
        M = response(loop, omega[part])
        sizes = np.linalg.norm(M, axis=(1, 2))
        undecided = np.isfinite(sizes) & (sizes > limit)
        sizes[undecided] = loop_gain(real, M[undecided])
        if len(strong := np.flatnonzero(~(sizes <= limit))):
            last = min(part.start + strong[-1] + 1, len(omega) - 1)
            break
    modes = _modes(real)
    return float(max(omega[last], 1.2 * np.abs(modes[modes.real >= 0].imag).max(initial=0)))


def eigenproblem_size(real: Realization) -> float:
    """The size of the matrix whose eigenvalues approximate the characteristic roots."""
    return real.n + pade_orders(real.lags, _search_radius(real)).sum()


def has_few_roots(real: Realization) -> bool:
    """Whether computing the characteristic roots is about as cheap as counting them."""
    return real.n <= _FEW_STATES and eigenproblem_size(real) <= SMALL_EIGENPROBLEM


def _search_radius(real: Realization) -> float:
    return max(active_frequency(real), _LEAST_PHASE / real.lags.max())


@remembered
def characteristic_roots(real: Realization) -> Array:
    """The roots of a dense continuous delay system near the origin and in the right half-plane.

    Eigenvalues with Pade approximants in the channels are refined by Newton's method on the
    exact equation. Those that are artefacts of the approximants wander off and are dropped.
    """
    _require_eigenproblem(eigenproblem_size(real))
    radius, form = _search_radius(real), characteristic(real)
    with one_thread_pool():
        guesses, modes = _modes(stand_in(real, pade_orders(real.lags, radius))), _modes(real)
        # Far to the right the delays vanish, which their all-pass approximants do not.
        far = (guesses.real > radius) & (guesses.real * real.lags.min() > 5)
        guesses = np.append(guesses[~far], modes[modes.real > 0.8 * radius])
        near = (np.abs(guesses) <= 1.1 * radius) | (guesses.real >= 0)
        slow = guesses.real * real.lags.max() > -2  # modes that the delays hardly touch
        roots = polished_roots(form.matrix, form.slope, guesses[near | slow], 1 / real.lags.max())
    if len(roots) == 0 and radius < np.abs(modes).max(initial=0):
        roots = polished_roots(form.matrix, form.slope, guesses, np.inf)
    return roots[np.lexsort((roots.imag, -roots.real))]


def _delay_zeros(real: Realization) -> Array:
    radius = _LEAST_PHASE / real.lags.max()
    orders = pade_orders(real.lags, 1.5 * radius)
    _require_eigenproblem(real.n + orders.sum())
    plain = stand_in(real, orders)
    guesses = _finite_zeros(plain)
    guesses = guesses[(np.abs(guesses) <= radius) | (guesses.real * real.lags.max() > -2)]
    square = _square(real)
    form = characteristic(square)

    def system_matrix(s: Array) -> Array:
        lower = np.broadcast_to(
            np.hstack([form.C, square.D]), (len(s), len(square.D), len(form.A) + len(square.D))
        )
        return np.concatenate([np.concatenate([form.matrix(s), -form.drive(s)], 2), lower], 1)

    def slope(s: Array) -> Array:
        step = 1e-6 / real.lags.max()
        return (system_matrix(s + step) - system_matrix(s - step)) / (2 * step)

    return polished_roots(system_matrix, slope, guesses, 1e-2 / real.lags.max())


@remembered
def sharp_roots(real: Realization) -> Array:
    """The roots that delays put close to the axis, as points of the s-plane, if they come cheap."""
    with suppress(UnsupportedError):
        if real.k and not real.fractional and (loop := looped(real)).k:
            small = loop.n + loop.lags.sum() <= SMALL_EIGENPROBLEM
            if small if real.discrete else not is_neutral(loop) and has_few_roots(loop):
                roots = as_features(
                    real, (poles if real.discrete else characteristic_roots)(loop) + 0j
                )
                return roots[np.abs(roots.real) * real.total_lag * real.period < _SHARP]
    return np.zeros(0, complex)
