"""Gao's error bound, for any number of inputs and outputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, svds

from .... import limits
from ....models.input import checks
from ....numerics.linalg.linear_systems import LU
from ....numerics.linalg.matrices import EPS, Array, Matrix, dense, norm2
from ....pickling import Picklable
from ....realization.base.form import Realization


@dataclass(frozen=True, eq=False)
class MomentBound(Picklable):
    """A bound on the error of the projection onto (W, V), as a function of frequency.

    With M = (A - z0 E)^-1 E and d = s^alpha - z0, the error is exactly
    (left residual)' (I - d M)^-1 (right residual). The product of the three norms is Gao's
    formula for SISO Lanczos, and holds for every other projection too.
    """

    system: Realization
    z0: float
    W: Array
    V: Array

    def __call__(self, omega: Any) -> Any:
        """The bound at frequencies in rad/s."""
        omega = checks.real_array("omega", omega)
        system, W, V = self.system, self.W, self.V
        shifted, E = system.A - self.z0 * system.mass, system.mass
        lu = LU(shifted)
        P, MV, MW = -lu.solve(system.B), lu.solve(E @ V), E.T @ lu.solve(W, transposed=True)
        T = W.T @ MV
        conditioning = norm2(
            np.abs(lu.solve(system.C.T, transposed=True)).T @ (abs(shifted) @ np.abs(P))
        )

        def at(d: complex) -> float:
            inverse = np.linalg.inv(np.eye(len(T)) - d * T)
            x, y = inverse @ (W.T @ P), inverse.T @ (system.C @ V).T
            right, left = P - (V - d * MV) @ x, system.C.T - (W - d * MW) @ y
            resolvent = _norm_of_quotient(shifted - d * E, shifted)
            terms = np.abs(system.C) @ (np.abs(V) @ np.abs(x) + np.abs(P))
            rounding = 100 * EPS * (10 * norm2(terms) + conditioning) * max(1, norm2(inverse))
            return norm2(left) * resolvent * norm2(right) + rounding

        bounds = np.empty(omega.size)
        for i, z in enumerate(system.variable(system.points(omega.ravel()))):
            try:
                bounds[i] = at(z - self.z0)
            except np.linalg.LinAlgError:  # a pole of either model
                bounds[i] = np.inf
        return bounds.reshape(omega.shape)[()]


def _norm_of_quotient(divisor: Matrix, M: Matrix) -> float:
    """The 2-norm of divisor^-1 M. For large matrices it is an iteration's value plus a tenth."""
    lu = LU(divisor)
    if M.shape[0] <= limits.QUICKLY_SPLIT:
        return norm2(lu.solve(dense(M)))
    operator = LinearOperator(
        M.shape,
        matvec=lambda x: lu.solve(M @ x),
        rmatvec=lambda y: M.T @ lu.solve(y.conj(), transposed=True).conj(),
        dtype=complex,
    )
    start = np.cos(np.arange(M.shape[0]) ** 2)
    return 1.1 * float(svds(operator, 1, tol=0.1, v0=start, return_singular_vectors=False)[0])
