"""The two generalised Gramians of a delay model, by Riccati iteration or by LMIs."""

from dataclasses import replace
from functools import partial

import numpy as np

from .... import limits
from ....errors import InfeasibleError, ReductionError
from ....numerics.inequalities import objectives
from ....numerics.inequalities.descent import Descent, Tick, Weight, find_start, minimise
from ....numerics.inequalities.inequality import Inequality, Solution, certify
from ....numerics.inequalities.lmi import any_solution, solve_by_turns
from ....numerics.linalg.equations.lyapunov import regulator
from ....numerics.linalg.matrices import Array
from ....progress import progress_bar
from ....realization.base.form import Realization
from .conditioning import Conditioned

SOLVERS = "auto", "riccati", "lmi"

_MARGIN = 1e-14


def require_solvable_size(system: Realization, solver: str) -> None:
    """Refuse LMIs that would run for hours."""
    if solver == "lmi" and system.n + system.k > limits.LMI:
        raise ReductionError(
            f"solver='lmi' would run for hours: {system.n} states and {system.k} delay channels "
            f"are too large (the limit is {limits.LMI} in all); use solver='riccati'"
        )


def inequality(system: Realization, controlled: bool) -> Inequality:
    """The inequality of the observability Gramian or, if `controlled`, of the coprime factors."""
    n, k, m = system.n, system.k, system.D.shape[1] * controlled
    outputs = np.hstack([system.C, system.L, system.D[:, :m]])
    Y = np.vstack([outputs, np.eye(m, n + k + m, n + k)])
    B, Z = np.hstack([system.F, system.B[:, :m]]), np.hstack([system.G, system.H, system.J[:, :m]])
    # Just enough to make the Gramians definite, in proportion to each state's own rate.
    rates = np.linalg.norm(system.A - system.discrete * np.eye(n), axis=0) + (B**2).sum(axis=1)
    margin = _MARGIN * np.append(rates, np.ones(k))
    return Inequality(system.A, B, Y, Z, system.groups, 1 - system.rate, system.discrete, margin)


def gramians(model: Conditioned, controlled: bool, solver: str) -> tuple[Solution, Solution]:
    """Checked solutions of the inequality of a model and of its dual."""
    problems = [inequality(system, controlled) for system in (model.system, model.system.dual())]
    with progress_bar("Gramians", "steps") as bar:
        if solver == "lmi":
            pair = solve_by_turns(problems[0], problems[1], bar.update)
            found = [(solution, 2 * solution.R) for solution in pair or ()]
        else:
            small = model.system.n + model.system.k <= limits.TINY
            found = _iterate(model, problems, solver == "auto" and small, bar.update)
        if not found:
            raise InfeasibleError("no scaling of its delay channels was found that satisfies them")
        first, second = (certify(problems[side], *found[side]) for side in (0, 1))
    if first is None or second is None:
        raise InfeasibleError("the solution found does not satisfy them in floating point")
    return first, second


def _objectives(model: Conditioned, controlled: bool, enough: float) -> list[tuple[Weight, float]]:
    """The objectives to minimise one after the other, and the gain per round at which to stop."""
    if model.states > limits.PAPER_OBJECTIVE:
        return [(partial(objectives.mean_log_bound, coprime=controlled), enough)]
    if controlled:
        stages = (1e-2, 1e-3), (1e-4, 1e-4), (1e-7, 0)
        return [
            (partial(objectives.coprime_sum_of_squares, barrier=barrier), max(stop, enough))
            for barrier, stop in stages
        ]
    return [(objectives.sum_of_squares, enough)]


def _iterate(
    model: Conditioned, problems: list[Inequality], may_use_lmis: bool, tick: Tick
) -> list[tuple[Solution, Array]]:
    """For each inequality, the best solution and a scaling well inside; none if one has none."""
    # Small problems are solved to the digit. Large ones stop where the bound barely moves.
    enough = float(np.clip(1e-8 * ((model.system.n + model.system.k) / 9) ** 4, 1e-8, 0.85))
    descents, starts, tolerance = [], [], min(enough / 10, 5e-3)
    for side, system in enumerate((model.system, model.system.dual())):
        problem = problems[side]
        # The iterates are inexact, so they keep clear of the edge by more than their error.
        cautious = replace(problem, slack=problem.slack * (1 - min(enough / 2, 0.01)))
        size = 4 * model.coupling**2 / problem.slack
        if descent := find_start(cautious, _first_gain(system, problem), size, tolerance, tick):
            starts.append(descent.solution.R)
        elif may_use_lmis and (solution := any_solution(cautious, problems[1 - side])):
            descent = Descent(cautious, solution, tolerance)
            starts.append(2 * solution.R)
        else:
            return []
        descents.append(descent)
    for weight, stop in _objectives(model, problems[0].controlled, enough):
        minimise(descents[0], descents[1], weight, stop, tick)
    return [(descent.solution, R) for descent, R in zip(descents, starts, strict=True)]


def _first_gain(system: Realization, problem: Inequality) -> Array:
    """A feedback that stabilises the model with its delays cut open."""
    gain = np.zeros_like(problem.B.T)
    if problem.controlled:
        matrices = system.A, system.B, system.C, system.D
        try:
            gain[problem.k :] = regulator(*matrices, system.discrete)[0]
        except np.linalg.LinAlgError:
            raise InfeasibleError(
                "with the delays cut open, a mode that is not stable is hidden"
            ) from None
    return gain
