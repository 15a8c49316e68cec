"""From continuous to discrete time.

Behind a hold the samples are exact, also with parts of a sample as dead time. The hold turns an
input sample into a pulse: a box, a triangle or an impulse. Each is a finite difference of steps or
of ramps, and so is the state that it leaves. Time is counted in samples there.
"""

from functools import cache

import numpy as np
import scipy.linalg as la
from scipy.signal import cont2discrete

from ...errors import StructureError
from ...numerics.linalg.matrices import Array
from ...numerics.linalg.spectrum import cayley
from ..base.dead_time import delayed
from ..base.form import WHOLE_SAMPLE, Realization
from ..rational.approximation import proper_form
from ..standard.scaling import input_units, scaling_of
from ..standard.simplify import without_fast_modes
from .retiming import Unrolled, unrolled

# For each hold: how often an impulse is integrated, and the weight of that at each start time.
_PULSES = {"impulse": (0, {0: 1}), "zoh": (1, {0: 1, 1: -1}), "foh": (2, {-1: 1, 0: -2, 1: 1})}
HOLDS = "zoh", "foh", "impulse"
SUBSTITUTIONS = "tustin", "bilinear", "gbt", "euler", "forward_diff", "backward_diff"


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


def sampled(
    system: Realization, Ts: float, method: str, alpha: float | None, warped: float
) -> Realization:
    """The discrete system, where `method` has an exact meaning for it."""
    if system.fractional:
        raise StructureError(
            "a fractional model has no finite discrete equivalent; sample a rational "
            "approximation instead: sys.to_ss(band=(low, high)).sample(Ts)"
        )
    system = without_fast_modes(proper_form(system, "sampling").replace(alpha=None), Ts)
    if method in HOLDS:
        return _sampled_with_hold(system, Ts, method)
    delay_free = system.delay_free_part()
    matrices = cont2discrete(
        (delay_free.A, delay_free.B, delay_free.C, delay_free.D), warped, method, alpha
    )[:4]
    delays, tau = _whole_samples(system.delays, Ts), np.unique(np.round(system.tau / Ts))
    return system.with_delay_free_part(Realization.of(*matrices)).replace(
        dt=Ts, delays=delays, tau=tau, rate=0.0
    )


def _whole_samples(delays: Array, Ts: float) -> Array:
    if (np.abs(delays / Ts - np.round(delays / Ts)) > WHOLE_SAMPLE).any():
        raise StructureError(
            f"the delays {np.unique(delays)} are not whole multiples of Ts = {Ts:g}, which this "
            "method needs; choose another Ts, or sample sys.to_ss(order)"
        )
    return np.round(delays / Ts)


def _sampled_with_hold(system: Realization, Ts: float, method: str) -> Realization:
    if (paths := unrolled(system.replace(rate=0.0))) is None:
        raise StructureError(
            f"method {method!r} has no exact equivalent for a delay inside a loop of the model; "
            "use method='tustin' with Ts dividing the delays, or sample sys.to_ss(order)"
        )
    return held(paths, system.D.shape[1], Ts, method)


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
