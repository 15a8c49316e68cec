"""Realizations of transfer functions from a file, within the limits on size."""

from typing import Any

import numpy as np

from ...errors import warn
from ...models.input import checks
from ...models.input.convert import ratio_matrix
from ...numerics.linalg.matrices import Array
from ...realization.base.dead_time import delayed
from ...realization.base.form import Realization
from ...realization.rational.factors import from_roots
from ...realization.transform.arithmetic import block_matrix
from ..formats.size_guards import check_entries, check_states


def cells(*entries: Any) -> Array:
    """A column of a cell array."""
    found = np.empty((len(entries), 1), object)
    for i, entry in enumerate(entries):
        found[i, 0] = entry
    return found


def from_polynomials(
    num: Array, den: Array, delays: Array, dt: Any, rising: bool = False
) -> Realization:
    """From two cell arrays of coefficients: in falling powers, or `rising` ones of 1/z.

    In discrete time an entry may have a negative delay, which makes it improper.
    """
    if np.ndim(num) != 2 or np.shape(num) != np.shape(den) or 0 in np.shape(num):
        raise ValueError("its numerators and denominators do not match in number")
    check_entries(num.shape)
    ahead = np.maximum(-delays, 0) * bool(dt)
    check_states(int(ahead.sum()))
    if ahead.any():
        warn(
            f"it has a negative delay, so it is not causal: it looks {ahead.max():g} samples ahead",
            UserWarning,
        )
    delays = checks.delays("IODelay", delays + ahead, bool(dt)).reshape(num.shape)
    top, bottom = np.empty((2, *num.shape), object)
    for at in np.ndindex(num.shape):
        top[at], bottom[at] = _in_falling_powers(num[at], den[at], int(ahead[at]), bool(dt), rising)
    if not delays.any():
        return ratio_matrix(top, bottom, check_states, dt)
    check_states(sum(max(len(a), len(b)) - 1 for a, b in zip(top.flat, bottom.flat, strict=True)))
    return _with_delays(
        [
            [ratio_matrix([[top[i, j]]], [[bottom[i, j]]], dt=dt) for j in range(num.shape[1])]
            for i in range(len(num))
        ],
        delays,
        dt,
    )


def _in_falling_powers(
    num: Any, den: Any, ahead: int, discrete: bool, rising: bool
) -> tuple[Array, Array]:
    """Powers of z that both share go: a sum of filters in 1/z gathers thousands of them."""
    top, bottom = (np.ravel(checks.real_array(name, M)) for name, M in (("num", num), ("den", den)))
    if not discrete:
        return top, bottom
    if rising:
        top, bottom = (np.pad(M, (0, max(len(top), len(bottom)) - len(M))) for M in (top, bottom))
    top = np.pad(top, (0, ahead))
    shared = min(len(M) - len(np.trim_zeros(M, "b")) for M in (top, bottom))
    return (
        (top[: len(top) - shared], bottom[: len(bottom) - shared])
        if top.any() and bottom.any()
        else (top, bottom)
    )


def from_zpk(zeros: Array, poles: Array, gains: Any, delays: Array, dt: Any) -> Realization:
    """From cell arrays of roots, and a matrix of gains."""
    gains = checks.matrix("k", gains)
    if not np.shape(zeros) == np.shape(poles) == gains.shape or 0 in gains.shape:
        raise ValueError("its zeros, poles and gains do not match in number")
    check_entries(gains.shape)
    check_states(
        sum(
            np.size(p) if np.size(p) >= np.size(z) else np.size(z) + 1
            for z, p in zip(zeros.flat, poles.flat, strict=True)
        )
    )
    rows = [
        [
            from_roots(_roots(zeros[i, j]), _roots(poles[i, j]), gains[i, j], bool(dt))
            for j in range(gains.shape[1])
        ]
        for i in range(len(gains))
    ]
    return _with_delays(rows, checks.delays("IODelay", delays, bool(dt)).reshape(gains.shape), dt)


def _roots(value: Any) -> Array:
    if not np.isfinite(roots := np.ravel(value).astype(complex)).all():
        raise ValueError("a zero or a pole is NaN or infinite")
    return roots


def _with_delays(rows: list[list[Realization]], delays: Array, dt: Any) -> Realization:
    return block_matrix(
        [
            [
                delayed(entry.replace(dt=dt), delays[i, [j]], np.zeros(1))
                for j, entry in enumerate(row)
            ]
            for i, row in enumerate(rows)
        ]
    )
