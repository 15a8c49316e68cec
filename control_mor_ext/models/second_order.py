"""Mechanical structures, given by their mass, damping and stiffness."""

from __future__ import annotations

import numbers
from typing import Any

import control as ct
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..errors import warn
from ..numerics.linalg.matrices import Array, Matrix, dense, zeros
from ..realization.frequency.evaluation import evaluate
from ..realization.structures.structure import Structure
from .descriptor import DescriptorStateSpace
from .input import checks
from .input.checks import Labels, MatrixLike, Operand
from .input.convert import operand
from .structured import read_only


def _matrix(name: str, meaning: str) -> Any:
    return property(lambda self: read_only(getattr(self._second_order, name)), doc=meaning)


class SecondOrderStateSpace(DescriptorStateSpace):
    """A structure, made by `second_order_ss` or `structure_reduce`.

    It is a descriptor model whose states are the coordinates q and then their velocities. `A0`,
    `E`, `B`, `C` and `D` belong to that form. Indexing it, or multiplying it by a gain, gives a
    structure again.

    Attributes
    ----------
    mass, damping, stiffness : ndarray or sparse array
        M, D and K.
    forces : ndarray
        The B of ``M q'' + D q' + K q = B u``.
    Cq, Cv, Ca : ndarray
        The outputs' weights on the positions, the velocities and the accelerations.

    Examples
    --------
    >>> G = 3 * mor.second_order_ss(M=2, D=4, K=10, B=1, C=1)
    >>> G.stiffness, G.Cq
    (array([[10.]]), array([[3.]]))
    """

    _kind = "structure"
    _equation = "M q'' + D q' + K q = B u,  y = Cq q + Cv q' + Ca q''"

    mass, damping = _matrix("M", "The mass matrix."), _matrix("D", "The damping matrix.")
    stiffness = _matrix("K", "The stiffness matrix.")
    forces = _matrix("B", "The forces of the inputs.")
    Cq = _matrix("C", "The outputs' weights on the positions.")
    Cv = _matrix("Cv", "The outputs' weights on the velocities.")
    Ca = _matrix("Ca", "The outputs' weights on the accelerations.")

    def __init__(self, structure: Structure, **names: Any) -> None:
        if not isinstance(structure, Structure):
            raise TypeError("SecondOrderStateSpace is not built directly; use second_order_ss")
        self._second_order = structure
        super().__init__(structure.first_order(), **names)

    def horner(self, x: ArrayLike, warn_infinite: bool = True) -> Array:
        """The exact transfer function at the points x, as an array (outputs, inputs, points)."""
        s, given = np.atleast_1d(x).astype(complex), self._second_order
        if not given.Ca.any() or s.ndim > 1:
            return super().horner(x, warn_infinite)
        # As a sum of forces, a small acceleration would be the difference of large numbers.
        C, Cv, Ca = np.split(evaluate(given.sensed, s).transpose(1, 2, 0), 3)
        with np.errstate(invalid="ignore"):
            values = C + s * (Cv + s * Ca)
        if (at_poles := ~np.isfinite(values).all(axis=(0, 1))).any():
            values[:, :, at_poles] = super().horner(s[at_poles], warn_infinite)
        return values

    def _selected(self, rows: list[int], columns: list[int], **names: Any) -> ct.StateSpace:
        p, m = self.shape
        part = self._second_order.with_signals(np.eye(p)[rows], np.eye(m)[:, columns])
        return SecondOrderStateSpace(part, **names)

    def _scaled(self, gain: Any, outputs: bool) -> SecondOrderStateSpace | None:
        """The structure times a static gain that fits; None for any other operand."""
        if not isinstance(gain, numbers.Number | np.ndarray | list):
            return None
        K, sides = operand(gain).D, [np.eye(size) for size in self.shape]
        size = len(sides[not outputs])
        K = K.item() * np.eye(size) if K.size == 1 else K
        if K.shape[outputs] != size:
            return None
        sides[not outputs] = K
        return SecondOrderStateSpace(self._second_order.with_signals(*sides))

    def __mul__(self, other: Operand) -> ct.StateSpace:
        return self._scaled(other, outputs=False) or super().__mul__(other)

    def __rmul__(self, other: Operand) -> ct.StateSpace:
        return self._scaled(other, outputs=True) or super().__rmul__(other)

    def __truediv__(self, other: Operand) -> ct.StateSpace:
        if isinstance(other, numbers.Real) and other != 0:
            return (1 / float(other)) * self
        return super().__truediv__(other)

    def __neg__(self) -> ct.StateSpace:
        return -1 * self

    def _matrices(self) -> dict[str, Matrix]:
        given = self._second_order
        sensors = {"Cq": given.C, "Cv": given.Cv, "Ca": given.Ca}
        shown = {name: X for name, X in sensors.items() if X.any()} or {"Cq": given.C}
        return {"M": given.M, "D": given.D, "K": given.K, "B": given.B} | shown


def second_order_ss(
    M: MatrixLike,
    D: MatrixLike,
    K: MatrixLike,
    B: MatrixLike,
    C: MatrixLike,
    *,
    Cv: MatrixLike | None = None,
    Ca: MatrixLike | None = None,
    name: str | None = None,
    inputs: Labels = None,
    outputs: Labels = None,
) -> SecondOrderStateSpace:
    """Create the structure ``M q'' + D q' + K q = B u``, ``y = C q + Cv q' + Ca q''``.

    Sparse matrices stay sparse. `structure_reduce` gives a smaller structure, and every other
    function takes it as a descriptor model.

    Parameters
    ----------
    M, D, K : array_like or sparse matrix
        The mass, the damping and the stiffness. ``D=0`` means none. M may be singular, as with
        lumped masses, and so may K, as for a free body.
    B, C : array_like or sparse matrix
        The forces of the inputs, and the outputs' weights on the positions. ``C=0`` means none.
    Cv, Ca : array_like or sparse matrix, optional
        The outputs' weights on the velocities, and on the accelerations.
    name, inputs, outputs : optional
        The name and labels, as in python-control.

    Returns
    -------
    SecondOrderStateSpace

    Raises
    ------
    ValueError
        For mismatched shapes, or entries that are not finite and real.

    Warns
    -----
    UserWarning
        If M, D or K is triangular, as when only half of a symmetric matrix was exported.

    Examples
    --------
    >>> G = mor.second_order_ss(M=2, D=4, K=10, B=1, C=1)
    >>> np.sort_complex(G.poles()).round(6)
    array([-1.-2.j, -1.+2.j])
    """
    structure = checked_structure(M, D, K, B, C, Cv, Ca)
    if halves := [key for key in "MDK" if _is_one_triangle(getattr(structure, key))]:
        X = halves[-1]
        warn(
            f"only one triangle of {' and of '.join(halves)} is filled. If that is half of a "
            f"symmetric matrix, pass {X} + {X}.T - scipy.sparse.diags_array({X}.diagonal()); in a "
            "Matrix Market file, write 'symmetric' for 'general' in the first line",
            UserWarning,
        )
    return SecondOrderStateSpace(structure, name=name, inputs=inputs, outputs=outputs)


def checked_structure(M: Any, D: Any, K: Any, B: Any, C: Any, Cv: Any, Ca: Any) -> Structure:
    """The structure of a user's matrices."""
    mass = checks.matrix("M", M)
    if (n := mass.shape[0]) != mass.shape[1] or n == 0:
        raise ValueError(f"M must be square and not empty, but has shape {mass.shape}")
    damping = zeros(n, n, sp.issparse(mass)) if _is_zero(D) else checks.matrix("D", D, n, n)
    stiffness, forces = checks.matrix("K", K, n, n), dense(checks.matrix("B", B, rows=n))
    sensors = {
        key: dense(checks.matrix(key, value, columns=n))
        for key, value in (("C", C), ("Cv", Cv), ("Ca", Ca))
        if value is not None and not _is_zero(value)
    }
    if len(sizes := {len(value) for value in sensors.values()}) != 1:
        raise ValueError("C, Cv and Ca must have the same number of rows, and one must not be zero")
    C, Cv, Ca = (sensors.get(key, np.zeros((max(sizes), n))) for key in ("C", "Cv", "Ca"))
    return Structure(mass, damping, stiffness, forces, C, Cv, Ca)


def _is_zero(value: MatrixLike) -> bool:
    return np.isscalar(value) and value == 0


def _is_one_triangle(X: Matrix) -> bool:
    rows, columns = X.nonzero()
    return bool((rows < columns).any() != (rows > columns).any())
