"""A least-squares model of a measured frequency response, or of a function of s."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...analysis.frequency.misfit import Weighting
from ...errors import require_room, warn
from ...models.input import checks
from ...models.input.checks import BandLike, Orders
from ...models.input.convert import realize
from ...models.structured import signal_labels
from ...numerics.identification.order_search import Fits
from ...numerics.identification.problem import MOST_BAD, Problem, Sections
from ...numerics.linalg.matrices import Array, block_diagonal, dense, gains
from ...progress import progress_bar
from ...realization.base.dead_time import delayed
from ...realization.base.form import WHOLE_SAMPLE, Realization
from ...realization.frequency.evaluation import response
from ...realization.frequency.sweeps import frequency_grid
from ...realization.standard.scaling import well_scaled
from ..framework.evidence import Samples
from ..framework.info import ReductionInfo
from ..framework.reducer import Reduced, Reducer
from ..framework.request import Result, reduction, run
from .samples import checked_samples, checked_weight, relative_weights, sampled_function, within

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
# A bad sample is missed by this factor more than any other.
_FAR_OFF = 2.0
# Without a good sample, too, the fit of the others gains a little. Chance gives less than this.
_TIE = 7.0
Data: TypeAlias = ct.FrequencyResponseData | Callable[..., Any]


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
        result = Reduced(system, error, cost=cost, lower_bound=None, weighting=self._weighting)
        if self._has_delay:
            result.parameters["dead_time"] = float(system.delays.max(initial=0))
        return replace(result.with_error(error), doubt=doubt)

    def _without_bad_samples(self, order: int) -> tuple[Sections, str | None]:
        """The fit, and a warning if it leaves out samples that the others do not bear out."""
        model = self._fits.supported(order)
        problem = self._fitted.turned() if self._fits.is_turned else self._fitted
        lone = problem.lone_samples(model)
        if not 0 < len(lone) <= MOST_BAD * len(problem.omega):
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


@reduction
def fit(
    data: Data,
    orders: Orders = None,
    *,
    relative: bool = False,
    weight: ArrayLike | None = None,
    integrators: int = 0,
    dead_time: float | str = 0,
    stable: bool = True,
    feedthrough: bool = True,
    dcgain: ArrayLike | None = None,
    band: BandLike = None,
    progress: bool | None = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Fit a model to samples of a frequency response, by least squares.

    Vector fitting gives a start, which is then polished. States that would only fit the noise are
    left out, so the order may be lower than asked for.

    Parameters
    ----------
    data : FrequencyResponseData or callable
        The samples, continuous or discrete, in any order. Or a function of s, which is sampled
        over `band`.
    orders : int or list of int, optional
        The number of states, with the integrators; or several.
    relative : bool, optional
        Divide the misfit of each entry of each sample by the size of that entry.
    weight : array_like, optional
        A factor on the misfit of each sample, or of each entry as (outputs, inputs, samples). One
        over the standard deviation of the noise is best.
    integrators : int, optional
        So many poles are held at s = 0, or at z = 1. Each takes one state for each input, or for
        each output if those are fewer.
    dead_time : float or 'auto', optional
        A delay of all entries, which the result keeps as such. It is in samples for discrete data.
    stable : bool, optional
        False allows unstable poles.
    feedthrough : bool, optional
        False makes the result strictly proper.
    dcgain : float or array_like, optional
        The gain at zero frequency, if it is known, with a row for each output. The result keeps it.
    band : (float, float), optional
        The frequencies in rad/s that are fitted.
    progress : bool, optional
        Whether to show a progress bar. By default, for long runs on a terminal or in a notebook.
    tol : float, optional
        Instead of `orders`: use the smallest order whose peak misfit is at most this.
    return_info : bool, optional
        Also return a `ReductionInfo`. Its `error` is the peak misfit and its `cost` the rms one,
        both weighted as you asked.

    Returns
    -------
    model : system or list of systems
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ValueError
        For samples that are not finite or too few for the order, and a function without a `band`.

    Warns
    -----
    ReductionWarning
        If the order was lowered, `tol` was not reached, a bad sample was left out, or the model's
        gain outside the band is far above that of the data.

    Examples
    --------
    >>> omega = np.geomspace(0.01, 10, 60)
    >>> data = ct.frd(2 * np.exp(-1.5j * omega) / (4j * omega + 1), omega)
    >>> G = mor.fit(data, 1, dead_time="auto", feedthrough=False)
    >>> G.tau.round(6), G.poles().round(6)
    (array([1.5]), array([-0.25+0.j]))
    """
    samples = _samples_of(data, weight, band)
    dt, (omega, values) = samples.dt or 0, checked_samples(samples)
    count, delay = checks.count("integrators", integrators), _checked_dead_time(dead_time, dt)
    weights = checked_weight(weight, samples)
    used = weights.any(axis=(1, 2)) & ((omega > 0) | (count == 0))
    used[used] = within(omega[used], checks.band(band))
    omega, values, weights = omega[used], values[used], weights[used]
    weights = weights * relative_weights(omega, values) if relative else weights
    problem = Problem(omega, values, weights, float(dt), bool(stable), bool(feedthrough), count)
    steady = _checked_dcgain(dcgain, samples.shape, count)
    kind = "weighted" if weight is not None else "relative" if relative else None
    weighting = SampleWeighting(omega=omega, weights=weights, kind=kind) if kind else None
    like = ct.ss(
        [],
        [],
        [],
        np.zeros(samples.shape),
        dt,
        **signal_labels(data if isinstance(data, ct.LTI) else samples),
    )
    with progress_bar("Fitting", "orders", progress) as bar:
        reducer = LeastSquaresFit(problem, dt, delay, weighting, bar.update, steady)
        found = run(like, lambda _: reducer, orders, tol, return_info, True, projects=False)
    if steady is not None:
        omega, values = np.append(0, omega), np.vstack([steady[None], values])
    review_fits(found, return_info, omega, values, count > 0)
    return found  # type: ignore[no-any-return]


def review_fits(
    found: Any, has_info: bool, omega: Array, values: Array, integrating: bool = False
) -> None:
    """Warn of each returned model whose gain the samples do not bear out."""
    models = found[0] if has_info else found
    for model in models if isinstance(models, list) else [models]:
        warn_of_unseen_gain(realize(model), omega, values, integrating)


def _samples_of(data: Any, weight: Any, band: Any) -> ct.FrequencyResponseData:
    if isinstance(data, ct.FrequencyResponseData):
        return data
    if isinstance(data, ct.TimeResponseData) or not callable(data):
        raise TypeError(
            f"fit takes FrequencyResponseData or a function of s, not {type(data).__name__}; make "
            "samples with ct.frd(H, omega), or give a record in time to process_reduce"
        )
    if weight is not None:
        raise ValueError("weight has a value for each sample, so it needs data; use relative")
    return sampled_function(data, checks.band(band))


def _checked_dcgain(dcgain: Any, shape: tuple[int, int], integrators: int) -> Array | None:
    if dcgain is None:
        return None
    if integrators:
        raise ValueError("a model with integrators has no finite dcgain; leave one of them out")
    return dense(checks.matrix("dcgain", dcgain, *shape))


def _checked_dead_time(dead_time: Any, dt: float) -> float | None:
    if dead_time is True or dead_time is np.True_:
        raise ValueError("dead_time=True is no time; pass the delay, or 'auto' to have it found")
    if isinstance(dead_time, str):
        checks.choice("dead_time", dead_time, ("auto",))
        return None
    if (delay := checks.number("dead_time", dead_time)) < 0:
        raise ValueError(f"dead_time must not be negative, but is {delay:g}")
    if dt and abs(delay - round(delay)) > WHOLE_SAMPLE:
        raise ValueError(
            f"the dead_time of discrete data is a whole number of samples, not {delay:g}"
        )
    return float(delay * (dt or 1))
