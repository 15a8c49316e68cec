"""The plots of a loop: Nyquist's, from our contour, the gang of four, and the map of its roots."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..analysis.frequency.frequency_data import Curves, grids
from ..analysis.frequency.nyquist import nyquist_response
from ..models.input import checks
from ..models.input.checks import System
from ..models.input.convert import exact_form
from ..models.structured import closed_loop, wrap
from ..realization.base.window import true_roots
from ..realization.poles.search import poles_in
from ..realization.poles.zeros import zeros
from ..realization.transform.arithmetic import times
from .figure import as_list, with_plain_names

_OF_THE_CONTOUR = """
    omega_limits omega_num warn_encirclements warn_nyquist indent_direction indent_radius
    indent_points encirclement_threshold
"""


def pole_zero_plot(
    data: System | Sequence[System], region: ArrayLike | None = None, **kwargs: Any
) -> ct.ControlPlot:
    """Plot the poles and zeros in a rectangle, on the map of `control.pole_zero_plot`.

    Parameters
    ----------
    data : system or list of systems
        Any models of this package, `StateSpace` systems or transfer functions.
    region : (left, right, bottom, top), optional
        Every pole and zero in it is drawn. By default those of `poles()` and `zeros()` are.
    **kwargs
        The options of `control.pole_zero_plot`.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> plot = mor.pole_zero_plot(1 / (mor.s + mor.exp(-mor.s)), region=(-4, 1, -30, 30))
    >>> len(plot.lines[0, 0][0].get_xdata())
    10
    """
    box, maps = checks.region(region), []
    if not as_list(data):
        raise ValueError("data is empty; give at least one system")
    for sys in as_list(data):
        if box:
            system = exact_form(sys)
            listed = poles_in(system, box).values, zeros(system, box)
            roots = [values[true_roots(system, values, box)] for values in listed]
        else:
            roots = [sys.poles(), sys.zeros()]
        maps.append(ct.PoleZeroData(*roots, dt=sys.dt, sysname=sys.name))
    if box:  # chains of roots are far taller than wide
        view = box.left, box.right, box.bottom, box.top
        kwargs = {"xlim": view[:2], "ylim": view[2:], "scaling": "auto"} | kwargs
    return with_plain_names(ct.pole_zero_plot(maps, **kwargs), data)


def nyquist_plot(
    data: System | ct.FrequencyResponseData | Sequence[System],
    omega: ArrayLike | None = None,
    *args: Any,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Plot the curve of `nyquist_response`, with the arguments of `control.nyquist_plot`.

    The number of clockwise encirclements of -1 stands in a corner. It is right for long delays and
    for neutral loops too.

    Parameters
    ----------
    data : system or list of systems
        SISO loop transfer functions, frequency data, or results of `nyquist_response`.
    omega : array_like, optional
        The frequencies to draw, in rad/s. They do not change the count.
    *args, **kwargs
        The options of `nyquist_response` and of `control.nyquist_plot`, such as `unit_circle`.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> plot = mor.nyquist_plot(3 * mor.exp(-mor.s) / (mor.s + 1))
    >>> plot.axes[0, 0].texts[-1].get_text()
    'Clockwise turns round -1: 2'
    """
    options = {key: kwargs.pop(key) for key in _OF_THE_CONTOUR.split() if key in kwargs}
    responses = [
        item
        if isinstance(item, ct.NyquistResponseData)
        else nyquist_response(item, omega, **options)
        for item in as_list(data)
    ]
    plot = ct.nyquist_plot(deepcopy(responses), None, *args, **kwargs)  # it rescales them in place
    if isinstance(plot, ct.ControlPlot):
        axes, counts = plot.axes.flat[0], ", ".join(f"{one.count:g}" for one in responses)
        backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8}
        axes.text(
            0.02,
            0.03 + 0.06 * sum(text.get_gid() == "count" for text in axes.texts),
            f"Clockwise turns round -1: {counts}",
            transform=axes.transAxes,
            fontsize="small",
            bbox=backing,
            gid="count",
        )
        with_plain_names(plot, data)
    return plot


def gangof4_response(
    P: System,
    C: System,
    omega: ArrayLike | None = None,
    omega_limits: ArrayLike | None = None,
    omega_num: int | None = None,
    Hz: bool = False,
) -> ct.FrequencyResponseData:
    """The four closed-loop responses [[T, P S], [C S, S]] of a SISO plant and its controller.

    Parameters
    ----------
    P, C : system
        The plant and the controller, under negative feedback.
    omega, omega_limits, omega_num : optional
        The frequencies in rad/s, their range, or their number.
    Hz : bool, optional
        Round the default range to decades in hertz.

    Returns
    -------
    control.FrequencyResponseData

    Examples
    --------
    >>> mor.gangof4_response(mor.exp(-mor.s) / (mor.s + 1), 0.5 + 0.5 / mor.s).shape
    (2, 2)
    """
    parts = [Curves(P), Curves(C)]
    if not (P.issiso() and C.issiso()):
        raise ct.ControlMIMONotImplemented("the gang of four needs a SISO plant and controller")
    L = wrap(times(*(one.scan.system for one in parts)))
    loops = [Curves(L), Curves(closed_loop(1, L, -1, {}))]
    grid = grids([*parts, *loops], omega, omega_limits, omega_num, Hz)[-1]
    grid = grid[np.isfinite(loops[0].values(grid)).ravel()]
    plant, controller = (one.values(grid).ravel() for one in parts)
    values = np.array([[plant * controller, plant], [controller, np.ones(len(grid))]]) / (
        1 + plant * controller
    )
    name = f"P={P.name}, C={C.name}"
    return ct.FrequencyResponseData(
        values,
        grid,
        dt=L.dt,
        outputs=["y", "u"],
        inputs=["r", "d"],
        title=f"Gang of Four for {name}",
        sysname=name,
        plot_phase=False,
    )


def gangof4_plot(
    P: System,
    C: System,
    omega: ArrayLike | None = None,
    *,
    omega_limits: ArrayLike | None = None,
    omega_num: int | None = None,
    Hz: bool = False,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Plot the gains of `gangof4_response`, over a range that covers the loop's crossovers.

    Parameters
    ----------
    P, C : system
        The SISO plant and its controller, under negative feedback.
    omega, omega_limits, omega_num : optional
        The frequencies in rad/s, their range, or their number.
    Hz : bool, optional
        Show frequencies in hertz.
    **kwargs
        Other options of `control.bode_plot`.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> mor.gangof4_plot(mor.exp(-mor.s) / (mor.s + 1), 0.5 + 0.5 / mor.s).axes.shape
    (2, 2)
    """
    return ct.bode_plot(gangof4_response(P, C, omega, omega_limits, omega_num, Hz), Hz=Hz, **kwargs)
