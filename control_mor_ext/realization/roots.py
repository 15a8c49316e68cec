"""Poles and zeros, including the characteristic roots of delay systems."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la
from scipy.sparse.csgraph import connected_components

from ..errors import UnsupportedError
from ..numerics.linalg.linear_systems import chunks, solve_stack
from ..numerics.linalg.lyapunov import invariant_zeros
from ..numerics.linalg.matrices import Array, spectral_radius
from ..numerics.linalg.threads import one_thread_pool
from .approximation import absorbed, pade_orders, stand_in
from .dead_time import dead_time
from .derivatives import Derivatives, with_derivatives
from .evaluation import characteristic, response
from .form import Realization, remembered
from .simplify import simplified, with_channels_closed
from .sweeps import frequency_grid

# The largest eigenvalue problem that is solved for roots; it takes some ten seconds.
LARGEST_EIGENPROBLEM = 3000
# Roots are sought at least this far from the origin, in radians of the longest delay.
_LEAST_PHASE = 16.0
_FEW_CHANNELS = 30
# Above these sizes, counting roots by the argument principle is cheaper than computing them.
SMALL_EIGENPROBLEM, _FEW_STATES = 600, 150


def poles(real: Realization) -> Array:
    """All poles, or the rightmost characteristic roots of a continuous delay system."""
    simple = simplified(real, "poles()")[0]
    if simple.discrete and simple.k:
        _require_eigenproblem(simple.n + simple.lags.sum())
        simple = absorbed(simple)
    simple = feedback_part(simple)
    if simple.k == 0:
        return _on_principal_sheet(np.linalg.eigvals(simple.A) + 0j, real.power)
    if is_neutral(simple):
        raise UnsupportedError(
            "the roots of a neutral delay system (a delayed signal feeds itself without passing "
            "a state) are not supported; use mor.is_stable, or the poles of sys.to_ss(order)"
        )
    return characteristic_roots(simple)


def zeros(real: Realization) -> Array:
    """All invariant zeros, or those of a continuous delay system near the origin."""
    simple, higher = simplified(dead_time(real).core, "zeros()")
    if simple.k and simple.discrete:
        _require_eigenproblem(simple.n + simple.lags.sum())
        simple = absorbed(simple)
    if simple.k and not higher:
        return _delay_zeros(simple)
    return _on_principal_sheet(zero_values(with_derivatives(simple, higher)), real.power)


def zero_values(real: Realization) -> Array:
    """The zeros of a system without delays, as values of its own variable: s, z or s^alpha."""
    simple, higher = simplified(real, "zeros()")
    if higher:
        return _improper_zeros(simple, higher)
    return invariant_zeros(simple.A, simple.B, simple.C, simple.D)


def _improper_zeros(proper: Realization, higher: Derivatives) -> Array:
    """Zeros through the substitution s = shift + 1/p, which makes any descriptor system proper."""
    if (real := with_derivatives(proper, higher)).k:
        raise UnsupportedError("the zeros of an improper delay model are not supported")
    shift = 1.2345 * (np.linalg.norm(proper.A) or 1.0)
    M, X = (np.linalg.solve(real.A - shift * real.mass, part) for part in (real.mass, real.B))
    p = invariant_zeros(M, M @ X, -real.C, real.D - real.C @ X)
    return shift + 1 / p[np.abs(p) * shift > 1e-7]


def _on_principal_sheet(values: Array, alpha: float) -> Array:
    """The s with s^alpha in `values` and -pi < arg s <= pi."""
    if alpha == 1:
        return values
    angles = (np.angle(values)[:, None] + 2 * np.pi * np.array([-1, 0, 1])) / alpha
    with np.errstate(over="ignore", invalid="ignore"):  # those off the sheet may overflow
        roots = np.abs(values)[:, None] ** (1 / alpha) * np.exp(1j * angles)
    roots = np.where(np.abs(angles - np.pi) <= 1e-9, roots.real, roots)
    wanted = (np.abs(angles - 1e-9) < np.pi) & (values != 0)[:, None]
    return np.concatenate([roots[wanted], values[values == 0]])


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


def is_neutral(real: Realization) -> bool:
    """Whether a delayed signal feeds itself without passing through a state."""
    return bool(real.H.any() and spectral_radius(np.abs(real.H)) > 1e-12)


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
    modes = np.linalg.eigvals(real.A)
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
        guesses = np.linalg.eigvals(stand_in(real, pade_orders(real.lags, radius)).A) + 0j
        modes = np.linalg.eigvals(real.A)
        # Far to the right the delays vanish, which their all-pass approximants do not.
        far = (guesses.real > radius) & (guesses.real * real.lags.min() > 5)
        guesses = np.append(guesses[~far], modes[modes.real > 0.8 * radius])
        near = (np.abs(guesses) <= 1.1 * radius) | (guesses.real >= 0)
        slow = guesses.real * real.lags.max() > -2  # modes that the delays hardly touch
        roots = _polish(form.matrix, form.slope, guesses[near | slow], 1 / real.lags.max())
    if len(roots) == 0 and radius < np.abs(modes).max(initial=0):
        roots = _polish(form.matrix, form.slope, guesses, np.inf)
    return roots[np.lexsort((roots.imag, -roots.real))]


def _delay_zeros(real: Realization) -> Array:
    p, m = real.D.shape
    radius = _LEAST_PHASE / real.lags.max()
    orders = pade_orders(real.lags, 1.5 * radius)
    _require_eigenproblem(real.n + orders.sum())
    plain = stand_in(real, orders)
    guesses = invariant_zeros(plain.A, plain.B, plain.C, plain.D)
    guesses = guesses[(np.abs(guesses) <= radius) | (guesses.real * real.lags.max() > -2)]
    # The zeros of a non-square system are among those of any square combination of it.
    mix = la.hilbert(max(p, m))[: min(p, m)]
    square = real.with_outputs(mix) if p > m else real.with_inputs(mix.T) if m > p else real
    form = characteristic(square)

    def system_matrix(s: Array) -> Array:
        lower = np.broadcast_to(
            np.hstack([form.C, square.D]), (len(s), len(mix), len(form.A) + len(mix))
        )
        return np.concatenate([np.concatenate([form.matrix(s), -form.drive(s)], 2), lower], 1)

    def slope(s: Array) -> Array:
        step = 1e-6 / real.lags.max()
        return (system_matrix(s + step) - system_matrix(s - step)) / (2 * step)

    return _polish(system_matrix, slope, guesses, 1e-2 / real.lags.max())


def _polish(
    matrix: Callable[[Array], Array], slope: Callable[[Array], Array], guesses: Array, reach: float
) -> Array:
    """The roots of det matrix(s) that lie within `reach` of a guess, with their conjugates."""
    guesses = guesses[guesses.imag >= 0]
    roots = np.array([_newton(matrix, slope, guess) for guess in guesses], complex)
    moved = np.abs(roots - guesses)
    kept: list[complex] = []
    for i in np.argsort(moved)[: np.count_nonzero(moved <= reach)]:
        # A guess that travelled to a root already found is an artefact, not a multiple root.
        if moved[i] < 1e-3 * reach or all(
            abs(roots[i] - other) > 1e-3 * moved[i] for other in kept
        ):
            kept += [roots[i], roots[i].conjugate()] if guesses[i].imag else [roots[i].real]
    return np.array(kept, complex)


def _newton(
    matrix: Callable[[Array], Array], slope: Callable[[Array], Array], s: complex
) -> complex:
    """Newton's method on the determinant; NaN if it does not settle."""
    previous = np.inf
    with np.errstate(all="ignore"):
        for _ in range(60):
            point = np.array([s])
            if not np.isfinite(K := matrix(point)).all():
                break
            step = 1 / np.trace(solve_stack(K, slope(point) + 0 * K)[0])
            if np.isnan(step) or abs(step) <= 1e-14 * abs(s):
                return s
            if abs(step) >= previous and previous <= 1e-5 * max(abs(s), 1 / np.abs(K).max()):
                return s  # rounding has taken over, as it does early at a multiple root
            s, previous = s - step, abs(step)
    return s if previous <= 1e-12 else complex(np.nan)
