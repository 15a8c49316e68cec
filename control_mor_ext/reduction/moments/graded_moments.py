"""Moment matching for several fractional orders, and for delays beside a fractional order."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.input import checks
from ...numerics.linalg.linear_systems import LU
from ...numerics.linalg.matrices import EPS, Array, gains
from ...pickling import Picklable
from ...realization.base.characteristic import characteristic
from ...realization.base.form import Realization
from ...realization.frequency.evaluation import evaluate
from ...realization.standard.scaling import well_scaled
from ...realization.standard.simplify import has_invertible_mass, with_fewest_channels, without_mass
from ..framework.reducer import Reduced
from .moment_matching import GradedBasis, Images, MomentReducer, factor, smallest_singular_value

# The overlap of the bases is inverted to give A, so it needs some digits to spare.
_BREAKDOWN = 1e-10


class GradedMoments(MomentReducer):
    """Project the states of each order onto their part of the leading coefficients of the series.

    Round s0 = 0 a derivative adds its order to the power of a coefficient, and a delay adds one.
    Round any other point everything adds one.
    """

    def __init__(self, system: Realization, method: str, s0: float, tol: float | None) -> None:
        super().__init__(system, method, s0, tol)
        self._even, self._s0 = well_scaled(system), np.asarray(s0)
        self._form = characteristic(self._even)
        self._lu = factor(self._form.matrix(self._s0), s0)
        self._right, self._left = (
            self._basis(self._lu, transposed) for transposed in (False, True)
        )

    def _basis(self, lu: LU, transposed: bool) -> GradedBasis:
        form, system = self._form, self._even
        n, spare = system.n, form.A.shape[0] - system.n
        E, late = (form.E.T if transposed else form.E), [M.T if transposed else M for M in form.Ad]

        def solved(power: float, right: Array) -> list[tuple[float, Array]]:
            """The states of a solution, and what its channels lead to in their turn."""
            x = lu.solve(right.reshape(len(right), -1), transposed)
            found = [(power, x[:n])]
            for Ad in late if spare else ():
                echo = Ad @ np.vstack([0 * x[:n], x[n:]])
                found.append((power + 1, lu.solve(echo, transposed)[:n]))
            return found

        def images(vector: Array) -> Images:
            order = 1.0 if self._s0 else float(system.orders[np.abs(vector).argmax()])
            whole = np.pad(vector, (0, spare))
            terms = [(order, E @ whole), *((1.0, Ad @ whole) for Ad in late)]
            return [image for term in terms for image in solved(*term)]

        ends = (
            [(0.0, form.C.T)]
            if transposed
            else [(0.0, form.drive(self._s0)), *((1.0, B) for B in form.Bd)]
        )
        return GradedBasis(
            [image for end in ends for image in solved(*end)], images, system.order_groups
        )

    def expect(self, order: int) -> None:
        """Grow the right basis. If it stops growing, it spans an exact model."""
        while len(self._right.sequence) < min(order, self.highest):
            if not self._right.grow():
                self.highest = len(self._right.sequence)

    def reduce(self, order: int) -> Reduced:
        """The projection, two-sided if the left space has as many states of each order."""
        self.expect(order)
        counts = np.bincount(self._right.sequence[:order], minlength=len(self._right.parts))
        V = W = _leading(self._right, counts)
        name = "Arnoldi moment matching" if self._two_sided else self.name
        if self._two_sided:
            left = self._left_basis(counts)
            if smallest_singular_value(left.T @ V) > _BREAKDOWN:
                W, name = left, self.name
        small = self._even.project(W, V)
        small = with_fewest_channels(
            without_mass(small)[0] if has_invertible_mass(small) else small
        )
        return self._result(small, name, PointwiseError(self._full, small))

    def _left_basis(self, counts: Array) -> Array:
        """Where the left space of an order has run out, that order's right vectors stand in."""
        left = self._left
        while any(part.shape[1] < count for part, count in zip(left.parts, counts, strict=True)):
            if len(left.sequence) > 10 * counts.sum() or not left.grow():
                break
        sources = (
            left if part.shape[1] >= count else self._right
            for part, count in zip(left.parts, counts, strict=True)
        )
        return np.hstack([source.vectors_of(i)[:, : counts[i]] for i, source in enumerate(sources)])


def _leading(basis: GradedBasis, counts: Array) -> Array:
    return np.hstack([basis.vectors_of(i)[:, :count] for i, count in enumerate(counts)])


@dataclass(frozen=True, eq=False)
class PointwiseError(Picklable):
    """The error itself, plus rounding. Like Gao's bound, it costs an LU a frequency."""

    full: Realization
    small: Realization

    def __call__(self, omega: Any) -> Any:
        """The bound at frequencies in rad/s."""
        omega = checks.real_array("omega", omega)
        exact, found = (evaluate(system, 1j * omega.ravel()) for system in (self.full, self.small))
        with np.errstate(invalid="ignore"):
            return (gains(exact - found) + 1e6 * EPS * gains(exact)).reshape(omega.shape)[()]
