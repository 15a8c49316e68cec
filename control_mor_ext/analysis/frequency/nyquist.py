"""The Nyquist curve, and how often it circles -1."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...errors import UnsupportedError, warn
from ...models.input import checks
from ...models.input.checks import System
from ...models.input.convert import is_model
from ...numerics.linalg.matrices import Array
from ...numerics.linalg.spectrum import BOUNDARY
from ...realization.base.derivatives import AdvancedError
from ...realization.base.form import Realization
from ...realization.frequency.evaluation import evaluate
from ...realization.frequency.sweeps import natural_band, refine
from ...realization.hidden.cancellation import expansions, limit_at_dc
from ...realization.poles.stability import has_unstable_chains
from ...realization.transform.arithmetic import loop
from .frequency_data import Curves, grids
from .frequency_scan import Scan
from .margins import siso_loop

_MOST_TURNS, _ARC_POINTS = 100_000, 100
# An arc round a pole is so small that the gain on it is above this. It then hides no other root.
_ON_THE_ARC = 100.0
# A curve that comes this near to -1 passes through it.
_THROUGH = 1e-9
_UNUSED = "indent_points", "encirclement_threshold", "warn_nyquist", "_check_kwargs"


def nyquist_response(
    sysdata: System | ct.FrequencyResponseData | Sequence[System],
    omega: ArrayLike | None = None,
    omega_limits: ArrayLike | None = None,
    omega_num: int | None = None,
    return_contour: bool = False,
    warn_encirclements: bool = True,
    *,
    indent_direction: str = "right",
    indent_radius: float | None = None,
    **kwargs: Any,
) -> Any:
    """The Nyquist curve of a SISO loop, and its number of clockwise turns round -1.

    The contour follows every turn of a delay, and goes round the poles on the stability boundary.
    The closed loop has as many unstable roots as the open one, plus `count`.

    Parameters
    ----------
    sysdata : system or list of systems
        The loop transfer function. Frequency data is passed to `control.nyquist_response`.
    omega, omega_limits, omega_num : optional
        The frequencies of the curve, as in python-control. They do not change the count.
    return_contour : bool, optional
        As in python-control.
    warn_encirclements : bool, optional
        Warn if the curve passes through -1, or circles it without end, for a count of inf.
    indent_direction : {'right', 'left'}, optional
        The side on which poles on the boundary are passed.
    indent_radius : float, optional
        The largest radius of those arcs.
    **kwargs
        python-control's other settings of the contour are accepted, and change nothing.

    Returns
    -------
    control.NyquistResponseData, or a list of them

    Examples
    --------
    >>> s = mor.s
    >>> mor.nyquist_response(12 * mor.exp(-100 * s) / ((s + 1) * (s + 2))).count
    100
    """
    shared = omega, omega_limits, omega_num, return_contour, warn_encirclements
    if isinstance(sysdata, list | tuple):
        each: Any = partial(
            nyquist_response, indent_direction=indent_direction, indent_radius=indent_radius
        )
        return ct.NyquistResponseList([each(sys, *shared, **kwargs) for sys in sysdata])
    if not is_model(sysdata):
        return ct.nyquist_response(sysdata, *shared, **kwargs)
    if unknown := set(kwargs) - set(_UNUSED):
        raise TypeError(f"unrecognized keywords: {', '.join(sorted(unknown))}")
    side = (
        1
        if checks.choice("indent_direction", indent_direction, ("right", "left", "none")) != "left"
        else -1
    )
    largest = np.inf if indent_radius is None else checks.positive("indent_radius", indent_radius)
    scan = siso_loop(sys := cast(System, sysdata))
    points, values = _contour(scan, side, largest)
    count = _count(scan.system, points, values, warn_encirclements)
    if omega is not None or omega_limits is not None or omega_num is not None:
        given = grids([curves := Curves(sys)], omega, omega_limits, omega_num)[0]
        points, values = _indented(given, curves.values(given).ravel(), scan, side, largest)
    contour = np.exp(points * scan.system.period) if scan.system.discrete else points
    return ct.NyquistResponseData(count, contour, values, scan.system.dt, sys.name, return_contour)


def _contour(scan: Scan, side: int, largest: float) -> tuple[Array, Array]:
    """The upper half, as points of the s-plane, and the response along it."""
    arcs = [_arc(scan.system, *pole, side, largest) for pole in boundary_poles(scan.system)]
    ends = np.array([points[[0, -1]].imag for points, _ in arcs]).reshape(-1, 2)
    omega = _axis(scan, np.abs(ends).ravel())
    edges = np.concatenate([[0], np.sort(ends.ravel()), [omega[-1]]]).reshape(-1, 2)
    pieces = [_along_the_axis(scan, omega, low, high) for low, high in edges if low < high]
    ordered = sorted([*arcs, *pieces], key=lambda piece: piece[0].imag.mean())
    points, values = (np.concatenate(part) for part in zip(*ordered, strict=True))
    return points, values


def _indented(
    omega: Array, values: Array, scan: Scan, side: int, largest: float
) -> tuple[Array, Array]:
    """The curve at given frequencies, of which one on a pole gives way to an arc round it."""
    points = 1j * omega
    for pole, clearance in boundary_poles(scan.system):
        if (on := np.isclose(points, 1j * pole, rtol=_THROUGH, atol=0)).any():
            arc = _arc(scan.system, pole, clearance, side, largest)
            points, values = (
                np.insert(old[~on], on.argmax(), new)
                for old, new in zip((points, values), arc, strict=True)
            )
    return points, values


def _axis(scan: Scan, more: Array) -> Array:
    """Frequencies that resolve the ripple as far as the gain matters, and no farther."""

    def level(top: float) -> float:
        return min(top, 1) / 20

    omega, values, _ = scan.sweep(level, more[more > 0], 50)
    # The curve circles the feedthrough, and can enclose -1 only while it is as far from that.
    D = scan.system.D.item() * (scan.system.E is None and not scan.system.discrete)
    wgc = scan.crossings(
        lambda L: np.tanh(np.abs(L - D) - abs(1 + D)), *scan.with_far_ends(omega, values)
    )
    endless = scan.system.E is not None or scan.system.at_infinity().k
    turns = 0 if endless else wgc.max(initial=0) * scan.longest / (2 * np.pi)
    if turns > _MOST_TURNS:
        raise UnsupportedError(
            f"the curve circles -1 some {turns:.0e} times, too often to follow; the loop is far "
            "from stable"
        )
    omega, _, resolved = scan.sweep(level, np.append(wgc, more[more > 0]), int(1.5 * turns) + 2000)
    return np.union1d(
        omega[omega <= resolved], np.geomspace(omega[1], min(omega[-1], resolved), 600)
    )


def _along_the_axis(scan: Scan, omega: Array, low: float, high: float) -> tuple[Array, Array]:
    grid = np.concatenate([[low], omega[(omega > low) & (omega < high)], [high]])
    grid, values = refine(lambda w: 1 + scan(w), grid, lambda peak: 0.0, 4000 + 4 * len(grid), 0.01)
    return 1j * grid, values.ravel() - 1


def boundary_poles(system: Realization) -> list[tuple[float, float]]:
    """The frequency of each that does not cancel, and how far the next root is."""
    found = [
        (
            abs(np.angle(centre)) / system.period if system.discrete else abs(centre.imag),
            series.radius / system.period,
        )
        for series in expansions(system)
        if series.cluster.side == BOUNDARY and not series.cancels
        for centre in [series.cluster.centre]
    ]
    branch = system.fractional and np.isinf(limit_at_dc(system)).any()
    return [(0.0, natural_band(system, 1)[0])] * bool(branch) + found


def _arc(
    system: Realization, omega: float, clearance: float, side: int, largest: float
) -> tuple[Array, Array]:
    """Half a circle round a pole; a quarter at either end of the axis."""
    angles = np.linspace(0 if omega == 0 else -1, 0 if omega == system.nyquist else 1, _ARC_POINTS)
    turn = side * np.cos(angles * np.pi / 2) + 1j * np.sin(angles * np.pi / 2)
    for radius in min(clearance / 100, largest) * 0.1 ** np.arange(
        30 if omega == 0 and not system.discrete else 8
    ):
        points = 1j * omega + radius * turn
        s = np.exp(points * system.period) if system.discrete else points
        values = evaluate(system, s)
        for series in expansions(system):
            series.patch(s, values)
        if np.abs(values).min() > _ON_THE_ARC:
            break
    return points, values.ravel()


def _count(system: Realization, points: Array, values: Array, may_warn: bool) -> float:
    distance = 1 + values
    if _circles_for_ever(system):
        problem, count = "circles -1 without end", np.inf
    else:
        turned = np.angle(distance[1:] * distance[:-1].conj()).sum() - _closing(
            system, points, distance
        )
        problem, count = (
            "passes through -1" * bool(np.abs(distance).min() < _THROUGH),
            -round(turned / np.pi),
        )
    if problem and may_warn:
        warn(f"the Nyquist curve {problem}, so the closed loop is not stable", UserWarning)
    return count


def _closing(system: Realization, points: Array, distance: Array) -> float:
    """How far 1 + L turns back on the large arc, from the end of the curve to the real axis."""
    if system.discrete:
        return 0.0
    if system.E is None:
        return float(np.angle(distance[-1] * (1 + system.D.item())))
    arc = abs(points[-1]) * np.exp(0.5j * np.pi * np.linspace(0, 1, _ARC_POINTS))
    around = 1 + evaluate(system, arc).ravel()
    return float(np.angle(around[1:] * around[:-1].conj()).sum())


def _circles_for_ever(system: Realization) -> bool:
    """Whether a delayed path keeps a gain of one or more at infinite frequency."""
    try:
        return (
            bool(system.k)
            and not system.discrete
            and has_unstable_chains(loop(system, Realization.gain(np.eye(1)), -1))
        )
    except AdvancedError:
        return True
