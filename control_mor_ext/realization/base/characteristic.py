"""The characteristic matrix K(s) of a realization, and solves with it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import binom, factorial

from ... import limits
from ...numerics.linalg.linear_systems import LU, solve_refined, solve_stack
from ...numerics.linalg.matrices import (
    Array,
    Matrix,
    block,
    block_diagonal,
    count_nonzero,
    dense,
    identity,
    scaled,
    stored,
    zeros,
)
from ...numerics.linalg.triangular_form import TriangularForm, equations_of
from .form import Realization, remembered
from .kinematics import kinematic_pairs

# Blocks are solved in runs of about this many states, which is as fast as one by one.
_PANEL = 8


class _Panel(NamedTuple):
    """Some equations of K, in the `columns` of their own unknowns and then of those that feed.

    `late` has a flat matrix for each of the `delays`, which are indices.
    """

    equations: Array
    columns: Array
    E: Array
    A: Array
    delays: Array
    late: Array


def _combined(factors: Array, flat: Matrix, shape: tuple[int, ...]) -> Array:
    """The sum of matrices that are the rows of `flat`, for each row of `factors`."""
    return np.asarray(factors @ flat).reshape(*factors.shape[:-1], *shape)


@dataclass(frozen=True)
class Characteristic:
    """K(s) = E s^alpha - A - sum(theta_i Ad_i) and B(s) = B + sum(theta_i Bd_i).

    The unknowns are the states, followed by the w of every channel that cannot be written as a
    term Ad_i: those with feedthrough, and those that would fill a sparse matrix. With many
    delays the Ad_i are sparse, even if the system is dense.
    """

    system: Realization
    E: Matrix
    A: Matrix
    B: Array
    C: Array
    delays: Array
    Ad: list[Matrix]
    Bd: list[Array]

    def matrix(self, s: Array) -> Matrix:
        """K at a point, or (if dense) stacked at several."""
        if not self.Ad:
            K = self._derivatives(s)
            return K - self.A if self.system.sparse else np.subtract(K, self.A, out=K)
        theta = self.system.delay_factors(s, self.delays)
        if np.ndim(s) == 1 and not (self.system.mixed or sp.issparse(self.Ad[0])):
            # One product, and no temporary stacks.
            factors = np.concatenate(
                [np.array([self.system.variable(s), np.ones(len(s))]).T, theta], 1
            )
            return (factors @ self._flat_terms).reshape(len(s), *self.A.shape)
        if self.system.sparse:
            return self._derivatives(s) - self.A - sum(map(self._times, theta, self.Ad))
        return self._derivatives(s) - self.A - _combined(theta, self._flat_delayed, self.A.shape)

    @cached_property
    def _flat_terms(self) -> Array:
        terms = [self.E, -self.A, *(-Ad for Ad in self.Ad)]
        return np.reshape(terms, (len(terms), self.A.size))

    @cached_property
    def _flat_delayed(self) -> Matrix:
        """The Ad of a dense system, one in each row."""
        if self.Ad and sp.issparse(self.Ad[0]):
            return sp.csc_array(sp.vstack([Ad.reshape((1, -1)) for Ad in self.Ad]))
        return np.reshape(self.Ad, (len(self.Ad), self.A.size))

    def terms(self, s: Array) -> Array:
        """The sum of the magnitudes of the terms of a dense K at a point."""
        sizes = np.abs(self.system.delay_factors(s, self.delays))
        late = _combined(sizes, abs(self._flat_delayed), self.A.shape)
        return np.abs(self._derivatives(s)) + np.abs(self.A) + late

    @property
    def _orders(self) -> Array:
        return np.pad(self.system.orders, (0, self.E.shape[0] - self.system.n))

    def _derivatives(self, s: Array) -> Matrix:
        if not self.system.mixed:
            return self._times(self.system.variable(s), self.E)
        powers = np.asarray(s)[..., None] ** self._orders
        return (
            scaled(self.E, np.ones(len(powers)), powers)
            if powers.ndim == 1
            else self.E * powers[:, None]
        )

    def drive(self, s: Array) -> Array:
        """B at a point, or stacked at several."""
        if self._flat_drives is None:
            return self.B + np.zeros((*np.shape(s), 1, 1), np.result_type(s, float))
        theta = self.system.delay_factors(s, self.delays)
        return self.B + _combined(theta, self._flat_drives, self.B.shape)

    @cached_property
    def _flat_drives(self) -> Matrix | None:
        if not self.Bd:
            return None
        flat = np.reshape(self.Bd, (len(self.Bd), self.B.size))
        return stored(flat, sp.issparse(self.Ad[0])) if flat.any() else None

    def solve(self, s: Array) -> Array:
        """K^-1 B of a dense system, stacked at several points.

        It goes from the start of a chain to its end, so that rounding never feeds back.
        """
        drive = self.drive(s)
        if self._panels is None:
            return solve_refined(self.matrix(s), drive)
        x, theta = np.zeros(drive.shape, complex), self.system.delay_factors(s, self.delays)
        powers = (
            s[:, None] ** self._orders if self.system.mixed else self.system.variable(s)[:, None]
        )
        powers = np.broadcast_to(powers, x.shape[:2])
        for equations, columns, E, A, delays, late in self._panels:
            K = E * powers[:, None, columns] - A
            K, size = (
                K - _combined(theta[:, delays], late, A.shape) if len(delays) else K,
                len(equations),
            )
            known = K[:, :, size:] @ x[:, columns[size:]]
            x[:, columns[:size]] = solve_stack(K[:, :, :size], drive[:, equations] - known)
        return x

    @cached_property
    def _panels(self) -> list[_Panel] | None:
        """Runs of whole blocks, in the order in which they can be solved; None for one block."""
        if self.A.all():
            return None
        late = np.asarray(abs(self._flat_delayed).sum(axis=0)).reshape(self.A.shape)
        pattern = (self.E != 0) | (self.A != 0) | (late != 0)
        rows = equations_of(pattern)
        if (form := TriangularForm.of(pattern[rows], rows)).count < 2:
            return None
        order, panels = form.upper_order, []
        for own in form.panels(_PANEL)[::-1]:
            equations, later = rows[order[own]], order[own.stop :]
            columns = np.append(order[own], later[pattern[np.ix_(equations, later)].any(axis=0)])
            at, flat = np.ix_(equations, columns), np.add.outer(equations * len(rows), columns)
            delayed = dense(self._flat_delayed[:, flat.ravel()])
            used = np.flatnonzero(delayed.any(axis=1))
            panels.append(_Panel(equations, columns, self.E[at], self.A[at], used, delayed[used]))
        return panels

    @staticmethod
    def _times(factor: Array, M: Matrix) -> Matrix:
        return M * np.asarray(factor).item() if np.ndim(factor) == 0 else factor[:, None, None] * M


@remembered
def characteristic(system: Realization) -> Characteristic:
    """The matrices of K(s) and B(s)."""
    if system.k == 0 and not system.sparse:
        return Characteristic(
            system, system.mass, system.A, system.B, system.C, system.delays, [], []
        )
    inner, sparse, n = system.state_channels(), system.sparse, system.n
    if sparse:
        inner &= count_nonzero(system.F, 0) * count_nonzero(system.G, 1) <= 1000
    border = system.only_channels(np.flatnonzero(~inner))
    k, delays = border.k, np.unique(system.delays)
    thin = sparse or (len(delays) > 4 and len(delays) * (n + k) ** 2 > limits.DELAYED_ENTRIES)
    sources, Ad, Bd = block([[border.G, border.H]], thin), [], []
    for delay in delays:
        own, rows = np.flatnonzero(inner & (system.delays == delay)), 1.0 * (border.delays == delay)
        late = scaled(sources, rows, np.ones(n + k))
        early = block([[system.F[:, own] @ system.G[own], zeros(n, k, thin)]], thin)
        Ad.append(block([[early], [late]], thin))
        Bd.append(np.vstack([np.zeros_like(system.B), rows[:, None] * border.J]))
    E = block_diagonal([system.mass, zeros(k, k, sparse)], sparse)
    A = block([[system.A, border.F], [zeros(k, n, sparse), -identity(k, sparse)]], sparse)
    B, C = np.vstack([system.B, 0 * border.J]), np.hstack([system.C, border.L])
    return Characteristic(system, E, stored(A, sparse), B, C, delays, Ad, Bd)


class Resolvent:
    """One factorisation of K(s). Raises LinAlgError if s is a pole."""

    def __init__(self, system: Realization, s: complex) -> None:
        self._form = characteristic(system)
        on_real_axis = s.imag == 0 and (s.real >= 0 or not system.fractional)
        self._s = np.asarray(s.real if on_real_axis else s)
        self._lu = LU(self._form.matrix(self._s), kinematic_pairs(system))
        self._right = self._lu.solve(self._form.drive(self._s))

    def value(self) -> Array:
        """G(s)."""
        return self._form.C @ self._right + self._form.system.D

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """The response of the states to terms in their equations, or the dual of that."""
        padded = np.pad(right, ((0, len(self._form.B) - len(right)), (0, 0)))
        return self._lu.solve(padded, transposed)[: len(right)]

    def right(self) -> Array:
        """The response of the states to the inputs."""
        return self._right[: self._form.system.n]

    def left(self) -> Array:
        """The transposed response of the outputs to the state equations."""
        return self._lu.solve(self._form.C.T, transposed=True)[: self._form.system.n]


def taylor_series(system: Realization, count: int) -> Array:
    """The first coefficients of G in powers of s, or of z - 1. The orders must be whole."""
    form, j = characteristic(system), np.arange(count)[:, None]
    theta = (-form.delays) ** j / factorial(j)
    if system.discrete:
        theta = (-1.0) ** j * binom(form.delays + j - 1, j)
    lu, states = LU(form.matrix(np.asarray(1.0 * system.discrete))), list[Array]()
    for power in range(count):
        right = form.B * (power == 0) + sum(map(np.multiply, theta[power], form.Bd))
        right = right - form.E @ states[-1] if states else right
        for earlier, x in enumerate(states):
            right = right + sum(
                c * (Ad @ x) for c, Ad in zip(theta[power - earlier], form.Ad, strict=True)
            )
        states.append(lu.solve(right))
    return np.array([form.C @ x + system.D * (power == 0) for power, x in enumerate(states)])
