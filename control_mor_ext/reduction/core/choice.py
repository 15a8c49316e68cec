"""Which method `balred` uses for a model."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ...errors import InfeasibleError, ReductionError, UnsupportedError
from ...numerics.linalg.linear_systems import LU
from ...realization.form import DENSE_LIMIT, Realization
from ...realization.large.modes import quick_stability
from ...realization.large.subspace import is_costly
from ...realization.modes import split_modes
from ...realization.poles.stability import known_stability
from ...realization.simplify import simplified
from ..coprime import CoprimeTruncation
from .adapters import inside_dead_time, without_derivatives
from .by_samples import interpolation
from .delay_truncation import DelayTruncation, proper_simplified
from .plain_truncation import PlainTruncation
from .reducer import Reducer
from .truncation import Unchanged

Fallback = Callable[[Realization, str], Reducer]


def choose(
    real: Realization, method: str = "truncate", limit: float | None = None, solver: str = "auto"
) -> Reducer:
    """The reducer that `balred` uses."""
    return inside_dead_time(real, lambda core: for_core(core, method, limit, solver))


def for_core(
    real: Realization,
    method: str,
    limit: float | None,
    solver: str,
    otherwise: Fallback = interpolation,
) -> Reducer:
    """The same inside the dead time. `otherwise` stands in where no method has a bound."""
    plain_and_dense = not real.sparse and real.k == 0 and real.n <= DENSE_LIMIT
    insisted = solver != "auto" or limit is not None
    if insisted and (real.mixed or (real.k and real.power > 1)):
        raise ReductionError(
            "alpha and solver ask for a certified method, and there is none for several fractional "
            "orders, or for delays beside an order above one; leave them out, or use interp_reduce"
        )
    if real.mixed or not (insisted or plain_and_dense or real.affordable):
        return otherwise(real, method)
    if not insisted and is_costly(real) and _is_stable_for_its_own_delay_only(real):
        return otherwise(real, method)
    try:
        improper = bool(simplified(real, "balanced truncation")[1])
    except UnsupportedError:
        if insisted:
            raise
        return otherwise(real, method)

    def of_proper(proper: Realization) -> Reducer:
        if (simple := proper_simplified(proper, "balred")).k == 0:
            return _delay_free(simple if proper.k else proper, method, limit, otherwise)
        if simple.n == 0:
            return Unchanged(simple)
        if limit is not None:
            raise ValueError("alpha applies only to models without delays inside them")
        return _with_delays(
            proper, method, solver, otherwise, may_factor=not (improper or real.fractional)
        )

    return without_derivatives(real, of_proper)


def _is_stable_for_its_own_delay_only(real: Realization) -> bool:
    """A sparse test that spares the dense ones: the delays' loop has a gain above one at DC."""
    if real.H.count_nonzero():
        return False
    try:
        lu = LU(real.discrete * real.mass - real.A)
        loop = LinearOperator(
            (real.k, real.k), lambda w: real.G @ lu.solve(real.F @ w), dtype=float
        )
        gain = abs(eigs(loop, 1, v0=np.ones(real.k), tol=1e-6, maxiter=30)[0].item())
    except (np.linalg.LinAlgError, ArpackError):
        return False
    return gain > 1 and quick_stability(real) is True


def _delay_free(
    real: Realization, method: str, limit: float | None, otherwise: Fallback
) -> Reducer:
    if real.power <= 1:
        modes = split_modes(real, "balanced truncation", limit)
        hurwitz = modes.unstable.n + modes.fixed.n == 0
        # A stable fractional model may have eigenvalues on the right, and none need be kept.
        if hurwitz or real.power == 1 or limit is not None or not known_stability(real):
            return PlainTruncation(real, modes, method)
    return otherwise(real, method)


def _with_delays(
    real: Realization, method: str, solver: str, otherwise: Fallback, may_factor: bool
) -> Reducer:
    if real.power > 1:
        return otherwise(real, method)
    try:
        return DelayTruncation(real, method, solver)
    except InfeasibleError:
        if solver != "auto":
            raise
    if may_factor and known_stability(real) is False:
        with suppress(InfeasibleError):
            factored = CoprimeTruncation(real, method, solver)
            factored.should_stay_unstable = True  # as on the other routes of balred
            return factored
    return otherwise(real, method)
