"""Whether a realization is asymptotically stable."""

from collections.abc import Callable

import numpy as np

from ..errors import UnsupportedError
from ..numerics.functions.winding import unwrapped_turn
from ..numerics.linalg.equilibration import is_invertible
from ..numerics.linalg.linear_systems import chunks
from ..numerics.linalg.matrices import EPS, Array, spectral_radius
from ..numerics.linalg.spectrum import STABLE, excess, schur, schur_eigenvalues, sides
from ..numerics.linalg.threads import one_thread_pool
from .approximation import absorbed
from .derivatives import AdvancedError
from .evaluation import characteristic, response
from .form import Realization, remembered
from .fractional_count import TOO_LONG, roots_right_of
from .roots import (
    SMALL_EIGENPROBLEM,
    active_frequency,
    characteristic_roots,
    has_few_roots,
    is_neutral,
    loop_gain,
    looped,
    poles,
)
from .simplify import well_scaled
from .sweeps import frequency_grid

_MOST_POINTS = 5_000_000
# A root this near the boundary, as a share of its modulus or as an angle, is on it.
ON_BOUNDARY = 1e-12
# K(0) is singular only if nothing but rounding is left: a very slow pole is still stable.
_SINGULAR = 1e-15


@remembered
def stable(real: Realization) -> bool:
    """Whether every mode decays, at the model's own delays."""
    try:
        real = looped(real)
    except AdvancedError:
        return False
    if real.mixed or (real.fractional and real.k):
        return not (has_pole_at_dc(real) or has_unstable_chains(real) or roots_right_of(real, 0))
    if real.k == 0:
        return _modes_are_stable(real)
    if real.discrete and real.n + real.lags.sum() <= SMALL_EIGENPROBLEM:
        return _modes_are_stable(well_scaled(absorbed(real)))
    if has_pole_at_dc(real) or _has_real_unstable_root(real):
        return False
    if real.discrete:
        return _unstable_root_count(real) == 0
    if has_unstable_chains(real):
        return False
    if not has_few_roots(real):
        return _unstable_root_count(real) == 0
    roots = characteristic_roots(real)
    return bool((roots.real < -1e3 * EPS * np.abs(roots)).all())


def unstable_count(real: Realization) -> float:
    """The number of roots that are not stable; inf for a delay model with one on the boundary."""
    if stable(real):
        return 0
    try:
        real = looped(real)
    except AdvancedError:
        return np.inf
    if real.k == 0:
        return int(
            (excess(found := poles(real), real.discrete) >= -ON_BOUNDARY * np.abs(found)).sum()
        )
    if has_pole_at_dc(real) or has_unstable_chains(real):
        return np.inf
    return roots_right_of(real, 0) if real.fractional else _unstable_root_count(real)


def has_unstable_count(real: Realization, count: float) -> bool:
    """Whether a system has so many roots that are not stable; False if that cannot be decided."""
    try:
        return unstable_count(real) == count
    except UnsupportedError:
        return False


def surely_stable(real: Realization) -> bool:
    """Whether a system is stable; False if that cannot be decided."""
    try:
        return stable(real)
    except UnsupportedError:
        return False


def known_stability(real: Realization) -> bool | None:
    """Whether a full model is stable; None if finding out would take long or make it dense."""
    try:
        return stable(real) if real.affordable else None
    except UnsupportedError:
        return None


def boundary_frequencies(real: Realization) -> Array:
    """The frequencies of the poles that a simplified system has on the stability boundary."""
    at_dc = np.zeros(int(has_pole_at_dc(real)))
    try:
        found = np.zeros(0) if stable(real) else poles(real)
    except UnsupportedError:  # the roots of a neutral system can only approach the axis
        return np.append(at_dc, [np.inf] * int(abs(spectral_radius(real.H) - 1) < ON_BOUNDARY))
    found = found[np.abs(excess(found, real.discrete)) <= ON_BOUNDARY * np.abs(found)]
    return np.append(
        at_dc, np.abs(np.angle(found)) / real.period if real.discrete else np.abs(found)
    )


def _modes_are_stable(real: Realization) -> bool:
    T = schur(real.A)[0]
    if not real.fractional:
        return bool((sides(T, real.discrete) == STABLE).all())
    angles = np.abs(np.angle(schur_eigenvalues(T)))  # Matignon's criterion
    return bool((angles > real.power * np.pi / 2 + ON_BOUNDARY).all()) and not has_pole_at_dc(real)


def has_pole_at_dc(real: Realization) -> bool:
    """Whether K of a dense system is singular at zero frequency."""
    form = characteristic(real)
    K, terms = (of(np.asarray(1.0 * real.discrete)) for of in (form.matrix, form.terms))
    return not is_invertible(np.where(np.abs(K) <= 4 * EPS * terms, 0, K), rcond=_SINGULAR)


def _has_real_unstable_root(real: Realization) -> bool:
    """A quick test: det K is positive far to the right, so it must be so at zero frequency."""
    return bool(
        np.linalg.slogdet(characteristic(real).matrix(np.asarray(1.0 * real.discrete)))[0] < 0
    )


def has_unstable_chains(real: Realization) -> bool:
    """Whether the chains of roots of a neutral system reach the axis, if only for nearby delays."""
    real = looped(real)
    if real.discrete or not is_neutral(real):
        return False
    if spectral_radius(real.H) >= 1 - ON_BOUNDARY:
        return True
    if loop_gain(real, real.H) >= 1:
        raise UnsupportedError(
            "the stability of this neutral system with several delays cannot be decided; add a "
            "low-pass filter to the loop, so that no delayed signal feeds itself directly"
        )
    return False


def _unstable_root_count(real: Realization) -> float:
    """The roots beyond the boundary, by the argument principle; inf if one is on it."""
    top = real.nyquist if real.discrete else max(active_frequency(real), 1 / real.lags.max())
    ripples = top * real.total_lag * real.period / (2 * np.pi)
    ripples = int(ripples + 2)
    if 8 * ripples > _MOST_POINTS:
        raise UnsupportedError(TOO_LONG)
    omega = np.union1d(
        frequency_grid(real, (0, top), 4, ripples=0), np.linspace(0, top, 8 * ripples)
    )
    turned = _phase_change(real, omega)
    if np.isnan(turned):
        return np.inf
    if real.discrete:
        return round(real.n - turned / np.pi)
    # Above `top`, det K = det(sI - A) det(I - loop), and the second factor cannot circle zero.
    modes = np.linalg.eigvals(real.A)
    remaining = np.where(
        modes.real < 0,
        np.pi / 2 - np.angle(1j * top - modes),
        -np.pi / 2 - np.angle(modes - 1j * top),
    ).sum()
    last = omega[-1:]
    loop = real.delay_factors(1j * last, real.lags).T * response(real.loop(), last)[0]
    remaining -= np.angle(1 - np.linalg.eigvals(loop)).sum()
    return round(real.n / 2 - (turned + remaining) / np.pi)


def _phase_change(real: Realization, omega: Array) -> float:
    """How far det K turns along the grid; NaN if it vanishes there."""
    form, divisor = characteristic(real), _log_of_similar_polynomial(real, omega[-1])

    def logarithm(w: Array) -> Array:
        batches = (form.matrix(real.points(w[part])) for part in chunks(len(w), form.A.size))
        parts = [size + 1j * np.angle(sign) for sign, size in map(np.linalg.slogdet, batches)]
        return np.concatenate(parts) - divisor(w)

    with one_thread_pool(), np.errstate(all="ignore"):
        return unwrapped_turn(logarithm, omega) + float(np.diff(divisor(omega[[0, -1]]).imag)[0])


def _log_of_similar_polynomial(real: Realization, top: float) -> Callable[[Array], Array]:
    """A stable polynomial with roots like those of A, whose phase is known without a search."""
    modes = np.linalg.eigvals(real.A)
    inside = np.minimum(np.abs(modes), 1 / np.maximum(np.abs(modes), 1)) * (1 - 1e-9)

    def logarithm(omega: Array) -> Array:
        s = real.points(omega)[:, None]
        if real.discrete:
            factors = 1 - inside * np.exp(1j * np.angle(modes)) / s
            return np.log(factors).sum(axis=1) + 1j * real.n * omega * real.period
        return np.log(s - 1j * modes.imag + np.abs(modes.real) + 1e-9 * top).sum(axis=1)

    return logarithm


def unstable_roots(real: Realization) -> Array:
    """The roots on or beyond the boundary, without their conjugates, the farthest out first."""
    roots = poles(real)
    roots = roots[(excess(roots, real.discrete) >= 0) & (roots.imag >= 0)]
    return roots[np.argsort(-excess(roots, real.discrete))]
