"""Counting the roots of a fractional system to the right of a line, by the argument principle."""

from collections.abc import Callable

import numpy as np

from ..errors import UnsupportedError
from ..numerics.functions.power_determinant import log_determinant
from ..numerics.functions.winding import unwrapped_turn
from ..numerics.linalg.linear_systems import chunks
from ..numerics.linalg.matrices import Array, spectral_radius
from ..numerics.linalg.threads import one_thread_pool
from .evaluation import characteristic, evaluate
from .form import Realization
from .roots import loop_gain, looped, poles
from .sweeps import frequency_grid

TOO_LONG = "the delays are too long for a stability test, given the speed of their loop"
_FEW_RIPPLES, _MOST_RIPPLES = 2000, 200_000
# Between these logarithms of the frequency the path is fine. Beyond, only tiny orders matter.
_FINE_RANGE = 70.0


def roots_right_of(real: Realization, shift: float) -> float:
    """The number of roots with a real part above `shift` >= 0; inf if one lies on that line.

    `real` is a `feedback_part`. For a shift of zero it must have no root at zero.
    """
    with one_thread_pool(), np.errstate(all="ignore"):
        top = _end_of_strong_loop(real, shift) if real.k else 0.0
        if top == np.inf:
            return np.inf
        rates = _rates(real)
        path = _path(real, shift, rates)
        if real.k == 0:
            turned = unwrapped_turn(_ratio(real, shift, rates), path)
        else:
            ripples = np.linspace(0, top, 8 * int(top * real.total_lag / (2 * np.pi) + 2))[1:]
            near = np.union1d(path[path < np.log(top)], np.log(ripples))
            far = np.concatenate([near[-1:], path[path > near[-1]], [max(path[-1], near[-1]) + 1]])
            turned = unwrapped_turn(_ratio(real, shift, rates), near)
            # Above `top` the determinant is that without the delays, times one that cannot turn.
            opened = real.only_channels(np.zeros(0, int))
            turned += unwrapped_turn(_ratio(opened, shift, rates), far)
            s = np.array([shift + 1j * top])
            loop = real.delay_factors(s, real.lags).T * evaluate(real.loop(), s)[0]
            turned -= np.angle(1 - np.linalg.eigvals(loop)).sum()
    return np.inf if np.isnan(turned) else round(-turned / np.pi)


def growth_rate(real: Realization, resolution: float) -> float:
    """A rate above that of every root, and by at most `resolution` above them all and zero."""
    real = looped(real)
    if real.k == 0 and not real.mixed:
        return float(poles(real).real.max(initial=0)) + resolution
    low, high = 0.0, resolution
    while roots_right_of(real, high) and high < 1e3 * resolution:  # beyond, the response overflows
        low, high = high, 4 * high
    while high - low > resolution:
        middle = (low + high) / 2
        low, high = (middle, high) if roots_right_of(real, middle) else (low, middle)
    return high


def loop_gains(real: Realization, shift: float) -> tuple[Array, Array]:
    """Frequencies along the line, and at each a bound on the gain of the delays' loop."""
    omega = frequency_grid(real, ripples=0, per_decade=8)[1:]
    omega = np.append(omega, omega[-1] * np.logspace(1, 40, 40))
    damping, gains = np.exp(-shift * real.lags)[:, None], np.full(len(omega), np.inf)
    for part in chunks(len(omega), real.k**2):
        M = damping * evaluate(real.loop(), shift + 1j * omega[part])
        finite = np.isfinite(M).all(axis=(1, 2))
        gains[part][finite] = loop_gain(real, M[finite])
    return omega, gains


def last_above(omega: Array, gains: Array, limit: float) -> float:
    """The first frequency from which on the gains stay below `limit`; inf if there is none."""
    return float(np.append(omega, np.inf)[np.flatnonzero(gains >= limit).max(initial=-1) + 1])


def _end_of_strong_loop(real: Realization, shift: float) -> float:
    """Where the loop has become too weak to carry a root; inf if it surely carries some."""
    if spectral_radius(np.exp(-shift * real.lags)[:, None] * real.H) >= 1:
        return np.inf
    omega, gains = loop_gains(real, shift)
    period = 2 * np.pi / real.total_lag
    for limit, most in ((0.8, _FEW_RIPPLES), (0.97, _FEW_RIPPLES), (1 - 1e-6, _MOST_RIPPLES)):
        strong = np.diff(omega)[(gains[1:] > 1) & (gains[:-1] > 1)].sum()
        # Each period with a gain above one circles the origin, which few states cannot undo.
        if len(real.groups) == 1 and real.k == 1 and strong > 10 * (real.n + 10) * period:
            return np.inf
        if (top := last_above(omega, gains, limit)) <= most * period:
            return max(top, period / 10)
    raise UnsupportedError(TOO_LONG)


def _rates(real: Realization) -> Array:
    """For each state a mu > 0, such that the product of the s^order + mu resembles det K."""
    rates = np.zeros(real.n)
    for group in real.order_groups:
        rates[group] = np.abs(np.linalg.eigvals(real.A[np.ix_(group, group)]))
    size = np.abs(real.A).max(initial=0) or 1.0
    return np.where(rates > 1e-10 * size, rates, size)


def _path(real: Realization, shift: float, rates: Array) -> Array:
    """Logarithms of frequencies, between ends at which det K has come to rest."""
    room = np.log(100 * (real.n + 1))
    high = (np.log(np.abs(real.A).sum(axis=1) + rates) + room) / real.orders
    if shift:
        low = np.log(shift) - room
    else:
        form = characteristic(real)
        inverse = np.abs(np.linalg.inv(form.matrix(np.asarray(0.0))))
        sizes = np.maximum(inverse.sum(axis=0)[: real.n], 1 / rates)
        late = real.lags.max(initial=0) * (inverse @ form.terms(np.asarray(0.0))).max(initial=0)
        low = min(((-np.log(sizes) - room) / real.orders).min(initial=0), -np.log(late) - room)
    ends = low, max(high.max(initial=0), low + 3 * room)
    outer = _FINE_RANGE * 1.2 ** np.arange(1, 100)
    grid = np.concatenate([ends, np.arange(-_FINE_RANGE, _FINE_RANGE, 0.5), outer, -outer])
    return np.unique(grid[(grid >= ends[0]) & (grid <= ends[1])])


def _ratio(real: Realization, shift: float, rates: Array) -> Callable[[Array], Array]:
    """The logarithm of det K over its stable likeness, as a function of log frequency."""
    form = characteristic(real)
    orders = np.pad(real.orders, (0, len(form.A) - real.n))
    A = form.A + np.diag(1.0 * (orders == 0))  # the unknowns of channels are of order zero

    def logarithm(x: Array) -> Array:
        logs = x + np.log(1j + (shift * np.exp(-x) if shift else 0))
        values = np.empty(len(x), complex)
        for part in chunks(len(x), A.size):
            factors = real.delay_factors(np.exp(logs[part]), form.lags)
            late = np.tensordot(factors, form.Ad, 1) if real.k else 0
            values[part] = log_determinant(A + late, orders, logs[part])
        exponents = logs[:, None] * real.orders
        excess = np.maximum(exponents.real, 0)
        likeness = np.log(np.exp(exponents - excess) + rates * np.exp(-excess)) + excess
        return values - likeness.sum(axis=1)

    return logarithm
