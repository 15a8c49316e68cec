"""Rational, delay-free stand-ins for a realization."""

import numpy as np

from ..errors import StructureError
from ..numerics.functions import approximants
from ..numerics.functions.approximants import Quadruple
from ..numerics.linalg.matrices import Array
from .form import DENSE_LIMIT, Band, Realization
from .simplify import scaling_of, with_channels_closed, with_fewest_channels, without_mass
from .sweeps import natural_band
from .wiring import cascade, close_last, side_by_side

_DEFAULT_PADE_ORDER = 8


def with_filters(real: Realization, filters: list[Quadruple]) -> Realization:
    """A dense system with each channel's delay replaced by a rational filter."""
    opened = real.opened().but(alpha=None)
    parts = [Realization.of(*matrices, dt=real.dt) for matrices in filters]
    through = side_by_side([Realization.gain(np.eye(len(real.D))), *parts])
    return close_last(cascade(opened, through), real.k) if filters else opened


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


def pade_orders(lags: Array, frequency: float) -> Array:
    """The orders at which Pade approximants are good to about 1e-5 up to `frequency`."""
    phase = lags * frequency
    return np.ceil(phase / 2 + 2.2 * np.cbrt(phase) + 1)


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
    real = proper_form(real, "to_ss()")
    if real.power != 1:
        return _with_oustaloup(real, order, band)
    if real.k == 0:
        return real.opened().but(alpha=None)
    if real.discrete:
        _require_size(real.n + real.lags.sum())
        return _in_workable_units(absorbed(real))
    if order == 0:
        return with_channels_closed(real, real.lags > 0).opened()
    if order is None and band is not None:
        orders = pade_orders(real.lags, band[1])
    else:
        orders = np.full(real.k, order or _DEFAULT_PADE_ORDER)
    _require_size(real.n + orders.sum())
    return _in_workable_units(stand_in(real, orders))


def _in_workable_units(plain: Realization) -> Realization:
    """Rescale states only if python-control, which never does, would evaluate them wrongly."""
    rows, columns = scaling_of(plain)
    return plain.rescaled(rows, columns) if columns.max() > 1e4 * columns.min() else plain


def _require_size(states: float) -> None:
    if states > 4 * DENSE_LIMIT:
        raise StructureError(
            f"to_ss() would need {states:.0f} dense states; reduce the model first, or keep its "
            "delays and use the functions of control_mor_ext on it"
        )


def _default_band(real: Realization) -> Band:
    """Some decades round the corner frequencies, and at most seven in all."""
    low, high = np.clip(np.log10(natural_band(real.but(alpha=1.0), 0)) / real.power, -50, 50)
    middle, half = (low + high) / 2, min((high - low) / 2 + 2.5, 3.5)
    return 10 ** (middle - half), 10 ** (middle + half)


def _with_oustaloup(real: Realization, order: int | None, band: Band | None) -> Realization:
    if order == 0:
        raise ValueError("order must be at least 1 for a fractional model")
    low, high = band or _default_band(real)
    high = 1e6 * (low or 1) if high == np.inf else high
    a, b, c, _ = approximants.fractional_integrator(real.power, low or high / 1e6, high, order)
    _require_size(real.n * len(a))
    A = np.kron(np.eye(real.n), a) + np.kron(real.A, b @ c)
    return Realization.of(A, np.kron(real.B, b), np.kron(real.C, c), real.D, dt=real.dt)
