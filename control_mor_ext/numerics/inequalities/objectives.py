"""What the scalings minimise, each as its gradient in one Gramian with the other one fixed.

All are concave in that Gramian, so lowering trace(gradient X) lowers the objective too.
"""

import numpy as np

from ..equations.balancing import tail_bounds
from ..linalg.matrices import Array, psd_factor, symmetric


def sum_of_squares(own: Array, other: Array) -> Array:
    """The sum of the squared Hankel singular values: trace(P Q)."""
    return other


def coprime_sum_of_squares(own: Array, other: Array, barrier: float) -> Array:
    """The same for coprime factors, whose Gramians are Q = X1 and P = (X1 + X2^-1)^-1.

    Those values never exceed one, so the sum alone would let X1 or X2 grow without limit.
    `barrier` times trace(X1 X2) is added to prevent that.
    """
    inverse = np.linalg.inv(np.eye(len(own)) + other @ own)
    return symmetric(inverse @ other @ inverse.T) + barrier * other


def mean_log_bound(own: Array, other: Array, coprime: bool) -> Array:
    """The logarithm of the error bound, averaged over the orders r with weight (r + 1)^-0.75."""
    root = psd_factor(other)
    values, vectors = np.linalg.eigh(root.T @ own @ root)
    values = np.maximum(values[::-1], 0) + 1e-15 * values[-1]
    damping = 1 / (1 + coprime * values)
    hsv = np.sqrt(values * damping)
    fractions = np.arange(1, len(hsv) + 1) ** -0.75
    slopes = np.cumsum(fractions / (tail_bounds(hsv)[:-1] + 1e-5 * hsv[0])) / hsv
    half = root @ vectors[:, ::-1] * np.sqrt(slopes * (damping**2 + 1e-3 * coprime))
    return half @ half.T
