"""Rational approximations of a realization's delays and fractional orders."""

from contextlib import suppress
from copy import copy
from functools import reduce

import numpy as np
import scipy.linalg as la

from ... import limits
from ...errors import StructureError, warn
from ...numerics.equations.balancing import balance
from ...numerics.functions import approximants
from ...numerics.functions.approximants import Quadruple, fractional_integrator, pade_orders
from ...numerics.linalg.equilibration import row_basis
from ...numerics.linalg.matrices import SMALLEST, Array, compact_factor, embedded, gains, geometric
from ..base.derivatives import Derivatives
from ..base.form import Band, Realization, remembered
from ..base.lifting import unlifted
from ..base.wiring import add, cascade, close_last, side_by_side
from ..frequency.evaluation import response
from ..frequency.sweeps import natural_band, sweep
from ..standard.scaling import scaling_of, well_scaled
from ..standard.simplify import with_channels_closed, with_fewest_channels, without_mass

_RELATIVE_ERROR = 2e-4
# An entry this far below the others, or a rate this far below the band, counts as zero.
_DEEPEST = 1e-6
# A whole derivative gets a lag at this multiple of the end of the band.
ROLL_OFF = 1e3
_DEFAULT_PADE_ORDER = 8
# The decades beyond a band that filters of a given order may reach; None is as far as need be.
_OVERHANGS = 0.0, 0.25, 0.5, 1.0, None
_REFITS = 4
# From so many delays on, their channels may be taps on a few signals.
_MANY_TAPS = 5


def require_size(states: float) -> None:
    """Refuse a plain system that would not fit in memory."""
    if states > 4 * limits.DENSE:
        raise StructureError(
            f"to_ss() would need {states:.0f} dense states; reduce the model first, or keep its "
            "delays and orders and use the functions of control_mor_ext on it"
        )


def default_band(system: Realization) -> Band:
    """Some decades round the corner frequencies, and at most seven in all."""
    low, high = np.clip(np.log10(natural_band(system, 0)), -50, 50)
    middle, half = (low + high) / 2, min((high - low) / 2 + 2.5, 3.5)
    return 10 ** (middle - half), 10 ** (middle + half)


def of_integer_order(system: Realization, order: int | None, band: Band) -> Realization:
    """A plain system for one without E and delays: each fractional state becomes a filter."""
    if system.n == 0:
        return system.replace(alpha=None)
    band = band[0] or band[1] / 1e6, band[1]
    if order is not None:
        return _closest_filters(system, band, order).system()
    plain = _Filters(system, band, None).system()
    long = system.mixed or plain.n > limits.UNCOMPRESSED
    if long and plain.n <= limits.QUICK_EIGENPROBLEM:
        return _compressed(system, plain, band)
    return plain


def derivative_filter(power: float, order: int | None, band: Band) -> Realization:
    """s^power: Oustaloup's filter for its fraction, and for each whole s a lag above the band."""
    rate, parts = ROLL_OFF * band[1], []
    if fraction := power % 1:  # it is s times the filter of an integrator
        a, b, c, _ = fractional_integrator(1 - fraction, band[0] or band[1] / 1e6, band[1], order)
        parts.append(Realization.of(a[:-1, :-1], b[:-1], (c @ a)[:, :-1], c @ b))
    rolled_off = Realization.of(*(np.full((1, 1), x) for x in (-rate, rate, -rate, rate)))
    return reduce(cascade, parts + [rolled_off] * int(power))


class _Filters:
    """The system x = c (sI - a)^-1 b v, v = A x + B u, where the filters stand for s^-order."""

    def __init__(
        self,
        system: Realization,
        band: Band,
        order: int | None,
        fine: bool = False,
        beyond: float | None = None,
    ) -> None:
        kinds = {
            alpha: fractional_integrator(alpha, *band, order, fine, beyond)
            for alpha in set(system.orders)
        }
        self._system, self._filters = system, [kinds[alpha][:3] for alpha in system.orders]
        require_size(sum(len(a) for a, _, _ in self._filters))
        self._a, self._b, self._c = (
            la.block_diag(*part) for part in zip(*self._filters, strict=True)
        )

    def system(self, W: Array | None = None, V: Array | None = None) -> Realization:
        """The plain system, or its projection on bases with W' V = I."""
        a, b, c, system = self._a, self._b, self._c, self._system
        if W is not None and V is not None:
            a, b, c = W.T @ (a @ V), W.T @ b, c @ V
        return Realization.of(
            a + b @ system.A @ c, b @ system.B, system.C @ c, system.D, dt=system.dt
        )

    def resolvent(self, omega: Array, dual: bool) -> Array:
        """The states, or the dual ones, as (frequencies, states, signals), a filter at a time."""
        system, s = self._system.dual() if dual else self._system, 1j * omega[:, None, None]
        filters = [(a.T, c.T, b.T) for a, b, c in self._filters] if dual else self._filters
        own = [np.linalg.solve(s * np.eye(len(a)) - a, b[None]) for a, b, _ in filters]
        values = np.concatenate([c @ x for (_, _, c), x in zip(filters, own, strict=True)], axis=2)
        v = np.linalg.solve(np.eye(system.n) - system.A * values, system.B[None])
        return np.concatenate([x * v[:, [j]] for j, x in enumerate(own)], axis=1)

    def response(self, states: Array) -> Array:
        """The outputs for the given `resolvent`."""
        return self._system.C @ self._c @ states + self._system.D

    def refitted(self, omega: Array, wanted: Array, weights: Array) -> "_Filters":
        """After a Gauss-Newton step on the rows of b, each of which is multiplied by 1 + x."""
        right, left = (self.resolvent(omega, dual) for dual in (False, True))
        driven = 1j * omega[:, None, None] * right - self._a @ right
        slopes = np.einsum("f,fnp,fnm->fpmn", weights, left, driven).reshape(-1, len(self._a))
        misfit = (weights[:, None, None] * (wanted - self.response(right))).ravel()
        # A price on the step keeps the response beyond the band as it is.
        normal = (slopes.conj().T @ slopes).real + len(omega) * np.eye(len(self._a))
        step = np.linalg.solve(normal, (slopes.conj().T @ misfit).real)
        other, ends = copy(self), np.cumsum([len(a) for a, _, _ in self._filters])
        other._b = self._b * (1 + step[:, None])
        other._filters = [
            (a, other._b[end - len(a) : end, [j]], c)
            for j, (end, (a, _, c)) in enumerate(zip(ends, self._filters, strict=True))
        ]
        return other

    def steady_states(self) -> Array:
        """The states at rest under constant inputs. Only each filter's last, its integrator, is."""
        system, last = self._system, np.cumsum([len(a) for a, _, _ in self._filters]) - 1
        rest = np.linalg.svd(np.hstack([system.A, system.B]))[2][system.n :, : system.n].T
        return embedded(rest / self._c[:, last].diagonal()[:, None], last, len(self._a))


def _closest_filters(system: Realization, band: Band, order: int) -> _Filters:
    """Those that suit the model. Stretched, they ripple more but have better ends.

    Oustaloup's own end with the band. The best lower both the peak error and the relative error of
    those the most. Along a chain of states the ripples add up, so the residues are fitted too.
    """
    rivals = [_Filters(system, band, order, beyond=beyond) for beyond in _OVERHANGS]
    if system.n * order * system.D.size > limits.QUICK_EIGENPROBLEM:
        return rivals[1]
    omega = geometric(*band, 12 * order + 20)
    omega = np.union1d(omega, sweep(system, band, ripples=0)[0])
    sizes = gains(exact := response(system, omega))
    sizes = sizes + _DEEPEST**2 * sizes.max() + SMALLEST

    def errors(filters: _Filters) -> Array:
        return gains(filters.response(filters.resolvent(omega, False)) - exact)

    first = errors(rivals[0]) + SMALLEST
    # At an end of the band the errors of all states add up, where his formula has that of one term.
    weights = np.maximum(1 / first.max(), system.n / (sizes * (first / sizes).max()))
    best = min(rivals, key=lambda one: (weights * errors(one)).max())
    unstable, rivals, emphasis = _unstable_count(best.system(), band), [best], 1 + 0 * omega
    for _ in range(_REFITS):  # Lawson's emphasis turns least squares into the least peak
        rivals.append(rivals[-1].refitted(omega, exact, weights * np.sqrt(emphasis)))
        emphasis = emphasis * (weights * errors(rivals[-1]) + SMALLEST)
        emphasis /= emphasis.mean()
    sound = (one for one in rivals if _unstable_count(one.system(), band) == unstable)
    return min(sound, key=lambda one: (weights * errors(one)).max())


def _compressed(exact: Realization, plain: Realization, band: Band) -> Realization:
    """The smallest projection of finer filters that keeps their relative accuracy over the band.

    The filters of the states have much in common. The bases balance samples of both resolvents,
    weighted by the inverse gain. The result keeps the DC gain and the number of unstable poles.
    """
    filters, unstable = (
        _Filters(well_scaled(exact), band, None, fine=True),
        _unstable_count(plain, band),
    )
    omega = np.geomspace(*band, int(20 * np.log10(band[1] / band[0])) + 2)
    omega = np.union1d(omega, sweep(exact, band, ripples=0)[0])
    right, left = (filters.resolvent(omega, dual) for dual in (False, True))
    wanted, steady = filters.response(right), filters.steady_states()
    sizes = np.abs(wanted) + _DEEPEST * gains(wanted)[:, None, None] + np.finfo(float).tiny
    W, V = _balancing_bases(omega, (right, sizes.max(axis=1)), (left, sizes.max(axis=2)))

    def is_accurate(small: Realization, points: slice) -> bool:
        errors = np.abs(response(small, omega[points]) - wanted[points])
        return bool((errors <= _RELATIVE_ERROR * sizes[points]).all())

    for order in range(steady.shape[1] + 1, min(plain.n, V.shape[1], 3 * limits.SMALL_SPARSE)):
        basis = np.hstack([steady, V[:, : order - steady.shape[1]]])
        with suppress(np.linalg.LinAlgError):
            small = filters.system(np.linalg.solve(W[:, :order].T @ basis, W[:, :order].T).T, basis)
            accurate = is_accurate(small, slice(None, None, 16)) and is_accurate(small, slice(None))
            if accurate and _unstable_count(small, band) == unstable:
                return well_scaled(small)
    return plain


def _balancing_bases(omega: Array, *sides: tuple[Array, Array]) -> tuple[Array, Array]:
    """W and V, from the samples and the gains of the right and then the left side."""
    factors = []
    for states, gain in sides:
        columns = np.hstack(list(states * np.sqrt(np.gradient(omega)[:, None] / gain)[:, None]))
        factors.append(compact_factor(np.hstack([columns.real, columns.imag])))
    balancing = balance(factors[0], factors[1])
    return balancing.W, balancing.V


def _unstable_count(system: Realization, band: Band) -> int:
    return int((np.linalg.eigvals(system.A).real > _DEEPEST * band[0]).sum())


def with_filters(system: Realization, filters: list[Quadruple]) -> Realization:
    """A dense system with each channel's delay replaced by a rational filter."""
    delay_free = system.delay_free_part().replace(
        alpha=system.orders if system.fractional else None
    )
    parts = [Realization.of(*matrices, dt=system.dt) for matrices in filters]
    through = side_by_side([Realization.gain(np.eye(len(system.D))), *parts])
    return (
        close_last(cascade(delay_free, through), system.k) if filters else delay_free
    ).with_one_order()


def absorbed(system: Realization) -> Realization:
    """A dense discrete system with its delays as states."""
    return with_filters(
        system, [approximants.shift_register(int(delay)) for delay in system.delays]
    )


def with_pade(system: Realization, orders: Array) -> Realization:
    """A dense continuous system with a Pade approximant of the given order in each channel."""
    pairs = zip(system.delays, orders, strict=True)
    return with_filters(system, [approximants.pade(delay, int(order)) for delay, order in pairs])


def pade_approximant(system: Realization, orders: Array) -> Realization:
    """`with_pade`, also where the approximants' feedthrough of 1 or -1 makes a loop ill-posed."""
    try:
        return with_pade(system, orders)
    except ValueError:
        pairs = zip(system.delays, orders, strict=True)
        return with_filters(system, [approximants.proper_pade(delay, int(n)) for delay, n in pairs])


def short_approximant(system: Realization, orders: Array) -> Realization:
    """As good as `pade_approximant`, with one line for each signal where that has fewer states."""
    if approximant_states(system, orders) == orders.sum():
        return pade_approximant(system, orders)
    (sources, mixes), order = _sources(system), _order_of_line(orders)
    a, b, taps, _ = approximants.tapped_line(system.delays, order)
    one, C = np.eye(len(sources)), (mixes[:, :, None] * taps[:, None]).reshape(system.k, -1)
    lines = np.kron(one, a), np.kron(one, b) @ np.eye(system.k)[sources], C, 0 * system.H
    return with_filters(system, [lines])


def approximant_states(system: Realization, orders: Array) -> float:
    """The states that `short_approximant` adds."""
    if len(system.groups) < _MANY_TAPS:
        return float(orders.sum())
    return float(min(orders.sum(), len(_sources(system)[0]) * _order_of_line(orders)))


@remembered
def _sources(system: Realization) -> tuple[Array, Array]:
    return row_basis(np.hstack([system.G, system.H, system.J]))


def _order_of_line(orders: Array) -> int:
    """A line is less exact at its inner taps than at its end."""
    return int(min(1.25 * orders.max() + 6, 1e9))


def explicit_form(system: Realization, purpose: str) -> tuple[Realization, Derivatives]:
    """The dense system without E or spare channels, and its improper part."""
    system.require_dense_size(purpose)
    system = system.stored(sparse=False)
    proper, polynomial_part = without_mass(with_channels_closed(system, system.delays == 0))
    return with_fewest_channels(proper), polynomial_part


def proper_form(system: Realization, purpose: str) -> Realization:
    """The dense system without E or spare channels, in its own states where E is invertible."""
    proper, polynomial_part = explicit_form(system, purpose)
    if polynomial_part:
        raise StructureError(
            f"{purpose} needs a proper model, but this one is improper (it differentiates its "
            "input); put a low-pass filter in series, or pass proper=True to h2_reduce"
        )
    return proper


def rational(system: Realization, order: int | None, band: Band | None) -> Realization:
    """A plain system: exact where one exists, else an approximation."""
    if (system := unlifted(system)).fractional:
        return _of_fractional(system, order, band)
    system = proper_form(system, "to_ss()")
    plain = _without_delays(system.replace(alpha=None), order, band)
    return _in_workable_units(plain) if system.k else plain


def _of_fractional(system: Realization, order: int | None, band: Band | None) -> Realization:
    """Derivatives become filters too, so the model need not be proper."""
    proper, derivatives = explicit_form(system, "to_ss()")
    if not proper.fractional and not derivatives:
        return rational(proper.replace(alpha=None), order, band)
    if order == 0:
        raise ValueError("order must be at least 1 for a fractional model")
    closed = band and (band[0], 1e6 * (band[0] or 1) if band[1] == np.inf else band[1])
    span = closed or default_band(proper)
    plain = _without_delays(proper, order, closed)
    plain = of_integer_order(plain, order, span) if plain.fractional else plain.replace(alpha=None)
    for power, term in derivatives.items():
        filters = side_by_side([derivative_filter(power, order, span)] * system.D.shape[1])
        plain = add(
            plain, cascade(filters, _without_delays(term.replace(alpha=None), order, closed))
        )
    if max(derivatives, default=0) >= 1:
        warn(
            "to_ss() has rolled off a whole derivative, which no plain system has, by a lag at "
            f"{ROLL_OFF * span[1]:g} rad/s",
            UserWarning,
        )
    return plain


def _without_delays(system: Realization, order: int | None, band: Band | None) -> Realization:
    if system.k == 0:
        return system.delay_free_part()
    if system.discrete:
        require_size(system.n + system.delays.sum())
        return absorbed(system)
    if order == 0:
        return with_channels_closed(system, system.delays > 0).delay_free_part()
    if order is None and band is not None:
        orders = pade_orders(system.delays, band[1])
    else:
        orders = np.full(system.k, order or _DEFAULT_PADE_ORDER)
    require_size(system.n + orders.sum())
    return pade_approximant(system, orders)


def _in_workable_units(plain: Realization) -> Realization:
    """Rescale states only if python-control, which never does, would evaluate them wrongly."""
    rows, columns = scaling_of(plain)
    return plain.rescaled(rows, columns) if columns.max() > 1e4 * columns.min() else plain
