"""The transfer function of a fractional system at its two ends."""

import numpy as np

from ...errors import ReductionError, UnsupportedError
from ...numerics.functions.power_series import markov_terms
from ...numerics.linalg.matrices import EPS, Array
from ...numerics.linalg.pencils.polynomial_system import PolynomialSystem
from ..base.form import Realization, remembered
from ..frequency.evaluation import evaluate, rounding_at
from ..frequency.sweeps import natural_band
from ..poles.parts import has_pole_at_dc
from ..rational.approximation import pade_approximant
from ..standard.simplify import with_channels_closed

# Near a root at zero that cancels, values with more rounding than this give way to the limit.
_NOISY = 1e-8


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
