"""Matrix Mittag-Leffler functions on a time grid, by inverting their Laplace transforms.

The poles are taken out as matrix exponentials. What remains is singular only near the negative
real axis, and one hyperbolic contour serves a whole decade of times. Nothing is diagonalised, so
a defective matrix is no special case. The cost is linear in the number of times.

Time zero comes from the expansion of C (diag(s^orders) - A)^-1 B at infinity. With
S = diag(s^-orders), that is the sum of C (S A)^i S B over i = 0, 1, ...
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import gamma

import numpy as np
import scipy.linalg as la

from ..equations.polynomial_system import CANCELS, SAME_POWER, snapped
from ..linalg.linear_systems import chunks, complex_schur, solve_shifted
from ..linalg.matrices import Array
from ..linalg.spectrum import decoupling
from ..linalg.triangular_form import schur

_MOST_TERMS = 2000
# The contour s = (1 + sin(j x - angle)) size / t, for t from a tenth of its last time to all of it.
_ANGLE, _SIZE, _STEP, _NODES = 0.55, 8.0, 0.055, 92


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


def inverse_transform(
    A: Array, B: Array, C: Array, alpha: float, beta: float, step: float, count: int
) -> Array:
    """The function with transform s^-beta C (s^alpha - A)^-1 B at 0, step, ..., for alpha <= 1.

    The result has the shape (count, outputs, inputs).
    """
    T, U = complex_schur(*schur(A))
    schur_form = T, U.conj().T @ B, C @ U
    values = np.zeros((count, len(C), B.shape[1]))
    terms = markov_terms(A, B, C, np.full(len(A), alpha), beta - 1)
    values[0] = initial_value([(-1, values[0]), *((power - beta, M) for power, M in terms)])
    first = 1
    while first < count and len(A):
        times = step * np.arange(first, min(10 * first, count))
        values[first : 10 * first] = _decade(schur_form, alpha, beta, times, step)
        first *= 10
    return values


@dataclass(frozen=True)
class _Poles:
    """The part C (sI - generator)^-1 B of a transform."""

    generator: Array
    B: Array
    C: Array

    def transform(self, s: Array) -> Array:
        return np.tensordot(self.C, solve_shifted(self.generator, s, self.B), 1)

    def at(self, times: Array, step: float) -> Array:
        if len(self.generator) == 0:
            return np.zeros(1)
        states = (la.expm(self.generator * times[0]) @ self.B)[None]
        while len(states) < len(times):
            leap = la.expm(self.generator * step * len(states))
            states = np.concatenate([states, leap @ states[: len(times) - len(states)]])
        return (self.C @ states).real


def _decade(
    system: tuple[Array, Array, Array], alpha: float, beta: float, times: Array, step: float
) -> Array:
    (T, B, C), last = system, 10 * times[0]
    x = 1j * _STEP * (np.arange(_NODES) + 0.5) - _ANGLE
    s, weights = _SIZE / last * (1 + np.sin(x)), _SIZE / last * np.cos(x) * _STEP / np.pi
    poles = _outer_poles(system, alpha, beta, last)
    whole = np.tensordot(C, solve_shifted(T, s**alpha, B), 1) * s[:, None] ** -beta
    terms = ((whole - poles.transform(s)) * weights[:, None]).transpose(1, 0, 2)
    parts = [
        np.tensordot(np.exp(np.outer(times[c], s)), terms, 1).real
        for c in chunks(len(times), _NODES)
    ]
    return np.concatenate(parts) + poles.at(times, step)


def _outer_poles(
    system: tuple[Array, Array, Array], alpha: float, beta: float, last: float
) -> _Poles:
    """The poles that the contour does not enclose by a safe distance."""
    values = np.diag(system[0])
    with np.errstate(divide="ignore"):
        by_size = np.log(np.abs(values)) / alpha + np.log(last / 0.15)
    score = np.minimum(by_size, 4 * (0.85 * np.pi - np.abs(np.angle(values)) / alpha))
    # Cutting at the widest gap keeps a cluster, such as a Jordan block, on one side.
    marks = np.sort(np.append(np.clip(score, -0.5, 0.5), [-0.5, 0.5]))
    widest = np.argmax(np.diff(marks))
    chosen = score > marks[widest : widest + 2].mean()
    (W, V, T), k = decoupling(system[0], chosen), chosen.sum()
    T, B, C = T[:k, :k], W[:, :k].T @ system[1], system[2] @ V[:, :k]
    if len(T) == 0:
        return _Poles(T, B, C)
    scale = np.abs(np.diag(T)).max()
    logarithm = (la.logm(T / scale) + np.log(scale) * np.eye(len(T))) / alpha
    residue = la.expm((1 - alpha - beta) * logarithm) @ B / alpha
    return _Poles(np.triu(la.expm(logarithm)), residue, C)
