"""Balancing of a structure by the velocity blocks of its Gramians (Meyer and Srinivasan 1996).

With Z = M s^2 + D s + K, the shapes X = Z^-1 B and Y = Z^-T C' are summed over a frequency grid:

    P = sum(w X X*) = S S',    Q = sum(w Y Y*) = R R',    R'M S = U diag(hsv) V'.

One basis must serve on both sides, so it is the best of S V, R U and a mix of the two. That loses
accuracy where the inputs and the outputs favour different shapes. A minimax search wins it back.

Its slopes come from x = (V'ZV)^-1 V'B and y = C V (V'ZV)^-1. A change dV of the shapes moves the
reduced response by (C - y V'Z) dV x + y dV' (B - Z V x).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ... import limits
from ...numerics.equations.balancing import tail_bounds
from ...numerics.functions.quadrature import trapezoid_weights
from ...numerics.linalg.matrices import (
    Array,
    block_diagonal,
    dense,
    gains,
    independent_columns,
    new_directions,
)
from ...numerics.optimisation.minimax import Search
from ...realization.poles.stability import surely_stable
from ...realization.structures.modal_coordinates import Shaped, in_modal_coordinates
from ...realization.structures.structure import Structure
from ..framework.reducer import Reduced
from .reference import OfModes, Reference, Sampled, StructuralError, motion_factor
from .shape_reducer import Options, ShapeReducer

# A singular value below this fraction of the largest is no coordinate.
_ROUNDING = 1e-14
# A resonance that is left out has twice its singular value as its peak. While the error is above
# this multiple of that value, the search is repeated from other starts, up to so many in all.
_GOOD_ENOUGH, _SEARCHES = 2.5, 3
# The search has about so many unknowns. It takes at most so many steps at each power of the norm.
_UNKNOWNS, _STEPS, _POWERS = 400, 12, (2, 8, 64)


def tilted(P: Array) -> Array:
    """The basis [I; P]."""
    return np.vstack([np.eye(P.shape[1]), P])


@dataclass(frozen=True)
class ShapeFit:
    """The first `count` coordinates of `wide` are tilted towards its others, to fit `values`.

    The first `kept` of them stay as they are.
    """

    wide: Structure
    count: int
    kept: int
    omega: Array
    values: Array

    @cached_property
    def _free(self) -> tuple[Array, Array]:
        rows, columns = np.indices((self.wide.n - self.count, self.count - self.kept))
        return rows.ravel(), columns.ravel() + self.kept

    @property
    def entries(self) -> tuple[Array, ...]:
        """Those of the two terms of each unknown."""
        rows, columns = self._free
        others = self.wide.n - self.count
        return np.array([rows, others + columns]), np.array([columns, self.count + rows])

    def errors(self, P: Array) -> Array:
        """The reduced response, less the values."""
        small, s = self.wide.project(tilted(P)), 1j * self.omega
        return small.outputs(s) @ small.solve(s, small.B) - self.values

    def sensitivities(self, P: Array, points: Array) -> tuple[Array, Array]:
        """The factors of both terms, side by side."""
        wide, V, s = self.wide, tilted(P), 1j * self.omega[points]
        small, others = wide.project(V), slice(self.count, None)
        x, y = small.solve(s, small.B), small.solve(s, small.outputs(s).mT, transposed=True).mT
        terms = list(
            zip(
                (s[:, None, None] ** power for power in (2, 1, 0)),
                (wide.M, wide.D, wide.K),
                strict=True,
            )
        )
        unseen = wide.outputs(s)[:, :, others] - sum(
            c * (y @ (V.T @ X[:, others])) for c, X in terms
        )
        undriven = wide.B[others] - sum(c * (X[others] @ V @ x) for c, X in terms)
        return np.concatenate([unseen, y], axis=2), np.concatenate([x, undriven], axis=1)

    def moved(self, P: Array, step: Array) -> Array:
        """P after a step."""
        moved = P.copy()
        moved[self._free] += step
        return moved

    def constraints(self, P: Array) -> Array:
        """There are none."""
        return np.zeros((0, len(self._free[0])))

    def neighbourhood(self, P: Array) -> Callable[[Array], bool]:
        """Any basis is allowed."""
        return lambda P: True


@dataclass(frozen=True, order=True)
class _Candidate:
    """A basis, and frequencies that resolve its error. The smaller of two is the better."""

    may_be_unstable: bool
    error: float
    basis: Array = field(compare=False)
    omega: Array = field(compare=False)


class SecondOrderBalancing(ShapeReducer):
    """The best of several bases, from the Gramians of a reference."""

    name = "second-order balanced truncation"
    why_highest = "is above the minimal order, as far as rounding can tell"

    def __init__(self, structure: Structure, options: Options) -> None:
        super().__init__(structure, options)
        self._known: Reference
        if (ratios := options.ratios) is None:
            self._known = Sampled(structure, self.band, options.progress)
        else:  # which mode gets which ratio is not known yet
            self._known = OfModes(structure, self.band, self.modes, lambda w: 0 * w + ratios.mean())
        self._reference = self._known if ratios is None or len(ratios) == 1 else None
        self._balance()

    def _balance(self) -> None:
        known, kept = self._known, self._known.shaped.kept
        self._values, self._sides = self._balanced_sides(known.quadrature_points())
        # A coarse sum gives the sharpest resonances more weight, which often suits the peak error.
        self._coarse = self._balanced_sides(known.omega)
        self.hsv = np.repeat(np.append([np.inf] * kept, self._values), 2)
        self.lowest = max(2 * kept, 2)
        self.limit_to(kept + int((self._values > _ROUNDING * self._values.max(initial=0)).sum()))

    def _balanced_sides(self, omega: Array) -> tuple[Array, tuple[Array, Array]]:
        """The singular values, and the shapes of the inputs and of the outputs."""
        small, kept = self._known.shaped.small, self._known.shaped.kept
        roots = np.sqrt(trapezoid_weights(omega) * omega / np.pi)
        S = motion_factor(small, [small.B], omega, roots, kept)
        R = motion_factor(small.dual(), [small.C.T, small.Cv.T, small.Ca.T], omega, roots, kept)
        left, values, right = np.linalg.svd(R.T @ dense(small.M)[kept:, kept:] @ S, False)
        return values, (S @ right.T, R @ left)

    def expect(self, order: int) -> None:
        """Make the reference comfortably larger than the result."""
        if self._known.refine(np.inf, order // 2):
            self._balance()

    def first_guess(self, tol: float) -> int:
        """The order at which the discarded values come to about `tol`."""
        if self._known.refine(tol, 0):
            self._balance()
        assert self.hsv is not None
        return int(np.count_nonzero(tail_bounds(self.hsv) > 10 * tol))

    def shaped(self, count: int) -> Shaped:
        """The best basis, measured against a reference that is much more accurate."""
        starts = self._starts(count)
        if self._known.refine(min(starts).error / 2, count):
            self._balance()
            starts = self._starts(count := min(count, self.highest // 2))
        known, flexible, best = self._known, count - self._known.shaped.kept, min(starts)
        dropped = self._values[flexible:].max(initial=0)
        for turn, start in enumerate(sorted(starts)[:_SEARCHES]):
            if (
                0 < flexible <= limits.TINY
                and 0 < (_GOOD_ENOUGH if turn else 1) * dropped < best.error
            ):
                best = min(best, self._improved(start))
        given = known.undamped if isinstance(known, OfModes) else known.shaped
        return _projected(given, best.basis).within(given.shapes)

    def _measured(self, basis: Array) -> _Candidate:
        small = self._known.shaped.small.project(basis)
        omega, errors = self._known.errors(small)
        doubtful = not (self._is_dissipative or surely_stable(small.first_order()))
        return _Candidate(doubtful, float(gains(errors).max()), basis, omega)

    def _starts(self, count: int) -> list[_Candidate]:
        kept, bases = self._known.shaped.kept, []
        for values, sides in ((self._values, self._sides), self._coarse):
            V, W = (side[:, : count - kept] for side in sides)
            both = _by_weight(sides, values, count - kept)
            bases += [V, W, np.linalg.svd(both, full_matrices=False)[0][:, : count - kept]]
        whole = (block_diagonal([np.eye(kept), independent_columns(one, 0.0)]) for one in bases)
        return list(map(self._measured, whole))

    def _improved(self, best: _Candidate) -> _Candidate:
        """Tilt a basis towards the next shapes of both sides, so that its peak error falls."""
        known, count, kept = self._known, best.basis.shape[1], self._known.shaped.kept
        end = count - kept + _UNKNOWNS // count
        spare = _by_weight(self._sides, self._values, end)
        spare = np.pad(spare / self._values[0], ((kept, 0), (0, 0)))
        spare = new_directions(best.basis, spare, _ROUNDING)[:, : _UNKNOWNS // count]
        basis = np.hstack([_projected(known.shaped, best.basis).shapes, spare])
        wide, last = known.shaped.small.project(basis), best
        search = Search(np.zeros((spare.shape[1], count)))
        for power in _POWERS:
            fit = ShapeFit(wide, count, kept, last.omega, known.response(last.omega))
            with np.errstate(all="ignore"):
                search.descend(fit, power, _STEPS, 1e-2, self.options.tick)
            best = min(best, last := self._measured(basis @ tilted(search.P)))
        return best

    def with_peak_error(self, result: Reduced, measure: StructuralError) -> Reduced:
        """The error, which costs little beside the reduction."""
        error = measure(known := self._reference or measure.reference(self.modes))
        return replace(result.with_error(error), error=error + known.error)


def _by_weight(sides: tuple[Array, Array], values: Array, count: int) -> Array:
    """The first shapes of both sides, each as long as its singular value."""
    shapes = np.hstack([side[:, :count] for side in sides])
    lengths = np.linalg.norm(shapes, axis=0)
    return np.asarray(shapes / np.where(lengths > 0, lengths, 1) * np.tile(values[:count], 2))


def _projected(known: Shaped, basis: Array) -> Shaped:
    return in_modal_coordinates(known.small.project(basis)).within(basis)
