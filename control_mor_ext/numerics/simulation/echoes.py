"""The transfer function of a system closed through delays, as a series in those delays.

G = M11 + M12 (Theta + Theta M22 Theta + ...) M21,    Theta = diag(exp(-s delays))
"""

import heapq
from collections.abc import Callable, Iterator

import numpy as np

from ...errors import UnsupportedError
from ..linalg.matrices import Array

_MOST_ECHOES = 5000
# An echo this far below the strongest is dropped.
_INAUDIBLE = 1e-11
# Sums of the same delays in another order differ by less than this fraction.
_SAME_DELAY = 1e-12


def audible_delays(M: Array, delays: Array, shift: float) -> Array:
    """The total delays of the echoes that matter on the line Re s = `shift`, in order.

    M stacks the delay-free part, from (u, w) to (y, z), at some points of that line.
    """
    loudest: dict[float, float] = {}

    def audible(delay: float, own: float, w: Array) -> bool:
        size = np.abs(w).max() * np.exp(-shift * delay)
        loudest[own] = max(loudest.get(own, 0), size)
        return bool(size > _INAUDIBLE * loudest[own])

    return np.array([delay for delay, _ in _echoes(M, delays, audible)])


def echo_terms(M: Array, own_delays: Array, delays: Array) -> Array:
    """The factors of exp(-s delays), as (points, delays, outputs, inputs)."""
    positions = {delay: i for i, delay in enumerate(delays)}
    terms = np.zeros(
        (len(M), len(delays), M.shape[1] - len(own_delays), M.shape[2] - len(own_delays)), M.dtype
    )
    for delay, term in _echoes(M, own_delays, lambda delay, *_: delay in positions):
        terms[:, positions[delay]] = term
    return terms


def _echoes(
    M: Array, delays: Array, follow: Callable[[float, float, Array], bool]
) -> Iterator[tuple[float, Array]]:
    p, m = M.shape[1] - len(delays), M.shape[2] - len(delays)
    arriving, queue = {0.0: M[:, :, :m]}, [0.0]
    for _ in range(_MOST_ECHOES):
        if not queue:
            return
        signals = arriving.pop(now := heapq.heappop(queue))
        yield now, signals[:, :p]
        for delay in np.unique(delays):
            later = next((t for t in queue if abs(t - now - delay) <= _SAME_DELAY * t), now + delay)
            later, w = float(f"{later:.14e}"), signals[:, p:][:, delays == delay]
            if follow(later, delay, w):
                if later not in arriving:
                    heapq.heappush(queue, later)
                arriving[later] = arriving.get(later, 0) + M[:, :, m:][:, :, delays == delay] @ w
    raise UnsupportedError(
        "the loop through the delays of this fractional model echoes too often to be simulated: "
        "its gain stays near one at high frequency; shorten timepts, or add a low-pass filter"
    )
