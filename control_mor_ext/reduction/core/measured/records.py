"""A record of one input and one output in time, and the exact response of lags to that input."""

from dataclasses import dataclass

import control as ct
import numpy as np
import scipy.linalg as la

from ....numerics.linalg.matrices import Array

_FEWEST_TIMES = 6
# Below this product of a pole and a time, the series replaces a quotient that would cancel.
_SERIES = 1e-3


@dataclass(frozen=True)
class Record:
    """Before the first time, the plant has been at rest with the input `resting`.

    An input that mostly stands still is `held` between samples. Any other is interpolated.
    """

    times: Array
    inputs: Array
    outputs: Array
    resting: float
    held: bool

    @classmethod
    def of(cls, data: ct.TimeResponseData) -> "Record":
        """That of python-control's object."""
        t = np.asarray(data.t, float)
        if data.u is None:
            raise ValueError(
                "the record has no input; pass it as in ct.TimeResponseData(t, y, inputs=u)"
            )
        u, y = (np.asarray(signal, float).ravel() for signal in (data.u, data.y))
        if not len(u) == len(y) == len(t):
            raise ValueError(
                "a process model needs a record of one input and one output, in one trace"
            )
        if (bad := ~np.isfinite([t, u, y]).all(axis=0)).any():
            raise ValueError(
                f"the record contains NaN or infinity, first in sample {bad.argmax()}; remove those"
            )
        if len(np.unique(t)) < _FEWEST_TIMES:
            raise ValueError(
                f"too few samples: there are {len(np.unique(t))}, and a fit needs {_FEWEST_TIMES}"
            )
        order = np.argsort(t, kind="stable")
        t, u, y = t[order], u[order], y[order]
        # A simulated step response starts just after its step.
        resting = 0.0 if list(data.trace_types or []) == ["step"] else float(u[0])
        if (u[:-1] == resting).all():
            raise ValueError(
                "the input never moves, so the record says nothing of the plant; if it starts at "
                "a step, put a sample from before the step in front"
            )
        return cls(t, u, y, resting, bool(np.mean(np.diff(u) == 0) >= 0.5))

    @property
    def duration(self) -> float:
        """The time from the first move of the input to the end."""
        return float(
            self.times[-1] - self.times[max(int(np.argmax(self.inputs != self.resting)) - 1, 0)]
        )

    def inputs_at(self, times: Array) -> Array:
        """The input's departure from rest."""
        return self._pieces(times)[1]

    def _pieces(self, times: Array) -> tuple[Array, Array, Array]:
        """For each time: the sample before it, the departure, and the slope since that sample."""
        last, steps = np.searchsorted(self.times, times, "right") - 1, np.diff(self.times)
        slopes = np.diff(self.inputs) / np.where(steps > 0, steps, np.inf) * (not self.held)
        slopes = np.append(slopes, 0)[last]
        moved = self.inputs[last] - self.resting + slopes * (times - self.times[last])
        return last, np.where(last < 0, 0, moved), slopes

    def through_pole(self, pole: complex, delay: float) -> Array:
        """The response of exp(-delay s) / (s - pole) at the record's times."""
        _, moved, slopes = self._pieces(self.times)
        decay, gained = _advance(pole, np.diff(self.times), moved[:-1], slopes[:-1])
        bands = np.array([np.ones(len(moved)), np.append(-decay, 0)])
        states = la.solve_banded((1, 0), bands, np.append(0, gained), check_finite=False)
        last = self._pieces(self.times - delay)[0]
        since = np.where(last < 0, 0, self.times - delay - self.times[last])
        decay, gained = _advance(pole, since, moved[last], slopes[last])
        return np.where(last < 0, 0, decay * states[last] + gained)


def _advance(pole: complex, times: Array, levels: Array, slopes: Array) -> tuple[Array, Array]:
    """Over each time, the factor on the state and what a level and a slope add to it."""
    x = pole * times
    safe = np.where(short := np.abs(x) < _SERIES, 1, x)
    second = np.where(short, 1 / 2 + x / 6 + x**2 / 24, (np.expm1(safe) - safe) / safe**2)
    first = np.where(short, 1 + x * second, np.expm1(safe) / safe)
    return np.exp(x), times * (levels * first + slopes * times * second)
