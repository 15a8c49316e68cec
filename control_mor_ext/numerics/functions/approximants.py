"""Realizations of polynomial ratios, and rational approximants of exp(-s delay) and s^-alpha."""

from functools import lru_cache

import numpy as np
import scipy.linalg as la

from ...errors import require_room
from ..linalg.matrices import Array

Quadruple = tuple[Array, Array, Array, Array]


def companion(numerators: list[Array], denominator: Array) -> Quadruple:
    """One input and an output for each numerator, none of higher degree than the denominator."""
    n = len(denominator) - 1
    require_room(n * n, f"a polynomial of degree {n}", "give the model as sparse matrices")
    monic = denominator / denominator[0]
    padded = aligned(numerators, n + 1) / denominator[0]
    A = np.eye(n, k=-1)
    A[:1] = -monic[1:]
    D = padded[:, :1]
    return A, np.eye(n, 1), padded[:, 1:] - D * monic[1:], D


def aligned(polynomials: list[Array], length: int) -> Array:
    """Their coefficients as rows of one length, with zeros for the powers that they lack."""
    return np.array([np.concatenate([np.zeros(length - len(one)), one]) for one in polynomials])


def pade(delay: float, order: int) -> Quadruple:
    """The diagonal Pade approximant of exp(-s delay).

    It is built from the continued fraction of tanh, which stays well conditioned at orders in
    the hundreds, where polynomial coefficients overflow.
    """
    weights = np.sqrt((4 * np.arange(order) + 2) / delay)
    inverse = _inverse_ladder(int(order))
    A = -weights[:, None] * inverse * weights
    B, C = weights[:, None] * inverse[:, :1], inverse[:1] * weights
    return A, np.sqrt(2) * B, np.sqrt(2) * C, 1 - 2 * inverse[:1, :1]


@lru_cache(maxsize=8)
def _inverse_ladder(order: int) -> Array:
    ladder = np.eye(order, k=1) - np.eye(order, k=-1)
    ladder[0, 0] = 1
    return np.round(np.linalg.inv(ladder))


def proper_pade(delay: float, order: int) -> Quadruple:
    """The mean of the approximants of `order` and the next, which has no feedthrough."""
    A, B, C, D = zip(pade(delay, order), pade(delay, order + 1), strict=True)
    return la.block_diag(*A), np.vstack(B), np.hstack(C) / 2, 0 * D[0]


def tapped_line(delays: Array, order: int) -> Quadruple:
    """One signal after many delays. The states are the Legendre coefficients of its past."""
    i, j = np.ogrid[:order, :order]
    rates = (2 * i + 1) / delays.max()
    A, B = rates * np.where(i < j, -1, (-1.0) ** (i - j + 1)), rates * (-1.0) ** i
    taps = np.polynomial.legendre.legvander(2 * delays / delays.max() - 1, order - 1)
    return A, B, taps, np.zeros((len(delays), 1))


def shift_register(samples: int) -> Quadruple:
    """A delay of a whole number of samples."""
    last = np.eye(1, samples, samples - 1)
    return np.eye(samples, k=-1), np.eye(samples, 1), last, np.zeros((1, 1))


def fractional_integrator(
    alpha: float,
    low: float,
    high: float,
    order: int | None,
    fine: bool = False,
    beyond: float | None = None,
) -> Quadruple:
    """s^-alpha between two frequencies: integrators times Oustaloup's filter of `order` states.

    The true integrator keeps the DC gain of a model exact. In partial fractions all residues are
    positive, so nothing cancels. A `fine` filter is good to 1e-4, but too stiff to be a result.
    One that reaches only some decades `beyond` the band has ends that stand for all that follow.
    """
    power, decades = -alpha % 1, np.log10(high / low)
    # The filter fails near its ends, so it overhangs the band. But it ripples if stretched, and
    # beyond twelve decades rounding swamps the slow poles.
    overhang = 4.5 if fine else np.clip((12 - decades) / 2, 1.5, 4)
    if order is None:
        order = int(np.ceil((3 if fine else 2.2) * (decades + 2 * overhang)))
    overhang = min(overhang, (np.sqrt(decades**2 + 15 * order) - decades) / 4)
    overhang = overhang if beyond is None else beyond
    start, span = low / 10**overhang, 10 ** (decades + 2 * overhang)
    steps = np.arange(order if power else 0) + 0.5
    zeros, poles = (start * span ** ((steps + side * power / 2) / order) for side in (-1, 1))
    gain = (start * span) ** power
    if beyond is not None and len(poles) > 1:
        zeros, poles, gain = _with_lumped_ends(zeros, poles, power)
    poles = np.append(poles, 0)
    require_room(4 * len(poles) ** 2, f"a filter of order {order}", "lower the order")
    others = np.array([np.delete(poles, i) for i in range(len(poles))])
    ratios = (zeros - poles[:, None]) / (others - poles[:, None])
    roots = np.sqrt(gain * ratios.prod(axis=1))
    if alpha <= 1:
        return np.diag(-poles), roots[:, None], roots[None], np.zeros((1, 1))
    A = np.diag(np.append(-poles, 0))
    A[-1, :-1] = roots
    return A, np.append(roots, 0)[:, None], np.eye(1, len(A), len(roots)), np.zeros((1, 1))


def _with_lumped_ends(zeros: Array, poles: Array, power: float) -> tuple[Array, Array, float]:
    """Zeros, poles and gain of s^power, whose outer pairs stand for the endless series beyond.

    A pair below a frequency adds (z - p) / s - (z^2 - p^2) / (2 s^2) + ... to the logarithm of the
    response. The first two terms of the geometric series of pairs are those of a single one.
    """
    ratio, middle = poles[0] / poles[1], 1j * np.sqrt(zeros[0] * poles[-1])

    def lumped(inner: float, outer: float) -> Array:
        return np.array([inner - ratio * outer, outer - ratio * inner]) / (1 - ratio**2)

    zeros, poles = zeros.copy(), poles.copy()
    poles[0], zeros[0] = lumped(poles[0], zeros[0])
    zeros[-1], poles[-1] = 1 / lumped(1 / zeros[-1], 1 / poles[-1])
    return zeros, poles, float(abs(middle**power * ((middle + poles) / (middle + zeros)).prod()))


def pade_orders(delays: Array, frequency: float) -> Array:
    """The orders at which Pade approximants are good to about 1e-5 up to `frequency`."""
    phase = delays * frequency
    return np.ceil(phase / 2 + 2.2 * np.cbrt(phase) + 1)
