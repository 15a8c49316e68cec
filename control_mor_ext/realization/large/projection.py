"""The projection of a large model without its E, which is slow to sweep, and the way back."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ...numerics.linalg.equilibration import is_invertible, solve_equilibrated
from ...numerics.linalg.matrices import Array, is_positive_definite, norm2
from ...numerics.linalg.pencil import split_scaled_pencil
from ..form import Realization
from ..origin import Map

# A projected E is symmetric if its skew part is below this share of it.
_SYMMETRIC = 1e-12
# Two directions are at right angles if their cosine is below this.
_PERPENDICULAR = 1e-9


@dataclass(frozen=True)
class Explicit:
    """A model `real`, with the states x of another as `turn` z + `passed` u.

    That is not `whole` if x also follows derivatives of the input, or delayed signals.
    """

    real: Realization
    turn: Array
    passed: Array
    whole: bool = True

    @classmethod
    def unchanged(cls, real: Realization) -> "Explicit":
        """The model as it is."""
        return cls(real, np.eye(real.n), np.zeros_like(real.B))


@dataclass(frozen=True)
class Projection:
    """The small model, and the way between its states and those of the large one."""

    _small: Explicit
    _spread: Map
    _units: Array
    _through: Array

    @property
    def real(self) -> Realization:
        """The small model."""
        return self._small.real

    def lifted(self, x: Array, u: Array) -> Array:
        """The model's own states, as columns, for those of `real` and the first inputs."""
        whole = self._spread(self._small.turn @ x + self._small.passed[:, : len(u)] @ u)
        whole += self._through @ u
        whole *= self._units[:, None]
        return whole


def explicit(small: Realization, multipliers: int) -> Explicit:
    """A dense model without E, if it can be. Its last states are the multipliers of constraints."""
    n = small.n - multipliers
    if small.E is None or small.mixed or not is_invertible(small.E[:n, :n]):
        return Explicit.unchanged(small)
    W, V = (la.block_diag(M, np.eye(multipliers)) for M in _inverse_halves(small.E[:n, :n]))
    unit = small.project(W, V, biorthogonal=True)
    if not multipliers:
        return Explicit(unit, V, np.zeros_like(unit.B))
    if (free := _unconstrained(unit, n)) is None:
        return Explicit.unchanged(small)
    return Explicit(free.real, V @ free.turn, V @ free.passed, free.whole)


def _inverse_halves(E: Array) -> tuple[Array, Array]:
    """W and V with W' E V = I. They are equal for a mass matrix, which keeps the energy."""
    same = np.eye(len(E))
    skew = np.abs(E - E.T).max(initial=0) > _SYMMETRIC * np.abs(E).max(initial=0)
    if skew or not is_positive_definite(E):
        return solve_equilibrated(E, same).T, same
    turn = la.solve_triangular(np.linalg.cholesky(E), same, lower=True).T if len(E) else same
    return turn, turn


def _unconstrained(unit: Realization, n: int) -> Explicit | None:
    """The motion that constraints allow, where E is I for n states and then 0; None if improper.

    Equilibration would magnify the rounding that a projection leaves in place of zeros.
    """
    opened, (rows, columns) = unit.opened(), _natural_units(unit.A, n)
    p, m = opened.D.shape
    A, B, C, (constant, *higher) = split_scaled_pencil(
        np.diag(1.0 * (np.arange(unit.n) < n)),
        rows[:, None] * opened.A * columns,
        np.hstack([rows[:, None] * opened.B, np.diag(rows)]),
        np.vstack([opened.C * columns, np.diag(columns)]),
        _PERPENDICULAR,
    )
    if any(term[:p, :m].any() for term in higher):
        return None
    D, origin = opened.D + constant[:p, :m], unit.origin_through(B[:, m:].T, C[p:])
    real = unit.reclosed(Realization.of(A, B[:, :m], C[:p], D, alpha=unit.alpha, origin=origin))
    passed, late = np.split(constant[p:, :m], [unit.B.shape[1]], axis=1)
    whole = not (late.any() or any(term[p:, :m].any() for term in higher))
    return Explicit(real, C[p:], passed, whole)


def _natural_units(A: Array, n: int) -> tuple[Array, Array]:
    """Row and column factors that balance the first n states, and make each constraint as large."""
    inner, (d, _) = la.matrix_balance(A[:n, :n], permute=False, separate=True)
    size = norm2(inner) or 1.0
    normals, forces = np.linalg.norm(A[n:, :n] * d, axis=1), np.linalg.norm(A[:n, n:].T / d, axis=1)
    rows, columns = (size / np.where(length > 0, length, 1) for length in (normals, forces))
    return np.append(1 / d, rows), np.append(d, columns)
