"""Rational approximations of fractional orders."""

from contextlib import suppress
from functools import reduce

import numpy as np
import scipy.linalg as la

from ... import limits
from ...errors import StructureError
from ...numerics.functions.approximants import fractional_integrator
from ...numerics.linalg.matrices import Array, compact_factor, embedded, gains
from ...numerics.linalg.projection.balancing import balance
from ..base.form import Band, Realization
from ..base.wiring import cascade
from ..frequency.evaluation import response
from ..frequency.sweeps import natural_band, sweep
from ..standard.scaling import well_scaled

_RELATIVE_ERROR = 2e-4
# An entry this far below the others, or a rate this far below the band, counts as zero.
_DEEPEST = 1e-6
# A whole derivative gets a lag at this multiple of the end of the band.
ROLL_OFF = 1e3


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
    plain = _Filters(system, band, order).system()
    long = system.mixed or plain.n > limits.UNCOMPRESSED
    if order is None and long and plain.n <= limits.QUICK_EIGENPROBLEM:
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
        self, system: Realization, band: Band, order: int | None, fine: bool = False
    ) -> None:
        kinds = {
            alpha: fractional_integrator(alpha, *band, order, fine) for alpha in set(system.orders)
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

    def steady_states(self) -> Array:
        """The states at rest under constant inputs. Only each filter's last, its integrator, is."""
        system, last = self._system, np.cumsum([len(a) for a, _, _ in self._filters]) - 1
        rest = np.linalg.svd(np.hstack([system.A, system.B]))[2][system.n :, : system.n].T
        return embedded(rest / self._c[:, last].diagonal()[:, None], last, len(self._a))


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
