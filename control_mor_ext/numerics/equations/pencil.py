"""Separate a descriptor system into its proper and its polynomial part.

In `proper_and_polynomial`, unknowns whose rows or columns of E are zero are eliminated exactly, in
any units. Otherwise orthogonal steps bring sE - A to block triangular form, with a nilpotent block
N for its infinite eigenvalues. That block gives (sN - I)^-1 = -(I + sN + s^2 N^2 + ...).

A projection has rounding in place of those zeros, which equilibrating would turn into a fast pole.
So `solve_constrained` differentiates its constraints instead.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.linalg as la

from ...errors import ReductionError
from ..linalg.equilibration import equilibrate_pencil, is_invertible, solve_equilibrated
from ..linalg.matrices import EPS, Array, block_diagonal, cancelling_product, norm2, scaled
from ..linalg.spectrum import exact_integrators

SINGULAR_PENCIL = (
    "sE - A is singular for every s, so the equations do not determine the state; check E and A, "
    "or the loop that produced them (it is ill-posed)"
)
# The coefficient of a derivative is rounding below this fraction of the terms that it is made of.
_ROUNDING = 1e-10
# Removing E can magnify the rounding of an integrator so many times.
_MAGNIFIED = 50


Parts: TypeAlias = tuple[Array, Array, Array, list[Array]]
# Rigid joints, of index three, need two.
_MOST_DERIVATIVES = 3
# Two directions are at right angles if their cosine is below this.
_PERPENDICULAR = 1e-9


def proper_and_polynomial(E: Array, A: Array, B: Array, C: Array) -> Parts:
    """(Af, Bf, Cf, [P0, P1, ...]) with C (sE - A)^-1 B = Cf (sI - Af)^-1 Bf + sum s^i Pi.

    The list always holds P0, and ends with the last coefficient that is not zero.
    """
    if is_invertible(E):
        solved = solve_equilibrated(E, np.hstack([A, B]))
        return solved[:, : len(A)], solved[:, len(A) :], C, [np.zeros((len(C), B.shape[1]))]
    if (parts := _without_rates(E, A, B, C)) is not None:
        return parts
    rows, columns = equilibrate_pencil(A, E)
    E, A = scaled(E, rows, columns), scaled(A, rows, columns)
    B, C = rows[:, None] * B, C * columns
    if (parts := _condensed(E, A, B, C)) is not None:
        return parts
    values = np.linalg.svd(A, compute_uv=False)
    k, index = _deflate(E, A, B, C)
    fast, slow = slice(k), slice(k, None)
    N, E12, A12, B1 = (
        np.linalg.solve(A[fast, fast], M)
        for M in (E[fast, fast], E[fast, slow], A[fast, slow], B[fast])
    )
    Af, Bf = (np.linalg.solve(E[slow, slow], M) for M in (A[slow, slow], B[slow]))
    Y = np.zeros_like(A12)
    for _ in range(index):  # the fast states follow the slow ones through Y; N is nilpotent
        Y = (N @ Y + E12) @ Af - A12
    drive = B1 - (N @ Y + E12) @ Bf
    drive_sizes = np.linalg.norm(B1, axis=0) + norm2(N @ Y + E12) * np.linalg.norm(Bf, axis=0)
    sizes = np.outer(np.linalg.norm(C, axis=1), drive_sizes)
    Cf = C[:, slow] + C[:, fast] @ Y
    if values[-1] <= EPS * values[0]:  # the given equations have an integrator
        Af, U = exact_integrators(Af, 0.0, _MAGNIFIED * norm2(Af))
        Bf, Cf = U.T @ Bf, Cf @ U
    return Af, Bf, Cf, _polynomial(N, drive, C[:, fast], index, sizes)


def _without_rates(E: Array, A: Array, B: Array, C: Array) -> Parts | None:
    """Eliminate the unknowns that are the derivative of others, and appear nowhere else.

    Such is the velocity of a coordinate without mass or damping. Outputs get that derivative.
    """
    leaves = np.flatnonzero(~E.any(axis=0) & (np.count_nonzero(A, axis=0) == 1))
    rows = np.abs(A[:, leaves]).argmax(axis=0)
    leaves, rows = leaves[E[rows].any(axis=1)], rows[E[rows].any(axis=1)]
    if not 0 < len(leaves) == len(np.unique(rows)) < len(A):
        return None
    kept, others = (np.delete(np.arange(len(A)), own) for own in (rows, leaves))
    weights, p = C[:, leaves] / A[rows, leaves], len(C)
    outputs = np.vstack([C - weights @ A[rows], weights @ E[rows]])[:, others]
    rest = np.ix_(kept, others)
    Af, Bf, Cf, terms = proper_and_polynomial(E[rest], A[rest], B[kept], outputs)
    passed = cancelling_product(np.hstack([Cf[p:], -weights]), np.vstack([Bf, B[rows]]))
    raised = [passed, *(term[p:] for term in terms)]
    terms = [
        np.where(np.abs(one + two) > _ROUNDING * np.abs(one), one + two, 0.0)
        for one, two in zip([*(term[:p] for term in terms), 0 * passed], raised, strict=True)
    ]
    return Af, Bf, Cf[:p] + Cf[p:] @ Af, _trimmed(terms)


def _condensed(E: Array, A: Array, B: Array, C: Array) -> Parts | None:
    """Solve the algebraic equations of a well scaled pencil, if they give the algebraic states."""
    rows, columns = ~E.any(axis=1), ~E.any(axis=0)
    if not 0 < rows.sum() == columns.sum() < len(A):
        return None
    pivot = A[rows][:, columns]
    if np.linalg.svd(pivot, compute_uv=False)[-1] <= _ROUNDING * np.abs(A).max():
        return None
    follow = -np.linalg.solve(pivot, np.hstack([A[rows][:, ~columns], B[rows]]))
    matrix = np.block([[A[~rows], B[~rows]], [C, np.zeros((len(C), B.shape[1]))]])
    columns, n = np.pad(columns, (0, B.shape[1])), int((~rows).sum())
    terms = np.hstack([matrix[:, ~columns], matrix[:, columns]])
    S = cancelling_product(terms, np.vstack([np.eye(follow.shape[1]), follow]))
    rest = E[~rows][:, ~columns[: len(A)]]
    if not is_invertible(rest):
        return None
    Af, Bf, Cf, _ = proper_and_polynomial(rest, S[:n, :n], S[:n, n:], S[n:, :n])
    return Af, Bf, Cf, [S[n:, n:]]


def _deflate(E: Array, A: Array, B: Array, C: Array) -> tuple[int, int]:
    """Move the infinite eigenvalues to the front, in place. Returns their number and the index."""
    n, k, index = len(A), 0, 0
    negligible_E, negligible_A = (8 * n * EPS * norm2(M) for M in (E, A))
    while k < n:
        _, values, right = np.linalg.svd(E[k:, k:])
        nullity = int((values <= negligible_E).sum())
        if nullity == 0:
            break
        for M in (E, A, C):
            M[:, k:] = M[:, k:] @ right[::-1].T
        left, pivots, _ = np.linalg.svd(A[k:, k : k + nullity])
        if pivots[-1] <= negligible_A:
            raise ReductionError(SINGULAR_PENCIL)
        for M in (E, A, B):
            M[k:] = left.T @ M[k:]
        E[k:, k : k + nullity] = 0
        A[k + nullity :, k : k + nullity] = 0
        k, index = k + nullity, index + 1
    return k, index


def _polynomial(N: Array, B: Array, C: Array, index: int, sizes: Array) -> list[Array]:
    """The coefficients -C N^i B, without the entries that are rounding at the given sizes."""
    terms = [-C @ B]
    terms[0][np.abs(terms[0]) <= 100 * EPS * sizes] = 0
    for _ in range(1, index):
        B, sizes = N @ B, sizes * norm2(N)
        terms.append(np.where(np.abs(C @ B) > _ROUNDING * sizes, -C @ B, 0.0))
    return _trimmed(terms)


def _trimmed(terms: list[Array]) -> list[Array]:
    while len(terms) > 1 and not terms[-1].any():
        terms.pop()
    return terms


@dataclass(frozen=True)
class Solved:
    """z' = A z + B u, where the given states are V z + sum(P[i] s^i u)."""

    A: Array
    B: Array
    V: Array
    P: Array


def solve_constrained(A: Array, B: Array, n: int) -> Solved | None:
    """Solve E x' = A x + B u, where E is I for n states and then 0. None if that fails."""
    m = B.shape[1]
    # Each row is a combination of the n states, the inputs, their derivatives, and the unknowns.
    rows = np.hstack([A[:, :n], B, np.zeros((len(A), m * _MOST_DERIVATIVES)), A[:, n:]])
    known = rows.shape[1] - (len(A) - n)
    states = block_diagonal([np.eye(n, known), np.eye(len(A) - n)])
    slopes, equations, constraints = rows[:n], rows[n:], []
    left = _inverse_lengths(equations[:, known:])
    right = _inverse_lengths(equations[:, known:].T * left)
    for _ in range(_MOST_DERIVATIVES + 1):
        unknowns, rest = _solved_in_part(left[:, None] * equations, right)
        slopes, states = (_substituted(M, unknowns, known) for M in (slopes, states))
        constraints.append(rest * _inverse_lengths(rest[:, :n])[:, None])
        if not len(rest):
            return _on_constraints(slopes, states, np.vstack(constraints))
        equations = constraints[-1][:, :n] @ slopes
        equations[:, n + m : known] += constraints[-1][:, n : known - m]
        left, right = np.ones(len(rest)), _inverse_lengths(slopes[:, known:].T)
    return None


def _inverse_lengths(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1)
    return 1 / np.where(lengths > 0, lengths, 1)


def _solved_in_part(equations: Array, units: Array) -> tuple[Array, Array]:
    """The last unknowns in terms of the rest and of fewer new ones; the equations without any."""
    known = equations.shape[1] - len(units)
    U, cosines, Vt = np.linalg.svd(equations[:, known:] * units)
    rank = int((cosines > _PERPENDICULAR).sum())
    turned, V = U.T @ equations[:, :known], units[:, None] * Vt.T
    return np.hstack([-V[:, :rank] / cosines[:rank] @ turned[:rank], V[:, rank:]]), turned[rank:]


def _substituted(rows: Array, unknowns: Array, known: int) -> Array:
    result = rows[:, known:] @ unknowns
    result[:, :known] += rows[:, :known]
    return result


def _on_constraints(slopes: Array, states: Array, constraints: Array) -> Solved:
    """Drop one state for each constraint, and move the derivatives of u out of the dynamics."""
    n, count = len(slopes), len(constraints)
    pivots = la.qr(constraints[:, :n], mode="r", pivoting=True)[1] if count else np.arange(n)
    tied, kept = pivots[:count], np.setdiff1d(np.arange(slopes.shape[1]), pivots[:count])
    ties = -np.linalg.solve(constraints[:, tied], constraints[:, kept])
    free = n - count
    (A, drives), (V, passed) = (
        np.split(M[:, kept] + M[:, tied] @ ties, [free], axis=1)
        for M in (slopes[kept[:free]], states)
    )
    B, P = (np.array(np.split(M, _MOST_DERIVATIVES + 1, axis=1)) for M in (drives, passed))
    for i in range(_MOST_DERIVATIVES, 0, -1):
        B[i - 1] += A @ B[i]
        P[i - 1] += V @ B[i]
    return Solved(A, B[0], V, P)
