"""Rise time, overshoot and the like."""

from typing import Any

import control as ct
import numpy as np

from ..models.convert import realize
from ..models.stability import known_stability
from ..numerics.matrices import Array
from .responses import like_control, step_response
from .time_grid import time_vector

_FINE_POINTS, _EXTENSIONS = 5001, 5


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
        Plain systems and response data are passed to `control.step_info`.
    timepts : array_like or float, optional
        The times, or the final time. By default it is extended until the response has settled.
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
    final = np.broadcast_to(
        sysdata.dcgain() if final_output is None else final_output, sysdata.shape
    )
    count = timepts_num or (None if sysdata.dt else _FINE_POINTS)
    times = time_vector([sysdata], timepts, count)
    y = step_response(sysdata, times, squeeze=False).y
    for _ in range(_EXTENSIONS if timepts is None else 0):
        if _has_settled(y, final, SettlingTimeThreshold) or not known_stability(realize(sysdata)):
            break
        times = time_vector([sysdata], 4 * times[-1], timepts_num or min(2 * len(times), 100_000))
        y = step_response(sysdata, times, squeeze=False).y
    options = {"SettlingTimeThreshold": SettlingTimeThreshold, "RiseTimeLimits": RiseTimeLimits}
    try:
        table = [
            [
                ct.step_info(trace, times, final_output=end, **options)
                for trace, end in zip(*row, strict=True)
            ]
            for row in zip(y, final, strict=True)
        ]
    except IndexError as error:
        raise ValueError(
            "the step response does not rise to its final value within timepts; simulate for "
            "longer, and check that the model is stable"
        ) from error
    return table[0][0] if sysdata.issiso() else table


def _has_settled(y: Array, final: Array, threshold: float) -> bool:
    late = y[:, :, -y.shape[2] // 4 :]
    return bool(
        (
            (np.abs(late - final[..., None]).max(axis=2) <= threshold * np.abs(final))
            | (final == 0)
        ).all()
    )
