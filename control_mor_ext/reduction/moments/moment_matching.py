"""What the two kinds of moment matching share: their Krylov bases, and Gao's error bound.

Arnoldi's process spans P, M P, M^2 P, ... for an operator M and a block P. With several operators,
as for several fractional orders, each vector lies in one group of coordinates.
"""

import heapq
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, svds

from ... import limits
from ...errors import ReductionError, require_room, warn
from ...models.input import checks
from ...numerics.linalg.denoising import could_be_rounding
from ...numerics.linalg.linear_systems import LU
from ...numerics.linalg.matrices import EPS, Array, Matrix, dense, embedded, norm2, unit_columns
from ...pickling import Picklable
from ...realization.base.form import Realization
from ...realization.base.wiring import add
from ...realization.frequency.sweeps import peak_error
from ...realization.large.surrogate import Surrogate
from ...realization.poles.stability import known_stability
from ...realization.transform.arithmetic import negated
from ..framework.info import ReductionInfo
from ..framework.reducer import Ceiling, Reduced, Reducer

_HIGHEST_SEARCHED_ORDER = 200
# A vector of which less than this fraction is new depends on the others.
DEPENDENT = 1e-12
Images = Iterable[tuple[float, Array]]


class MomentReducer(Reducer):
    """A method that has a pointwise bound, and measures its peak error only for `tol`."""

    aims_at_peak = False

    def __init__(self, system: Realization, method: str, s0: float, tol: float | None) -> None:
        self._full, self._tol, self._point = system, tol, s0 or 1.0 * system.discrete
        self.name, self._two_sided = f"{method.capitalize()} moment matching", method == "lanczos"
        self.highest = system.n if tol is None else min(system.n, _HIGHEST_SEARCHED_ORDER)

    @cached_property
    def _surrogate(self) -> Surrogate:
        return Surrogate(self._full, None, None, self._tol)

    def _result(self, small: Realization, name: str, bound: Callable[[Any], Any]) -> Reduced:
        result = Reduced(small, np.inf, name, bound_at=bound)
        if self._tol is not None:
            known = self._surrogate
            rest = add(small, negated(known.kept)) if known.kept.n else small
            error = peak_error(known.system, rest, None, known.sweep) + known.error
            result = replace(result, error=error, estimate=error)
        # With a state for each signal, the value at s0 is among the moments that are matched.
        p, m = small.D.shape
        matched = Ceiling("bound_at", np.array([self._point]), np.zeros(1), np.eye(p), np.eye(m))
        ceiling = matched if small.n >= max(p, m) * len(self._full.order_groups) else None
        return replace(result, ceiling=ceiling)

    def review(self, info: ReductionInfo) -> None:
        """Also say if Arnoldi stood in."""
        if info.method != self.name:
            warn(
                f"Lanczos breaks down at order {info.order} (no model of that order matches those "
                "moments), so Arnoldi was used; another order or s0 avoids this"
            )
        super().review(info)

    def model_is_stable(self) -> bool | None:
        """A stability test, if the model is small enough for one."""
        return known_stability(self._full)


def smallest_singular_value(M: Array) -> float:
    """That of a square matrix; inf if it is empty."""
    return float(np.linalg.svd(M, compute_uv=False).min(initial=np.inf))


def factor(K: Matrix, s0: float) -> LU:
    """The LU factorisation of a model's equations at s0, unless that is a pole."""
    try:
        lu = LU(K)
        x = lu.solve(signs := np.cos(np.arange(K.shape[0])))
        if K.shape[0] == 0 or np.abs(x).max() * abs(K).max() < 0.1 / EPS:
            return lu
        # Beside a very fast mode, a slow one is judged by the rounding of its own entries.
        x = lu.solve(x / np.abs(x).max())
        size, moved, slower = (
            np.abs(one).max() for one in (x, lu.solve(signs * (abs(K) @ np.abs(x))), lu.solve(x))
        )
        if EPS * moved < 0.1 * size and not could_be_rounding(size / slower, abs(K).max()):
            return lu
    except np.linalg.LinAlgError:
        pass
    raise ReductionError(
        f"s0 = {s0:g} is a pole of the model (A - s0 E is singular), so it has no moments there; "
        "pass another s0, near the frequencies of interest"
    )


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


class KrylovBasis:
    """The space of `start`, `apply(start)`, ..., grown one vector at a time.

    Each vector is orthogonalised twice, and dropped if it depends on the earlier ones.
    """

    def __init__(self, apply: Callable[[Array], Array], start: Array) -> None:
        self._apply, self._waiting = apply, deque(unit_columns(start).T)
        self._vectors, self._images = np.empty((2, 0, len(start)))
        self.size = 0

    def grow(self, size: int) -> bool:
        """Extend the basis to `size` vectors. False if the space is smaller than that."""
        if (missing := size - len(self._vectors)) > 0:
            require_room(2 * size * self._vectors.shape[1], f"{size} vectors", "lower the order")
            room = (0, max(missing, self.size)), (0, 0)
            self._vectors, self._images = np.pad(self._vectors, room), np.pad(self._images, room)
        while self.size < size and self._waiting:
            vector, known = self._waiting.popleft(), self._vectors[: self.size]
            length = np.linalg.norm(vector)
            for _ in range(2):
                vector = vector - (known @ vector) @ known
            if np.linalg.norm(vector) > DEPENDENT * length:
                self._vectors[self.size] = vector / np.linalg.norm(vector)
                self._images[self.size] = self._apply(self._vectors[self.size])
                self._waiting.append(self._images[self.size].copy())
                self.size += 1
        return self.size >= size

    def vectors(self, count: int) -> Array:
        """The first vectors, as columns."""
        return self._vectors[:count].T

    def images(self, count: int) -> Array:
        """`apply` of the first vectors, as columns."""
        return self._images[:count].T


class GradedBasis:
    """The space of the coefficients of a series in real powers, grown from the lowest power up.

    `images(vector)` gives what follows from a vector, each with the power that it adds. Every
    vector is split among the `groups`, and each part is orthogonalised within its own.
    """

    def __init__(
        self, start: Images, images: Callable[[Array], Images], groups: list[Array]
    ) -> None:
        self._images, self._groups, self._tickets = images, groups, count()
        self._waiting: list[tuple[float, int, int, Array]] = []
        self.parts = [np.zeros((len(group), 0)) for group in groups]
        self.sequence: list[int] = []
        self._enqueue(0.0, start)

    def _enqueue(self, power: float, images: Images) -> None:
        for extra, vectors in images:
            for vector in unit_columns(vectors.reshape(len(vectors), -1)).T:
                for i, group in enumerate(self._groups):
                    heapq.heappush(
                        self._waiting, (power + extra, next(self._tickets), i, vector[group])
                    )

    def grow(self) -> bool:
        """Add one vector. False if the space is complete."""
        while self._waiting:
            power, _, i, vector = heapq.heappop(self._waiting)
            known = self.parts[i]
            for _ in range(2):
                vector = vector - known @ (known.T @ vector)
            if (length := np.linalg.norm(vector)) > DEPENDENT:
                self.parts[i] = np.column_stack([known, vector / length])
                self.sequence.append(i)
                self._enqueue(power, self._images(self.vectors_of(i)[:, -1]))
                return True
        return False

    def vectors_of(self, group: int) -> Array:
        """The vectors found in one group, in all coordinates."""
        return embedded(self.parts[group], self._groups[group], sum(map(len, self._groups)))
