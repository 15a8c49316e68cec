"""A record of inputs and outputs in time, and the exact response of lags to those inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import control as ct
import numpy as np
import scipy.linalg as la
from scipy.signal import correlate

from ...numerics.linalg.matrices import Array

_FEWEST_TIMES = 6
# Below this product of a pole and a time, the series replaces a quotient that would cancel.
_SERIES = 1e-3
# Two poles are kept this fraction apart, so that they have partial fractions.
_APART = 1e-5
# A sample within this fraction of a step before a jump shows its top.
_AT_JUMP = 1e-3
# A clear move of an input is this fraction of its range. It repeats from this correlation on.
_CLEAR, _REPEATS = 0.2, 0.9
# Inputs move together if a mix of them moves by less than the first fraction. Below the second,
# what parts them may be only noise or the rounding of the file.
_TOGETHER, _NEARLY_TOGETHER = 1e-6, 0.02


@dataclass(frozen=True, eq=False)
class Record:
    """`inputs` and `outputs` have a row for each signal. The times start at zero, or `start`.

    The inputs are `held` between samples, or else interpolated. A record that python-control has
    `simulated` starts from zero input. With a `pulse`, its one input is a unit impulse.
    """

    times: Array
    inputs: Array
    outputs: Array
    held: bool
    start: float = 0.0
    simulated: bool = False
    pulse: bool = False

    @classmethod
    def traces(cls, data: ct.TimeResponseData) -> list["Record"]:
        """The one record of python-control's object; of its step responses, one for each input."""
        if data.u is None:
            raise ValueError(
                "the record has no input; pass it as in ct.TimeResponseData(t, y, inputs=u)"
            )
        kinds = set(data.trace_types or [])
        t, (u, y) = _seconds(data.t), (np.asarray(signal, float) for signal in (data.u, data.y))
        u, y = (signal.reshape(len(np.atleast_2d(signal)), -1, len(t)) for signal in (u, y))
        if (count := y.shape[1]) > 1 and not (kinds <= {"step", "impulse"} and kinds):
            raise ValueError(f"a process model needs a record of one trace, not {count}")
        inputs = [u[j : j + 1, j] for j in range(count)] if count > 1 else [u[:, 0]]
        simulated = data.x is not None and not np.any(data.x[..., 0])
        simulated |= bool(kinds) and (data.x is None or kinds == {"impulse"})
        return [
            cls._checked(t, one, y[:, j], simulated, kinds == {"impulse"})
            for j, one in enumerate(inputs)
        ]

    @classmethod
    def _checked(cls, t: Array, u: Array, y: Array, simulated: bool, impulse: bool) -> "Record":
        if (bad := ~np.isfinite([t, *u, *y]).all(axis=0)).any():
            raise ValueError(
                f"the record contains NaN or infinity, first in sample {bad.argmax()}; remove those"
            )
        if (back := np.diff(t) < 0).any():
            raise ValueError(
                f"the times of the record go back, first in sample {back.argmax() + 1}; sort the "
                "rows, or fit each run by itself"
            )
        if len(np.unique(t)) < _FEWEST_TIMES:
            raise ValueError(
                f"too few samples: there are {len(np.unique(t))}, and a fit needs {_FEWEST_TIMES}"
            )
        # A continuous impulse leaves no trace in the input. A discrete one lasts one sample.
        if not (pulse := impulse and not u.any()):
            _require_moves(np.pad(u[:, :-1], ((0, 0), (int(simulated), 0))))
        held = bool(np.mean(np.diff(u) == 0) >= 0.5) and (impulse or not simulated)
        return cls(t - t[0], u, y, held, float(t[0]), simulated, pulse)

    @cached_property
    def step(self) -> float:
        """The usual time between two samples."""
        return float(np.median(np.diff(np.unique(self.times))))

    @cached_property
    def moves(self) -> Array:
        """The departures of the inputs from their first values."""
        return np.asarray(self.inputs - self.inputs[:, :1])

    @cached_property
    def hardly_apart(self) -> str:
        """The inputs that move nearly together."""
        before = np.pad(self.inputs, ((0, 0), (int(self.simulated), 0)))
        return _moving_together(before - before[:, :1], _NEARLY_TOGETHER)

    @cached_property
    def first_moves(self) -> Array:
        """For each input, the sample at which it first moves by more than noise would."""
        sizes = np.abs(self.moves)
        return np.asarray((sizes > _CLEAR * sizes.max(axis=1, keepdims=True)).argmax(axis=1))

    @cached_property
    def swings(self) -> list[int]:
        """For each input, how often it goes from its low values to its high ones, or back."""
        centred = [u - (u.max() + u.min()) / 2 for u in self.inputs]
        return [int(np.diff(u[np.abs(u) > _CLEAR * np.ptp(u)] > 0).sum()) for u in centred]

    def repetition(self, j: int) -> float | None:
        """The time after which an input repeats, perhaps with the other sign; None if never."""
        count = len(self.times)
        u = self.inputs_at(np.linspace(0, self.times[-1], count))[j]
        u = u - (u.max() + u.min()) / 2
        sums = np.cumsum(u**2)
        energies = np.sqrt(sums[::-1] * (sums[-1] - sums + u**2))[: count // 2]
        alike = np.abs(correlate(u, u)[count - 1 :][: count // 2]) > _REPEATS * energies
        again = np.flatnonzero(alike[1:] & ~alike[:-1]) + 1
        if self.swings[j] < 3 or len(again) == 0:
            return None
        shift = again[0] + (np.append(alike[again[0] :], False).argmin() - 1) / 2
        return float(self.times[-1] * shift / (count - 1))

    @cached_property
    def _slopes(self) -> Array:
        steps = np.diff(self.times)
        slopes = np.diff(self.inputs) / np.where(steps > 0, steps, np.inf) * (not self.held)
        return np.pad(slopes, ((0, 0), (0, 1)))

    def inputs_at(self, times: Array) -> Array:
        """The inputs between their samples."""
        last = np.searchsorted(self.times, times, "right") - 1
        return np.asarray(self.inputs[:, last] + self._slopes[:, last] * (times - self.times[last]))

    def through_pole(self, j: int, pole: complex, delay: float) -> Array:
        """The response of exp(-delay s) / (s - pole) to the moves of an input."""
        moved, slopes = self.moves[j], self._slopes[j]
        decay, gained = _advance(pole, np.diff(self.times), moved[:-1], slopes[:-1])
        bands = np.array([np.ones(len(moved)), np.append(-decay, 0)])
        states = la.solve_banded((1, 0), bands, np.append(0, gained), check_finite=False)
        last = np.searchsorted(self.times, self.times - delay, "right") - 1
        since = np.where(last < 0, 0, self.times - delay - self.times[last])
        decay, gained = _advance(pole, since, moved[last], slopes[last])
        return np.where(last < 0, 0, decay * states[last] + gained)


@dataclass(frozen=True)
class Path:
    """exp(-dead_time s) / (1 + c1 s + c2 s^2) for the `coefficients` c, and over s if asked.

    One without poles stands for an input that has no effect.
    """

    dead_time: float
    coefficients: tuple[float, ...]
    integrating: bool

    @cached_property
    def poles(self) -> Array:
        """At most two, which differ."""
        poles = np.append(np.roots([*self.coefficients[::-1], 1]), [0] * self.integrating)
        if len(poles) == 2 and abs(poles[0] - poles[1]) < _APART * abs(poles[0]):
            return np.asarray(poles.real.mean() * (1 + _APART * np.array([-0.5, 0.5])))
        return poles

    def _by_fractions(self, through: Callable[[complex], Array]) -> Array:
        first, poles = through(self.poles[0]), self.poles
        if len(poles) == 2:
            second = through(poles[1]) if poles[0].imag == 0 else first.conj()
            first = (first - second) / (poles[0] - poles[1])
        return np.asarray(first.real / (1, *self.coefficients)[-1])

    def to_moves(self, record: Record, j: int) -> Array:
        """Its response to the moves of an input, or to the pulse."""
        if not record.pulse:
            return self._by_fractions(lambda pole: record.through_pole(j, pole, self.dead_time))
        since = record.times - self.dead_time
        begun = since >= -_AT_JUMP * record.step
        return self._by_fractions(lambda pole: np.exp(pole * np.maximum(since, 0)) * begun)

    def to_step(self, times: Array) -> Array:
        """Its response to a unit step at time zero."""
        since = np.maximum(times - self.dead_time, 0)
        return self._by_fractions(lambda p: np.expm1(p * since) / p if p else since)

    def free(self, times: Array) -> Array:
        """Its motions from an output of one and from a slope of one, and an integrator's drift."""
        if len(poles := self.poles) < 2:
            motions = np.exp(poles.real[:, None] * times)
        else:
            slope = self._by_fractions(lambda pole: np.exp(pole * times)) * self.coefficients[-1]
            motions = np.array([(np.exp(poles[0] * times) - poles[0] * slope).real, slope])
        return np.vstack([motions, times]) if self.integrating else motions


def _seconds(times: Array) -> Array:
    if (times := np.asarray(times)).dtype.kind in "mM":
        return np.asarray((times - times[0]) / np.timedelta64(1, "s"))
    return times.astype(float)


def _require_moves(inputs: Array) -> None:
    moves = inputs - inputs[:, :1]
    if (still := ~moves.any(axis=1)).any():
        name = "the input" if len(inputs) == 1 else f"input {still.argmax()}"
        raise ValueError(
            f"{name} never moves, so the record says nothing of its effect; if it starts at a "
            "step, put a sample from before the step in front"
        )
    if which := _moving_together(moves, _TOGETHER):
        raise ValueError(
            f"the inputs {which} always move together, so the record cannot tell their effects "
            "apart; move them one at a time, or pass only one of them"
        )


def _moving_together(moves: Array, fraction: float) -> str:
    """The numbers of the inputs of which a mix moves by less than a fraction, if there are such."""
    if len(moves) < 2:
        return ""
    mixes, sizes, _ = np.linalg.svd(moves / np.linalg.norm(moves, axis=1, keepdims=True), False)
    shares = np.abs(mixes[:, -1]) * (sizes[-1] < fraction)
    return " and ".join(map(str, np.flatnonzero(shares > fraction**0.5)))


def _advance(pole: complex, times: Array, levels: Array, slopes: Array) -> tuple[Array, Array]:
    """Over each time, the factor on the state and what a level and a slope add to it."""
    change = np.expm1(x := pole * times)
    gained = levels * (change / pole if pole else times)
    if slopes.any():
        safe = np.where(short := np.abs(x) < _SERIES, 1, x)
        second = np.where(short, 1 / 2 + x / 6 + x**2 / 24, (change - safe) / safe**2)
        gained = gained + slopes * times**2 * second
    return change + 1, gained
