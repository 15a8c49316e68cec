"""Glover's all-pass dilations of a balanced continuous system.

For a Hankel singular value sigma, the dilation Q makes (G - Q) / sigma all-pass. Its stable part
is the best approximation of G in the Hankel norm.
"""

import numpy as np

from ..matrices import Array

# The values in the constant term's recursion are taken for equal if they agree to this fraction.
_TIE = 1e-7
# Of the states of one value, a direction that carries less than this fraction of a signal is none.
_NO_SIGNAL = 1e-8


def dilation(A: Array, B: Array, C: Array, hsv: Array, tied: Array) -> tuple[Array, ...]:
    """(A, B, C, D) of a system whose distance from this one is the value of the `tied` states.

    It has a stable mode for each larger value, and an unstable one for each smaller.
    """
    sigma, rest = hsv[tied].mean(), ~tied
    U = -_isometry(C[:, tied] @ B[tied])
    A, B, C, ratios = A[np.ix_(rest, rest)], B[rest], C[:, rest], hsv[rest] / sigma
    roots = np.sqrt(np.abs((ratios - 1) * (ratios + 1)))
    rows = (np.sign(ratios - 1) * roots)[:, None]
    moved = (A.T + np.outer(ratios, ratios) * A - C.T @ U @ B.T / sigma) / rows / roots
    return moved, (ratios[:, None] * B + C.T @ U) / rows, (C * ratios + U @ B.T) / roots, -sigma * U


def best_constant(B: Array, C: Array, hsv: Array) -> Array:
    """A constant within the sum of its singular values of a strictly proper system.

    Taking off the smallest value leaves a balanced stable system, if it is made square first.
    """
    p, m = len(C), B.shape[1]
    B, C = np.pad(B, ((0, 0), (0, max(p - m, 0)))), np.pad(C, ((0, max(m - p, 0)), (0, 0)))
    D = np.zeros((len(C), len(C)))
    while len(hsv):
        sigma, k = hsv[-1], int((hsv > (1 + _TIE) * hsv[-1]).sum())
        U, B, C, hsv = -_completed(_isometry(C[:, k:] @ B[k:])), B[:k], C[:, :k], hsv[:k]
        roots = np.sqrt(hsv - sigma) * np.sqrt(hsv + sigma)
        B, C = ((B.T * hsv + sigma * U.T @ C) / roots).T, (C * hsv + sigma * U @ B.T) / roots
        D -= sigma * U
    return D[:p, :m]


def _isometry(M: Array) -> Array:
    """M with each singular value set to one or to zero."""
    left, values, right = np.linalg.svd(M, full_matrices=False)
    return left * (values > _NO_SIGNAL * values[0]) @ right


def _completed(U: Array) -> Array:
    """An orthogonal matrix that extends an isometry. Any would do; rounding must not choose it."""
    one = np.eye(len(U))
    fixed = one + 0.1 * np.cos(np.arange(U.size) ** 2).reshape(U.shape)
    left, _, right = np.linalg.svd(U + (one - U @ U.T) @ fixed @ (one - U.T @ U))
    return left @ right
