"""The smallest largest singular value of an error over a grid of frequencies.

The p-norm of all the singular values is smooth, and tends to their maximum. It is minimised by
Gauss-Newton steps with Levenberg and Marquardt's damping, for a rising p.

The p-norm of all singular values of an error on a grid, and its Gauss-Newton model.

The curvature of the norm itself is exact, which keeps the steps good when p is in the hundreds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Protocol, TypeAlias

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import LinearOperator, cg

from ... import limits
from ..linalg.matrices import EPS, Array

# A term with less than this fraction of the largest curvature is left out of a step.
_INACTIVE = 1e-5
# With so few entries in the response, the Jacobian is never much larger than the Hessian.
_FEW_ENTRIES = 16
# An iterated step is only a proposal, so it need not be exact.
_ROUGHLY = {"rtol": 0.1, "maxiter": 15}

Solve: TypeAlias = Callable[[Array], Array]
_LEAST_DAMPING, _MOST_DAMPING = 1e-15, 1e6


class Fit(Protocol):
    """An error on a grid, as a function of a matrix P.

    A change of the k-th unknown moves the error by left[:, rows[k]] right[columns[k]], with the
    `entries` (rows, columns) and the `sensitivities` (left, right). If the two arrays of `entries`
    have several rows, it moves by the sum of such terms.
    """

    @property
    def entries(self) -> tuple[Array, ...]:
        """The rows and the columns of the unknowns."""

    def errors(self, P: Array) -> Array:
        """The error at each point."""

    def sensitivities(self, P: Array, points: Array) -> tuple[Array, Array]:
        """The two factors at some points."""

    def moved(self, P: Array, step: Array) -> Array:
        """P after a step of the unknowns."""

    def constraints(self, P: Array) -> Array:
        """Rows that a step must be perpendicular to."""

    def neighbourhood(self, P: Array) -> Callable[[Array], bool]:
        """A test of whether a step from P is allowed."""


def smooth_peak(errors: Array, power: float) -> float:
    """The `power`-norm of all singular values; inf if an error is not finite."""
    if not np.isfinite(errors).all():
        return np.inf
    return _norm(_singular_values(errors, power), power)


def _norm(values: Array, power: float) -> float:
    top = values.max(initial=0)
    return float(top * ((values / top) ** power).sum() ** (1 / power)) if top else 0.0


def _singular_values(errors: Array, power: float) -> Array:
    """A row for each point; of zeros where the error is too small to show in the norm."""
    sizes, count = np.linalg.norm(errors, axis=(1, 2)), min(errors.shape[1:])
    if count == 1:
        return sizes[:, None]
    shows = sizes > EPS ** (1 / power) * sizes.max(initial=0) / np.sqrt(count)
    thin = errors[shows] if errors.shape[1] >= errors.shape[2] else errors[shows].mT
    values = np.zeros((len(errors), count))
    values[shows] = np.sqrt(np.maximum(np.linalg.eigvalsh(thin.conj().mT @ thin), 0))
    return values


class Model(ABC):
    """The quadratic model of the norm, in the singular vectors of each error."""

    gradient: Array

    def __init__(self, fit: Fit, P: Array, errors: Array, power: float) -> None:
        values = _singular_values(errors, power)
        self.norm, self._power = _norm(values, power), power
        top = values.max(axis=1) / self.norm
        self._points = np.flatnonzero(top ** (power - 2) >= _INACTIVE * top.max() ** (power - 2))
        U, values, Vh = np.linalg.svd(errors[self._points] / self.norm)
        size = max(errors.shape[1:])
        self._U, self._V = _widened(U, size).conj().mT, _widened(Vh.conj().mT, size)
        self._values = _widened(values, size)
        left, right = fit.sensitivities(P, self._points)
        self._left, self._right = self._U @ left / self.norm, right @ self._V

    def _turned(self, change: Array) -> Array:
        return np.asarray(self._U @ change[self._points] @ self._V / self.norm)

    @abstractmethod
    def curved(self, step: Array) -> Array:
        """The Hessian times a step."""

    @abstractmethod
    def solver(self, units: Array, damping: float, held: Array) -> Solve | None:
        """The damped step for a gradient, within the null space of `held`. All are in `units`."""

    @abstractmethod
    def pull_of(self, change: Array, step: Array) -> Array:
        """The gradient that comes of the part of a step's `change` that is not linear in it."""


class _Factored(Model):
    """The Hessian is formed from the Jacobian, which has weighted rows for each pair of entries."""

    def __init__(self, fit: Fit, P: Array, errors: Array, power: float) -> None:
        super().__init__(fit, P, errors, power)
        self._index, self._roots = _curvatures(self._values, power)
        (i, a, b), left, right = self._index, self._left, self._right.mT
        self._J = self._rows(
            *(summed_terms(fit, left[i, one], right[i, two]) for one, two in ((a, b), (b, a)))
        )
        pulls = np.where(a == b, self._values[i, a] ** (power - 1) / self._roots[0], 0)
        self.gradient = pulls @ self._J[: len(i)]
        self._pulls = _widened(pulls, len(self._J))
        self._hessian = self._J.T @ self._J - (power - 1) * np.outer(self.gradient, self.gradient)

    def _rows(self, upper: Array, lower: Array) -> Array:
        """The Hermitian and the skew part of each pair of entries, as weighted real rows."""
        even, odd = (
            self._roots[0, :, None] * (upper + lower.conj()),
            self._roots[1, :, None] * (upper - lower.conj()),
        )
        apart = self._index[1] != self._index[2]
        return np.concatenate([even.real, odd.imag, even.imag[apart], odd.real[apart]]) / 2

    def curved(self, step: Array) -> Array:
        return np.asarray(self._hessian @ step)

    def solver(self, units: Array, damping: float, held: Array) -> Solve | None:
        damped = units[:, None] * self._hessian * units + damping * np.eye(len(units))
        try:
            factor = la.cho_factor(damped, check_finite=False)
        except np.linalg.LinAlgError:
            return None
        along = la.cho_solve(factor, held.T, check_finite=False) if len(held) else held.T

        def solve(gradient: Array) -> Array:
            step = -la.cho_solve(factor, gradient, check_finite=False)
            return (
                step - along @ np.linalg.lstsq(held @ along, held @ step)[0] if len(held) else step
            )

        return solve

    def pull_of(self, change: Array, step: Array) -> Array:
        turned, (i, a, b) = self._turned(change), self._index
        bend = self._rows(turned[i, a, b, None], turned[i, b, a, None])[:, 0] - self._J @ step
        return bend @ self._J - (self._power - 1) * (self._pulls @ bend) * self.gradient


class _Iterated(Model):
    """With many signals the Jacobian would fill the memory. Conjugate gradients need no matrix."""

    def __init__(self, fit: Fit, P: Array, errors: Array, power: float) -> None:
        super().__init__(fit, P, errors, power)
        self._entries = tuple(map(np.atleast_2d, fit.entries))
        even, odd = _divided_differences(self._values, power)
        self._same, self._crossed = (even + odd) / 2, (even - odd) / 2
        self._pulls = self._values ** (power - 1)
        self.gradient = self._gathered(self._pulls[:, :, None] * np.eye(self._pulls.shape[1]))

    def _change(self, step: Array) -> Array:
        moved = np.zeros((self._left.shape[2], self._right.shape[1]))
        np.add.at(moved, self._entries, step)
        return np.asarray(np.tensordot(self._left, moved, 1) @ self._right)

    def _gathered(self, changes: Array) -> Array:
        """The adjoint of `_change`."""
        whole = np.tensordot(self._left, changes.conj() @ self._right.mT, ((0, 1), (0, 1)))
        return np.asarray(whole.real[self._entries].sum(axis=0))

    def _pull(self, changes: Array) -> Array:
        weighted = self._same * changes + self._crossed * changes.conj().mT
        rise = (self._pulls * changes.diagonal(axis1=1, axis2=2).real).sum()
        return np.asarray(self._gathered(weighted) - (self._power - 1) * rise * self.gradient)

    def curved(self, step: Array) -> Array:
        return self._pull(self._change(step))

    def solver(self, units: Array, damping: float, held: Array) -> Solve | None:
        # Jacobi's scaling, by the diagonal of the Hessian without its crossed terms.
        left, right = np.abs(self._left) ** 2, np.abs(self._right) ** 2
        diagonal = np.tensordot(left, self._same @ right.mT, ((0, 1), (0, 1)))
        scales = (units**2 * diagonal[self._entries].sum(axis=0) + damping) ** -0.5
        across = np.linalg.qr((held * scales).T)[0]

        def free(step: Array) -> Array:
            return np.asarray(step - across @ (across.T @ step))

        def damped(step: Array) -> Array:
            step = scales * free(step)
            return free(scales * (units * self.curved(units * step) + damping * step))

        system = LinearOperator((len(units), len(units)), damped, dtype=float)
        return lambda gradient: scales * cg(system, -free(scales * gradient), **_ROUGHLY)[0]

    def pull_of(self, change: Array, step: Array) -> Array:
        return self._pull(self._turned(change) - self._change(step))


def model_at(fit: Fit, P: Array, errors: Array, power: float) -> Model:
    """That of a fit whose error is known."""
    jacobian = 2 * len(errors) * max(errors.shape[1:]) * min(errors.shape[1:]) * fit.entries[0].size
    few = jacobian <= limits.JACOBIAN or errors[0].size <= _FEW_ENTRIES
    return (_Factored if few else _Iterated)(fit, P, errors, power)


def summed_terms(fit: Fit, left: Array, right: Array) -> Array:
    """For each unknown, the sum of its products of a column of `left` and one of `right`."""
    pairs = zip(*map(np.atleast_2d, fit.entries), strict=True)
    return reduce(np.add, (left[:, rows] * right[:, columns] for rows, columns in pairs))


def _widened(vectors: Array, size: int) -> Array:
    """With zeros after the last axis, as from np.pad, which takes ten times as long."""
    wide = np.zeros((*vectors.shape[:-1], size), vectors.dtype)
    wide[..., : vectors.shape[-1]] = vectors
    return wide


def _divided_differences(values: Array, power: float) -> Array:
    """The curvature in the Hermitian and in the skew part of each entry of the errors.

    These are the divided differences of Daletskii and Krein, for the sum of values ** power.
    """
    large, small = (one(values[:, :, None], values[:, None]) for one in (np.maximum, np.minimum))
    ratio = np.minimum(small / np.maximum(large, np.finfo(float).tiny), 1 - 1e-9)
    parts = [(1 - sign * ratio ** (power - 1)) / (1 - sign * ratio) for sign in (1, -1)]
    return np.asarray(large ** (power - 2) * np.array(parts))


def _curvatures(values: Array, power: float) -> tuple[tuple[Array, ...], Array]:
    """The entries a <= b that matter, and the roots of the curvature in their two parts."""
    counts = np.triu(2 - np.eye(values.shape[1]))
    base = values[:, :, None] ** (power - 2) * counts
    i, a, b = np.nonzero(base >= _INACTIVE * base.max())
    return (i, a, b), np.sqrt(counts[a, b] * _divided_differences(values, power)[:, i, a, b])


@dataclass
class Search:
    """A system matrix on its way down, and the damping that last served."""

    P: Array
    damping: float = 1e-4

    def descend(
        self,
        fit: Fit,
        power: float,
        steps: int,
        enough: float,
        tick: Callable[[], object],
        until: Callable[[Array], bool] = lambda P: False,
    ) -> float:
        """Lower the norm until steps gain less than the fraction `enough`, and return it.

        The descent also ends at a P for which `until` holds.
        """
        errors, quiet = fit.errors(self.P), 0
        norm = smooth_peak(errors, power)
        for step in range(steps if 0 < norm < np.inf and fit.entries[0].size else 0):
            tick()
            if step % 8 == 0:
                influence = _influence(fit, self.P, len(errors))
            model = model_at(fit, self.P, errors, power)
            if (found := self._step(fit, model, errors, power, norm / influence)) is None:
                break
            before, (errors, norm) = norm, found
            quiet = quiet + 1 if norm > (1 - enough) * before else 0
            if quiet == 2 or norm == 0 or until(self.P):
                break
        self.damping = float(np.clip(self.damping, _LEAST_DAMPING, 1e-3))
        return norm

    def _step(
        self, fit: Fit, model: Model, errors: Array, power: float, units: Array
    ) -> tuple[Array, float] | None:
        held = fit.constraints(self.P) * units
        admits, growth = fit.neighbourhood(self.P), 4.0
        while self.damping < _MOST_DAMPING:
            if solve := model.solver(units, self.damping, held):
                step = units * solve(units * model.gradient)
                promised = -(model.gradient @ step + step @ model.curved(step) / 2) * model.norm
                trials = [_trial(fit, self.P, step, power)]
                if model.norm - trials[0][0] < 0.7 * promised and trials[0][0] < np.inf:
                    # The valleys are curved. A second solve brings the step back into them.
                    pull = model.pull_of(trials[0][2] - errors, step)
                    trials.append(_trial(fit, self.P, step + units * solve(units * pull), power))
                norm, P, found = min(trials, key=lambda trial: trial[0])
                if norm < model.norm and admits(P):
                    fraction = (model.norm - norm) / max(promised, np.finfo(float).tiny)
                    factor = max(0.1, 1 - (2 * min(fraction, 1) - 1) ** 3)
                    self.P, self.damping = P, max(self.damping * factor, _LEAST_DAMPING)
                    return found, norm
            self.damping, growth = self.damping * growth, 2 * growth
        return None


def _influence(fit: Fit, P: Array, count: int) -> Array:
    """How far a unit change of each entry can move the error, at any point, active or not."""
    left, right = fit.sensitivities(P, np.arange(count))
    influence = summed_terms(fit, np.linalg.norm(left, axis=1), np.linalg.norm(right, axis=2)).max(
        axis=0
    )
    return np.where(influence > 0, influence, np.inf)


def _trial(fit: Fit, P: Array, step: Array, power: float) -> tuple[float, Array, Array]:
    moved = fit.moved(P, step)
    return smooth_peak(errors := fit.errors(moved), power), moved, errors
