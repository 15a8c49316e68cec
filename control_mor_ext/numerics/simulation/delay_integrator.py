"""Simulation of a linear system closed through delays, with no rational approximation.

On each step the delayed signals are polynomials, and the states follow them exactly through a
matrix exponential, so stiffness costs nothing. Steps end wherever a jump or a kink is known to
arrive, and are halved until the polynomials fit.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from math import comb

import numpy as np

from ... import limits
from ...errors import UnsupportedError
from ..linalg.linear_systems import solve_stack
from ..linalg.matrices import Array, spectral_radius
from .transition import Transition

_DEGREE = 5
_NODES = np.linspace(0, 1, _DEGREE + 1)
_POWERS = np.arange(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(_NODES[:, None] ** _POWERS)
_HIGHEST_DIFFERENCE = np.array([(-1) ** i * comb(_DEGREE, i) for i in _POWERS])
_INWARDS = np.sign(0.5 - _NODES) * (np.abs(_NODES - 0.5) == 0.5)
_TOLERANCE, _DEEPEST, _MOST_BREAKS = 1e-7, 36, 100_000
# Times that differ by this fraction of the span are one instant: sums of delays round that much.
_SAME_TIME = 5e-13
# An implicit step has settled when its delayed signals change by this fraction.
_SETTLED = 1e-11
# A pulse that has fallen to this fraction of the first is no longer followed.
_FADED = 1e-14
# A bend of the input below this fraction of it is rounding, not a kink.
_STRAIGHT = 1e-12
# The exponentials of recent step lengths are kept, up to about so many numbers.
_CACHED = 50_000_000
# One stride holds about so many states and channels, summed over its steps.
_STRIDE = 20_000
# A past that varies starts out in so many pieces, and no more than so many are halved at once.
_FIRST_PIECES, _MOST_PIECES = 16, 20_000


@dataclass(frozen=True)
class DelaySystem:
    """x' = A x + B u + F w and z = G x + J u + H w, with w[i](t) = z[i](t - delays(t)[i]).

    `delays` maps times to an array (times, channels). `fixed` holds them if they are constant.
    """

    A: Array
    B: Array
    F: Array
    G: Array
    H: Array
    J: Array
    delays: Callable[[Array], Array]
    fixed: Array | None


class _History:
    """z as a piecewise polynomial. Before its first piece it is the constant `past`."""

    def __init__(self, past: Array, resolution: float) -> None:
        self._starts, self._lengths = np.array([-1e300, 0.0]), np.ones(2)
        self._pieces = np.zeros((2, len(past), _DEGREE + 1))
        self._pieces[0, :, 0], self._lengths[0] = past, 1e301
        self._count, self._channels, self._resolution = 1, np.arange(len(past)), resolution

    def propose(self, start: float, length: float, values: Array) -> None:
        """Set the piece after the last accepted one from its values at the nodes."""
        self._make_room(1)
        self._starts[self._count], self._lengths[self._count] = start, length
        self._pieces[self._count] = values.T @ _TO_COEFFICIENTS.T

    def accept(self) -> None:
        self._count += 1

    def extend(self, starts: Array, length: float | Array, values: Array) -> None:
        """Accept several pieces."""
        self._make_room(len(starts))
        own = slice(self._count, self._count + len(starts))
        self._starts[own], self._lengths[own] = starts, length
        self._pieces[own] = values.mT @ _TO_COEFFICIENTS.T
        self._count = own.stop

    def _make_room(self, count: int) -> None:
        while self._count + count > len(self._starts):
            self._starts, self._lengths, self._pieces = (
                np.concatenate([store, store])
                for store in (self._starts, self._lengths, self._pieces)
            )

    def at(self, times: Array, side: Array | float, proposed: bool = False) -> Array:
        """z[i] at times[:, i]. At a jump, the limit from the right (`side` 1) or the left (-1)."""
        starts = self._starts[: self._count + proposed]
        i = np.searchsorted(starts, times + side * self._resolution, "right") - 1
        position = np.minimum(np.maximum((times - starts[i]) / self._lengths[i], 0), 1)
        *lower, value = np.moveaxis(self._pieces[i, self._channels], -1, 0)
        for coefficient in lower[::-1]:
            value = value * position + coefficient
        return np.asarray(value)


class _Integrator:
    def __init__(
        self, system: DelaySystem, x: Array, past: Array, span: float, step: float
    ) -> None:
        self.system, self.x, self.history = system, x, _History(past, 4 * _SAME_TIME * span)
        self._scale, self._level, self._step = np.abs(past).max(), 0, step
        entries = len(_NODES) * len(x) * (len(x) + len(_NODES) * (len(past) + system.B.shape[1]))
        kept = int(np.clip(_CACHED // (entries or 1), 10, 200))
        self._propagator = lru_cache(kept)(self._exponential)
        self._newton = lru_cache(kept // 5)(self._newton_matrix)
        self._state_weight = 1e-3 * np.abs(system.G).max(initial=0)
        self._loop_rate = np.abs(system.F @ system.G).sum(axis=1).max(initial=0)

    def remember(self, starts: Array, lengths: Array, values: Array) -> None:
        """Take the pieces of z before time zero."""
        self.history.extend(starts, lengths, values)
        self._scale = np.abs(values).max()

    def _exponential(self, length: float) -> Array:
        """The map from x, and u and w at the nodes, to x at the nodes."""
        inputs, n = np.hstack([self.system.B, self.system.F]), len(self.x)
        step = Transition.of(length * self.system.A, length * inputs, 1 / _DEGREE, _DEGREE)
        rows = np.zeros((len(_NODES), n, n + len(_NODES) * inputs.shape[1]))
        for row, reached in zip(
            rows[1:], accumulate([step] * _DEGREE, Transition.then), strict=True
        ):
            row[:, :n] = reached.change
            row[:, n:] = np.hstack(list(np.tensordot(_TO_COEFFICIENTS.T, reached.forced, 1)))
        rows[:, :, :n] += np.eye(n)
        return rows.reshape(-1, rows.shape[2])

    def _newton_matrix(self, length: float) -> Array | None:
        """What solves an implicit step at once, if repeating it would converge slowly."""
        system, (n, k), count = self.system, self.system.F.shape, len(_NODES)
        if system.fixed is None or k > limits.SOLVED_CHANNELS or length * self._loop_rate < 1:
            return None
        by_w = self._propagator(length)[:, n:].reshape(count, n, count, -1)[..., -k:]
        z = np.einsum("cn,injd->icjd", system.G, by_w)
        z += np.eye(count)[:, None, :, None] * system.H[:, None]
        places = _NODES[:, None] - system.fixed / length
        weights = (places > 0)[..., None] * places[..., None] ** _POWERS @ _TO_COEFFICIENTS
        w = np.einsum("aci,icjd->acjd", weights, z).reshape(count * k, -1)
        return solve_stack((np.eye(len(w)) - w)[None], np.eye(len(w))[None])[0].real

    def cross(self, start: float, end: float, u: Array, slope: Array) -> None:
        """Advance over an interval on which the input is u + slope (t - start)."""
        done, level = 0.0, max(self._level - 1, 0)
        while done < 1:
            length = (end - start) / 2**level
            offsets = (end - start) * done + length * _NODES
            x, misfit = self._try(start + offsets, length, u + offsets[:, None] * slope)
            # A misfit confined to a very short step does little harm, and a jump never fits.
            allowed = _TOLERANCE * self._scale * max(1, 1e-3 * self._step / length)
            if misfit > allowed and level < _DEEPEST:
                level += 1
                continue
            self.history.accept()
            self.x, self._level, done = x, level, done + 0.5**level
            if level and misfit < allowed / 40 and done * 2 ** (level - 1) % 1 == 0:
                level -= 1

    def stride(self, starts: Array, u: Array, slopes: Array) -> Array:
        """Take whole steps at once, as far as the past decides them and the polynomials fit.

        This is the method of steps: within the shortest delay, w is known beforehand. It returns
        the state after each step that was taken.
        """
        system, length, n = self.system, self._step, len(self.x)
        if self._level or len(starts) < 2 or system.fixed is None:
            return np.zeros((0, n))
        offsets = length * _NODES[:, None]
        w = self.history.at(starts[:, None, None] + offsets - system.fixed, _INWARDS[:, None])
        u = u[:, None] + offsets * slopes[:, None]
        propagator = self._propagator(float(f"{length:.11e}"))
        forced = np.concatenate([u, w], axis=2).reshape(len(starts), -1) @ propagator[:, n:].T
        last = slice(_DEGREE * n, None)
        ahead, first = propagator[last, :n].copy(), [self.x]
        for push in forced[:-1, last]:
            first.append(ahead.dot(first[-1]) + push)
        x = (np.array(first) @ propagator[:, :n].T + forced).reshape(len(starts), len(_NODES), n)
        z = x @ system.G.T + u @ system.J.T + w @ system.H.T
        states = self._state_weight * np.abs(x).max(axis=(1, 2), initial=0)
        sizes = np.maximum(np.abs(z).max(axis=(1, 2)), states)
        scales = np.maximum.accumulate(np.maximum(sizes, self._scale))
        misfits = np.abs(_HIGHEST_DIFFERENCE @ np.concatenate([z, w], axis=2)).max(axis=1)
        if count := int(np.append(misfits <= _TOLERANCE * scales, False).argmin()):
            self.history.extend(starts[:count], length, z[:count])
            self.x, self._scale = x[count - 1, -1], scales[count - 1]
        return x[:count, -1]

    def _try(self, times: Array, length: float, u: Array) -> tuple[Array, float]:
        """The state after one step, and how badly polynomials fit z and w on it."""
        system, history = self.system, self.history
        sources, side = times[:, None] - system.delays(times), _INWARDS[:, None]
        propagator = self._propagator(rounded := float(f"{length:.11e}"))
        w, settled = history.at(sources, side), sources.max() <= times[0] + 1e-9 * length
        for _ in range(40):  # a delay shorter than the step makes it implicit
            known = np.concatenate([self.x, np.concatenate([u, w], axis=1).ravel()])
            x = (propagator @ known).reshape(len(_NODES), len(self.x))
            z = x @ system.G.T + u @ system.J.T + w @ system.H.T
            history.propose(times[0], length, z)
            size = max(np.abs(z).max(), self._state_weight * np.abs(x).max(initial=0))
            if settled:
                self._scale = max(self._scale, size)
                return x[-1], np.abs(_HIGHEST_DIFFERENCE @ np.concatenate([z, w], axis=1)).max()
            previous, w = w, history.at(sources, side, proposed=True)
            if (newton := self._newton(rounded)) is not None:
                w = previous + (newton @ (w - previous).ravel()).reshape(w.shape)
            change = np.abs(w - previous).max()
            settled = change <= _SETTLED * max(self._scale, size)
            if change > 1e3 * max(self._scale, np.abs(previous).max()) > 0:
                break
        return self.x, np.inf


def simulate(
    system: DelaySystem,
    times: Array,
    u: Array,
    x0: Array,
    past: Array | Callable[[Array], Array],
    impulse: Array,
) -> tuple[Array, Array]:
    """The x and w at evenly spaced `times` from zero, for a piecewise linear u (times, inputs).

    `past` is z before then: a constant, or a function with a row for each of some times.
    `impulse` is the weight of a Dirac pulse in u at time zero.
    """
    step, span = times[1], times[-1]
    jumps = _jumps(system, impulse, span)
    breaks = np.append(_breaks(system, times, u), list(jumps))
    if callable(past):
        starts, lengths, values = _in_pieces(past, _reach(system, times))
        integrator = _Integrator(system, x0, values[0, 0], span, step)
        integrator.remember(starts, lengths, values)
        if system.fixed is not None:  # a step must not pass over a short event of the past
            arrivals = np.add.outer(starts[lengths < step], np.unique(system.fixed))
            breaks = np.append(breaks, arrivals[arrivals > 0])
    else:
        integrator = _Integrator(system, x0, past, span, step)
    mesh = _mesh(times, breaks)
    kicks: dict[int, Array] = {}
    for time, kick in jumps.items():  # pulses that took different ways may arrive together
        index = int(np.abs(mesh - time).argmin())
        kicks[index] = kicks.get(index, 0) + kick
    states, slopes = np.empty((len(times), len(x0))), np.diff(u, axis=0) / step
    intervals = np.searchsorted(times, mesh, "right") - 1
    # A stride ends before a break or a pulse, and within the shortest delay.
    on_grid = mesh == times[intervals]
    stops = np.flatnonzero(~(on_grid & np.append(on_grid[1:], False)))
    stops = np.union1d(stops, np.array(list(kicks), int))
    most = 0 if system.fixed is None else int(system.fixed.min() / step)
    most, i = min(most, _STRIDE // (len(x0) + len(system.H))), 0
    while True:
        start, k = mesh[i], intervals[i]
        integrator.x = integrator.x + kicks.get(i, 0)
        if on_grid[i]:
            states[k] = integrator.x
        if i + 1 == len(mesh):
            break
        own = slice(k, k + min(most, stops[np.searchsorted(stops, i)] - i))
        if len(taken := integrator.stride(times[own], u[own], slopes[own])):
            states[k + 1 : k + 1 + len(taken)] = taken
        else:
            integrator.cross(start, mesh[i + 1], u[k] + slopes[k] * (start - times[k]), slopes[k])
        i += len(taken) or 1
    return states, integrator.history.at(times[:, None] - system.delays(times), 1.0)


def _reach(system: DelaySystem, times: Array) -> float:
    """How far before time zero the delays read. One that varies may peak between the times."""
    if system.fixed is None:
        times = np.linspace(0, times[-1], _DEGREE * (len(times) - 1) + 1)
    return float((system.delays(times) - times[:, None]).max()) or _SAME_TIME * times[-1]


def _in_pieces(past: Callable[[Array], Array], reach: float) -> tuple[Array, Array, Array]:
    """The starts, the lengths and the values at the nodes of polynomials that fit z before zero."""
    length, scale, found = reach / _FIRST_PIECES, 0.0, []
    starts = np.linspace(-reach, 0, _FIRST_PIECES, endpoint=False)
    while len(starts):
        if len(starts) > _MOST_PIECES:
            raise UnsupportedError("history(t) is too rough to follow; give a smoother past")
        nodes = np.minimum(starts[:, None] + length * _NODES, 0)
        values = past(nodes.ravel()).reshape(*nodes.shape, -1)
        scale = max(scale, np.abs(values).max())
        # As in a step, a misfit confined to a very short piece does little harm.
        allowed = _TOLERANCE * scale * max(1, 1e-4 * reach / length)
        fits = np.abs(_HIGHEST_DIFFERENCE @ values).max(axis=1) <= allowed
        found.append((starts[fits], np.full(fits.sum(), length), values[fits]))
        starts, length = np.append(starts[~fits], starts[~fits] + length / 2), length / 2
    starts, lengths, values = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(starts)
    return starts[order], lengths[order], values[order]


def _jumps(system: DelaySystem, impulse: Array, span: float) -> dict[float, Array]:
    """When pulses arrive, directly or through the delays, and how each moves the state."""
    jumps, arriving = {0.0: system.B @ impulse}, {0.0: system.J @ impulse}
    queue, size = [0.0], np.abs(arriving[0.0]).max()
    while queue and system.fixed is not None and len(jumps) < _MOST_BREAKS:
        z = arriving.pop(now := heapq.heappop(queue))
        for delay in np.unique(system.fixed[np.abs(z) > _FADED * size]):
            w, later = z * (system.fixed == delay), round((now + delay) / span, 13) * span
            if later <= span:
                if later not in arriving:
                    heapq.heappush(queue, later)
                jumps[later] = jumps.get(later, 0) + system.F @ w
                arriving[later] = arriving.get(later, 0) + system.H @ w
    return jumps


def _breaks(system: DelaySystem, times: Array, u: Array) -> Array:
    """The times at which the start, and the kinks of the input, come out of the delays."""
    if system.fixed is None:
        return np.zeros(0)
    span, delays, levels = times[-1], np.unique(system.fixed), [np.zeros(1)]
    # Each pass through the states smooths a signal; a direct path through H does not.
    echo = float(spectral_radius(np.abs(system.H)))
    depth = (
        _DEGREE + 2 + (len(system.H) + 40 / -np.log(np.clip(echo, 1e-9, 0.9999))) * system.H.any()
    )
    most = _MOST_BREAKS if system.H.any() else 500
    total = 0
    while len(levels) <= depth and len(levels[-1]) and total < most:
        sums = np.unique(np.round(np.add.outer(levels[-1], delays) / span, 13)) * span
        levels.append(sums[sums < span])
        total += len(levels[-1])
    kinks = times[1:-1][np.abs(np.diff(u, 2, axis=0)).max(axis=1) > _STRAIGHT * np.abs(u).max()]
    echoes = np.add.outer(kinks, np.concatenate(levels[1:3])[:6])
    return np.concatenate([*levels, echoes.ravel()])


def _mesh(times: Array, breaks: Array) -> Array:
    """`times`, and the breaks that rounding alone does not separate from them or each other."""
    close, step = _SAME_TIME * times[-1], times[1]
    breaks = np.unique(breaks[breaks < times[-1]])
    breaks = breaks[np.abs(breaks - np.round(breaks / step) * step) > close]
    return np.union1d(times, breaks[np.diff(breaks, prepend=-np.inf) > close])
