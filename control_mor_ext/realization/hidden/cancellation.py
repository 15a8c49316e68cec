"""The transfer function at and near poles that may cancel.

There the equations are singular, and solving them gives infinity or noise. But on a circle round
the pole they are not, and the values on it give the Laurent series. Its leading terms say whether
the pole cancels, and its sum is the response inside.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...errors import UnsupportedError
from ...numerics.linalg.matrices import EPS, Array, spectral_radius
from ...numerics.linalg.spectral.spectrum import BOUNDARY
from ..base.form import Realization, remembered
from ..base.lifting import unlifted
from ..frequency.evaluation import evaluate, may_be_poles, nearly_singular, response, rounding_at
from ..poles.classification import ON_BOUNDARY, boundary_frequencies
from ..poles.clusters import Cluster, roots_of
from ..poles.parts import feedback_part, has_pole_at_dc
from ..poles.stability import has_unstable_chains, stable, surely_stable
from .fractional_limits import limit_at_zero, lowest_usable_frequency

_POINTS, _DEEPEST = 64, 24
_EXPONENTS = np.arange(_POINTS) - _DEEPEST
# A pole cancels if its term is below this fraction of the parts that G sums, as in G - Gr.
_CANCELS = 1e-12
# A value that rounding and cancelled poles move by less than this fraction needs no series.
_ACCURATE = 1e-10
# The series is summed round at most so many points of one call.
_MOST_POINTS = 30
# A term above this fraction of the largest is real, whatever the estimate of rounding says.
_LARGEST_NOISE = 1e-2


@dataclass(frozen=True)
class Expansion:
    """The Laurent series of a system round a cluster of its roots."""

    system: Realization
    cluster: Cluster

    @cached_property
    def radius(self) -> float:
        """That of the circle: clear of the next root, and short against the delays."""
        system, centre = self.system, self.cluster.centre
        largest = 1 / system.total_delay if system.total_delay else np.inf
        largest = largest * (abs(centre) or np.inf) / 3 if system.discrete else largest
        radius = min(self.cluster.clearance / 3, largest)
        return radius if radius < np.inf else (roots_of(system).size or 1.0) / 3

    @cached_property
    def coefficients(self) -> Array:
        """Those of ((s - centre) / radius) ** _EXPONENTS, with leading noise set to zero."""
        turns = np.exp(2j * np.pi * (np.arange(_POINTS) + 0.5) / _POINTS)
        circle = self.cluster.centre + self.radius * turns
        weights = turns ** -_EXPONENTS[:, None] / _POINTS
        series: Array = np.tensordot(weights, evaluate(self.system, circle), 1)
        series = series.real + 0j if self.cluster.centre.imag == 0 else series
        parts, sensitivity = np.max([rounding_at(self.system, s) for s in circle[[5, 27]]], axis=0)
        noise = _CANCELS * parts + 4 * EPS * sensitivity
        sizes, possible = np.abs(series), _EXPONENTS + self.cluster.count >= 0
        # The estimate can exceed a true value. The terms that must vanish show the real noise.
        noise = np.minimum(noise, _LARGEST_NOISE * sizes.max(axis=0))
        significant = (sizes > np.maximum(noise, 10 * sizes[:8].max(axis=0))) & possible[
            :, None, None
        ]
        significant &= sizes.max(axis=0) > _CANCELS * parts + EPS * parts.max()
        return series * (np.cumsum(significant, axis=0) > 0)

    @property
    def poles(self) -> Array:
        """The coefficients of the powers -1, -2, ..., as far as any is not zero."""
        falling = self.coefficients[:_DEEPEST][::-1]
        return falling[: falling.any(axis=(1, 2)).sum()]

    @property
    def cancels(self) -> bool:
        """Whether every entry of G is finite at the centre."""
        return not self.coefficients[:_DEEPEST].any()

    def patch(self, s: Array, values: Array) -> None:
        """Replace the values at the points that lie well inside the circle, or its mirror image."""
        mirrored = s.imag * self.cluster.centre.imag < 0
        offsets = (np.where(mirrored, s.conj(), s) - self.cluster.centre) / self.radius
        if (inside := np.abs(offsets) < 0.5).any():
            sums = self._sum(offsets[inside])
            values[inside] = np.where(mirrored[inside, None, None], sums.conj(), sums)

    def _sum(self, offsets: Array) -> Array:
        at_centre = np.abs(offsets) * self.radius <= 4 * EPS * abs(self.cluster.centre)
        offsets = np.where(at_centre, 0, offsets)[:, None, None]
        poles, rest = self.coefficients[:_DEEPEST], self.coefficients[_DEEPEST:]
        finite, infinite = 0 * offsets, 0 * offsets
        with np.errstate(all="ignore"):
            for term in rest[::-1]:
                finite = finite * offsets + term
            for term in poles:
                infinite = (infinite + term) / offsets
        sums = finite + np.where(poles.any(axis=0), infinite, 0)
        return np.where(np.isfinite(sums), sums, complex(np.inf, np.nan))


@remembered
def expansions(system: Realization) -> list[Expansion]:
    """The series round all roots that are not stable."""
    if not system.affordable or surely_stable(system):
        return []
    try:
        return [Expansion(system, cluster) for cluster in roots_of(system).not_stable()]
    except UnsupportedError:
        return []


def decays(system: Realization) -> bool:
    """Whether every pole of a dense system that is not stable cancels."""
    if stable(system):
        return True
    found = expansions(system)
    if system.fractional and (limit := limit_at_zero(system)) is not None and np.isinf(limit).any():
        return False
    known = (
        (bool(found) or system.fractional)
        and roots_of(system).complete
        and not has_unstable_chains(system)
    )
    return known and all(series.cancels for series in found)


def is_bounded(system: Realization) -> bool:
    """Whether every pole of a simplified system on the stability boundary cancels."""
    if not system.affordable:
        return boundary_frequencies(system).size == 0
    if system.fractional and np.isinf(limit_at_dc(system)).any():
        return False
    if abs(spectral_radius(feedback_part(system).H) - 1) < ON_BOUNDARY and not system.discrete:
        return False  # the roots of this neutral system approach the axis
    return all(series.cancels for series in expansions(system) if series.cluster.side == BOUNDARY)


def axis_response(system: Realization, omega: Array) -> Array:
    """`response`, right also near poles on the boundary that cancel or that rounding has split."""
    values = response(system, omega)
    if system.fractional and system.affordable and (lowest := lowest_usable_frequency(system)):
        values[omega < lowest] = limit_at_zero(system)
    for expansion in expansions(system):
        if expansion.cluster.side == BOUNDARY:
            expansion.patch(system.points(omega), values)
    return values


def limit_values(system: Realization, s: Array) -> Array:
    """`evaluate`, with the limit where a pole cancels and infinity where it does not."""
    system = unlifted(system)
    values = evaluate(system, s)
    doubtful = ~np.isfinite(values).all(axis=(1, 2)) & np.isfinite(s)
    values[doubtful] = complex(np.inf, np.nan)
    if not system.affordable:
        return values
    if system.fractional and (s == 0).any() and (limit := limit_at_zero(system)) is not None:
        values[s == 0] = np.where(np.isinf(limit), complex(np.inf, np.nan), limit)
    checked = np.isfinite(s) & (may_be_poles(system, s) | (s == system.discrete))
    doubts = np.zeros(values.shape)
    doubts[doubtful | (s == system.discrete)] = np.inf
    for i in np.flatnonzero(checked)[nearly_singular(system, s[checked])] if checked.any() else ():
        # K may only look singular, in the model's units.
        with np.errstate(all="ignore"):
            parts, sensitivity = rounding_at(system, s[i])
        doubts[i] += _CANCELS * parts + EPS * sensitivity
        doubtful[i] |= not (doubts[i] <= _ACCURATE * np.abs(values[i])).all()
    doubtful &= (s != 0) | (not system.fractional)
    if doubtful.any():
        found, solved, doubts = values[doubtful], values[doubtful], doubts[doubtful]
        for expansion in _expansions_near(system, s[doubtful]):
            expansion.patch(s[doubtful], found)
        # A series may mend the last digits of a solve, but not contradict its first.
        sure = np.asarray((100 * doubts < np.abs(solved)).all(axis=(1, 2)))
        sure[sure] = ~(np.abs(found[sure] - solved[sure]) <= 100 * doubts[sure]).all(axis=(1, 2))
        values[doubtful] = np.where(sure[:, None, None], solved, found)
    return values


def _expansions_near(system: Realization, points: Array) -> list[Expansion]:
    try:
        roots = roots_of(system)
    except UnsupportedError:
        return []
    clusters = [roots.around(point) for point in {roots.dc, *points[:_MOST_POINTS]}]
    own = [Expansion(system, cluster) for cluster in clusters if cluster]
    return own + (expansions(system) if (points != roots.dc).any() else [])


def limit_at_dc(system: Realization) -> Array:
    """The DC gain: finite in the entries in which the poles there cancel."""
    return limit_values(system, np.array([1.0 * system.discrete + 0j]))[0].real


def significant_dc_gain(system: Realization) -> Array:
    """`limit_at_dc`, with zero where all that is left is the rounding of paths that cancel."""
    gain = limit_at_dc(system)
    return np.where(np.abs(gain) <= dc_rounding(system), 0, gain)


def dc_rounding(system: Realization) -> Array:
    """How far rounding can move each entry of the DC gain; zero where that is not known."""
    if not system.affordable or has_pole_at_dc(system.stored(sparse=False)):
        return np.zeros(system.D.shape)
    return np.asarray(8 * EPS * np.sum(rounding_at(system, 1.0 * system.discrete), axis=0))
