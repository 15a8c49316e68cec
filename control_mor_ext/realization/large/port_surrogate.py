"""A surrogate that is passive, for a large model whose matrices show that it is."""

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from ... import limits
from ...numerics.linalg.equilibration import power_of_two
from ...numerics.linalg.matrices import Array, Matrix, gains, norm2, symmetric, unit_columns
from ..base.characteristic import Resolvent
from ..base.form import Band, Realization
from ..base.wiring import add
from ..frequency.evaluation import modal_response, response
from ..frequency.sweeps import KnownResponse, frequency_grid, refine
from ..structures.congruence import Passive, congruence
from .integrating import integrating
from .sample_points import PoleAtZeroError, Sampling
from .subspace import Part

# What passes at once through a model is sampled at this multiple of its fastest rate. Its gain has
# no limit if it is larger there than at a tenth of that, by the second factor.
_FAR, _GROWS = 1e4, 5.0
# Below the fastest rate, the gain is looked at over so many decades.
_DECADES = 18
# A resonance shows at the ports if it is this fraction of the growing gain.
_SHOWS = 0.01
# The states get units that are even at a frequency this many times below the fastest rate.
_SLOWER = 1e3
# Many resonances would take thousands of states to match. The surrogate stops at so many times
# the states of the result, and so many more. Its error is then part of the estimate.
_TIMES, _MORE = 3, 120
# It starts at this fraction of the gain, and is refined for the error of each result.
_FIRST_ACCURACY = 1e-4
# The grid has each resonance already. Beyond so many more points, it would follow rounding.
_MORE_POINTS = 400


class _Ports:
    """A growing basis of the responses to the inputs."""

    pairs = None

    def __init__(self, system: Realization, band: Band | None) -> None:
        self._rate = _rate(system.A, system.mass)
        # In units that suit the fastest modes, the resistances would drown in rounding.
        typical = min(self._rate / _SLOWER, band[1] if band else np.inf)
        sizes = np.ravel((abs(system.A) + typical * abs(system.mass)).sum(axis=1))
        units = power_of_two(np.where(sizes > 0, sizes, 1) ** -0.5)
        self.full = system.replace(E=system.mass, origin=system.origin).rescaled(units, units)
        self._part = Part.empty(np.arange(system.n))

    @property
    def size(self) -> int:
        return self._part.basis.shape[1]

    def fastest_rate(self) -> float:
        return self._rate

    def avoid(self, modes: Array) -> None:
        weighted = self.full.mass @ modes
        self._part.avoided = modes, np.linalg.solve(weighted.T @ modes, weighted.T)

    def fill_if_small(self) -> None:
        """Take all states. Samples would bring rounding into a basis that saves no work."""
        if self.full.n <= limits.SMALL:
            self._part.basis = self._part.basis[:, :0]
            self._part.basis = (
                np.eye(self.full.n)
                if self._part.avoided is None
                else self._part.grow(np.eye(self.full.n))
            )

    def add(self, right: Array, left: Array, sparingly: bool = False) -> bool:
        return bool(self._part.grow(right, Part.NEWEST * sparingly).size)

    def reach_infinity(self) -> tuple[float | None, bool]:
        """Take in the response to very fast inputs, if that can be, and say whether it was.

        For a gain that has no limit, first the frequency at which its growth takes over.
        """
        slower, far = (Resolvent(self.full, factor * self._rate) for factor in (_FAR / 10, _FAR))
        states, gain = unit_columns(far.right().real), norm2(far.value())
        if gain <= _GROWS * norm2(slower.value()):
            self._part.grow(states)
            return None, True
        slope, omega = gain / (_FAR * self._rate), self._rate * 0.01 ** np.arange(_DECADES // 2)
        grown = omega[gains(response(self.full, omega)) <= 10 * slope * omega]
        if 0 < len(grown) < len(omega) and self._rate > _FAR * (end := grown[-1] / 10):
            end = max(end, 3 * self._last_resonance(end, far.value() / (_FAR * self._rate)))
            if self._rate > _FAR * end:  # the fastest modes would drown the slowest in rounding
                return float(end), False
        self._part.grow(np.hstack([states, far.solve(self.full.mass @ states).real]))
        return 10 * self._rate, True

    def _last_resonance(self, low: float, slope: Array) -> float:
        """The highest frequency at which one shows beside the growth; 0 if none does.

        Above a resonance, the reactance has the other sign than the growth. Resistors and one kind
        of store cannot give that.
        """
        for omega in np.geomspace(self._rate, 10 * low, int(3 * np.log10(self._rate / low))):
            reactance = response(self.full, np.array([omega]))[0].imag - omega * slope
            if np.linalg.eigvalsh(symmetric(reactance))[0] < -_SHOWS * omega * norm2(slope):
                return float(omega)
        return 0.0

    def projection(self) -> Passive:
        return congruence(self.full, self._part.basis)


def _rate(A: Matrix, E: Matrix) -> float:
    """About the largest eigenvalue, in any units of the states that store energy."""
    own = np.flatnonzero(E.diagonal() > 0)
    units = sp.diags_array(E.diagonal()[own] ** -0.5)
    return float(abs(units @ A[own][:, own] @ units).sum(axis=0).max(initial=0)) or 1.0


class PortSurrogate:
    """The `system` has E = I and is passive. With `kept` and `growth` it stands in for a model.

    `kept` are its lossless modes at DC. If the model is too stiff to keep a gain that has no
    limit, it is `cut_off`, and `band` says where.
    """

    small = None

    def __init__(self, system: Realization, band: Band | None, progress: bool | None) -> None:
        space, self.kept = (
            _Ports(system, band),
            Realization.gain(0 * system.D).replace(dt=system.dt),
        )
        end, whole = (None, True) if band and band[1] < np.inf else space.reach_infinity()
        low = band[0] if band else 0.0
        self._sampled = (low, max(end, 10 * low)) if end else band
        self._asked, self._is_whole = band, whole
        space = space if whole else _Ports(system, self._sampled)
        try:
            self._start(space, progress, clear_of_zero=False)
        except PoleAtZeroError:
            if (split := integrating(space.full, None)) is None:
                raise
            self.kept, space = split.modes, _Ports(split.rest, self._sampled)
            space.avoid(split.basis)
            self._start(space, progress, clear_of_zero=True)
        self._settle()

    def _start(self, space: _Ports, progress: bool | None, clear_of_zero: bool) -> None:
        space.fill_if_small()
        self._sampling = Sampling(
            space, self._sampled, progress, 0.0, clear_of_zero, _FIRST_ACCURACY
        )

    def _settle(self) -> None:
        found = self._sampling.projection
        assert isinstance(found, Passive)
        self.system, self.growth = found.system, found.growing_part()
        self.error = self._sampling.error + self._sampling.own_miss()
        # Rounding can turn a part of the growth into a resonance, far beyond any of the model.
        end = self._sampled[1] if self._sampled and self._sampled != self._asked else np.inf
        self.cut_off = not self._is_whole or np.abs(self.system.A).max(initial=0) > _FAR * end
        self.band = self._sampled if self.cut_off else self._asked
        self.__dict__.pop("sweep", None)

    @cached_property
    def sweep(self) -> tuple[Array, Array]:
        """A grid that resolves the response over the band, and the response on it."""
        values = modal_response(self.system, self._sampling.sweep_accuracy)
        return refine(values, frequency_grid(self.system, self.band), budget=_MORE_POINTS)

    def refine(self, target: float, states: int = 0) -> bool:
        """Sample until the error is below `target` with `states` states. True if that took any."""
        sampling = self._sampling
        sampling.enough = max(sampling.enough or 0, min(_TIMES * states + _MORE, limits.SURROGATE))
        if sampled := sampling.refine(target, states):
            self._settle()
        return sampled

    def solved_error(self, small: Realization) -> float:
        """The peak error of `small` plus `growth`: by solves of the model, where it is highest."""
        values = modal_response(self.system, self._sampling.sweep_accuracy)
        known, own = KnownResponse(values, *self.sweep), frequency_grid(small, self.band)
        omega = known.error_peaks(partial(response, small), own)[0]
        return self._sampling.largest_miss(add(small, self.growth), omega)

    def has_unstable_root(self) -> bool:
        """A passive model has none."""
        return False
