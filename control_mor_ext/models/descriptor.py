"""Descriptor models, and the improper models that are held as such."""

from __future__ import annotations

from typing import Any, NoReturn

from ..numerics.linalg.matrices import Array, Matrix
from ..realization.base.derivatives import polynomial, with_derivatives
from ..realization.base.form import Realization
from .input import checks
from .input.checks import Labels, MatrixLike
from .structured import StructuredStateSpace


class DescriptorStateSpace(StructuredStateSpace):
    """A system with a matrix E, or a large sparse one, made by `descriptor_ss`.

    Its state matrix is `A0`; reading `A` raises `StructureError`.

    Examples
    --------
    >>> mor.descriptor_ss(-1, 1, 1, 0, E=2).poles()
    array([-0.5+0.j])
    """

    _kind = "descriptor"
    _equation = "E x' = A0 x + B u,  y = C x + D u"


def descriptor_ss(
    A: MatrixLike,
    B: MatrixLike,
    C: MatrixLike,
    D: MatrixLike,
    E: MatrixLike | None = None,
    dt: float | None = 0,
    *,
    name: str | None = None,
    inputs: Labels = None,
    outputs: Labels = None,
    states: Labels = None,
) -> DescriptorStateSpace:
    """Create the system ``E x' = A x + B u``, ``y = C x + D u``. Sparse matrices stay sparse.

    Parameters
    ----------
    A, B, C, D : array_like or sparse matrix
        The matrices. ``D=0`` means zeros of the right size.
    E : array_like or sparse matrix, optional
        The identity by default. It may be singular.
    dt : float, True or None, optional
        The timebase, as in python-control; 0 is continuous time.
    name, inputs, outputs, states : optional
        The name and labels, as in python-control.

    Returns
    -------
    DescriptorStateSpace

    Raises
    ------
    ValueError
        For mismatched shapes, or entries that are not finite and real.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> A = sp.diags_array([1.0, -3.0, 1.0], offsets=[-1, 0, 1], shape=(10000, 10000))
    >>> G = mor.descriptor_ss(A, np.ones(10000), np.eye(1, 10000), 0)
    >>> round(float(G.dcgain()), 4)
    0.618
    """
    system = Realization.of(*checks.system_matrices(A, B, C, D, E), dt=checks.timebase(dt))
    return DescriptorStateSpace(system, name=name, inputs=inputs, outputs=outputs, states=states)


class ImproperStateSpace(StructuredStateSpace):
    """The system ``x' = A0 x + B u``, ``y = C x + D0 u + D1 du/dt``, made by `h2_reduce`.

    Reading `A` or `D` raises `StructureError`. Sums, products and loops of it are descriptor
    models.

    Examples
    --------
    >>> Gr = mor.h2_reduce(mor.examples.zhang_bai(), 2, input="sine", omega=1)
    >>> Gr.D1.round(2).ravel()
    array([-0.28, -1.04])
    """

    _kind = "improper"
    _equation = "x' = A0 x + B u,  y = C x + D0 u + D1 du/dt"

    def __init__(self, proper: Realization, D1: Array, **names: Any) -> None:
        self._proper, self._D1 = proper, D1
        super().__init__(with_derivatives(proper, polynomial([D1])), **names)

    def _visible(self) -> Realization:
        return self._proper

    @property
    def D(self) -> NoReturn:
        """Refused: it would hide the derivative. See `D0` and `D1`."""
        self._refuse("Reading .D (the terms are sys.D0 and sys.D1)")

    @property
    def D0(self) -> Array:
        """The matrix of the input."""
        return self._proper.D.copy()

    @property
    def D1(self) -> Array:
        """The matrix of the input's derivative."""
        return self._D1.copy()

    def _matrices(self) -> dict[str, Matrix]:
        return {"A0": self.A0, "B": self.B, "C": self.C, "D0": self.D0, "D1": self.D1}
