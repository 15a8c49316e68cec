"""`s` and `exp`, with which a model is typed as on paper."""

from __future__ import annotations

from typing import Any

import control as ct

from ..numerics.linalg.matrices import Array
from .structured import StructuredStateSpace, exponential, from_formula
from .support.plain import output_equation, state_equation
from .symbolic.formula import Formula

s: StructuredStateSpace = from_formula(Formula(1.0, zeros=1.0), name="s")
s.__doc__ = """The Laplace variable, with ``+``, ``-``, ``*``, ``/`` and ``**`` to any real power.

    An expression in it is a model with no needless states, and prints as its formula. Numbers and
    SISO transfer functions may be part of it.

    Examples
    --------
    >>> s = mor.s
    >>> G = 5 / (0.8 * s**2.2 + 0.5 * s**0.9 + 1)
    >>> G.nstates, G.alpha
    (2, array([0.9, 1.3]))
    """


class RationalStateSpace(StructuredStateSpace):
    """A plain system that remembers its formula. (A, B, C, D) say all, so nothing is refused."""

    _kind = "rational"
    _equation = "x' = A x + B u,  y = C x + D u"

    # Copies, because Slycot overwrites even read-only arrays.
    A = property(lambda self: self._realization.A.copy(), doc="The state matrix.")
    B = property(lambda self: self._realization.B.copy(), doc="The input matrix.")
    C = property(lambda self: self._realization.C.copy(), doc="The output matrix.")
    D = property(lambda self: self._realization.D.copy(), doc="The feedthrough.")

    def _rhs(self, t: float, x: Array, u: Array, params: Any = None) -> Any:
        return state_equation(self, t, x, u, params)

    def _out(self, t: float, x: Array, u: Array, params: Any = None) -> Any:
        return output_equation(self, t, x, u, params)

    dynamics, output = ct.StateSpace.dynamics, ct.StateSpace.output


def exp(x: ct.StateSpace | ct.TransferFunction | float) -> StructuredStateSpace:
    """A delay, as it is written on paper.

    Parameters
    ----------
    x : system
        ``-tau * s``, written with `mor.s` or ``ct.tf('s')``. A constant may be added.

    Returns
    -------
    DelayStateSpace

    Raises
    ------
    ValueError
        If x is of another form, or the delay is negative and so not causal.

    Examples
    --------
    >>> s = mor.s
    >>> (3.13 * mor.exp(-50 * s) / (433 * s + 1)).input_delay
    array([50.])
    """
    return exponential(x)  # type: ignore[no-any-return]
