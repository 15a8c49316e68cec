"""Coordinates in which several matrices are block diagonal together.

The matrices of a network of like parts are sums of Kronecker products with its Laplacian. In the
Laplacian's modes they fall apart into small blocks, and the eigenvectors of almost any combination
of the matrices are such coordinates.
"""

import numpy as np

from ..matrices import EPS, Array, is_symmetric

# With eigenvectors of a larger condition, the change would cost more than three digits.
_WELL_CONDITIONED = 1e3


def decoupled(matrices: list[Array]) -> list[Array] | None:
    """The matrices in such coordinates, with zeros for the rounding; None if those are poor."""
    sizes = [np.linalg.norm(M, 1) or 1.0 for M in matrices]
    mixed = sum(np.sqrt(2 + i) / sizes[i] * M for i, M in enumerate(matrices))
    if is_symmetric(mixed, 0.0):
        V = np.linalg.eigh(mixed)[1]
        inverse, condition = V.T, 1.0
    else:
        values, vectors = np.linalg.eig(mixed)
        V = np.where(values.imag < 0, vectors.imag, vectors.real)
        if not (condition := np.linalg.cond(V)) <= _WELL_CONDITIONED:
            return None
        inverse = np.linalg.inv(V)
    rounding = 8 * np.sqrt(len(V)) * EPS * condition
    turned = [inverse @ M @ V for M in matrices]
    return [M * (np.abs(M) > rounding * size) for M, size in zip(turned, sizes, strict=True)]
