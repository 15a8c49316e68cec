"""The plot of Hankel singular values."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from textwrap import fill
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..analysis.guard import guarded
from ..models.input.checks import Systems
from ..models.input.convert import realize
from ..reduction.choice import with_singular_values
from ..reduction.framework.info import ReductionInfo
from ..reduction.framework.reducer import Reducer
from .figure import as_list, axes_for, finish, legend_names, with_plain_names

_MOST_VALUES, _SMALLEST_VALUE = 60, 1e-13


def hsv_plot(
    sys: Systems,
    info: ReductionInfo | Sequence[ReductionInfo] | None = None,
    *,
    ax: Axes | None = None,
    label: str | Sequence[str] | None = None,
    title: str | None = None,
) -> ct.ControlPlot:
    """Plot the Hankel singular values that `balred` uses, and its bound at each order.

    For a rational model, the error that no model of each order can beat is drawn too. Modes that
    must be kept are marked along the top. At most 60 values are shown.

    Parameters
    ----------
    sys : system or list of systems
        Any model of this package, a `StateSpace` or a `TransferFunction`.
    info : ReductionInfo or list of them, optional
        Reports of reductions, whose measured errors are marked at their orders.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure, or the current one if it is empty.
    label : str or list of str, optional
        The name of each system in the legend.
    title : str, optional
        The title.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> plot = mor.hsv_plot(mor.examples.du_ding())
    >>> plot.axes[0, 0].get_yscale()
    'log'
    """
    systems = as_list(sys)
    names = legend_names(label, [system.name if len(systems) > 1 else "" for system in systems])
    with guarded():
        reducers = [with_singular_values(realize(system, shortest=True)) for system in systems]
    with plt.rc_context(ct.rcParams):
        (axes,) = axes_for(ax, 1)
        lines = [
            line
            for reducer, name in zip(reducers, names, strict=True)
            for line in _draw_values(axes, reducer, f"{name}: " if name else "")
        ]
        lines += [] if info is None else _draw_errors(axes, as_list(info))
        axes.set(xlabel="Order", ylabel="Singular value, error bound", yscale="log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        default = f"Hankel singular values of {', '.join(system.name for system in systems)}"
        plot = finish([axes], [lines], default if title is None else title, ax is None)
    return with_plain_names(plot, systems)


def _draw_values(axes: Any, reducer: Reducer, prefix: str) -> list[Any]:
    hsv, bounds = reducer.hsv, reducer.bounds()
    assert hsv is not None
    kept, orders = np.isinf(hsv), np.arange(1, len(hsv) + 1)
    shown = ~kept & (hsv > _SMALLEST_VALUE * hsv[~kept].max(initial=0))
    shown &= orders <= kept.sum() + _MOST_VALUES
    what = "singular values" if bounds is not None else "approximate singular values (no bound)"
    lines = axes.plot(orders[shown], hsv[shown], "o", markersize=4, label=prefix + what)
    color = lines[0].get_color()
    if bounds is not None:
        at = np.arange(kept.sum(), kept.sum() + shown.sum())
        on = "coprime factor error" if reducer.bound_on == "coprime" else "peak error"
        lines += axes.plot(at, bounds[at], "--", color=color, label=f"{prefix}bound on the {on}")
        if (least := reducer.lower_bounds()) is not None and (at := at[least[at] > 0]).size:
            lines += axes.plot(at, least[at], ":", color=color, label=f"{prefix}lower bound")
    if kept.any():
        style = {"color": color, "transform": axes.get_xaxis_transform(), "clip_on": False}
        lines += axes.plot(
            orders[kept], np.ones(kept.sum()), "^", label=f"{prefix}must be kept", **style
        )
        axes.axvspan(0.5, kept.sum() + 0.5, color=color, alpha=0.1, linewidth=0)
    return lines


def _draw_errors(axes: Any, infos: list[ReductionInfo]) -> list[Any]:
    if not all(isinstance(info, ReductionInfo) for info in infos):
        raise TypeError("info must be what return_info=True gave, without the models")
    lines = []
    for method, marker in zip(dict.fromkeys(info.method for info in infos), cycle("xs*D+")):
        own = [(info.order, info.error) for info in infos if info.method == method]
        label = fill(f"error of {method}", 32)
        lines += axes.plot(*zip(*own, strict=True), marker, fillstyle="none", label=label)
    return lines
