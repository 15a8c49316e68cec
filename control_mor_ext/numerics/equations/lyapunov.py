"""Lyapunov and Riccati equations, through SLICOT.

    A X + X A' + W = 0, or in discrete time A X A' - X + W = 0

`sb03md` solves for X, and `sb03od` for its Cholesky factor where W = B B'. Where a complex pair is
repeated, `sb03od` can lose most digits, and it refuses a slow pole beside a very fast one. The same
method in complex arithmetic then takes over. `sb03md` works a column at a time, so a large equation
is halved recursively instead. Most of the work is then matrix products, which are faster.

Slycot merely warns of a singular equation. Catching that would change the warning filters, which
all threads share, so such equations are refused before the call and solutions are checked after it.
"""

from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg as la

from ... import limits
from ..linalg.linear_systems import complex_schur
from ..linalg.matrices import EPS, Array, compact_factor, symmetric
from ..linalg.slicot import best_solution, gramian_residual, own_copy, slicot, solves_lyapunov
from ..linalg.spectrum import cayley, distance_past_boundary, schur_eigenvalues
from ..linalg.triangular_form import schur

_LEAF = 64
# Kleinman's iteration has converged at this relative change of the gain.
_CONVERGED = 1e-11
# Below this, a change that no longer falls is rounding.
_STALLED = 1e-5
# If the input reaches nothing that is seen, the gain is rounding, below this fraction of its terms.
_NO_GAIN = 1e-9
# The square of a smaller row of B would underflow.
_UNREACHED = 1e-150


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


def _require_regular(T: Array) -> None:
    """Refuse a Schur form that is not stable by more than the pivots that SLICOT accepts."""
    if not T.diagonal().max() < -EPS * np.abs(T).max():
        raise np.linalg.LinAlgError("the equation is singular to rounding")


def _continuous_form(T: Array) -> tuple[Array, Array]:
    """The continuous Schur form with the Gramians of a discrete one, and the factor for its B."""
    moved, inverse = cayley(T)
    for i in np.flatnonzero(np.diag(T, -1)):  # LAPACK needs equal diagonals in a 2-by-2 block
        moved[i, i] = moved[i + 1, i + 1] = (moved[i, i] + moved[i + 1, i + 1]) / 2
    return moved, np.sqrt(2) * inverse


def gramian_factor(T: Array, B: Array, discrete: bool, transposed: bool = False) -> Array:
    """S with S S' the Gramian of (T, B), or of (T', B), for a stable real Schur form T."""
    if not B.any():
        return np.zeros_like(T)
    size = np.abs(B).max()
    B = compact_factor(B / size) if B.shape[1] > len(T) else B / size  # sb03od needs m <= n
    form, drive = T, B
    if discrete:  # sb03od's own discrete mode is wrong if a complex pair is exactly unreachable
        form, into = _continuous_form(T)
        drive = (into.T if transposed else into) @ B
    if not form.diagonal().max() < 0:
        raise np.linalg.LinAlgError("the equation is singular to rounding")
    return size * best_solution(
        (partial(solver, form, drive, transposed) for solver in (_real_factor, _complex_factor)),
        lambda S: gramian_residual(T.T if transposed else T, B, S, discrete),
        "Lyapunov",
    )


def _complex_factor(T: Array, B: Array, transposed: bool) -> Array:
    """Hammarling's method (1982) on the complex Schur form, from the last column to the first.

    With the last state split off, T = [T1 t; 0 p], B = [B1; b] and S = [S1 u; 0 v]:

        v = |b| / sqrt(-2 Re p),    (T1 + conj(p) I) u = -t v - B1 b^H / v,

    and S1 is the factor for T1 and B1 - u b / v.
    """
    if transposed:  # in reverse order, T' is upper triangular again
        return _complex_factor(T.T[::-1, ::-1], B[::-1], False)[::-1]
    T, U = complex_schur(*schur(T))
    B, S = U.conj().T @ B, np.zeros_like(T)
    for k in reversed(range(len(T))):
        if (length := la.norm(B[k])) < _UNREACHED:
            continue
        S[k, k] = v = length / np.sqrt(-2 * T[k, k].real)
        shifted = T[:k, :k].copy()
        shifted.flat[:: k + 1] += T[k, k].conj()
        right = -T[:k, k] * v - B[:k] @ (B[k].conj() / v)
        S[:k, k] = la.solve_triangular(shifted, right, check_finite=False)
        B[:k] -= np.outer(S[:k, k], B[k] / v)
    S = U @ S
    return compact_factor(np.hstack([S.real, S.imag]))


def _real_factor(T: Array, B: Array, transposed: bool) -> Array:
    _require_regular(T)
    n, m = B.shape
    padded = np.concatenate([B, np.zeros((n, n - m))], axis=1)
    matrices = map(own_copy, (T, np.eye(n), padded.T if transposed else padded))
    with slicot() as slycot:
        factor, scale, _ = slycot.sb03od(
            n, m, *matrices, "C", fact="F", trans="N" if transposed else "T"
        )
    factor = np.triu(factor) / scale
    return factor.T if transposed else factor


class Lyapunov:
    """The Lyapunov (or Stein) equations of one matrix A, from one Schur form."""

    def __init__(self, A: Array, discrete: bool) -> None:
        self.discrete = discrete
        self.T, self.U = schur(A)
        self.eigenvalues = schur_eigenvalues(self.T)
        self.stable = bool((distance_past_boundary(self.eigenvalues, discrete) < 0).all())

    def observability(self, W: Array) -> Array:
        """X with A'X + XA + W = 0, or A'XA - X + W = 0."""
        return self._solve(W, "N")

    def controllability(self, W: Array) -> Array:
        """X with AX + XA' + W = 0, or AXA' - X + W = 0."""
        return self._solve(W, "T")

    def _solve(self, W: Array, trana: str) -> Array:
        if not W.any():
            return np.zeros_like(W)
        if len(W) > limits.UNBLOCKED_LYAPUNOV:
            return self._solve_blocked(W, trana == "N")
        size = np.abs(self.T).max()
        if (
            distance_past_boundary(self.eigenvalues, self.discrete).max()
            >= -EPS * size * size**self.discrete
        ):
            raise np.linalg.LinAlgError("the equation is singular to rounding")
        dico = "D" if self.discrete else "C"
        with slicot() as slycot:
            _, _, X, scale, *_ = slycot.sb03md57(
                own_copy(self.T), own_copy(self.U), own_copy(-W), dico=dico, fact="F", trana=trana
            )
        return symmetric(X) / scale

    def _solve_blocked(self, W: Array, transposed: bool) -> Array:
        T, U = self.T, self.U
        if transposed:  # in reverse order, T' is upper triangular again
            T, U = T.T[::-1, ::-1].copy(), U[:, ::-1].copy()
        into = U.T
        if self.discrete:
            T, factor = _continuous_form(T)
            into = factor @ into
        X = -into @ W @ into.T
        solve_lyapunov(T, X)
        return symmetric(U @ X @ U.T)


def regulator(A: Array, B: Array, C: Array, D: Array, discrete: bool) -> tuple[Array, Array]:
    """The stabilising gain K for the cost |Cx + Du|^2 + |u|^2, and the weight of u - K x.

    A direct solver loses digits on stiff models, so it only starts Kleinman's iteration. If both
    fail, a stable A needs none.
    """

    def policy(X: Array) -> tuple[Array, Array]:
        W = np.eye(B.shape[1]) + D.T @ D + discrete * B.T @ X @ B
        return -np.linalg.solve(W, (B.T @ X @ A if discrete else B.T @ X) + D.T @ C), W

    for start in (_direct_riccati, _pencil_riccati, None):
        with suppress(ValueError), np.errstate(all="ignore"):  # LinAlgError is a ValueError
            K = policy(start(A, B, C, D, discrete))[0] if start else np.zeros_like(B.T)
            previous = np.inf
            for _ in range(100):
                if not (loop := Lyapunov(A + B @ K, discrete)).stable:
                    break
                cost = (C + D @ K).T @ (C + D @ K) + K.T @ K
                X = loop.observability(cost)
                if not solves_lyapunov((A + B @ K).T, cost, X, discrete):
                    break
                before, (K, W) = K, policy(X)
                terms = np.linalg.norm(np.linalg.solve(W, np.abs(B.T) @ np.abs(X)))
                change = np.linalg.norm(K - before) / (np.linalg.norm(K) + _NO_GAIN * terms or 1)
                if change < _CONVERGED or previous <= change < _STALLED:
                    return K, W
                previous = float(change)
    raise np.linalg.LinAlgError("there is no stabilising solution")


def _direct_riccati(A: Array, B: Array, C: Array, D: Array, discrete: bool) -> Array:
    R = np.eye(B.shape[1]) + D.T @ D
    cross = np.linalg.solve(R, D.T @ C)
    G, Q = symmetric(B @ np.linalg.solve(R, B.T)), symmetric(C.T @ C - C.T @ D @ cross)
    if len(A) == 0:
        return Q
    with slicot() as slycot:
        matrices = map(own_copy, (A - B @ cross, G, Q))
        # In discrete time sb02md works on the inverse, whose stabilising half is the unstable one.
        dico, half = "DU" if discrete else "CS"
        return slycot.sb02md(len(A), *matrices, dico, scal="G", sort=half)[0]


def _pencil_riccati(A: Array, B: Array, C: Array, D: Array, discrete: bool) -> Array:
    """For what sb02md cannot take, such as a discrete A that is singular."""
    solve = la.solve_discrete_are if discrete else la.solve_continuous_are
    return solve(A, B, C.T @ C, np.eye(B.shape[1]) + D.T @ D, s=C.T @ D)
