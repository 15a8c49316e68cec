"""Balanced truncation of unstable models: Zhou, Salomon and Wu (1999); Yang et al. (2007)."""

from __future__ import annotations

import numpy as np

from ...models.input import checks
from ...models.input.checks import Orders, System
from ...realization.base.form import Realization
from ...realization.base.wiring import add
from ...realization.standard.modal_split import in_schur_form, split_modes
from ...realization.transform.arithmetic import mirrored
from ...realization.transform.discretisation import bilinear, from_bilinear
from ..framework.reducer import Reduced, Reducer, of_plain_core
from ..framework.request import Result, reduction, run
from .truncation import METHODS, BalancedPart, Truncation, padded


@reduction
def unstable_balred(
    sys: System,
    orders: Orders = None,
    method: str = "truncate",
    *,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a system whose unstable modes may be dropped too.

    Stable and unstable modes are balanced together, and the peak error on the frequency axis is
    at most twice the sum of the discarded singular values. Poles on the boundary are kept.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or DescriptorStateSpace
        A continuous or discrete system, with or without dead time.
    orders : int or list of int, optional
        The order of the result, or several orders.
    method : {'truncate', 'matchdc'}, optional
        'matchdc' keeps the DC gain exactly.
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
    >>> Gr, info = mor.unstable_balred(mor.examples.yang(), 3, return_info=True)
    >>> round(info.bound, 3)
    0.842
    """
    method = checks.choice("method", method, METHODS)

    def prepare(system: Realization) -> Reducer:
        remedy = "use coprime_balred for an unstable delay model, and balred for a fractional one"
        return of_plain_core(
            system, "unstable_balred", lambda core: _TwoSided(core, method), remedy
        )

    return run(sys, prepare, orders, tol, return_info)


class _TwoSided(Truncation):
    """The frequency-domain Gramians do not couple stable with unstable modes.

    So each part is balanced alone, the unstable one in reversed time, and their values are merged.
    """

    name = "balanced truncation of stable and unstable modes"
    hankel = True

    def __init__(self, system: Realization, method: str) -> None:
        self._full, self._method = system, method
        self._modes = modes = split_modes(system, "unstable_balred")
        stable, unstable = (
            in_schur_form(bilinear(part)) if system.discrete else part
            for part in (modes.stable, modes.unstable)
        )
        self._parts = BalancedPart(stable), BalancedPart(mirrored(unstable))
        usable = [part.hsv[: part.system.n] for part in self._parts]
        self._is_stable = np.argsort(-np.concatenate(usable), kind="stable") < len(usable[0])
        self.lowest, self.highest = modes.fixed.n, modes.fixed.n + len(self._is_stable)
        spare = np.concatenate([part.hsv[part.system.n :] for part in self._parts])
        values = [np.full(self.lowest, np.inf), -np.sort(-np.concatenate(usable)), -np.sort(-spare)]
        self.hsv = padded(np.concatenate(values), system.n)
        foreseen = sum(part.rounding for part in self._parts)
        self.allow_for_rounding(system, modes.probes, foreseen)

    def _orders_of_parts(self, order: int) -> list[tuple[BalancedPart, int]]:
        stable = int(self._is_stable[: order - self.lowest].sum())
        return list(zip(self._parts, (stable, order - self.lowest - stable), strict=True))

    def truncate(self, order: int) -> Realization:
        """The boundary modes, and the largest balanced states of either part."""
        stable, turned = (
            part.cut(count, self._method) for part, count in self._orders_of_parts(order)
        )
        both = add(stable, mirrored(turned))
        return add(self._modes.fixed, from_bilinear(both, self._full.dt))

    def reduce(self, order: int) -> Reduced:
        """The highest sound order up to `order`."""
        while not all(
            part.is_sound(count, self._method) for part, count in self._orders_of_parts(order)
        ):
            order -= 1
        return super().reduce(order)

    def model_is_stable(self) -> bool:
        """Whether all modes were stable."""
        return self._modes.unstable.n + self._modes.fixed.n == 0
