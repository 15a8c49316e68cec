"""Separate a descriptor system into its proper and its polynomial part.

Orthogonal steps bring sE - A to block triangular form, with a nilpotent block N for its infinite
eigenvalues. That block gives (sN - I)^-1 = -(I + sN + s^2 N^2 + ...).
"""

import numpy as np

from ....errors import ReductionError
from ..matrices import EPS, Array, norm2, scaled
from ..scaling.equilibration import equilibrate_pencil, is_invertible, solve_equilibrated

SINGULAR_PENCIL = (
    "sE - A is singular for every s, so the equations do not determine the state; check E and A, "
    "or the loop that produced them (it is ill-posed)"
)
# The coefficient of a derivative is rounding below this fraction of the terms that it is made of.
_ROUNDING = 1e-10


def proper_and_polynomial(
    E: Array, A: Array, B: Array, C: Array
) -> tuple[Array, Array, Array, list[Array]]:
    """(Af, Bf, Cf, [P0, P1, ...]) with C (sE - A)^-1 B = Cf (sI - Af)^-1 Bf + sum s^i Pi.

    The list always holds P0, and ends with the last coefficient that is not zero.
    """
    if is_invertible(E):
        solved = solve_equilibrated(E, np.hstack([A, B]))
        return solved[:, : len(A)], solved[:, len(A) :], C, [np.zeros((len(C), B.shape[1]))]
    rows, columns = equilibrate_pencil(A, E)
    E, A = scaled(E, rows, columns), scaled(A, rows, columns)
    B, C = rows[:, None] * B, C * columns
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
    while len(terms) > 1 and not terms[-1].any():
        terms.pop()
    return terms
