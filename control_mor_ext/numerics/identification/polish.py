"""Lowering the true cost of a fit, by variable projection (Golub and Pereyra 1973).

The outputs' weights enter linearly, and are solved for at every trial. Levenberg-Marquardt steps
move the rest: the poles, the input directions and the delay.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from ..linalg.matrices import EPS, Array
from .problem import Poles, Problem, Sections, Watch

# The descent ends when a step lowers the doubt by less than this, or by this for each number.
_SETTLED, _SETTLED_EACH = 0.02, 2e-5
# It may yet gain so many times what its last few steps have gained. Below the last for each
# number, that would change the misfit by under a thousandth.
_HOPE, _RECENT, _CRAWLING = 2, 3, 2e-3
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e-13, 1e5


def real_rows(M: Array) -> Array:
    """Complex equations for real unknowns, as real ones."""
    return np.concatenate([M.real, M.imag])


def scaled_solve(M: Array, right: Array) -> Array:
    """The least-squares solution, whatever the units of the unknowns."""
    if M.shape[1] == 0:
        return right[:0]
    sizes = _lengths(M)
    found = la.lstsq(M / sizes, right, 10 * EPS, lapack_driver="gelsy", check_finite=False)[0]
    return np.asarray(found / sizes[:, None])


def _lengths(M: Array) -> Array:
    lengths = np.linalg.norm(M, axis=0)
    return np.where(lengths > 0, lengths, 1)


@dataclass(frozen=True)
class _Rows:
    """The samples, and then the points that are watched, as one weighted problem."""

    x: Array
    values: Array
    weights: Array
    terms: Array

    @classmethod
    def of(
        cls, problem: Problem, delay: float, watch: Watch | None, weights: Array | None
    ) -> "_Rows":
        values = problem.advanced(delay)
        if watch is None or weights is None:
            return cls(problem.x, values, problem.weights, problem.fixed_terms)
        terms = problem.feedthrough * np.eye(1, problem.integrators + 1).repeat(
            len(weights), axis=0
        )
        return cls(
            np.append(problem.x, problem.points(watch.omega)),
            np.vstack([values, watch.centre]),
            np.vstack([problem.weights, weights]),
            np.vstack([problem.fixed_terms, terms]),
        )

    def basis(self, X: Array) -> Array:
        """What multiplies one output's linear unknowns, as (points, inputs, unknowns)."""
        m = X.shape[2]
        fixed = self.terms[:, None, :, None] * np.eye(m)[:, None]
        return np.concatenate([X.mT, fixed.reshape(len(X), m, -1)], axis=2)

    def weighted(self, output: int, M: Array) -> Array:
        """An array (points, inputs, columns) as the real equations of one output."""
        return real_rows(
            (self.weights[:, output, :, None] * M).reshape(self.weights[:, 0].size, -1)
        )

    def groups(self) -> list[list[int]]:
        """The outputs, together if they have the same weights."""
        outputs = list(range(self.weights.shape[1]))
        return [outputs] if (self.weights == self.weights[:, :1]).all() else [[i] for i in outputs]


def with_best_outputs(problem: Problem, model: Sections, rows: _Rows | None = None) -> Sections:
    """The model with the C and the fixed terms that fit best."""
    rows = rows or _Rows.of(problem, model.delay, None, None)
    basis, (p, m) = rows.basis(model.poles.solve(rows.x, model.B)), problem.values.shape[1:]
    found = np.vstack(
        [
            scaled_solve(*(rows.weighted(own[0], M) for M in (basis, rows.values[:, own].mT))).T
            for own in rows.groups()
        ]
    )
    C, fixed = np.split(found, [model.poles.n], axis=1)
    return replace(model, C=C, fixed=fixed.reshape(p, -1, m).transpose(1, 0, 2))


def polished(
    problem: Problem, model: Sections, steps: int, moves_delay: bool = False, rival: float = np.inf
) -> Sections:
    """The model after at most so many steps, each of which lowers the problem's doubt.

    It gives up once it falls too slowly to get below the doubt of a `rival`.
    """
    doubt, damping, gains = problem.doubt(model), _FIRST_DAMPING, []
    for _ in range(steps if doubt < np.inf and (model.poles.n or moves_delay) else 0):
        if problem.variance(model) < 2 * problem.floor:
            break
        hessian, gradient, units = _normal_equations(problem, model, moves_delay)
        while damping < _MOST_DAMPING:
            with np.errstate(all="ignore"):
                trial = _trial(
                    problem, model, hessian + damping * np.eye(len(units)), gradient, units
                )
            if (lower := problem.doubt(trial)) < doubt:
                break
            damping *= 10
        else:
            break
        gains.append(doubt - lower)
        model, doubt = trial, lower
        if gains[-1] < max(_SETTLED, _SETTLED_EACH * problem.count):
            break
        hope = _HOPE * sum(gains[-_RECENT:])
        if len(gains) >= _RECENT and (doubt - hope > rival or hope < _CRAWLING * problem.count):
            break
        damping = max(damping / 3, _LEAST_DAMPING)
    return model


def _watched(problem: Problem, model: Sections) -> tuple[_Rows, Watch]:
    watch = problem.watch(model)
    return _Rows.of(problem, model.delay, watch, problem.watch_weights(model, watch)), watch


def _normal_equations(problem: Problem, model: Sections, moves_delay: bool) -> tuple[Array, ...]:
    """Those of a, b, the single poles, B if there are several inputs, and the delay."""
    (rows, watch), count = _watched(problem, model), len(problem.x)
    X, Y = model.poles.solve(rows.x, model.B), model.poles.solve(rows.x, model.C.T, True)
    fitted = np.vstack([model.undelayed(problem.x), model.proper(rows.x[count:])])
    rates = np.pad(1j * problem.omega * moves_delay, (0, len(watch.omega)))[:, None, None]
    basis, hessian, gradient = rows.basis(X), np.zeros(()), np.zeros(())
    peaks = len(rows.x) - len(watch.sections) + np.arange(len(watch.sections))
    for own in rows.groups():
        Q = np.linalg.qr((M := rows.weighted(own[0], basis))[:, M.any(axis=0)])[0]
        for i in own:
            slopes = _slopes(model.poles, X, Y[:, :, i], -rates * fitted[:, i, :, None])
            slopes[peaks, :, len(model.poles.a) + watch.sections] = 0  # it moves with its peak
            J = rows.weighted(i, slopes)
            J -= Q @ (Q.T @ J)
            misfit = rows.weighted(i, (fitted - rows.values)[:, i, :, None])[:, 0]
            hessian, gradient = hessian + J.T @ J, gradient + misfit @ J
    units = np.where(hessian.diagonal() > 0, hessian.diagonal(), np.inf) ** -0.5
    return units[:, None] * hessian * units, units * gradient, units


def _slopes(poles: Poles, X: Array, y: Array, by_delay: Array) -> Array:
    """The derivatives of one output, as (points, inputs, unknowns)."""
    end, (count, _, m) = 2 * len(poles.a), X.shape
    second = -y[:, 1:end:2, None]
    parts = [
        (second * X[:, 1:end:2]).mT,
        (second * X[:, :end:2]).mT,
        (y[:, end:, None] * X[:, end:]).mT,
    ]
    if m > 1:
        parts.append((y[:, None, :, None] * np.eye(m)[:, None]).reshape(count, m, -1))
    return np.concatenate([*parts, by_delay], axis=2)


def _trial(
    problem: Problem, model: Sections, hessian: Array, gradient: Array, units: Array
) -> Sections:
    try:
        step = -units * la.cho_solve(la.cho_factor(hessian), gradient)
    except (np.linalg.LinAlgError, ValueError):
        return model
    poles, k = model.poles, len(model.poles.a)
    a, b, single, B, delay = np.split(step, [k, 2 * k, poles.n, len(step) - 1])
    poles = problem.obeying(Poles(poles.a + a, poles.b + b, poles.single + single))
    B = model.B + B.reshape(model.B.shape) if B.size else model.B
    moved = replace(model, poles=poles, B=B, delay=max(model.delay + delay.item(), 0.0))
    watch = problem.watch(moved)
    # The outputs are not known yet, so the penalty is imitated near the model before the step.
    before = problem.watch(model)
    before = before if np.array_equal(before.sections, watch.sections) else watch
    rows = _Rows.of(problem, moved.delay, watch, problem.watch_weights(model, before))
    if not (np.isfinite(rows.weights).all() and np.isfinite(poles.solve(rows.x, B)).all()):
        return model
    return with_best_outputs(problem, moved, rows)
