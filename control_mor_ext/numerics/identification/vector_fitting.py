"""Relaxed vector fitting: Gustavsen and Semlyen (1999), and Gustavsen (2006).

With some poles held, sigma(x) H(x) = P(x) is linear in the two rational functions. The zeros of
sigma are the next poles. All entries of H share them.
"""

from dataclasses import replace

import numpy as np

from ..linalg.matrices import Array, compact_factor
from .polish import real_rows, scaled_solve, with_best_outputs
from .problem import Problem
from .sections import Poles, Sections

# The iteration ends after so many steps that gain less than this fraction.
_PATIENCE, _STALLED = 3, 1e-2
# The constant of sigma, whose mean is one, is kept above this.
_LEAST_CONSTANT = 1e-8
# The first poles have this damping ratio.
_FIRST_DAMPING = 0.01


def first_poles(problem: Problem, count: int, logarithmic: bool = False) -> Poles:
    """Lightly damped pairs, spread like the samples or evenly over the decades."""
    places = (np.arange(count // 2) + 0.5) / max(count // 2, 1)
    low, high = problem.span
    if logarithmic:
        omega, damping = low * (high / low) ** places, 0.7
    else:
        omega, damping = np.quantile(problem.omega[problem.omega > 0], places), _FIRST_DAMPING
    rates = np.append(
        omega * (1j * np.sqrt(1 - damping**2) - damping), [-np.sqrt(low * high)] * (count % 2)
    )
    return Poles.of(problem.at_rates(rates))


def vector_fit(problem: Problem, poles: Poles, delay: float, steps: int) -> tuple[float, Poles]:
    """The least squared misfit on the way, with residues of any rank; and its poles."""
    values, best, stalled = problem.advanced(delay), (np.inf, poles), 0
    for _ in range(steps):
        with np.errstate(all="ignore"):
            basis = poles.solve(problem.x, poles.drive)[:, :, 0]
        if not np.isfinite(basis).all():
            break
        sigma = np.column_stack([basis, np.ones(len(basis))])
        rows = _equations_of_sigma(problem, basis, sigma, values)
        cost = float(rows[:, -1] @ rows[:, -1])
        stalled = stalled + 1 if cost > (1 - _STALLED) * best[0] else 0
        best = min(best, (cost, poles), key=lambda pair: pair[0])
        if stalled == _PATIENCE or poles.n == 0:
            break
        size = np.linalg.norm(problem.weights * values) or 1.0
        rows = np.vstack([rows, size * sigma.real.mean(axis=0)])
        c = scaled_solve(rows, size * np.eye(len(rows), 1, 1 - len(rows)))[:, 0]
        constant = np.copysign(max(abs(c[-1]), _LEAST_CONSTANT), c[-1])
        poles = Poles.of(
            problem.allowed(np.linalg.eigvals(poles.A - poles.drive * c[:-1] / constant))
        )
    return best


def _equations_of_sigma(problem: Problem, basis: Array, sigma: Array, values: Array) -> Array:
    """What is left of each entry's equations when its own P is eliminated."""
    own = np.hstack([basis, problem.fixed_terms[:, 1 - problem.feedthrough :]])
    weights, values = (M.reshape(len(M), -1).T[:, :, None] for M in (problem.weights, values))
    rows, Q = [], own
    for i, (weight, value) in enumerate(zip(weights, values, strict=True)):
        if i == 0 or (weight != weights[i - 1]).any():
            Q = np.linalg.qr(real_rows(weight * own))[0]
        terms = real_rows(weight * value * sigma)
        rows.append(terms - Q @ (Q.T @ terms))
    return compact_factor(np.vstack(rows).T).T


def with_full_residues(problem: Problem, poles: Poles, delay: float) -> Sections:
    """The best model that has each pole once for each input."""
    p, m = problem.values.shape[1:]
    copies = Poles(*(np.repeat(part, m) for part in (poles.a, poles.b, poles.single)))
    pair = np.kron(np.eye(m), [[0], [1]])
    B = np.vstack([np.tile(pair, (len(poles.a), 1)), np.tile(np.eye(m), (len(poles.single), 1))])
    basis = np.hstack([poles.solve(problem.x, poles.drive)[:, :, 0], problem.fixed_terms])
    C, fixed = np.zeros((p, copies.n)), np.zeros((problem.integrators + 1, p, m))
    values = problem.advanced(delay)
    for i, j in np.ndindex(p, m):
        weight = problem.weights[:, i, j, None]
        found = scaled_solve(real_rows(weight * basis), real_rows(weight * values[:, i, j, None]))
        starts = 2 * m * np.arange(len(poles.a))[:, None] + 2 * j + [0, 1]
        own = np.append(starts, 2 * len(copies.a) + m * np.arange(len(poles.single)) + j)
        C[i, own], fixed[:, i, j] = np.split(found[:, 0], [poles.n])
    return Sections(copies, B, C, fixed, delay)


def truncated(problem: Problem, model: Sections, order: int) -> Sections:
    """A model of fewer states, by balancing Gramians that are summed over the weighted samples."""
    if model.poles.n <= order:
        return model
    steps = np.gradient(problem.omega)[:, None, None]
    right, left = (np.sqrt(steps * problem.weights.mean(axis=axis)[:, None]) for axis in (1, 2))
    S, R = (
        compact_factor(real_rows(np.concatenate((X * weight).mT)).T)
        for X, weight in (
            (model.poles.solve(problem.x, model.B), right),
            (model.poles.solve(problem.x, model.C.T, transposed=True), left),
        )
    )
    U, values, Vt = np.linalg.svd(R.T @ S, full_matrices=False)
    roots = (
        np.maximum(values[:order], np.finfo(float).eps * values[0] + np.finfo(float).tiny) ** -0.5
    )
    W, V = R @ U[:, :order] * roots, S @ Vt[:order].T * roots
    small = Sections.of(W.T @ model.poles.A @ V, W.T @ model.B, model)
    return with_best_outputs(problem, replace(small, poles=problem.obeying(small.poles)))
