"""The reducer of `fit`: the least-squares model that samples support."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ....analysis.error.misfit import Weighting
from ....errors import require_room, warn
from ....numerics.identification.order_search import Fits
from ....numerics.identification.problem import Problem
from ....numerics.identification.sections import Sections
from ....numerics.linalg.matrices import Array, block_diagonal, gains
from ....realization.base.dead_time import delayed
from ....realization.base.form import Realization
from ....realization.frequency.evaluation import response
from ....realization.frequency.sweeps import frequency_grid
from ....realization.standard.scaling import well_scaled
from ..framework.evidence import Samples
from ..framework.info import ReductionInfo
from ..framework.reducer import Reduced, Reducer

UNSUPPORTED = (
    "is more than the data support (further states gain no more than they would on noise; if the "
    "misfit is large, try fit with stable=False or dead_time='auto')"
)
# A search for tol ends at this order, or when so many more states have been of no use.
_HIGHEST_ORDER, _IN_VAIN = 400, 8
# A gain outside the band is far above that of the samples from this factor on.
_FAR_ABOVE = 10.0
# A dead time that turns the phase of no sample by this many radians is none.
_NO_TURN = 1e-6
# At most this fraction of the samples is taken for bad. Each misses by this factor more than any.
_MOST_BAD, _FAR_OFF = 0.05, 2.0
# Criteria that differ by less than this are a tie, as those of two exact fits are.
_TIE = 1.0


@dataclass(frozen=True, eq=False)
class SampleWeighting(Weighting):
    """A weight for each entry of each sample. Between them, that of the next sample holds."""

    omega: Array | None = None
    weights: Array | None = None
    kind: str = "weighted"

    def __bool__(self) -> bool:
        return True

    def __str__(self) -> str:
        return f", {self.kind}"

    @property
    def adjective(self) -> str:
        """A word for the error."""
        return self.kind

    def applied(self, omega: Array, errors: Array) -> Array:
        """The weighted errors."""
        assert self.omega is not None and self.weights is not None
        nearest = np.minimum(np.searchsorted(self.omega, omega), len(self.omega) - 1)
        return np.asarray(errors * self.weights[nearest])


class LeastSquaresFit(Reducer):
    """`dead_time` is in seconds, and None if it is to be found."""

    name = "least-squares fit"
    why_lowest = "states of the integrators"
    why_fewer = why_highest = UNSUPPORTED

    def __init__(
        self,
        problem: Problem,
        dt: float | None,
        dead_time: float | None = 0.0,
        weighting: Weighting | None = None,
        tick: Callable[[], object] = lambda: None,
        dc_gain: Array | None = None,
    ) -> None:
        self._problem, self._dt, self._weighting = problem, dt, weighting
        self._fitted = problem if dc_gain is None else problem.with_dc_gain(dc_gain)
        self._fits, self._has_delay = Fits(self._fitted, dead_time, tick), dead_time != 0
        self._refit = cache(lambda bad: Fits(self._fitted.without(np.array(bad)), dead_time, tick))
        p, m = problem.values.shape[1:]
        self.lowest = problem.integrators * min(p, m)
        self._samples = len(np.unique(problem.omega))
        numbers = 2 * self._samples - (problem.omega[0] == 0) - problem.integrators - 1
        self._most = self.lowest + max(numbers, 0) * p * m // (p + m)
        self.highest = min(self._most, _HIGHEST_ORDER)

    def evidence(self, full: Realization) -> Samples:
        """The samples."""
        return Samples(self._problem.omega, self._problem.values)

    def expect(self, order: int) -> None:
        """Refuse an order with more unknowns than the samples have numbers."""
        if order > self._most:
            raise ValueError(
                f"too few samples for order {order}: {self._samples} determine at most "
                f"order {self._most}"
            )
        require_room(2 * order * self._problem.values.size, "the fit", "lower the order")
        self.highest = max(self.highest, order)

    def unpruned(self, order: int) -> Realization:
        """The fit with all these states, for samples that have no noise."""
        return self._realized(self._fits.at(min(order, self._most)))

    def reduce(self, order: int) -> Reduced:
        """The fit with the states that the samples support, and its misfit."""
        problem, (model, doubt) = self._problem, self._without_bad_samples(order - self.lowest)
        system = self._realized(model)
        if order - system.n >= max(_IN_VAIN, system.n // 2):
            self.highest = min(self.highest, order)
        misfit = problem.weights * (response(system, problem.omega) - problem.values)
        error, cost = float(gains(misfit).max()), float(np.sqrt(np.mean(np.abs(misfit) ** 2)))
        facts = {"error": error, "estimate": error, "cost": cost, "lower_bound": None}
        more = (
            {"parameters": {"dead_time": float(system.delays.max(initial=0))}}
            if self._has_delay
            else {}
        )
        return Reduced(system, error, facts | more | {"_weighting": self._weighting}, doubt=doubt)

    def _without_bad_samples(self, order: int) -> tuple[Sections, str | None]:
        """The fit, and a warning if it leaves out samples that the others do not bear out."""
        model = self._fits.supported(order)
        problem = self._fitted.turned() if self._fits.is_turned else self._fitted
        lone = problem.lone_samples(model)
        if not 0 < len(lone) <= _MOST_BAD * len(problem.omega):
            return model, None
        other, rest = self._refit(tuple(lone)).supported(order), problem.without(lone)
        misses = np.abs(problem.misfit(other)).max(axis=(1, 2))
        bad = lone[misses[lone] > _FAR_OFF * (np.delete(misses, lone).max() + rest.floor**0.5)]
        if len(bad) == 0 or rest.criterion(other) > rest.criterion(model) - _TIE:
            return model, None
        where = ", ".join(f"{one:.4g}" for one in problem.omega[bad])
        return other, (
            f"the fit leaves out what was measured at {where} rad/s, which the other samples do "
            "not bear out; if it is a true resonance, measure more finely there"
        )

    def _realized(self, model: Sections) -> Realization:
        """The integrators are a chain on the inputs, which are the fewer."""
        count, period, m = self.lowest, self._problem.period, model.B.shape[1]
        A = block_diagonal([model.poles.A, np.eye(count, k=-m)])
        B, C = np.vstack([model.B, np.eye(count, m)]), np.hstack([model.C, *model.fixed[1:]])
        A, B = (np.eye(len(A)) + period * A, period * B) if period else (A, B)
        system = well_scaled(Realization.of(A, B, C, model.fixed[0], dt=self._dt))
        system = system.dual() if self._fits.is_turned else system
        if model.delay * self._problem.omega[-1] < _NO_TURN:
            return system
        delay, (p, m) = round(model.delay / period) if period else model.delay, system.D.shape
        sides = (np.full(m, delay), np.zeros(p)) if m <= p else (np.zeros(m), np.full(p, delay))
        return delayed(system, *sides)

    def model_is_stable(self) -> None:
        """Samples do not say."""

    def review(self, info: ReductionInfo) -> None:
        """Nothing is known of the plant to compare with."""


def warn_of_unseen_gain(
    system: Realization, omega: Array, values: Array, integrating: bool
) -> None:
    """Say if a fit has a gain outside its samples that is far above all of theirs."""
    grid = frequency_grid(system.only_channels(np.zeros(0, int)))
    grid = grid[(grid > omega[-1]) | ((grid < omega[0]) & (not integrating))]
    sizes, known = gains(response(system, grid)), gains(values).max()
    if sizes.max(initial=0) > _FAR_ABOVE * known:
        where = grid[sizes.argmax()]
        remedy = (
            "if the plant integrates, use fit with integrators"
            if where < omega[0]
            else "lower the order, or measure there"
        )
        warn(
            f"outside the band of the data, at {where:.3g} rad/s, the fit has a gain of "
            f"{sizes.max():.3g}, far above their {known:.3g}; {remedy}"
        )
