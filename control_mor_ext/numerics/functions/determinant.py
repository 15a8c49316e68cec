"""The characteristic function of a system, with its slope and its rounding.

    f(s) = det [ E s^orders - A      -F        ]        Theta = diag(exp(-s delays))
               [   -Theta G      I - Theta H   ]

Its rounding is that of the entries, each weighted by its cofactor. So it does not depend on the
units of the states.

With many states and few channels, one Schur form of A serves all points:

    f(s) = det(sI - A) det(I - Theta M(s)),    M(s) = G (sI - A)^-1 F + H

Without delays it is det(diag(s^orders) - A), for any real orders. Those are taken in terms of
log s. Then no power overflows however small an order is, and the principal sheet is the strip
-pi < Im log s <= pi.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.linalg as la

from ... import limits
from ...errors import UnsupportedError
from ..linalg.equilibration import equilibrate, is_invertible
from ..linalg.linear_systems import chunks, complex_schur, solve_shifted, solve_stack
from ..linalg.matrices import EPS, Array, scaled
from ..linalg.triangular_form import TriangularForm, schur
from .approximants import pade, pade_orders
from .root_search import Values, from_guesses, merged

# A point within this many roundings of a root is on it.
_SAME_POINT = 1e3
# Delayed terms with a smaller effect on log f cannot make f oscillate.
_WEAK_RIPPLE = 0.2
# The matrices F Theta G lose their rank to rounding where a delay's gain is above exp of this.
_LARGEST_GROWTH = 20.0
# The Schur form serves where its rounding is below this fraction of f.
_QUIET = 1e-3

# K, the sizes of its terms, the part of each delay in trace(X' K), and the log of a factor of f.
_Assembled: TypeAlias = tuple[Array, Array, Callable[[Array], Array], Array | float]
# Roots are sought between 1e-100 and 1e100, and corners between 1e-30 and 1e30.
_ROOT_RANGE, _CORNER_RANGE = 230.0, 69.0
_WINDOW = 4.0
# Rounding moves a double root on the negative real axis about this far round the origin.
_ON_THE_CUT = 1e-6
# Where A is singular, a power of s below this fraction of it only meets its rounding.
_LOST = 1e-12
# A second difference of the logarithm below this is rounding, not a corner.
_STRAIGHT = 1e-6


def _in_batches(batch: Callable[..., Values], arguments: Sequence[Array], entries: int) -> Values:
    parts = chunks(len(arguments[0]), entries) or [slice(0)]
    found = [batch(*(M[part] for M in arguments)) for part in parts]
    return Values(*map(np.concatenate, zip(*found, strict=True))) if found[1:] else found[0]


@dataclass(frozen=True, eq=False)
class Determinant:
    """The function f, from dense matrices. E may be singular."""

    E: Array
    A: Array
    F: Array
    G: Array
    H: Array
    delays: Array
    orders: Array

    def at(self, s: Array) -> Values:
        """The values at points s, for integer orders."""
        ones = np.ones((len(s), len(self.A)))
        return self._values(s, s, np.ones(len(s)), s[:, None] * ones, ones, 0 * ones)

    def at_log(self, x: Array) -> Values:
        """The same in x = log s, in which f has no branch cut and cannot overflow."""
        s = np.exp(x) if len(self.delays) else 0 * x
        return self._of_exponents(x, s, s)

    def at_log_z(self, x: Array) -> Values:
        """The same for a discrete system, in x = log z. The delays count samples."""
        return self._of_exponents(x, x, np.ones(len(x)))

    def _of_exponents(self, x: Array, s: Array, ds: Array) -> Values:
        exponents = x[:, None] * self.orders
        removed = np.maximum(exponents.real, 0)
        powers = np.exp(exponents - removed)
        return self._values(x, s, ds, powers, powers * self.orders, removed)

    def _values(self, x: Array, s: Array, ds: Array, *columns: Array) -> Values:
        """`columns` are s^orders, its derivative, and the log of a factor taken out of both."""
        (n, k), arguments = self.F.shape, (s, ds, *columns)
        with np.errstate(all="ignore"):
            if len(x) > limits.FEW_POINTS and self._suits_schur_form:
                found = _in_batches(self._by_schur_form, arguments, 4 * n * (k + 1))
                loud = ~(found.noise < _QUIET)
                exact = _in_batches(self._batch, [M[loud] for M in arguments], 4 * (n + k) ** 2)
                for values, better in zip(found, exact, strict=True):
                    values[loud] = better
            else:
                found = _in_batches(self._batch, arguments, 4 * (n + k) ** 2)
            noise = found.noise + _SAME_POINT * EPS * np.abs(x * found.slope)
        return found._replace(noise=np.where(np.isfinite(found.log + noise), noise, np.inf))

    @cached_property
    def _suits_schur_form(self) -> bool:
        n, k = self.F.shape
        standard = np.array_equal(self.E, np.eye(n)) and (self.orders == self.orders[:1]).all()
        return bool(standard and n > limits.SOLVED_POINTWISE and 0 < k <= n / 4)

    @cached_property
    def _schur_form(self) -> tuple[Array, Array, Array]:
        """T, F with a probe for its rounding as one more column, and G."""
        T, U = complex_schur(*schur(self.A))
        probe = np.exp(1j * np.arange(len(T)) ** 2.0)
        return T, np.column_stack([U.conj().T @ self.F, probe]), self.G @ U

    def _by_schur_form(
        self, s: Array, ds: Array, powers: Array, rates: Array, removed: Array
    ) -> Values:
        (T, F, G), k = self._schur_form, len(self.delays)
        variable, rate = (M[:, 0] * np.exp(removed[:, 0]) for M in (powers, rates))
        X = solve_shifted(T, variable, F).transpose(1, 0, 2)
        Y = solve_shifted(T.T[::-1, ::-1].copy(), variable, G.T[::-1])[::-1].transpose(1, 2, 0)
        theta, seen = np.exp(-np.outer(s, self.delays))[:, :, None], G @ X
        M = seen[:, :, :k] + self.H
        sign, size = np.linalg.slogdet(closed := np.eye(k) - theta * M)
        back = solve_stack(closed, theta * np.eye(k))
        effects = np.einsum("pij,pji->pi", M, back) @ (self.delays[:, None] == self._distinct)
        gaps = variable[:, None] - np.diag(T)
        slope = rate * ((1 / gaps).sum(axis=1) + np.einsum("pij,pji->p", back, Y @ X[:, :, :k]))
        # The probe's response, with the loop open and closed, is about the norm of each resolvent.
        responses = X[:, :, k:], X[:, :, :k] @ (back @ seen[:, :, k:])
        growth = sum(np.linalg.norm(one, axis=(1, 2)) for one in responses)
        terms = np.abs(G) @ np.abs(X[:, :, :k]) + np.abs(self.H)
        noise = (np.linalg.norm(T) + np.abs(variable)) * growth
        noise = 100 * EPS * (noise + np.einsum("pij,pji->p", np.abs(back), terms))
        log = np.log(gaps).sum(axis=1) + size + 1j * np.angle(sign)
        return self._with_delays(log, slope, noise, effects, ds)

    def _batch(self, s: Array, ds: Array, powers: Array, rates: Array, removed: Array) -> Values:
        far_left = -s.real.min(initial=0) * self.delays.max(initial=0) > _LARGEST_GROWTH
        assemble = self._bordered if far_left or self._prefers_border else self._condensed
        shrink, n = np.exp(-removed)[:, None, :], len(self.A)
        K, terms, delayed, log = assemble(s, self.E * powers[:, None, :], shrink)
        sign, size = np.linalg.slogdet(K)
        cofactors = solve_stack(K, np.eye(K.shape[1])[None]).mT
        effects = delayed(cofactors)
        slope = (np.einsum("pij,ij->pj", cofactors[:, :n, :n], self.E) * rates).sum(axis=1)
        # The second term is what the factorisation has lost, where that is more than it should.
        noise = 4 * EPS * np.einsum("pij,pij->p", np.abs(cofactors), terms)
        noise += 4 * np.abs(np.einsum("pij,pij->p", cofactors, K) - K.shape[1])
        log = log + size + removed.sum(axis=1) + 1j * np.angle(sign)
        return self._with_delays(log, slope, noise, effects, ds)

    def _with_delays(
        self, log: Array, slope: Array, noise: Array, effects: Array, ds: Array
    ) -> Values:
        """The values, given the part of each distinct delay in log f and the slope without them."""
        through_delays = effects @ self._distinct * ds
        # No term of f turns faster than all delays together, however large the parts of its slope.
        slowest, fastest = (delays.sum() * np.abs(ds) for delays in (self._distinct, self.delays))
        ripple = np.clip(np.abs(through_delays) / 3, slowest, fastest)
        step = np.where(np.abs(effects).sum(axis=1) < _WEAK_RIPPLE, np.inf, np.pi / 4 / ripple)
        return Values(log, slope + through_delays, noise, step)

    @cached_property
    def _distinct(self) -> Array:
        return np.unique(self.delays)

    @cached_property
    def _prefers_border(self) -> bool:
        many = (
            len(self._distinct) > 8 and len(self._distinct) * self.A.size > limits.DELAYED_ENTRIES
        )
        return bool(self.H.any()) or len(self.delays) == 0 or many

    @cached_property
    def _delayed_matrices(self) -> tuple[Array, Array]:
        """For each distinct delay F G as one row, and the sizes of the terms that it sums."""
        groups = [self.delays == delay for delay in self._distinct]
        F, G = self.F, self.G
        return (
            np.array([(F[:, own] @ G[own]).ravel() for own in groups]),
            np.array([(np.abs(F[:, own]) @ np.abs(G[own])).ravel() for own in groups]),
        )

    def _condensed(self, s: Array, derivatives: Array, shrink: Array) -> _Assembled:
        theta, (Ad, sizes) = np.exp(-np.outer(s, self._distinct)), self._delayed_matrices
        K = derivatives - (self.A + (theta @ Ad).reshape(derivatives.shape)) * shrink
        late = (np.abs(theta) @ sizes).reshape(K.shape)
        terms = np.abs(derivatives) + (np.abs(self.A) + late) * shrink
        return K, terms, lambda X: theta * ((X * shrink).reshape(len(s), self.A.size) @ Ad.T), 0.0

    def _bordered(self, s: Array, derivatives: Array, shrink: Array) -> _Assembled:
        n, k, exponents = len(self.A), len(self.delays), -np.outer(s, self.delays)
        removed = np.maximum(exponents.real, 0)
        own, late = (np.zeros((len(s), n + k, n + k), complex) for _ in range(2))
        own[:, :n, :n] = derivatives
        own[:, range(n, n + k), range(n, n + k)] = np.exp(-removed)
        late[:] = np.block([[self.A, self.F], [self.G, self.H]])
        late[:, :, :n] *= shrink
        late[:, n:] *= np.exp(exponents - removed)[:, :, None]

        def delayed(X: Array) -> Array:
            return (X[:, n:] * late[:, n:]).sum(axis=2) @ (self.delays[:, None] == self._distinct)

        return own - late, np.abs(own) + np.abs(late), delayed, removed.sum(axis=1)


def log_determinant(A: Array, orders: Array, logs: Array) -> Array:
    """Its logarithm at s = exp(logs), on any branch. A may be a stack, with a matrix a point."""
    values = np.empty(len(logs), complex)
    for part in chunks(len(logs), len(orders) ** 2):
        exponents = logs[part, None] * orders
        growth = np.maximum(exponents.real, 0)
        K = np.exp(exponents - growth)[..., None] * np.eye(len(orders))
        sign, size = np.linalg.slogdet(
            K - np.exp(-growth)[..., None] * (A[part] if A.ndim > 2 else A)
        )
        values[part] = size + growth.sum(axis=1) + 1j * np.angle(sign)
    return values


def root_range(A: Array, orders: Array) -> tuple[float, float]:
    """The values of log abs(s) below which A dominates, and above which the powers do."""
    sums = np.abs(A).sum(axis=1)
    high = (np.log(sums[sums > 0]) / orders[sums > 0]).max(initial=-np.inf)
    if is_invertible(A, rcond=_LOST):
        return float((-np.log(np.abs(np.linalg.inv(A)).sum(axis=0)) / orders).min()), float(high)
    return (float(np.log(_LOST * sums.max()) / orders.max()), float(high)) if A.any() else (0, 0)


def corners(A: Array, orders: Array) -> Array:
    """The lowest and the highest frequency at which the Bode plot of the determinant bends."""
    low, high = np.clip(np.add(root_range(A, orders), [-3, 3]), -_CORNER_RANGE, _CORNER_RANGE)
    x = np.arange(low, high + 2, 0.7)
    with np.errstate(all="ignore"):  # halfway to the axis, where no resonance is sharp
        bends = np.abs(np.diff(log_determinant(A, orders, x + 0.25j * np.pi).real, 2))
    bends = np.nan_to_num(bends, posinf=0)
    bent = x[1:-1][bends > max(0.1 * min(bends.max(), 0.1), _STRAIGHT)]
    return np.exp(bent[[0, -1]]) if len(bent) else bent


def on_principal_sheet(values: Array, order: float) -> Array:
    """The s with s^order in `values` and -pi < arg s <= pi."""
    if order == 1:
        return values
    with np.errstate(divide="ignore"):
        logs = np.log(values[values != 0])[:, None] + 2j * np.pi * np.array([-1, 0, 1])
    return np.append(principal_logs(logs.ravel() / order)[1], values[values == 0])


def principal_logs(logs: Array) -> tuple[Array, Array]:
    """A mask of the values of log s that lie on the principal sheet, and their s."""
    logs = logs[kept := np.abs(logs.imag - _ON_THE_CUT) < np.pi]
    with np.errstate(over="ignore", invalid="ignore"):
        roots = np.exp(logs)
    return kept, np.where(np.abs(logs.imag - np.pi) <= _ON_THE_CUT, roots.real, roots)


def principal_roots(A: Array, orders: Array) -> Array:
    """All roots on the principal sheet. One at zero is listed for each zero eigenvalue of A."""
    found = [np.zeros(0, complex)]
    for own in sorted(TriangularForm.of(A != 0).members, key=min):
        block, powers = A[np.ix_(own, own)], orders[own]
        found.append(
            _mixed_roots(block, powers)
            if np.ptp(powers)
            else on_principal_sheet(np.linalg.eigvals(block) + 0j, powers[0])
        )
    return np.concatenate(found)


def _mixed_roots(A: Array, orders: Array) -> Array:
    """In log s each power is a delay, so Pade approximants give guesses, a window at a time."""
    sizes = pade_orders(orders, np.hypot(np.pi, _WINDOW / 2)).astype(int)
    if sizes.sum() + len(A) > limits.EIGENPROBLEM / 2:  # it is complex
        raise UnsupportedError(
            f"the roots of {len(A)} coupled states of different orders would take too long; use "
            "mor.is_stable, or reduce the model first"
        )
    a, b, c, d = (la.block_diag(*part) for part in zip(*map(pade, orders, sizes), strict=True))
    low, high = np.clip(root_range(A, orders), -_ROOT_RANGE, _ROOT_RANGE)
    mass, guesses = np.diag(np.append(np.ones(len(a)), np.zeros(len(A)))), [np.zeros(0)]
    for centre in np.arange(low + 0.437 * _WINDOW, high + 0.51 * _WINDOW, _WINDOW):
        powers = np.diag(np.exp(orders * centre))
        even = equilibrate(powers + np.abs(A))
        near, own = scaled(A, *even), scaled(powers, *even)
        with np.errstate(all="ignore"):
            found = la.eigvals(np.block([[a, b], [near @ c, near @ d - own]]), mass)
        inside = (np.abs(found.real) <= _WINDOW / 2) & (np.abs(found.imag) < np.pi + 0.05)
        guesses.append(centre + found[inside])
    function = Determinant(np.eye(len(A)), A, A[:, :0], A[:0], A[:0, :0], orders[:0], orders).at_log
    logs = merged(function, from_guesses(function, np.concatenate(guesses) + 0j, 0.3)).values
    values = np.abs(np.linalg.eigvals(A))
    at_zero = 0 if is_invertible(A, rcond=_LOST) else max((values <= _LOST * values.max()).sum(), 1)
    return np.append(principal_logs(logs)[1], np.zeros(at_zero))
