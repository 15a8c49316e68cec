"""Which method `balred` uses for a model."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from .. import limits
from ..analysis.guard import cause_of
from ..errors import InfeasibleError, ReductionError, UnsupportedError, warn
from ..numerics.linalg.linear_systems import LU
from ..numerics.linalg.slicot import ResidualError
from ..realization.base.form import Realization
from ..realization.hidden.minimal import TOLERANCE, minimal
from ..realization.large.nearest_poles import quick_stability
from ..realization.large.subspace import is_costly
from ..realization.poles.stability import known_stability
from ..realization.standard.modal_split import split_modes
from ..realization.standard.simplify import simplified
from .balanced.truncation import PlainTruncation, Unchanged
from .delay.coprime import CoprimeTruncation
from .delay.delay_truncation import DelayTruncation, proper_simplified
from .framework.reducer import Reducer, inside_dead_time, without_derivatives
from .sampled.interp import interpolation
from .structures.mode_selection import of_undamped

Fallback = Callable[[Realization, str], Reducer]


def choose(
    system: Realization, method: str = "truncate", limit: float | None = None, solver: str = "auto"
) -> Reducer:
    """The reducer that `balred` uses."""

    def prepare(core: Realization) -> Reducer:
        modal = of_undamped(core, method) if solver == "auto" and limit is None else None
        return modal or for_core(core, method, limit, solver)

    return inside_dead_time(system, prepare)


def with_singular_values(system: Realization) -> Reducer:
    """The same, except that it never selects the modes of a structure, which gives no values."""
    return inside_dead_time(system, lambda core: for_core(core, "truncate", None, "auto"))


def for_core(
    system: Realization,
    method: str,
    limit: float | None,
    solver: str,
    otherwise: Fallback = interpolation,
) -> Reducer:
    """The same inside the dead time. `otherwise` stands in where no method has a bound."""
    insisted = solver != "auto" or limit is not None
    if insisted and (system.mixed or (system.k and system.power > 1)):
        raise ReductionError(
            "alpha and solver ask for a certified method, and there is none for several fractional "
            "orders, or for delays beside an order above one; leave them out, or use interp_reduce"
        )
    if not insisted and _has_no_certified_method(system):
        return otherwise(system, method)
    try:
        improper = bool(simplified(system, "balanced truncation")[1])
    except UnsupportedError:
        if insisted:
            raise
        return otherwise(system, method)

    def of_proper(proper: Realization) -> Reducer:
        if (simple := proper_simplified(proper, "balred")).k == 0:
            return _delay_free(simple if proper.k else proper, method, limit, otherwise)
        if simple.n == 0:
            return Unchanged(simple)
        if limit is not None:
            raise ValueError("alpha applies only to models without delays inside them")
        return _with_delays(
            proper, method, solver, otherwise, may_factor=not (improper or system.fractional)
        )

    return without_derivatives(system, of_proper)


def _has_no_certified_method(system: Realization) -> bool:
    """Whether it shows at once that no method with a bound of its own is worth trying."""
    fits = system.affordable or (not system.sparse and system.k == 0 and system.n <= limits.DENSE)
    if system.mixed or not fits:
        return True
    return is_costly(system) and _is_stable_for_its_own_delay_only(system)


def _is_stable_for_its_own_delay_only(system: Realization) -> bool:
    """A sparse test that spares the dense ones: the delays' loop has a gain above one at DC."""
    if system.H.count_nonzero():
        return False
    try:
        lu = LU(system.discrete * system.mass - system.A)
    except np.linalg.LinAlgError:  # its gain there is infinite
        return quick_stability(system) is True
    try:
        loop = LinearOperator(
            (system.k, system.k), lambda w: system.G @ lu.solve(system.F @ w), dtype=float
        )
        gain = abs(eigs(loop, 1, v0=np.ones(system.k), tol=1e-6, maxiter=30)[0].item())
    except ArpackError:
        return False
    return gain > 1 and quick_stability(system) is True


def _delay_free(
    system: Realization, method: str, limit: float | None, otherwise: Fallback
) -> Reducer:
    if system.power <= 1:
        modes = split_modes(system, "balanced truncation", limit)
        hurwitz = modes.unstable.n + modes.fixed.n == 0
        # A stable fractional model may have eigenvalues on the right, and none need be kept.
        if hurwitz or system.power == 1 or limit is not None or not known_stability(system):
            return PlainTruncation(system, modes, method)
    return otherwise(system, method)


def _with_delays(
    system: Realization, method: str, solver: str, otherwise: Fallback, may_factor: bool
) -> Reducer:
    if system.power > 1:
        return otherwise(system, method)
    try:
        return _certified(system, method, solver, otherwise, may_factor)
    except (np.linalg.LinAlgError, ResidualError) as error:
        if solver != "auto":
            raise
        # Paths that cancel, as in G + H - H, leave the inequalities singular.
        if (smaller := minimal(system, TOLERANCE)).n < system.n:
            return for_core(smaller, method, None, solver, otherwise)
        why = f"the certified method failed in floating point ({cause_of(error)})"
    if otherwise is interpolation:
        warn(f"{why}, so the model is interpolated and has no bound for every delay")
    return otherwise(system, method)


def _certified(
    system: Realization, method: str, solver: str, otherwise: Fallback, may_factor: bool
) -> Reducer:
    try:
        return DelayTruncation(system, method, solver)
    except InfeasibleError:
        if solver != "auto":
            raise
    if may_factor and known_stability(system) is False:
        with suppress(InfeasibleError):
            factored = CoprimeTruncation(system, method, solver)
            # As on the other routes of balred:
            factored.should_stay_unstable = factored.aims_at_peak = True
            return factored
    return otherwise(system, method)
