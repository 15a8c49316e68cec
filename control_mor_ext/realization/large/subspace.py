"""A growing basis for a large model, and the model's projection on it that keeps its structure.

Each group of states has a basis of its own. Algebraic equations of index one are solved.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import ClassVar

import numpy as np
import scipy.linalg as la

from ... import limits
from ...numerics.linalg.linear_systems import LU, support
from ...numerics.linalg.matrices import (
    Array,
    Matrix,
    count_nonzero,
    embedded,
    independent_columns,
    new_directions,
    unit_columns,
)
from ..base.form import Realization
from ..base.kinematics import (
    as_stiff_as_structure,
    kinematic_pairs,
    multipliers,
    with_plain_kinematics,
)
from ..standard.scaling import in_natural_units, natural_units, scaling_of
from ..standard.stiffness import supports
from .projection import Explicit, Projection, by_modes, explicit

# Equations that magnify the inputs by more than this are singular but for rounding.
_SINGULAR = 1e10
# What a unit vector adds to the basis is rounding below this length.
_NEW_DIRECTION = 1e-11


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


@dataclass(eq=False)
class Part:
    """An orthonormal basis that one or more groups of states share.

    Right samples are read at the first group, and left ones at `equations`.
    """

    # A direction below this fraction of the newest in a sample adds far less than it costs.
    NEWEST: ClassVar[float] = 0.05

    groups: list[Array]
    equations: Array
    basis: Array
    avoided: tuple[Array, Array] | None = None

    @classmethod
    def empty(cls, states: Array) -> "Part":
        """That of one group, with no vector yet."""
        return cls([states], states, np.zeros((len(states), 0)))

    def grow(self, samples: Array, fraction: float = 0.0) -> Array:
        """Take in what is new in some samples, down to a fraction of the newest, and return it."""
        if self.basis.shape[1] == len(self.basis):
            return self.basis[:, :0]
        samples = unit_columns(samples)
        vectors = np.hstack([samples.real, samples.imag]) if np.iscomplexobj(samples) else samples
        self.basis = np.hstack([self.basis, fresh := self._fresh(self._allowed(vectors), fraction)])
        return fresh

    def _allowed(self, vectors: Array) -> Array:
        return vectors - self.avoided[0] @ (self.avoided[1] @ vectors) if self.avoided else vectors

    def _fresh(self, vectors: Array, fraction: float) -> Array:
        fresh = new_directions(self.basis, vectors, _NEW_DIRECTION, fraction)
        if self.avoided:  # normalising has magnified what rounding left of the avoided modes
            fresh = new_directions(self.basis, self._allowed(fresh), 0.5)
        return fresh


class _LumpedPart(Part):
    """The shapes of a structure whose mass is lumped in some of its coordinates.

    In one kind of shape, the other coordinates follow statically. In the second, they alone move.
    So the projected mass is definite on the first kind, and exactly zero on the second.
    """

    def __init__(self, positions: Array, velocities: Array, K: Matrix, massive: Array) -> None:
        super().__init__([positions, velocities], velocities, np.zeros((len(positions), 0)))
        self._heavy, self._light = np.flatnonzero(massive), np.flatnonzero(~massive)
        self._coupling, self._stiffness = K[self._light][:, self._heavy], None
        with suppress(np.linalg.LinAlgError):
            self._stiffness = LU(K[self._light][:, self._light])
        self._known = [np.zeros((len(own), 0)) for own in (self._heavy, self._light)]

    def _following(self, motions: Array) -> Array:
        shapes = embedded(motions, self._heavy, len(self.basis))
        if self._stiffness and motions.size:
            shapes[self._light] = -self._stiffness.solve(self._coupling @ motions)
        return shapes

    def _fresh(self, vectors: Array, fraction: float) -> Array:
        own = (vectors - self._following(vectors[self._heavy]))[self._light]
        heavy = new_directions(self._known[0], vectors[self._heavy], _NEW_DIRECTION, fraction)
        if self.avoided:
            heavy = self._allowed(self._following(heavy))[self._heavy]
            heavy = new_directions(self._known[0], heavy, 0.5)
        light = new_directions(self._known[1], own, _NEW_DIRECTION)
        self._known = [np.hstack(pair) for pair in zip(self._known, (heavy, light), strict=True)]
        return np.hstack([self._following(heavy), embedded(light, self._light, len(vectors))])


def shared_part(positions: Array, velocities: Array, A: Matrix, E: Matrix) -> Part:
    """That of some coordinates of a structure, with no vector yet."""
    M = E[velocities][:, velocities]
    if (massive := support(M) | support(M.T)).all():
        return Part([positions, velocities], velocities, np.zeros((len(positions), 0)))
    return _LumpedPart(positions, velocities, A[velocities][:, positions], massive)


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
