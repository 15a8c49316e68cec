"""A growing basis for a large model, and the model's projection on it that keeps its structure."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import scipy.linalg as la

from ... import limits
from ...numerics.linalg.matrices import (
    Array,
    Matrix,
    count_nonzero,
    embedded,
    independent_columns,
)
from ..base.constraints import as_stiff_as_structure, multipliers
from ..base.form import Realization
from ..base.kinematics import kinematic_pairs, with_plain_kinematics
from ..standard.scaling import scaling_of
from ..standard.stiffness import supports
from ..standard.units import in_natural_units, natural_units
from .algebraic import Algebraic
from .basis_parts import Part, shared_part
from .projection import Explicit, Projection, by_modes, explicit


@dataclass(frozen=True)
class _Block:
    """The two bases of some states."""

    states: Array
    W: Array
    V: Array


class Subspace:
    """Galerkin's projection, which keeps a dissipative model stable.

    Positions and velocities share one basis, so a structure stays one. Each fractional order has
    its own, and so have the multipliers of constraints. Algebraic states follow from the others.
    Samples are taken from `full`: the model, rescaled, and with what passes straight through its
    algebraic equations moved into D. `with_states` asks for projections that give every state.
    """

    def __init__(
        self, system: Realization, keep_pairs: bool = True, with_states: bool = False
    ) -> None:
        self._with_states, self._moving_supports = with_states, False
        system = with_plain_kinematics(system.without_idle_channels())
        odd, system = natural_units(system), in_natural_units(system)
        self.pairs = _plain_pairs(system) if keep_pairs else None
        # The velocity of a coordinate without mass or damping only looks like a multiplier.
        forces = np.setdiff1d(multipliers(system), self.pairs or np.zeros(0, int))
        rows, units = as_stiff_as_structure(system, forces) if self.pairs else scaling_of(system)
        system, self.units = (
            system.rescaled(rows, units),
            units * (odd[1][: system.n] if odd else 1),
        )
        self._algebraic = None if self.pairs else Algebraic.of(system)
        self.full = self._algebraic.without_feedthrough() if self._algebraic else system
        self.eliminates = bool(self._algebraic and self._algebraic.is_separable)
        self._multipliers = Part.empty(forces)
        self._parts, self._piece = self._empty_parts(), cache(self._cut)
        self._none = np.zeros(system.B.shape)
        self._extended: list[Array] = [np.zeros((system.n, 0))] * 2
        if self.pairs:
            self._add_normals_of_others()

    def _empty_parts(self) -> list[Part]:
        full, apart = self.full, self._multipliers.equations
        if self._algebraic and self.eliminates:
            equations, states = self._algebraic.differential
            return [Part([states], equations, np.zeros((len(states), 0)))]
        if self.pairs:
            others = np.setdiff1d(np.arange(full.n), np.append(self.pairs, apart))
            held = supports(full, *self.pairs)
            free, fixed = (
                shared_part(self.pairs[0][own], self.pairs[1][own], full.A, full.mass)
                for own in (~held, held)
            )
            parts = [free, Part([others], others, np.eye(len(others)))]
            # A support that no signal touches stays at rest.
            own = np.concatenate(fixed.groups)
            self._moving_supports = bool(full.B[own].any() or full.C[:, own].any())
            parts += [fixed] * self._moving_supports
        else:
            parts = [Part.empty(np.setdiff1d(own, apart)) for own in full.order_groups]
        return [*parts, self._multipliers] if apart.size else parts

    @property
    def size(self) -> int:
        """The number of states of the projection, before its constraints are solved."""
        return sum(len(part.groups) * part.basis.shape[1] for part in self._parts)

    def without_pairs(self) -> "Subspace":
        """An empty space for the same model, in which no states share a basis."""
        space = Subspace(self.full, keep_pairs=False)
        space.units = space.units * self.units
        return space

    def shapes(self, count: int) -> Array:
        """A basis of the first `count` states, in the model's own units."""
        blocks = [one for one in self._blocks() if one.states.size and one.states.min() < count]
        V = np.hstack([embedded(one.V, one.states, self.full.n) for one in blocks])
        V = (V * self.units[:, None])[:count]
        return V if self.pairs else independent_columns(V)

    def fastest_rate(self) -> float:
        """About the largest eigenvalue, with the delayed terms counted in."""
        if self.pairs:
            K, M = self._piece("A", 1, 0), self._piece("E", 1, 1)
            return float(np.sqrt(abs(K).sum(axis=0).max() / (abs(M).max() or 1)))
        full = self.full
        sizes = abs(full.A).sum(axis=0) + abs(full.F).sum(axis=0) @ abs(full.G)
        return float(sizes.max() / (abs(full.mass).max() or 1)) or 1 / (full.total_delay or 1)

    def avoid(self, modes: Array) -> None:
        """Stay E-orthogonal to an invariant subspace of `full` that no output sees."""
        part = self._parts[0]
        own, weighted = modes[part.groups[0]], (self.full.mass @ modes)[part.equations]
        if self.pairs:
            own = la.orth(own)
            weighted = self._piece("E", 1, 1) @ own
        part.avoided = own, np.linalg.solve(weighted.T @ own, weighted.T)

    def add(self, right: Array, left: Array, sparingly: bool = False) -> bool:
        """Take in samples of the resolvents, or their newest directions. True if any are new."""
        before = self.size
        for part in self._parts:
            self._grow(
                part,
                np.hstack([right[part.groups[0]], left[part.equations]]),
                Part.NEWEST * sparingly,
            )
        return self.size > before

    def add_states(self, states: Array) -> None:
        """Take in whole states of `full`, so that they are kept exactly."""
        for part in self._parts:
            self._grow(part, np.hstack([states[group] for group in part.groups]))

    def condensed(self) -> Projection | None:
        """The exact dense model without the algebraic states, if that leaves few enough."""
        part = self._parts[0]
        if not self.eliminates or len(part.basis) > limits.CONDENSED:
            return None
        part.basis = np.eye(len(part.basis))
        return self.projection()

    def _grow(self, part: Part, samples: Array, fraction: float = 0.0) -> None:
        fresh = part.grow(samples, fraction)
        if part is self._multipliers:
            self._add_normals(embedded(fresh, part.equations, self.full.n))

    def _add_normals(self, algebraic: Array) -> None:
        """Take in the directions that some algebraic states push along, and that they forbid.

        Every sample obeys the constraints. Projected on samples alone, a constraint is rounding,
        which would forbid a direction at random.
        """
        normals = np.hstack([self.full.A @ algebraic, self.full.A.T @ algebraic])
        for part in self._parts:
            if part is not self._multipliers:
                self._grow(part, np.hstack([normals[group] for group in part.groups]))

    def _add_normals_of_others(self) -> None:
        """The states beside a structure are all kept, and may constrain it too."""
        others, E = self._parts[1].equations, self.full.mass
        held = others[(count_nonzero(E, 0) * count_nonzero(E, 1))[others] == 0]
        if held.size:
            self._add_normals(embedded(np.eye(len(held)), held, self.full.n))

    def _blocks(self) -> list[_Block]:
        if self._algebraic and self.eliminates:
            more = self._algebraic.extended(self._parts[0].basis[:, self._extended[0].shape[1] :])
            self._extended = [np.hstack(pair) for pair in zip(self._extended, more, strict=True)]
            return [_Block(np.arange(self.full.n), *self._extended)]
        return [_Block(own, part.basis, part.basis) for part in self._parts for own in part.groups]

    def _cut(self, name: str, row: int, column: int) -> Matrix:
        M = self.full.mass if name == "E" else self.full.A
        groups = [own for part in self._parts for own in part.groups]
        return M if len(groups) == 1 else M[groups[row]][:, groups[column]]

    def projection(self) -> Projection:
        """The dense model of the present basis."""
        full, blocks = self.full, self._blocks()

        def square(name: str) -> Array:
            return np.block(
                [
                    [
                        _between(one.W, self._piece(name, i, j), two.V)
                        for j, two in enumerate(blocks)
                    ]
                    for i, one in enumerate(blocks)
                ]
            )

        B, F = (
            np.vstack([(M[one.states].T @ one.W).T for one in blocks]) for M in (full.B, full.F)
        )
        C, G = (np.hstack([M[:, one.states] @ one.V for one in blocks]) for M in (full.C, full.G))
        E = None if full.E is None else square("E")
        origin = full.origin_through(*(partial(_spread, blocks, side, full.n) for side in "WV"))
        small = full.replace(A=square("A"), B=B, C=C, E=E, F=F, G=G, origin=origin)
        if full.order_by_state:
            orders = [np.repeat(full.orders[one.states[:1]], one.V.shape[1]) for one in blocks]
            small = small.replace(alpha=np.concatenate(orders))
        constrained = bool(self.pairs or self._multipliers.equations.size)
        small, turn = by_modes(small.with_few_channels(), blocks[0].V.shape[1] * bool(self.pairs))
        form = explicit(small, constrained, self._with_states)
        form = Explicit(form.system, turn @ form.turn, turn @ form.passed) if self.pairs else form
        form = form.with_static_supports() if self._moving_supports else form
        through = self._algebraic.passed if self._algebraic else self._none
        return Projection(form, partial(_spread, blocks, "V", full.n), self.units, through)


def _spread(blocks: list[_Block], side: str, n: int, X: Array) -> Array:
    """The whole basis W or V, times X."""
    whole, ends = np.zeros((n, X.shape[1])), np.cumsum([one.V.shape[1] for one in blocks])[:-1]
    for one, own in zip(blocks, np.split(X, ends), strict=True):
        whole[one.states] = getattr(one, side) @ own
    return whole


def _plain_pairs(system: Realization) -> tuple[Array, Array] | None:
    """The kinematic pairs, if each velocity is the same multiple of its position's derivative."""
    if (pairs := kinematic_pairs(system)) is None:
        return None
    ratios = system.A[pairs[0]][:, pairs[1]].diagonal() / system.mass.diagonal()[pairs[0]]
    return pairs if np.ptp(ratios) == 0 else None


def _between(W: Array, M: Matrix, V: Array) -> Array:
    empty = not isinstance(M, np.ndarray) and M.nnz == 0
    return np.zeros((W.shape[1], V.shape[1])) if empty else W.T @ (M @ V)


def is_costly(system: Realization) -> bool:
    """Whether a sparse model is simulated or tested much faster through a projection."""
    many_delays = system.n > limits.MANY_DELAYS and system.k > system.n / 4
    return system.sparse and (many_delays or not system.affordable)
