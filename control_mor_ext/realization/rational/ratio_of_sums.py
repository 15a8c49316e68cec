"""The realization of a ratio of sums of terms c s^p exp(-tau s)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...errors import require_room
from ...numerics.equations.polynomial_system import SAME_POWER, chain_breaks, snapped
from ...numerics.linalg.matrices import Array
from ...pickling import known_by_name
from ..base.dead_time import delayed
from ..base.form import Realization


@known_by_name
class Term(NamedTuple):
    """coefficient s^power exp(-delay s)."""

    coefficient: float
    power: float
    delay: float


Sum = tuple[Term, ...]
ONE: Sum = (Term(1.0, 0.0, 0.0),)


# Coefficients and delays that agree to this share are equal: it covers a few roundings.
SAME = 1e-14


def delay_sum(first: float, second: float) -> float:
    """The sum of two delays, of either sign, without the rounding that parts 0.1 + 0.2 from 0.3."""
    total, rounding = first + second, SAME * max(abs(first), abs(second))
    return next(
        (short for short in (0.0, float(f"{total:.10g}")) if abs(short - total) <= rounding), total
    )


def collected(terms: Iterable[Term]) -> Sum:
    """A sum with like terms added, by rising delay and then by falling power."""
    like: dict[tuple[float, float], list[float]] = {}
    for coefficient, power, delay in terms:
        delay = next((d for d, _ in like if abs(d - delay) <= SAME * d), delay)
        power = next((p for _, p in like if abs(p - power) <= SAME_POWER), snapped(power))
        like.setdefault((delay, power), []).append(float(coefficient))
    kept = [
        Term(sum(parts), power, delay)
        for (delay, power), parts in like.items()
        if abs(sum(parts)) > SAME * sum(map(abs, parts))
    ]
    return tuple(sorted(kept, key=lambda term: (term.delay, -term.power)))


def product(first: Sum, second: Sum) -> Sum:
    """Two sums multiplied out."""
    return collected(Term(c * d, p + q, delay_sum(t, u)) for c, p, t in first for d, q, u in second)


def ratio_of_sums(numerator: Sum, denominator: Sum) -> Realization:
    """With x = u / denominator, the states are s^p x for the powers p in use.

    The denominator must have a term without a delay. The highest power follows from the others
    if it is among those terms. If not, the ratio is improper and it stays, with a singular E.
    """
    dead = min((term.delay for term in numerator), default=0.0)
    numerator = tuple(Term(c, p, delay_sum(t, -dead)) for c, p, t in numerator)
    powers = np.array(chain_breaks([term.power for term in numerator + denominator]))
    (own, *fed_back), inner = _rows(denominator, powers)
    (direct, *late), outer = _rows(numerator, powers)
    n, k = len(powers), len(inner) + len(outer)
    require_room(4 * (n + k) ** 2, f"a formula of {n} states", "give it as sparse matrices")
    # The last row is the equation of x, with the inputs u and w behind the states.
    equations = np.pad(np.eye(n, k=1), ((0, 0), (0, 1 + k)))
    equations[-1] = np.concatenate([-own, [1], -np.ones(len(inner)), np.zeros(len(outer))])
    outputs = np.pad([direct, *fed_back, *late], ((0, 0), (0, 1 + k)))
    outputs[0, n + 1 + len(inner) :] = 1
    matrix, orders = np.vstack([equations, outputs]), [snapped(gap) for gap in np.diff(powers)]
    if own[-1]:
        matrix += np.outer(matrix[:, n - 1], matrix[n - 1] / own[-1])
        matrix, n, E = np.delete(np.delete(matrix, n - 1, 0), n - 1, 1), n - 1, None
    else:
        orders, E = [*orders, orders[-1]], np.diag(np.arange(n) < n - 1) * 1.0
    alpha = None if set(orders) <= {1} else np.array(orders)
    delay_free = Realization.of(
        matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:], E, alpha=alpha
    )
    delays = np.array([*inner, *outer])
    system = delay_free.replace(delays=delays, tau=np.unique(delays)).with_delay_free_part(
        delay_free
    )
    return delayed(system, np.array([dead]), np.zeros(1))


def _rows(terms: Sum, powers: Array) -> tuple[Array, list[float]]:
    """The coefficients of the powers: a row for no delay, and one for each delay."""
    delays = [0.0, *sorted({term.delay for term in terms} - {0.0})]
    rows = np.zeros((len(delays), len(powers)))
    for coefficient, power, delay in terms:
        rows[delays.index(delay), np.abs(powers - power).argmin()] += coefficient
    return rows, delays[1:]
