"""The inverse Laplace transform along a vertical line, by Filon's method.

    f(t) = the integral of F(s) exp(s t) / (2 pi j) along Re s = shift

The transform is fitted by polynomials, on panels that are halved until they fit, and those are
integrated against exp(s t) exactly. So neither the poles nor the branch cut need be known. Far up
the line a transform with delays is a sum of smooth terms times exp(-s delay). Each is inverted on
its own clock, which resolves the fractional powers of time that every echo starts with.

Those terms come from the series in the delays:

    G = M11 + M12 (Theta + Theta M22 Theta + ...) M21,    Theta = diag(exp(-s delays))
"""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ...errors import UnsupportedError
from ..linalg.linear_systems import chunks
from ..linalg.matrices import Array

Transform = Callable[[Array], Array]

_DEGREES = np.arange(16)
_NODES, _WEIGHTS = legendre.leggauss(len(_DEGREES))
_TO_COEFFICIENTS = legendre.legvander(_NODES, _DEGREES[-1]).T * _WEIGHTS * (_DEGREES[:, None] + 0.5)
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(2 * len(_DEGREES))
_FINE_BASIS = legendre.legvander(_FINE_NODES, _DEGREES[-1]) * _FINE_WEIGHTS[:, None]
_DERIVATIVES_AT_START = np.array(
    [legendre.legval(-1, legendre.legder(np.eye(16), k)) for k in range(6)]
)

_TOLERANCE = 1e-10
# A time and a delay that differ by this fraction of a step are one instant.
SAME_INSTANT = 1e-9
_MOST_PANELS = 20_000
# From this phase on, the rest of the line is summed by parts.
_ASYMPTOTIC = 400.0
# Resonances are sought this many octaves above the rate of sampling.
_OCTAVES = 30
_MOST_ECHOES = 5000
# An echo this far below the strongest is dropped.
_INAUDIBLE = 1e-11
# Sums of the same delays in another order differ by less than this fraction.
_SAME_DELAY = 1e-12


@dataclass(frozen=True)
class _Panels:
    """Legendre coefficients (panels, degrees, ...) of a function of frequency, in order."""

    left: Array
    right: Array
    coefficients: Array


@dataclass(frozen=True)
class Line:
    """A transform on the line Re s = `shift`, which lies to the right of its poles.

    `whole` maps points to (points, signals). From the frequency `split` on it is the sum of
    `terms`, as (points, delays, signals), times exp(-s `delays`).
    """

    shift: float
    whole: Transform
    split: float
    terms: Transform
    delays: Array


def inverse_transform(line: Line, times: Array) -> tuple[Array, Array]:
    """The function at positive times, as (times, signals), and the size of each signal's error.

    At the instant of one of the delays, the value is the limit from the left.
    """
    step, shift = times[0], line.shift
    octaves = np.log2(line.split / shift)
    edges = np.append(0, line.split * 0.5 ** np.arange(int(octaves) + 2)[::-1])
    low, scale, error = _fit(lambda w: line.whole(shift + 1j * w), edges, None)
    values = _integral(low, times) * np.exp(shift * times)[:, None]
    clocks = times - line.delays[:, None]
    coincide, nudge = np.abs(clocks) <= SAME_INSTANT * step, 1e-4 / line.split
    nearest = np.abs(np.where(coincide, nudge, clocks)).min()
    top = max(2 * _ASYMPTOTIC / nearest, 2.0**_OCTAVES / step, 2 * line.split)
    edges = line.split * 2.0 ** np.arange(int(np.log2(top / line.split)) + 2)
    damping = np.exp(-shift * line.delays)[:, None]
    high, _, misfit = _fit(lambda w: line.terms(shift + 1j * w) * damping, edges, scale)
    smooth = high.right[high.right < 1.5 * high.left].max(initial=0)
    for i, (clock, at) in enumerate(zip(clocks, coincide, strict=True)):
        term = _Panels(high.left, high.right, high.coefficients[:, :, i])
        part = _to_infinity(
            term, np.append(np.where(at, -nudge, clock), [-2 * nudge] * int(at.any())), smooth
        )
        if at.any():  # before its time a term is smooth, so it can be extrapolated
            drift = np.exp(-shift * nudge)
            part[:-1][at] = 2 * drift * part[:-1][at] - drift**2 * part[-1]
        values += part[: len(times)] * np.exp(shift * times)[:, None]
    return values.real / np.pi, (error + misfit) * np.exp(shift * times[-1])


def _fit(function: Transform, edges: Array, scale: Array | None) -> tuple[_Panels, Array, Array]:
    """Panels that fit, the size of each signal's integral, and the misfit that is left."""
    left, right = edges[:-1], edges[1:]
    done: list[tuple[Array, Array, Array]] = []
    error: Array | float = 0.0
    while len(left):
        half = (right - left) / 2
        samples = function(((left + half)[:, None] + half[:, None] * _NODES).ravel())
        samples = samples.reshape(len(left), len(_NODES), -1, samples.shape[-1])
        coefficients = np.einsum("dn,pn...->pd...", _TO_COEFFICIENTS, samples, optimize=True)
        sizes, misfits = (
            np.abs(M).max(axis=(1, 2)) * half[:, None] for M in (samples, coefficients[:, -2:])
        )
        if scale is None:  # a signal that is nothing but rounding is judged by the others
            scale = sizes.max(axis=0) + 1e-4 * sizes.max()
        fits = ~(misfits > _TOLERANCE * np.maximum(sizes, scale)).any(axis=1)
        if sum(len(part[0]) for part in done) + 2 * len(left) > _MOST_PANELS / (
            1 + samples.shape[2] / 20
        ):
            error, fits[:] = misfits[~fits].sum(axis=0), True
        done.append((left[fits], right[fits], coefficients[fits]))
        middle = (left + half)[~fits]
        left, right = np.append(left[~fits], middle), np.append(middle, right[~fits])
    left, right, coefficients = (np.concatenate(part) for part in zip(*done, strict=True))
    order = np.argsort(left)
    assert scale is not None
    return (
        _Panels(left[order], right[order], coefficients[order]),
        scale,
        error + 1e-3 * _TOLERANCE * scale,
    )


def _moments(x: Array) -> Array:
    """The integrals of the Legendre polynomials times exp(j x u) over -1 < u < 1."""
    moments, small = np.empty((len(x), len(_DEGREES)), complex), np.abs(x) <= len(_DEGREES)
    moments[small] = np.exp(1j * np.outer(x[small], _FINE_NODES)) @ _FINE_BASIS
    z = x[~small]  # there the recurrence of the spherical Bessel functions is stable
    bessel = [np.sin(z) / z, (np.sin(z) / z - np.cos(z)) / z]
    for k in _DEGREES[1:-1]:
        bessel.append((2 * k + 1) / z * bessel[-1] - bessel[-2])
    moments[~small] = 2 * 1j**_DEGREES * np.transpose(bessel)
    return moments


def _integral(panels: _Panels, times: Array) -> Array:
    """The integral of the polynomials times exp(j omega t) over all the panels."""
    half, coefficients = (panels.right - panels.left) / 2, panels.coefficients
    coefficients = coefficients.reshape(len(half), len(_DEGREES), -1)
    total = np.zeros((len(times), coefficients.shape[-1]), complex)
    levels = np.round(np.log2(half / half[0]))
    for own in (levels == level for level in np.unique(levels)):
        width, flat = half[own][0], coefficients[own].reshape(-1, total.shape[1])
        for part in chunks(len(times), len(flat)):
            phases = np.exp(1j * np.outer(times[part], panels.left[own] + width))
            weights = phases[:, :, None] * _moments(width * times[part])[:, None]
            total[part] += width * weights.reshape(len(phases), -1) @ flat
    return total


def _to_infinity(panels: _Panels, times: Array, smooth: float) -> Array:
    """`_integral` to infinity. Beyond the frequency `smooth`, every panel is an octave."""
    stops = np.searchsorted(panels.left, np.maximum(_ASYMPTOTIC / np.abs(times), smooth))
    stops = np.minimum(stops, len(panels.left) - 1)
    total, start = np.zeros((len(times), panels.coefficients.shape[-1]), complex), 0
    for stop in np.unique(stops):
        if stop > start:
            stretch = (
                part[start:stop] for part in (panels.left, panels.right, panels.coefficients)
            )
            total[stops >= stop] += _integral(_Panels(*stretch), times[stops >= stop])
        t, edge, start = times[stops == stop, None], panels.left[stop], stop
        ratios = 2j / ((panels.right[stop] - edge) * t)
        series = ratios ** np.arange(len(_DERIVATIVES_AT_START)) @ _DERIVATIVES_AT_START
        total[stops == stop] += (
            1j / t * np.exp(1j * edge * t) * (series @ panels.coefficients[stop])
        )
    return total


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
