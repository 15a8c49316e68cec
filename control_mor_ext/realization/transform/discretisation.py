"""From continuous to discrete time.

Behind a hold the samples are exact, also with parts of a sample as dead time. The hold turns an
input sample into a pulse: a box, a triangle or an impulse. Each is a finite difference of steps or
of ramps, and so is the state that it leaves. Time is counted in samples there.

A delay on a loop, and a fractional order, have no exact equivalent. They get `sampling_filters`.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.signal import cont2discrete

from ...errors import StructureError, warn
from ...numerics.linalg.matrices import Array
from ...numerics.linalg.spectrum import cayley
from ..base import window
from ..base.dead_time import dead_time, delayed
from ..base.form import WHOLE_SAMPLE, Realization
from ..base.lifting import unlifted
from ..base.wiring import cascade, close_last, side_by_side
from ..rational.approximation import explicit_form, proper_form
from ..standard.scaling import input_units, scaling_of
from ..standard.simplify import with_channels_closed, without_fast_modes
from .retiming import Unrolled, retimed, unrolled
from .sampling_filters import (
    ACCURACY,
    Reach,
    delay_lines,
    integer_order_fit,
    lowest_frequency,
    nearest_whole,
)

# For each hold: how often an impulse is integrated, and the weight of that at each start time.
_PULSES = {"impulse": (0, {0: 1}), "zoh": (1, {0: 1, 1: -1}), "foh": (2, {-1: 1, 0: -2, 1: 1})}
HOLDS = "zoh", "foh", "impulse"
SUBSTITUTIONS = "tustin", "bilinear", "gbt", "euler", "forward_diff", "backward_diff"
# The highest order of an all-pass, unless the user gives one.
_THIRAN = 3
# Nearly Tustin's rule, but a derivative does not ring at the Nyquist frequency.
_DAMPED = 0.6
# How far a fractional model is fitted, in multiples of the Nyquist frequency. Behind a hold, what
# lies beyond that only aliases. Tustin's rule maps 2 to 0.8.
_HELD, _SUBSTITUTED = Reach(1, 50, 50), Reach(2, 50, 100)


def held(paths: Unrolled, count: int, Ts: float, method: str) -> Realization:
    """The discrete system, which has `count` inputs."""
    core = paths.core
    if method == "impulse" and core.D.any():
        raise StructureError("method 'impulse' needs a strictly proper model; use 'zoh' or 'foh'")
    # The part of a sample that all outputs share may as well delay the inputs.
    shared = _split(paths.outputs.min() / Ts)[1]
    (inputs, late), (outputs, delay) = (
        _split(paths.inputs / Ts + shared),
        _split(paths.outputs / Ts - shared),
    )
    # The matrix exponential does not balance. Scaling by powers of two is undone exactly.
    rows, columns = scaling_of(core)
    units = input_units(core := core.rescaled(rows, columns), Ts)
    core = core.with_inputs(np.diag(1 / units))
    if late.any() or delay.any():
        sampled = _Fractions(core, Ts, method, late).system(np.where(delay > 0, 1 - delay, 0))
    else:
        matrices = core.A, core.B, core.C, core.D
        sampled = Realization.of(
            *(cont2discrete(matrices, Ts, method)[:4] if core.n else matrices), dt=Ts
        )
    sampled = sampled.rescaled(columns, rows).with_inputs(np.diag(units))
    return Unrolled(sampled, paths.sources, inputs, outputs).around(sampled, count)


def _split(samples: Array) -> tuple[Array, Array]:
    whole = np.floor(samples + WHOLE_SAMPLE)
    return whole, np.where(samples - whole > WHOLE_SAMPLE, samples - whole, 0)


class _Fractions:
    """A system in which the pulse of input j comes `late[j]` of a sample late."""

    def __init__(self, core: Realization, Ts: float, method: str, late: Array) -> None:
        self._core, self._Ts, self._late = core, Ts, late
        self._integrals, self._starts = _PULSES[method]
        n, m = core.B.shape
        self._generator = np.eye(n + 2 * m, k=m)
        self._generator[:n] = np.hstack([core.A, core.B, 0 * core.B]) * Ts
        self._flow = cache(lambda t: la.expm(self._generator * t))

    def _pulse(self, t: float) -> Array:
        """The states, and below them the inputs, at a time after a unit sample on each input."""
        n, m = self._core.B.shape
        found = np.zeros((n + m, m))
        for j, late in enumerate(self._late):
            start = np.eye(n + 2 * m)[n + j + m * (self._integrals == 2)]
            start = self._generator @ start if self._integrals == 0 else start
            for shift, weight in self._starts.items():
                if (age := t - late - shift) >= -WHOLE_SAMPLE:
                    found[:, j] += weight * (self._flow(max(age, 0.0)) @ start)[: n + m]
        return found

    def _left_over(self, t: float) -> Array:
        """What the pulse adds at 1 + t to the free motion of its states at 1."""
        n, rest = self._core.n, self._pulse(1 + t)
        rest[:n] -= self._flow(t)[:n, :n] @ self._pulse(1)[:n]
        return rest * (self._late > 0)

    def system(self, offsets: Array) -> Realization:
        """Output i is read `offsets[i]` into a period, and is then known at the next sample."""
        core, (n, m), p = self._core, self._core.B.shape, len(offsets)
        rows = list(zip(np.hstack([core.C, core.D]), offsets, strict=True))
        C = np.array([row[:n] @ self._flow(t)[:n, :n] for row, t in rows]).reshape(p, n)
        now, before, ahead = (
            np.array([row @ tap(t) for row, t in rows])
            for tap in (self._pulse, self._left_over, lambda t: self._pulse(t - 1))
        )
        B = np.hstack([self._pulse(1)[:n], self._left_over(1)[:n]])
        both = Realization.of(self._flow(1.0)[:n, :n], B, C, np.hstack([now, before]), dt=self._Ts)
        both = delayed(both, np.repeat([0.0, 1.0], m), 1.0 * (offsets > 0)).without_idle_channels()
        whole = both.with_inputs(np.tile(np.eye(m), (2, 1)))
        # A triangle starts a sample early, which the wait for the next sample makes up for.
        return whole.replace(D=whole.D + ahead * (offsets > 0)[:, None])


class Method(NamedTuple):
    """How to sample: the name, the `alpha` of 'gbt', the step after prewarping, Thiran's order."""

    name: str
    alpha: float | None = None
    warped: float | None = None
    thiran: int | None = None

    @property
    def keeps_stability(self) -> bool:
        """Whether every stable pole stays stable."""
        explicit = self.name in ("euler", "forward_diff")
        return not (explicit or (self.name == "gbt" and (self.alpha or 0) < 0.5))


def sampled(system: Realization, Ts: float, method: Method) -> Realization:
    """The discrete system. What the user has not chosen to approximate gets a warning."""
    system = system.replace(rate=0.0)
    if window.windows_of(system):
        return _with_windows(system, Ts, method)
    if (merged := unlifted(system)).fractional:
        system, method = _without_fractions(merged, Ts, method)
    elif system.fractional:
        system = merged
    system = without_fast_modes(proper_form(system, "sampling").replace(alpha=None), Ts)
    if method.name not in HOLDS:
        return _substitution(system, Ts, method)
    if (paths := unrolled(system)) is not None:
        return held(paths, system.D.shape[1], Ts, method.name)
    return _held_loop(system, Ts, method)


def _with_windows(system: Realization, Ts: float, method: Method) -> Realization:
    """The two terms of a stand-in are large, and cancel only if they are sampled alike."""
    if method.thiran == 0 and (method.name not in HOLDS or system.feedback_channels.any()):
        system = window.with_delays(system, Ts * nearest_whole(system.delays / Ts))
        method = method._replace(thiran=1)  # no all-pass is needed now
    rest = window.opened(system)
    blocks = list(map(window.with_stand_ins, window.blocks_of(system)))
    if method.name not in HOLDS:  # for a constant kernel, this is Tustin's rule
        blocks = [sampled(block, Ts, Method("foh")) for block in blocks]
        return window.closed(sampled(rest.with_delays_in_use(), Ts, method), blocks)
    whole = window.closed(rest, [_through_channels(block, Ts) for block in blocks])
    return sampled(whole, Ts, method)


def _through_channels(block: Realization, Ts: float) -> Realization:
    """A window whose undelayed term has a channel too, of a delay that counts as no sample."""
    (n, m), instant = block.B.shape, 0.1 * WHOLE_SAMPLE * Ts
    return block.replace(
        B=0 * block.B,
        F=np.hstack([block.B, block.F]),
        G=np.zeros((2 * m, n)),
        H=np.zeros((2 * m, 2 * m)),
        J=np.tile(block.J, (2, 1)),
        L=np.tile(block.L, 2),
        delays=np.append(np.full(m, instant), block.delays),
    )


def _without_fractions(
    system: Realization, Ts: float, method: Method
) -> tuple[Realization, Method]:
    """A model of integer order that stands in, and the method by which to sample that."""
    split, nyquist, how = retimed(system), np.pi / Ts, ""
    core, derivatives = explicit_form(split.core, "sampling")
    core = split.core if derivatives else core
    # A hold would turn a derivative into impulses, and an explicit step would leave it unstable.
    if not method.keeps_stability or (derivatives and method.name in HOLDS):
        how = f", by 'gbt' with alpha={_DAMPED}, because {method.name!r} does not suit it"
        method = Method("gbt", _DAMPED, thiran=method.thiran)
    exact, top, slack = _HELD if method.name in HOLDS else _SUBSTITUTED
    low = lowest_frequency(core, nyquist)
    plain = integer_order_fit(core, low, Reach(exact * nyquist, top * nyquist, slack))
    warn(
        f"a fractional model has no exact discrete equivalent, so a filter of {plain.n} states is "
        f"sampled in its place{how}; that is within {ACCURACY:.0%} of it from {low:.2g} rad/s on",
        UserWarning,
    )
    return split.around(plain), method


def _substitution(system: Realization, Ts: float, method: Method) -> Realization:
    opened, samples = system.delay_free_part(), system.delays / Ts
    matrices = opened.A, opened.B, opened.C, opened.D
    opened = Realization.of(
        *cont2discrete(matrices, method.warped or Ts, method.name, method.alpha)[:4], dt=Ts
    )
    if _are_whole(samples):
        tau = np.unique(np.round(system.tau / Ts))
        return system.with_delay_free_part(opened).replace(dt=Ts, delays=np.round(samples), tau=tau)
    return _closed(opened, samples, Ts, method, [])


def _are_whole(samples: Array) -> bool:
    return bool((np.abs(samples - np.round(samples)) <= WHOLE_SAMPLE).all())


def _held_loop(system: Realization, Ts: float, method: Method) -> Realization:
    """What a delay takes from the inputs is held like them, and stays exact.

    What it takes from the states is smooth, so a line through its samples leaves an error of the
    order Ts^2. A hold there would add half a sample to the delay of the loop.
    """
    if method.thiran == 0:
        system = system.replace(delays=Ts * nearest_whole(system.delays / Ts))
        system = with_channels_closed(system, system.delays == 0)
    split, (p, m) = dead_time(system), system.D.shape
    core = delayed(split.core, np.zeros(m), split.outputs)
    inner = np.flatnonzero(core.G.any(axis=1) | core.H.any(axis=1))
    opened = core.replace(J=0 * core.J).delay_free_part()
    opened = opened.with_outputs(np.eye(p + core.k)[np.append(np.arange(p), p + inner)])
    same, (channels, inputs) = np.eye(m + core.k), core.J.nonzero()
    taps = np.hstack([same[:, :m], same[:, m + channels] * core.J[channels, inputs]])
    sources, now = np.append(np.arange(m), inputs), np.zeros(len(opened.D))
    waits = split.inputs[sources] + np.append(np.zeros(m), core.delays[channels])
    outer = held(Unrolled(opened.with_inputs(taps), sources, waits, now), m, Ts, method.name)
    k, lines = len(inner), opened.with_inputs(same[:, m + inner])
    lines = held(Unrolled(lines, np.arange(k), np.zeros(k), now), k, Ts, "foh")
    both = outer.replace(J=np.pad(outer.J, ((0, 0), (0, k))))  # the two share their A and C
    both = both.replace(B=np.hstack([outer.B, lines.B]), D=np.hstack([outer.D, lines.D]))
    done = ["the signal in a loop's delay is taken to be linear between its samples"]
    return _closed(both, core.delays[inner] / Ts, Ts, method, done) if k else both


def _closed(
    opened: Realization, samples: Array, Ts: float, method: Method, done: list[str]
) -> Realization:
    """Close the last signals through delays. `done` lists what else has been approximated."""
    order, k = _THIRAN if method.thiran is None else method.thiran, len(samples)
    if parts := [f"{one:.6g}" for one in np.unique(samples) if not _are_whole(one)]:
        done = [*done, f"a delay of {' or '.join(parts)} samples gets Thiran's all-pass"]
    if method.thiran is None:
        warn(
            f"the sampled model is approximate: {', and '.join(done)}; pass thiran={order} to "
            "accept that, or thiran=0 to round the delays",
            UserWarning,
        )
    outputs = Realization.gain(np.eye(len(opened.D) - k))
    through = side_by_side([outputs, delay_lines(samples, order, Ts)])
    return close_last(cascade(opened, through), k).without_idle_channels().with_delays_in_use()


def bilinear(system: Realization) -> Realization:
    """A discrete system under z = (1 + s) / (1 - s); a continuous one as it is."""
    return _substituted(system, 1).replace(dt=0) if system.discrete else system


def from_bilinear(system: Realization, dt: float | None) -> Realization:
    """The inverse of `bilinear`, for a system that had this timebase."""
    return _substituted(system, -1).replace(dt=dt) if dt else system


def _substituted(system: Realization, sign: int) -> Realization:
    A, inverse = cayley(system.A, sign)
    B, C = np.sqrt(2) * inverse @ system.B, np.sqrt(2) * system.C @ inverse
    return system.replace(
        A=A, B=B, C=C, D=system.D - sign * system.C @ inverse @ system.B, origin=system.origin
    )
