"""The plot of a record in time, the responses of some models to its inputs, and their misfits."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..analysis.time.responses import forced_response, impulse_response
from ..numerics.linalg.matrices import Array
from ..reduction.core.measured.records import Path, Record

# The models are simulated on an even grid of so many points for each sample, within these limits.
_FINER, _FEWEST, _MOST = 8, 2000, 20_000


def draw_records(
    traces: list[Record], models: list[Any], infos: list[Any], names: list[str], axes: list[Any]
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
        which = f" {i}" * (len(record.outputs) > 1) + f", input {trace}" * (len(traces) > 1)
        top.set(ylabel=f"Output{which}")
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
