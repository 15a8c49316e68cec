"""Plain `StateSpace` results that can be pickled, and so sent between processes.

python-control gives each one two lambdas, which pickle refuses. They are replaced here.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

import control as ct
import numpy as np

from ...numerics.linalg.matrices import Array
from ...pickling import Picklable, known_by_name

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Equation(Picklable):
    """The state equation of a plain system, or its output equation."""

    sys: ct.StateSpace
    of_output: bool

    def __call__(self, t: float, x: Array, u: Array, params: Any) -> Array:
        """Its right-hand side."""
        return (output_equation if self.of_output else state_equation)(self.sys, t, x, u, params)


def picklable(sys: T) -> T:
    """The newly made `sys`, without lambdas if it is a plain `StateSpace`."""
    if type(sys) is ct.StateSpace:
        vars(sys).update(updfcn=Equation(sys, False), outfcn=Equation(sys, True))
    return sys


@known_by_name
def state_equation(sys: ct.StateSpace, t: float, x: Array, u: Array, params: Any) -> Array:
    """A x + B u."""
    return sys.A @ np.atleast_1d(x) + sys.B @ np.atleast_1d(u)


@known_by_name
def output_equation(sys: ct.StateSpace, t: float, x: Array, u: Array, params: Any) -> Array:
    """C x + D u."""
    return sys.C @ np.atleast_1d(x) + sys.D @ np.atleast_1d(u)


# Results that were unpickled from release 0.2.0 hold these, and name them when pickled again.
state_equation.__module__ = output_equation.__module__ = "control_mor_ext.models.plain"
