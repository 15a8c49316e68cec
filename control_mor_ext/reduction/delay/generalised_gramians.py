"""The two generalised Gramians of a delay model, by Riccati iteration or by LMIs.

The model is first `conditioned`: the channels are balanced on frequency samples, and the states as
those of the system with its delays cut open. So the result depends on neither the coordinates nor
the units. States that only rounding reaches are dropped, which shrinks most large models greatly.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ... import limits
from ...errors import InfeasibleError, ReductionError
from ...numerics.equations.balancing import balance_stable, tail_bounds
from ...numerics.equations.lyapunov import regulator
from ...numerics.inequalities import objectives
from ...numerics.inequalities.descent import Descent, Tick, Weight, find_start, minimise
from ...numerics.inequalities.inequality import (
    Inequality,
    Solution,
    balance_channels,
    certify,
    channel_responses,
    lower_peak,
)
from ...numerics.inequalities.lmi import any_solution, solve_by_turns
from ...numerics.linalg.matrices import EPS, Array, block_diagonal, gains, spectral_radius
from ...numerics.linalg.spectrum import STABLE, distance_past_boundary, schur_eigenvalues, sides
from ...numerics.linalg.triangular_form import schur
from ...progress import progress_bar
from ...realization.base.form import Realization
from ...realization.frequency.evaluation import response

# States with a singular value below this fraction of the largest are dropped before the iteration.
_NEGLIGIBLE = 1e-13
_COMFORTABLE_GAIN = 0.9
# How far above its minimum the search for the smallest loop gain may stop.
_UNCONVERGED = 0.02
SOLVERS = "auto", "riccati", "lmi"

_MARGIN = 1e-14
# The descent stops when a round gains less than a fraction. Up to the size of the papers' examples
# that is the first. It grows a little faster than the cost of a round does, up to the second.
_TEXTBOOK_SIZE, _TO_THE_DIGIT, _ROUGHLY = 9, 1e-8, 0.85


@dataclass(frozen=True)
class Conditioned:
    """The model divided by `gain`, in the new coordinates.

    `states` is the model's own order, and `coupling` the gain between the channels and the inputs
    or outputs. `rounding` estimates how far the change may have moved the response, at this scale.
    """

    system: Realization
    states: int
    gain: float
    coupling: float
    rounding: float


def conditioned(system: Realization, stabilized: Realization | None = None) -> Conditioned:
    """Condition a simplified model.

    An unstable one is represented by `stabilized`: a stable system with the same states and
    channels. Its gain is then left alone, because coprime factors depend on it.
    """
    guide = stabilized or system
    if system.n == 0:
        raise InfeasibleError("it has only delays, and no states")
    T, U = schur(guide.A)
    if (sides(T, system.discrete) != STABLE).any():
        raise InfeasibleError("it is not stable with its delays cut open (A0 is not stable)")
    (p, m), omega = guide.D.shape, _frequencies(schur_eigenvalues(T), guide)
    samples = response(guide.delay_free_part(), omega)
    into, loop_gain = _channel_coordinates(guide, samples, must_contract=stabilized is None)
    out_of = np.linalg.inv(into)
    seen, driven, _ = channel_responses(samples, (p, m))
    ends = samples[:, :p, :m], seen @ out_of, into @ driven
    gain, coupling, scale = _signal_scales([gains(M).max() for M in ends], stabilized is None)

    def recast(one: Realization) -> Realization:
        channels = one.with_channels(scale * into, out_of / scale, one.delays)
        return channels.with_outputs(np.eye(len(one.D)) / gain)

    delay_free = recast(guide).delay_free_part()
    balancing = balance_stable(
        T, U.T @ delay_free.B, delay_free.C @ U, system.discrete, _NEGLIGIBLE
    )[0]
    W, V = (U @ basis for basis in balancing.bases(balancing.rank))
    shift = response(delay_free.project(W, V, True), omega) - response(delay_free, omega)
    stiffness = (
        np.linalg.norm(T, 1) / -distance_past_boundary(schur_eigenvalues(T), system.discrete).max()
    )
    moved = (
        10 * np.linalg.norm(shift, axis=(1, 2)).max()
        + 4 * EPS * (stiffness + system.n) * balancing.hsv[0]
    )
    moved += tail_bounds(balancing.hsv)[balancing.rank]
    amplification = (1 + coupling / (1 - min(loop_gain, 0.999))) ** 2
    balanced = system.with_delay_free_part(
        recast(system).delay_free_part().project(W, V, biorthogonal=True)
    )
    return Conditioned(balanced, system.n, gain, coupling, moved * amplification)


def _signal_scales(ends: list[float], may_scale_gain: bool) -> tuple[float, float, float]:
    """From the gains u to y, w to y and u to z: the model's gain, its coupling, and a scale for z.

    The gain is divided out of the outputs, and the channels then sit midway between the two ends.
    """
    direct, seen, driven = ends
    size = max(direct, seen * driven) or 1.0
    gain = size if may_scale_gain else 1.0
    coupling = np.sqrt(max(seen * driven, 1e-8 * size) / gain)
    return gain, coupling, coupling / driven if driven else seen / gain / coupling or 1.0


def _frequencies(modes: Array, system: Realization) -> Array:
    """Zero, frequencies spread over the modes, and the sharpest resonances. Fewer if k is large."""
    count = int(np.clip(3e5 / (system.k + 50) ** 2, 3, 48))
    if system.discrete:
        modes = np.log(modes[np.abs(modes) > 1e-3])
    sharp = modes[modes.imag > 2 * np.abs(modes.real)]
    sharp = sharp[np.argsort(-sharp.real)][: 3 * count - 8].imag
    rates = np.abs(modes) if len(modes) else np.ones(1)
    if system.discrete:
        slow = np.geomspace(min(rates.min(), 1) / 3, 1, count // 2)
        spread = np.append(slow, np.linspace(np.pi, 1, count - len(slow), endpoint=False))
    else:
        spread = np.geomspace(rates.min() / 3, rates.max() * 3, count + 1)[:-1]
    return np.concatenate([[0], spread, sharp]) / system.period


def _channel_coordinates(
    system: Realization, samples: Array, must_contract: bool
) -> tuple[Array, float]:
    """The change of channel coordinates, and the sampled gain of the delays' loop after it."""
    (p, m), limit = system.D.shape, np.sqrt(1 - system.rate)
    if must_contract and (steady := spectral_radius(samples[0, p:, m:].real) / limit) >= 1:
        raise _too_strong(steady)  # no scaling lowers this, and finding one takes long
    into = balance_channels(samples, system.groups, (p, m))
    loop = into @ channel_responses(samples, (p, m))[2] @ np.linalg.inv(into)
    sizes = gains(loop) / limit
    if not must_contract or sizes.max() <= _COMFORTABLE_GAIN:
        return into, float(min(sizes.max(), _COMFORTABLE_GAIN))
    radius = spectral_radius(loop[sizes > _COMFORTABLE_GAIN]).max()  # no scaling lowers this
    if (gain := radius / limit) < 1:
        outer, inner = block_diagonal([np.eye(p), into]), block_diagonal([np.eye(m), into])
        balanced = outer @ samples @ np.linalg.inv(inner)
        further = lower_peak(balanced, system.groups, (p, m), _COMFORTABLE_GAIN * limit)
        into, gain = further @ into, gains(further @ loop @ np.linalg.inv(further)).max() / limit
    if gain >= 1 + _UNCONVERGED or spectral_radius(loop[np.argmax(sizes)]) >= limit:
        raise _too_strong(gain)
    return into, float(gain)


def _too_strong(gain: Array | float) -> InfeasibleError:
    return InfeasibleError(
        f"the loop through its delays has a gain of {gain:.3g}, which must be below 1"
    )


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
    growth = max((model.system.n + model.system.k) / _TEXTBOOK_SIZE, 1) ** 4
    enough = min(_TO_THE_DIGIT * growth, _ROUGHLY)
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
