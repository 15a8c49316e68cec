"""Frequency responses for plots: the default grid, and a phase that is continuous."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from ...models.input import checks
from ...models.input.convert import realize
from ...models.structured import signal_labels
from ...numerics.linalg.matrices import Array, gains
from ...realization.base.dead_time import dead_time
from ...realization.base.form import Realization
from ...realization.frequency.evaluation import response
from ...realization.frequency.sweeps import frequency_grid, refine
from ...realization.transform.arithmetic import entries
from .frequency_scan import Scan, swept_form
from .margins import least_margins

# So many periods of a delay's ripple are drawn, and so many are followed for the phase.
_DRAWN_RIPPLES, _FOLLOWED_RIPPLES = 2000, 10_000
# Zeros this far beyond all poles are rounding, and set no range.
_FARTHEST_ZERO = 1e7
# Below this fraction of its peak, a large model's surrogate has too few digits.
_FAINT = 1e-6
# python-control's splines fail on frequencies that are closer than this fraction.
_APART = 1e-9
# A step of the phase this large, in radians, is the jump at a pole or a zero on the axis.
_JUMP = 3.0


class Curves:
    """The frequency response of one system."""

    def __init__(self, sys: Any) -> None:
        self.sys, self.system = sys, realize(sys)
        self.scan = Scan(swept_form(self.system))

    @cached_property
    def margins(self) -> tuple[float, float, float, float]:
        """Those of `margin`."""
        gm, pm, _, wpc, wgc, _ = least_margins(self.scan)
        return gm, pm, wpc, wgc

    @cached_property
    def rates(self) -> Array:
        """The frequencies that a plot must show: of poles, zeros, delays and crossovers."""
        system = self.scan.system
        core = dead_time(system).core
        poles = np.append(np.abs(Scan(core).pole_break_points), 1 / (system.delays * system.period))
        zeros = np.abs(Scan(core).break_points)
        if poles.size:
            zeros = zeros[
                (zeros < _FARTHEST_ZERO * poles.max()) & (zeros > poles.min() / _FARTHEST_ZERO)
            ]
        rates = np.concatenate([poles, zeros, self.margins[2:] if self.sys.issiso() else []])
        if not self.system.affordable:  # its fastest poles lie far down the slope
            gain = gains(self.scan(10 * np.nan_to_num(rates, posinf=0) + 1e-300))
            rates = rates[gain >= _FAINT * np.median(np.sort(gain)[-3:])]
        return np.minimum(rates[np.isfinite(rates) & (rates > 0)], system.nyquist)

    @property
    def past_crossover(self) -> float:
        """Where the delays have added a turn and a half to the phase at the gain crossover."""
        crossover = np.nan_to_num(self.margins[3]) if self.sys.issiso() else 0
        return crossover + 3 * np.pi / self.scan.longest if self.scan.longest else np.inf

    def values(self, omega: Array) -> Array:
        """The response, stacked along the first axis."""
        values = self.scan(omega)
        if self.system.sparse and not self.system.affordable:
            faint = gains(values) < _FAINT / 1e3 * np.median(gains(self.scan(self.rates)))
            values[faint] = response(self.system, omega[faint])
        return values

    def data(self, omega: Array) -> ct.FrequencyResponseData:
        """The response as python-control holds it."""
        values = self.values(omega).transpose(1, 2, 0)
        names = signal_labels(self.sys) | {"sysname": self.sys.name, "plot_type": "bode"}
        return ct.FrequencyResponseData(
            values, omega, dt=self.system.dt, return_magphase=True, **names
        )

    def grid(self, low: float, high: float, count: int | None) -> Array:
        """So many frequencies; by default more, which resolve the resonances and the ripple."""
        system = self.scan.system
        omega = np.geomspace(low, high, count or ct.config.defaults["freqplot.number_of_samples"])
        # A zero at the Nyquist frequency has no logarithm.
        omega = np.unique(np.minimum(omega, 0.9999 * system.nyquist))
        if count or len(omega) < 2:
            return omega
        ripples = min(int(omega[-1] * self.scan.longest / (2 * np.pi)) + 1, _DRAWN_RIPPLES)
        own = frequency_grid(system, (omega[0], omega[-1]), 1, ripples, self.scan.break_points)
        omega = np.union1d(
            omega, np.append(own, self.rates[(self.rates > omega[0]) & (self.rates < omega[-1])])
        )
        omega = omega[np.isfinite(gains(self.scan(omega)))]
        omega = refine(lambda w: np.abs(self.scan(w)), omega, budget=1000)[0]
        return omega[np.append(True, np.diff(np.log(omega)) > _APART)]

    def phases(self, omega: Array, values: Array) -> Array:
        """The phase of `values`, in radians, on the branch that starts at low frequency."""
        guides = np.zeros(values.shape)
        for i, j in np.ndindex(values.shape[1:]):
            guides[:, i, j] = _rough_phase(entries(self.scan.system, [i], [j]), omega)
        return np.angle(values) + 2 * np.pi * np.round((guides - np.angle(values)) / (2 * np.pi))


def _rough_phase(entry: Realization, omega: Array) -> Array:
    """As in python-control, it starts between -360 and 0 degrees."""
    split, top = dead_time(entry), float(omega.max(initial=0)) or 1.0
    scan, delay = Scan(split.core), (split.inputs[0] + split.outputs[0]) * entry.period
    ripples = min(int(top * scan.longest / (2 * np.pi)) + 2, _FOLLOWED_RIPPLES)
    end = min(top, 2 * np.pi * ripples / scan.longest) if scan.longest else top
    grid = np.append(
        frequency_grid(split.core, (0, end), 20, ripples, scan.break_points), omega[omega < end]
    )
    grid, values = refine(scan, np.unique(grid[grid > 0]), lambda peak: 0.0, 4000, 0.2)
    if len(grid) < 2:
        return 0 * omega
    steps, gain = (
        np.angle(np.exp(1j * np.diff(angles := np.angle(values.ravel())))),
        np.abs(values.ravel()),
    )
    rising = np.append(True, np.diff(gain) > 0)[:-1]
    steps = np.where(np.abs(steps) > _JUMP, np.where(rising, -1, 1) * np.abs(steps), steps)
    first = angles[0] - delay * grid[0]
    phase = np.cumsum(np.append(angles[0] - 2 * np.pi * (first > 0), steps))
    slope = (phase[-1] - np.interp(grid[-1] / 2, grid, phase)) / (grid[-1] / 2)
    return np.interp(omega, grid, phase) + slope * np.maximum(omega - grid[-1], 0) - delay * omega


def grids(
    curves: Sequence[Curves], omega: Any, limits: Any, count: Any, hertz: bool = False
) -> list[Array]:
    """The frequencies for each system, from python-control's three arguments for them."""
    if limits is None and isinstance(omega, list | tuple) and len(omega) == 2:
        omega, limits = None, omega
    if omega is not None:
        if (omega := np.sort(checks.real_array("omega", omega).ravel())).min(initial=0) < 0:
            raise ValueError("omega must not be negative")
        return [omega] * len(curves)
    low, high = (
        default_range(curves, 2 * np.pi if hertz else 1) if limits is None else _checked(limits)
    )
    return [
        one.grid(low, high, None if count is None else checks.count("omega_num", count))
        for one in curves
    ]


def _checked(limits: Any) -> tuple[float, float]:
    edges = checks.real_array("omega_limits", limits).ravel()
    if len(edges) != 2 or not 0 < edges[0] < edges[1]:
        raise ValueError(f"omega_limits must be (low, high) with 0 < low < high, not {limits}")
    return float(edges[0]), float(edges[1])


def default_range(curves: Sequence[Curves], unit: float = 1) -> tuple[float, float]:
    """Whole decades, about one beyond all that there is to see."""
    logs = np.log10(np.concatenate([[], *(one.rates for one in curves)]) / unit)
    logs = (
        logs
        if logs.size
        else np.array([-np.log10(max((one.system.period for one in curves), default=1))])
    )
    beyond = ct.config.defaults["freqplot.feature_periphery_decades"]
    return unit * 10 ** np.rint(logs.min() - beyond), unit * 10 ** np.rint(logs.max() + beyond)


def frequency_response(self: Any, omega: Any = None, squeeze: bool | None = None) -> Any:
    """As in python-control. The default grid covers the crossovers, and follows the delays."""
    omega = grids([Curves(self)], None, None, None)[0] if omega is None else omega
    return ct.StateSpace.frequency_response(self, omega, squeeze)
