"""A proven bound on the error between any two models."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from .. import limits
from ..errors import ReductionError, TooLargeError, UnsupportedError, warn
from ..models.input import checks
from ..models.input.checks import BandLike, System
from ..models.input.convert import exact_form, realize
from ..numerics.functions.covering import Peak
from ..numerics.linalg.equilibration import is_invertible
from ..numerics.linalg.matrices import Array
from ..numerics.linalg.spectrum import BOUNDARY
from ..pickling import Picklable
from ..realization.base.dead_time import dead_time
from ..realization.base.form import Realization
from ..realization.base.lifting import unlifted
from ..realization.base.wiring import add, cascade, close, side_by_side
from ..realization.hidden.cancellation import Expansion, expansions, is_bounded
from ..realization.hidden.minimal import minimal
from ..realization.poles.clusters import roots_of
from ..realization.poles.parts import blocks_without_delays, has_pole_at_dc
from ..realization.poles.stability import boundary_frequencies, surely_stable
from ..realization.standard.simplify import connected_part, simplified, without_mass
from ..realization.transform.arithmetic import negated
from ..realization.transform.quotient import over
from .delay_range import DelayRange, RangeLike, range_of
from .frequency.measured_error import PeakError
from .frequency.misfit import InClosedLoop, Weighting
from .guard import guarded
from .proven_peak import Cancelled, common_order, proven_peak
from .range_stability import moves_roots, require_stable_over


class UnboundedError(ReductionError):
    """The error is infinite. The message says why."""


@dataclass(frozen=True, eq=False)
class ErrorProof(Picklable):
    """The peak of the weighted error of `small`, at the models' own delays or over `ranges`."""

    full: Realization
    small: Realization
    weighting: Weighting
    ranges: DelayRange | None = None

    @property
    def size(self) -> int:
        """The states of the larger model."""
        return max(unlifted(self.full).n, unlifted(self.small).n)

    def peak(self) -> Peak:
        """Prove a finite bound. Raises UnboundedError or UnsupportedError if there is none."""
        if self.size > limits.PROOF:
            raise TooLargeError(
                f"a proof needs dense matrices, and {self.size} states are too large for that (the "
                f"limit is {limits.PROOF}); mor.norm(sys - reduced, 'inf') measures the error"
            )
        with guarded():
            if self.ranges and self.full.discrete:  # its delays are whole samples
                return max(self._at(values).peak() for values in self.ranges.corners)
            if self.ranges and (inside := self.ranges.inside()) is not self.ranges:
                return replace(self._at(inside.tau), ranges=inside).peak()
            return _finite(self._peak(), self.ranges)

    def _at(self, values: Array) -> ErrorProof:
        assert self.ranges
        full, small = (self.ranges.at(one, values) for one in (self.full, self.small))
        return ErrorProof(full, small, self.weighting)

    def _peak(self) -> Peak:
        systems, bands = self._summands(), self.weighting.bands
        if not (self.full.discrete or (bands and bands[-1][1] < np.inf)):
            systems = _with_limits_at_infinity(systems)
        # The roots of a delay loop are costly, and are sought only if the proof meets one.
        if not any(map(self._has_evident_pole, systems)):
            peak = proven_peak(systems, self.ranges, bands)
            if peak.upper < np.inf or not any(map(self._has_pole_in_band, systems)):
                return peak
        return self._peak_round_poles(systems)

    def _peak_round_poles(self, systems: list[Realization]) -> Peak:
        whole, bands = _sum(systems), self.weighting.bands
        if whole.fractional and common_order(systems) is None and 0 in _axis_poles(whole):
            systems = [whole := self._without_branch_pole(whole)]
        delays = self.ranges.grid(3) if self.ranges else ()
        variants = [whole, *(self.ranges.at(whole, one) for one in delays if self.ranges)]
        radii: dict[float, float] = {}
        for place, radius in (pole for one in variants for pole in self._cancelled(one)):
            place = next((x for x in radii if abs(x - place) < min(radius, radii[x])), place)
            radii[place] = min(radius, radii.get(place, radius))
        return proven_peak(systems, self.ranges, bands, list(radii.items()))

    def _summands(self) -> list[Realization]:
        """Dense systems whose sum has the gain of the error."""
        full, small = (
            connected_part(unlifted(one).replace(rate=0.0)).stored(sparse=False)
            for one in (self.full, self.small)
        )
        weighting = self.weighting
        left, right = (self._fixed(one) for one in (weighting.output, weighting.input))
        full, small = _without_shared_dead_time(full, small, bool(left or right))
        if not weighting.systems:
            return [full, negated(small)]
        error = _sum([full, negated(small)])
        if weighting.relative:
            if {*full.D.shape, *weighting.relative.D.shape} != {len(full.D)}:
                raise UnsupportedError("a relative error is proven only for a square model")
            one = Realization.gain(np.eye(len(full.D)))
            error = _sum([one, negated(cascade(*_by_state([small, over(one, full)])))])
        error = cascade(*_by_state([error, left])) if left else error
        if isinstance(weighting, InClosedLoop):
            error = close(error, np.eye(len(error.D)))
        return [(cascade(*_by_state([right, error])) if right else error).with_one_order()]

    def _fixed(self, weight: Realization | None) -> Realization | None:
        """A weight whose delays do not move with those of the model, though they be equal."""
        if weight is None:
            return None
        weight = unlifted(weight).stored(sparse=False)
        shared = self.ranges is not None and np.isin(weight.delays, self.ranges.tau)
        return weight.replace(delays=np.nextafter(weight.delays, weight.delays + shared))

    def _has_evident_pole(self, system: Realization) -> bool:
        if not system.k or system.n <= limits.SMALL:
            return self._has_pole_in_band(system)
        simple = simplified(system, "a proof")[0]
        return has_pole_at_dc(simple) or self._has_pole_in_band(blocks_without_delays(simple))

    def _has_pole_in_band(self, system: Realization) -> bool:
        return bool(self.weighting.covers(_axis_poles(system)).any())

    def _without_branch_pole(self, whole: Realization) -> Realization:
        """No square goes round a branch point, so a pole there must be a state that is hidden."""
        if not self.weighting.covers(np.zeros(1)):
            return whole
        if not is_bounded(simplified(whole, "a proof")[0]):
            raise _pole_at(0.0)
        if 0 in _axis_poles(smaller := minimal(whole)):
            raise UnsupportedError(
                "the fractional models share a pole at zero that is not the same term in both, so "
                "nothing can be proven there; pass a band that leaves out zero"
            )
        return smaller

    def _cancelled(self, whole: Realization) -> list[Cancelled]:
        """The poles on the boundary, in the variable of the proof. Raises if one is left over."""
        simple, order = simplified(whole, "a proof")[0], common_order([whole]) or 1.0
        if self.weighting.covers(poles := _axis_poles(simple))[poles == np.inf].any():
            raise UnboundedError("a model is neutral, with a chain of roots that tends to the axis")
        found = [one for one in expansions(simple) if one.cluster.side == BOUNDARY]
        if order != 1 and 0 in poles:
            plain = simple.replace(alpha=None)
            found += [Expansion(plain, one) for one in [roots_of(plain).around(0j)] if one]
        places = []
        for series in found:
            centre, radius = series.cluster.centre, series.radius / 2
            x = abs(np.angle(centre) if whole.discrete else centre.imag)
            if self.weighting.covers(np.array([x / whole.period])):
                if not (series.cancels or self._have_the_same_modes()):
                    raise _pole_at(x / whole.period)
                places.append((x**order, radius * (order * x ** (order - 1) if x else 1)))
        return places

    def _have_the_same_modes(self) -> bool:
        """Whether two plain models agree in their modes on the boundary, as a reduction's do."""
        plain = not (self.weighting.systems or dead_time(self.full).core.k)
        return plain and PeakError(self.full, self.small, None)() < np.inf


def _by_state(systems: list[Realization]) -> list[Realization]:
    """Systems that can be joined without chains of a common order."""
    return [one.replace(alpha=one.orders) if one.fractional else one for one in systems]


def _sum(systems: list[Realization]) -> Realization:
    return reduce(add, _by_state(systems)).with_one_order()


def _axis_poles(system: Realization) -> Array:
    """The frequencies of the poles on the boundary. One that is missed makes the proof fail."""
    with suppress(UnsupportedError):
        return boundary_frequencies(simplified(system, "a proof")[0])
    return np.zeros(0)


def _pole_at(omega: float) -> UnboundedError:
    return UnboundedError(
        f"the models differ in a pole on the stability boundary, at {omega:.6g} rad/s; pass a band "
        "that leaves it out"
    )


def _without_shared_dead_time(
    full: Realization, small: Realization, weighted: bool
) -> tuple[Realization, Realization]:
    """Dead time changes no gain. Past a weight, it must be the same for all signals of a side."""
    first, second = dead_time(full), dead_time(small)
    ours, theirs = ([side for stage in one.stages for side in stage] for one in (first, second))
    same = len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))
    commutes = not (weighted and any(map(np.ptp, ours)))
    return (first.core, second.core) if ours and same and commutes else (full, small)


def _with_limits_at_infinity(systems: list[Realization]) -> list[Realization]:
    """The systems, with E removed where K has no limit. Their derivatives must cancel."""

    def has_limit(system: Realization) -> bool:
        E = system.E
        return E is None or is_invertible(E + system.A * ~E.any(axis=0))

    found = [(one, {}) if has_limit(one) else without_mass(one) for one in systems]
    if any(terms for _, terms in found) and simplified(_sum(systems), "a proof")[1]:
        raise UnboundedError("the error grows without limit at high frequency; pass a band")
    return [proper for proper, _ in found]


def _finite(peak: Peak, ranges: DelayRange | None) -> Peak:
    if peak.upper < np.inf:
        return peak
    if np.isnan(peak.where):
        raise UnsupportedError(
            "the proof needs too many boxes: the models ripple through too many periods of their "
            "delays, or are too ill-conditioned; pass a band, or measure the error with mor.norm"
        )
    raise UnboundedError(
        f"{'for some delays of tau_range, ' * bool(ranges)}a model has a pole on the stability "
        f"boundary near {peak.where:.6g} rad/s, or one that rounding cannot tell from it"
    )


def error_bound(
    sys: System, reduced: System, *, tau_range: RangeLike = None, band: BandLike = None
) -> float:
    """A proven upper bound on the peak of ``sys - reduced`` over all frequencies.

    It is within 2% of the true peak, or 5% over a range of delays, and allows for its own rounding.
    The models may be of any class and from any tool, with up to 1,000 states each. As for
    `norm`, they need not be stable. Poles on the boundary that both have, to rounding, cancel.

    Parameters
    ----------
    sys, reduced : system
        Two models with the same numbers of inputs and outputs, and the same timebase.
    tau_range : (float, float), or a list with one pair or None for each of ``sys.tau``, optional
        The bound holds for all constant delays in these ranges. Up to three vary, independently. A
        delay that both models have moves in both.
    band : (float, float), optional
        The frequencies in rad/s that the bound is for.

    Returns
    -------
    float

    Raises
    ------
    ValueError
        If the models do not fit each other, or a range is empty or negative.
    ReductionError
        If `sys` is stable in only a part of `tau_range`. The message names that part.
    StructureError
        If a model is too large or too hard for a proof.

    Warns
    -----
    UserWarning
        If the error has no bound, so that the result is inf; or if the bound is not tight.

    Examples
    --------
    >>> G = mor.exp(-mor.s) / (mor.s + 1)
    >>> round(mor.error_bound(G, G.to_ss(2)), 1)
    0.3
    >>> round(mor.error_bound(G, G.to_ss(2), tau_range=(0.5, 1.5)), 1)
    0.5
    """
    full, small = checked_pair(sys, reduced, "sys", "reduced")
    if ranges := range_of(sys, tau_range):
        full, small = (ranges.form(exact_form(one)).replace(dt=full.dt) for one in (sys, reduced))
    proof = ErrorProof(full, small, Weighting(band=checks.band(band, full.nyquist)), ranges)
    if full.rate or small.rate:
        warn(
            "this bound is for constant delays, but a model's may vary (it has a rate)", UserWarning
        )
    try:
        if ranges and proof.size <= limits.PROOF and moves_roots(full, ranges):
            _require_one_verdict(full, ranges)
        peak = proof.peak()
    except UnboundedError as error:
        warn(f"the error has no bound, because {error}", UserWarning)
        return np.inf
    if not peak.tight:
        warn(
            f"the proof was cut short, so the bound {peak.upper:.4g} is true but not tight; the "
            f"largest error that it has met is {peak.lower:.4g}",
            UserWarning,
        )
    return peak.upper


def _require_one_verdict(system: Realization, ranges: DelayRange) -> None:
    """A model that is unstable throughout may have a bound. One whose roots cross has none."""
    with guarded():
        if any(surely_stable(ranges.at(system, values)) for values in ranges.grid(3)):
            require_stable_over(system, ranges)


def checked_pair(first: System, second: System, *names: str) -> tuple[Realization, Realization]:
    """The realizations of two models of one size, with the timebase that they share."""
    one, other = realize(first), realize(second)
    if one.D.shape != other.D.shape:
        raise ValueError(
            f"{names[0]} and {names[1]} must have the same size, but their (outputs, inputs) are "
            f"{one.D.shape} and {other.D.shape}"
        )
    dt = side_by_side([system.only_states(np.zeros(0, int)) for system in (one, other)]).dt
    return (one if one.dt is dt else one.replace(dt=dt)), (
        other if other.dt is dt else other.replace(dt=dt)
    )
