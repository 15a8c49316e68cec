"""The projection of a large model without its E, which is slow to sweep, and the way back."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ...numerics.equations.pencil import solve_constrained
from ...numerics.linalg.equilibration import is_invertible, solve_equilibrated
from ...numerics.linalg.matrices import (
    Array,
    block_diagonal,
    cancelling_product,
    embedded,
    is_positive_definite,
    is_symmetric,
    symmetric,
)
from ..base.form import Map, Realization
from ..standard.simplify import without_fast_modes

# A projected E is symmetric if its skew part is below this fraction of it.
_SYMMETRIC = 1e-12
# The coefficient of a derivative is rounding below this fraction of the terms that it sums.
_CANCELLED = 1e-9


@dataclass(frozen=True)
class Explicit:
    """A model `system`, with the states of another as `turn` x + `passed` u."""

    system: Realization
    turn: Array
    passed: Array

    def with_static_supports(self) -> "Explicit":
        """The same with its very fast states at their steady state, which keeps sweeps short."""
        system, p = self.system, len(self.system.D)
        C, D = np.vstack([system.C, self.turn]), np.vstack([system.D, self.passed])
        seen = system.replace(C=C, D=D, L=np.pad(system.L, ((0, len(self.turn)), (0, 0))))
        slow = without_fast_modes(seen, np.inf)
        return Explicit(slow.with_outputs(np.eye(p, len(C))), slow.C[p:], slow.D[p:])


@dataclass(frozen=True)
class Projection:
    """The small model, and the way between its states and those of the large one."""

    _small: Explicit
    _spread: Map
    _units: Array
    _through: Array
    derivative = 0.0  # `system` holds any that there is

    @property
    def system(self) -> Realization:
        """The small model."""
        return self._small.system

    def lifted(self, x: Array, u: Array) -> Array:
        """The model's own states, as columns, for those of `system` and the first inputs."""
        whole = self._spread(self._small.turn @ x + self._small.passed[:, : len(u)] @ u)
        whole += self._through @ u
        whole *= self._units[:, None]
        return whole


def explicit(small: Realization, constrained: bool, with_states: bool) -> Explicit:
    """A dense model without E, if it can be. One that is `constrained` may have algebraic states.

    E stays only for the derivatives of signals that the outputs, or if asked the states, follow.
    """
    same = np.eye(small.n)
    moving = small.mass.any(axis=0) | small.mass.any(axis=1) | (not constrained)
    E, unchanged = small.mass[np.ix_(moving, moving)], Explicit(small, same, 0 * small.B)
    if small.E is None or small.mixed or not is_invertible(E):
        return unchanged
    W, V = (
        np.hstack([embedded(M, np.flatnonzero(moving), small.n), same[:, ~moving]])
        for M in _inverse_halves(E)
    )
    unit = small.project(W, V, biorthogonal=True)
    if moving.all():
        return Explicit(unit, V, 0 * unit.B)
    free = _unconstrained(unit, len(E), with_states)
    return Explicit(free.system, V @ free.turn, V @ free.passed) if free else unchanged


def by_modes(small: Realization, count: int) -> tuple[Realization, Array]:
    """A projection whose first states are `count` positions and their velocities, in their modes.

    Also the matrix that gives the old states. While one state mixes soft and stiff shapes, the
    rounding of the stiff ones blurs the eigenvalues, and every sweep needs direct solves.
    """
    q, v, same = slice(count), slice(count, 2 * count), np.eye(small.n)
    M, K = small.mass[v, v], -small.A[v, q]
    heavy = np.ix_(*[M.any(axis=0) | M.any(axis=1)] * 2)
    if not (is_symmetric(M, _SYMMETRIC) and M.any() and is_positive_definite(M[heavy])):
        return small, same
    shapes, W, V = np.eye(count), same.copy(), same.copy()
    shapes[heavy] = la.eigh(symmetric(K[heavy]), M[heavy])[1]
    V[q, q] = V[v, v] = W[v, v] = shapes
    W[q, q] = np.linalg.inv(small.mass[q, q] @ shapes).T
    return small.project(W, V), V


def _inverse_halves(E: Array) -> tuple[Array, Array]:
    """W and V with W' E V = I. They are equal for a mass matrix, which keeps the energy."""
    same = np.eye(len(E))
    if not (is_symmetric(E, _SYMMETRIC) and is_positive_definite(E)):
        return solve_equilibrated(E, same).T, same
    turn = la.solve_triangular(np.linalg.cholesky(E), same, lower=True).T if len(E) else same
    return turn, turn


def _unconstrained(unit: Realization, n: int, with_states: bool) -> Explicit | None:
    """The motion that constraints allow, where E is I for n states and then 0."""
    delay_free, inputs = unit.delay_free_part(), unit.B.shape[1]
    p, m = delay_free.D.shape
    traced = np.eye(unit.n, unit.n if unit.origin else 0)
    if (solved := solve_constrained(delay_free.A, np.hstack([delay_free.B, traced]), n)) is None:
        return None
    B, V, P = solved.B[:, :m], solved.V, solved.P[:, :, :m]
    seen = cancelling_product(delay_free.C, P, _CANCELLED)
    origin = unit.origin_through(solved.B[:, m:].T, V)
    free = Realization.of(
        solved.A, B, delay_free.C @ V, delay_free.D + seen[0], alpha=unit.alpha, origin=origin
    )
    terms = np.concatenate([seen, P * with_states], axis=1)
    terms[0, :p] = terms[0, p:, :inputs] = 0  # these need no state
    E, drive, reads = _differentiators(terms)
    if len(E):
        E, A = block_diagonal([np.eye(free.n), E]), block_diagonal([free.A, np.eye(len(E))])
        C, V = np.hstack([free.C, reads[:p]]), np.hstack([V, reads[p:]])
        free = Realization.of(A, np.vstack([B, drive]), C, free.D, E, alpha=unit.alpha)
    return Explicit(unit.with_delay_free_part(free), V, P[0, :, :inputs])


def _differentiators(P: Array) -> tuple[Array, Array, Array]:
    """E, B and C, with A = I, of the sum of P[i] s^i. Each input has a chain of its derivatives."""
    needed = np.logical_or.accumulate(np.any(P[::-1], axis=1))[::-1]
    inputs, powers = np.nonzero(needed.T)
    E = np.eye(len(powers), k=-1) * (powers > 0)[:, None]
    return E, -np.eye(P.shape[2])[inputs] * (powers == 0)[:, None], P[powers, :, inputs].T
