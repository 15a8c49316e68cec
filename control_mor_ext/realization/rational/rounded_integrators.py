"""Integrators whose coefficients hold rounding in place of zeros, as `control.tf` leaves them."""

import numpy as np

from ...numerics.linalg.matrices import EPS, Array
from ...numerics.linalg.scaling.denoising import ROUNDING, SLOWEST_MEANT

# The rows of a matrix must agree on their poles, so there a coefficient is rounding up to this
# fraction, at the scale of its own polynomial.
_IN_A_MATRIX = 1e-12
# The roots that rounding makes do not add up to zero this exactly, as those of an undamped pair do.
_TYPED = 1e-6 * EPS


def with_exact_integrators_in(denominators: list[list[Array]]) -> list[list[Array]]:
    """The denominators of a continuous transfer matrix, with zeros for such coefficients."""
    fastest = max(_fastest(entry) for row in denominators for entry in row)
    wide = _IN_A_MATRIX * (len(denominators) > 1)

    def cleaned(entry: Array) -> Array:
        rising = entry[::-1]
        count = max(_count(rising, fastest, ROUNDING), _count(rising, _fastest(entry), wide))
        return entry * (np.arange(len(entry)) < len(entry) - count)

    return [list(map(cleaned, row)) for row in denominators]


def _fastest(coefficients: Array) -> float:
    """About the largest modulus of a root."""
    ratios = np.abs(coefficients[1:] / coefficients[0])
    return float((ratios ** (1 / np.arange(1, len(coefficients)))).max(initial=0))


def _count(rising: Array, rate: float, fraction: float) -> int:
    """The number of roots that a change of this fraction, at a rate, has moved away from zero."""
    slowest = min(fraction * rate, SLOWEST_MEANT)
    with np.errstate(all="ignore"):
        # The sum of those roots is rounding, which rules out nearly every count at once.
        counts = 1 + np.flatnonzero(np.abs(rising[:-1] / rising[1:]) <= slowest)
        for m in counts[::-1]:
            c = np.append(rising, 0) / rising[m]
            trace = c[m - 1] - c[m - 2] * c[m + 1]
            undamped = m > 1 and c[m - 2] > 0 and abs(trace) <= _TYPED * rate
            if (np.abs(c[:m]) <= fraction * rate ** np.arange(m, 0, -1.0)).all() and not undamped:
                return int(m)
    return 0
