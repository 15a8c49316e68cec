"""The smallest peak error that a plain system has against a delay or fractional model."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...analysis.frequency_scan import Scan
from ...analysis.misfit import Misfit
from ...analysis.surrogate import Surrogate
from ...errors import ReductionError
from ...realization.approximation import rational
from ...realization.arithmetic import negated
from ...realization.cancellation import is_bounded
from ...realization.dead_time import dead_time
from ...realization.form import Realization
from ...realization.lifting import unlifted
from ...realization.modes import split_modes
from ...realization.simplify import simplified
from ...realization.stability import surely_stable
from ...realization.wiring import add
from .adapters import beside
from .plain_truncation import PlainTruncation
from .reducer import Reducer
from .smallest_peak import Options, SmallestPeak

_HIGHEST_ORDER, _LARGEST_APPROXIMANT = 200, 900
# A model with more delay channels than this, and than a quarter of its states, is sampled first.
_FEW_CHANNELS = 30


def as_plain_system(real: Realization, options: Options) -> Reducer:
    """The reducer for the best rational model. Poles that are not stable are kept."""
    inner = _Rational(real, options)
    return inner if inner.kept is None else beside(inner.kept, inner)


class _Rational(SmallestPeak):
    """Fit all but the poles `kept`, from balanced truncations of an approximant of high order."""

    name = "minimisation of the peak error by a plain system"
    highest = _HIGHEST_ORDER

    def __init__(self, real: Realization, options: Options) -> None:
        self._split, self.options, self._surrogate = dead_time(unlifted(real)), options, None
        core = self._split.core
        if not core.affordable or core.k > max(core.n / 4, _FEW_CHANNELS):
            self._surrogate = Surrogate(core, options.weighting.band, options.progress)
        core = self._dense_core()
        self.kept = None if surely_stable(core) else _not_stable(self._split.around(core))
        self._aim()
        like = Realization.gain(real.D).but(dt=real.dt)
        super().__init__(options.rules(like, self._rest), options)

    def _dense_core(self) -> Realization:
        core = self._surrogate.real if self._surrogate else self._split.core
        proper, higher = simplified(core, "hinf_reduce")
        if higher:
            raise ReductionError(
                "an improper model has no plain approximation; give it a low-pass filter"
            )
        return proper

    def _aim(self) -> None:
        self._whole = rest = self._split.around(self._dense_core())
        if self.kept is not None:
            rest = add(rest.but(alpha=rest.orders) if rest.fractional else rest, negated(self.kept))
        self._rest = simplified(rest, "hinf_reduce")[0]
        if self.options.weighting.band is None and not is_bounded(self._rest):
            raise ReductionError(
                "the model has a pole on the boundary that no plain system can match, such as a "
                "fractional integrator; pass a band that leaves it out"
            )
        self.target = Misfit(self._rest, self.options.weighting, Scan(self._rest))

    def sharpen(self, error: float) -> bool:
        """Sample on, until the surrogate's error is far below this one."""
        needed = self.needed_accuracy(error, self._rest)
        if sampled := self._surrogate is not None and self._surrogate.refine(needed):
            self._aim()
        return sampled

    def starts(self, order: int) -> list[Realization]:
        """Truncations and singular perturbations: of a fine approximant, and of the band's."""
        band, plains = self.options.weighting.band, [_approximant(self._whole, order)]
        if band and band[1] < np.inf:
            plains.append(rational(self._whole, None, band))
        found = filter(surely_stable, (one for plain in plains for one in _cut(plain, order)))
        return [real.but(D=self._whole.D) if self.options.keep_d else real for real in found]

    def model_is_stable(self) -> bool:
        """What is fitted is the stable part."""
        return True


def _not_stable(real: Realization) -> Realization | None:
    modes = split_modes(_approximant(real, 8), "hinf_reduce")
    kept = add(modes.unstable, modes.fixed.but(D=0 * real.D))
    return kept if kept.n else None


def _approximant(real: Realization, order: int) -> Realization:
    """A plain system that is far more accurate than any of the given order."""
    each = 3 * order + 16 if real.fractional else 2 * order + 8
    parts = max(real.k + real.n * real.fractional, 1)
    return rational(real, max(min(each, _LARGEST_APPROXIMANT // parts), 3), None)


def _cut(plain: Realization, order: int) -> list[Realization]:
    """The two balanced reductions of the stable part."""
    part, found = split_modes(plain, "hinf_reduce").stable.but(D=plain.D), []
    modes = replace(split_modes(part, "hinf_reduce"), probes=np.zeros(0))
    for method in ("truncate", "matchdc"):
        with suppress(np.linalg.LinAlgError):
            balanced = PlainTruncation(part, modes, method)
            found.append(balanced.reduce(min(order, balanced.highest)).real)
    return found
