"""Stability margins and bandwidth."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...models.input import checks
from ...models.input.checks import System
from ...models.input.convert import is_model, realize
from ...numerics.functions.brackets import local_maxima
from ...numerics.linalg.matrices import Array
from ...numerics.linalg.threads import one_thread_pool
from ...realization.base.dead_time import dead_time
from ...realization.base.form import Realization
from ...realization.frequency.sweeps import refine
from ...realization.hidden.cancellation import significant_dc_gain
from .frequency_scan import Scan, swept_form

# Beyond this phase of a delay, in radians, rounding leaves too few of its digits.
_LARGEST_PHASE = 1e10
# A gain is told from zero if it is this many times its rounding.
_CLEAR = 30.0
# A gain this far below that at 99% of its frequency is a zero on the axis, which crosses nothing.
_NULL = 1e-5
# Distances from -1 that differ by less than this are equal.
_SAME_DISTANCE = 1e-9
# Of margins that agree to this fraction, the one at the lowest frequency is reported.
_TIE = 1e-12


def stability_margins(
    sysdata: System | ct.FrequencyResponseData | Sequence[ArrayLike],
    returnall: bool = False,
    epsw: float = 0.0,
    method: str = "best",
) -> tuple[Any, ...]:
    """The gain, phase and stability margins of a SISO loop, from its exact frequency response.

    Parameters
    ----------
    sysdata : system
        The loop transfer function. Frequency data is passed to `control.stability_margins`.
    returnall : bool, optional
        Return arrays of all margins, not the smallest. A delay has phase crossovers without end;
        they are listed until the gain has fallen to a twentieth.
    epsw : float, optional
        Ignore crossovers below this frequency.
    method : str, optional
        Used for frequency data only.

    Returns
    -------
    gm, pm, sm : float or ndarray
        The gain margin (a factor), the phase margin in degrees, and the least distance from -1.
    wpc, wgc, wms : float or ndarray
        Their frequencies in rad/s. A loop that ends on the negative real axis has a phase
        crossover at the Nyquist frequency, or at infinity.

    Examples
    --------
    >>> L = mor.with_delay(ct.tf(1, [1, 0]), 1)
    >>> [round(value, 3) for value in mor.stability_margins(L)[:3]]
    [1.571, 32.704, 0.32]
    """
    if not is_model(sysdata):
        return ct.stability_margins(sysdata, returnall, epsw, method)
    checks.choice("method", method, ("best", "poly", "frd"))
    return (all_margins if returnall else least_margins)(siso_loop(sysdata), epsw)


def siso_loop(sys: System) -> Scan:
    """The scan of a loop that has one signal."""
    if (system := realize(sys)).D.shape != (1, 1):
        raise ct.ControlMIMONotImplemented("this needs a SISO loop; index it, as in sys[0, 0]")
    return Scan(swept_form(system))


def all_margins(loop: Scan, epsw: float = 0.0, nearest: bool = True) -> tuple[Array, ...]:
    """The arrays of `stability_margins`; those of the distance from -1 only if `nearest`."""
    with one_thread_pool():
        wpc, wgc, wms = (omega[omega >= epsw] for omega in _critical_frequencies(loop, nearest))
        at_all = loop(np.concatenate([wpc, wgc, wms]))[:, 0, 0]
    at_pc, at_gc, at_ms = np.split(at_all, [len(wpc), len(wpc) + len(wgc)])
    if limit := _negative_limit(loop.system):
        wpc, at_pc = np.append(wpc, np.inf), np.append(at_pc, limit)
    gm, pm, sm = 1 / np.abs(at_pc), np.angle(at_gc, deg=True) % 360 - 180, np.abs(1 + at_ms)
    return gm, pm, sm, wpc, wgc, wms


def least_margins(loop: Scan, epsw: float = 0.0, nearest: bool = True) -> tuple[float, ...]:
    """The smallest of each kind, and then their frequencies."""
    gm, pm, sm, wpc, wgc, wms = all_margins(loop, epsw, nearest)
    worst = _least(gm, wpc, np.abs(np.log(gm))), _least(pm, wgc, np.abs(pm)), _least(sm, wms, sm)
    return tuple(pair[i] for i in (0, 1) for pair in worst)


def _least(margins: Array, omega: Array, sizes: Array) -> tuple[float, float]:
    if len(margins) == 0:
        return np.inf, np.nan
    first = np.argmax(sizes <= sizes.min() * (1 + _TIE))
    return float(margins[first]), float(omega[first])


def _critical_frequencies(loop: Scan, nearest: bool) -> tuple[Array, Array, Array]:
    """The phase crossovers, the gain crossovers, and the minima of the distance from -1."""

    def level(top: float) -> float:
        return min(top, 1) / 20

    omega, values, resolved = loop.sweep(level)
    wgc = loop.crossings(lambda L: np.tanh(np.abs(L) - 1), *loop.with_far_ends(omega, values))
    if ((wgc < 100 * omega[omega > 0][0]) | (wgc > omega[-1] / 100)).any():
        omega, values, resolved = loop.sweep(level, wgc)
    pieces = [(omega[omega <= resolved], values[omega <= resolved])]
    pieces += [(w, loop(w)) for w in _far_windows(loop, omega, values, wgc, resolved)]
    wpc = np.concatenate([_phase_crossovers(loop, *piece) for piece in pieces])
    wms = np.concatenate([[], *(_nearest_points(loop, *piece) for piece in pieces if nearest)])
    return np.unique(wpc), wgc, np.sort(wms)


def _far_windows(loop: Scan, omega: Array, values: Array, wgc: Array, start: float) -> list[Array]:
    """Where the ripple is not resolved, a few periods round each gain crossover and peak."""
    gain = np.abs(values[:, 0, 0])
    tops = 1 + np.flatnonzero(
        (gain[1:-1] > gain[:-2]) & (gain[1:-1] > gain[2:]) & (omega[1:-1] > start)
    )
    tops = tops[gain[tops] > 1.01 * gain[omega <= start][-20:].max()]
    centres = np.append(wgc[wgc > start][:3], omega[tops[np.argsort(-gain[tops])[:3]]])
    centres = centres[centres * loop.longest < _LARGEST_PHASE]
    grids = (centre + np.linspace(-4, 4, 65) * np.pi / loop.longest for centre in centres)
    return [refine(loop, grid[grid <= loop.system.nyquist])[0] for grid in grids]


def _phase_crossovers(loop: Scan, omega: Array, values: Array) -> Array:
    """Where the loop is real and negative, and surely so: far down a slope it is rounding."""
    noise, L = loop.noise(omega), values[:, 0, 0]
    clear = np.abs(L.imag) > noise
    found = loop.crossings(lambda L: np.sin(np.angle(L)), omega[clear], values[clear])
    found = np.union1d(found, omega[(omega == 0) | (omega == loop.system.nyquist)])
    at, below = np.split(loop(np.append(found, 0.99 * found))[:, 0, 0], 2)
    beside = np.abs(below)
    floor = np.maximum(_CLEAR * np.interp(found, omega, noise), _NULL * np.nan_to_num(beside))
    at_a_pole = _NULL * np.abs(at) > beside  # there the phase jumps, and crosses nothing
    return found[np.isfinite(at) & (at.real < -floor) & ~at_a_pole]


def _nearest_points(loop: Scan, omega: Array, values: Array) -> Array:
    near = -np.abs(1 + values[:, 0, 0])
    found, heights = local_maxima(lambda w: -np.abs(1 + loop(w)[:, 0, 0]), omega, near, 100, 14)
    # As in python-control, an infimum that is only approached at an end is no minimum. On the unit
    # circle the ends are points like any other.
    inner = np.abs(heights[:, None] - near[[0, -1]]).min(axis=1) > _SAME_DISTANCE
    ends = [0, -1] if loop.system.discrete else []
    least = [
        omega[end] for end in ends if omega[end] in (0, loop.system.nyquist) and _is_top(near, end)
    ]
    return np.append(found[inner], least)


def _is_top(values: Array, end: int) -> bool:
    """Whether the values fall away from an end."""
    drops = values[end] - (values if end == 0 else values[::-1])
    return bool((drops[np.abs(drops) > _SAME_DISTANCE][:1] > 0).any())


def _negative_limit(system: Realization) -> float:
    """The point of the negative real axis that a loop ends on or keeps passing; else zero."""
    if system.discrete or system.E is not None:
        return 0.0
    through = system.at_infinity()
    if through.k == 0:
        return min(through.D.item(), 0.0)
    scan, turn = Scan(through), 2 * np.pi / through.delays.min()
    omega, values = refine(scan, np.linspace(0, 4 * turn, 257))
    reached = scan(_phase_crossovers(scan, omega, values))[:, 0, 0].real
    # A limit that runs along the real axis crosses it nowhere, but may pass through -1.
    at_unit_gain = scan(scan.crossings(lambda L: np.tanh(np.abs(L) - 1), omega, values))
    if (np.abs(1 + at_unit_gain) < _SAME_DISTANCE).any():
        return -1.0
    return float(min(reached, key=lambda L: abs(np.log(-L)), default=0.0))


def margin(
    *args: System | ct.FrequencyResponseData | ArrayLike,
) -> tuple[float, float, float, float]:
    """The smallest gain and phase margins of a SISO loop, and their frequencies.

    Parameters
    ----------
    *args : system, or (mag, phase, omega)
        The loop transfer function. Frequency data is passed to `control.margin`.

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
    if len(args) != 1 or not is_model(args[0]):
        return ct.margin(*args)
    gm, pm, _, wpc, wgc, _ = least_margins(siso_loop(args[0]), nearest=False)
    return gm, pm, wpc, wgc


def bandwidth(sys: System, dbdrop: float = -3) -> float:
    """The first frequency at which the gain of a SISO system has dropped below its DC value.

    Parameters
    ----------
    sys : system
        Any model of this package, a `StateSpace` or a `TransferFunction`.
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
    if not is_model(sys):
        return ct.bandwidth(sys, dbdrop)
    if not sys.issiso():
        raise TypeError("bandwidth needs a SISO system; index it, as in sys[0, 0]")
    if checks.number("dbdrop", dbdrop) >= 0:
        raise ValueError(f"dbdrop must be negative, but is {dbdrop}")
    level = abs(significant_dc_gain(realize(sys)).item()) * 10 ** (dbdrop / 20)
    if not 0 < level < np.inf:
        return np.inf if level == 0 else np.nan
    scan = Scan(swept_form(dead_time(realize(sys)).core))
    omega, values = scan.with_far_ends(*scan.sweep(lambda top: level, most_ripples=1000)[:2])
    if level <= scan.noise(omega)[0]:  # the DC gain is zero
        return np.inf
    found = scan.crossings(lambda G: np.tanh(np.abs(G) / level - 1), omega, values)
    return float(found.min(initial=np.inf))
