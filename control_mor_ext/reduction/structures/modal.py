"""Modal truncation: Davison (1966)."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np

from ... import limits
from ...models.input import checks
from ...models.input.checks import Intervals, Orders, System
from ...numerics.linalg.matrices import Array
from ...realization.base.form import Band, Realization
from ...realization.base.wiring import add
from ...realization.frequency.dominance import AT_THE_EDGE, Dominance, natural_frequencies
from ...realization.frequency.evaluation import dc_gain
from ...realization.frequency.sweeps import peak_error
from ...realization.large.surrogate import Surrogate
from ...realization.standard.modal_split import split_modes
from ..balanced.truncation import METHODS, shifted
from ..framework.evidence import Allowance
from ..framework.reducer import Reduced, Reducer, beside, of_plain_core
from ..framework.request import Result, reduction, run
from .mode_selection import of_undamped

# A pole of a projection is one of the model if taking in its mode moved it by less than this
# fraction.
_SETTLED, _MOST_ROUNDS = 1e-8, 10
# A mode whose term is below this fraction of the largest does not show in a surrogate.
_FAINT, _MOST_STATES = 1e-7, 50


@reduction
def modal_reduce(
    sys: System,
    orders: Orders = None,
    method: str = "truncate",
    *,
    band: Intervals = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Keep the dominant modes of a system, or those in a band, with their poles unchanged.

    A mode's dominance is the peak of its term: about its residue over its rate of decay. The bound
    is the sum of that over the discarded modes; a large sparse model gets a measured error instead.
    Pairs and repeated poles are not split, and modes that are not stable are kept.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or DescriptorStateSpace
        A continuous or discrete system, dense or sparse, with or without dead time.
    orders : int or list of int, optional
        The order of the result, or several orders. With `band` it may be left out.
    method : {'truncate', 'matchdc'}, optional
        'matchdc' adds the DC gain of the discarded modes to the feedthrough.
    band : (float, float) or list of them, optional
        Keep only modes whose natural frequency in rad/s lies here: all of them, or with `orders` or
        `tol` the dominant ones.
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
        For a fractional model, or one with delays inside it.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, or `tol` was not reached.

    Examples
    --------
    >>> G = ct.tf(1, [1, 0.2, 1]) + ct.tf(1, [1, 0.1, 100]) + ct.tf(1, [1, 50])
    >>> np.abs(mor.modal_reduce(G, 4).poles()).round(6).tolist().count(10)
    2
    >>> mor.modal_reduce(G, band=(20, np.inf)).poles().round(6)
    array([-50.+0.j])
    """
    method = checks.choice("method", method, METHODS)

    def prepare(core: Realization) -> Reducer:
        bands = checks.intervals("band", band, checks.band)
        if undamped := of_undamped(core, method, bands):
            return undamped
        if core.affordable or (not core.sparse and core.n <= limits.DENSE):
            return _Dense(core, method, bands)
        inner = _Large(core, method, bands)
        # Where many modes are about equally dominant, the search settles on none of them.
        highest = max(orders, default=0) if isinstance(orders, Iterable) else orders
        highest = inner.kept.n + inner.first_guess(tol) if tol else highest
        if highest is not None and core.n <= limits.DENSE and not inner.finds(int(highest)):
            return _Dense(core, method, bands)
        return beside(inner.kept, inner)

    return run(
        sys,
        lambda system: of_plain_core(system, "modal_reduce", prepare),
        orders,
        tol,
        return_info,
        needs_order=band is None,
    )


class _Modal(Reducer):
    name = "modal truncation"
    why_fewer = "would split a pair or a repeated pole"

    def __init__(self, method: str, bands: tuple[Band, ...]) -> None:
        self._method, self._bands = method, bands
        if bands:
            self.why_highest = "is above the number of states whose modes lie in the band"

    def _in_band(self, modes: Dominance) -> Array:
        omega = natural_frequencies(modes.poles, modes.system)
        inside = [
            (omega >= low * (1 - AT_THE_EDGE)) & (omega <= high * (1 + AT_THE_EDGE))
            for low, high in self._bands or [(0, np.inf)]
        ]
        return np.logical_or.reduce(inside)


class _Dense(_Modal):
    def __init__(self, system: Realization, method: str, bands: tuple[Band, ...]) -> None:
        super().__init__(method, bands)
        self._split = split = split_modes(system, "modal_reduce")
        self._modes = modes = Dominance(split.stable)
        self._ranking = modes.ranking(self._in_band(modes))
        self.lowest = split.kept.n
        self.highest = self.lowest + int(modes.states[self._ranking].sum())
        foreseen, largest = modes.rounding + split.unstable_rounding(), modes.peaks.max(initial=0)
        copy = partial(add, split.kept, modes.modal)
        self._allowance = Allowance(system, copy, split.probes, foreseen, largest)

    def first_guess(self, tol: float) -> int:
        """The first order whose bound is small enough."""
        peaks = self._modes.peaks[self._ranking]
        needed = self._modes.peaks.sum() - np.cumsum(peaks) + peaks > tol
        return self.lowest + int(self._modes.states[self._ranking] @ needed)

    def reduce(self, order: int) -> Reduced:
        """The kept modes, and the most dominant of the others."""
        chosen = self._modes.leading(self._ranking, order - self.lowest)
        small, rest = self._modes.split(chosen)
        bound = float(np.delete(self._modes.peaks, chosen).sum() + self._allowance.usual)
        whole = add(self._split.kept, small)
        result = Reduced(whole, bound, bound=bound, bound_on="peak", allowance=self._allowance)
        return shifted(result, dc_gain(rest)) if self._method == "matchdc" else result

    def model_is_stable(self) -> bool:
        """Whether no mode had to be kept."""
        return self.lowest == 0


class _Large(_Modal):
    """The dominant poles of a surrogate, each refined until it is a pole of the model."""

    name = "modal truncation of a sparse model"

    def __init__(self, system: Realization, method: str, bands: tuple[Band, ...]) -> None:
        super().__init__(method, bands)
        self.why_highest = "is above the number of states whose modes the search has found"
        self._surrogate = Surrogate(system, None, None)
        self.kept, self.highest = self._surrogate.kept, system.n - self._surrogate.kept.n
        self._pinned, self._expected = np.zeros(0, complex), -1
        self._modes = Dominance(self._surrogate.with_modes(self._pinned))

    def expect(self, order: int) -> None:
        """Take in the modes of the leading poles, until no new pole comes to lead."""
        if order == self._expected:
            return
        self._expected = order
        self._surrogate.refine(np.inf, 2 * min(order, _MOST_STATES))
        self._modes = Dominance(self._surrogate.with_modes(self._pinned[:0]))
        for _ in range(_MOST_ROUNDS):
            modes = self._modes
            leading = modes.leading(modes.ranking(self._wanted()), order + 2)
            if len(poles := modes.poles[leading[~self._settled()[leading]]]) == 0:
                break
            self._pinned = np.append(self._pinned, poles)
            self._modes = Dominance(self._surrogate.with_modes(poles))
        found = int(self._modes.states[self._ranking()].sum())
        self.highest = found if found < order else self.highest

    def finds(self, order: int) -> bool:
        """Whether the search settles on the modes that lead at an order."""
        self.expect(order := max(order - self.kept.n, 0))
        leading = self._modes.leading(self._modes.ranking(self._wanted()), order)
        return bool(self._settled()[leading].all())

    def _wanted(self) -> Array:
        return self._in_band(self._modes) & (
            self._modes.peaks > _FAINT * self._modes.peaks.max(initial=0)
        )

    def _settled(self) -> Array:
        poles = self._modes.poles
        moved = np.abs(poles[:, None] - self._pinned).min(axis=1, initial=np.inf)
        return moved <= _SETTLED * np.abs(poles - self._modes.system.discrete)

    def _ranking(self) -> Array:
        return self._modes.ranking(self._wanted() & self._settled())

    def first_guess(self, tol: float) -> int:
        """The number of states whose terms exceed `tol`."""
        return int(self._modes.states @ (self._wanted() & (self._modes.peaks > tol)))

    def reduce(self, order: int) -> Reduced:
        """The most dominant of the settled modes, and their measured error."""
        if self._modes.states[self._ranking()].sum() < order:
            self.expect(order)
        small, rest = self._modes.split(self._modes.leading(self._ranking(), order))
        small = small.replace(
            D=self._modes.system.D + (dc_gain(rest) if self._method == "matchdc" else 0)
        )
        known = self._surrogate
        error = peak_error(known.system, small, None, known.sweep) + known.error
        return Reduced(small, error, estimate=error)

    def model_is_stable(self) -> bool:
        """What is left beside the kept modes is stable."""
        return True
