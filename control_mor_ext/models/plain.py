"""Plain `StateSpace` results that can be pickled, and so sent between processes.

python-control gives each one two lambdas. Pickles refer to the functions that replace them by
name, so these must stay importable from here.
"""

from functools import partial
from typing import Any, TypeVar

import control as ct
import numpy as np

from ..numerics.linalg.matrices import Array

T = TypeVar("T")


def picklable(sys: T) -> T:
    """The newly made `sys`, without lambdas if it is a plain `StateSpace`."""
    if type(sys) is ct.StateSpace:
        vars(sys).update(updfcn=partial(state_equation, sys), outfcn=partial(output_equation, sys))
    return sys


def state_equation(sys: ct.StateSpace, t: float, x: Array, u: Array, params: Any) -> Array:
    """A x + B u."""
    return sys.A @ np.atleast_1d(x) + sys.B @ np.atleast_1d(u)


def output_equation(sys: ct.StateSpace, t: float, x: Array, u: Array, params: Any) -> Array:
    """C x + D u."""
    return sys.C @ np.atleast_1d(x) + sys.D @ np.atleast_1d(u)
