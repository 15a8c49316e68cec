"""Axes, legends and labels, shared by the plots."""

import re
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.text import Text

_FORMULA = r"\$\S(.*\S)?\$"


def as_list(value: Any) -> list[Any]:
    """One item or several, as a list."""
    return list(value) if isinstance(value, list | tuple) else [value]


def legend_names(label: Any, defaults: list[str]) -> list[str]:
    """The given labels, or the defaults."""
    names = defaults if label is None else as_list(label)
    if len(names) != len(defaults):
        raise ValueError(f"label has {len(names)} entries for {len(defaults)} systems")
    return names


def with_plain_names(plot: Any, systems: Any) -> Any:
    """A plot in which a name such as "cost $ per $" is plain text. One such as "$x$" is typeset."""
    keys = "name", "sysname", "input_labels", "output_labels"
    names = [
        name for one in as_list(systems) for key in keys for name in as_list(getattr(one, key, []))
    ]
    if names := [name for name in names if "$" in str(name) and not re.search(_FORMULA, name)]:
        for text in plot.figure.findobj(Text):
            if any(name in text.get_text() for name in names):
                text.set_parse_math(False)
    return plot


def axes_for(ax: Any, rows: int) -> list[Any]:
    """The given axes, or a column of new ones."""
    if ax is not None:
        if np.size(ax) != rows:
            raise ValueError(f"ax must be {rows} axes, not {np.size(ax)}")
        return list(np.ravel(ax))
    figure = (
        plt.gcf()
        if plt.get_fignums() and not plt.gcf().axes
        else plt.figure(figsize=(7.5, 2.2 + 1.7 * rows))
    )
    figure.set_layout_engine("constrained")
    return list(figure.subplots(rows, sharex=True, squeeze=False)[:, 0])


def finish(axes: list[Any], lines: list[list[Any]], title: str, own_figure: bool) -> Any:
    """Add the grid, the legends and the title. On our own figure the legends stand outside."""
    drawn, legends = np.empty((2, len(axes), 1), object)
    place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)} if own_figure else {}
    for row, one in enumerate(axes):
        one.grid(True, alpha=0.3)
        drawn[row, 0], legends[row, 0] = lines[row], one.legend(fontsize="small", **place)
    axes[0].set_title(title, pad=10)
    return ct.ControlPlot(drawn, np.array(axes)[:, None], axes[0].figure, legend=legends)
