"""Seeing passivity in a model's matrices, and the projections on one basis that keep it.

It shows as E = E' >= 0, A + A' <= 0, C = B' and D + D' >= 0. Then x'Ex / 2 is an energy that grows
by no more than the power y'u. Circuit programs write their equations so, but for the signs of some
rows. The system matrix S = [[A, B], [-C, -D]] then has S + S' <= 0. Each step here is a congruence
of S and E, or a Schur complement, and keeps that.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...numerics.linalg.linear_systems import is_definite, is_semidefinite, support
from ...numerics.linalg.matrices import (
    Array,
    Matrix,
    block,
    block_diagonal,
    dense,
    norm2,
    symmetric,
    unit_columns,
)
from ..base.derivatives import polynomial, with_derivatives
from ..base.form import Realization, remembered
from ..base.wiring import add
from .structure import SYMMETRIC, Structure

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


@remembered
def energy_form(system: Realization) -> Realization | None:
    """The sparse system with its equations in that form; None if they do not show passivity."""
    p, m = system.D.shape
    if system.k or system.fractional or system.discrete or p != m or system.n == 0:
        return None
    system = system.stored(sparse=True)
    for candidate in (_of_structure, _with_row_signs):
        if (found := candidate(system)) and _shows_passivity(found):
            return found
    return None


def _shows_passivity(system: Realization) -> bool:
    E, A = system.mass, system.A
    equal = (_differences(*pair) for pair in ((E, E.T), (system.B, system.C.T)))
    return not any(M.count_nonzero() for M in equal) and all(
        is_semidefinite(M) for M in (symmetric(E), _differences(-A, A.T), symmetric(system.D))
    )


def _differences(X: Matrix, Y: Matrix) -> Matrix:
    """X - Y, without the entries in which they agree to rounding."""
    X, Y = sp.csr_array(X), sp.csr_array(Y)
    return sp.csr_array((X - Y).multiply(abs(X - Y) > SYMMETRIC * (abs(X) + abs(Y))))


def _of_structure(system: Realization) -> Realization | None:
    """Forces and velocities at the same places: q' = v is multiplied by K."""
    if system.n % 2 or system.C[:, : system.n // 2].any():
        return None
    if not (given := Structure.of(system)) or not is_definite(symmetric(given.K)):
        return None
    K, half = given.K, system.n // 2
    A, E = block([[0 * K, K], [-K, -given.D]], True), block_diagonal([K, given.M], True)
    if (system.A[half:] != A[half:]).nnz or (system.A[:half, half:] != sp.eye_array(half)).nnz:
        return None
    origin = system.origin_through(lambda Y: np.vstack([K.T @ Y[:half], Y[half:]]), lambda X: X)
    return system.replace(A=A, E=E, origin=origin)


def _with_row_signs(system: Realization) -> Realization:
    """A row with a diagonal entry or a port has its sign from that; the others from neighbours."""
    own = np.sign(system.mass.diagonal())
    for more in (-system.A.diagonal(), (system.B * system.C.T).sum(axis=1)):
        own = np.where(own == 0, np.sign(more), own)
    # A row without loss must be the negative of its column.
    lossless = sp.diags_array(1.0 * ((own == 0) & ~support(system.mass)))
    links = -(lossless @ system.A).sign().multiply(system.A.T.sign())
    signs = _agreeing(block([[links, own[:, None]], [own[None], np.ones((1, 1))]], True))
    if (signs > 0).all():
        return system
    return system.replace(E=system.mass, origin=system.origin).rescaled(signs, abs(signs))


def _agreeing(links: Matrix) -> Array:
    """Signs whose products are the entries of `links`, if that can be. The last one is positive."""
    same, opposite, n = links > 0, links < 0, links.shape[0]
    labels = connected_components(block([[same, opposite], [opposite, same]], True), False)[1]
    signs = np.where(labels[:n] <= labels[n:], 1.0, -1.0)
    return np.asarray(signs[:-1] * signs[-1])
