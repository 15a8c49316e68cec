"""A product of factors, or of roots, as a cascade. Multiplied out, it would lose them to rounding.

A ratio of polynomials becomes one too if its poles crowd, as in a narrow filter or a finely sampled
plant. There the terms of p(x) cancel to the last digit. So the coefficients are taken as exact
numbers, and Aberth's iteration finds their true roots in rational arithmetic.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache, reduce

import numpy as np

from ... import limits
from ...errors import warn
from ...numerics.equations.polynomial_system import SAME_POWER
from ...numerics.functions.approximants import companion
from ...numerics.functions.root_search import Roots, Values, aberth, in_pairs
from ...numerics.linalg.equilibration import power_of_two
from ...numerics.linalg.matrices import EPS, Array
from ..base.dead_time import delayed
from ..base.derivatives import polynomial, with_derivatives
from ..base.form import Realization
from ..base.wiring import cascade, chain
from ..standard.scaling import scaling_of
from .ratio_of_sums import ONE, Sum, product, ratio_of_sums

# Two roots are conjugates, and one root is real, to within this fraction.
_CONJUGATE = 1e-9
_TINY = 1e-16
_ITERATIONS = 600
# A companion form that loses more than this fraction of the response gives way to sections.
# Integrators magnify the loss, so beside them the second fraction holds.
_LOST, _LOST_BESIDE_INTEGRATORS = 1e-8, 1e-11
# The user is warned if the last bit of a coefficient moves the response by this fraction.
_WORTH_A_WARNING = 0.01
# Where rounding cannot part poles from the boundary, up to this many are meant to be on it, as
# integrators or undamped modes, if the next is so many times farther. Others are a filter.
_MOST_ON_BOUNDARY, _APART = 3, 10
# A product of up to this degree keeps its digits, and as one polynomial it has no feedthrough
# between sections, which would blur the zeros.
SHORT = 6


@dataclass(eq=False)
class _Section:
    """A few poles, and no more zeros."""

    zeros: list[complex]
    poles: list[complex]

    @property
    def room(self) -> int:
        return len(self.poles) - len(self.zeros)

    @cached_property
    def loss(self) -> float:
        """The digits that cancel in its output at low frequency."""
        top, bottom = (np.log10(np.abs(roots) + _TINY).sum() for roots in (self.zeros, self.poles))
        return max(bottom - top, 0)


def from_roots(zeros: Array, poles: Array, gain: float, discrete: bool) -> Realization:
    """One long polynomial would lose the roots. A is block triangular, so it keeps them too."""
    if gain == 0:
        return Realization.gain(np.zeros((1, 1)))
    dc, n = 1.0 * discrete, len(poles)
    sections, spare = _sections(zeros - dc, poles - dc)
    A, B, C, D, end = np.zeros((n, n)), np.zeros((n, 1)), np.zeros((1, n)), 1.0, n
    for section in _in_order(sections):  # the signal runs from the last state to the first
        a, b, c, d = _section_of_roots(np.array(section.zeros), np.array(section.poles))
        own = slice(end := end - len(a), end + len(a))
        A[own] = b @ C
        A[own, own], B[own], C, D = a, b * D, d * C, d * D
        C[:, own] = c
    chain = Realization.of(A + dc * np.eye(n), B, gain * C, np.full((1, 1), gain * D), dt=None)
    chain = chain.rescaled(*scaling_of(chain))
    if not spare:
        return chain
    constant, *polynomial_part = np.poly(np.add(spare, dc)).real[::-1].reshape(-1, 1, 1)
    return cascade(chain, with_derivatives(Realization.gain(constant), polynomial(polynomial_part)))


def _factors(roots: Array) -> list[list[complex]]:
    """The conjugate pairs, and each real root by itself, in rising size."""
    real = np.abs(roots.imag) <= _CONJUGATE * np.abs(roots)
    upper, lower = (roots[~real & (sign * roots.imag > 0)] for sign in (1, -1))
    distances = np.abs(upper[:, None] - lower.conj()).min(axis=1, initial=np.inf)
    if len(upper) != len(lower) or (distances > _CONJUGATE * np.abs(upper)).any():
        raise ValueError("a complex root has no conjugate; only real models are supported")
    factors = [[root, root.conjugate()] for root in upper] + [[root] for root in roots[real].real]
    return sorted(factors, key=lambda factor: abs(factor[0]))


def _sections(zeros: Array, poles: Array) -> tuple[list[_Section], list[complex]]:
    """Each zero joins poles that have room for it. Those that find none are spare.

    A zero below its pole makes the output a small difference, so the nearest pole under it is best.
    """
    sections = [_Section([], own) for own in _factors(poles)]
    spare: list[complex] = []
    for zero in _factors(zeros):
        size = abs(zero[0])
        free = [one for one in sections if one.room]
        free.sort(key=lambda one: (abs(one.poles[0]) > size, abs(abs(one.poles[0]) - size)))
        halves = [one for one in free if one.room < len(zero)][:2]
        hosts = [one for one in free if one.room >= len(zero) or one in halves[1:]]
        if not hosts:
            spare += zero
            continue
        if hosts[0] in halves:  # two sections join to take a pair
            sections.remove(halves[0])
            hosts[0].poles += halves[0].poles
            hosts[0].zeros += halves[0].zeros
        hosts[0].zeros += zero
    return sections, spare


def _in_order(sections: list[_Section]) -> list[_Section]:
    """Losses multiply along a run of sections with a feedthrough, so the others part the runs."""
    ends = [one for one in sections if one.room]
    through = sorted((one for one in sections if not one.room), key=lambda one: -one.loss)
    runs: list[list[_Section]] = [[] for _ in range(len(ends) + 1)]
    for section in through:
        min(runs, key=lambda run: sum(one.loss for one in run)).append(section)
    return [one for i, run in enumerate(runs) for one in run + ends[i : i + 1]]


def _section_of_roots(zeros: Array, poles: Array) -> tuple[Array, Array, Array, float]:
    """Counted from one of its poles, so that those near z = 1 keep their digits."""
    centre = poles.real[np.argmin(np.abs(poles))]
    top, bottom = (np.atleast_1d(np.poly(roots - centre)).real for roots in (zeros, poles))
    A, B, C, D = companion([np.pad(top, (len(bottom) - len(top), 0))], bottom)
    units = power_of_two(np.abs(poles - centre).max()) ** -np.arange(len(A))
    return (
        A * units / units[:, None] + centre * np.eye(len(A)),
        B / units[:, None],
        C * units,
        D.item(),
    )


def exact_roots(coefficients: Array) -> Array | None:
    """All roots, each to rounding; None if the iteration does not settle. Highest power first."""
    exact, known = list(map(Fraction, coefficients)), list[int]()
    for root in (0, 1, -1):  # these are often multiple, which would slow the iteration
        while len(exact) > 1 and (divided := _synthetic_division(exact, root))[-1] == 0:
            exact, known = divided[:-1], [*known, root]
    scale = max(value.denominator for value in exact)
    whole = [int(value * scale) for value in exact]

    def function(points: Array) -> Values:
        slopes = np.array([_slope(whole, point) for point in points], complex)
        at_root = np.where(np.isfinite(slopes), 4 * EPS * np.abs(points * slopes), np.inf)
        return Values(0 * points, slopes, at_root, np.full(len(points), np.inf))

    guesses = np.roots(np.array(exact, float))
    # Off their symmetry, two real guesses can become a complex pair.
    guesses = guesses * (1 + 1e-7 * np.exp(1j * np.arange(1, len(guesses) + 1)))
    with np.errstate(all="ignore"):
        roots, converged = aberth(function, guesses, guesses[:0], np.inf, iterations=_ITERATIONS)
    return np.append(in_pairs(Roots.sharp(roots)).values, known) if converged.all() else None


def _synthetic_division(coefficients: list[Fraction], root: int) -> list[Fraction]:
    """The quotient by x - root, followed by the remainder."""
    partial = [coefficients[0]]
    for value in coefficients[1:]:
        partial.append(partial[-1] * root + value)
    return partial


def _slope(coefficients: list[int], point: complex) -> complex:
    """The ratio p' / p by Horner's rule, in integers over a common power of two."""
    real, imag = Fraction(point.real), Fraction(point.imag)
    scale = max(real.denominator, imag.denominator)
    x, y = int(real * scale), int(imag * scale)
    a = b = c = d = 0  # p is a + j b, and its derivative c + j d
    for power, value in enumerate(coefficients):
        c, d = c * x - d * y + a * scale, c * y + d * x + b * scale
        a, b = a * x - b * y + value * scale**power, a * y + b * x
    if (size := a * a + b * b) == 0:
        return complex(np.inf)
    return complex((c * a + d * b) / size, (d * a - c * b) / size)


def cancellation(coefficients: Array, roots: Array, points: Array) -> Array:
    """By what factor the terms of a polynomial exceed their sum, at some points."""
    with np.errstate(all="ignore"):
        value = abs(coefficients[0]) * np.abs(points[:, None] - roots).prod(axis=1)
        return np.asarray(np.polyval(np.abs(coefficients), np.abs(points)) / value)


def as_sections(numerator: Array, denominator: Array, discrete: bool) -> Realization | None:
    """The system with exactly these coefficients, if a companion form would not be."""
    if not 2 < len(denominator) - 1 <= limits.EXACT_DEGREE:
        return None
    if (found := _roots_if_crowded(tuple(numerator), tuple(denominator), discrete)) is None:
        return None
    zeros, poles, moved = found
    if moved >= _WORTH_A_WARNING:
        warn(
            "the poles of this transfer function crowd so closely that the last bit of its "
            f"coefficients moves its response by {min(moved, 1):.0%} or more. They are taken as "
            "exact; to keep the response that you meant, build the model in state space, as a "
            "series of sections of first and second order",
            UserWarning,
        )
    return from_roots(zeros, poles, numerator[0] / denominator[0], discrete)


@lru_cache(maxsize=32)
def _roots_if_crowded(
    numerator: tuple[float, ...], denominator: tuple[float, ...], discrete: bool
) -> tuple[Array, Array, float] | None:
    """The zeros, the poles, and how far the last bit moves the response."""
    bottom = np.array(denominator)
    rough = np.roots(bottom)
    points, moved = _sensitivity(bottom, rough, discrete)
    if not (moved > _LOST).any():
        return None
    meant = _are_meant(bottom, rough, doubtful := points[~(moved < _WORTH_A_WARNING)])
    if meant and not (discrete and _crowd_round_integrators(bottom, rough, doubtful)):
        return None
    top = np.array(numerator)
    zeros, poles = exact_roots(top), exact_roots(bottom)
    if zeros is None or poles is None:
        return None
    if meant:
        return _with_roots_at_one(top, zeros), _with_roots_at_one(bottom, poles), 0.0
    moved = _sensitivity(bottom, poles, discrete)[1]
    return zeros, poles, float(moved[np.isfinite(moved)].max(initial=0))


def _crowd_round_integrators(denominator: Array, poles: Array, doubtful: Array) -> bool:
    """Whether only poles at z = 1 are on the boundary, and a companion form blurs those near it."""
    distances = np.abs(_with_roots_at_one(denominator, poles) - 1)
    if distances.all() or not distances.any():
        return False
    beside = distances[distances > 0].min() / 3
    lost = EPS * cancellation(denominator, poles, np.array([1 + 1j * beside])).item()
    return bool(lost > _LOST_BESIDE_INTEGRATORS and (np.abs(doubtful - 1) < beside).all())


def _with_roots_at_one(coefficients: Array, roots: Array) -> Array:
    """The roots, with the few that rounding cannot part from z = 1 put there."""
    roots = roots[np.argsort(np.abs(roots - 1))]
    distances = np.append(np.abs(roots - 1), np.inf)
    for count in range(min(_MOST_ON_BOUNDARY, len(roots)), 0, -1):
        edge = np.array([1 + 2j * distances[count - 1]])
        covered = not EPS * cancellation(coefficients, roots, edge).item() < _WORTH_A_WARNING
        if covered and distances[count] > _APART * distances[count - 1]:
            return np.append(np.ones(count), roots[count:])
    return roots


def _are_meant(denominator: Array, poles: Array, points: Array) -> bool:
    """Whether rounding, round one of some points of the boundary, covers a few poles alone."""
    distances = np.sort(np.abs(points[:, None] - poles))[:, : _MOST_ON_BOUNDARY + 1]
    if len(poles) <= _MOST_ON_BOUNDARY and (distances[:, -1] < _LOST**0.5).any():
        return True
    rows, gaps = np.nonzero(distances[:, 1:] > _APART * distances[:, :-1])
    beside = points[rows] + distances[rows, gaps + 1] / 3
    return bool((EPS * cancellation(denominator, poles, beside) < _LOST**0.5).any())


def _sensitivity(denominator: Array, poles: Array, discrete: bool) -> tuple[Array, Array]:
    """The points of the boundary beside the poles, and the effect of the last bit there."""
    poles = poles[poles != 0]
    points = poles / np.abs(poles) if discrete else 1j * poles.imag
    return points, EPS / 2 * cancellation(np.trim_zeros(denominator, "b"), poles, points)


def cascade_of_factors(above: Sequence[Sum], below: Sequence[Sum], apart: bool) -> Realization:
    """Each factor below the line is a section, but for those that the numerator needs with it.

    The first factor above is one term. With `apart`, even short products are not multiplied out.
    """
    short = is_fractional(*above, *below) and len(below) <= SHORT and not apart
    if not above[0] or short or any(map(_is_advanced, below)):
        return _multiplied_out(above, below)
    pairs: list[tuple[Sum, Sum]] = []
    if (apart or len(above) > SHORT) and not _is_rational(*above, *below):
        above, below, pairs = _paired(above, below)
    # The section with the numerator stays strictly proper if the whole is.
    spare = sum(map(degree, below)) - sum(map(degree, above))
    kept, sections = list(below), list[Sum]()
    for factor in sorted(below, key=lambda factor: (not _has_delays(factor), len(factor) > 1)):
        if degree(factor) < spare - SAME_POWER and len(kept) > 1:
            kept.remove(factor)
            spare, sections = spare - degree(factor), [*sections, factor]
    sections.sort(key=lambda factor: len(factor) == 1)  # integrators go last
    later = (_section([top], [one]) for top, one in (*pairs, *((ONE, one) for one in sections)))
    whole = chain([_section(above, kept, apart), *later])
    return whole.replace(tau=np.sort(whole.tau), dt=0)


def _paired(
    above: Sequence[Sum], below: Sequence[Sum]
) -> tuple[list[Sum], list[Sum], list[tuple[Sum, Sum]]]:
    """What is left of both sides after each factor above has taken one below; and those pairs."""
    left, free, pairs = [above[0]], list(below), []
    spare = max(sum(map(degree, below)) - sum(map(degree, above)), 0)
    for top in above[1:]:
        fitting = (one for one in free if 0 <= degree(one) - degree(top) <= spare + SAME_POWER)
        if partner := min(fitting, key=degree, default=None):
            free.remove(partner)
            spare -= degree(partner) - degree(top)
            pairs.append((top, partner))
        else:
            left.append(top)
    return left, free, pairs


def _section(above: Sequence[Sum], below: Sequence[Sum], apart: bool = False) -> Realization:
    size = sum(map(degree, below))
    if not _is_rational(*above, *below) or sum(map(degree, above)) > size:
        return _multiplied_out(above, below)
    sections = None
    if size > (2 if apart else SHORT) and (apart or len(below) > 1):
        sections = _from_factors(above, below)
    elif len(below) == 1:
        top, bottom = _coefficients(reduce(product, above)), _coefficients(below[0])
        sections = as_sections(top, bottom, discrete=False)
    if sections is None:
        return _multiplied_out(above, below)
    return delayed(sections.replace(dt=0), np.array([above[0][0].delay]), np.zeros(1))


def _from_factors(above: Sequence[Sum], below: Sequence[Sum]) -> Realization | None:
    roots = [_roots(one) for one in (*above, *below)]
    if len(found := [one for one in roots if one is not None]) < len(roots):
        return None
    gain = np.prod([one[0].coefficient for one in above])
    gain /= np.prod([one[0].coefficient for one in below])
    zeros, poles = np.concatenate(found[: len(above)]), np.concatenate(found[len(above) :])
    return from_roots(zeros + 0j, poles + 0j, float(gain), discrete=False)


@lru_cache(maxsize=1024)  # a long product is realised again with each factor that joins it
def _roots(factor: Sum) -> Array | None:
    return exact_roots(_coefficients(factor)) if degree(factor) <= limits.EXACT_DEGREE else None


def _multiplied_out(above: Sequence[Sum], below: Sequence[Sum]) -> Realization:
    return ratio_of_sums(reduce(product, above), reduce(product, below, ONE))


def degree(factor: Sum) -> float:
    """The highest power of s."""
    return max(term.power for term in factor)


def is_fractional(*factors: Sum) -> bool:
    """Whether any power is no whole number."""
    return any(term.power % 1 for factor in factors for term in factor)


def _is_rational(*factors: Sum) -> bool:
    return not (is_fractional(*factors) or any(map(_has_delays, factors)))


def _has_delays(factor: Sum) -> bool:
    """A delay that all its terms share is only a dead time."""
    return any(term.delay != factor[0].delay for term in factor)


def _is_advanced(factor: Sum) -> bool:
    return factor[0].power < degree(factor)


def _coefficients(factor: Sum) -> Array:
    powers = [int(term.power) for term in factor]
    return np.bincount(powers, [term.coefficient for term in factor])[::-1]
