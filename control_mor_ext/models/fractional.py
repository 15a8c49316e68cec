"""Fractional-order models."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.linalg.matrices import Array
from ..realization.base.form import Realization
from .input import checks
from .input.checks import Labels, MatrixLike
from .input.convert import ratio_matrix
from .structured import StructuredStateSpace


class FractionalStateSpace(StructuredStateSpace):
    """A fractional-order system, made by `fractional_ss`, `fractional_tf` or powers of `s`.

    Its state matrix is `A0`; reading `A` raises `StructureError`.

    Examples
    --------
    >>> mor.fractional_ss(-1, 1, 1, 0, alpha=0.5).alpha
    0.5
    """

    _kind = "fractional"
    _equation = "E D^alpha x = A0 x + B u,  y = C x + D u"

    @property
    def alpha(self) -> float | Array:
        """The order of the Caputo derivative: one number, or one for each state if they differ."""
        system = self._realization
        return system.orders.copy() if system.mixed else system.power

    def _structure(self) -> dict[str, Any]:
        alpha = self.alpha
        shown = (
            np.array2string(alpha, separator=", ", threshold=12)
            if isinstance(alpha, np.ndarray)
            else alpha
        )
        return super()._structure() | {"alpha": shown}


def fractional_ss(
    A: MatrixLike,
    B: MatrixLike,
    C: MatrixLike,
    D: MatrixLike,
    alpha: ArrayLike,
    *,
    E: MatrixLike | None = None,
    name: str | None = None,
    inputs: Labels = None,
    outputs: Labels = None,
    states: Labels = None,
) -> FractionalStateSpace:
    """Create the system ``E D^alpha x = A x + B u``, ``y = C x + D u`` (Caputo derivative).

    Parameters
    ----------
    A, B, C, D : array_like or sparse matrix
        The matrices. ``D=0`` means zeros of the right size.
    alpha : float or list of float
        The order, between 0 and 2, or one order for each state. E multiplies the derivatives.
    E : array_like or sparse matrix, optional
        The identity by default.
    name, inputs, outputs, states : optional
        The name and labels, as in python-control.

    Returns
    -------
    FractionalStateSpace

    Raises
    ------
    ValueError
        For mismatched shapes, entries that are not finite and real, or alpha outside (0, 2).

    Examples
    --------
    >>> G = mor.fractional_ss(-1, 1, 1, 0, alpha=0.5)
    >>> complex(G(9))
    (0.25+0j)
    """
    system = Realization.of(*checks.system_matrices(A, B, C, D, E))
    system = system.replace(alpha=checks.orders(alpha, system.n))
    return FractionalStateSpace(system, name=name, inputs=inputs, outputs=outputs, states=states)


def fractional_tf(
    num: ArrayLike,
    den: ArrayLike,
    alpha: float,
    *,
    name: str | None = None,
    inputs: Labels = None,
    outputs: Labels = None,
    states: Labels = None,
) -> FractionalStateSpace:
    """Create a SISO system from two polynomials in ``s**alpha``.

    Parameters
    ----------
    num, den : array_like
        The coefficients, highest power first.
    alpha : float
        The order, between 0 and 2.
    name, inputs, outputs, states : optional
        The name and labels, as in python-control.

    Returns
    -------
    FractionalStateSpace

    Examples
    --------
    >>> G = mor.fractional_tf([1], [1, 2, 1], 0.5)  # 1 / (s + 2 s^0.5 + 1)
    >>> complex(G(1))
    (0.25+0j)
    """
    system = ratio_matrix([[num]], [[den]]).replace(
        dt=0, alpha=checks.orders(checks.number("alpha", alpha), 0)
    )
    return FractionalStateSpace(system, name=name, inputs=inputs, outputs=outputs, states=states)
