"""Fractional-order models."""

from typing import Any

from ..realization.form import Realization
from . import checks
from .base import StructuredStateSpace
from .convert import ratio_matrix


class FractionalStateSpace(StructuredStateSpace):
    """A commensurate fractional-order system, made by `fractional_ss` or `fractional_tf`.

    Its state matrix is `A0`; reading `A` raises `StructureError`.

    Examples
    --------
    >>> mor.fractional_ss(-1, 1, 1, 0, alpha=0.5).alpha
    0.5
    """

    _kind = "fractional"
    _equation = "E D^alpha x = A0 x + B u,  y = C x + D u"

    @property
    def alpha(self) -> float:
        """The order of the Caputo derivative."""
        return self._realization.power

    def _structure(self) -> dict[str, Any]:
        return {"alpha": self.alpha}


def fractional_ss(
    A: Any,
    B: Any,
    C: Any,
    D: Any,
    alpha: float,
    *,
    E: Any = None,
    name: str | None = None,
    inputs: Any = None,
    outputs: Any = None,
    states: Any = None,
) -> FractionalStateSpace:
    """Create the system ``E D^alpha x = A x + B u``, ``y = C x + D u`` (Caputo derivative).

    Parameters
    ----------
    A, B, C, D : array_like or sparse matrix
        The matrices. ``D=0`` means zeros of the right size.
    alpha : float
        The order, between 0 and 2.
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
    real = Realization.of(*checks.system_matrices(A, B, C, D, E), alpha=_order(alpha))
    return FractionalStateSpace(real, name=name, inputs=inputs, outputs=outputs, states=states)


def fractional_tf(
    num: Any,
    den: Any,
    alpha: float,
    *,
    name: str | None = None,
    inputs: Any = None,
    outputs: Any = None,
    states: Any = None,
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
    real = ratio_matrix([[num]], [[den]]).but(dt=0, alpha=_order(alpha))
    return FractionalStateSpace(real, name=name, inputs=inputs, outputs=outputs, states=states)


def _order(alpha: Any) -> float:
    if not 0 < (value := checks.number("alpha", alpha)) < 2:
        raise ValueError(f"alpha must lie in (0, 2), but is {value:g}")
    return value
