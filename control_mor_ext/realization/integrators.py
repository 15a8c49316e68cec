"""Integrators that lie on no loop, taken off a system whose modes cannot be split."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..numerics.linalg.matrices import Array, count_nonzero, dense, embedded
from .form import Realization
from .poles.parts import has_pole_at_dc
from .simplify import well_scaled
from .wiring import cascade

# A state that acts on the others by less than this share of their own action does not act.
_NO_ACTION = 1e-13
_MOST_INTEGRATORS = 30


@dataclass(frozen=True)
class Integrating:
    """A `core` in series with integrators, which are one of the two `sides`: before and after."""

    core: Realization
    sides: tuple[Realization | None, Realization | None]
    count: int

    def around(self, core: Realization) -> Realization:
        """The whole system for another core."""
        before, after = self.sides
        core = core.but(alpha=core.orders) if core.fractional else core
        core = cascade(before, core) if before else core
        return (cascade(core, after) if after else core).with_one_order()


def integrators_outside(real: Realization) -> Integrating | None:
    """Split a sparse or simplified system with single integrators of its lowest order."""
    real = real if real.sparse else well_scaled(real)
    if pair := _at_the_outputs(real):
        return Integrating(pair[0], (None, pair[1]), pair[1].n)
    if pair := _at_the_outputs(real.dual()):
        return Integrating(pair[0].dual(), (pair[1].dual(), None), pair[1].n)
    return None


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
    if not core.sparse and has_pole_at_dc(core):
        return None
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
