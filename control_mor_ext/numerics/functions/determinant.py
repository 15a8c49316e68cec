"""The characteristic function of a system with delays, with its slope and its rounding.

    f(s) = det [ E s^orders - A      -F        ]        Theta = diag(exp(-s delays))
               [   -Theta G      I - Theta H   ]

Its rounding is that of the entries, each weighted by its cofactor. So it does not depend on the
units of the states.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ..linalg.linear_systems import chunks, solve_stack
from ..linalg.matrices import EPS, Array
from .winding import Values

# A point within this many roundings of a root is on it.
_SAME_POINT = 1e3
# Delayed terms with a smaller effect on log f cannot make f oscillate.
_WEAK_RIPPLE = 0.2
# The matrices F Theta G lose their rank to rounding where a delay's gain is above exp of this.
_LARGEST_GROWTH = 20.0

# K, the sizes of its terms, the part of each delay in trace(X' K), and the log of a factor of f.
_Assembled: TypeAlias = tuple[Array, Array, Callable[[Array], Array], Array | float]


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
        size = len(self.A) + len(self.delays)
        with np.errstate(all="ignore"):
            parts = [
                self._batch(s[part], ds[part], *(M[part] for M in columns))
                for part in chunks(len(x), 4 * size**2) or [slice(0)]
            ]
            log, slope, noise, step = map(np.concatenate, zip(*parts, strict=True))
            noise = noise + _SAME_POINT * EPS * np.abs(x * slope)
        return Values(log, slope, np.where(np.isfinite(log + noise), noise, np.inf), step)

    def _batch(self, s: Array, ds: Array, powers: Array, rates: Array, removed: Array) -> Values:
        far_left = -s.real.min(initial=0) * self.delays.max(initial=0) > _LARGEST_GROWTH
        assemble = self._bordered if far_left or self._prefers_border else self._condensed
        shrink, n = np.exp(-removed)[:, None, :], len(self.A)
        K, terms, delayed, log = assemble(s, self.E * powers[:, None, :], shrink)
        sign, size = np.linalg.slogdet(K)
        cofactors = solve_stack(K, np.broadcast_to(np.eye(K.shape[1]), K.shape)).mT
        effects = delayed(cofactors)
        through_delays = effects @ self._distinct * ds
        slope = (np.einsum("pij,ij->pj", cofactors[:, :n, :n], self.E) * rates).sum(axis=1)
        # The second term is what the factorisation has lost, where that is more than it should.
        noise = 4 * EPS * np.einsum("pij,pij->p", np.abs(cofactors), terms)
        noise += 4 * np.abs(np.einsum("pij,pij->p", cofactors, K) - K.shape[1])
        # No term of f turns faster than all delays together, however large the parts of its slope.
        slowest, fastest = (delays.sum() * np.abs(ds) for delays in (self._distinct, self.delays))
        ripple = np.clip(np.abs(through_delays) / 3, slowest, fastest)
        step = np.where(np.abs(effects).sum(axis=1) < _WEAK_RIPPLE, np.inf, np.pi / 4 / ripple)
        log = log + size + removed.sum(axis=1) + 1j * np.angle(sign)
        return Values(log, slope + through_delays, noise, step)

    @cached_property
    def _distinct(self) -> Array:
        return np.unique(self.delays)

    @cached_property
    def _prefers_border(self) -> bool:
        return bool(self.H.any()) or len(self.delays) == 0

    @cached_property
    def _delayed_matrices(self) -> tuple[Array, Array]:
        """For each distinct delay F G, and the sizes of the terms that it sums."""
        groups = [self.delays == delay for delay in self._distinct]
        F, G = self.F, self.G
        return (
            np.array([F[:, own] @ G[own] for own in groups]),
            np.array([np.abs(F[:, own]) @ np.abs(G[own]) for own in groups]),
        )

    def _condensed(self, s: Array, derivatives: Array, shrink: Array) -> _Assembled:
        theta, (Ad, sizes) = np.exp(-np.outer(s, self._distinct)), self._delayed_matrices
        K = derivatives - (self.A + np.tensordot(theta, Ad, 1)) * shrink
        late = np.tensordot(np.abs(theta), sizes, 1)
        terms = np.abs(derivatives) + (np.abs(self.A) + late) * shrink
        return K, terms, lambda X: theta * np.tensordot(X * shrink, Ad, ((1, 2), (1, 2))), 0.0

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
