"""Rational, delay-free approximations of a realization."""

import numpy as np

from ...errors import StructureError, warn
from ...numerics.functions import approximants
from ...numerics.functions.approximants import Quadruple, pade_orders
from ...numerics.linalg.matrices import Array
from ...numerics.linalg.scaling.equilibration import row_basis
from ..base.derivatives import Derivatives
from ..base.form import Band, Realization, remembered
from ..base.lifting import unlifted
from ..base.wiring import add, cascade, close_last, side_by_side
from ..standard.scaling import scaling_of
from ..standard.simplify import with_channels_closed, with_fewest_channels, without_mass
from .fractional_approximation import (
    ROLL_OFF,
    default_band,
    derivative_filter,
    of_integer_order,
    require_size,
)

_DEFAULT_PADE_ORDER = 8
# From so many delays on, their channels may be taps on a few signals.
_MANY_TAPS = 5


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


def _explicit_form(system: Realization, purpose: str) -> tuple[Realization, Derivatives]:
    system.require_dense_size(purpose)
    system = system.stored(sparse=False)
    proper, polynomial_part = without_mass(with_channels_closed(system, system.delays == 0))
    return with_fewest_channels(proper), polynomial_part


def proper_form(system: Realization, purpose: str) -> Realization:
    """The dense system without E or spare channels, in its own states where E is invertible."""
    proper, polynomial_part = _explicit_form(system, purpose)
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
    proper, derivatives = _explicit_form(system, "to_ss()")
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
