"""Bode plots. python-control lays them out; the grid, the phase and the margins are made here."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import MultipleLocator
from numpy.typing import ArrayLike

from ..analysis.frequency.frequency_data import Curves, grids
from ..models.input.checks import System
from ..models.input.convert import is_model
from ..numerics.linalg.matrices import Array
from .figure import as_list, with_plain_names

_GUIDE: dict[str, Any] = {"color": "k", "linestyle": ":", "zorder": -20}


@dataclass(frozen=True)
class Units:
    """Those of the axes of a Bode plot."""

    decibels: bool
    degrees: bool
    hertz: bool

    @classmethod
    def of(cls, options: dict[str, Any]) -> Units:
        """Those that the options ask for, or python-control's defaults."""
        defaults = ct.config.defaults
        return cls(
            *(bool(options.get(key, defaults[f"freqplot.{key}"])) for key in ("dB", "deg", "Hz"))
        )

    @property
    def angle(self) -> float:
        """The units in a radian."""
        return 180 / np.pi if self.degrees else 1.0

    def gain(self, value: float) -> float:
        """A gain in these units."""
        return float(20 * np.log10(value)) if self.decibels else value

    def frequency(self, omega: float) -> float:
        """A frequency in these units."""
        return omega / (2 * np.pi) if self.hertz else omega


def draw_margins(
    axes: tuple[Any, Any],
    response: Any,
    phase: Array,
    margins: tuple[float, ...],
    units: Units,
    overlay: bool,
) -> None:
    """Mark the margins in the axes of the gain and of the phase, either of which may be None."""
    (top, bottom), (gm, pm, wpc, wgc) = axes, margins
    shown = [one for one in axes if one is not None]
    if top:
        top.axhline(units.gain(1), **_GUIDE)
    for omega in (wpc, wgc):
        for one in shown if 0 < omega < np.inf else ():
            one.axvline(units.frequency(omega), **_GUIDE)
    if top and 0 < wpc < np.inf:
        top.plot([units.frequency(wpc)] * 2, [units.gain(1), units.gain(1 / gm)], "k", zorder=-10)
    if bottom:
        _draw_phase_margin(bottom, response.omega, phase, pm, wgc, units)
    texts = _texts(margins, units)
    for one, text in zip(axes, texts, strict=True):
        if one and overlay:
            one.text(
                0.03, 0.05 + 0.08 * len(one.texts), text, transform=one.transAxes, fontsize="small"
            )
    if not overlay:
        lines = [shown[0].get_title(), f"{response.sysname}: {', '.join(texts)}"]
        shown[0].set_title("\n".join(lines).strip())


def _draw_phase_margin(
    axes: Any, omega: Array, phase: Array, pm: float, wgc: float, units: Units
) -> None:
    """It is measured from the odd multiple of 180 degrees that is nearest to the curve."""
    level = -np.pi
    if 0 < wgc < np.inf:
        level += (
            2
            * np.pi
            * np.round((np.interp(wgc, omega, phase) - np.radians(pm) + np.pi) / (2 * np.pi))
        )
        axes.plot(
            [units.frequency(wgc)] * 2, (level + np.radians([0, pm])) * units.angle, "k", zorder=-10
        )
    axes.axhline(level * units.angle, **_GUIDE)
    # A delay's phase falls without end, and would leave the margin too small to see.
    floor = (level - 2 * np.pi) * units.angle
    if axes.get_ylim()[0] < floor:
        axes.set_ylim(floor, max(phase.max(), level) * units.angle + units.angle / 2)


def _texts(margins: tuple[float, ...], units: Units) -> tuple[str, str]:
    gm, pm, wpc, wgc = margins

    def at(omega: float) -> str:
        unit = "Hz" if units.hertz else "rad/s"
        return "" if np.isnan(omega) else f" (at {units.frequency(omega):.3g} {unit})"

    phase = f"{np.radians(pm) * units.angle:.2f} {'deg' if units.degrees else 'rad'}"
    gain = (
        f"{units.gain(gm):.2f} dB" if units.decibels else f"{gm:.2f}" if gm >= 0.1 else f"{gm:.2g}"
    )
    return f"Gm = {gain}{at(wpc)}", f"Pm = {phase}{at(wgc)}"


def bode_plot(
    data: System | ct.FrequencyResponseData | Sequence[System | ct.FrequencyResponseData],
    omega: ArrayLike | None = None,
    *fmt: Any,
    omega_limits: ArrayLike | None = None,
    omega_num: int | None = None,
    display_margins: bool | str | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Plot gain and phase against frequency, with the arguments of `control.bode_plot`.

    The default grid covers the poles, zeros, delays and crossovers. The phase is continuous from
    low frequency through any delay, however coarse the grid is.

    Parameters
    ----------
    data : system, FrequencyResponseData, or a list of them
        What to plot. Frequency data is drawn as python-control draws it.
    omega, omega_limits, omega_num : optional
        The frequencies in rad/s, their range, or their number.
    *fmt
        Matplotlib's format of the lines.
    display_margins : bool or 'overlay', optional
        Mark the margins of `margin`, and give their values in the title or in the axes.
    **kwargs
        All other options of `control.bode_plot`, such as `dB`, `Hz`, `label` and `ax`.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> L = 40 * mor.exp(-0.5 * mor.s) / (10 * mor.s + 1)
    >>> mor.bode_plot(L, display_margins=True).axes[0, 0].get_title().partition(": ")[2]
    'Gm = 0.80 (at 3.2 rad/s), Pm = -23.12 deg (at 4 rad/s)'
    """
    items, units = as_list(data), Units.of(kwargs)
    display_margins = kwargs.pop("margins", display_margins)
    curves = {i: Curves(item) for i, item in enumerate(items) if is_model(item)}
    if not curves:
        plot = ct.bode_plot(
            data,
            omega,
            *fmt,
            omega_limits=omega_limits,
            omega_num=omega_num,
            display_margins=display_margins,
            **kwargs,
        )
        return with_plain_names(plot, items) if isinstance(plot, ct.ControlPlot) else plot
    if display_margins and not all(item.issiso() for item in items):
        raise ct.ControlMIMONotImplemented("margins need a SISO loop; index it, as in sys[0, 0]")
    points = dict(
        zip(
            curves,
            grids(list(curves.values()), omega, omega_limits, omega_num, units.hertz),
            strict=True,
        )
    )
    responses = [curves[i].data(points[i]) if i in curves else item for i, item in enumerate(items)]
    phases = {i: _phases(one, responses[i], units, kwargs) for i, one in curves.items()}
    if (legacy := kwargs.pop("plot", None)) is not False:
        plot = ct.bode_plot(
            responses, None, *fmt, **({"grid": False} if display_margins else {}) | kwargs
        )
        with plt.rc_context(kwargs.get("rcParams") or ct.rcParams):
            _correct(plot, responses, phases, units, kwargs)
            for i, response in enumerate(responses) if display_margins else ():
                margins = curves[i].margins if i in curves else ct.margin(response)
                phase = (
                    phases[i][0, 0] if i in curves else np.unwrap(np.angle(response.frdata[0, 0]))
                )
                draw_margins(
                    _siso_axes(plot, kwargs),
                    response,
                    phase,
                    margins,
                    units,
                    display_margins == "overlay",
                )
            _set_phase_ticks(plot, units, kwargs)
        with_plain_names(plot, items)
    return plot if legacy is None else _numbers(responses, phases)


def _phases(
    curves: Curves, response: ct.FrequencyResponseData, units: Units, options: dict[str, Any]
) -> Array:
    """In radians, as an array (outputs, inputs, frequencies)."""
    wrap = options.get("wrap_phase", ct.config.defaults["freqplot.wrap_phase"])
    if wrap is True:
        return np.angle(response.frdata)
    phases = curves.phases(response.omega, response.frdata.transpose(2, 0, 1)).transpose(1, 2, 0)
    if (start := options.get("initial_phase")) is not None:
        phases = phases - 2 * np.pi * np.round(
            (phases[..., :1] - start / units.angle) / (2 * np.pi)
        )
    if wrap is not False and wrap is not None:
        phases = phases + 2 * np.pi * np.maximum(
            np.ceil((wrap / units.angle - phases) / (2 * np.pi)), 0
        )
    return phases


def _shown(options: dict[str, Any]) -> tuple[bool, bool]:
    return bool(options.get("plot_magnitude", True)), options.get("plot_phase") in (None, True)


def _correct(
    plot: ct.ControlPlot,
    responses: list[Any],
    phases: dict[int, Array],
    units: Units,
    options: dict[str, Any],
) -> None:
    """Give the lines of the phase their true values. Each axes has its lines in the order drawn."""
    with_gain, with_phase = _shown(options)
    lines = {cell: list(plot.lines[cell]) for cell in np.ndindex(plot.lines.shape)}
    for index, response in enumerate(responses) if with_phase else ():
        for i, j in np.ndindex(response.noutputs, response.ninputs):
            row = 0 if options.get("overlay_outputs") else i
            cell = (row * 2 + 1 if with_gain else row), 0 if options.get("overlay_inputs") else j
            if (line := lines[cell].pop(0)) and index in phases:
                line.set_ydata(phases[index][i, j] * units.angle)
    for axes in _phase_axes(plot, options):
        axes.relim()
    for axes in _phase_axes(plot, options):
        axes.autoscale(axis="y")


def _phase_axes(plot: ct.ControlPlot, options: dict[str, Any]) -> list[Any]:
    with_gain, with_phase = _shown(options)
    return list(plot.axes[int(with_gain) :: 1 + with_gain].flat) if with_phase else []


def _set_phase_ticks(plot: ct.ControlPlot, units: Units, options: dict[str, Any]) -> None:
    for axes in _phase_axes(plot, options):
        steps = np.ptp(axes.get_ylim()) / units.angle / (np.pi / 4) / max(12 / len(plot.axes), 3)
        axes.yaxis.set_major_locator(MultipleLocator(_tick(steps) * np.pi / 4 * units.angle))
        axes.set_yticks([], minor=True)


def _tick(steps: float) -> float:
    """A spacing of at least so many eighths of a turn that gives round numbers of turns."""
    turns = np.outer(10.0 ** np.arange(15), [1, 2, 5]).ravel()
    return float(next((one for one in [1, 2, 4, *(8 * turns)] if one >= steps), steps))


def _siso_axes(plot: ct.ControlPlot, options: dict[str, Any]) -> tuple[Any, Any]:
    with_gain, with_phase = _shown(options)
    return plot.axes[0, 0] if with_gain else None, plot.axes[-1, 0] if with_phase else None


def _numbers(responses: list[Any], phases: dict[int, Array]) -> Any:
    """Gain, phase and frequency, as `control.matlab.bode` returns them."""
    found = [
        (
            one.magnitude,
            phases.get(i, np.unwrap(np.angle(one.frdata))).reshape(one.magnitude.shape),
            one.omega,
        )
        for i, one in enumerate(responses)
    ]
    return found[0] if len(found) == 1 else tuple(map(list, zip(*found, strict=True)))
