"""The four closed-loop responses of a plant and its controller."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..analysis.frequency.frequency_data import Curves, grids
from ..models.input.types import System
from ..models.structured import closed_loop, wrap
from ..realization.transform.arithmetic import times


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
