"""The roots of a system that are not stable, with those that rounding has split put together."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ... import limits
from ...errors import UnsupportedError
from ...numerics.linalg.matrices import EPS, Array
from ...numerics.linalg.spectrum import (
    BOUNDARY,
    OFF_BOUNDARY,
    UNSTABLE,
    WAY,
    distance_past_boundary,
    split_radius,
)
from ..base.characteristic import characteristic
from ..base.derivatives import AdvancedError
from ..base.form import Realization, remembered
from ..rational.approximation import absorbed, pade_approximant, short_approximant
from ..standard.scaling import well_scaled
from ..standard.simplify import with_channels_closed, without_fast_modes
from .parts import characteristic_part
from .search import has_few_roots, modes, poles
from .stability import classified_modes

# A cluster is at least this many times farther from the next root than it is wide.
_GAP = 6.0
# Rounding splits a multiple root into a regular polygon, to within this fraction of its radius.
_REGULAR = 1e-2
# Roots this close, as a fraction of their frequency, are tested for cancelling as one.
_TWINS = 1e-7
# Up to this phase of the longest delay, a Pade approximant of order 4 is exact to rounding.
_EXACT_PHASE = 0.1


@dataclass(frozen=True)
class Cluster:
    """`count` roots that are one multiple root at `centre`, and the distance to the next."""

    centre: complex
    count: int
    clearance: float
    side: int


class Roots:
    """The roots of a dense system. Unless `complete`, only the slow ones.

    For a fractional system zero is a branch point, and roots there are left out.
    """

    def __init__(self, system: Realization) -> None:
        system, exact = _characteristic_or_approximate(system)
        self._system = system
        # Very fast modes set neither the rounding of the others nor the scale of their clusters.
        self._form, self.dc = (
            characteristic(without_fast_modes(system, np.inf)),
            1.0 * system.discrete,
        )
        self.size = float(self._form.terms(np.asarray(self.dc)).sum(axis=0).max(initial=0))
        self.values, self.complete = _root_values(system)
        self.complete &= exact
        if system.fractional:  # the matrices are in units of powers of s
            self.size = float(np.abs(self.values).max(initial=0))
        # The roots of a delay model are only as exact as the eigenvalues of its approximants.
        self._slack = 0 if system.discrete else 40 / system.delays.min(initial=np.inf)

    def around(self, point: complex) -> Cluster | None:
        """The roots that rounding could have moved away from a given point."""
        if self._system.fractional and point.imag == 0 and point.real <= 0:
            return None
        nearest, counts = self._by_distance(point)
        count = next((m for m in counts if self._is_one_root(nearest[:m], point)), 0)
        return self._cluster(nearest, count, point, BOUNDARY) if count else None

    def not_stable(self) -> list[Cluster]:
        """The clusters on the boundary and beyond it, without their conjugates."""
        found = [cluster] if (cluster := self.around(self.dc)) else []
        beyond = distance_past_boundary(self.values, self._system.discrete)
        for seed in self.values[
            (beyond >= -OFF_BOUNDARY * self._scale(self.values)) & (self.values.imag >= 0)
        ]:
            if all(abs(seed - known.centre) > known.clearance / 2 for known in found):
                found += self._about(seed)
        return found

    def _scale(self, roots: Array | complex) -> Array | float:
        return np.abs(roots) if self._system.fractional else self.size

    def _about(self, seed: complex) -> list[Cluster]:
        nearest, counts = self._by_distance(seed)

        def belong(roots: Array) -> bool:
            twins = abs(roots[-1] - seed) <= _TWINS * abs(seed - self.dc)
            return twins or self._is_one_root(roots, roots.mean())

        count = next((m for m in counts if belong(nearest[:m])), 1)
        centre = complex(nearest[:count].mean())
        edge = np.exp(1j * np.angle(centre)) if self._system.discrete else 1j * centre.imag
        near = abs(centre - edge) <= OFF_BOUNDARY * self._scale(centre)
        if near and self._are_on_boundary(nearest[:count], centre, edge):
            return [self._cluster(nearest, count, edge, BOUNDARY)]
        unstable = distance_past_boundary(np.asarray(centre), self._system.discrete) > 0
        return [self._cluster(nearest, count, centre, UNSTABLE)] * bool(unstable)

    def _by_distance(self, point: complex) -> tuple[Array, list[int]]:
        """The roots, nearest first, and the numbers of them after which there is a gap."""
        nearest = self.values[np.argsort(np.abs(self.values - point))]
        distances = np.abs(nearest - point)
        gaps = np.append(distances[1:], np.inf) > _GAP * distances
        return nearest, list(np.flatnonzero(gaps & (distances <= 0.05 * self.size))[::-1] + 1)

    def _is_one_root(self, roots: Array, point: complex) -> bool:
        """Slow poles in a chain are singular to rounding too, but they form no polygon."""
        offsets, radius = roots - point, abs(roots[-1] - point)
        regular = all(
            abs((offsets**k).mean()) <= max(_REGULAR * radius**k, 1e3 * EPS * self.size**k)
            for k in range(1, min(len(roots), 3))
        )
        if point == self.dc:
            # A slow undamped pair lies on the boundary and round zero too, but is no double root.
            split = radius <= split_radius(len(roots)) * self.size
            near = regular and (split or self._is_reachable(roots[-1], point))
            return near and self._are_on_boundary(roots, roots[-1], point)
        return regular and self._is_reachable(roots[-1], point)

    def _are_on_boundary(self, roots: Array, start: complex, edge: complex) -> bool:
        """Eigenvalues have been classified. Other roots are, if rounding reaches the edge."""
        if self._system.k or self._system.fractional:
            return self._is_reachable(start, edge)
        values, side = classified_modes(self._system)
        return bool(np.isin(roots, values[side == BOUNDARY]).all())

    def _is_reachable(self, root: complex, point: complex) -> bool:
        """Whether K is singular to rounding all the way from a root to a point."""
        for s in (np.asarray(point + fraction * (root - point)) for fraction in WAY):
            lu, _, singular = la.lapack.zgetrf(self._form.matrix(s) + 0j)
            size = np.linalg.norm(self._form.terms(s), 1) + self._slack * (s != point)
            if not singular and la.lapack.zgecon(lu, size)[0] > 16 * EPS:
                return False
        return True

    def _cluster(self, nearest: Array, count: int, centre: complex, side: int) -> Cluster:
        clearance = np.abs(nearest[count:] - centre).min(initial=np.inf)
        if self._system.fractional:  # the distance to the branch cut
            clearance = min(clearance, abs(centre) if centre.real >= 0 else abs(centre.imag))
        return Cluster(complex(centre), count, float(clearance), side)


def _characteristic_or_approximate(system: Realization) -> tuple[Realization, bool]:
    """What the roots depend on; or, if there is no such form, a system with the slow ones."""
    try:
        return characteristic_part(system), True
    except AdvancedError:
        system = with_channels_closed(system.stored(sparse=False), system.delays == 0)
        return characteristic_part(pade_approximant(system, np.full(system.k, 4))), False


def _root_values(system: Realization) -> tuple[Array, bool]:
    if system.fractional:
        try:
            return (found := poles(system))[found != 0], True
        except UnsupportedError:
            return np.zeros(0, complex), False
    if system.k == 0:
        return classified_modes(system)[0], True
    if system.discrete:
        fits = system.n + system.delays.sum() <= limits.EIGENPROBLEM
        plain = absorbed(system) if fits else with_channels_closed(system, system.delays > 0)
        return modes(well_scaled(plain)), bool(fits)
    # Near zero, Newton's method could only spoil the polygon of a multiple root.
    rough, near = modes(short_approximant(system, np.full(system.k, 4))), system.delays.max()
    slow = rough[np.abs(rough) * near < _EXACT_PHASE]
    with suppress(UnsupportedError):
        if has_few_roots(system):
            roots = poles(system)
            return np.append(slow, roots[np.abs(roots) * near >= _EXACT_PHASE]), True
    return rough[np.abs(rough) * near < 3], False


@remembered
def roots_of(system: Realization) -> Roots:
    """The roots of a system, computed once."""
    return Roots(system)
