"""The equations M q'' + D q' + K q = B u, y = C q + Cv q' + Ca q''."""

from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...numerics.linalg.linear_systems import (
    LU,
    chunks,
    is_definite,
    on_its_support,
    solve_stack,
    support,
)
from ...numerics.linalg.matrices import (
    Array,
    Matrix,
    block,
    block_diagonal,
    dense,
    embedded,
    identity,
    is_symmetric,
    symmetric,
    zeros,
)
from ...numerics.linalg.normal_modes import NULL
from ...pickling import Picklable
from ..base.form import Realization
from ..base.kinematics import kinematic_pairs, with_plain_kinematics

# A matrix is symmetric if its skew part is below this fraction of it.
SYMMETRIC = 1e-13
# A skew part below this fraction is the rounding of an export.
_EXPORTED = 1e-9
# A mass that magnifies an acceleration's weights by more than this is singular but for rounding.
_SINGULAR = 1e10


@dataclass(frozen=True, eq=False)
class Structure(Picklable):
    """M, D and K are dense or sparse. The other matrices are dense."""

    M: Matrix
    D: Matrix
    K: Matrix
    B: Array
    C: Array
    Cv: Array
    Ca: Array

    @classmethod
    def of(cls, system: Realization) -> "Structure | None":
        """That of a system whose states are positions and velocities, without its feedthrough."""
        if system.k or system.fractional or system.discrete:
            return None
        system = with_plain_kinematics(system.stored(sparse=True))
        pairs = kinematic_pairs(system)
        if pairs is None or 2 * len(pairs[0]) < system.n or system.B[pairs[0]].any():
            return None
        return cls.among(system, *pairs)

    @classmethod
    def among(cls, system: Realization, q: Array, v: Array) -> "Structure":
        """That of the positions q and the velocities v of a sparse system, by themselves."""
        A, E = sp.csr_array(system.A), sp.csr_array(system.mass)
        speeds = E.diagonal()[q] / A[q][:, v].diagonal()
        M, D = (X[v][:, v] @ sp.diags_array(speeds) for X in (E, -A))
        matrices = map(sp.csc_array, (M, D + E[v][:, q], -A[v][:, q]))
        C, Cv = system.C[:, q], system.C[:, v] * speeds
        return cls(*matrices, system.B[v], C, Cv, 0 * C)  # type: ignore[call-arg, arg-type]

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {field.name: state[field.name] for field in fields(self)}

    @property
    def n(self) -> int:
        """The number of coordinates."""
        return self.M.shape[0]

    @property
    def is_undamped(self) -> bool:
        """Whether D is zero."""
        return not support(self.D).any()

    @property
    def is_lossless(self) -> bool:
        """Whether D is zero or skew, as gyroscopic terms are."""
        return bool(abs(symmetric(self.D)).max() <= SYMMETRIC * abs(self.D).max())

    @property
    def whirls(self) -> bool:
        """Whether gyroscopic or circulatory terms move its natural frequencies."""
        return not (self.is_symmetric(_EXPORTED) and is_symmetric(self.D, _EXPORTED))

    @property
    def has_multipliers(self) -> bool:
        """Whether some coordinates have neither mass nor damping, and no positive stiffness."""
        own = np.flatnonzero(~(support(self.M) | support(self.D)))
        return bool(own.size) and not is_definite(symmetric(sp.csr_array(self.K)[own][:, own]))

    def is_symmetric(self, fraction: float = SYMMETRIC) -> bool:
        """Whether M and K are, to a fraction of their size."""
        return is_symmetric(self.M, fraction) and is_symmetric(self.K, fraction)

    def dual(self) -> "Structure":
        """That of the transposed matrices, with the same signals."""
        return replace(self, M=self.M.T, D=self.D.T, K=self.K.T)

    @cached_property
    def sensed(self) -> Realization:
        """The system with the outputs C q, Cv q and Ca q, in turn."""
        C = np.vstack([self.C, self.Cv, self.Ca])
        return replace(self, C=C, Cv=0 * C, Ca=0 * C).first_order()

    def with_signals(self, outputs: Array, inputs: Array) -> "Structure":
        """The structure between two static gains."""
        C, Cv, Ca = (outputs @ X for X in (self.C, self.Cv, self.Ca))
        return replace(self, B=self.B @ inputs, C=C, Cv=Cv, Ca=Ca)

    def first_order(self) -> Realization:
        """The sparse system with the states (q, q'), and accelerations that no mass gives."""
        n, p = self.n, len(self.C)
        A = block([[zeros(n, n, True), identity(n, True)], [-self.K, -self.D]], sparse=True)
        E, B = block_diagonal([identity(n, True), self.M], True), np.vstack([0 * self.B, self.B])
        if (W := self._weights_on_forces()) is not None:
            C = np.hstack([self.C - (self.K.T @ W).T, self.Cv - (self.D.T @ W).T])
            return Realization.of(A, B, C, W.T @ self.B, E)
        E = block([[E, zeros(2 * n, p)], [np.hstack([0 * self.Ca, self.Ca]), zeros(p, p)]], True)
        A, C = block_diagonal([A, np.eye(p)], True), np.hstack([self.C, self.Cv, np.eye(p)])
        return Realization.of(A, np.pad(B, ((0, p), (0, 0))), C, zeros(p, B.shape[1]), E)

    def _weights_on_forces(self) -> Array | None:
        """W with Ca = W' M, if there is one."""
        if not self.Ca.any():
            return self.Ca.T
        own = support(self.M)
        with suppress(np.linalg.LinAlgError):
            W = LU(on_its_support(self.M)).solve(self.Ca.T[own], transposed=True)
            W = embedded(W, np.flatnonzero(own), self.n)
            growth = (abs(self.M).T @ np.abs(W)).max() / np.abs(self.Ca).max()
            if growth < _SINGULAR and not (self.Ca[:, ~own].any() or support(self.M.T)[~own].any()):
                return W
        return None

    def project(self, V: Array, rigid: Array | None = None) -> "Structure":
        """The dense structure with q = V times its coordinates.

        The columns of `rigid` are rigid-body motions in those, which rounding must not tie down.
        """
        M, D, K = (_congruent(X, V) for X in (self.M, self.D, self.K))
        if rigid is not None and rigid.size:
            motions, free = V @ rigid, np.eye(len(M)) - rigid @ np.linalg.pinv(rigid)
            terms = (abs(self.D) @ np.abs(motions)).max(axis=0)
            undamped = (np.abs(self.D @ motions).max(axis=0) <= 100 * NULL * terms).all()
            K, D = _congruent(K, free), _congruent(D, free) if undamped else D
        return Structure(M, D, K, V.T @ self.B, self.C @ V, self.Cv @ V, self.Ca @ V)

    def outputs(self, s: Array) -> Array:
        """C + s Cv + s^2 Ca, stacked at several points."""
        s = s[:, None, None]
        return self.C + s * (self.Cv + s * self.Ca)

    def solve(self, s: Array, forces: Array, transposed: bool = False) -> Array:
        """The motions of a small structure at several points, each with its own forces."""
        terms, motions = self._terms.mT if transposed else self._terms, []
        forces = np.broadcast_to(forces, (len(s), *forces.shape[-2:]))
        for part in chunks(len(s), self.n**2) or [slice(0)]:
            matrices = np.tensordot(s[part, None] ** [2, 1, 0], terms, 1)
            motions.append(solve_stack(matrices, forces[part]))
        return np.concatenate(motions)

    @cached_property
    def _terms(self) -> Array:
        return np.array([dense(X) for X in (self.M, self.D, self.K)])


def _congruent(X: Matrix, V: Array) -> Array:
    small = V.T @ (X @ V)
    return symmetric(small) if is_symmetric(X, SYMMETRIC) else small
