"""Integrators that lie on no loop, taken off a system whose modes cannot be split."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..numerics.linalg.matrices import embedded
from .form import Realization
from .simplify import well_scaled
from .stability import has_pole_at_dc
from .wiring import cascade

# A state that acts on the others by less than this share of their own action does not act.
_NO_ACTION = 1e-13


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
    """Split a simplified system whose roots at DC are single integrators of its lowest order."""
    real = well_scaled(real)
    if pair := _at_the_outputs(real):
        return Integrating(pair[0], (None, pair[1]), pair[1].n)
    if pair := _at_the_outputs(real.dual()):
        return Integrating(pair[0].dual(), (pair[1].dual(), None), pair[1].n)
    return None


def _at_the_outputs(real: Realization) -> tuple[Realization, Realization] | None:
    """The core, whose outputs are the system's own and the integrators' inputs; and the rest."""
    lowest = np.flatnonzero(real.orders == real.lowest_order)
    shift, p = real.discrete * np.eye(real.n), len(real.D)
    action = np.vstack([real.A - shift, real.G])[:, lowest]
    idle = embedded(la.null_space(action, _NO_ACTION), lowest, real.n)
    if (count := idle.shape[1]) == 0:
        return None
    # The states that the integrators replace are dropped, so that the others keep their orders.
    replaced = la.qr(idle.T, pivoting=True)[2][:count]
    V = np.hstack([np.delete(np.eye(real.n), replaced, axis=1), idle])
    turned, n = real.project(np.linalg.inv(V).T, V, biorthogonal=True), real.n - count
    core = turned.only_states(np.arange(n))
    core = core.but(C=np.vstack([core.C, turned.A[n:, :n]]), D=np.vstack([core.D, turned.B[n:]]))
    core = core.but(L=np.vstack([core.L, turned.F[n:]])).with_one_order()
    if has_pole_at_dc(core):
        return None
    A, B, D = shift[:count, :count], np.eye(count, p + count, p), np.eye(p, p + count)
    alpha = np.full(count, real.lowest_order) if real.fractional else None
    return core, Realization.of(A, B, turned.C[:, n:], D, dt=real.dt, alpha=alpha)
