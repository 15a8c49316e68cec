"""The transfer function C K(s)^-1 B(s) + D, at one point or many."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la
from scipy.special import binom, factorial

from ..numerics.linalg.linear_systems import LU, chunks, complex_schur, solve_shifted, solve_stack
from ..numerics.linalg.matrices import (
    EPS,
    Array,
    Matrix,
    block,
    block_diagonal,
    count_nonzero,
    gains,
    identity,
    scaled,
    stored,
    zeros,
)
from ..numerics.linalg.threads import one_thread_pool
from ..numerics.linalg.triangular_form import TriangularForm, equations_of
from .form import DENSE_LIMIT, Realization, remembered
from .lifting import unlifted
from .second_order import kinematic_pairs
from .simplify import has_invertible_mass, simplified, well_scaled

# Below these sizes a solve for each point beats factoring the model once.
_FEW_STATES, _FEW_POINTS = 24, 16
_SMALL_SPARSE = 60
# Above this size, a sweep is searched for poles only within this fraction of an eigenvalue.
_CHECKED_STATES, _NEAR = 30, 1e-3
# Blocks are solved in runs of about this many states, which is as fast as one by one.
_PANEL = 8
# In a sweep, gains below this share of the largest need only the accuracy of that size.
_SWEEP_FLOOR = 1e-3
# The sweep by a Schur form is trusted if it matches direct solves to this share. Where solves are
# cheap it must do better, or it would hide the rounding of a reduction that uses the same form.
_SCHUR_AGREES, _SMALL_SCHUR_AGREES, CHEAP_SOLVES = 1e-9, 1e-11, 100
# It is repeated by a solve where a value is below this share of the states that it sums.
_LOST_IN_STATES = 1e-9
# The same for the paths through the delays, whose terms are themselves less exact.
_LOST_IN_DELAYS = 1e-4


@dataclass(frozen=True)
class Characteristic:
    """K(s) = E s^alpha - A - sum(theta_i Ad_i) and B(s) = B + sum(theta_i Bd_i).

    The unknowns are the states, followed by the w of every channel that cannot be written as a
    term Ad_i: those with feedthrough, and those that would fill a sparse matrix.
    """

    real: Realization
    E: Matrix
    A: Matrix
    B: Array
    C: Array
    lags: Array
    Ad: list[Matrix]
    Bd: list[Array]

    def matrix(self, s: Array) -> Matrix:
        """K at a point, or (if dense) stacked at several."""
        K = self._derivatives(s) - self.A
        return K - self._sum(self.real.delay_factors(s, self.lags), self.Ad) if self.Ad else K

    def terms(self, s: Array) -> Array:
        """The sum of the magnitudes of the terms of a dense K at a point."""
        sizes = np.abs(self.real.delay_factors(s, self.lags))
        late = self._sum(sizes, [np.abs(Ad) for Ad in self.Ad])
        return np.abs(self._derivatives(s)) + np.abs(self.A) + late

    def slope(self, s: Array) -> Matrix:
        """dK/ds of a dense continuous system, stacked at several points."""
        late = self._sum(self.lags * self.real.delay_factors(s, self.lags), self.Ad)
        if not self.real.fractional:
            return self.E + late
        return self._derivatives(s) * self._orders / s[:, None, None] + late

    @property
    def _orders(self) -> Array:
        return np.pad(self.real.orders, (0, self.E.shape[0] - self.real.n))

    def _derivatives(self, s: Array) -> Matrix:
        if not self.real.mixed:
            return self._times(self.real.variable(s), self.E)
        powers = np.asarray(s)[..., None] ** self._orders
        return (
            scaled(self.E, np.ones(len(powers)), powers)
            if powers.ndim == 1
            else self.E * powers[:, None]
        )

    def drive(self, s: Array) -> Array:
        """B at a point, or stacked at several."""
        steady = self._times(np.ones_like(s), self.B)
        if not any(Bd.any() for Bd in self.Bd):
            return steady
        return steady + self._sum(self.real.delay_factors(s, self.lags), self.Bd)

    def solve(self, s: Array) -> Array:
        """K^-1 B of a dense system, stacked at several points.

        It goes from the start of a chain to its end, so that rounding never feeds back.
        """
        (rows, unknowns, panels), drive = self._panels, self.drive(s)
        if panels is None:
            return solve_stack(self.matrix(s), drive)
        x, theta = np.zeros(drive.shape, complex), self.real.delay_factors(s, self.lags)
        powers = s[:, None] ** self._orders if self.real.mixed else self.real.variable(s)[:, None]
        powers = np.broadcast_to(powers, x.shape[:2])
        for own in panels:
            equations, later = rows[own], unknowns[own.stop :]
            feeding = later[self._pattern[np.ix_(equations, later)].any(axis=0)]
            columns = np.append(unknowns[own], feeding)
            at, size = np.ix_(equations, columns), len(equations)
            K = self.E[at] * powers[:, None, columns] - self.A[at]
            K = K - self._sum(theta, [Ad[at] for Ad in self.Ad])
            known = K[:, :, size:] @ x[:, feeding]
            x[:, unknowns[own]] = solve_stack(K[:, :, :size], drive[:, equations] - known)
        return x

    @cached_property
    def _pattern(self) -> Array:
        return np.logical_or.reduce([M != 0 for M in (self.E, self.A, *self.Ad)])

    @cached_property
    def _panels(self) -> tuple[Array, Array, list[slice] | None]:
        """The equations and unknowns in upper triangular order, and runs of whole blocks in it."""
        rows = equations_of(self._pattern)
        form = TriangularForm.of(self._pattern[rows], rows)
        order = form.upper_order
        return rows[order], order, form.panels(_PANEL)[::-1] if form.count > 1 else None

    def _sum(self, factors: Array, terms: list[Matrix]) -> Matrix:
        return sum(self._times(factors[..., i], M) for i, M in enumerate(terms))

    @staticmethod
    def _times(factor: Array, M: Matrix) -> Matrix:
        return M * np.asarray(factor).item() if np.ndim(factor) == 0 else factor[:, None, None] * M


@remembered
def characteristic(real: Realization) -> Characteristic:
    """The matrices of K(s) and B(s)."""
    inner, sparse, n = real.state_channels(), real.sparse, real.n
    if sparse:
        inner &= count_nonzero(real.F, 0) * count_nonzero(real.G, 1) <= 1000
    border = real.only_channels(np.flatnonzero(~inner))
    k, lags = border.k, np.unique(real.lags)
    Ad, Bd = [], []
    for lag in lags:
        own, rows = np.flatnonzero(inner & (real.lags == lag)), 1.0 * (border.lags == lag)
        late = scaled(block([[border.G, border.H]], sparse), rows, np.ones(n + k))
        early = block([[real.F[:, own] @ real.G[own], zeros(n, k, sparse)]], sparse)
        Ad.append(block([[early], [late]], sparse))
        Bd.append(np.vstack([np.zeros_like(real.B), rows[:, None] * border.J]))
    E = block_diagonal([real.mass, zeros(k, k, sparse)], sparse)
    A = block([[real.A, border.F], [zeros(k, n, sparse), -identity(k, sparse)]], sparse)
    B, C = np.pad(real.B, ((0, k), (0, 0))), np.hstack([real.C, border.L])
    return Characteristic(real, E, stored(A, sparse), B, C, lags, Ad, Bd)


class Resolvent:
    """One factorisation of K(s). Raises LinAlgError if s is a pole."""

    def __init__(self, real: Realization, s: complex) -> None:
        self._form = characteristic(real)
        on_real_axis = s.imag == 0 and (s.real >= 0 or not real.fractional)
        self._s = np.asarray(s.real if on_real_axis else s)
        self._lu = LU(self._form.matrix(self._s), kinematic_pairs(real))
        self._right = self._lu.solve(self._form.drive(self._s))

    def value(self) -> Array:
        """G(s)."""
        return self._form.C @ self._right + self._form.real.D

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """The response of the states to terms in their equations, or the dual of that."""
        padded = np.pad(right, ((0, len(self._form.B) - len(right)), (0, 0)))
        return self._lu.solve(padded, transposed)[: len(right)]

    def right(self) -> Array:
        """The response of the states to the inputs."""
        return self._right[: self._form.real.n]

    def left(self) -> Array:
        """The transposed response of the outputs to the state equations."""
        return self._lu.solve(self._form.C.T, transposed=True)[: self._form.real.n]


def evaluate(real: Realization, s: Array, floor: float = 0.0) -> Array:
    """G at the points s, stacked along the first axis. It is not finite at a pole.

    Values below `floor` times the largest need only be as accurate as one of that size.
    """
    real, s = unlifted(real), np.asarray(s, complex)
    with np.errstate(all="ignore"), one_thread_pool():
        if real.sparse and real.n > _SMALL_SPARSE:
            values = [_evaluate_sparse(well_scaled(real), point) for point in s]
            return np.array(values, complex).reshape(len(s), *real.D.shape)
        real = _dense(real)
        if real.n > _FEW_STATES and len(s) > _FEW_POINTS and _triangular(real) is not None:
            return _evaluate_triangular(real, s, floor)
        return _evaluate_dense(real, s)


def response(real: Realization, omega: Array) -> Array:
    """G at the frequencies omega, stacked along the first axis."""
    return evaluate(real, real.points(omega), floor=_SWEEP_FLOOR)


def rounding_at(real: Realization, s: complex) -> tuple[Array, Array]:
    """For each entry of a dense G(s): the size of the parts that it sums, and its sensitivity.

    Rounding the entries of K changes G by EPS times the second.
    """
    form, point = characteristic(well_scaled(_dense(real))), np.asarray(s, complex)
    K, B = form.matrix(point)[None], form.drive(point)
    x, y = np.abs(solve_stack(K, B[None])[0]), np.abs(solve_stack(K.mT, form.C.T[None])[0]).T
    return np.abs(form.C) @ x + y @ np.abs(B) + np.abs(real.D), y @ form.terms(point) @ x


def may_be_poles(real: Realization, s: Array) -> Array:
    """A mask of the points that are worth the solve of `nearly_singular`."""
    if real.n <= _CHECKED_STATES or len(s) <= _FEW_POINTS:
        return np.ones(len(s), bool)
    # A mode that cancels passes no signal to the delays either, so it is one of A.
    real = _dense(real)
    forms = _triangular(real)
    modes = np.diag(forms[1].A) if forms else _pencil_eigenvalues(real)
    points = s if real.mixed else real.variable(s)
    return np.abs(points[:, None] - modes).min(axis=1, initial=np.inf) <= _NEAR * np.abs(points)


@remembered
def _pencil_eigenvalues(real: Realization) -> Array:
    with np.errstate(all="ignore"):
        values = la.eigvals(real.A, real.E)
    return np.asarray(values[np.isfinite(values)])


def nearly_singular(real: Realization, s: Array) -> Array:
    """A mask of the points at which the K of a dense system has lost half its digits."""
    form = characteristic(well_scaled(_dense(real)))
    probe, growth = np.cos(np.arange(len(form.A)) ** 2)[:, None], np.zeros(len(s))
    with np.errstate(all="ignore"):
        for part in chunks(len(s), form.A.size):
            x = solve_stack(
                K := form.matrix(s[part]), np.broadcast_to(probe, (len(K), *probe.shape))
            )
            growth[part] = np.abs(x).max(axis=(1, 2), initial=0)
        return ~(growth * np.abs(form.A).max(initial=0) < EPS**-0.5)


def dc_gain(real: Realization) -> Array:
    """G at zero frequency."""
    return response(real, np.zeros(1))[0].real


def taylor_series(real: Realization, count: int) -> Array:
    """The first coefficients of G in powers of s, or of z - 1. The orders must be whole."""
    form, j = characteristic(real), np.arange(count)[:, None]
    theta = (-form.lags) ** j / factorial(j)
    if real.discrete:
        theta = (-1.0) ** j * binom(form.lags + j - 1, j)
    lu, states = LU(form.matrix(np.asarray(1.0 * real.discrete))), list[Array]()
    for power in range(count):
        right = form.B * (power == 0) + sum(map(np.multiply, theta[power], form.Bd))
        right = right - form.E @ states[-1] if states else right
        for earlier, x in enumerate(states):
            right = right + sum(
                c * (Ad @ x) for c, Ad in zip(theta[power - earlier], form.Ad, strict=True)
            )
        states.append(lu.solve(right))
    return np.array([form.C @ x + real.D * (power == 0) for power, x in enumerate(states)])


@remembered
def _dense(real: Realization) -> Realization:
    return real.stored(sparse=False) if real.sparse else real


def _evaluate_sparse(real: Realization, s: complex) -> Array:
    try:
        return Resolvent(real, s).value()
    except np.linalg.LinAlgError:
        return np.full(real.D.shape, np.nan)


def _evaluate_dense(real: Realization, s: Array) -> Array:
    form = characteristic(well_scaled(real))
    values = np.empty((len(s), *real.D.shape), complex)
    for part in chunks(len(s), form.A.size):
        values[part] = form.C @ form.solve(s[part]) + real.D
    return values


@remembered
def _triangular(real: Realization) -> tuple[Realization, Realization] | None:
    """The simplified system and its opened Schur form, if the delays are of low enough rank."""
    if real.n > DENSE_LIMIT or not has_invertible_mass(real):
        return None
    if real.k and np.bincount(real.blocks.labels[: real.n]).max() <= _FEW_STATES:
        return None  # its blocks are as fast, and closing all their delays at once would mix them
    simple = simplified(real, "a frequency sweep")[0]
    main = max(simple.order_groups, key=len)
    if simple.k + simple.n - len(main) > simple.n / 4:
        return None
    opened = _opened_but_for(simple, main)
    T, U = complex_schur(opened.A)
    return simple, opened.but(A=T, B=U.conj().T @ opened.B, C=opened.C @ U)


def _opened_but_for(real: Realization, main: Array) -> Realization:
    """The opened system, in which the states outside `main` are cut open too, as last channels."""
    opened, others = real.opened(), np.setdiff1d(np.arange(real.n), main)
    if len(others) == 0:
        return opened
    A, B, C = opened.A, opened.B, opened.C
    D = np.block([[opened.D, C[:, others]], [B[others], A[np.ix_(others, others)]]])
    B, C = (
        np.hstack([B[main], A[np.ix_(main, others)]]),
        np.vstack([C[:, main], A[np.ix_(others, main)]]),
    )
    return Realization.of(A[np.ix_(main, main)], B, C, D, alpha=float(real.orders[main[0]]))


def _evaluate_triangular(real: Realization, s: Array, floor: float) -> Array:
    forms = _triangular(real)
    assert forms is not None
    simple, opened = forms
    p, m = real.D.shape
    values, sizes = np.empty((len(s), p, m), complex), np.empty(len(s))
    for part in chunks(len(s), opened.B.size + opened.D.size):
        X = solve_shifted(opened.A, opened.variable(s[part]), opened.B)
        M = np.tensordot(opened.C, X, 1).transpose(1, 0, 2) + opened.D
        integrators = s[part, None] ** -simple.orders[simple.orders != opened.power]
        theta = np.hstack([real.delay_factors(s[part], simple.lags), integrators])[:, :, None]
        w = solve_stack(np.eye(theta.shape[1]) - theta * M[:, p:, m:], theta * M[:, p:, :m])
        values[part] = M[:, :p, :m] + M[:, :p, m:] @ w
        through_states = np.abs(opened.C[:p]).max() * np.abs(X[:, :, :m]).max(axis=(0, 2))
        through_delays = (np.abs(M[:, :p, m:]) @ np.abs(w)).max(axis=(1, 2))
        sizes[part] = np.maximum(_LOST_IN_STATES * through_states, _LOST_IN_DELAYS * through_delays)
    # Near an eigenvalue of A, and far down a roll-off, this route subtracts large numbers.
    found = np.abs(values).max(axis=(1, 2))
    small = floor * found[np.isfinite(found) & (found >= sizes)].max(initial=0)
    doubtful = ~(np.maximum(found, small) >= sizes) | ~np.isfinite(sizes)
    # A Schur form blurs the slow modes of a very stiff model, which a few direct solves reveal.
    trusted = np.flatnonzero(~doubtful)
    ranked = trusted[np.argsort(np.abs(s[trusted] - real.discrete))]
    probes = ranked[[0, len(ranked) // 2, -1]] if len(ranked) else ranked
    exact = _evaluate_dense(real, s[probes])
    share = _SMALL_SCHUR_AGREES if real.n <= CHEAP_SOLVES else _SCHUR_AGREES
    if not (gains(values[probes] - exact) <= share * np.maximum(gains(exact), small)).all():
        doubtful[:] = True
    if doubtful.any():
        values[doubtful] = _evaluate_dense(real, s[doubtful])
    return values
