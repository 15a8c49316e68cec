"""Rise time, overshoot and the like."""

from typing import Any

import control as ct
import numpy as np

from ..errors import UnsupportedError
from ..models.base import wrap
from ..models.convert import realize
from ..numerics.linalg.matrices import Array
from ..realization.cancellation import decays, limit_at_dc
from ..realization.dead_time import dead_time
from ..realization.derivatives import with_derivatives
from ..realization.form import Realization
from ..realization.lifting import unlifted
from ..realization.modes import visible_part
from ..realization.simplify import simplified
from .dispatch import like_control
from .responses import step_response
from .time_grid import time_vector

_POINTS, _EXTENSIONS, _ZOOMS = 5001, 5, 5
# A final value below this share of the response is zero.
_ROUNDING = 1e-12


@like_control
def step_info(
    sysdata: Any,
    timepts: Any = None,
    timepts_num: int | None = None,
    final_output: Any = None,
    params: Any = None,
    SettlingTimeThreshold: float = 0.02,
    RiseTimeLimits: tuple[float, float] = (0.1, 0.9),
) -> Any:
    """Characterise the step response, as `control.step_info` does.

    Parameters
    ----------
    sysdata : system or array_like
        Response data is passed to `control.step_info`.
    timepts : array_like or float, optional
        The times, or the final time. By default the response is followed until it has settled,
        more finely where it moves fast.
    timepts_num, final_output, params, SettlingTimeThreshold, RiseTimeLimits
        As in python-control.

    Returns
    -------
    dict, or a list of lists of dicts for several inputs or outputs
        'RiseTime', 'SettlingTime', 'Overshoot' and the other keys of python-control.

    Examples
    --------
    >>> info = mor.step_info(mor.with_delay(ct.tf(1, [1, 1]), 2))
    >>> round(info["RiseTime"], 1), round(info["SettlingTime"], 1)
    (2.2, 5.9)
    """
    real = realize(sysdata)
    final = limit_at_dc(real) if final_output is None else final_output
    final = np.broadcast_to(final, sysdata.shape)
    waits = np.zeros(sysdata.shape)
    if timepts is None and timepts_num is None:
        split = dead_time(real)
        waits += (split.outputs[:, None] + split.inputs) * real.period
        times, y = _resolved_step(split.core, final, SettlingTimeThreshold)
    else:
        response = step_response(sysdata, timepts, timepts_num=timepts_num, squeeze=False)
        times, y = response.time, response.y
    options = {"SettlingTimeThreshold": SettlingTimeThreshold, "RiseTimeLimits": RiseTimeLimits}
    table = [
        [
            _metrics(times, y[i, j], waits[i, j], final[i, j], options)
            for j in range(sysdata.ninputs)
        ]
        for i in range(sysdata.noutputs)
    ]
    return table[0][0] if sysdata.issiso() else table


def _resolved_step(real: Realization, final: Array, threshold: float) -> tuple[Array, Array]:
    """The step response until it has settled, on a grid that is finer where it moves fast."""
    if not (real := unlifted(real)).fractional:
        proper, higher = simplified(real, "step_info")
        real = with_derivatives(visible_part(proper), higher)
    sys = wrap(real)

    def simulate(end: float | None, count: int) -> tuple[Array, Array]:
        times = time_vector([sys], end, None if sys.dt else count)
        return times, step_response(sys, times, squeeze=False).y

    times, y = simulate(None, _POINTS)
    for _ in range(_EXTENSIONS):
        if _has_settled(y, final, threshold) or not _settles(real):
            break
        times, y = simulate(4 * times[-1], min(2 * len(times), 100_000))
    window = times[-1]
    for _ in range(0 if sys.dt else _ZOOMS):
        steep = (np.abs(np.diff(y)) > 0.003 * np.abs(y).max(axis=2, keepdims=True)).any(axis=(0, 1))
        if (
            not steep.any()
            or (end := times[min(2 * np.flatnonzero(steep)[-1] + 20, len(times) - 1)]) > window / 2
        ):
            break
        (early, start), window = simulate(end, _POINTS), end
        times, y = np.append(early, times[times > end]), np.dstack([start, y[:, :, times > end]])
    return times, y


def _settles(real: Realization) -> bool:
    try:
        return real.affordable and decays(real)
    except UnsupportedError:
        return False


def _has_settled(y: Array, final: Array, threshold: float) -> bool:
    distance = np.abs(y[:, :, -y.shape[2] // 4 :] - final[..., None]).max(axis=2)
    scale = np.where(
        np.abs(final) > _ROUNDING * np.abs(y).max(), np.abs(final), np.abs(y).max(axis=2)
    )
    return bool((distance <= threshold * scale).all())


def _metrics(times: Array, y: Array, wait: float, final: float, options: dict[str, Any]) -> Any:
    if wait:
        times, y = np.append(0, times + wait), np.append(0, y)
    # In a list, a final value of zero is not mistaken for none.
    end = [0.0 if abs(final) < _ROUNDING * np.abs(y).max() else final]
    try:
        with np.errstate(divide="ignore", invalid="ignore"):
            return ct.step_info(y, times, final_output=end, **options)
    except IndexError as error:
        raise ValueError(
            "the step response does not rise to its final value in the time simulated: it is very "
            "slow, or not stable; pass a longer timepts, or final_output"
        ) from error
