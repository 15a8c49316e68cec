"""The Nyquist plot, which python-control draws from our contour."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import control as ct
from numpy.typing import ArrayLike

from ..analysis.frequency.nyquist import nyquist_response
from ..models.input.types import System
from .figure import as_list, with_plain_names

_OF_THE_CONTOUR = """
    omega_limits omega_num warn_encirclements warn_nyquist indent_direction indent_radius
    indent_points encirclement_threshold
"""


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
