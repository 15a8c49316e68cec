"""The plot of a model or a record, its reductions and their errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .. import limits
from ..analysis.delay_range import DelayRange
from ..analysis.frequency.misfit import Weighting
from ..analysis.time.responses import forced_response, impulse_response
from ..models.input import checks
from ..models.input.checks import System, Systems
from ..models.input.convert import exact_form, realize
from ..numerics.linalg.matrices import Array, gains
from ..realization.base.form import Realization
from ..realization.frequency.evaluation import response
from ..realization.frequency.sweeps import natural_band, sweep
from ..reduction.framework.info import ReductionInfo
from ..reduction.measured.records import Path, Record
from ..reduction.measured.samples import checked_samples
from .figure import as_list, axes_for, finish, legend_names, with_plain_names

# The models are simulated on an even grid of so many points for each sample, within these limits.
_FINER, _FEWEST, _MOST = 8, 2000, 20_000
# The values of each delay that an envelope is drawn from, by the number of those that vary.
_DELAYS_DRAWN = 1, 25, 5, 3
_DATA = ct.FrequencyResponseData, ct.TimeResponseData


def draw_records(
    traces: list[Record],
    models: list[Any],
    infos: list[Any],
    names: list[str],
    axes: list[Any],
    labels: list[str] | None,
) -> list[list[Any]]:
    """Draw each output on one of the axes and its misfits on the next, and return their lines."""
    panels = [(j, one, i) for j, one in enumerate(traces) for i in range(len(one.outputs))]
    lines = []
    for (trace, record, i), top, bottom in zip(panels, axes[::2], axes[1::2], strict=True):
        clock, output = record.start + record.times, record.outputs[i]
        upper, lower = top.plot(clock, output, ".", color="0.45", markersize=3, label=names[0]), []
        for model, info, name in zip(models, infos, names[1:], strict=True):
            known = (info and info.parameters) or {}
            times, found = _simulated(model, record, known, i, trace)
            misfit = output - np.interp(record.times, times, found)
            offset = misfit.mean()
            if "offset" in known:
                offset = np.reshape(known["offset"], (-1, len(traces)))[i, trace]
            upper += top.plot(record.start + times, found + offset, label=name)
            label = f"{name}, rms {np.sqrt(np.mean((misfit - offset) ** 2)):.3g}"
            lower += bottom.plot(clock, misfit - offset, color=upper[-1].get_color(), label=label)
        which = labels[i] if labels else "Output" + f" {i}" * (len(record.outputs) > 1)
        top.set(ylabel=which + f", input {trace}" * (len(traces) > 1))
        bottom.set(ylabel="Misfit", xlim=clock[[0, -1]])
        lines += [upper, lower]
    axes[-1].set(xlabel="Time [s]")
    return lines


def _simulated(
    model: Any, record: Record, known: dict[str, Any], i: int, trace: int
) -> tuple[Array, Array]:
    """One output, less its offset, from the start that a fit has `known`."""
    end, own = record.times[-1], slice(trace, trace + len(record.inputs))
    if model.dt:
        times = float(model.dt) * np.arange(int(end / model.dt) + 2)
    else:
        times = np.linspace(0, end, np.clip(_FINER * len(record.times), _FEWEST, _MOST))
    if record.pulse:
        return times, np.ravel(impulse_response(model[i, own], times).outputs)
    resting = record.inputs[:, 0] * (not record.simulated)
    if "input_offset" in known:
        resting = np.reshape(known["input_offset"], model.shape)[i, own]
    if "held" in known:
        record = replace(record, held=bool(np.reshape(known["held"], model.shape)[i, trace]))
    inputs = record.inputs_at(times) - resting[:, None]
    found = np.ravel(forced_response(model[i, own], times, inputs).outputs)
    for j in range(own.start, own.stop) if "initial_state" in known else ():
        found = found + _free_motion(known, (i, j), model.shape, times)
    return times, found


def _free_motion(
    known: dict[str, Any], entry: tuple[int, int], shape: tuple[int, int], times: Array
) -> Array:
    lags, damping, integrating, state = (
        np.array(known[key], float).reshape(*shape, -1)[entry]
        for key in ("time_constants", "damping", "integrating", "initial_state")
    )
    if not state.any():
        return 0 * times
    lags = lags[lags > 0]
    coefficients = (lags.sum(), lags.prod())[: len(lags)]
    if not np.isnan(damping.item()):
        coefficients = 2 * damping.item() * lags[0], lags[0] ** 2
    free = Path(0.0, coefficients, bool(integrating.item())).free(times)
    return np.asarray(state[: len(free)] @ free)


def error_plot(
    sys: System | ct.FrequencyResponseData | ct.TimeResponseData,
    reduced: Systems,
    info: ReductionInfo | Sequence[ReductionInfo] | None = None,
    *,
    omega: ArrayLike | None = None,
    ax: Sequence[Axes] | None = None,
    label: str | Sequence[str] | None = None,
    title: str | None = None,
) -> ct.ControlPlot:
    """Plot the gains of a model and its reductions, and below them the errors with their bounds.

    A peak bound is a dashed line, and a bound at zero frequency a marker on the left edge. A bound
    on coprime factors is drawn with the error of those factors, which is what it bounds. A dot
    marks the measured peak, and a thin line the lower bound. If the error was weighted, relative or
    within a band, that error is drawn as well, and the marks belong to it. For a reduction
    with `tau_range`, a shaded envelope shows the errors over that range. Above 100 states, a
    bound that is proven on demand is drawn only if ``info.bound`` has been read.

    Parameters
    ----------
    sys : system, FrequencyResponseData or TimeResponseData
        The full model, or the data that were fitted. Data are drawn as points: samples with the
        fits through and beyond them, and a record in time, with two axes for each output.
    reduced : system or list of systems
        Its reductions.
    info : ReductionInfo or list of them, optional
        What ``return_info=True`` gave for them.
    omega : array_like, optional
        The frequencies in rad/s. Samples are drawn at their own.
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
    models = as_list(reduced)
    realizations = [realize(model) for model in models]
    infos = [None] * len(models) if info is None else as_list(info)
    if len(infos) != len(models):
        raise ValueError(f"info has {len(infos)} entries for {len(models)} reduced models")
    names, is_record = _curve_names(label, [sys, *models]), isinstance(sys, ct.TimeResponseData)
    traces, is_data = Record.traces(sys) if is_record else [], isinstance(sys, _DATA)
    shape = (sys.noutputs, sum(len(one.inputs) for one in traces)) if is_record else sys.shape
    if any(
        system.D.shape != shape or not (is_record or system.discrete == bool(sys.dt))
        for system in realizations
    ):
        raise ValueError(
            "a reduced model must have the inputs, outputs and timebase of the full one"
        )
    with plt.rc_context(ct.rcParams), np.errstate(invalid="ignore"):
        axes = list(axes_for(ax, 2 * (sum(len(one.outputs) for one in traces) or 1)))
        if is_record:
            lines = draw_records(traces, models, infos, names, axes, sys.output_labels)
        else:
            lines = _draw_gains(sys, models, infos, names, omega, axes)
        default = "Fit to the data" if is_data else f"Reduction of {sys.name}"
        plot = finish(axes, lines, default if title is None else title, ax is None)
    return with_plain_names(plot, [sys, *models])


def _draw_gains(
    sys: Any, models: list[Any], infos: list[Any], names: list[str], given: Any, axes: Any
) -> list[list[Any]]:
    (top, bottom), is_data = axes, isinstance(sys, _DATA)
    omega, exact = _full_response(sys, reduced := list(map(realize, models)), given)
    grid = _through_and_beyond(omega, reduced, given) if is_data else omega
    points: dict[str, Any] = (
        {"marker": ".", "markersize": 4, "linestyle": "none"} if is_data else {}
    )
    upper, lower = top.loglog(omega, gains(exact), "k", linewidth=2, label=names[0], **points), []
    for model, system, facts, name in zip(models, reduced, infos, names[1:], strict=True):
        errors = exact - response(system, omega)
        upper += top.loglog(
            grid, gains(response(system, grid)), "-" if is_data else "--", label=name
        )
        color = upper[-1].get_color()
        lower += bottom.loglog(omega, gains(errors), color=color, label=name, **points)
        if facts and facts._ranges and not is_data:
            least, errors = _extreme_errors(sys, exact_form(model), facts._ranges, omega)
            bottom.fill_between(
                omega, gains(least), gains(errors), color=color, alpha=0.2, linewidth=0
            )
            style: dict[str, Any] = {"color": color, "linewidth": 0.7}
            lower += bottom.plot(omega, gains(errors), label="  the worst over tau_range", **style)
        if facts:
            lower += _draw_peak(bottom, facts, omega, errors, color)
            lower += _draw_bound(bottom, facts, omega, errors, color)
    for one in axes:
        _hide_nulls(one)
    top.set(ylabel="Gain")
    bottom.set(
        xlabel="Frequency [rad/s]", ylabel="Misfit" if is_data else "Error", xlim=grid[[0, -1]]
    )
    return [upper, lower]


def _extreme_errors(
    sys: Any, small: Realization, ranges: DelayRange, omega: Array
) -> tuple[Array, Array]:
    """At each frequency, the smallest and the largest error at some delays of a range."""
    full = exact_form(sys)
    if len(full.tau) != len(ranges.tau):
        raise ValueError("info is that of a reduction with tau_range, but sys has other delays")
    ranges = replace(ranges, tau=full.tau)
    count = _DELAYS_DRAWN[ranges.varies.sum()] if full.n <= limits.SMALL else 2
    errors = np.array(
        [
            response(ranges.at(full, values), omega) - response(ranges.at(small, values), omega)
            for values in np.vstack([full.tau.clip(ranges.low, ranges.high), ranges.grid(count)])
        ]
    )
    sizes, each = np.array(list(map(gains, errors))), np.arange(len(omega))
    return errors[sizes.argmin(axis=0), each], errors[sizes.argmax(axis=0), each]


def _through_and_beyond(omega: Array, fits: list[Realization], given: Any) -> Array:
    """A grid that shows what fits do between their samples, and for a decade on either side."""
    if given is not None:
        return np.sort(checks.real_array("omega", given).ravel())
    band = omega[0] / 10, min(10 * omega[-1], fits[0].nyquist)
    grids = [sweep(system, band, ripples=0)[0] for system in fits]
    return np.unique(np.concatenate([np.geomspace(*band, 300), omega, *grids]))


def _full_response(sys: Any, reduced: list[Realization], omega: Any) -> tuple[Array, Array]:
    if isinstance(sys, ct.FrequencyResponseData):
        omega, values = checked_samples(sys)
        return omega[omega > 0], values[omega > 0]
    full = realize(sys)
    omega = _frequencies(full, reduced) if omega is None else checks.real_array("omega", omega)
    return (omega := np.sort(omega.ravel())), response(full, omega)


def _curve_names(label: Any, systems: list[Any]) -> list[str]:
    """The legend entries of the full model and its reductions; `label` may leave out the first."""
    if label is not None and len(as_list(label)) == len(systems):
        return as_list(label)
    full, *others = (
        "samples" if isinstance(sys, _DATA) else f"order {sys.nstates or realize(sys).n}"
        for sys in systems
    )
    return ["data" if full == "samples" else f"full, {full}", *legend_names(label, others)]


def _draw_peak(
    axes: Any, info: ReductionInfo, omega: Array, errors: Array, color: Any
) -> list[Any]:
    """The error that was measured, a dot at its peak, and the lower bound."""
    weighting, lines = info._weighting or Weighting(), []
    inside = weighting.covers(omega) & np.isfinite(errors).all(axis=(1, 2))
    if not inside.any():
        return []
    sizes = gains(weighting.applied(omega[inside], errors[inside]))
    if weighting:
        style = {"color": color, "linewidth": 5, "alpha": 0.3}
        with_gaps = np.full(len(omega), np.nan)
        with_gaps[inside] = sizes
        lines += axes.plot(omega, with_gaps, label=f"  {weighting.adjective} error", **style)
    if 0 < (error := info.error or 0) < np.inf:
        at, label = omega[inside][sizes.argmax()], f"  its peak, {error:.3g}"
        lines += axes.plot([at], [error], "o", color=color, clip_on=False, label=label)
    if least := info.lower_bound:
        style = {"color": color, "linewidth": 0.7, "label": f"  lower bound, {least:.3g}"}
        lines += axes.plot(omega[[0, -1]], [least] * 2, "-.", **style)
    return lines


def _draw_bound(
    axes: Any, info: ReductionInfo, omega: Array, errors: Array, color: Any
) -> list[Any]:
    def level(value: float | None, style: str, text: str) -> list[Any]:
        return axes.plot(omega[[0, -1]], [value] * 2, style, color=color, label=text)

    if info.bound_at is not None:
        few = np.geomspace(omega[0], omega[-1], 25)
        bounds = info.bound_at(few)
        # It grows without limit away from the expansion point, and would flatten the picture.
        useful = bounds <= 1e3 * gains(errors).max()
        return axes.plot(
            few[useful], bounds[useful], "--", color=color, label="  its pointwise bound"
        )
    bound_on = None if info._is_slow("bound") else info.bound_on
    if bound_on == "peak":
        return level(info.bound, "--", "  its peak bound")
    if bound_on in ("weighted", "relative", "loop"):
        kind = info._weighting.adjective if info._weighting else bound_on
        return level(info.bound, "--", f"  bound on the {kind} error")
    if bound_on == "dc":
        style = {"color": color, "clip_on": False, "label": "  its bound at zero frequency only"}
        return axes.plot(omega[:1], [info.bound], "<", **style)
    if bound_on == "coprime" and info.factors:
        full, small = (response(realize(factors), omega) for factors in info.factors)
        lines = axes.plot(
            omega, gains(full - small), ":", color=color, label="  coprime factor error"
        )
        return lines + level(info.bound, "-.", "  bound on the coprime factor error")
    measured = info.estimate in (None, info.error)
    return [] if measured else level(info.estimate, ":", "  its estimated peak")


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
        *(natural_band(system, 1.5 * min(system.lowest_order, 1)) for system in guides), strict=True
    )
    band = min(lows), max(highs)
    if not full.affordable:
        omega = sweep(reduced[-1], band, ripples=3)[0]
        return np.append(omega[: -1 : 1 + len(omega) // 120], omega[-1])
    grids = [sweep(system, band, ripples=10)[0] for system in guides]
    return np.unique(np.concatenate([np.geomspace(*band, 300), *grids]))
