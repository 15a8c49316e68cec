"""Rational, delay-free stand-ins for a realization."""

import numpy as np

from ...errors import StructureError
from ...numerics.functions import approximants
from ...numerics.functions.approximants import Quadruple, pade_orders
from ...numerics.linalg.matrices import Array
from ..base.form import Band, Realization
from ..base.lifting import unlifted
from ..base.wiring import cascade, close_last, side_by_side
from ..standard.scaling import scaling_of
from ..standard.simplify import with_channels_closed, with_fewest_channels, without_mass
from .fractional_approximation import default_band, of_integer_order, require_size

_DEFAULT_PADE_ORDER = 8


def with_filters(real: Realization, filters: list[Quadruple]) -> Realization:
    """A dense system with each channel's delay replaced by a rational filter."""
    opened = real.opened().but(alpha=real.orders if real.fractional else None)
    parts = [Realization.of(*matrices, dt=real.dt) for matrices in filters]
    through = side_by_side([Realization.gain(np.eye(len(real.D))), *parts])
    return (close_last(cascade(opened, through), real.k) if filters else opened).with_one_order()


def absorbed(real: Realization) -> Realization:
    """A dense discrete system with its delays as states."""
    return with_filters(real, [approximants.shift_register(int(lag)) for lag in real.lags])


def with_pade(real: Realization, orders: Array) -> Realization:
    """A dense continuous system with a Pade approximant of the given order in each channel."""
    pairs = zip(real.lags, orders, strict=True)
    return with_filters(real, [approximants.pade(lag, int(order)) for lag, order in pairs])


def stand_in(real: Realization, orders: Array) -> Realization:
    """`with_pade`, also where the approximants' feedthrough of 1 or -1 makes a loop ill-posed."""
    try:
        return with_pade(real, orders)
    except ValueError:
        pairs = zip(real.lags, orders, strict=True)
        return with_filters(real, [approximants.proper_pade(lag, int(n)) for lag, n in pairs])


def proper_form(real: Realization, purpose: str) -> Realization:
    """The dense system without E or spare channels, in its own states where E is invertible."""
    real.require_dense_size(purpose)
    real = real.stored(sparse=False)
    proper, higher = without_mass(with_channels_closed(real, real.lags == 0))
    if higher:
        raise StructureError(
            f"{purpose} needs a proper model, but this one is improper (it differentiates its "
            "input); put a low-pass filter in series, or pass proper=True to h2_reduce"
        )
    return with_fewest_channels(proper)


def rational(real: Realization, order: int | None, band: Band | None) -> Realization:
    """A plain system: exact where one exists, else an approximation."""
    real = proper_form(unlifted(real), "to_ss()")
    if not real.fractional:
        plain = _without_delays(real.but(alpha=None), order, band)
        return _in_workable_units(plain) if real.k else plain
    if order == 0:
        raise ValueError("order must be at least 1 for a fractional model")
    closed = band and (band[0], 1e6 * (band[0] or 1) if band[1] == np.inf else band[1])
    return of_integer_order(
        _without_delays(real, order, closed), order, closed or default_band(real)
    )


def _without_delays(real: Realization, order: int | None, band: Band | None) -> Realization:
    if real.k == 0:
        return real.opened()
    if real.discrete:
        require_size(real.n + real.lags.sum())
        return absorbed(real)
    if order == 0:
        return with_channels_closed(real, real.lags > 0).opened()
    if order is None and band is not None:
        orders = pade_orders(real.lags, band[1])
    else:
        orders = np.full(real.k, order or _DEFAULT_PADE_ORDER)
    require_size(real.n + orders.sum())
    return stand_in(real, orders)


def _in_workable_units(plain: Realization) -> Realization:
    """Rescale states only if python-control, which never does, would evaluate them wrongly."""
    rows, columns = scaling_of(plain)
    return plain.rescaled(rows, columns) if columns.max() > 1e4 * columns.min() else plain
