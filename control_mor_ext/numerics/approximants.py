"""State-space realisations of polynomial ratios, and rational stand-ins for delays and powers."""

import numpy as np

from .matrices import Array

Quadruple = tuple[Array, Array, Array, Array]


def companion(numerators: list[Array], denominator: Array) -> Quadruple:
    """One input and an output for each numerator, none of higher degree than the denominator."""
    n = len(denominator) - 1
    monic = denominator / denominator[0]
    padded = np.array([np.pad(num, (n + 1 - len(num), 0)) for num in numerators]) / denominator[0]
    A = np.eye(n, k=-1)
    A[:1] = -monic[1:]
    D = padded[:, :1]
    return A, np.eye(n, 1), padded[:, 1:] - D * monic[1:], D


def pade(delay: float, order: int) -> Quadruple:
    """The diagonal Pade approximant of exp(-s delay).

    It is built from the continued fraction of tanh, which stays well conditioned at orders in
    the hundreds, where polynomial coefficients overflow.
    """
    weights = np.sqrt((4 * np.arange(order) + 2) / delay)
    ladder = np.eye(order, k=1) - np.eye(order, k=-1)
    ladder[0, 0] = 1
    inverse = np.round(np.linalg.inv(ladder))
    A = -weights[:, None] * inverse * weights
    B, C = weights[:, None] * inverse[:, :1], inverse[:1] * weights
    return A, np.sqrt(2) * B, np.sqrt(2) * C, 1 - 2 * inverse[:1, :1]


def shift_register(samples: int) -> Quadruple:
    """A delay of a whole number of samples."""
    last = np.eye(1, samples, samples - 1)
    return np.eye(samples, k=-1), np.eye(samples, 1), last, np.zeros((1, 1))


def fractional_integrator(alpha: float, low: float, high: float, order: int | None) -> Quadruple:
    """s^-alpha between two frequencies: integrators times Oustaloup's filter of `order` states.

    The true integrator keeps the DC gain of a model exact.
    """
    integrators = int(np.ceil(alpha))
    power = integrators - alpha
    decades = np.log10(high / low)
    order = int(np.ceil(2.2 * (decades + 8))) if order is None else order
    if power == 0:
        order = 0
    # The filter fails near its ends, and ripples if stretched. This overhang equates the two.
    overhang = (np.sqrt(decades**2 + 15 * order) - decades) / 4
    start, span = low / 10**overhang, 10 ** (decades + 2 * overhang)
    steps = np.arange(order) + 0.5
    zeros = start * span ** ((steps - power / 2) / max(order, 1))
    poles = start * span ** ((steps + power / 2) / max(order, 1))
    n = integrators + order
    A, C = np.zeros((n, n)), np.eye(1, n, integrators - 1)
    A[:integrators, :integrators] = np.eye(integrators, k=-1)
    for i, (zero, pole) in enumerate(zip(zeros, poles, strict=True), integrators):
        A[i] = pole * C[0]
        A[i, i] = -pole
        C[0, i] = (zero - pole) / pole
    return A, np.eye(n, 1), C * (start * span) ** power, np.zeros((1, 1))
