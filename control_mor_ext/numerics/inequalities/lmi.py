"""The generalised Gramians from semidefinite programs: slow, but the reference.

Each program minimises trace(Y X) subject to the inequality of `inequality.py` for X, with the other
Gramian Y fixed. The inequalities are those of Yoo (2004) and of Suh (1999).
"""

from typing import Any

import numpy as np

from ..equations.lyapunov import Lyapunov
from ..linalg.matrices import Array, psd_factor, symmetric
from .descent import Tick
from .inequality import Inequality, Solution, solve_riccati

# The inequalities are made strict by this much, which is above the solver's own tolerance.
_MARGINS = 1e-7, 1e-5, 1e-3


def solve_by_turns(
    first: Inequality, second: Inequality, tick: Tick
) -> tuple[Solution, Solution] | None:
    """Minimise the sum of squared Hankel singular values over one Gramian, then the other."""
    problems = first, second
    found: list[Any] = [None, None]
    other, cost = np.eye(first.n), np.inf
    enough = 1e-6 if first.n + first.k <= 12 else 1e-3
    for turn in range(20):
        side = turn % 2
        solution = _solve(problems[side], problems[1 - side], other)
        tick()
        if solution is None:
            break
        squares = np.linalg.eigvals(solution.X @ other).real
        total = float((squares / (1 + squares) if first.controlled else squares).sum())
        if total < cost or turn < 2:
            found[side], other = solution, solution.X
        if turn >= 2 and total > cost * (1 - enough):
            break
        cost = total
    return (found[0], found[1]) if all(found) else None


def any_solution(problem: Inequality, dual: Inequality) -> Solution | None:
    """A solution to start from. That is one program, and a far smaller one for coprime factors."""
    return _solve(problem, dual, None if problem.controlled else np.eye(problem.n))


def _solve(problem: Inequality, dual: Inequality, other: Any) -> Solution | None:
    for margin in _MARGINS:
        solve = _solve_inverse if problem.controlled else _solve_direct
        if (result := solve(problem, dual, other, margin)) is None:
            continue
        if (solution := _polished(problem, *result)) is not None:
            return solution
    return None


def _polished(problem: Inequality, X: Array, R: Array) -> Solution | None:
    """For the solver's R, the exact smallest X, free of the solver's tolerance."""
    form, n = problem.form(X, problem.supply(R)), problem.n
    gain = np.zeros_like(problem.B.T)
    gain[problem.k :] = problem.closure(form)[n + problem.k :, :n]
    loop = Lyapunov(problem.A + problem.B @ gain, problem.discrete)
    return solve_riccati(problem, R, loop, gain, 1e-12) if loop.stable else None


def _solve_direct(
    problem: Inequality, _: Inequality, other: Array, margin: float
) -> tuple[Array, Array] | None:
    import cvxpy as cp

    X, R, constraints = _dissipation(problem, 1.0, margin)
    if not _minimise(cp.trace(other / np.trace(other) @ X), constraints):
        return None
    return symmetric(X.value), symmetric(R.value)


def _solve_inverse(
    problem: Inequality, dual: Inequality, other: Array | None, margin: float
) -> tuple[Array, Array] | None:
    """The control inequality is linear in the inverse of X: Yoo's Z, on the dual system."""
    import cvxpy as cp

    Z, S, constraints = _dissipation(dual, -1.0, margin)
    if other is None:
        objective = cp.maximum(-cp.lambda_min(Z), -1)
    else:
        objective = cp.matrix_frac(psd_factor(other), Z + other)
    if not _minimise(objective, constraints):
        return None
    return symmetric(np.linalg.inv(Z.value)), symmetric(np.linalg.inv(problem.slack * S.value))


def _dissipation(problem: Inequality, sign: float, margin: float) -> tuple[Any, Any, list[Any]]:
    """The variables X and R, and the inequality with `sign` in front of |y|^2."""
    import cvxpy as cp

    n, size = problem.n, problem.dynamics.shape[1]
    X = cp.Variable((n, n), symmetric=True)
    blocks = [cp.Variable((len(block), len(block)), symmetric=True) for block in problem.blocks]
    places = [np.eye(problem.k)[block] for block in problem.blocks]
    R = sum(place.T @ block @ place for place, block in zip(places, blocks, strict=True))
    x, w, moved = np.eye(n, size), np.eye(problem.k, size, n), problem.dynamics
    storage = moved.T @ X @ moved - x.T @ X @ x if problem.discrete else 2 * x.T @ X @ moved
    form = storage + sign * problem.Y.T @ problem.Y + problem.Z.T @ R @ problem.Z
    form -= problem.slack * w.T @ R @ w
    # Fast and slow states alike get rows of order one.
    rates = np.abs(problem.A - problem.discrete * np.eye(n)).max(axis=0)
    even = np.diag(
        np.append(np.maximum(rates, 1e-12 * rates.max() or 1) ** -0.5, np.ones(size - n))
    )
    form = even @ (form + form.T) @ even / 2
    positive = [M >> margin * np.eye(M.shape[0]) for M in (X, *blocks)]
    return X, R, [form << -margin * np.eye(size), *positive]


def _minimise(objective: Any, constraints: list[Any]) -> bool:
    """Solve in steps, since `solve` warns of an inaccurate solution. All are checked anyway."""
    import cvxpy as cp

    program = cp.Problem(cp.Minimize(objective), constraints)
    try:
        data, chain, inverse = program.get_problem_data(cp.CLARABEL, solver_opts={})
        solution = chain.invert(chain.solve_via_data(program, data, solver_opts={}), inverse)
    except BaseException as error:
        # Clarabel may panic on a degenerate program, and that class cannot be imported.
        if isinstance(error, cp.SolverError) or type(error).__name__ == "PanicException":
            return False
        raise
    if solved := solution.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        program.unpack(solution)
    return solved
