"""The transfer function at and near poles that may cancel.

There the equations are singular, and solving them gives infinity or noise. But on a circle round
the pole they are not, and the values on it give the Laurent series. Its leading terms say whether
the pole cancels, and its sum is the response inside.

The same goes for both ends of a fractional response, and for the residues of unstable poles.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ...errors import ReductionError, UnsupportedError
from ...numerics.equations.polynomial_system import PolynomialSystem
from ...numerics.linalg.matrices import EPS, Array, spectral_radius
from ...numerics.linalg.spectrum import BOUNDARY
from ...numerics.simulation.mittag_leffler import markov_terms
from ..base.form import Realization, remembered
from ..base.lifting import unlifted
from ..base.wiring import add
from ..frequency.evaluation import evaluate, may_be_poles, nearly_singular, response, rounding_at
from ..frequency.sweeps import natural_band
from ..poles.clusters import Cluster, roots_of
from ..poles.parts import feedback_part, has_pole_at_dc
from ..poles.stability import (
    ON_BOUNDARY,
    boundary_frequencies,
    has_unstable_chains,
    stable,
    surely_stable,
)
from ..rational.approximation import pade_approximant
from ..standard.modal_split import split_modes
from ..standard.simplify import with_channels_closed

# Near a root at zero that cancels, values with more rounding than this give way to the limit.
_NOISY = 1e-8
_POINTS, _DEEPEST = 64, 24
_EXPONENTS = np.arange(_POINTS) - _DEEPEST
_TURNS = np.exp(2j * np.pi * (np.arange(_POINTS) + 0.5) / _POINTS)
_WEIGHTS = _TURNS ** -_EXPONENTS[:, None] / _POINTS
# A pole cancels if its term is below this fraction of the parts that G sums, as in G - Gr.
_CANCELS = 1e-12
# A value that rounding and cancelled poles move by less than this fraction needs no series.
_ACCURATE = 1e-10
# The series is summed round at most so many points of one call.
_MOST_POINTS = 30
# A term above this fraction of the largest is real, whatever the estimate of rounding says.
_LARGEST_NOISE = 1e-2
# A direction of a residue below this fraction of the largest is rounding.
_NO_RESIDUE = 1e-11


@remembered
def limit_at_zero(system: Realization) -> Array | None:
    """The DC gain of a dense system whose K(0) is singular, with inf at a pole; else None.

    With 1 / s in place of s, a pole at zero becomes an improper part.
    """
    system = system.stored(sparse=False)
    if not has_pole_at_dc(system):
        return None
    system = with_channels_closed(system, system.delays == 0)
    plain = pade_approximant(system, np.full(system.k, 2)) if system.k else system
    (p, m), terms = plain.D.shape, {}
    terms[0.0] = np.block([[-plain.mass, plain.B], [np.zeros_like(plain.C), plain.D]])
    for order in np.unique(plain.orders):
        columns = np.vstack([plain.A, plain.C]) * (plain.orders == order)
        terms[order] = np.pad(columns, ((0, 0), (0, m)))
    try:
        equations = PolynomialSystem(terms, plain.n)
        equations.regularise()
        equations.divide(first_only=True)
    except (ReductionError, UnsupportedError):
        return np.full((p, m), np.inf)
    return np.where(equations.improper(), np.inf, equations.feedthrough()[0])


@remembered
def lowest_usable_frequency(system: Realization) -> float:
    """Below this, the roots at zero that cancel leave more rounding than the limit has error."""
    limit = limit_at_zero(system)
    if limit is None or not np.isfinite(limit).all():
        return 0.0
    omega = 0.987 * natural_band(system, 0)[0]
    size = max(np.abs(limit).max(), np.abs(evaluate(system, np.array([1j * omega]))).max())
    with np.errstate(all="ignore"):
        while (
            omega > 1e-100
            and EPS * np.sum(rounding_at(system, 0.1j * omega), axis=0).max() < _NOISY * size
        ):
            omega /= 10
    return omega


def relative_degree(system: Realization) -> float:
    """The power of 1 / s with which a simplified system without feedthrough falls, up to two."""
    # Phases without a pattern stand for the delays, so that no two paths cancel by chance.
    theta = np.exp(1j * np.sqrt(2) * np.unique(system.delays, return_inverse=True)[1] + 1j)[:, None]
    w = np.linalg.solve(
        np.eye(system.k) - theta * system.H, theta * np.hstack([system.G, system.J])
    )
    A, B, C = (
        system.A + system.F @ w[:, : system.n],
        system.B + system.F @ w[:, system.n :],
        system.C + system.L @ w[:, : system.n],
    )
    return next(
        (-power for power, term in markov_terms(A, B, C, system.orders, -2) if term.any()), 2
    )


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
        circle = self.cluster.centre + self.radius * _TURNS
        series: Array = np.tensordot(_WEIGHTS, evaluate(self.system, circle), 1)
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
        powers = np.vander(offsets.ravel(), len(rest), increasing=True)
        finite, infinite = np.tensordot(powers, rest, 1), 0 * offsets
        with np.errstate(all="ignore"):
            for term in self.poles[::-1]:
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


def unstable_part(system: Realization) -> Realization:
    """That of a simplified system. What a fractional one has at its branch point is left out."""
    nothing = Realization.gain(0 * system.D).replace(dt=system.dt)
    if surely_stable(system):
        return nothing
    if has_unstable_chains(system) or not roots_of(system).complete:
        raise UnsupportedError(
            "the model has too many roots that are not stable for a plain system to keep them"
        )
    parts = [_principal_part(series) for series in expansions(system) if not series.cancels]
    modes = split_modes(reduce(add, parts, nothing), "keeping the poles that are not stable")
    return modes.kept


def _principal_part(series: Expansion) -> Realization:
    """By Ho and Kalman's factorisation; for a complex pole, together with its conjugate."""
    depth, p, m = series.poles.shape
    terms = np.pad(series.poles, ((0, depth), (0, 0), (0, 0)))
    terms = terms if (centre := series.cluster.centre).imag else terms.real
    hankel, shifted = (
        np.block([[terms[i + j + shift] for j in range(depth)] for i in range(depth)])
        for shift in (0, 1)
    )
    left, values, right = np.linalg.svd(hankel)
    roots = np.sqrt(values[values > _NO_RESIDUE * values[0]])
    left, right = left[:, : len(roots)], right[: len(roots)]
    chain = (left / roots).conj().T @ shifted @ (right.conj().T / roots)
    A = centre * np.eye(len(roots)) + series.radius * chain
    B, C = roots[:, None] * right[:, :m], series.radius * left[:p] * roots
    if centre.imag:
        A = np.block([[A.real, -A.imag], [A.imag, A.real]])
        B, C = np.vstack([B.real, B.imag]), 2 * np.hstack([C.real, -C.imag])
    return Realization.of(A.real, B, C, np.zeros((p, m)), dt=series.system.dt)
