"""Calling SLICOT safely, and its routines other than those for Lyapunov and Riccati equations.

Slycot overwrites Fortran-ordered arguments, even read-only ones, so it is only given copies.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.linalg as la

from .matrices import Array, norm2


@contextmanager
def slicot() -> Iterator[Any]:
    """Slycot, with its failures turned into LinAlgError."""
    import slycot
    from slycot.exceptions import SlycotError, SlycotWarning

    try:
        yield slycot
    except (SlycotError, SlycotWarning) as error:
        raise np.linalg.LinAlgError("the equation is singular to rounding") from error


def own_copy(M: Array) -> Array:
    """A copy that Slycot may overwrite."""
    return np.array(M, dtype=float, order="F")


def sylvester(left: Array, right: Array, target: Array) -> Array:
    """X with left X - X right = target."""
    with slicot() as slycot:
        return np.asarray(slycot.sb04md(*target.shape, *map(own_copy, (left, -right, target))))


def invariant_zeros(A: Array, B: Array, C: Array, D: Array) -> Array:
    """The finite invariant zeros of a system of any shape."""
    if len(A) == 0:
        return np.zeros(0, complex)
    (p, m), n = D.shape, len(A)
    with slicot() as slycot:
        out = slycot.ab08nd(
            n, m, p, *map(own_copy, (A, B, C, D)), equil="S", ldwork=8 * (n + m + p) + 16
        )
    count = out[0]
    values = la.eigvals(out[8][:count, :count], out[9][:count, :count]) if count else np.zeros(0)
    return values[np.isfinite(values)].astype(complex)


def linf_norm(A: Array, B: Array, C: Array, D: Array, discrete: bool, tolerance: float) -> float:
    """A value that the peak gain reaches, and exceeds by at most twice the fraction `tolerance`."""
    if len(A) == 0:
        return norm2(D)
    (p, m), matrices = D.shape, map(own_copy, (A, np.eye(len(A)), B, C, D))
    with slicot() as slycot:
        timebase = "D" if discrete else "C"
        return float(slycot.ab13dd(timebase, "I", "S", "D", len(A), m, p, *matrices, tolerance)[0])


def complex_mu(values: Array) -> Array:
    """The upper bound on the structured singular value of each matrix, for complex scalars."""
    if (m := values.shape[1]) == 1:
        return np.abs(values).ravel()
    with slicot() as slycot:
        blocks = np.ones(m, int), np.full(m, 2)
        return np.array([slycot.ab13md(np.array(M, order="F"), *blocks)[0] for M in values])
