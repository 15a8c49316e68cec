"""Projections with one basis on both sides, which keep a passive model passive.

The system matrix S = [[A, B], [-C, -D]] of such a model has S + S' <= 0, and its E is positive
semidefinite. Each step here is a congruence of the two, or a Schur complement, and keeps that.
"""

from dataclasses import dataclass

import numpy as np

from ...numerics.linalg.matrices import (
    Array,
    block_diagonal,
    dense,
    norm2,
    symmetric,
    unit_columns,
)
from ..base.derivatives import polynomial, with_derivatives
from ..base.form import Realization
from ..base.wiring import add

# Of a basis that is orthonormal in even units, a direction stores no energy below the first
# fraction of its terms. It is held by no equation below the second.
_NO_ENERGY, _NOT_HELD = 1e-14, 1e-9


@dataclass(frozen=True)
class Passive:
    """A `system` with E = I and S + S' <= 0, plus the term s L L' with L = `storage`."""

    system: Realization
    storage: Array

    @property
    def derivative(self) -> Array:
        """The matrix that multiplies s."""
        return self.storage @ self.storage.T

    def growing_part(self) -> Realization:
        """That term, with two states for each column of L."""
        size = self.storage.shape[1]
        part = Realization.gain(np.zeros((size, size))).replace(dt=self.system.dt)
        part = with_derivatives(part, polynomial([np.eye(size)] if size else []))
        return part.with_inputs(self.storage.T).with_outputs(self.storage)

    def whole(self) -> Realization:
        """The sum."""
        return add(self.system, self.growing_part()) if self.storage.size else self.system


def congruence(system: Realization, V: Array) -> Passive:
    """The projection of a model in its energy form on an orthonormal basis."""
    energies, turn = np.linalg.eigh(symmetric(V.T @ (system.mass @ V)))
    V, m = V @ turn, len(system.D)
    stores = energies > _NO_ENERGY * energies.max(initial=0)
    V = np.hstack([V[:, ~stores], V[:, stores] / np.sqrt(energies[stores])])
    S, count = _system_matrix(system, V), int((~stores).sum())
    terms = np.abs(V[:, :count]).T @ (abs(system.A) @ np.abs(V[:, :count]))
    size = float(abs(system.A).sum(axis=0).max(initial=0))
    # These give the states, and weigh the equations, in terms of what is left of both.
    right, left, constraints = _solved(S, count, max(_NOT_HELD * norm2(terms), _NO_ENERGY * size))
    reach = size * np.linalg.norm(V @ right[:-m], axis=0)
    reach[-m:] += np.linalg.norm(system.B, axis=0)
    free, storage = _constrained(_above_rounding(constraints, reach), m)
    right, left = right @ free, left @ free
    S, n = _without_gain(left.T @ S @ right), free.shape[1] - m
    origin = system.origin_through(V @ left[:-m, :n], V @ right[:-m, :n])
    small = system.with_dynamics(S[:n, :n], S[:n, n:], -S[n:, :n], -S[n:, n:])
    return Passive(small.replace(origin=origin), storage)


def truncated(system: Realization, V: Array) -> Realization:
    """The same for a dense system with E = I."""
    V = np.linalg.qr(V)[0]
    return system.project(V, V, biorthogonal=True)


def _system_matrix(system: Realization, V: Array) -> Array:
    """The loss and the exchange of energy are projected apart, so that rounding mixes neither."""
    loss, exchange = (
        V.T @ dense(M @ V) for M in (symmetric(system.A), system.A - symmetric(system.A))
    )
    A = symmetric(loss) + (exchange - exchange.T) / 2
    return np.block([[A, V.T @ system.B], [-system.C @ V, -system.D]])


def _solved(S: Array, count: int, negligible: float) -> tuple[Array, Array, Array]:
    """Eliminate the first unknowns, which store no energy. Return the constraints that remain."""
    _, values, turn = np.linalg.svd(S[:count, :count])
    held, loose = turn[values > negligible].T, turn[values <= negligible].T
    pivot, same = held.T @ S[:count, :count] @ held, np.eye(len(S) - count)
    right = np.vstack([-held @ np.linalg.solve(pivot, held.T @ S[:count, count:]), same])
    left = np.vstack([-held @ np.linalg.solve(pivot.T, held.T @ S[count:, :count].T), same])
    return right, left, loose.T @ S[:count] @ right


def _above_rounding(constraints: Array, reach: Array) -> Array:
    """The combinations of rows that exceed the rounding of terms as large as `reach`.

    A source's current, with the node that only it feeds, can leave a row of mere rounding.
    """
    mix, values, _ = np.linalg.svd(constraints / np.where(reach > 0, reach, 1), False)
    real = values > _NOT_HELD
    return constraints if real.all() else mix[:, real].T @ constraints


def _constrained(constraints: Array, m: int) -> tuple[Array, Array]:
    """The states and inputs that obey some constraints, and L for the energy that inputs force in.

    A capacitor across a voltage source is such: its state is the input, and its current has s.
    """
    rows, n = unit_columns(constraints.T).T, constraints.shape[1] - m
    mix, values, turn = np.linalg.svd(rows[:, :n])
    rank = int((values > _NOT_HELD * values.max(initial=0)).sum())
    forced = -(mix[:, :rank] / values[:rank]).T @ rows[:, n:]
    free = block_diagonal([turn[rank:].T if rank else np.eye(n), np.eye(m)])
    free[:n, -m:] = turn[:rank].T @ forced
    ports, sizes, _ = np.linalg.svd(forced.T, full_matrices=False)
    return free, (ports * sizes)[:, sizes > _NOT_HELD**0.5 * sizes.max(initial=0)]


def _without_gain(S: Array) -> Array:
    """S without the negative loss that rounding has left. Each row is judged by its own size."""
    loss = -symmetric(S)
    # The floor lies far above rounding, or a row of noise would be mended at the cost of others.
    sizes = np.sqrt(np.abs(loss.diagonal()) + _NOT_HELD * np.abs(S).max(axis=1))
    sizes = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(loss / np.outer(sizes, sizes))
    vectors = sizes[:, None] * vectors[:, values < 0]
    return np.asarray(S + vectors * values[values < 0] @ vectors.T)
