"""Balanced truncation of contractive coprime factors: Yoo (2004)."""

from dataclasses import dataclass, replace

import numpy as np

from ....errors import InfeasibleError, ReductionError
from ....models.structured import wrap
from ....numerics.linalg.equations.lyapunov import regulator
from ....numerics.linalg.matrices import Array, compact_factor, psd_factor
from ....numerics.linalg.projection.balancing import Balancing, balance, balance_stable
from ....numerics.linalg.spectral.spectrum import STABLE, sides
from ....numerics.linalg.triangular_form import schur
from ....realization.base.dead_time import DeadTime, dead_time
from ....realization.base.form import Realization
from ....realization.base.wiring import solve_for_input
from ....realization.frequency.evaluation import dc_gain
from ....realization.hidden.minimal import visible_part
from ....realization.poles.stability import known_stability
from ....realization.standard.modal_split import in_schur_form
from ....realization.standard.simplify import with_fewest_channels
from ..balanced.truncation import Truncation, padded, with_dc_gain
from ..framework.reducer import Reduced
from .conditioning import conditioned
from .delay_truncation import proper_simplified
from .generalised_gramians import gramians, inequality, require_solvable_size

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
    bound_on = "coprime"

    def __init__(self, real: Realization, method: str, solver: str) -> None:
        if real.fractional:
            raise ReductionError("coprime factors need a model of integer order; use balred")
        self._full, self._method = real, method
        self._outer = _commuting_dead_time(real)
        core = proper_simplified(self._outer.core, "coprime_balred")
        self._found = _of_delay_model(core, solver) if core.k else _of_plain_model(core)
        self.hsv = padded(self._found.balancing.hsv, real.n)
        self.rounding, self.highest = self._found.rounding, self._found.balancing.rank
        self.factors = self._with_dead_time(self._found.factors)

    def _with_dead_time(self, factors: Realization) -> Realization:
        return self._outer.around_factors(factors).but(dt=self._full.dt, tau=self._full.tau)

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
            if order < self.highest and _is_singular(result.real.D[len(self._full.D) :]):
                return self.reduce(order + 1)
        pair = wrap(self.factors), wrap(self._with_dead_time(with_fewest_channels(result.real)))
        plant = self._outer.around(with_fewest_channels(solve_for_input(result.real)))
        return replace(result, real=plant, facts=result.facts | {"factors": pair})

    def model_is_stable(self) -> bool | None:
        """A stability test of the full model."""
        return known_stability(self._full)


def _is_singular(feedthrough: Array) -> bool:
    """Whether that of a normalised factor, whose gain is at most one, is singular to rounding."""
    return bool(np.linalg.svd(feedthrough, compute_uv=False)[-1] < _SINGULAR)


def _commuting_dead_time(real: Realization) -> DeadTime:
    """The dead time, if it is constant and the same on all inputs, so that it commutes with M."""
    split = dead_time(real)
    uniform = all(np.ptp(inputs) == 0 for inputs, _ in split.stages)
    return split if uniform and real.rate == 0 else DeadTime(real, [])


def _factors(real: Realization, feedback: Array, weight: Array) -> Realization:
    """[N; M] for u = feedback (x, w) + weight^(-1/2) v."""
    opened, (p, m) = real.opened(), real.D.shape
    Kx, Kw = np.hsplit(feedback, [real.n])
    values, vectors = np.linalg.eigh(weight)
    inputs = np.block(
        [[vectors / np.sqrt(values) @ vectors.T, Kw], [np.eye(real.k, m + real.k, m)]]
    )
    C = np.insert(opened.C, [p] * m, 0, axis=0)
    D = np.insert(opened.D, [p] * m, np.eye(m, m + real.k), axis=0)
    closed = opened.but(A=real.A + real.B @ Kx, C=C + D[:, :m] @ Kx, D=D, origin=real.origin)
    return real.reclosed(closed.with_inputs(inputs))


def _stabilized(real: Realization) -> Realization:
    """The normalised factors of the model with its delays cut open."""
    try:
        gain, weight = regulator(real.A, real.B, real.C, real.D, real.discrete)
        factors = _factors(real, np.pad(gain, ((0, 0), (0, real.k))), weight)
        if (sides(schur(factors.A)[0], real.discrete) == STABLE).all():
            return factors
    except np.linalg.LinAlgError:
        pass
    raise InfeasibleError(
        "with the delays cut open, a mode that is not stable cannot be controlled or observed (a "
        "hidden mode does this, and so do unequal or varying input delays); try balred"
    )


def _of_plain_model(real: Realization) -> _Factorisation:
    factors = in_schur_form(_stabilized(visible_part(real)))
    return _Factorisation(factors, *balance_stable(factors.A, factors.B, factors.C, real.discrete))


def _of_delay_model(real: Realization, solver: str) -> _Factorisation:
    require_solvable_size(real, solver)
    try:
        model = conditioned(real, _stabilized(real))
        if model.real.n == 0:
            raise InfeasibleError("no signal passes through its states")
        control, observer = gramians(model, True, solver)
    except InfeasibleError as error:
        raise InfeasibleError(
            "the coprime inequalities (LMIs) are infeasible, so no feedback is known to stabilise "
            f"the model for every delay: {error}. Use interp_reduce"
        ) from None
    problem, free = inequality(model.real, True), model.real.n + model.real.k
    form = problem.form(control.X, problem.supply(control.R))
    factors = _factors(model.real, problem.closure(form)[free:], form[free:, free:])
    # Q = X1 and P = (X1 + X2^-1)^-1, without inverting X2.
    R, root = psd_factor(control.X), psd_factor(observer.X)
    inner = compact_factor(np.hstack([np.eye(model.real.n), root.T @ R]))
    return _Factorisation(factors, balance(np.linalg.solve(inner, root.T).T, R), model.rounding)
