"""Reduction that keeps passivity: by positive-real balancing, or by one basis on both sides."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ... import limits
from ...analysis.frequency.misfit import Weighting
from ...errors import ReductionError, warn
from ...models.input import checks
from ...models.input.checks import BandLike, Orders, System
from ...numerics.equations.lyapunov import gramian_factor
from ...numerics.linalg.matrices import (
    Array,
    compact_factor,
    independent_columns,
    is_positive_definite,
)
from ...numerics.linalg.triangular_form import schur
from ...realization.base.characteristic import Resolvent
from ...realization.base.form import Band, Realization
from ...realization.base.wiring import add
from ...realization.frequency.evaluation import dc_gain, modal_form, suits_modal_form
from ...realization.frequency.sweeps import peak_error, sweep
from ...realization.large.port_surrogate import PortSurrogate
from ...realization.large.surrogate import Surrogate
from ...realization.poles.stability import boundary_frequencies, surely_stable
from ...realization.standard.simplify import simplified
from ...realization.structures.congruence import energy_form, truncated
from ..balanced.positive_real_truncation import PositiveRealTruncation
from ..framework.info import ReductionInfo
from ..framework.reducer import Adapted, Reduced, Reducer, beside, of_plain_core, widened
from ..framework.request import Result, reduction, run
from .interpolation import Interpolation
from .sampled_gramians import SampledGramians

# The bases are weighted anew so many times.
_REWEIGHTINGS = 6
# The resolvents only steer the bases, so this fraction of the gain is accurate enough for them.
_ROUGH = 1e-3
# Positive-real balancing is preferred to a projection if its error is so many times smaller.
_WORTH_A_RESISTANCE = 2.0


class _InBand(SampledGramians):
    """The Gramians of a passive surrogate with E = I, and its Galerkin projections."""

    def __init__(self, surrogate: Any) -> None:
        super().__init__(surrogate)
        self._units = np.ones(self.system.n)  # the states are in units of energy

    def _resolvents(self, system: Realization) -> list[Array]:
        if not suits_modal_form(system) or modal_form(system).inaccuracy > _ROUGH:
            return super()._resolvents(system)
        form = modal_form(system)
        terms = 1 / (1j * self.omega[:, None, None] - form.values[:, None])
        return [form.vectors @ (terms * form.B), np.linalg.inv(form.vectors).T @ (terms * form.C.T)]

    def congruent(self, order: int) -> list[Realization]:
        """Those whose bases hold most of the energy, weighted where the one before was worst."""
        candidates, rows = [], self._rows[0]
        emphasis = self._quadrature(1.0) / self._scale
        for _ in range(_REWEIGHTINGS):
            weighted = rows * np.repeat(np.sqrt(emphasis), len(rows) // len(emphasis))[:, None]
            basis = np.linalg.svd(compact_factor(weighted.T))[0]
            candidates.append(self._on(basis, order))
            errors = np.nan_to_num(self.errors(candidates[-1]) / self._scale, posinf=0)
            emphasis = emphasis * (0.1 + errors / (errors.max() or 1))
        return [*candidates, self._on(self._relative[2], order)]

    def _on(self, basis: Array, order: int) -> Realization:
        return truncated(self.system, basis[:, :order])


class _CutOff(_InBand):
    """Nobody asked for this band, so small gains count no more than usual."""

    def __init__(self, surrogate: Any) -> None:
        super().__init__(surrogate)
        self._banded, self._scale = False, np.full(len(self.omega), self.peak)
        self._at_dc = independent_columns(Resolvent(self.system, 1j * self.omega[0]).right().real)

    def _on(self, basis: Array, order: int) -> Realization:
        """The static response comes first, or the many parasitic resonances would crowd it out."""
        first = self._at_dc[:, : self._at_dc.shape[1] * (order >= 2 * self._at_dc.shape[1])]
        return super()._on(np.hstack([first, basis]), order)


class _WholeAxis(_InBand):
    """Without a band the sums are the Gramians, which SLICOT finds much faster."""

    def __init__(self, surrogate: Any) -> None:
        super().__init__(surrogate)
        T, U = schur(self.system.A)
        self._driven = U @ gramian_factor(T, U.T @ self.system.B, False)
        seen = U @ gramian_factor(T, U.T @ self.system.C.T, False, transposed=True)
        left, values, right = np.linalg.svd(seen.T @ self._driven)
        self._absolute = seen @ left, values, self._driven @ right.T

    def two_sided(self, order: int) -> list[Realization]:
        return [self.balanced(order)]

    def congruent(self, order: int) -> list[Realization]:
        W, _, V = self._absolute
        bases = np.linalg.svd(self._driven)[0], V, W
        return [self._on(basis, order) for basis in bases]


class PassiveProjection(Interpolation):
    """The best passive projection or, unless it must `stay_passive`, a better stable one."""

    should_stay_unstable = False
    samples: _InBand

    def __init__(
        self,
        system: Realization,
        method: str,
        band: checks.Band | None,
        progress: bool | None,
        stay_passive: bool = False,
    ) -> None:
        self._stay_passive, self._ports = stay_passive, PortSurrogate(system, band, progress)
        self.surrogate = self._ports  # type: ignore[assignment]
        self._dc = dc_gain(self._ports.system) if method == "matchdc" else None
        self._is_large = not system.affordable
        self._resample()

    def _resample(self) -> None:
        self.band = self._ports.band
        self.samples = (_CutOff if self._ports.cut_off else _InBand)(self.surrogate)
        if self.band is None and self._ports.system.n:
            with suppress(np.linalg.LinAlgError):
                self.samples = _WholeAxis(self.surrogate)
        self.__dict__.pop("_balancing", None)
        self.lowest = self._ports.growth.n
        self.hsv = np.append([np.inf] * self.lowest, self.samples.hsv)
        self.highest = self.lowest + self.samples.rank

    def first_guess(self, tol: float) -> int:
        """The same. The surrogate grows with it, until the guess stays."""
        while self._ports.refine(tol / 30, super().first_guess(tol)):
            self._resample()
        return super().first_guess(tol) + self.lowest

    def _best(self, order: int) -> Reduced:
        order = max(order - self.lowest, 0)
        passive = self._ranked(self.samples.congruent(order))[0]
        others = [] if self._stay_passive else self.samples.two_sided(order)
        best = self._ranked([passive, *filter(surely_stable, others)])[0]
        name = "passive projection with sampled Gramians" if best is passive else self.name
        if balancing := self._balancing:
            other = balancing.truncate(min(order, balancing.highest))
            if (
                _WORTH_A_RESISTANCE * self.samples.errors(other).max()
                < self.samples.errors(best).max()
            ):
                best, name = other, balancing.name + " of a passive surrogate"
        result, growth = self._measured(best, repaired=False), self._ports.growth
        whole = add(best, growth) if growth.n else best
        result = replace(result, system=whole, method=name)
        if self._ports.cut_off:
            result = replace(result, weighting=Weighting(band=self.band), lower_bound=None)
        # Another surrogate would spend minutes on the same resonances, and round the growth anew.
        if self._ports.cut_off or (growth.n and self._is_large):
            return replace(result, measured=self._ports.solved_error(best))
        return result

    @cached_property
    def _balancing(self) -> PositiveRealTruncation | None:
        """It is often more accurate than any projection, but may have to add a tiny feedthrough."""
        system = self._ports.system
        if self._stay_passive and self.band is None and 0 < system.n <= 2 * limits.SMALL:
            with suppress(np.linalg.LinAlgError, ReductionError):
                found = PositiveRealTruncation(system)
                return None if found.kept.n else found
        return None

    def model_is_stable(self) -> bool | None:
        """A passive model has no unstable mode. It may have one without loss."""
        return surely_stable(self._ports.system)

    def review(self, info: ReductionInfo) -> None:
        """Say where the error was measured, if the gain has no limit."""
        if self._ports.cut_off and self.band:
            warn(
                "the gain grows without limit at high frequency, so the error is taken up to "
                f"{self.band[1]:.3g} rad/s; pass a band to passive_balred or interp_reduce"
            )


@reduction
def passive_balred(
    sys: System,
    orders: Orders = None,
    *,
    band: BandLike = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce a passive (positive-real) system so that the result is passive too.

    A model with some loss at every frequency is balanced, and the result has a bound. Circuits
    with ``D = 0``, large sparse models and bands take a projection with one basis on both sides,
    which has a measured error. Lossless modes, whose poles are on the stability boundary, are kept.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or DescriptorStateSpace
        A continuous or discrete impedance or admittance, dense or sparse. E may be singular, and
        the gain may grow with frequency. A dead time round it is taken off and put back.
    orders : int or list of int, optional
        The order of the result, or several orders.
    band : (float, float), optional
        The frequencies in rad/s at which the error matters. The result is passive everywhere.
    tol : float, optional
        Instead of `orders`: use the smallest order whose bound (or estimate) is at most this.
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
        If the model is not passive. For a fractional model, or one with delays inside it.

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
    within = checks.band(band)

    def prepare(system: Realization) -> Reducer:
        return of_plain_core(system, "passive_balred", lambda core: _reducer(core, within))

    return run(sys, prepare, orders, tol, return_info)


def _reducer(system: Realization, band: Band | None) -> Reducer:
    if (form := energy_form(system)) and not _suits_balancing(system, band):
        return _projection(form, band)
    if not system.affordable and (system.n > limits.DENSE or (system.sparse and band)):
        return _of_surrogate(system, band)
    return _within(PositiveRealTruncation(system), band)


def _suits_balancing(system: Realization, band: Band | None) -> bool:
    """Whether it gives a bound, or there are lossless modes, which it sets aside exactly."""
    if not band and system.n <= limits.DENSE and is_positive_definite(system.D + system.D.T):
        return True
    if system.n > limits.QUICKLY_SPLIT:
        return False
    return boundary_frequencies(simplified(system, "passive_balred")[0]).size > 0


def _projection(form: Realization, band: Band | None) -> Reducer:
    inner = PassiveProjection(form, "truncate", band, None, stay_passive=True)
    return beside(kept, inner) if (kept := inner.surrogate.kept).n else inner


def _within(balancing: PositiveRealTruncation, band: Band | None) -> Reducer:
    """For a band, project the model in the coordinates in which balancing has shown it passive."""
    if band is None or balancing.highest == balancing.kept.n:
        return balancing
    full = balancing.full
    edges = np.minimum(band, (1 - 1e-6) * full.nyquist)
    low, high = np.tan(edges * full.period / 2) if full.discrete else band
    inner = _projection(balancing.in_energy_coordinates(), (low, high))

    def restored(result: Reduced) -> Reduced:
        whole = balancing.completed(result.system)
        result = replace(result, system=whole, stable=surely_stable(whole))
        return widened(result, extra=balancing.resistance)

    reducer = Adapted(inner, restored, more=balancing.kept.n)
    reducer.band = band
    return reducer


def _of_surrogate(system: Realization, band: Band | None) -> Reducer:
    """For a large model whose matrices do not show passivity, balancing checks its surrogate."""
    known = Surrogate(system, None, None)
    balancing = PositiveRealTruncation(known.whole, slack=known.error)

    def estimated(result: Reduced) -> Reduced:
        error = peak_error(known.whole, result.system, band, sweep(known.whole, band))
        return Reduced(
            result.system, (error := error + known.error), estimate=error, lower_bound=None
        )

    return Adapted(_within(balancing, band), estimated)
