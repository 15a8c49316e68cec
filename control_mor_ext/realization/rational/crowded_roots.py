"""Ratios of polynomials whose poles crowd, as in a narrow filter or a finely sampled plant.

A companion form would lose their response to rounding. They become a chain of sections instead.
"""

from functools import lru_cache

import numpy as np

from ... import limits
from ...errors import warn
from ...numerics.functions.exact_polynomial import cancellation, exact_roots
from ...numerics.linalg.matrices import EPS, Array
from ..base.form import Realization
from .from_roots import from_roots

# A companion form that loses more than this fraction of the response gives way to sections.
# Integrators magnify the loss, so beside them the second fraction holds.
_LOST, _LOST_BESIDE_INTEGRATORS = 1e-8, 1e-11
# The user is warned if the last bit of a coefficient moves the response by this fraction.
_WORTH_A_WARNING = 0.01
# Where rounding cannot part poles from the boundary, up to this many are meant to be on it, as
# integrators or undamped modes, if the next is so many times farther. Others are a filter.
_MOST_ON_BOUNDARY, _APART = 3, 10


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
