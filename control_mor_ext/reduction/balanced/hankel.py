"""Optimal Hankel-norm approximation: Glover (1984).

For a Hankel singular value sigma of a balanced continuous system G, the dilation Q makes
(G - Q) / sigma all-pass. Its stable part is the best approximation of G in the Hankel norm.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...analysis.frequency.misfit import Misfit, Weighting
from ...models.input import checks
from ...models.input.checks import Orders, System
from ...numerics.equations.balancing import tail_bounds
from ...numerics.linalg.matrices import Array, gains
from ...numerics.linalg.spectrum import schur_eigenvalues
from ...realization.base.form import Realization
from ...realization.frequency.evaluation import modal_response
from ...realization.standard.modal_split import in_schur_form, separate, split_modes
from ...realization.standard.scaling import well_scaled
from ...realization.transform.arithmetic import mirrored
from ..framework.reducer import Reducer, of_plain_core
from ..framework.request import Result, reduction, run
from .truncation import BalancedPart, ContinuousTruncation

# The values in the constant term's recursion are taken for equal if they agree to this fraction.
_EQUAL = 1e-7
# Of the states of one value, a direction that carries less than this fraction of a signal is none.
_NO_SIGNAL = 1e-8
# Values that agree to this share are one repeated value. Parting them would cost more in rounding
# than taking them for equal does.
_TIE = 1e-8
# Two measured peaks that differ by this fraction are in the order of the true ones.
_SURELY = 1e-2


def dilation(A: Array, B: Array, C: Array, hsv: Array, tied: Array) -> tuple[Array, ...]:
    """(A, B, C, D) of a system whose distance from this one is the value of the `tied` states.

    It has a stable mode for each larger value, and an unstable one for each smaller.
    """
    sigma, rest = hsv[tied].mean(), ~tied
    U = -_isometry(C[:, tied] @ B[tied])
    A, B, C, ratios = A[np.ix_(rest, rest)], B[rest], C[:, rest], hsv[rest] / sigma
    roots = np.sqrt(np.abs((ratios - 1) * (ratios + 1)))
    rows = (np.sign(ratios - 1) * roots)[:, None]
    moved = (A.T + np.outer(ratios, ratios) * A - C.T @ U @ B.T / sigma) / rows / roots
    return moved, (ratios[:, None] * B + C.T @ U) / rows, (C * ratios + U @ B.T) / roots, -sigma * U


def best_constant(B: Array, C: Array, hsv: Array) -> Array:
    """A constant within the sum of its singular values of a strictly proper system.

    Taking off the smallest value leaves a balanced stable system, if it is made square first.
    """
    p, m = len(C), B.shape[1]
    B, C = np.pad(B, ((0, 0), (0, max(p - m, 0)))), np.pad(C, ((0, max(m - p, 0)), (0, 0)))
    D = np.zeros((len(C), len(C)))
    while len(hsv):
        sigma, k = hsv[-1], int((hsv > (1 + _EQUAL) * hsv[-1]).sum())
        U, B, C, hsv = -_completed(_isometry(C[:, k:] @ B[k:])), B[:k], C[:, :k], hsv[:k]
        roots = np.sqrt(hsv - sigma) * np.sqrt(hsv + sigma)
        B, C = ((B.T * hsv + sigma * U.T @ C) / roots).T, (C * hsv + sigma * U @ B.T) / roots
        D -= sigma * U
    return D[:p, :m]


def _isometry(M: Array) -> Array:
    """M with each singular value set to one or to zero."""
    left, values, right = np.linalg.svd(M, full_matrices=False)
    return left * (values > _NO_SIGNAL * values[0]) @ right


def _completed(U: Array) -> Array:
    """An orthogonal matrix that extends an isometry. Any would do; rounding must not choose it."""
    one = np.eye(len(U))
    fixed = one + 0.1 * np.cos(np.arange(U.size) ** 2).reshape(U.shape)
    left, _, right = np.linalg.svd(U + (one - U @ U.T) @ fixed @ (one - U.T @ U))
    return left @ right


@reduction
def hankel_reduce(
    sys: System,
    orders: Orders = None,
    alpha: float | None = None,
    *,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a system to the smallest error in the Hankel norm.

    That norm of the error is the next singular value. The feedthrough is Glover's or, where that
    gives a smaller peak error, the model's own. That error is at most the sum of the discarded
    values: half the bound of `balred`. Modes that are not stable are kept.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or DescriptorStateSpace
        A continuous or discrete system, with or without dead time.
    orders : int or list of int, optional
        The order of the result, or several orders.
    alpha : float, optional
        As in `balred`: modes with a real part (in discrete time, a modulus) of at least this are
        kept.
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
        For a fractional model, or one with delays inside it.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, or `tol` was not reached.

    Examples
    --------
    >>> G = ct.ss([[1, -2], [3, -4]], [5, 7], [6, 8], 0)
    >>> Gr, info = mor.hankel_reduce(G, 1, return_info=True)
    >>> round(info.error, 4), round(info.bound, 4)
    (0.5731, 0.5731)
    """

    def prepare(core: Realization) -> Reducer:
        return _HankelNorm(core, checks.boundary(alpha, core.discrete))

    return run(
        sys,
        lambda system: of_plain_core(system, "hankel_reduce", prepare),
        orders,
        tol,
        return_info,
        projects=False,
    )


class _HankelNorm(ContinuousTruncation):
    name = "optimal Hankel-norm approximation"
    why_fewer = "would split equal singular values"

    def __init__(self, system: Realization, limit: float | None) -> None:
        super().__init__(system, split_modes(system, "hankel_reduce", limit), 0 * system.D)

    def bounds(self) -> Array:
        """The sum of the discarded values."""
        return (1 + 10 * _TIE) * tail_bounds(self.hsv) / 2 + self.rounding

    def cut(self, order: int) -> Realization:
        """The stable part of the all-pass dilation, and a constant in place of the unstable."""
        full, hsv = self.continuous, self.ordinary.part.hsv[: self.continuous.n]
        if order == full.n:
            return full
        tied = np.abs(hsv - hsv[order]) <= _TIE * hsv[order]
        A, B, C, D = dilation(full.A, full.B, full.C, hsv, tied)
        both = in_schur_form(well_scaled(full.with_dynamics(A, B, C, D)))
        stable, unstable = separate(both, schur_eigenvalues(both.A).real < 0)
        if stable.n > order:
            raise np.linalg.LinAlgError("rounding has moved a mode across the axis")
        rest = BalancedPart(in_schur_form(mirrored(unstable)))
        constant = D + best_constant(rest.system.B, rest.system.C, rest.hsv[: rest.system.n])
        return self._with_better_constant(stable.replace(D=full.D), constant)

    def _with_better_constant(self, small: Realization, glovers: Array) -> Realization:
        """Glover's has the bound. The model's own has it too if its error is surely smaller."""
        own = small.replace(D=small.D + glovers)
        omega, heights = self._misfit.peaks(own)
        enough = (1 - _SURELY) * heights[0]
        # Most often the other already loses where this one is worst, which spares its sweep.
        if gains(self._misfit.errors(small, omega)).max() >= enough:
            return own
        return small if self._misfit.peaks(small)[1][0] < enough else own

    @cached_property
    def _misfit(self) -> Misfit:
        return Misfit(self.continuous, Weighting(), modal_response(self.continuous))
