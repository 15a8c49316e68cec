"""State units in which rounding of A changes the response little.

Balancing makes every link from the inputs to the outputs as strong as the fastest mode. In a long
chain of slow states, an error of eps |A| is then amplified at each link, and can move a slow pole
across the axis. The error in the response is at most eps |A| |x| |y|, where x and y are the
responses of the states and of their duals, so these take the place of B and C.
"""

from contextlib import suppress

import numpy as np

from .... import limits
from ..matrices import Array, scaled
from ..spectral.spectrum import WIDEST_SPLIT
from .denoising import TRACELESS, strong_links
from .equilibration import balance_states

_MOST_POINTS, _ROUNDS = 12, 4
# Balanced units also keep the response far down its slope, so they yield only to a large gain.
_WORTH_A_CHANGE = 1e3
# Eigenvalues below this fraction of the matrix are integrators, and so are those this near to z =
# 1.
_SLOWEST, _AT_ONE = 1e-11, 1e-13
# Two responses are the same to this fraction.
_SAME = 1e-9
# A matrix with more than this fraction of entries has no long chains.
_DENSE = 0.9
# Points on this ray stay away from the poles of most systems.
_RAY = np.exp(1.1j)


def desensitised(A: Array, B: Array, C: Array, d: Array, discrete: bool) -> Array:
    """The balancing factors d, or others if those leave the response far less sensitive."""
    A, floor = A - np.eye(len(A)) * discrete, _AT_ONE * discrete
    links = strong_links(A)
    if (
        not 2 < len(A) <= limits.SCALED_BY_STATE
        or links.mean() > _DENSE
        or not (B.any() and C.any())
    ):
        return d
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        # Rounding in place of zeros must not pass for slow poles.
        if _is_same_system(scaled(A * links, 1 / d, d), *_in_units(A, B, C, d), floor):
            A = A * links
        for _ in range(_ROUNDS):  # in very bad units, even the poles and the responses are rough
            if ((step := _better_units(*_in_units(A, B, C, d), floor)) == 1).all():
                break
            d = d * step
    return d


def _in_units(A: Array, B: Array, C: Array, d: Array) -> tuple[Array, Array, Array]:
    return scaled(A, 1 / d, d), B / d[:, None], C * d


def _is_same_system(first: Array, second: Array, B: Array, C: Array, floor: float) -> bool:
    if np.array_equal(first, second):
        return True
    points = _points(first, floor)
    ours, theirs = (C @ _states(A, B, points) for A in (first, second))
    return bool(points.size and np.allclose(ours, theirs, rtol=_SAME, atol=0))


def _better_units(A: Array, B: Array, C: Array, floor: float) -> Array:
    points, same = _points(A, floor), np.ones(len(A))
    x, y = (
        np.abs(_states(*pair, points)).max(axis=(0, 2), initial=0) for pair in ((A, B), (A.T, C.T))
    )
    least = np.abs(points).max(initial=0) * (x * y).max()
    if not _WORTH_A_CHANGE * least < (before := _sensitivity(A, x, y)) < np.inf:
        return same
    step = balance_states(np.abs(A), x[:, None], y[None])
    after = _sensitivity(scaled(A, 1 / step, step), x / step, y * step)
    return step if _WORTH_A_CHANGE * after < before else same


def _points(A: Array, floor: float) -> Array:
    """About one a decade, from the slowest pole to the fastest."""
    if not (rates := _rates(A, floor)).size:
        return rates
    count = min(int(np.log10(rates.max() / rates.min())) + 2, _MOST_POINTS)
    return _RAY * np.geomspace(rates.min(), rates.max(), count)


def _rates(A: Array, floor: float) -> Array:
    """The sizes of the poles but for integrators, which rounding scatters evenly round zero."""
    values = np.linalg.eigvals(A)
    values = values[np.argsort(np.abs(values))]
    rates, centres, size = np.abs(values), np.abs(np.cumsum(values)), np.abs(A).max()
    scattered = (centres <= TRACELESS * rates) & (rates <= WIDEST_SPLIT * size)
    rates = rates[np.flatnonzero(scattered).max(initial=-1) + 1 :]
    return rates[rates > max(_SLOWEST * size, floor)]


def _states(A: Array, B: Array, points: Array) -> Array:
    return np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])


def _sensitivity(A: Array, x: Array, y: Array) -> float:
    return float(np.abs(A).max() * x.max() * y.max())
