"""Block-diagonal forms: of one matrix by its poles, and of several matrices together.

`ModalGroups` has one block for each pole, pair of poles, or repeated pole. SLICOT's `mb03rd` parts
two blocks by the X with T11 X - X T22 = -T12, unless that X is large (Bavely and Stewart 1979).

`decoupled` is for a network of like parts, whose matrices are sums of Kronecker products with its
Laplacian. In the Laplacian's modes they fall apart into small blocks, and the eigenvectors of
almost any combination of the matrices are such coordinates.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from .matrices import EPS, Array, is_symmetric
from .slicot import own_copy, slicot
from .spectrum import schur_eigenvalues

# Poles that agree to this share are one repeated pole.
_REPEATED = 1e-6
# So are those within a few times the distance by which rounding has split either.
_SPREADS = 3.0
# Poles that only a larger change of coordinates would part are a repeated pole, split by rounding.
ONE_POLE = 1e7
# With eigenvectors of a larger condition, the change would cost more than three digits.
_WELL_CONDITIONED = 1e3


@dataclass(frozen=True)
class ModalGroups:
    """W'TV is the block-diagonal `A`, in real Schur form, whose `groups` of states do not couple.

    `labels` has the group of each eigenvalue on the diagonal of T.
    """

    A: Array
    W: Array
    V: Array
    groups: list[Array]
    labels: Array

    @property
    def poles(self) -> Array:
        """The centre of each group, in the upper half-plane."""
        values = _folded(self.A)
        return np.array([values[own].mean() for own in self.groups], complex)

    @classmethod
    def of(cls, T: Array, largest: float, point: float) -> "ModalGroups":
        """Split a real Schur form by steps up to `largest`. `point` is zero frequency."""
        if len(T) == 0:
            return cls(T, T, T, [], np.zeros(0, int))
        with slicot() as slycot:
            A, V, sizes, _ = slycot.mb03rd(
                len(T), own_copy(T), own_copy(np.eye(len(T))), pmax=largest
            )
        values = _folded(A)
        own = _with_twins(A, values, np.repeat(np.arange(len(sizes)), sizes), point)
        labels = own[np.abs(_folded(T)[:, None] - values).argmin(axis=1)]
        groups = [np.flatnonzero(own == label) for label in range(own.max() + 1)]
        return cls(A, np.linalg.inv(V).T, V, groups, labels)


def _folded(T: Array) -> Array:
    values = schur_eigenvalues(T)
    return values.real + 1j * np.abs(values.imag)


def _with_twins(A: Array, values: Array, blocks: Array, point: float) -> Array:
    """A label for each state, which the blocks of one repeated pole share."""
    sizes = np.abs(A - np.diag(np.diag(A))).max(axis=1)
    spread = np.zeros(len(A))
    for own in (blocks == label for label in np.flatnonzero(np.bincount(blocks) > 1)):
        nearly_real = values[own].imag.max() < _REPEATED * sizes[own].max()
        centre = values[own].real.mean() if nearly_real else values[own].mean()
        spread[own] = np.abs(values[own] - centre).max()
    radius = _REPEATED * np.abs(values - point) + _SPREADS * spread + 100 * EPS * np.abs(A).max()
    near = np.abs(values[:, None] - values) <= radius
    return connected_components(near | (blocks[:, None] == blocks), directed=False)[1]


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
