"""H2-optimal approximation of a stable continuous system in real Schur form.

The error is the H2 norm of C (sI - A)^-1 B - Cr (sI - Ar)^-1 Br. Following Wilson (1970), its
gradient comes from X and Y with

    A X + X Ar' + B Br' = 0,    A'Y + Y Ar - C'Cr = 0.

Wilson's fixed-point iteration is run from several starts, and the best results are taken on to a
stationary point by quasi-Newton descent. Every step costs two Sylvester equations with the one
Schur form of the full system.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize

from ..equations.balancing import balance_stable
from ..equations.lyapunov import gramian_factor
from ..linalg.matrices import EPS, Array
from ..linalg.spectrum import Triple, schur_eigenvalues, with_stable_eigenvalues


def _sylvester(T: Array, S: Array, right: Array, transposed: bool = False) -> Array:
    """X with T X + X S' + right = 0, or T' X + X S + right = 0, for Schur forms T and S."""
    X, scale, _ = la.lapack.dtrsyl(T, S, -right, *("TN" if transposed else "NT"))
    return X / scale


def _stable_schur(A: Array) -> tuple[Array, Array]:
    S, U = la.schur(A, check_finite=False) if np.isfinite(A).all() else (np.ones((1, 1)), A)
    if (np.diag(S) >= 0).any():
        raise np.linalg.LinAlgError("not stable")
    return S, U


def dual(system: Triple) -> Triple:
    """The transposed system. Reversing the states keeps a Schur form upper triangular."""
    A, B, C = system
    return np.asfortranarray(A.T[::-1, ::-1]), C.T[::-1], B.T[:, ::-1]


def squared_error(full: Triple, small: Triple) -> float:
    """The squared H2 error, from a Gramian factor: a difference of norms would cancel."""
    S, U = _stable_schur(small[0])
    factor = gramian_factor(la.block_diag(full[0], S), np.vstack([full[1], U.T @ small[1]]), False)
    return float(np.linalg.norm(np.hstack([full[2], -small[2] @ U]) @ factor) ** 2)


def best_output(full: Triple, A: Array, B: Array, proper: bool) -> Array:
    """The best C for (A, B). If `proper`, the best with the same C B as the full system."""
    if len(A) == 0:
        return np.zeros((len(full[2]), 0))
    S, U = _stable_schur(A)
    return _Fit.of(full, S, U.T @ B, proper).C @ U.T


@dataclass(frozen=True)
class _Fit:
    """A small system (S, B, C) with its best C, its Gramian P and the cross Gramian X."""

    full: Triple
    S: Array
    B: Array
    C: Array
    P: Array
    X: Array
    multiplier: Array

    @classmethod
    def of(cls, full: Triple, S: Array, B: Array, proper: bool) -> "_Fit":
        T, Bf, Cf = full
        X, P = _sylvester(T, S, Bf @ B.T), _sylvester(S, S, B @ B.T)
        C, multiplier = np.linalg.solve(P, (Cf @ X).T).T, np.zeros((len(Cf), B.shape[1]))
        if proper:
            steer = np.linalg.solve(P, B)
            multiplier = np.linalg.lstsq(B.T @ steer, (C @ B - Cf @ Bf).T)[0].T
            C = C - multiplier @ steer.T
        return cls(full, S, B, C, P, X, multiplier)

    def cost(self) -> float:
        """The squared error, less the squared norm of the full system."""
        return float(np.vdot(self.C, self.C @ self.P - 2 * self.full[2] @ self.X))

    def adjoint(self) -> Array:
        return _sylvester(self.full[0], self.S, self.full[2].T @ self.C, transposed=True)

    def gradient(self) -> tuple[Array, Array]:
        Y, Q = self.adjoint(), _sylvester(self.S, self.S, self.C.T @ self.C, transposed=True)
        by_B = Q @ self.B - Y.T @ self.full[1] + self.C.T @ self.multiplier
        return 2 * (Q @ self.P - Y.T @ self.X), 2 * by_B


def _iterate(full: Triple, A: Array, B: Array, proper: bool, steps: int) -> _Fit | None:
    """The best stable system met by Wilson's iteration. Unstable iterates are mirrored."""
    best, previous = None, np.inf
    with suppress(np.linalg.LinAlgError):
        for _ in range(steps):
            S, U = _stable_schur(with_stable_eigenvalues(A, discrete=False))
            free = _Fit.of(full, S, U.T @ B, False)
            fit = _Fit.of(full, S, free.B, True) if proper else free
            best = fit if best is None or fit.cost() <= best.cost() else best
            if abs(free.cost() - previous) <= 1e-15 * abs(free.cost()):
                break
            V, W, previous = np.linalg.qr(free.X)[0], np.linalg.qr(free.adjoint())[0], free.cost()
            W = np.linalg.solve(W.T @ V, W.T)
            A, B = W @ full[0] @ V, W @ full[1]
    return best


def _descend(fit: _Fit, proper: bool, error: float, steps: int) -> _Fit:
    """L-BFGS in balanced coordinates, with each entry scaled by its effect on the error."""
    full, r = fit.full, len(fit.S)
    balancing = balance_stable(fit.S, fit.B, fit.C, False)[0]
    if balancing.rank < r:
        return fit
    W, V = balancing.bases(r)
    origin = np.hstack([W.T @ fit.S @ V, W.T @ fit.B])
    decay, hsv = np.abs(np.diag(origin)), balancing.hsv
    decay = decay + 1e-3 * np.abs(schur_eigenvalues(fit.S).real).min()
    step_sizes = np.hstack([(decay[:, None] + decay) / hsv, np.ones_like(fit.B)])
    units, best = np.sqrt(error * step_sizes / hsv[:, None]), fit

    def objective(entries: Array) -> tuple[float, Array]:
        nonlocal best
        A, B = np.hsplit(origin + units * entries.reshape(units.shape), [r])
        try:
            S, U = _stable_schur(A)
            trial = _Fit.of(full, S, U.T @ B, proper)
        except np.linalg.LinAlgError:
            return 1 + float(entries @ entries), 2 * entries
        best = min(best, trial, key=_Fit.cost)
        by_A, by_B = trial.gradient()
        gradient = np.hstack([U @ by_A @ U.T, U @ by_B]) * units / error
        return (trial.cost() - fit.cost()) / error, gradient.ravel()

    # The cost is a difference from the squared norm, so smaller gains than this are its rounding.
    least_gain = max(EPS * abs(fit.cost()) / error, 1e-14)
    options = {"maxiter": steps, "maxcor": 30, "ftol": least_gain, "gtol": 1e-9}
    minimize(objective, np.zeros(units.size), jac=True, method="L-BFGS-B", options=options)
    return best


def _dominant_modes(system: Triple, order: int) -> Iterator[tuple[Array, Array]]:
    """(A, B) of the modes that carry the most energy."""
    with suppress(np.linalg.LinAlgError):
        values, vectors = np.linalg.eig(system[0])
        drives = np.linalg.solve(vectors, system[1])
        sizes = np.linalg.norm(drives, axis=1) * np.linalg.norm(system[2] @ vectors, axis=0)
        blocks: list[list[list[float]]] = []
        rows: list[Array] = []
        for i in np.argsort(-(sizes**2) / -values.real):
            pole, room = values[i], order - len(rows)
            if pole.imag > 0 and room > 1:
                blocks.append([[pole.real, -pole.imag], [pole.imag, pole.real]])
                rows += [drives[i].real, drives[i].imag]
            elif pole.imag >= 0 and room > 0:
                blocks.append([[-abs(pole)]])
                rows.append(np.linalg.svd(np.vstack([drives[i].real, drives[i].imag]))[2][0])
        yield la.block_diag(*blocks), np.array(rows)


def _real_poles(full: Triple, order: int) -> Iterator[tuple[Array, Array]]:
    """(A, B) with real poles spread over the spectrum, and then over parts of it."""
    sizes = np.abs(schur_eigenvalues(full[0]))
    edges = np.geomspace(sizes.min() / 2, sizes.max() * 2, 4)
    directions = np.linalg.svd(full[1], full_matrices=False)[2]
    for low, high in [(0, 3), (0, 1), (1, 2), (2, 3), (0, 2), (1, 3)]:
        rates = np.geomspace(edges[low], edges[high], order + 2)[1:-1]
        B = np.sqrt(2 * rates)[:, None] * directions[np.arange(order) % len(directions)]
        yield -np.diag(rates) - np.tril(B @ B.T, -1), B  # its Gramian is the identity


def _other_starts(full: Triple, order: int) -> Iterator[tuple[Array, Array]]:
    yield from _dominant_modes(full, order)
    balancing = balance_stable(*full, False)[0]
    for larger in range(order + 2, min(order + 5, balancing.rank), 2):
        W, V = balancing.bases(larger)
        yield from _dominant_modes((W.T @ full[0] @ V, W.T @ full[1], full[2] @ V), order)
    yield from _real_poles(full, order)


def optimise(full: Triple, start: Triple, proper: bool) -> Triple:
    """The best system found of the order of `start`, and none worse than that."""
    order = len(start[0])
    if order in (0, len(full[0])):
        return start
    if proper and full[1].shape[1] > len(full[2]):  # the constraint is met from the smaller side
        return dual(optimise(dual(full), dual(start), proper))
    full = np.asfortranarray(full[0]), full[1], full[2]
    size = len(full[0]) * order
    small = size <= 200
    with np.errstate(all="ignore"):
        others = islice(_other_starts(full, order), 9 if size <= 1000 else 2)
        starts, steps = [start[:2], *others], 40 if small else 15
        fits = [fit for A, B in starts if (fit := _iterate(full, A, B, proper, steps))]
        fits.sort(key=_true_error)
        results = [_polish(fit, proper, 4 if small else 2) for fit in fits[: 4 if small else 1]]
    candidates = [(fit.S, fit.B, fit.C) for fit in results] + ([] if proper else [start])
    if not candidates:
        raise np.linalg.LinAlgError("no start is stable")
    return min(candidates, key=lambda system: _safe_error(full, system))


def _safe_error(full: Triple, small: Triple) -> float:
    try:
        return float(np.nan_to_num(squared_error(full, small), nan=np.inf))
    except np.linalg.LinAlgError:
        return np.inf


def _true_error(fit: _Fit) -> float:
    return _safe_error(fit.full, (fit.S, fit.B, fit.C))


def _polish(fit: _Fit, proper: bool, rounds: int) -> _Fit:
    """Iterate and descend by turns, for as long as the true error falls."""
    error = _true_error(fit)
    for _ in range(rounds):
        before = error
        with suppress(np.linalg.LinAlgError):
            for improve in (
                lambda fit, _: _iterate(fit.full, fit.S, fit.B, proper, 30) or fit,
                lambda fit, error: _descend(fit, proper, error, 100),
            ):
                trial = improve(fit, error) if 0 < error < np.inf else fit
                if (reached := _true_error(trial)) <= error:
                    fit, error = trial, reached
        if not error < before * (1 - 1e-9):
            break
    return fit
