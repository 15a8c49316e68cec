"""The algebraic equations of a descriptor model of index one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...numerics.linalg.linear_systems import LU
from ...numerics.linalg.matrices import Array, count_nonzero, embedded
from ..base.form import Realization

# Equations that magnify the inputs by more than this are singular but for rounding.
_SINGULAR = 1e10


@dataclass(frozen=True)
class Algebraic:
    """The `rows` and `columns` in which E is zero, and the factors of A there."""

    system: Realization
    rows: Array
    columns: Array
    lu: LU

    @classmethod
    def of(cls, system: Realization) -> "Algebraic | None":
        """Those of a model; None if it has none, or if its index is two or more."""
        if system.E is None:
            return None
        rows, columns = (np.flatnonzero(count_nonzero(system.E, axis) == 0) for axis in (1, 0))
        if len(rows) != len(columns) or len(rows) == 0:
            return None
        try:
            found = cls(system, rows, columns, LU(system.A[rows][:, columns]))
        except np.linalg.LinAlgError:
            return None
        growth = np.abs(found.passed).max(initial=0) * abs(system.A).max()
        return found if growth <= _SINGULAR * np.abs(system.B).max(initial=0) else None

    @cached_property
    def passed(self) -> Array:
        """What the inputs add to the states at once."""
        return self._states(self.system.B)

    @property
    def differential(self) -> tuple[Array, Array]:
        """The other equations, and the other states."""
        everything = np.arange(self.system.n)
        return np.setdiff1d(everything, self.rows), np.setdiff1d(everything, self.columns)

    @property
    def is_separable(self) -> bool:
        """Whether the algebraic states follow from the others, with no delay or order between."""
        system = self.system
        late = count_nonzero(system.F, 1)[self.rows], count_nonzero(system.G, 0)[self.columns]
        return not (system.mixed or late[0].any() or late[1].any())

    def _states(self, terms: Array) -> Array:
        return embedded(-self.lu.solve(terms[self.rows]), self.columns, self.system.n)

    def _duals(self, terms: Array) -> Array:
        return embedded(-self.lu.solve(terms[self.columns], True), self.rows, self.system.n)

    def without_feedthrough(self) -> Realization:
        """The model with what passes straight through moved into D, where it costs no states."""
        system, right, left = self.system, self.passed, self._duals(self.system.C.T)
        moved = system.replace(B=system.B + system.A @ right, D=system.D + system.C @ right)
        moved = moved.replace(J=system.J + system.G @ right, L=system.L + (system.F.T @ left).T)
        return moved.replace(C=system.C + (system.A.T @ left).T)

    def extended(self, basis: Array) -> tuple[Array, Array]:
        """W and V for a basis of the other states, such that the algebraic equations hold."""
        W, V = (embedded(basis, own, self.system.n) for own in self.differential)
        return W + self._duals(self.system.A.T @ W), V + self._states(self.system.A @ V)
