"""Balanced stochastic truncation: Desai and Pal (1984); Green (1988); Wang and Safonov (1990)."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...analysis.frequency.measured_error import WeightedError
from ...analysis.frequency.misfit import Weighting
from ...errors import ReductionError
from ...models.input import checks
from ...models.input.checks import Orders, System
from ...numerics.equations.lyapunov import gramian_factor
from ...numerics.equations.positive_real import PositiveReal
from ...numerics.linalg.matrices import EPS, Array, compact_factor
from ...numerics.linalg.slicot import ResidualError
from ...numerics.linalg.spectrum import schur_eigenvalues
from ...numerics.linalg.triangular_form import schur
from ...realization.base.form import Realization
from ...realization.base.wiring import add
from ...realization.frequency.evaluation import response
from ...realization.standard.modal_split import Probes, in_schur_form, split_modes
from ..framework.reducer import Adapted, Reduced, Reducer, of_plain_core, reported_with
from ..framework.request import Result, reduction, run
from .truncation import METHODS, ContinuousTruncation

# A value this near to one belongs to a zero that is not stable.
_UNIT = 1e-7
# A zero with less damping than this, or slower than this fraction of the slowest pole, is on the
# axis.
_ON_AXIS = 1e-7
# A row of D that is within this fraction of the span of the others, or of the gain, depends on
# them.
_SINGULAR = 1e-12
_MOST_DOUBT = 1e-2
_REMEDY = (
    "pass beta, the gain below which errors count as absolute, or a larger one; or use hinf_reduce "
    "with a band"
)


@reduction
def relative_balred(
    sys: System,
    orders: Orders = None,
    method: str = "truncate",
    *,
    beta: float | None = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a system so that its relative error is small: a close fit in decibels and in phase.

    For a stable model, the peak of ``inv(G) * (G - Gr)`` is at most the product of
    ``(1 + s) / (1 - s)`` over the discarded values s, less one. The zeros that are not stable are
    kept, so a minimum-phase model stays so. Modes that are not stable are kept too, and then there
    is no bound.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or DescriptorStateSpace
        A continuous or discrete system, with or without dead time.
    orders : int or list of int, optional
        The order of the result, or several orders.
    method : {'truncate', 'matchdc'}, optional
        'matchdc' keeps the DC gain exactly.
    beta : float, optional
        Take the error relative to ``[G, beta I]``, so that it counts as absolute where the gain is
        below beta. It is needed if the gain vanishes anywhere, as for a strictly proper model.
    tol : float, optional
        Instead of `orders`: use the smallest order whose bound (or error) is at most this.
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
        For a singular D or a zero on the frequency axis, without `beta`. For a fractional model, or
        one with delays inside it.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, or `tol` was not reached.

    Examples
    --------
    >>> G = ct.zpk([-2, -30, -500], [-1, -25, -100], 1)
    >>> Gr, info = mor.relative_balred(G, 2, return_info=True)
    >>> info.bound_on, info.error <= info.bound < 0.2
    ('relative', True)
    """
    method = checks.choice("method", method, METHODS)
    floor = 0.0 if beta is None else checks.number("beta", beta)
    if floor < 0:
        raise ValueError(f"beta must not be negative, but is {floor:g}")

    def of_core(core: Realization) -> Reducer:
        if floor or len(core.D) <= core.D.shape[1]:
            return _Stochastic(core, method, floor, tol is not None)
        return Adapted(of_core(core.dual()), lambda dual: replace(dual, system=dual.system.dual()))

    def prepare(system: Realization) -> Reducer:
        return reported_with(
            _relative_to(system, floor), of_plain_core(system, "relative_balred", of_core)
        )

    return run(sys, prepare, orders, tol, return_info)


def _relative_to(system: Realization, beta: float) -> Weighting:
    p, m = system.D.shape
    wide = add(system.with_inputs(np.eye(m, m + p)), Realization.gain(beta * np.eye(p, m + p, m)))
    return Weighting(relative=(wide if beta else system).untraced())


class _Stochastic(ContinuousTruncation):
    """Balance the controllability Gramian against the observability one of a spectral factor."""

    name = "balanced stochastic truncation"
    bound_on = "relative"

    def __init__(self, system: Realization, method: str, beta: float, must_measure: bool) -> None:
        modes = split_modes(system, "relative_balred")
        super().__init__(system, modes, modes.fixed.D, method)
        self._must_measure, self.weighting = must_measure, _relative_to(system, beta)
        part = in_schur_form(self.continuous)
        root, self._doubt = self._feedthrough_root(beta), 0.0
        if part.n:
            S = gramian_factor(part.A, part.B, False)
            C, D = (np.linalg.solve(root, M) for M in (part.C, part.D))
            R = _spectral_factor(part.A, S @ (C @ S).T + part.B @ D.T, C)
            if R is None and not beta:
                R, self._doubt = _factor_from_inverse(part, S), _MOST_DOUBT
            if R is None:
                raise ReductionError(
                    "a relative error divides by the gain, which vanishes at some frequency, as "
                    "far as rounding can tell (a zero on the stability boundary, or a gain that "
                    f"falls below about 1e-6 of its peak); {_REMEDY}"
                )
            self.rebalance(part, S, R)
        if self.kept.n == 0:
            self.lowest = int((self.hsv > 1 - _UNIT).sum())
            self.why_lowest = "states that must be kept for the zeros that are not stable"
            omega = np.append(modes.probes.omega, [system.nyquist] if system.discrete else [])
            self._doubt = max(self._doubt, _doubt(self.weighting.relative, omega))
            self.allow_for_rounding(system, Probes(omega), 1.0 * bool(part.n), 1.0, self.weighting)

    def _feedthrough_root(self, beta: float) -> Array:
        """A square root of D D' + beta^2 I."""
        part, p = self.continuous, len(self.continuous.D)
        wide = np.hstack([part.D, beta * np.eye(p)])
        sizes = np.linalg.norm(np.hstack([wide, part.C @ np.linalg.solve(part.A, part.B)]), axis=1)
        if sizes.all() and np.linalg.svd(wide / sizes[:, None], compute_uv=False)[-1] > _SINGULAR:
            return compact_factor(wide)
        where = (
            "at the Nyquist frequency"
            if self.full.discrete
            else "at infinite frequency (D is singular)"
        )
        raise ReductionError(
            f"a relative error divides by the gain, which vanishes {where}; {_REMEDY}"
        )

    def bounds(self) -> Array:
        """The product over the discarded values, less one."""
        with np.errstate(divide="ignore", over="ignore"):
            logs = 2 * np.arctanh(np.minimum(self.hsv * (1 + self._doubt), 1))
            return np.expm1(np.append(np.cumsum(logs[::-1])[::-1], 0) + self.rounding)

    def reduce(self, order: int) -> Reduced:
        """The truncation. Beside modes that are not stable, its error can only be measured."""
        result = Reduced(self.truncate(order), np.inf) if self.kept.n else super().reduce(order)
        stable = add(self.modes.reference, Realization.gain(self.kept.D))
        small = result.system.only_states(np.arange(self.kept.n, result.system.n)).replace(E=None)
        error = WeightedError(stable, small.untraced(), self.weighting)
        if self.kept.n and self._must_measure:
            return result.with_error(error())
        return replace(result, measured=error)


def _doubt(divisor: Realization | None, omega: Array) -> float:
    """The fraction by which rounding may move the values: G G* squares the range of the gain."""
    sizes = np.linalg.norm(response(divisor, omega), axis=2) if divisor else np.zeros((0, 1))
    if not (sizes := sizes[np.isfinite(sizes).all(axis=1)]).size:  # a hidden pole gives NaN
        return 0.0
    if not sizes.all():
        return _MOST_DOUBT
    return min(EPS * float((sizes.max(axis=0) / sizes.min(axis=0)).max()) ** 2, _MOST_DOUBT)


def _spectral_factor(T: Array, B: Array, C: Array) -> Array | None:
    """A factor of its observability Gramian; None if the model has a zero on the axis."""
    with suppress(np.linalg.LinAlgError):
        solution = PositiveReal.solve(T, B, C)
        if _are_clear_of_axis(solution.loop.eigenvalues, T):
            return solution.R
    return None


def _factor_from_inverse(part: Realization, S: Array) -> Array | None:
    """The same for a square model with stable zeros, which is its own spectral factor.

    The Gramian is (Q^-1 + S S')^-1, with the Q of the inverse model. The Riccati equation holds
    the square of the gain, so this takes twice as many decades.
    """
    with suppress(np.linalg.LinAlgError, ResidualError):
        C = np.linalg.solve(part.D, part.C)
        T, U = schur(part.A - part.B @ C)
        if _are_clear_of_axis(schur_eigenvalues(T), part.A):
            R = U @ gramian_factor(T, (C @ U).T, False, transposed=True)
            left, values, _ = np.linalg.svd(R.T @ S)
            return np.asarray(R @ left / np.hypot(1, values))
    return None


def _are_clear_of_axis(zeros: Array, T: Array) -> bool:
    slowest = np.abs(schur_eigenvalues(T)).min()
    return bool((-zeros.real > _ON_AXIS * np.maximum(np.abs(zeros), slowest)).all())
