"""Separate a descriptor system into its proper and its polynomial part.

Where rows or columns of E are zero, the unknowns are eliminated exactly, in any units. Otherwise
orthogonal steps bring sE - A to block triangular form, with a nilpotent block N for its infinite
eigenvalues. That block gives (sN - I)^-1 = -(I + sN + s^2 N^2 + ...).
"""

from typing import TypeAlias

import numpy as np

from ....errors import ReductionError
from ..matrices import EPS, Array, cancelling_product, norm2, scaled
from ..scaling.equilibration import equilibrate_pencil, is_invertible, solve_equilibrated

SINGULAR_PENCIL = (
    "sE - A is singular for every s, so the equations do not determine the state; check E and A, "
    "or the loop that produced them (it is ill-posed)"
)
# The coefficient of a derivative is rounding below this fraction of the terms that it is made of.
_ROUNDING = 1e-10


Parts: TypeAlias = tuple[Array, Array, Array, list[Array]]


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
    return Af, Bf, C[:, slow] + C[:, fast] @ Y, _polynomial(N, drive, C[:, fast], index, sizes)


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
