"""The expansion of C (diag(s^orders) - A)^-1 B at infinity, and what it says about time zero.

With S = diag(s^-orders), it is the sum of C (S A)^i S B over i = 0, 1, ...
"""

from collections.abc import Iterable, Iterator
from math import gamma

import numpy as np

from ..linalg.matrices import Array
from ..linalg.pencils.polynomial_system import CANCELS, SAME_POWER, snapped

_MOST_TERMS = 2000


def markov_terms(
    A: Array, B: Array, C: Array, orders: Array, lowest: float
) -> Iterator[tuple[float, Array]]:
    """Each power of s down to `lowest` with its coefficient, highest first."""
    waiting: dict[float, Array] = {}

    def integrate(power: float, slopes: Array) -> None:
        for order in np.unique(orders[slopes[1].any(axis=1)]):
            key = round(power - order, 11)
            waiting[key] = waiting.get(key, 0) + slopes * (orders == order)[:, None]

    integrate(0.0, np.stack([B, np.abs(B)]))
    for _ in range(_MOST_TERMS):
        if (power := max(waiting, default=-np.inf)) < lowest - SAME_POWER:
            return
        states, sizes = waiting.pop(power)
        yield (
            snapped(power),
            np.where(np.abs(C @ states) > CANCELS * np.abs(C) @ sizes, C @ states, 0),
        )
        integrate(power, np.stack([A @ states, np.abs(A) @ sizes]))


def initial_value(terms: Iterable[tuple[float, Array]]) -> Array:
    """The value just after time zero of a function whose transform is the sum of these terms.

    s^p is t^(-p - 1) / gamma(-p). Whole powers from zero up are Dirac pulses, and are left out.
    """
    sums: dict[float, Array] = {}
    for power, term in terms:
        sums[snapped(power)] = sums.get(snapped(power), 0) + term
    value = np.zeros_like(next(iter(sums.values())), float)
    for power in sorted(p for p in sums if p >= -1 and (p < 0 or p % 1)):
        size = 1.0 if power == -1 else np.inf * np.sign(gamma(-power))
        value[sums[power] != 0] = size * sums[power][sums[power] != 0]
    return value
