"""A structure in the coordinates of its undamped modes, where M = I and K is diagonal."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from ...numerics.linalg.matrices import Array, dense, independent_columns, symmetric
from ...numerics.linalg.spectral.normal_modes import NormalModes
from .structure import Structure

# With larger skew parts in M or K, the modes of the symmetric parts are not those of the structure.
NEARLY_SYMMETRIC = 0.05
# Damping that couples two modes by less than this fraction of their own is rounding.
_UNCOUPLED = 1e-9
# A static shape is rounding below this fraction of the energy of the whole static response.
_FAINT = 1e-14


@dataclass(frozen=True)
class Shaped:
    """A `small` structure, whose coordinates times `shapes` are those of a larger one.

    In modal coordinates, `values` are the squared frequencies of the first ones, which have mass.
    """

    small: Structure
    shapes: Array
    values: Array | None = None

    @property
    def kept(self) -> int:
        """The number of first coordinates that do not oscillate."""
        return 0 if self.values is None else int((self.values <= 0).sum())

    def within(self, outer: Array) -> "Shaped":
        """The same, where the larger structure has the shapes `outer` itself."""
        return replace(self, shapes=outer @ self.shapes)


def on_modes(structure: Structure, values: Array, shapes: Array) -> Shaped:
    """The projection on some modes. Shapes beyond the `values` are of coordinates without mass."""
    count = len(values)
    small = structure.project(shapes, np.eye(shapes.shape[1], count)[:, values == 0])
    if structure.is_symmetric() and count == small.n:
        own = np.sqrt(np.abs(small.D.diagonal()))
        D = np.where(np.abs(small.D) > _UNCOUPLED * np.outer(own, own), small.D, 0.0)
        small = replace(small, M=np.eye(count), D=D, K=np.diag(values))
    return Shaped(small, shapes, values)


def in_modal_coordinates(small: Structure) -> Shaped:
    """A small structure with nothing left out. Motions without mass get unit stiffness."""
    if not small.is_symmetric(NEARLY_SYMMETRIC):
        return _with_free_motions_first(small)
    values, shapes = NormalModes(small.K, small.M).lowest(small.n)
    if len(values) < small.n:
        M, K = (symmetric(dense(X)) for X in (small.M, small.K))
        units = (np.abs(K.diagonal()) + np.abs(values).max() * M.diagonal()) ** -0.5
        rest = units[:, None] * la.qr(units[:, None] * (M @ shapes))[0][:, len(values) :]
        energies, turn = la.eigh(symmetric(rest.T @ K @ rest))
        shapes = np.hstack([shapes, rest @ turn / np.sqrt(np.abs(energies))])
    return on_modes(small, values, shapes)


def _with_free_motions_first(small: Structure) -> Shaped:
    free = la.null_space(dense(small.K))
    shapes = np.hstack([free, la.null_space(free.T @ dense(small.M))])
    return on_modes(small, np.zeros(free.shape[1]), shapes) if free.size else Shaped(small, shapes)


def with_static_shapes(structure: Structure, modes: NormalModes, count: int) -> Shaped:
    """The lowest modes, and as many more as make the static response exact."""
    values, shapes = modes.lowest(count)
    forces = np.hstack([structure.B, structure.C.T, structure.Cv.T, structure.Ca.T])
    rest = modes.residual_shapes(forces, count)
    energies = np.einsum("ij,ij->j", forces, rest)
    whole = energies + (1 / values[values > 0]) @ (shapes[:, values > 0].T @ forces) ** 2
    basis = np.hstack([shapes, independent_columns(rest[:, energies > _FAINT * np.abs(whole)])])
    rigid = np.eye(basis.shape[1], len(values))[:, values == 0]
    return in_modal_coordinates(structure.project(basis, rigid)).within(basis)


def with_modal_damping(shaped: Shaped, ratios: Array) -> Shaped:
    """Add 2 ratio omega to the damping of each mode."""
    small, values = shaped.small, shaped.values
    if values is None:
        values, modes = NormalModes(small.K, small.M).lowest(small.n)
        inertia = symmetric(small.M) @ modes
    else:
        inertia = np.eye(small.n, len(values))
    rates = 2 * ratios[: len(values)] * np.sqrt(np.maximum(values, 0))
    return replace(shaped, small=replace(small, D=small.D + symmetric(inertia * rates @ inertia.T)))
