"""Maps of the complex plane, applied to matrices: Cayley's, and mirroring at the boundary."""

from contextlib import suppress

import numpy as np

from ..matrices import Array


def cayley(A: Array, sign: int = 1) -> tuple[Array, Array]:
    """(A + I)^-1 (A - I), which takes z to s, and (A + I)^-1. With a sign of -1, the way back."""
    one = np.eye(len(A))
    inverse = np.linalg.inv(one + sign * A)
    return inverse @ (A - sign * one), inverse


def mirror_images(values: Array, discrete: bool, order: float = 1, edge: float = 0) -> Array:
    """Eigenvalues, with those that are not stable reflected at the boundary.

    The boundary passes through the point `edge`, if that is given. For a fractional order it is
    the edge of a sector.
    """
    sizes, angles = np.abs(values), np.angle(values)
    if discrete:
        return values / np.maximum(sizes / (edge or 1), 1) ** 2
    if order == 1:
        return values - 2 * np.maximum(values.real - edge, 0)
    sector = order * np.pi / 2
    reflected = np.minimum(2 * sector - np.abs(angles), (np.pi + sector) / 2)
    turned = np.where(angles == 0, np.pi, np.sign(angles) * reflected)
    return np.where(np.abs(angles) < sector, sizes * np.exp(1j * turned), values)


def with_moved_eigenvalues(A: Array, vectors: Array, shifts: Array) -> Array:
    """A with the same eigenvectors, and each eigenvalue shifted. Pairs must stay conjugate."""
    moved = shifts != 0
    with suppress(np.linalg.LinAlgError):  # a defective matrix has no such form
        duals = np.linalg.solve(vectors.T, np.eye(len(A))[:, moved]).T
        return A + (vectors[:, moved] * shifts[moved] @ duals).real
    return A


def with_stable_eigenvalues(A: Array, discrete: bool, order: float = 1) -> Array:
    """A with the `mirror_images` of its eigenvalues."""
    values, vectors = np.linalg.eig(A)
    return with_moved_eigenvalues(A, vectors, mirror_images(values, discrete, order) - values)
