"""A recursive solver for large Lyapunov equations in real Schur form.

SLICOT's solver works a column at a time. Halving the problem turns most of the work into matrix
products, which is two to three times faster from a few hundred states on.
"""

import numpy as np
import scipy.linalg as la

from ..matrices import Array

_LEAF = 64


def solve_lyapunov(T: Array, X: Array) -> None:
    """Overwrite the symmetric X with the solution Y of T Y + Y T' = X."""
    if len(T) <= _LEAF:
        _solve_sylvester(T, T, X)
        return
    top, bottom = _halves(T)
    solve_lyapunov(T[bottom, bottom], X[bottom, bottom])
    X[top, bottom] -= T[top, bottom] @ X[bottom, bottom]
    _solve_sylvester(T[top, top], T[bottom, bottom], X[top, bottom])
    X[bottom, top] = X[top, bottom].T
    coupling = T[top, bottom] @ X[bottom, top]
    X[top, top] -= coupling + coupling.T
    solve_lyapunov(T[top, top], X[top, top])


def _solve_sylvester(S: Array, T: Array, X: Array) -> None:
    """Overwrite X with the solution Y of S Y + Y T' = X."""
    if max(X.shape) <= _LEAF:
        solution, scale, singular = la.lapack.dtrsyl(S, T, X, tranb="T")
        if singular:
            raise np.linalg.LinAlgError("the equation is singular to rounding")
        X[:] = solution / scale
    elif len(S) < len(T):
        _solve_sylvester(T, S, X.T)
    else:
        top, bottom = _halves(S)
        _solve_sylvester(S[bottom, bottom], T, X[bottom])
        X[top] -= S[top, bottom] @ X[bottom]
        _solve_sylvester(S[top, top], T, X[top])


def _halves(T: Array) -> tuple[slice, slice]:
    middle = len(T) // 2
    middle += bool(T[middle, middle - 1])  # never through a 2-by-2 block
    return slice(middle), slice(middle, None)
