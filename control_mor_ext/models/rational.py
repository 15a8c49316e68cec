"""Proper rational expressions in `s`."""

from typing import Any

import control as ct

from ..numerics.linalg.matrices import Array
from .structured import StructuredStateSpace
from .support.plain import output_equation, state_equation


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
