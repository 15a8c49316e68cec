"""A structure in the coordinates of its undamped modes, or in those of Craig and Bampton.

In the first, M = I and K is diagonal. The second (1968) are constraint modes, and modes with the
interface fixed:

    [q_kept ]   [      I             0   ] [q_kept]
    [q_inner] = [-Kii^-1 Kik     modes_i ] [ eta  ]

Without the second block it is the static condensation of Guyan (1965).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ... import limits
from ...numerics.linalg.linear_systems import LU, is_definite, is_semidefinite, support
from ...numerics.linalg.matrices import (
    Array,
    block_diagonal,
    dense,
    embedded,
    independent_columns,
    symmetric,
)
from ...numerics.linalg.normal_modes import NormalModes
from ..base.form import Realization, remembered
from .structure import Structure

# With larger skew parts in M or K, the modes of the symmetric parts are not those of the structure.
NEARLY_SYMMETRIC = 0.05
# Damping that couples two modes by less than this fraction of their own is rounding.
_UNCOUPLED = 1e-9
# A static shape is rounding below this fraction of the energy of the whole static response.
_FAINT = 1e-14
# A structure is hardly damped if so many of its lowest modes have a damping ratio below this.
_PROBED_MODES, _FAINT_RATIO = 6, 1e-5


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
    if structure.is_symmetric():
        own = np.sqrt(np.abs(small.D.diagonal()))
        D = np.where(np.abs(small.D) > _UNCOUPLED * np.outer(own, own), small.D, 0.0)
        K = block_diagonal([np.diag(values), small.K[count:, count:]])
        small = replace(small, M=np.diag(1.0 * (np.arange(small.n) < count)), D=D, K=K)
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
        if (light := ~support(M)).sum() == rest.shape[1]:  # then their mass is exactly zero
            rest = np.diag(units)[:, light]
        energies, turn = la.eigh(symmetric(rest.T @ K @ rest))
        shapes = np.hstack([shapes, rest @ turn / np.sqrt(np.abs(energies))])
    return on_modes(small, values, shapes)


def _with_free_motions_first(small: Structure) -> Shaped:
    free = la.null_space(dense(small.K))
    shapes = np.hstack([free, la.null_space(free.T @ dense(small.M))])
    return on_modes(small, np.zeros(free.shape[1]), shapes) if free.size else Shaped(small, shapes)


def with_static_shapes(
    structure: Structure, modes: NormalModes, count: int, *others: Array
) -> Shaped:
    """The lowest modes, and as many more as make the static response exact, to other forces too."""
    values, shapes = modes.lowest(count)
    if len(values) == structure.n:
        return on_modes(structure, values, shapes)
    forces = np.hstack([structure.B, structure.C.T, structure.Cv.T, structure.Ca.T, *others])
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


def is_hardly_damped(structure: Structure) -> bool:
    """Whether there is no damping, or so little that the resonances are too sharp to sweep."""
    if structure.is_lossless:
        return True
    few = 10 * support(symmetric(structure.D)).sum() < support(structure.M).sum()
    if not (few and structure.is_symmetric() and is_semidefinite(symmetric(structure.D))):
        return False
    modes = NormalModes(structure.K, structure.M)
    values, shapes = modes.lowest(_PROBED_MODES + modes.not_oscillating())
    rates = np.einsum("ij,ij->j", shapes, structure.D @ shapes)[values > 0]
    return bool((rates < 2 * _FAINT_RATIO * np.sqrt(values[values > 0])).all())


@remembered
def has_rigid_body(system: Realization) -> bool:
    """Whether a sparse system of modest size is a structure that K does not hold in place."""
    structure = Structure.of(system) if system.sparse and system.n <= limits.DENSE else None
    return structure is not None and structure.is_symmetric() and not is_definite(structure.K)


def free_body(system: Realization) -> Realization | None:
    """A sparse structure with rigid-body modes in modal coordinates, where those are exact.

    In the given ones, the rounding of K would move their poles to either side of zero.
    """
    structure = Structure.of(system) if has_rigid_body(system) else None
    if structure and support(structure.M).any() and is_semidefinite(structure.M):
        with suppress(np.linalg.LinAlgError):
            return in_modal_coordinates(structure).small.first_order()
    return None


class ComponentModes:
    """`free` counts the rigid-body motions that are left when the kept coordinates are held."""

    def __init__(self, structure: Structure, kept: Array, tick: Callable[[], object]) -> None:
        self._n, self._inner = structure.n, np.setdiff1d(np.arange(structure.n), kept)
        K, M = (sp.csc_array(X)[self._inner] for X in (structure.K, structure.M))
        self.fixed_interface = modes = NormalModes(K[:, self._inner], M[:, self._inner], tick)
        values, loose = modes.lowest(modes.not_oscillating())
        loose = loose[:, values == 0]
        self.free = loose.shape[1]
        # Holding as many more coordinates makes the static problem regular, and strains nothing.
        held = la.qr(loose.T, mode="r", pivoting=True)[1][: self.free] if self.free else []
        moving = np.delete(np.arange(len(self._inner)), held)
        statics = LU(K[moving][:, self._inner[moving]]).solve(-K[moving][:, kept].toarray())
        self.constraint_modes = embedded(statics, self._inner[moving], self._n)
        self.constraint_modes[kept] = np.eye(len(kept))

    def basis(self, count: int) -> Array:
        """That with so many modes."""
        modes = embedded(self.fixed_interface.lowest(count)[1], self._inner, self._n)
        return np.hstack([self.constraint_modes, modes])
