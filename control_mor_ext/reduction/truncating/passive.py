"""Positive-real balancing: Desai and Pal (1984); Ober (1991)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, overload

import control as ct
import numpy as np

from ...models.input.types import Orders, System
from ...numerics.linalg.equations.positive_real import PositiveReal
from ...numerics.linalg.matrices import Array
from ...numerics.linalg.projection.balancing import tail_bounds
from ...numerics.linalg.slicot import linf_norm
from ...realization.base.form import Realization
from ...realization.frequency.passivity import lossless_feedthrough, passivity_error
from ...realization.standard.modal_split import in_schur_form, split_modes
from ..core.balanced.continuous_truncation import ContinuousTruncation
from ..core.framework.adapters import of_plain_core
from ..core.framework.request import AllReported, Reported, Result, run

# The peak gain is taken from a truncation of this order, plus its bound.
_GAIN_ORDER, _NORM_TOLERANCE = 60, 1e-6


# fmt: off
@overload
def passive_balred(sys: System, orders: int | None = ..., *, tol: float | None = ...,
    return_info: Literal[False] = ...) -> ct.StateSpace: ...
@overload
def passive_balred(sys: System, orders: int | None = ..., *, tol: float | None = ...,
    return_info: Literal[True]) -> Reported: ...
@overload
def passive_balred(sys: System, orders: Sequence[int], *, tol: float | None = ...,
    return_info: Literal[False] = ...) -> list[ct.StateSpace]: ...
@overload
def passive_balred(sys: System, orders: Sequence[int], *, tol: float | None = ...,
    return_info: Literal[True]) -> AllReported: ...
@overload
def passive_balred(sys: System, orders: Orders = ..., *, tol: float | None = ...,
    return_info: bool) -> Result: ...
# fmt: on
def passive_balred(
    sys: System, orders: Orders = None, *, tol: float | None = None, return_info: bool = False
) -> Result:
    """Reduce a passive (positive-real) system so that the result is passive too.

    The peak error is at most ``(sqrt(g) + sqrt(gr))**2`` times the sum of the discarded values,
    where g and gr are the peak gains of the two stable parts. Lossless modes, whose poles are on
    the stability boundary, are kept.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or DescriptorStateSpace
        A continuous or discrete impedance or admittance, with ``G + G*`` positive definite at every
        frequency, infinity too. A dead time round it is taken off and put back.
    orders : int or list of int, optional
        The order of the result, or several orders.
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
        If the model is not passive, or ``D + D'`` is singular. For a fractional model, or one with
        delays inside it.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, or `tol` was not reached.

    Examples
    --------
    >>> Z = ct.zpk([-2, -6, -20], [-1, -5, -10], 1)
    >>> Zr = mor.passive_balred(Z, 1)
    >>> bool((Zr(1j * np.geomspace(0.01, 100)).real > 0).all())
    True
    """
    return run(
        sys,
        lambda system: of_plain_core(system, "passive_balred", _PositiveReal),
        orders,
        tol,
        return_info,
    )


class _PositiveReal(ContinuousTruncation):
    """Balance the smallest solutions of the two Riccati equations of the positive-real lemma.

    This is bounded-real truncation of (r - G) / (r + G) for every r > 0, whose error is at most
    twice the sum of the values (Opdenacker and Jonckheere). The best r gives the bound on G - Gr.
    """

    name = "positive-real balanced truncation"

    def __init__(self, system: Realization) -> None:
        modes = split_modes(system, "passive_balred")
        super().__init__(system, modes, lossless_feedthrough(modes))
        part, few = in_schur_form(self.continuous), min(_GAIN_ORDER, self.continuous.n)
        rest = tail_bounds(self.ordinary.part.hsv)[
            few := self.ordinary.part.sound_order(few, "truncate")
        ]
        self._gain = _peak(self.continuous.only_states(np.arange(few))) + rest
        try:
            root = np.linalg.cholesky(part.D + part.D.T)
            if part.n:
                B, C = np.linalg.solve(root, part.B.T).T, np.linalg.solve(root, part.C)
                solution = PositiveReal.solve(part.A, B, C)
                self.rebalance(part, solution.dual_factor(), solution.R)
        except np.linalg.LinAlgError:
            raise passivity_error(self.ordinary.part.system.replace(D=self._D)) from None
        foreseen = max(self.rounding, self._gain) * bool(part.n)
        self.allow_for_rounding(system, modes.probes, foreseen, self._gain)

    def bounds(self) -> Array:
        """About the bound at each order: that for a result with the gain of the model."""
        return 2 * self._gain * tail_bounds(self.hsv) + self.rounding

    def bound_of(self, small: Realization) -> float:
        """The bound, with the gain of the result."""
        factor = (np.sqrt(self._gain) + np.sqrt(_peak(self.cut(small.n - self.kept.n)))) ** 2
        return float(factor * self.hsv[small.n :].sum() + self.rounding)


def _peak(system: Realization) -> float:
    return (1 + 2 * _NORM_TOLERANCE) * linf_norm(
        system.A, system.B, system.C, system.D, False, _NORM_TOLERANCE
    )
