"""The peak error of a reduction, and what no reduction can beat. Both are found on demand."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...errors import ReductionError, UnsupportedError
from ...numerics.equations.balancing import balance_stable
from ...numerics.linalg.matrices import gains
from ...numerics.linalg.threads import one_thread_pool
from ...pickling import Picklable
from ...realization.base.dead_time import dead_time
from ...realization.base.form import Band, Realization
from ...realization.base.lifting import unlifted
from ...realization.base.wiring import add
from ...realization.frequency.evaluation import response
from ...realization.hidden.cancellation import is_bounded
from ...realization.large.surrogate import Surrogate
from ...realization.poles.stability import boundary_frequencies
from ...realization.standard.modal_split import split_modes
from ...realization.standard.simplify import connected_part, simplified
from ...realization.structures.modal_coordinates import has_rigid_body
from ...realization.transform.arithmetic import negated
from ...realization.transform.retiming import with_plain_core
from .frequency_scan import Scan
from .misfit import Misfit, Weighting, weighted_peak

# The surrogate for a large model is this many times more accurate than the error that it measures.
FINER = 300
# The modes on the boundary of two models are the same if their responses agree to this fraction.
_SAME_MODES = 1e-8
# The rounding of K changes the drift of a damped rigid body by more.
_SAME_RIGID_BODY = 1e-5


@dataclass(frozen=True, eq=False)
class PeakError(Picklable):
    """The peak of full - small over a band, which is at least an error already `seen`."""

    full: Realization
    small: Realization
    band: Band | None
    seen: float = 0.0

    def __call__(self) -> float:
        """Measure it; inf if the two differ in a pole on the boundary, or in a derivative."""
        return max(self._measured(), self.seen)

    def _measured(self) -> float:
        full, small = _without_shared_dead_time(self.full, self.small)
        with one_thread_pool():
            if full.k > full.n / 4 or (full.sparse and not full.affordable):
                with suppress(ReductionError):  # a pole on the boundary, which may cancel
                    if (error := self._by_surrogate(full, small)) is not None:
                        return error
            return self._of_difference(full, small) if full.affordable else np.inf

    def _by_surrogate(self, full: Realization, small: Realization) -> float | None:
        if (surrogate := Surrogate(full, self.band, None)).exact:
            return None
        while True:
            error = self._of_difference(surrogate.whole, small)
            if not surrogate.refine(error / FINER):
                return error

    def _of_difference(self, full: Realization, small: Realization) -> float:
        # Apart, each keeps its own scale. Together, what they share at infinite gain cancels.
        if (first := _if_bounded(full)) and (second := _if_bounded(small)):
            return float(Misfit(first, Weighting(band=self.band)).peaks(second)[1][0])
        together = self._together(full, small)
        if self.band is None and (rests := _without_shared_boundary_modes(full, small)):
            return min(together, float(Misfit(rests[0], Weighting()).peaks(rests[1])[1][0]))
        return together

    def _together(self, full: Realization, small: Realization) -> float:
        full, small = (
            one.replace(alpha=one.orders) if one.fractional else one for one in (full, small)
        )
        difference = add(full.stored(sparse=False), negated(small))
        if self.band is None:
            with suppress(UnsupportedError):
                difference, polynomial_part = simplified(difference, "measuring the error")
                if (polynomial_part and not full.discrete) or not is_bounded(difference):
                    return np.inf
        misfit = Misfit(difference, Weighting(band=self.band), Scan(difference))
        return float(misfit.peaks(Realization.gain(0 * full.D).replace(dt=full.dt))[1][0])


def _if_bounded(system: Realization) -> Realization | None:
    """The simplified model, if it is proper and has no root on the boundary."""
    with suppress(UnsupportedError):
        simple, polynomial_part = simplified(system, "measuring the error")
        return None if polynomial_part or boundary_frequencies(simple).size else simple
    return None


def _without_shared_boundary_modes(
    full: Realization, small: Realization
) -> tuple[Realization, Realization] | None:
    """Two plain models without their modes on the boundary, if those agree to rounding.

    The gain there has no bound, and so neither has the rounding of a difference.
    """
    if full.k or small.k or full.fractional or small.fractional:
        return None
    with suppress(ReductionError, UnsupportedError, np.linalg.LinAlgError):
        first, second = (split_modes(one, "measuring the error") for one in (full, small))
        omega = np.append(first.probes.omega, first.probes.near_kept)
        ours, theirs = (response(one.fixed.replace(D=0 * full.D), omega) for one in (first, second))
        same = _SAME_RIGID_BODY if has_rigid_body(full) else _SAME_MODES
        finite = np.isfinite(ours).all() and np.isfinite(theirs).all()
        if omega.size and finite and (gains(ours - theirs) <= same * gains(ours)).all():
            rests = [
                add(one.stable, one.unstable).replace(D=one.fixed.D) for one in (first, second)
            ]
            return rests[0], rests[1]
    return None


def _without_shared_dead_time(
    full: Realization, small: Realization
) -> tuple[Realization, Realization]:
    full, small = (connected_part(unlifted(system).replace(rate=0.0)) for system in (full, small))
    first, second = (dead_time(with_plain_core(one)) for one in (full, small))
    same = np.array_equal(first.inputs, second.inputs) and np.array_equal(
        first.outputs, second.outputs
    )
    return (first.core, second.core) if same else (full, small)


@dataclass(frozen=True, eq=False)
class NextSingularValue(Picklable):
    """The first Hankel singular value beyond an order."""

    full: Realization
    order: int

    def __call__(self) -> float | None:
        """The value less its rounding, for a stable rational model within dead time; else None."""
        core = dead_time(self.full).core
        if core.k or core.fractional or not core.affordable:
            return None
        with one_thread_pool(), suppress(np.linalg.LinAlgError, ReductionError):
            if (
                part := (modes := split_modes(core, "a lower bound")).stable
            ).n and not modes.unstable.n + modes.fixed.n:
                balancing, rounding = balance_stable(part.A, part.B, part.C, part.discrete)
                return max(float(balancing.hsv[self.order :].max(initial=0)) - rounding, 0.0)
        return None


@dataclass(frozen=True, eq=False)
class WeightedError(Picklable):
    """The weighted peak of full - small, both dense and bounded. It is at least one `seen`."""

    full: Realization
    small: Realization
    weighting: Weighting
    seen: float = 0.0

    def __call__(self) -> float:
        """Measure it."""
        with one_thread_pool():
            return max(weighted_peak(self.full, self.small, self.weighting), self.seen)
