"""Balanced truncation of contractive coprime factors: Yoo (2004)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import control as ct
import numpy as np

from ...analysis.guard import guarded
from ...errors import InfeasibleError, ReductionError
from ...models.input import checks
from ...models.input.checks import Orders, System
from ...models.input.convert import realize
from ...models.structured import wrap
from ...numerics.equations.balancing import Balancing, balance, balance_stable
from ...numerics.equations.lyapunov import regulator
from ...numerics.linalg.matrices import Array, compact_factor, psd_factor
from ...numerics.linalg.spectrum import STABLE, sides
from ...numerics.linalg.triangular_form import schur
from ...realization.base.dead_time import DeadTime, dead_time
from ...realization.base.form import Realization
from ...realization.base.wiring import solve_for_input
from ...realization.frequency.evaluation import dc_gain
from ...realization.hidden.minimal import visible_part
from ...realization.poles.stability import known_stability
from ...realization.standard.modal_split import in_schur_form
from ...realization.standard.simplify import with_fewest_channels
from ..balanced.truncation import Truncation, padded, with_dc_gain
from ..framework.reducer import Reduced
from ..framework.request import Result, reduction, run
from .delay_truncation import proper_simplified
from .generalised_gramians import SOLVERS, conditioned, gramians, inequality, require_solvable_size

# A normalised factor is singular if its smallest gain is below this.
_SINGULAR = 1e-10


@dataclass(frozen=True)
class _Factorisation:
    factors: Realization
    balancing: Balancing
    rounding: float


class CoprimeTruncation(Truncation):
    """Truncate the stacked factors [N; M], and return N M^-1."""

    name = "balanced truncation of coprime factors"
    aims_at_peak = False
    bound_on = "coprime"

    def __init__(self, system: Realization, method: str, solver: str) -> None:
        if system.fractional:
            raise ReductionError("coprime factors need a model of integer order; use balred")
        self._full, self._method = system, method
        self._outer = _commuting_dead_time(system)
        core = proper_simplified(self._outer.core, "coprime_balred")
        self._found = _of_delay_model(core, solver) if core.k else _of_plain_model(core)
        self.hsv = padded(self._found.balancing.hsv, system.n)
        self.rounding, self.highest = self._found.rounding, self._found.balancing.rank
        self.factors = self._with_dead_time(self._found.factors)

    def _with_dead_time(self, factors: Realization) -> Realization:
        return self._outer.around_factors(factors).replace(dt=self._full.dt, tau=self._full.tau)

    def truncate(self, order: int) -> Realization:
        """The truncated factors."""
        bases = self._found.balancing.bases(order)
        return self._found.factors.project(*bases, biorthogonal=True)

    def reduce(self, order: int) -> Reduced:
        """The model of the truncated factors. 'matchdc' matches the DC gain of both factors."""
        result = super().reduce(order)
        if self._method == "matchdc":
            result = with_dc_gain(result, dc_gain(self._found.factors))
            # With an integrator M(0) is singular, and without a state to hold it so is M(inf).
            if order < self.highest and _is_singular(result.system.D[len(self._full.D) :]):
                return self.reduce(order + 1)
        pair = wrap(self.factors), wrap(self._with_dead_time(with_fewest_channels(result.system)))
        plant = self._outer.around(with_fewest_channels(solve_for_input(result.system)))
        return replace(result, system=plant, factors=pair)

    def model_is_stable(self) -> bool | None:
        """A stability test of the full model."""
        return known_stability(self._full)


def _is_singular(feedthrough: Array) -> bool:
    """Whether that of a normalised factor, whose gain is at most one, is singular to rounding."""
    return bool(np.linalg.svd(feedthrough, compute_uv=False)[-1] < _SINGULAR)


def _commuting_dead_time(system: Realization) -> DeadTime:
    """The dead time, if it is constant and the same on all inputs, so that it commutes with M."""
    split = dead_time(system)
    uniform = all(np.ptp(inputs) == 0 for inputs, _ in split.stages)
    return split if uniform and system.rate == 0 else DeadTime(system, [])


def _factors(system: Realization, feedback: Array, weight: Array) -> Realization:
    """[N; M] for u = feedback (x, w) + weight^(-1/2) v."""
    delay_free, (p, m) = system.delay_free_part(), system.D.shape
    Kx, Kw = np.hsplit(feedback, [system.n])
    values, vectors = np.linalg.eigh(weight)
    inputs = np.block(
        [[vectors / np.sqrt(values) @ vectors.T, Kw], [np.eye(system.k, m + system.k, m)]]
    )
    C = np.insert(delay_free.C, [p] * m, 0, axis=0)
    D = np.insert(delay_free.D, [p] * m, np.eye(m, m + system.k), axis=0)
    closed = delay_free.replace(
        A=system.A + system.B @ Kx, C=C + D[:, :m] @ Kx, D=D, origin=system.origin
    )
    return system.with_delay_free_part(closed.with_inputs(inputs))


def _stabilized(system: Realization) -> Realization:
    """The normalised factors of the model with its delays cut open."""
    try:
        gain, weight = regulator(system.A, system.B, system.C, system.D, system.discrete)
        factors = _factors(system, np.pad(gain, ((0, 0), (0, system.k))), weight)
        if (sides(schur(factors.A)[0], system.discrete) == STABLE).all():
            return factors
    except np.linalg.LinAlgError:
        pass
    raise InfeasibleError(
        "with the delays cut open, a mode that is not stable cannot be controlled or observed (a "
        "hidden mode does this, and so do unequal or varying input delays); try balred"
    )


def _of_plain_model(system: Realization) -> _Factorisation:
    factors = in_schur_form(_stabilized(visible_part(system)))
    return _Factorisation(
        factors, *balance_stable(factors.A, factors.B, factors.C, system.discrete)
    )


def _of_delay_model(system: Realization, solver: str) -> _Factorisation:
    require_solvable_size(system, solver)
    try:
        model = conditioned(system, _stabilized(system))
        if model.system.n == 0:
            raise InfeasibleError("no signal passes through its states")
        control, observer = gramians(model, True, solver)
    except InfeasibleError as error:
        raise InfeasibleError(
            "the coprime inequalities (LMIs) are infeasible, so no feedback is known to stabilise "
            f"the model for every delay: {error}. Use interp_reduce"
        ) from None
    problem, free = inequality(model.system, True), model.system.n + model.system.k
    form = problem.form(control.X, problem.supply(control.R))
    factors = _factors(model.system, problem.closure(form)[free:], form[free:, free:])
    # Q = X1 and P = (X1 + X2^-1)^-1, without inverting X2.
    R, root = psd_factor(control.X), psd_factor(observer.X)
    inner = compact_factor(np.hstack([np.eye(model.system.n), root.T @ R]))
    return _Factorisation(factors, balance(np.linalg.solve(inner, root.T).T, R), model.rounding)


@reduction
def coprime_balred(
    sys: System,
    orders: Orders = None,
    *,
    solver: str = "auto",
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a system that may be unstable, by truncating its coprime factors.

    The bound is on the peak error of the stacked right factors [N; M], which `info.factors`
    holds. It covers every delay that varies no faster than the model's `rate`. Without delays
    this is normalised coprime factor reduction.

    Parameters
    ----------
    sys : DelayStateSpace, StateSpace, TransferFunction or DescriptorStateSpace
        A continuous or discrete system.
    orders : int or list of int, optional
        The order of the result, or several orders.
    solver : {'auto', 'riccati', 'lmi'}, optional
        How the Gramians of a delay model are found.
    tol : float, optional
        Instead of `orders`: use the smallest order whose bound is at most this.
    return_info : bool, optional
        Also return a `ReductionInfo`.

    Returns
    -------
    reduced : system or list of systems
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ReductionError
        If no state feedback or no observer stabilises the model for every delay.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, `tol` was not reached, or stability was lost.

    Examples
    --------
    >>> Gr, info = mor.coprime_balred(mor.examples.yoo(), 3, return_info=True)
    >>> round(info.bound, 3), info.bound_on
    (0.216, 'coprime')
    """
    solver = checks.choice("solver", solver, SOLVERS)
    return run(
        sys, lambda system: CoprimeTruncation(system, "truncate", solver), orders, tol, return_info
    )


def coprime_factors(
    sys: System, side: str = "right", *, solver: str = "auto"
) -> tuple[ct.StateSpace, ct.StateSpace]:
    """Factor a system into two stable ones.

    The factors are normalised for a system without delays, and contractive for one with delays.

    Parameters
    ----------
    sys : DelayStateSpace, StateSpace, TransferFunction or DescriptorStateSpace
        A continuous or discrete system.
    side : {'right', 'left'}, optional
        'right' gives ``G = N M^-1``, and 'left' gives ``G = M^-1 N``.
    solver : {'auto', 'riccati', 'lmi'}, optional
        How the Gramians of a delay model are found.

    Returns
    -------
    N, M : system

    Raises
    ------
    ReductionError
        If no state feedback or no observer stabilises the model for every delay.

    Examples
    --------
    >>> G = mor.examples.yoo()
    >>> N, M = mor.coprime_factors(G)
    >>> mor.is_stable(N), bool(np.isclose(N(1j) / M(1j), G(1j)))
    (True, True)
    """
    side = checks.choice("side", side, ("right", "left"))
    solver = checks.choice("solver", solver, SOLVERS)
    system = realize(sys) if side == "right" else realize(sys).dual()
    with guarded():
        stacked = CoprimeTruncation(system, "truncate", solver).factors
    rows, p = np.eye(len(stacked.D)), len(system.D)
    N, M = stacked.with_outputs(rows[:p]), stacked.with_outputs(rows[p:])
    if side == "left":
        return wrap(N.dual(), inputs=sys.input_labels), wrap(M.dual(), inputs=sys.output_labels)
    return wrap(N, outputs=sys.output_labels), wrap(M, outputs=sys.input_labels)
