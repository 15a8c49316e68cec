"""The integrators of a system whose modes cannot be split, taken off at its ends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ...numerics.functions.approximants import pade, shift_register
from ...numerics.linalg.matrices import (
    Array,
    Matrix,
    block,
    block_diagonal,
    count_nonzero,
    dense,
    embedded,
    identity,
    scaled,
    stored,
    zeros,
)
from ...numerics.linalg.scaling.equilibration import equilibrate
from ..base.characteristic import taylor_series
from ..base.form import Realization
from ..base.wiring import cascade
from ..large.integrating import null_spaces
from ..poles.parts import has_pole_at_dc
from ..standard.scaling import well_scaled

# A state that acts on the others by less than this share of their own action does not act.
_NO_ACTION = 1e-13
_MOST_INTEGRATORS = 30
# This approximant is good to 1e-5 over the first four periods of its delay.
_PADE_ORDER = 20


@dataclass(frozen=True)
class Integrating:
    """A `core` between two `sides` of integrators: before and after.

    An integrator that acts on a delay can be moved to the outputs only with a rational
    approximant in that one path. Then `inexact` is the model that was split.
    """

    core: Realization
    sides: tuple[Realization | None, Realization | None]
    inexact: Realization | None = None

    @cached_property
    def depth(self) -> int:
        """The most integrators that a signal can pass in a row."""
        return sum(len(_laurent(side, 1)) - 1 for side in self.sides)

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
    """Split a sparse or simplified system into its integrators and a core without any."""
    core, after = _peeled(real if real.sparse else well_scaled(real), None)
    core, before = _peeled(core.dual(), None)
    core, inexact = core.dual(), None
    for _ in range(_MOST_INTEGRATORS):
        if (steady := _steady_state(core)) is None:
            break
        inexact = real if steady[1].any() and not real.discrete else inexact
        core, after = _peeled(_with_idle_state(core, *steady), after)
    split = Integrating(core, (before and before.dual(), after), inexact)
    # A fractional core has no power series, so only its DC gain can be matched.
    usable = split.count and (split.depth == 1 or not real.fractional)
    return split if usable and (core.sparse or not has_pole_at_dc(core)) else None


def _peeled(real: Realization, after: Realization | None) -> tuple[Realization, Realization | None]:
    """The core, and the integrators behind it with those already `after` it."""
    while real.n and (pair := _at_the_outputs(real)):
        real, after = pair[0], cascade(pair[1], after) if after else pair[1]
    return real, after


def _steady_state(real: Realization) -> tuple[Array, Array] | None:
    """States and delayed signals that stay constant without an input, if there are such."""
    if real.E is not None or real.n == 0 or not (real.sparse or has_pole_at_dc(real)):
        return None
    shifted = real.A - real.discrete * real.mass, real.H - identity(real.k, real.sparse)
    K = block([[shifted[0], real.F], [real.G, shifted[1]]], real.sparse)
    if real.sparse:
        null = pair[1][:, 0] if (pair := null_spaces(K)) else np.zeros(K.shape[0])
    else:
        null = np.linalg.svd(K)[2][-1]
    null[np.abs(null) <= _NO_ACTION * np.abs(null).max()] = 0
    states, signals = np.split(null, [real.n])
    acts = np.abs(real.F @ signals).max() > _NO_ACTION * (abs(real.F) @ np.abs(signals)).max()
    acts |= bool((real.H @ signals).any() or (real.L @ signals).any() or len(real.groups) > 1)
    if not states.any() or (real.fractional and acts):
        return None
    return states, signals * acts


def _with_idle_state(real: Realization, states: Array, signals: Array) -> Realization:
    """The system in coordinates in which a steady state is one state, which acts on no other."""
    pivot = int(np.abs(states).argmax())
    states, signals = states / states[pivot], signals / states[pivot]
    if signals.any():
        real = _with_approximants_for(real, pivot, signals)
        new = np.arange(len(states), real.n)
        settling = real.discrete * np.eye(len(new)) - dense(real.A[new][:, new])
        states = np.append(
            states, np.linalg.solve(settling, real.A[new][:, : len(states)] @ states)
        )
    unit, others = np.arange(real.n) == pivot, np.arange(real.n) != pivot
    W = identity(real.n, real.sparse) - _outer(states - unit, 1.0 * unit, real.sparse)
    A = scaled(W @ (real.A - real.discrete * real.mass), np.ones(real.n), others)
    return real.but(
        A=stored(A + real.discrete * real.mass, real.sparse),
        B=W @ real.B,
        C=np.where(unit, (real.C @ states)[:, None], real.C),
        F=stored(W @ real.F, real.sparse),
        G=scaled(real.G, np.ones(real.k), others),
    )


def _with_approximants_for(real: Realization, pivot: int, signals: Array) -> Realization:
    """The part of each delayed signal that follows the state `pivot` gets a rational delay."""
    delays, sparse = np.unique(real.lags[signals != 0]), real.sparse
    filters = [shift_register(int(d)) if real.discrete else pade(d, _PADE_ORDER) for d in delays]
    a, b, c, d = map(block_diagonal, zip(*filters, strict=True))
    Z, unit = signals[:, None] * (real.lags[:, None] == delays), np.eye(1, real.n, pivot)[0]
    c, d = Z @ c, Z @ d.sum(axis=1)
    A = real.A + _outer(real.F @ d, unit, sparse)
    G = real.G + _outer(real.H @ d - signals, unit, sparse)
    return real.but(
        A=block([[A, real.F @ c], [_outer(b.sum(axis=1), unit, sparse), a]], sparse),
        B=np.pad(real.B, ((0, len(a)), (0, 0))),
        C=np.hstack([real.C + np.outer(real.L @ d, unit), real.L @ c]),
        F=block([[real.F], [zeros(len(a), real.k, sparse)]], sparse),
        G=block([[G, real.H @ c]], sparse),
    )


def _outer(column: Array, row: Array, sparse: bool) -> Matrix:
    return stored(column[:, None], sparse) @ stored(row[None], sparse)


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
