"""The gain and the phase margin, marked in a Bode plot."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ..numerics.linalg.matrices import Array

_GUIDE: dict[str, Any] = {"color": "k", "linestyle": ":", "zorder": -20}


@dataclass(frozen=True)
class Units:
    """Those of the axes of a Bode plot."""

    decibels: bool
    degrees: bool
    hertz: bool

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Units":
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
