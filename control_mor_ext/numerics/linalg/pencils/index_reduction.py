"""Solve a system with constraints by differentiating them.

This is for projections, which have rounding in place of zeros. `proper_and_polynomial` would
magnify that as it equilibrates them, and then take it for a fast pole.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..matrices import Array, block_diagonal

# Rigid joints, of index three, need two.
_MOST_DERIVATIVES = 3
# Two directions are at right angles if their cosine is below this.
_PERPENDICULAR = 1e-9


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
