"""Stability margins and bandwidth."""

from typing import Any

import control as ct
import numpy as np

from ..models import checks
from ..models.base import is_structured
from ..models.convert import realize
from ..numerics.linalg.matrices import Array
from ..realization.evaluation import response
from ..realization.form import Realization
from ..realization.sweeps import local_maxima, sweep
from .frequency_scan import crossings, scan, sweepable, with_far_ends


def stability_margins(
    sysdata: Any, returnall: bool = False, epsw: float = 0.0, method: str = "best"
) -> tuple[Any, ...]:
    """The gain, phase and stability margins of a SISO loop, from its exact frequency response.

    Parameters
    ----------
    sysdata : system
        The loop transfer function. Plain systems are passed to `control.stability_margins`.
    returnall : bool, optional
        Return arrays of all margins, not the smallest. A delay has phase crossovers without end;
        they are listed until the gain has fallen to a twentieth.
    epsw : float, optional
        Ignore crossovers below this frequency.
    method : str, optional
        Used for plain systems only.

    Returns
    -------
    gm, pm, sm : float or ndarray
        The gain margin (a factor), the phase margin in degrees, and the least distance from -1.
    wpc, wgc, wms : float or ndarray
        Their frequencies in rad/s.

    Examples
    --------
    >>> L = mor.with_delay(ct.tf(1, [1, 0]), 1)
    >>> [round(value, 3) for value in mor.stability_margins(L)[:3]]
    [1.571, 32.704, 0.32]
    """
    if not is_structured(sysdata):
        return ct.stability_margins(sysdata, returnall, epsw, method)
    if not sysdata.issiso():
        raise ct.ControlMIMONotImplemented("margins need a SISO loop; index it, as in sys[0, 0]")
    real = sweepable(realize(sysdata))
    wpc, wgc, wms = (omega[omega >= epsw] for omega in _critical_frequencies(real))
    at_pc, at_gc, at_ms = (response(real, omega)[:, 0, 0] for omega in (wpc, wgc, wms))
    gm, pm, sm = 1 / np.abs(at_pc), np.angle(at_gc, deg=True) % 360 - 180, np.abs(1 + at_ms)
    if returnall:
        return gm, pm, sm, wpc, wgc, wms
    worst = _least(gm, wpc, np.abs(np.log(gm))), _least(pm, wgc, np.abs(pm)), _least(sm, wms, sm)
    return tuple(pair[i] for i in (0, 1) for pair in worst)


def _least(margins: Array, omega: Array, sizes: Array) -> tuple[float, float]:
    if len(margins) == 0:
        return np.inf, np.nan
    first = np.argmax(sizes <= sizes.min() * (1 + 1e-12))
    return float(margins[first]), float(omega[first])


def _critical_frequencies(real: Realization) -> tuple[Array, Array, Array]:
    """The phase crossovers, the gain crossovers, and the minima of the distance from -1."""
    omega, values, resolved = scan(real, lambda top: min(top, 1) / 20)
    wgc = crossings(real, lambda L: np.tanh(np.abs(L) - 1), *with_far_ends(real, omega, values))
    omega, values = omega[omega <= resolved], values[omega <= resolved]
    ends = omega[[0, -1]][[omega[0] == 0, omega[-1] == real.nyquist]]
    wpc = np.union1d(crossings(real, lambda L: np.sin(np.angle(L)), omega, values), ends)
    wpc = wpc[response(real, wpc)[:, 0, 0].real < -1e-12 * min(np.abs(values).max(), 1)]

    def nearness(w: Array) -> Array:
        return -np.abs(1 + response(real, w)[:, 0, 0])

    near = -np.abs(1 + values[:, 0, 0])
    wms, heights = local_maxima(nearness, omega, near, count=100, rounds=14)
    # As in python-control, an infimum that is only approached at an end is no minimum.
    inner = np.abs(heights[:, None] - near[[0, -1]]).min(axis=1) > 1e-9
    return wpc, wgc, np.sort(wms[inner])


def margin(*args: Any) -> tuple[float, float, float, float]:
    """The smallest gain and phase margins of a SISO loop, and their frequencies.

    Parameters
    ----------
    *args : system, or (mag, phase, omega)
        The loop transfer function. Plain systems and data are passed to `control.margin`.

    Returns
    -------
    gm, pm, wcg, wcp : float
        The gain margin (a factor), the phase margin in degrees, and their frequencies in rad/s.

    Examples
    --------
    >>> gm, pm, wcg, wcp = mor.margin(mor.with_delay(ct.tf(1, [1, 0]), 1))
    >>> round(gm, 4), round(wcp, 4)
    (1.5708, 1.0)
    """
    if len(args) != 1 or not is_structured(args[0]):
        return ct.margin(*args)
    gm, pm, _, wpc, wgc, _ = stability_margins(args[0])
    return gm, pm, wpc, wgc


def bandwidth(sys: Any, dbdrop: float = -3) -> float:
    """The first frequency at which the gain of a SISO system has dropped below its DC value.

    Parameters
    ----------
    sys : system
        Plain systems are passed to `control.bandwidth`.
    dbdrop : float, optional
        The drop in dB, a negative number.

    Returns
    -------
    float
        In rad/s; inf if the gain never drops so far, and nan if the DC gain is infinite.

    Examples
    --------
    >>> round(mor.bandwidth(mor.fractional_tf(1, [1, 1], 0.5)), 4)
    0.2659
    """
    if not is_structured(sys):
        return ct.bandwidth(sys, dbdrop)
    if not sys.issiso():
        raise TypeError("bandwidth needs a SISO system; index it, as in sys[0, 0]")
    if checks.number("dbdrop", dbdrop) >= 0:
        raise ValueError(f"dbdrop must be negative, but is {dbdrop}")
    level = abs(sys.dcgain()) * 10 ** (dbdrop / 20)
    if not 0 < level < np.inf:
        return np.inf if level == 0 else np.nan
    real = sweepable(realize(sys))
    found = crossings(
        real, lambda G: np.tanh(np.abs(G) / level - 1), *with_far_ends(real, *sweep(real))
    )
    return float(found.min(initial=np.inf))
