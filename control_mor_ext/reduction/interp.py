"""Reduction from frequency samples, by balancing sampled Gramians: after Wang et al. (2011)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, overload

import control as ct
import numpy as np

from ..analysis.surrogate import Surrogate
from ..models import checks
from ..models.types import BandLike, Orders, System
from ..numerics.linalg.balancing import tail_bounds
from ..realization.evaluation import dc_gain
from ..realization.form import Realization
from ..realization.modes import split_modes
from ..realization.stability import known_stability, surely_stable
from ..realization.sweeps import peak_error
from ..realization.wiring import add
from .core.adapters import beside, inside_dead_time, without_derivatives
from .core.reducer import Reduced, Reducer
from .core.request import AllReported, Reported, Result, run
from .core.sampled_gramians import SampledGramians
from .core.truncation import with_dc_gain

_SPLIT_STATES = 400
# An error of this share of the peak gain is a fair price for a stable result.
_BEARABLE = 1e-4


# fmt: off
@overload
def interp_reduce(sys: System, orders: int | None = ..., *, band: BandLike = ...,
    progress: bool | None = ..., tol: float | None = ...,
    return_info: Literal[False] = ...) -> ct.StateSpace: ...
@overload
def interp_reduce(sys: System, orders: int | None = ..., *, band: BandLike = ...,
    progress: bool | None = ..., tol: float | None = ...,
    return_info: Literal[True]) -> Reported: ...
@overload
def interp_reduce(sys: System, orders: Sequence[int], *, band: BandLike = ...,
    progress: bool | None = ..., tol: float | None = ...,
    return_info: Literal[False] = ...) -> list[ct.StateSpace]: ...
@overload
def interp_reduce(sys: System, orders: Sequence[int], *, band: BandLike = ...,
    progress: bool | None = ..., tol: float | None = ...,
    return_info: Literal[True]) -> AllReported: ...
@overload
def interp_reduce(sys: System, orders: Orders = ..., *, band: BandLike = ...,
    progress: bool | None = ..., tol: float | None = ..., return_info: bool) -> Result: ...
# fmt: on
def interp_reduce(
    sys: System,
    orders: Orders = None,
    *,
    band: BandLike = None,
    progress: bool | None = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce any model, dense or sparse, from samples of its resolvent.

    The sample frequencies are chosen adaptively, at one LU factorisation each. The result has the
    same delays and orders. There is no bound; `info.estimate` is the measured peak error.

    Parameters
    ----------
    sys : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    orders : int or list of int, optional
        The order of the result, or several orders.
    band : (float, float), optional
        The frequencies in rad/s that matter. The result may be poor outside them.
    progress : bool, optional
        Whether to show a progress bar. By default, for long runs on a terminal or in a notebook.
    tol : float, optional
        Instead of `orders`: use the smallest order whose estimated error is at most this.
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
        If a pole that cannot be split off lies on the frequency axis within `band`.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, `tol` was not reached, or no stable result was found.

    Examples
    --------
    >>> Gr, info = mor.interp_reduce(mor.examples.plate(30), 8, return_info=True)
    >>> info.stable, info.estimate < 1e-5, Gr.tau
    (True, True, array([1.]))
    """

    def prepare(core: Realization) -> Reducer:
        return interpolation(core, "truncate", checks.band(band, core.nyquist), progress)

    return run(sys, lambda real: inside_dead_time(real, prepare), orders, tol, return_info)


def interpolation(
    real: Realization, method: str, band: checks.Band | None = None, progress: bool | None = None
) -> Reducer:
    """The reducer. Without a band, what has no finite peak gain is kept exactly where it can be."""

    def of_proper(proper: Realization) -> Reducer:
        # Below order one, an eigenvalue in the right half-plane may be a stable mode.
        if proper.k == 0 and not proper.mixed and proper.power >= 1:
            modes = split_modes(proper, "interp_reduce")
            if (kept := add(modes.unstable, modes.fixed)).n:
                return beside(kept, _Interpolation(modes.stable, method, band, progress))
        return _Interpolation(proper, method, band, progress)

    if band is None and real.n <= _SPLIT_STATES:
        return without_derivatives(real, of_proper)
    return _Interpolation(real, method, band, progress)


class _Interpolation(Reducer):
    name = "interpolation with sampled Gramians"
    should_stay_unstable = True

    def __init__(
        self, real: Realization, method: str, band: checks.Band | None, progress: bool | None
    ) -> None:
        self._full, self._surrogate = real, Surrogate(real, band, progress)
        self._dc = dc_gain(real) if method == "matchdc" else None
        self._resample()

    def _resample(self) -> None:
        self._samples = SampledGramians(self._surrogate)
        self.hsv, self.highest = self._samples.hsv, self._samples.rank

    def expect(self, order: int) -> None:
        """Sample until the surrogate is comfortably larger than the result."""
        if self._surrogate.refine(np.inf, order + order // 2):
            self._resample()

    def first_guess(self, tol: float) -> int:
        """The order at which the discarded values come to about `tol`."""
        if self._surrogate.refine(tol / 30):
            self._resample()
        return int(np.count_nonzero(tail_bounds(self._samples.hsv) > 10 * tol))

    def reduce(self, order: int) -> Reduced:
        """The best candidate, measured against a surrogate that is much more accurate."""
        result = self._best(order)
        if self._surrogate.refine(result.error / 30):
            self._resample()
            result = self._best(min(order, self.highest))
        error = result.error + self._surrogate.error
        return replace(result, error=error, facts=result.facts | {"estimate": error})

    def _best(self, order: int) -> Reduced:
        """The most accurate projection; a stable one, if the model may be stable."""
        ranked = self._ranked(self._samples.two_sided(order))
        best = ranked[0]
        if not surely_stable(best) and self.model_is_stable() is not False:
            repaired = next(self._repairs(order, ranked), best)
            best = best if self._is_truly_unstable(best, repaired) else repaired
        known = self._surrogate
        error = peak_error(known.real, best, known.band, known.sweep)
        return Reduced(best, error, {"stable": surely_stable(best)})

    def _is_truly_unstable(self, unstable: Realization, repaired: Realization) -> bool:
        """Whether an untested model needs its unstable poles. Spurious ones cost little to move."""
        if self.model_is_stable() or surely_stable(self._surrogate.real):
            return False
        bearable = max(10 * self._samples.errors(unstable).max(), _BEARABLE * self._samples.peak)
        return bool(self._samples.errors(repaired).max() > bearable)

    def _repairs(self, order: int, tried: list[Realization]) -> Iterator[Realization]:
        """Stable results from other weights, mirrored poles, one-sided bases or lower orders."""
        for lower in range(order, max(order - 4, -1), -1):
            others = tried if lower == order else self._samples.two_sided(lower)
            others = [
                *others,
                *map(self._samples.refitted, others[:2]),
                *self._samples.one_sided(lower),
            ]
            yield from filter(surely_stable, self._ranked(others))

    def _ranked(self, candidates: list[Realization]) -> list[Realization]:
        """The candidates, with their DC gain corrected if that is asked for, best first."""
        if self._dc is not None:
            candidates = [with_dc_gain(Reduced(small, 0.0), self._dc).real for small in candidates]
        return sorted(candidates, key=self._samples.badness)

    def model_is_stable(self) -> bool | None:
        """A test of the model if it is small. A projection says nothing about a large one."""
        if self._surrogate.exact:
            return known_stability(self._surrogate.real)
        return None
