"""Rise time, overshoot and the like."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...errors import UnsupportedError
from ...models.input.checks import System
from ...models.input.convert import realize
from ...models.structured import wrap
from ...numerics.linalg.matrices import Array
from ...realization.base.dead_time import dead_time
from ...realization.base.derivatives import with_derivatives
from ...realization.base.form import Realization
from ...realization.base.lifting import unlifted
from ...realization.hidden.cancellation import dc_rounding, decays, significant_dc_gain
from ...realization.hidden.minimal import visible_part
from ...realization.large.subspace import is_costly
from ...realization.standard.simplify import simplified
from .dispatch import like_control, one_system
from .experiment import time_vector
from .responses import step_response

_POINTS, _EXTENSIONS, _ZOOMS = 5001, 5, 5
# A final value below this fraction of the response is zero.
_ROUNDING = 1e-12


@like_control
def step_info(
    sysdata: System | ArrayLike,
    timepts: ArrayLike | None = None,
    timepts_num: int | None = None,
    final_output: ArrayLike | None = None,
    params: dict[str, Any] | None = None,
    SettlingTimeThreshold: float = 0.02,
    RiseTimeLimits: tuple[float, float] = (0.1, 0.9),
) -> dict[str, float] | list[list[dict[str, float]]]:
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
    sys = one_system(sysdata)
    system = realize(sys)
    final = significant_dc_gain(system) if final_output is None else final_output
    final = np.broadcast_to(final, sys.shape)
    waits = np.zeros(sys.shape)
    if timepts is None and timepts_num is None:
        split = dead_time(system)
        waits += (split.outputs[:, None] + split.inputs) * system.period
        times, y = _resolved_step(split.core, final, SettlingTimeThreshold)
    else:
        response = step_response(sys, timepts, timepts_num=timepts_num, squeeze=False)
        times, y = response.time, response.y
    options = {"SettlingTimeThreshold": SettlingTimeThreshold, "RiseTimeLimits": RiseTimeLimits}
    table = [
        [_metrics(times, y[i, j], waits[i, j], final[i, j], options) for j in range(sys.ninputs)]
        for i in range(sys.noutputs)
    ]
    return table[0][0] if sys.issiso() else table


def _resolved_step(system: Realization, final: Array, threshold: float) -> tuple[Array, Array]:
    """The step response until it has settled, on a grid that is finer where it moves fast."""
    if not ((system := unlifted(system)).fractional or is_costly(system)):
        proper, polynomial_part = simplified(system, "step_info")
        system = with_derivatives(visible_part(proper), polynomial_part)
    sys = wrap(system)

    def simulate(end: float | None, count: int) -> tuple[Array, Array]:
        times = time_vector([sys], end, None if sys.dt else count)
        return times, step_response(sys, times, squeeze=False).y

    times, y = simulate(None, count := _POINTS // (2 if system.fractional else 1))
    # Where paths cancel, the response is their rounding, which never fades.
    window, noise = times[-1], 10 * dc_rounding(system) * (final == 0)
    for _ in range(_EXTENSIONS):
        if _has_settled(times, y, final, threshold, noise) or not _settles(system):
            break
        # A fractional tail is slow but smooth. Others may ring, and need more points.
        count = count if system.fractional else min(2 * count, 100_000)
        times, y = _joined((times, y), simulate(4 * times[-1], count))
    for _ in range(0 if sys.dt else _ZOOMS):
        steep = (np.abs(np.diff(y)) > 0.003 * np.abs(y).max(axis=2, keepdims=True)).any(axis=(0, 1))
        if (
            not steep.any()
            or (end := times[min(2 * np.flatnonzero(steep)[-1] + 20, len(times) - 1)]) > window / 2
        ):
            break
        (times, y), window = _joined(simulate(end, min(count, _POINTS)), (times, y)), end
    return times, y


def _joined(early: tuple[Array, Array], whole: tuple[Array, Array]) -> tuple[Array, Array]:
    """A response with its beginning replaced by a finer one."""
    later = whole[0] > early[0][-1]
    return np.append(early[0], whole[0][later]), np.dstack([early[1], whole[1][:, :, later]])


def _settles(system: Realization) -> bool:
    try:
        return system.affordable and decays(system)
    except UnsupportedError:
        return False


def _has_settled(times: Array, y: Array, final: Array, threshold: float, noise: Array) -> bool:
    end, peaks = y[:, :, times > 0.75 * times[-1]], np.abs(y).max(axis=2)
    distance = np.abs(end - final[..., None]).max(axis=2)
    scale = np.where(np.abs(final) > _ROUNDING * peaks.max(), np.abs(final), peaks)
    return bool((distance <= np.fmax(threshold * scale, noise)).all())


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
