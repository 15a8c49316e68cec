"""Balancing the signals that enter and leave the delay channels.

A change z -> T z, with one block of T for each delay, commutes with the delays. It turns their
loop M into T M T^-1, whose peak gain must be below one.
"""

import numpy as np
from scipy.optimize import minimize

from ..linalg.matrices import EPS, Array, gains, psd_factor

_LARGEST_FACTOR, _WIDEST_DECADES = 100.0, 30


def equalizer(entering: Array, leaving: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of the U > 0 with U entering U = leaving."""
    floor = 1e-14 * (np.trace(entering) + np.trace(leaving)) * np.eye(len(entering))
    if not floor.any():
        return np.ones(len(entering)), np.eye(len(entering))
    # The polar form of the factors' product: forming `entering` `leaving` would square the range.
    first, second = (psd_factor(M + floor, floor[0, 0]) for M in (entering, leaving))
    _, values, right = np.linalg.svd(first.T @ second)
    half = second @ right.T / np.sqrt(values)
    factors, vectors = np.linalg.eigh(half @ half.T)
    return np.clip(factors, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR), vectors


def balance_channels(samples: Array, blocks: list[Array], shape: tuple[int, int]) -> Array:
    """Channel coordinates T in which sampled responses from (u, w) to (y, T z) are smallest.

    This is Osborne's balancing with matrix blocks. Its limit does not depend on the coordinates
    that the model came in, so neither does anything that starts from it.
    """
    seen, driven, loop = channel_responses(np.concatenate([samples.real, samples.imag]), shape)
    k = loop.shape[1]
    T = np.eye(k)
    for _ in range(int(np.clip(3e7 / (k + 20) ** 3, 3, 300))):
        fraction = 0.1 * max(_energy(loop), 0.01 * len(samples))
        entering = _covariance(loop) + fraction * _covariance(driven) / (_energy(driven) or 1)
        leaving = _covariance(loop.mT) + fraction * _covariance(seen.mT) / (_energy(seen) or 1)
        floor = 1e-10 * fraction * np.eye(k)
        step, inverse, largest = np.zeros((k, k)), np.zeros((k, k)), 0.0
        for square in (np.ix_(block, block) for block in blocks):
            factors, vectors = equalizer((entering + floor)[square], (leaving + floor)[square])
            step[square] = vectors * factors**0.5 @ vectors.T
            inverse[square] = vectors * factors**-0.5 @ vectors.T
            largest = max(largest, np.abs(np.log(factors)).max())
        seen, driven, loop, T = seen @ inverse, step @ driven, step @ loop @ inverse, step @ T
        # A channel that is only fed, or only feeds, has no best unit.
        if largest < 1e-8 or np.abs(np.log10(np.abs(np.diag(T)))).max() > _WIDEST_DECADES:
            break
    return T


def lower_peak(samples: Array, blocks: list[Array], shape: tuple[int, int], goal: float) -> Array:
    """Channel coordinates T in which the largest gain of the sampled loop from w to z nears `goal`.

    A smooth maximum of all singular values is minimised, and sharpened stage by stage. Unlike
    the Gramians it is defined for every T, so the search cannot jam at the edge of feasibility.
    """
    seen, driven, loop = channel_responses(samples, shape)
    k = loop.shape[1]
    free = np.zeros((k, k), bool)
    for block in blocks:
        free[np.ix_(block, block)] = True

    def matrix(entries: Array) -> Array:
        T = np.eye(k)
        T[free] += entries
        return T

    def objective(entries: Array, start: Array, power: float) -> tuple[float, Array]:
        T = matrix(entries) @ start
        if np.linalg.cond(T) > 1 / EPS:  # the line search has overshot
            return np.inf, 0 * entries
        inverse = np.linalg.inv(T)
        value, gradient = _smooth_peak(T @ loop @ inverse, power)
        # Without a price on the gains to and from the channels, T could grow without limit.
        for sign, end in ((1, T @ driven), (-1, (seen @ inverse).mT)):
            if energy := _energy(end):
                value += np.log(energy) / (4 * power)
                gradient += sign * _covariance(end) / (2 * power * energy)
        return value, (gradient @ (start @ inverse).T)[free]

    total, peak = np.eye(k), gains(loop).max()
    options = {"maxiter": int(np.clip(2e7 / (k + 20) ** 3, 5, 60))}
    for power in (8, 32, 128, 512):
        found = minimize(
            objective, np.zeros(free.sum()), (total, power), "L-BFGS-B", jac=True, options=options
        )
        total = matrix(found.x) @ total
        previous, peak = peak, gains(total @ loop @ np.linalg.inv(total)).max()
        if peak <= goal or (power > 8 and peak - goal > 10 * (previous - peak) + 0.2):
            break
    return total


def _smooth_peak(samples: Array, power: float) -> tuple[float, Array]:
    """The log of the `power`-norm of all singular values, and its gradient in a similarity."""
    left, values, right = np.linalg.svd(samples)
    fractions = (values / values.max()) ** power
    roots = np.sqrt(fractions / fractions.sum())[:, None]
    gradient = _covariance(left * roots) - _covariance(right.mT * roots)
    return float(np.log(values.max()) + np.log(fractions.sum()) / power), gradient


def channel_responses(samples: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """The responses from w to y, from u to z, and from w to z."""
    p, m = shape
    return samples[:, :p, m:], samples[:, p:, :m], samples[:, p:, m:]


def _energy(samples: Array) -> float:
    return float(np.vdot(samples, samples).real)


def _covariance(samples: Array) -> Array:
    columns = samples.transpose(1, 0, 2).reshape(samples.shape[1], -1)
    return (columns @ columns.conj().T).real
