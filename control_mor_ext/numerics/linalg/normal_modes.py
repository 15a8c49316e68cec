"""The lowest solutions of K x = value M x, for symmetric K and positive semidefinite M.

They are the largest of (K - shift M)^-1 M, for a shift below them all. Coordinates without mass
then follow the others statically. Lanczos' method can miss copies of a repeated value, so the
inertia of K - value M counts how many there must be.
"""

from collections.abc import Callable
from contextlib import suppress
from inspect import signature

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ... import limits
from ...errors import TooLargeError
from .linear_systems import LDL, support
from .matrices import EPS, Array, Matrix, embedded, symmetric

# A sum is zero if it is below this fraction of its terms.
NULL = 20 * EPS
# The shift as a fraction of a typical K[i, i] / M[i, i]: to find a few modes, and to find all.
_NEAR, _FAR = 1e-12, 1e-5
# A mode whose shifted inverse is below this fraction of the largest has no mass.
_MASSLESS = 1e-13
# Lanczos' method stops at this residual. The last Rayleigh-Ritz step squares it in the values.
_RESIDUAL = 1e-11
# It builds at most so many vectors beyond two for each mode, and each must have mass.
_LANCZOS_VECTORS = 21
# The count is taken this fraction below the highest value.
_BELOW = 1e-6
# Squared frequencies that agree to this fraction are one, with a space of shapes.
_REPEATED = 1e-9
_MOST_SEARCHES, _UNSHIFTING = 30, 8

# ARPACK restarts from vectors of its own. From SciPy 1.17 on they are random, unless seeded.
_SEEDED = {"rng": 0} if "rng" in signature(eigsh).parameters else {}


class NormalModes:
    """The `values` and the `shapes` found so far, from the lowest. Each shape has unit mass.

    K and M stand for their symmetric parts. `tick` is called at each solve.
    """

    def __init__(self, K: Matrix, M: Matrix, tick: Callable[[], object] = lambda: None) -> None:
        self._K, self._M, self._tick = sp.csc_array(symmetric(K)), sp.csc_array(symmetric(M)), tick
        self._massive = np.flatnonzero(support(self._M))
        self.values, self.shapes = np.zeros(0), np.zeros((K.shape[0], 0))
        self.complete = len(self._massive) == 0
        self._near: tuple[float, LDL] | None = None

    def lowest(self, count: int) -> tuple[Array, Array]:
        """So many modes, or all that there are. Those of a rigid body have the value zero."""
        while not self.complete and (len(self.values) < count or not (self.values > 0).any()):
            wanted = count if count > len(self.values) else 2 * len(self.values) + 1
            if len(self._massive) <= min(max(limits.SMALL, 4 * wanted), limits.DENSE_MODES):
                self._find_all()
                continue
            require_few_shapes(min(wanted, len(self._massive)), "modes")
            if (forces := self._low_rank(2 * wanted + _LANCZOS_VECTORS)) is None:
                self._find_lowest(wanted)
            else:
                self._find_all(forces)
        return self.values[:count], self.shapes[:, :count]

    def not_oscillating(self) -> int:
        """The number of modes of a rigid body, and of buckling."""
        self.lowest(1)
        return int((self.values <= 0).sum())

    def residual_shapes(self, forces: Array, count: int) -> Array:
        """What the modes above the lowest `count` add to the static response to some forces."""
        known = self.lowest(count)[1]
        if self.values[0] > 0:
            return _deflated(LDL(self._K), known, self._M @ known)(forces)
        shift, factors = self._near = self._near or self._shifted(_NEAR)
        solve, motions = _deflated(factors, known, self._M @ known), 0 * forces
        # The shift magnifies what one deflation leaves on a rigid body, so this is a second.
        forces = forces - self._M @ known @ (known.T @ forces)
        for _ in range(_UNSHIFTING):
            motions = solve(forces - shift * (self._M @ motions))
        return motions

    def count_below(self, value: float) -> int:
        """The number of modes below a value."""
        if value == np.inf:
            return len(self._massive)
        if self.complete or value < self.values.max(initial=-np.inf):
            return int((self.values < value).sum())
        return self._inertia(value)

    def _inertia(self, value: float) -> int:
        with suppress(np.linalg.LinAlgError):
            return len(LDL(self._K - value * self._M).negative)
        return len(LDL(self._K - (1 + _BELOW / 10) * value * self._M).negative)

    def _shifted(self, fraction: float) -> tuple[float, LDL]:
        rates = np.abs(self._K.diagonal()[self._massive] / self._M.diagonal()[self._massive])
        typical = np.median(rates[rates > 0]) if rates.any() else 1.0
        for shift in -fraction * typical * 100.0 ** np.arange(12):  # a buckled structure needs more
            with suppress(np.linalg.LinAlgError):
                if not (factors := LDL(self._K - shift * self._M)).negative.size:
                    return shift, factors
        raise np.linalg.LinAlgError("some motion has neither mass nor a positive stiffness")

    def _low_rank(self, most: int) -> Array | None:
        """F with M = F F', if that has under `most` columns. Lanczos' method then breaks down."""
        own, n = self._massive, self._K.shape[0]
        if self._M.count_nonzero() == len(own) and len(own) >= most:
            return None
        units = np.sqrt(self._M.diagonal()[own])[:, None]
        probes = np.random.default_rng(0).standard_normal((len(own), most)) / units
        forces = self._M[own][:, own] @ probes
        weights, turn = la.eigh(symmetric(probes.T @ forces))
        if (real := weights > _MASSLESS * weights[-1]).all():
            return None
        return embedded(forces @ turn[:, real] / np.sqrt(weights[real]), own, n)

    def _find_all(self, forces: Array | None = None) -> None:
        own, n = self._massive, self._K.shape[0]
        if forces is None:
            units = np.sqrt(self._M.diagonal()[own])
            weights, turn = la.eigh(self._M[own][:, own].toarray() / np.outer(units, units))
            forces = embedded(units[:, None] * turn * np.sqrt(np.maximum(weights, 0)), own, n)
        shift, factors = self._shifted(_FAR)
        inverses, turn = la.eigh(symmetric(forces.T @ (motions := factors.solve(forces))))
        kept = np.flatnonzero(inverses > _MASSLESS * inverses[-1])[::-1]
        values = shift + 1 / inverses[kept]
        values[np.abs(values) <= -max(len(own), 100) * NULL * shift] = 0
        self._take(values, motions @ turn[:, kept] / inverses[kept])
        self.complete = True

    def _find_lowest(self, count: int) -> None:
        missing = count - len(self.values)
        for _ in range(_MOST_SEARCHES):
            basis = np.hstack([self.shapes, self._next_shapes(missing)])
            values, turn = la.eigh(*(symmetric(basis.T @ (X @ basis)) for X in (self._K, self._M)))
            self._take(values[:count], basis @ turn[:, :count])
            if self.values[-1] <= 0:
                return
            margin = max(_BELOW * self.values[-1], 4 * self._rounding(self.shapes[:, -1:]).item())
            line = self.values[-1] - margin
            if (missing := self._inertia(line) - (self.values < line + margin / 2).sum()) <= 0:
                return
            missing = min(missing, count)
        raise np.linalg.LinAlgError("the modes that were found do not match their count")

    def _next_shapes(self, count: int) -> Array:
        """The lowest that are orthogonal to those already known."""
        shift, factors = self._near = self._near or self._shifted(_NEAR)
        known, n = self.shapes, len(self.shapes)
        solve = _deflated(factors, known, self._M @ known)
        inverse = LinearOperator((n, n), lambda x: (self._tick(), solve(x))[1], dtype=float)
        start = np.random.default_rng(known.shape[1]).standard_normal(n)
        try:
            found = eigsh(
                self._K, count, self._M, shift, v0=start, tol=_RESIDUAL, OPinv=inverse, **_SEEDED
            )
        except ArpackError as error:
            raise np.linalg.LinAlgError("the search for modes does not converge") from error
        values, shapes = found
        # One more step gives the coordinates without mass their static values. It would magnify
        # the rounding along a rigid body, so the known modes are taken out first.
        rigid = np.abs(values) <= self._rounding(shapes)
        if rigid.any() and not rigid.all():
            known, shapes = np.hstack([known, shapes[:, rigid]]), shapes[:, ~rigid]
            solve = _deflated(factors, known, self._M @ known)
        shapes = np.hstack([known[:, self.shapes.shape[1] :], solve(self._M @ shapes)])
        return shapes / np.sqrt(np.einsum("ij,ij->j", shapes, self._M @ shapes))

    def _rounding(self, shapes: Array) -> Array:
        return NULL * np.einsum("ij,ij->j", np.abs(shapes), abs(self._K) @ np.abs(shapes))

    def _take(self, values: Array, shapes: Array) -> None:
        # The sign of a shape is free. This one does not depend on the route or on the machine.
        sizes = np.abs(shapes)
        largest = (sizes >= 0.999 * sizes.max(axis=0)).argmax(axis=0)
        self.shapes = shapes * np.sign(shapes[largest, np.arange(len(values))])
        self.values = np.where(np.abs(values) <= self._rounding(shapes), 0.0, values)


def repeated(values: Array) -> list[Array]:
    """The indices of sorted squared frequencies, in groups of those that are one."""
    ends = np.flatnonzero(np.diff(values) > _REPEATED * values[1:]) + 1
    return np.split(np.arange(len(values)), ends)


def require_few_shapes(count: int, what: str) -> None:
    """Refuse a basis, and a dense structure on it, that would not fit in memory."""
    if count > limits.SHAPES:
        raise TooLargeError(
            f"{count} {what} are too many, since each is a dense shape (the limit is "
            f"{limits.SHAPES}); ask for a lower order or a narrower band, or keep fewer"
        )


def _deflated(factors: LDL, known: Array, inertia: Array) -> Callable[[Array], Array]:
    """The solve that leaves out some modes, whose forces of inertia are given."""

    def solve(forces: Array) -> Array:
        motion = factors.solve(forces - inertia @ (known.T @ forces))
        return motion - known @ (inertia.T @ motion)

    return solve if known.size else factors.solve
