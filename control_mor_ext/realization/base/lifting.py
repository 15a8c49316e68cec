"""Chains of states of one small order, and the states of different orders that they stand for.

Models of one order each, without delays, show their combination at a common order where there is
one: its `alpha`, `A0` and `nstates` are part of the public interface, and the methods for one order
apply to it. That lifted form has many states and a high index, so everything else is computed on
the `unlifted` one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

from ...numerics.equations.polynomial_system import SAME_POWER, snapped
from ...numerics.linalg.matrices import (
    Array,
    block,
    block_diagonal,
    count_nonzero,
    identity,
    scaled,
    zeros,
)
from .form import Realization, remembered

_LARGEST_MULTIPLE = 100
# Two orders are commensurate if their ratio is a fraction to this accuracy.
_COMMENSURATE = 1e-12


def with_joint_orders(
    parts: Sequence[Realization],
) -> tuple[Sequence[Realization], float | Array | None]:
    """The parts as they stand side by side, and the `alpha` of the whole."""
    if all(part.alpha is None for part in parts):
        return parts, None
    if not any(part.order_by_state for part in parts):
        orders = [part.power for part in parts if part.alpha is not None or part.n]
        if len(set(orders)) == 1:
            return parts, orders[0]
        if not any(part.tau.size for part in parts) and (common := _common_divisor(orders)):
            return [at_order(part, common) for part in parts], common
    return parts, np.concatenate([part.orders for part in parts])


def _common_divisor(orders: list[float]) -> float | None:
    common = orders[0]
    for order in orders[1:]:
        ratio = Fraction(common / order).limit_denominator(_LARGEST_MULTIPLE)
        if ratio.numerator > _LARGEST_MULTIPLE or abs(ratio - common / order) > _COMMENSURATE:
            return None
        common = common if ratio.numerator == 1 else order / ratio.denominator
    return common


def at_order(system: Realization, alpha: float) -> Realization:
    """The same delay-free system as a chain of derivatives of the smaller order `alpha`."""
    steps, n, sparse = round(system.power / alpha), system.n, system.sparse
    if steps <= 1 or n == 0:
        return system.replace(alpha=alpha)
    inner = (steps - 1) * n
    A = block(
        [[zeros(inner, n, sparse), identity(inner, sparse)], [system.A, zeros(n, inner, sparse)]],
        sparse,
    )
    E = None if system.E is None else block_diagonal([identity(inner, sparse), system.E], sparse)
    B, C = np.pad(system.B, ((inner, 0), (0, 0))), np.pad(system.C, ((0, 0), (0, inner)))
    return Realization.of(A, B, C, system.D, E, dt=system.dt, alpha=alpha)


@dataclass(frozen=True)
class Contraction:
    """A system with each chain as one state. Old state i is factor[i] s^power[i] x[origin[i]]."""

    system: Realization
    origin: Array
    power: Array
    factor: Array


def unlifted(system: Realization) -> Realization:
    """The same system without the states that only hand a fractional derivative on."""
    return contraction(system).system if system.fractional else system.with_one_order()


@remembered
def contraction(system: Realization) -> Contraction:
    """Merge the chains of a fractional system, into orders below two."""
    links = _links(system)
    head, power, factor = np.arange(system.n), np.zeros(system.n), np.ones(system.n)
    tail, orders, used = np.arange(system.n), system.orders.copy(), []
    waiting = list(links.keys() - {state for state, _, _ in links.values()})
    while waiting:
        first = last = waiting.pop()
        remaining = _total_order(first, links, system.orders)
        while last in links:
            state, row, gain = links[last]
            whole = abs(orders[first] - 1) <= SAME_POWER and remaining > 2 - SAME_POWER
            if whole or orders[first] + system.orders[state] > 2 - SAME_POWER:
                waiting.append(state)
                break
            head[state], power[state], factor[state] = first, orders[first], factor[last] * gain
            orders[first], tail[first], last = (
                snapped(orders[first] + system.orders[state]),
                state,
                state,
            )
            used.append(row)
    if not used:
        return Contraction(system.with_one_order(), head, power, factor)
    heads = np.unique(head)
    rows = tail[heads] if system.E is None else np.setdiff1d(np.arange(system.n), used)
    small = _merged(system, rows, heads, tail[heads], factor[tail[heads]]).replace(
        alpha=orders[heads]
    )
    return Contraction(small.with_one_order(), np.searchsorted(heads, head), power, factor)


def _links(system: Realization) -> dict[int, tuple[int, int, float]]:
    """For each i with an equation d(x[i]) = x[j] / gain, where nothing else reads x[j] or d(x[i]).

    The values are (j, that equation, gain).
    """
    if system.n < 2:
        return {}
    A, E = system.A, system.mass
    lone = (count_nonzero(A, 1) == 1) & (count_nonzero(E, 1) == 1)
    rows = np.flatnonzero(lone & ~system.B.any(axis=1) & (count_nonzero(system.F, 1) == 0))
    unread = (count_nonzero(A, 0) == 1) & ~system.C.any(axis=0) & (count_nonzero(system.G, 0) == 0)
    own = count_nonzero(E, 0) == 1
    (_, sources, masses), (_, targets, gains) = (sp.find(sp.csr_array(M[rows])) for M in (E, A))
    return {
        int(i): (int(j), int(row), mass / gain)
        for row, i, j, mass, gain in zip(rows, sources, targets, masses, gains, strict=True)
        if i != j and own[i] and unread[j]
    }


def _total_order(state: int, links: dict[int, tuple[int, int, float]], orders: Array) -> float:
    total = orders[state]
    while state in links:
        state = links[state][0]
        total += orders[state]
    return float(total)


def _merged(
    system: Realization, rows: Array, heads: Array, tails: Array, factors: Array
) -> Realization:
    ones = np.ones(len(heads))
    E = None if system.E is None else scaled(system.E[rows][:, tails], ones, factors)
    small = system.replace(A=system.A[rows][:, heads], E=E, B=system.B[rows], F=system.F[rows])
    small = small.replace(C=system.C[:, heads], G=system.G[:, heads])
    return small.rescaled(1 / factors, ones) if E is None else small
