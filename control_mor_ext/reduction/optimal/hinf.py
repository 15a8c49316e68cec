"""The smallest peak error at a given order, by direct optimisation.

The target is a model, samples of a response, or a plain stand-in for a delay or fractional model.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import control as ct
import numpy as np

from ... import limits
from ...analysis.delay_range import DelayRange, RangeLike, range_of
from ...analysis.frequency.frequency_scan import Scan
from ...analysis.frequency.misfit import Misfit, Weighting
from ...errors import ReductionError, StructureError, UnsupportedError
from ...models.input import checks
from ...models.input.checks import BandLike, Operand, Orders, System
from ...models.structured import signal_labels
from ...numerics.identification.problem import Problem
from ...numerics.linalg.matrices import Array, gains
from ...realization.base.dead_time import dead_time
from ...realization.base.derivatives import with_derivatives
from ...realization.base.form import Realization
from ...realization.base.lifting import unlifted
from ...realization.base.wiring import add
from ...realization.frequency.evaluation import modal_response, response
from ...realization.frequency.sweeps import frequency_grid
from ...realization.hidden.cancellation import is_bounded, unstable_part
from ...realization.large.surrogate import Surrogate
from ...realization.rational.approximation import rational
from ...realization.standard.simplify import simplified
from ...realization.structures.kelvin_tait import stability_of_structure
from ...realization.transform.arithmetic import negated
from ..balanced.truncation import Truncations
from ..framework.evidence import Samples
from ..framework.reducer import Reduced, Reducer, beside
from ..framework.request import Result, reduction, run
from ..framework.weights import checked_weights, relative_to_model, relative_to_samples
from ..measured.data_fit import UNSUPPORTED, LeastSquaresFit, review_fits
from ..measured.samples import checked_samples, within, without_repeats
from ..sampled.over_range import for_range
from .peak_fit import Candidate, Rules, best_of
from .peak_of_model import keeping_structure
from .smallest_peak import Options, SmallestPeak
from .worst_case import keeping_delays, without_delays

_MOST_FITTED = 1500
# Beyond the samples, a departure from the fit counts at least this fraction of a misfit.
_LEAST_GUARD = 0.02
_HIGHEST_ORDER, _LARGEST_PADE = 200, 900
Data: TypeAlias = System | ct.FrequencyResponseData
Weight: TypeAlias = Operand | None


@dataclass(frozen=True, eq=False)
class _Guard(Weighting):
    """The `given` weighting, which beyond the samples is that of the nearest times a `factor`."""

    given: Any = None
    span: Any = None
    factor: Any = None

    def at(self, omega: Array) -> tuple[Array | None, Array | None]:
        left, right = self.given.at(np.clip(omega, *self.span))
        factors = self.factor(omega)
        return factors if left is None else left @ factors, right


class _Anchored:
    """The samples and, where there are none, the least-squares fit with their misfit interpolated.

    So no model can lower its misfit by a resonance between the samples, or by a gain beyond them.
    """

    def __init__(self, omega: Array, values: Array, fit: Realization, weighting: Weighting) -> None:
        self._omega, self._fit, self._misfit = omega, fit, values - response(fit, omega)
        self._edges = gains(values[[0, -1]])
        # Noise is rough from sample to sample. A smooth misfit is worth lowering at some cost.
        sizes = weighting.applied(omega, self._misfit)
        rough = np.linalg.norm(np.diff(sizes, axis=0)) / (np.linalg.norm(sizes) or 1)
        self._guard = np.clip(rough**2, _LEAST_GUARD, 1)
        self.weighting: Weighting = _Guard(
            given=weighting, span=omega[[0, -1]], factor=self._factors
        )
        self.values: Callable[[Array], Array] = self._values

    def _factors(self, omega: Array) -> Array:
        outside = (omega < self._omega[0]) | (omega > self._omega[-1])
        factors, edge = np.ones(len(omega)), self._edges[1 * (omega[outside] > self._omega[-1])]
        size = np.maximum(gains(response(self._fit, omega[outside])), edge)
        factors[outside] = self._guard * np.divide(edge, size, out=1 + 0 * edge, where=size > 0)
        return factors[:, None, None] * np.eye(len(self._fit.D))

    def _values(self, omega: Array) -> Array:
        entries = self._misfit.reshape(len(self._omega), -1).T
        misfit = np.transpose([np.interp(omega, self._omega, one, 0, 0) for one in entries])
        return np.asarray(response(self._fit, omega) + misfit.reshape(-1, *self._fit.D.shape))

    def errors(self, small: Realization, omega: Array) -> Array:
        return self.weighting.applied(omega, self.values(omega) - response(small, omega))

    def coarse_grid(self, small: Realization) -> Array:
        some = self._omega[:: 1 + len(self._omega) // _MOST_FITTED]
        return np.union1d(some, self.own_points(small))

    def own_points(self, small: Realization) -> Array:
        grid = frequency_grid(small, per_decade=2)
        return grid[np.isfinite(response(self._fit, grid)).all(axis=(1, 2))]

    def peaks(self, small: Realization) -> tuple[Array, Array]:
        omega = np.union1d(self._omega, self.own_points(small))
        sizes = gains(self.errors(small, omega))
        order = np.argsort(-sizes, kind="stable")
        return omega[order], sizes[order]


class SampleFit(SmallestPeak):
    """Start from the least-squares fit, at the order that the samples support."""

    name = "minimisation of the peak error at the samples"
    why_fewer = why_highest = UNSUPPORTED

    def __init__(self, omega: Array, values: Array, dt: Any, options: Options) -> None:
        inside = within(omega, options.weighting.band)
        if options.matchdc and omega[0] != 0:
            raise ValueError("matchdc needs a sample at zero frequency")
        like = Realization.gain(np.zeros(values.shape[1:])).replace(dt=dt)
        dc = values[0].real if options.matchdc else None
        super().__init__(Rules(like, dc, options.keep_d), options)
        self._omega, self._values = omega[inside], values[inside]
        self._fits = least_squares(self._omega, self._values, dt, options)
        self.highest = self._fits.highest

    def evidence(self, full: Realization) -> Samples:
        """The samples."""
        return Samples(self._omega, self._values)

    def expect(self, order: int) -> None:
        """Refuse an order with more unknowns than the samples have numbers."""
        self._fits.expect(order)
        self.highest = self._fits.highest

    def reduce(self, order: int) -> Reduced:
        """The same as for a model, with no more states than the fit has."""
        self._start = self._fits.reduce(order).system
        self.target = _Anchored(self._omega, self._values, self._start, self.options.weighting)
        self.highest = self._fits.highest
        return super().reduce(self._start.n)

    def starts(self, order: int) -> list[Realization]:
        """The fit."""
        return [self._start]

    def chosen(self, best: Candidate) -> Candidate:
        """The error at the samples, which are all that is known for sure."""
        rivals = filter(self.rules.has_dc_gain, [best.system, self._start])
        found = [Candidate(one, float(gains(self._misfit(one)).max())) for one in rivals]
        return best_of(found or [best])

    def reported(self, best: Candidate) -> Reduced:
        """The rms misfit too."""
        cost = float(np.sqrt(np.mean(np.abs(self._misfit(best.system)) ** 2)))
        return replace(super().reported(best), cost=cost)

    def _misfit(self, system: Realization) -> Array:
        misfit = self._values - response(system, self._omega)
        return self.options.weighting.applied(self._omega, misfit)

    def model_is_stable(self) -> None:
        """Samples do not say."""

    def review(self, info: Any) -> None:
        """Nothing is known of the plant to compare with."""


def least_squares(
    omega: Array, values: Array, dt: Any, options: Options, cautious: bool = True
) -> LeastSquaresFit:
    """The stable fits of some samples, weighted as the peak error is."""
    weights = np.broadcast_to(options.weighting.strength(omega)[:, None, None], values.shape)
    problem = Problem(omega, values, weights, float(dt or 0), feedthrough=not options.keep_d)
    return LeastSquaresFit(replace(problem, cautious=cautious), dt)


def as_plain_system(system: Realization, options: Options) -> Reducer:
    """The reducer for the best rational model. Poles that are not stable are kept."""
    inner = _Rational(system, options)
    return beside(inner.kept, inner) if inner.kept.n else inner


class _Rational(SmallestPeak):
    """Fit all but the poles `kept`, which are not stable."""

    name = "minimisation of the peak error by a plain system"
    highest = _HIGHEST_ORDER

    def __init__(self, system: Realization, options: Options) -> None:
        self._split, self.options, self._surrogate = dead_time(unlifted(system)), options, None
        core = self._split.core
        self._dissipates = core.sparse and bool(stability_of_structure(core))
        # The projection of coupled orders is slower to sweep than such a structure itself.
        self._direct = (
            system if self._dissipates and core.mixed and core.n <= limits.DENSE else None
        )
        costly = not core.affordable or (self._dissipates and core.n > limits.SMALL)
        if costly or core.k > max(core.n / 4, limits.FEW_CHANNELS):
            self._surrogate = Surrogate(core, options.weighting.band, options.progress)
        none = Realization.gain(0 * system.D).replace(dt=system.dt)
        self.kept = none if self._dissipates else unstable_part(self._dense_form()[0])
        self._aim()
        if options.keep_d and self._improper:
            raise ReductionError("keep_d needs a feedthrough, but the model is improper")
        like = Realization.gain(self._rest.D).replace(dt=system.dt)
        super().__init__(options.rules(like, self._rest), options)

    def _dense_form(self) -> tuple[Realization, Any]:
        core = self._surrogate.whole if self._surrogate else self._split.core
        return simplified(self._split.around(core), "hinf_reduce")

    def _aim(self) -> None:
        (self._whole, polynomial_part), band = self._dense_form(), self.options.weighting.band
        self._improper, (low, high) = bool(polynomial_part), band or (0, np.inf)
        if polynomial_part and high == np.inf:
            raise ReductionError(
                "an improper model has no plain approximation at all frequencies; pass a band, or "
                "give it a low-pass filter"
            )
        rest = (
            self._whole.replace(alpha=self._whole.orders) if self._whole.fractional else self._whole
        )
        rest = simplified(add(rest, negated(self.kept)), "hinf_reduce")[0]
        if low == 0 and not (self._dissipates or is_bounded(rest)):
            raise ReductionError(
                "the model has a pole on the boundary that no plain system can match, such as a "
                "fractional integrator; pass a band that leaves it out"
            )
        self._rest = with_derivatives(rest, polynomial_part)
        # Only a model with poles on the axis needs the search for those that cancel.
        values = modal_response(self._rest) if self._dissipates else Scan(self._rest)
        values = partial(response, self._direct) if self._direct else values
        self.target = Misfit(self._rest, self.options.weighting, values)

    def sharpen(self, best: Candidate) -> bool:
        """Sample on, until the surrogate's error is far below this one."""
        needed = self.needed_accuracy(best.error, self._rest)
        known = None if self._direct else self._surrogate
        if sampled := known is not None and known.refine(needed):
            self._aim()
        return sampled

    def starts(self, order: int) -> list[Realization]:
        """Truncations of a Pade approximant of high order, and of least-squares fits."""
        like, keep_d, found = self.rules.like, self.options.keep_d, []
        with suppress(np.linalg.LinAlgError, StructureError):
            if not (self._improper or self._whole.fractional):
                degree = int(np.clip(_LARGEST_PADE // (self._whole.k or 1), 3, 2 * order + 8))
                found = Truncations(rational(self._whole, degree, None), keep_d).at(order)
        if self.options.weighting or not found:
            omega = self.target.coarse_grid(self._rest)
            omega = omega[np.isfinite(self.target.values(omega)).all(axis=(1, 2))]
            values = self.target.values(omega) - like.D * keep_d
            fits = least_squares(omega, values, like.dt, self.options, cautious=False)
            found.append(fits.unpruned(order))
            with suppress(np.linalg.LinAlgError):
                found += Truncations(fits.unpruned(2 * order + 4), keep_d).at(order)
        return self.best_few([system.replace(D=like.D) if keep_d else system for system in found])

    def model_is_stable(self) -> bool:
        """What is fitted is the stable part."""
        return True


@reduction
def hinf_reduce(
    sys: Data,
    orders: Orders = None,
    *,
    rational: bool = False,
    matchdc: bool = False,
    keep_d: bool = False,
    input_weight: Weight = None,
    output_weight: Weight = None,
    relative: bool = False,
    band: BandLike = None,
    progress: bool | None = None,
    tau_range: RangeLike = None,
    tol: float | None = None,
    return_info: bool = False,
) -> Result:
    """Reduce any model to the smallest peak error that optimisation finds.

    All matrices of the result are optimised, from the results of `balred` and `interp_reduce`, so
    it is never worse than they are. A stable model stays stable, and modes that are not stable are
    kept. The error is that at the model's own delays, or the worst over `tau_range`.

    Parameters
    ----------
    sys : system or FrequencyResponseData
        Any model of this package, a `StateSpace` or a `TransferFunction`; or samples, which get a
        stable plain model that starts from `fit`.
    orders : int or list of int, optional
        The order of the result, or several orders.
    rational : bool, optional
        Give a plain `StateSpace`, of any order, for a delay or fractional model.
    matchdc : bool, optional
        Keep the DC gain exactly.
    keep_d : bool, optional
        Leave the feedthrough alone, so that a strictly proper model stays so. For samples it is 0.
    input_weight, output_weight : system, array or float, optional
        Minimise the peak of ``output_weight * (G - Gr) * input_weight``. A SISO weight acts on
        every signal.
    relative : bool, optional
        Minimise the peak of ``inv(G) * (G - Gr)``.
    band : (float, float), optional
        The frequencies in rad/s that matter. The result may be poor outside them.
    progress : bool, optional
        Whether to show a progress bar. By default, for long runs on a terminal or in a notebook.
    tau_range : (float, float), or a list with one pair or None for each of ``sys.tau``, optional
        The values that the delays may have. The result is stable for all of them, and its worst
        error there is minimised. `with_tau` gives it at any one.
    tol : float, optional
        Instead of `orders`: use the smallest order whose error is at most this.
    return_info : bool, optional
        Also return a `ReductionInfo`. Its `error` is the true peak, and for a dense model its
        `bound` is proven.

    Returns
    -------
    reduced : system or list of systems
    info : ReductionInfo or list of them
        Only with `return_info`.

    Raises
    ------
    ValueError
        For a weight of the wrong size or timebase or with an infinite gain, an empty band,
        `relative` on a gain that vanishes, and samples that are too few or not finite.
    ReductionError
        If a pole that cannot be split off lies on the frequency axis within `band`, or the model is
        not stable over all of `tau_range`.

    Warns
    -----
    ReductionWarning
        If the order had to be changed, or `tol` was not reached.

    Examples
    --------
    >>> G = mor.exp(-mor.s) / (mor.s + 1)
    >>> Gr, info = mor.hinf_reduce(G, 6, rational=True, return_info=True)
    >>> type(Gr).__name__, round(info.error, 2), round(mor.norm(G - G.to_ss(5), "inf"), 2)
    ('StateSpace', 0.06, 0.14)
    """

    def options_for(system: Realization) -> Options:
        limits = checks.band(band, system.nyquist)
        weighting = checked_weights(system, output_weight, input_weight, limits)
        return Options(weighting, bool(matchdc), bool(keep_d), progress)

    ranges = range_of(sys, tau_range)
    if isinstance(sys, ct.FrequencyResponseData):
        like = ct.ss([], [], [], np.zeros(sys.shape), sys.dt or 0, **signal_labels(sys))
        data = sys

        def fit(system: Realization) -> Reducer:
            return _for_samples(data, options_for(system), relative)

        found = run(like, fit, orders, tol, return_info, own_form=True, projects=False)
        review_fits(found, return_info, *checked_samples(data))
        return found  # type: ignore[no-any-return]

    def prepare(system: Realization) -> Reducer:
        options, inside = options_for(system), ranges and ranges.inside()
        return _for_model(system.replace(rate=0.0), options, relative, rational, inside)

    form = bool(rational)
    return run(sys, prepare, orders, tol, return_info, own_form=form, projects=False, ranges=ranges)


def _for_samples(data: ct.FrequencyResponseData, options: Options, relative: bool) -> Reducer:
    omega, values = without_repeats(*checked_samples(data))
    if relative:
        options = replace(options, weighting=relative_to_samples(options.weighting, omega, values))
    return SampleFit(omega, values, data.dt or 0, options)


def _for_model(
    system: Realization, options: Options, relative: bool, rational: bool, ranges: DelayRange | None
) -> Reducer:
    if ranges and system.windows:
        if relative or rational or options.weighting.systems:
            raise UnsupportedError(
                "tau_range cannot vary the length of a distributed delay together with weights, "
                "relative or rational; give None for it"
            )
        rest = partial(keeping_structure, options=options)
        return for_range(system, ranges, rest, options.method, options.weighting)
    if relative:
        options = replace(options, weighting=relative_to_model(options.weighting, system))
    if rational and (system.k or system.fractional):
        plain = as_plain_system(system, options)
        return without_delays(system, ranges, options, plain) if ranges else plain
    system = system.replace(tau=system.tau[:0], alpha=None) if rational else system
    return keeping_delays(system, ranges, options) if ranges else keeping_structure(system, options)
