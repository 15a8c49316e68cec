"""The plot of a record in time, the responses of some models to its input, and their misfits."""

from typing import Any

import control as ct
import numpy as np

from ..analysis.time.responses import forced_response
from ..numerics.linalg.matrices import Array
from ..reduction.core.measured.records import Record

# The models are simulated on an even grid of so many points for each sample, within these limits.
_FINER, _FEWEST, _MOST = 8, 2000, 20_000


def draw_record(
    data: ct.TimeResponseData, models: list[Any], infos: list[Any], names: list[str], axes: Any
) -> list[list[Any]]:
    """Draw on two axes, and return the lines of each."""
    record, (top, bottom) = Record.of(data), axes
    upper = top.plot(record.times, record.outputs, ".", color="0.45", markersize=3, label=names[0])
    lower = []
    for model, info, name in zip(models, infos, names[1:], strict=True):
        times, outputs = _simulated(model, record)
        misfit = record.outputs - np.interp(record.times, times, outputs)
        offset = ((info and info.parameters) or {}).get("offset", misfit.mean())
        upper += top.plot(times, outputs + offset, label=name)
        label = f"{name}, rms {np.sqrt(np.mean((misfit - offset) ** 2)):.3g}"
        lower += bottom.plot(
            record.times, misfit - offset, color=upper[-1].get_color(), label=label
        )
    top.set(ylabel="Output")
    bottom.set(xlabel="Time [s]", ylabel="Misfit", xlim=record.times[[0, -1]])
    return [upper, lower]


def _simulated(model: Any, record: Record) -> tuple[Array, Array]:
    start, end = record.times[[0, -1]]
    if model.dt:
        times = float(model.dt) * np.arange(int((end - start) / model.dt) + 2)
    else:
        times = np.linspace(0, end - start, np.clip(_FINER * len(record.times), _FEWEST, _MOST))
    found = forced_response(model, times, record.inputs_at(start + times))
    return start + times, np.ravel(found.outputs)
