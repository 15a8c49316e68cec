"""Integrators that lie on no loop, taken off a system whose modes cannot be split."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ..numerics.linalg.equilibration import equilibrate
from ..numerics.linalg.matrices import Array, count_nonzero, dense, embedded, scaled
from .evaluation import taylor_series
from .form import Realization
from .poles.parts import has_pole_at_dc
from .simplify import well_scaled
from .wiring import cascade

# A state that acts on the others by less than this share of their own action does not act.
_NO_ACTION = 1e-13
_MOST_INTEGRATORS = 30


@dataclass(frozen=True)
class Integrating:
    """A `core` between two `sides` of integrators: before and after.

    `depth` is the most that a signal can pass in a row.
    """

    core: Realization
    sides: tuple[Realization | None, Realization | None]
    depth: int

    @property
    def count(self) -> int:
        """The number of integrators."""
        return sum(side.n for side in self.sides if side)

    def around(self, core: Realization) -> Realization:
        """The whole system for another core."""
        before, after = self.sides
        core = core.but(alpha=core.orders) if core.fractional else core
        core = cascade(before, core) if before else core
        return (cascade(core, after) if after else core).with_one_order()

    def matched(self, core: Realization) -> Realization:
        """Another core, with the D for which the error of the whole has no pole at DC.

        A single integrator only needs the DC gain. In a row of them the slope of the core's error
        is integrated too, and a constant fed to a later integrator takes that back.
        """
        if self.depth < 2:
            return core
        errors = self._series - taylor_series(core, self.depth)
        p, m = core.D.shape
        before, after = (
            _laurent(side, size) for side, size in zip(self.sides, (m, p), strict=True)
        )
        rows, needed = [], []
        for power in range(1, self.depth + 1):
            pairs = [
                (a + b - power, np.kron(L, R.T))
                for a, L in enumerate(after)
                for b, R in enumerate(before)
            ]
            rows.append(sum(M for order, M in pairs if order == 0))
            needed.append(sum(M @ errors[order].ravel() for order, M in pairs if order >= 0))
        M, right = np.vstack(rows), np.concatenate(needed)
        r, c = equilibrate(M)
        change = c * np.linalg.lstsq(scaled(M, r, c), r * right)[0]
        return core.but(D=core.D + change.reshape(p, m))

    @cached_property
    def _series(self) -> Array:
        return taylor_series(self.core, self.depth)


def _laurent(side: Realization | None, size: int) -> list[Array]:
    """The coefficients of the powers 0, -1, ... of s, or of z - 1."""
    if side is None:
        return [np.eye(size)]
    terms, reached = [side.D], side.B
    while reached.any():
        terms.append(side.C @ reached)
        reached = (side.A - side.discrete * np.eye(side.n)) @ reached
    return terms


def integrators_outside(real: Realization) -> Integrating | None:
    """Split a sparse or simplified system with integrators of its lowest order at its ends."""
    core, after, late = _peeled(real if real.sparse else well_scaled(real))
    core, before, early = _peeled(core.dual())
    depth, core = late + early, core.dual()
    # A fractional core has no power series, so only its DC gain can be matched.
    if depth == 0 or (real.fractional and depth > 1) or (not core.sparse and has_pole_at_dc(core)):
        return None
    return Integrating(core, (before and before.dual(), after), depth)


def _peeled(real: Realization) -> tuple[Realization, Realization | None, int]:
    """The core, the integrators behind it, and in how many layers they lie."""
    after, depth = None, 0
    while real.n and (pair := _at_the_outputs(real)):
        real, after, depth = pair[0], cascade(pair[1], after) if after else pair[1], depth + 1
    return real, after, depth


def _at_the_outputs(real: Realization) -> tuple[Realization, Realization] | None:
    """The core, whose outputs are the system's own and the integrators' inputs; and the rest."""
    turned, idle = _idle_states(real) if real.sparse else _turned_to_idle_states(real)
    if (count := len(idle)) == 0:
        return None
    others, p = np.setdiff1d(np.arange(real.n), idle), len(real.D)
    feed = turned.but(C=dense(turned.A[idle]), D=turned.B[idle], L=dense(turned.F[idle]))
    feed = feed.with_outputs(np.diag(1 / turned.mass.diagonal()[idle]))
    stacked = {name: np.vstack([getattr(turned, name), getattr(feed, name)]) for name in "CDL"}
    core = turned.but(**stacked).only_states(others).with_one_order()
    A, B, D = real.discrete * np.eye(count), np.eye(count, p + count, p), np.eye(p, p + count)
    alpha = np.full(count, real.lowest_order) if real.fractional else None
    own = turned.only_states(idle).rescaled(1 / turned.mass.diagonal()[idle], np.ones(count))
    return core, Realization.of(A, B, own.C, D, dt=real.dt, alpha=alpha, origin=own.origin)


def _idle_states(real: Realization) -> tuple[Realization, Array]:
    """The states of a sparse system that act on nothing but its outputs."""
    E = real.mass
    acts = count_nonzero(real.A - real.discrete * E, 0) + count_nonzero(real.G, 0)
    alone = (count_nonzero(E, 0) + count_nonzero(E, 1) == 2) & (E.diagonal() != 0)
    idle = np.flatnonzero((acts == 0) & alone & (real.orders == real.lowest_order))
    return real, idle if len(idle) <= _MOST_INTEGRATORS else idle[:0]


def _turned_to_idle_states(real: Realization) -> tuple[Realization, Array]:
    """A dense system in coordinates that have such states, which are the last."""
    lowest = np.flatnonzero(real.orders == real.lowest_order)
    action = np.vstack([real.A - real.discrete * np.eye(real.n), real.G])[:, lowest]
    idle = embedded(la.null_space(action, _NO_ACTION), lowest, real.n)
    if (count := idle.shape[1]) == 0:
        return real, lowest[:0]
    # The states that the integrators replace are dropped, so that the others keep their orders.
    replaced = la.qr(idle.T, pivoting=True)[2][:count]
    V = np.hstack([np.delete(np.eye(real.n), replaced, axis=1), idle])
    return real.project(np.linalg.inv(V).T, V, True), np.arange(real.n - count, real.n)
