"""The integrators of a system whose modes cannot be split, taken off at its ends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ...numerics.functions.approximants import pade, shift_register
from ...numerics.linalg.equilibration import equilibrate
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
from ..base.characteristic import taylor_series
from ..base.form import Realization
from ..base.wiring import cascade
from ..large.integrating import null_spaces
from ..poles.parts import has_pole_at_dc
from ..standard.scaling import well_scaled

# A state that acts on the others by less than this fraction of their own action does not act.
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
        core = core.replace(alpha=core.orders) if core.fractional else core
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
        return core.replace(D=core.D + change.reshape(p, m))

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


def integrators_outside(system: Realization) -> Integrating | None:
    """Split a sparse or simplified system into its integrators and a core without any."""
    core, after = _peeled(system if system.sparse else well_scaled(system), None)
    core, before = _peeled(core.dual(), None)
    core, inexact = core.dual(), None
    for _ in range(_MOST_INTEGRATORS):
        if (steady := _steady_state(core)) is None:
            break
        inexact = system if steady[1].any() and not system.discrete else inexact
        core, after = _peeled(_with_idle_state(core, *steady), after)
    split = Integrating(core, (before and before.dual(), after), inexact)
    # A fractional core has no power series, so only its DC gain can be matched.
    usable = split.count and (split.depth == 1 or not system.fractional)
    return split if usable and (core.sparse or not has_pole_at_dc(core)) else None


def _peeled(
    system: Realization, after: Realization | None
) -> tuple[Realization, Realization | None]:
    """The core, and the integrators behind it with those already `after` it."""
    while system.n and (pair := _at_the_outputs(system)):
        system, after = pair[0], cascade(pair[1], after) if after else pair[1]
    return system, after


def _steady_state(system: Realization) -> tuple[Array, Array] | None:
    """States and delayed signals that stay constant without an input, if there are such."""
    if system.E is not None or system.n == 0 or not (system.sparse or has_pole_at_dc(system)):
        return None
    shifted = system.A - system.discrete * system.mass, system.H - identity(system.k, system.sparse)
    K = block([[shifted[0], system.F], [system.G, shifted[1]]], system.sparse)
    if system.sparse:
        null = pair[1][:, 0] if (pair := null_spaces(K)) else np.zeros(K.shape[0])
    else:
        null = np.linalg.svd(K)[2][-1]
    null[np.abs(null) <= _NO_ACTION * np.abs(null).max()] = 0
    states, signals = np.split(null, [system.n])
    acts = np.abs(system.F @ signals).max() > _NO_ACTION * (abs(system.F) @ np.abs(signals)).max()
    acts |= bool((system.H @ signals).any() or (system.L @ signals).any() or len(system.groups) > 1)
    if not states.any() or (system.fractional and acts):
        return None
    return states, signals * acts


def _with_idle_state(system: Realization, states: Array, signals: Array) -> Realization:
    """The system in coordinates in which a steady state is one state, which acts on no other."""
    pivot = int(np.abs(states).argmax())
    states, signals = states / states[pivot], signals / states[pivot]
    if signals.any():
        system = _with_approximants_for(system, pivot, signals)
        new = np.arange(len(states), system.n)
        settling = system.discrete * np.eye(len(new)) - dense(system.A[new][:, new])
        states = np.append(
            states, np.linalg.solve(settling, system.A[new][:, : len(states)] @ states)
        )
    unit, others = np.arange(system.n) == pivot, np.arange(system.n) != pivot
    W = identity(system.n, system.sparse) - _outer(states - unit, 1.0 * unit, system.sparse)
    A = scaled(W @ (system.A - system.discrete * system.mass), np.ones(system.n), others)
    return system.replace(
        A=stored(A + system.discrete * system.mass, system.sparse),
        B=W @ system.B,
        C=np.where(unit, (system.C @ states)[:, None], system.C),
        F=stored(W @ system.F, system.sparse),
        G=scaled(system.G, np.ones(system.k), others),
    )


def _with_approximants_for(system: Realization, pivot: int, signals: Array) -> Realization:
    """The part of each delayed signal that follows the state `pivot` gets a rational delay."""
    delays, sparse = np.unique(system.delays[signals != 0]), system.sparse
    filters = [shift_register(int(d)) if system.discrete else pade(d, _PADE_ORDER) for d in delays]
    a, b, c, d = map(block_diagonal, zip(*filters, strict=True))
    Z, unit = signals[:, None] * (system.delays[:, None] == delays), np.eye(1, system.n, pivot)[0]
    c, d = Z @ c, Z @ d.sum(axis=1)
    A = system.A + _outer(system.F @ d, unit, sparse)
    G = system.G + _outer(system.H @ d - signals, unit, sparse)
    return system.replace(
        A=block([[A, system.F @ c], [_outer(b.sum(axis=1), unit, sparse), a]], sparse),
        B=np.pad(system.B, ((0, len(a)), (0, 0))),
        C=np.hstack([system.C + np.outer(system.L @ d, unit), system.L @ c]),
        F=block([[system.F], [zeros(len(a), system.k, sparse)]], sparse),
        G=block([[G, system.H @ c]], sparse),
    )


def _outer(column: Array, row: Array, sparse: bool) -> Matrix:
    return stored(column[:, None], sparse) @ stored(row[None], sparse)


def _at_the_outputs(system: Realization) -> tuple[Realization, Realization] | None:
    """The core, whose outputs are the system's own and the integrators' inputs; and the rest."""
    turned, idle = _idle_states(system) if system.sparse else _turned_to_idle_states(system)
    if (count := len(idle)) == 0:
        return None
    others, p = np.setdiff1d(np.arange(system.n), idle), len(system.D)
    feed = turned.replace(C=dense(turned.A[idle]), D=turned.B[idle], L=dense(turned.F[idle]))
    feed = feed.with_outputs(np.diag(1 / turned.mass.diagonal()[idle]))
    stacked = {name: np.vstack([getattr(turned, name), getattr(feed, name)]) for name in "CDL"}
    core = turned.replace(**stacked).only_states(others).with_one_order()
    A, B, D = system.discrete * np.eye(count), np.eye(count, p + count, p), np.eye(p, p + count)
    alpha = np.full(count, system.lowest_order) if system.fractional else None
    own = turned.only_states(idle).rescaled(1 / turned.mass.diagonal()[idle], np.ones(count))
    return core, Realization.of(A, B, own.C, D, dt=system.dt, alpha=alpha, origin=own.origin)


def _idle_states(system: Realization) -> tuple[Realization, Array]:
    """The states of a sparse system that act on nothing but its outputs."""
    E = system.mass
    acts = count_nonzero(system.A - system.discrete * E, 0) + count_nonzero(system.G, 0)
    alone = (count_nonzero(E, 0) + count_nonzero(E, 1) == 2) & (E.diagonal() != 0)
    idle = np.flatnonzero((acts == 0) & alone & (system.orders == system.lowest_order))
    return system, idle if len(idle) <= _MOST_INTEGRATORS else idle[:0]


def _turned_to_idle_states(system: Realization) -> tuple[Realization, Array]:
    """A dense system in coordinates that have such states, which are the last."""
    lowest = np.flatnonzero(system.orders == system.lowest_order)
    action = np.vstack([system.A - system.discrete * np.eye(system.n), system.G])[:, lowest]
    idle = embedded(la.null_space(action, _NO_ACTION), lowest, system.n)
    # Beside a very fast mode, a slow lag looks idle too.
    if (count := idle.shape[1]) == 0 or not has_pole_at_dc(system):
        return system, lowest[:0]
    # The states that the integrators replace are dropped, so that the others keep their orders.
    replaced = la.qr(idle.T, pivoting=True)[2][:count]
    V = np.hstack([np.delete(np.eye(system.n), replaced, axis=1), idle])
    return system.project(np.linalg.inv(V).T, V, True), np.arange(system.n - count, system.n)
