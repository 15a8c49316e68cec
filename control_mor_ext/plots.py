"""Plots for choosing an order and for judging a result."""

from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import MaxNLocator

from .models import checks
from .models.convert import realize
from .models.evaluation import response
from .models.realization import Realization
from .models.sweeps import natural_band, sweep
from .numerics.matrices import Array, gains
from .reduction.core import Reducer, guarded
from .reduction.front_door import choose
from .reduction.info import ReductionInfo

_MOST_VALUES, _SMALLEST_VALUE = 60, 1e-13


def hsv_plot(sys: Any, *, ax: Any = None, label: Any = None, title: str | None = None) -> Any:
    """Plot the Hankel singular values that `balred` uses, and its bound at each order.

    Modes that must be kept are marked along the top. At most 60 values are shown.

    Parameters
    ----------
    sys : system or list of systems
        Any model of this package, a `StateSpace` or a `TransferFunction`.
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
    systems = _as_list(sys)
    names = _names(label, [system.name if len(systems) > 1 else "" for system in systems])
    with guarded():
        reducers = [choose(realize(system)) for system in systems]
    with plt.rc_context(ct.rcParams):
        (axes,) = _axes(ax, 1)
        lines = [
            line
            for reducer, name in zip(reducers, names, strict=True)
            for line in _draw_values(axes, reducer, f"{name}: " if name else "")
        ]
        axes.set(xlabel="Order", ylabel="Singular value, error bound", yscale="log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        default = f"Hankel singular values of {', '.join(system.name for system in systems)}"
        return _finish([axes], [lines], default if title is None else title, ax is None)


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
    if kept.any():
        style = {"color": color, "transform": axes.get_xaxis_transform(), "clip_on": False}
        lines += axes.plot(
            orders[kept], np.ones(kept.sum()), "^", label=f"{prefix}must be kept", **style
        )
        axes.axvspan(0.5, kept.sum() + 0.5, color=color, alpha=0.1, linewidth=0)
    return lines


def error_plot(
    sys: Any,
    reduced: Any,
    info: Any = None,
    *,
    omega: Any = None,
    ax: Any = None,
    label: Any = None,
    title: str | None = None,
) -> Any:
    """Plot the gains of a model and its reductions, and below them the errors with their bounds.

    A peak bound is a dashed line, and a bound at zero frequency a marker on the left edge. A bound
    on coprime factors is drawn with the error of those factors, which is what it bounds.

    Parameters
    ----------
    sys : system
        The full model.
    reduced : system or list of systems
        Its reductions.
    info : ReductionInfo or list of them, optional
        What ``return_info=True`` gave for them.
    omega : array_like, optional
        The frequencies in rad/s.
    ax : pair of matplotlib.axes.Axes, optional
        Where to draw the gains and the errors. By default a new figure, or the current one if it
        is empty.
    label : str or list of str, optional
        The name of each reduced model in the legend, optionally preceded by the full model's.
    title : str, optional
        The title.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> G = mor.examples.du_ding()
    >>> mor.error_plot(G, *mor.balred(G, [1, 3], return_info=True)).axes.shape
    (2, 1)
    """
    full, models = realize(sys), _as_list(reduced)
    reals = [realize(model) for model in models]
    infos = [None] * len(models) if info is None else _as_list(info)
    if len(infos) != len(models):
        raise ValueError(f"info has {len(infos)} entries for {len(models)} reduced models")
    if any(real.D.shape != full.D.shape or real.discrete != full.discrete for real in reals):
        raise ValueError(
            "a reduced model must have the inputs, outputs and timebase of the full one"
        )
    names = _curve_names(label, [sys, *models])
    omega = (
        _frequencies(full, reals)
        if omega is None
        else np.sort(checks.real_array("omega", omega).ravel())
    )
    with plt.rc_context(ct.rcParams), np.errstate(invalid="ignore"):
        top, bottom = _axes(ax, 2)
        exact = response(full, omega)
        upper, lower = top.loglog(omega, gains(exact), "k", linewidth=2, label=names[0]), []
        for real, facts, name in zip(reals, infos, names[1:], strict=True):
            values = response(real, omega)
            upper += top.loglog(omega, gains(values), "--", label=name)
            color = upper[-1].get_color()
            lower += bottom.loglog(omega, gains(exact - values), color=color, label=name)
            lower += _draw_bound(bottom, facts, omega, color) if facts else []
        for axes in (top, bottom):
            _hide_nulls(axes)
        top.set(ylabel="Gain")
        bottom.set(xlabel="Frequency [rad/s]", ylabel="Error", xlim=omega[[0, -1]])
        default = f"Reduction of {sys.name}"
        return _finish(
            [top, bottom], [upper, lower], default if title is None else title, ax is None
        )


def _curve_names(label: Any, systems: list[Any]) -> list[str]:
    """The legend entries of the full model and its reductions; `label` may leave out the first."""
    full, *others = (f"order {sys.nstates or realize(sys).n}" for sys in systems)
    if label is not None and len(_as_list(label)) == len(systems):
        return _as_list(label)
    return [f"full, {full}", *_names(label, others)]


def _draw_bound(axes: Any, info: ReductionInfo, omega: Array, color: Any) -> list[Any]:
    def level(value: float | None, style: str, text: str) -> list[Any]:
        return axes.plot(omega[[0, -1]], [value] * 2, style, color=color, label=text)

    if info.bound_on == "peak":
        return level(info.bound, "--", "  its peak bound")
    if info.bound_on == "dc":
        style = {"color": color, "clip_on": False, "label": "  its bound at zero frequency only"}
        return axes.plot(omega[:1], [info.bound], "<", **style)
    if info.bound_on == "coprime" and info.factors:
        full, small = (response(realize(factors), omega) for factors in info.factors)
        lines = axes.plot(
            omega, gains(full - small), ":", color=color, label="  coprime factor error"
        )
        return lines + level(info.bound, "-.", "  bound on the coprime factor error")
    if info.bound_at is not None:
        few = np.geomspace(omega[0], omega[-1], 25)
        bounds = info.bound_at(few)
        # It grows without limit away from the expansion point, and would flatten the picture.
        useful = bounds <= 1e3 * axes.lines[-1].get_ydata().max()
        return axes.plot(
            few[useful], bounds[useful], "--", color=color, label="  its pointwise bound"
        )
    return [] if info.estimate is None else level(info.estimate, ":", "  its estimated peak")


def _hide_nulls(axes: Any) -> None:
    """Keep a single frequency at which a curve is zero to rounding from stretching the axis."""
    curves = [
        y[np.isfinite(y) & (y > 0)] for y in (np.asarray(line.get_ydata()) for line in axes.lines)
    ]
    if curves := [y for y in curves if len(y)]:
        floor, top = min(np.quantile(y, 0.03) for y in curves) / 10, max(y.max() for y in curves)
        if axes.get_ylim()[0] < floor:
            axes.set_ylim(floor, top * (top / floor) ** 0.05)


def _frequencies(full: Realization, reduced: list[Realization]) -> Array:
    """A grid that shows every resonance. For a large model each point costs an LU, so few."""
    guides = [full, *reduced] if full.affordable else reduced
    lows, highs = zip(
        *(natural_band(real, 1.5 * min(real.power, 1)) for real in guides), strict=True
    )
    band = min(lows), max(highs)
    if not full.affordable:
        omega = sweep(reduced[-1], band, ripples=3)[0]
        return np.append(omega[: -1 : 1 + len(omega) // 120], omega[-1])
    grids = [sweep(real, band, ripples=10)[0] for real in guides]
    return np.unique(np.concatenate([np.geomspace(*band, 300), *grids]))


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _names(label: Any, defaults: list[str]) -> list[str]:
    names = defaults if label is None else _as_list(label)
    if len(names) != len(defaults):
        raise ValueError(f"label has {len(names)} entries for {len(defaults)} systems")
    return names


def _axes(ax: Any, rows: int) -> list[Any]:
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


def _finish(axes: list[Any], lines: list[list[Any]], title: str, own_figure: bool) -> Any:
    """Add the grid, the legends and the title. On our own figure the legends stand outside."""
    drawn, legends = np.empty((2, len(axes), 1), object)
    place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)} if own_figure else {}
    for row, one in enumerate(axes):
        one.grid(True, alpha=0.3)
        drawn[row, 0], legends[row, 0] = lines[row], one.legend(fontsize="small", **place)
    axes[0].set_title(title, pad=10)
    return ct.ControlPlot(drawn, np.array(axes)[:, None], axes[0].figure, legend=legends)
