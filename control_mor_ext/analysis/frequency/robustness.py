"""How much a loop may change before it turns unstable: in delay, and in gain and phase at once."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ...errors import warn
from ...models.input import checks
from ...models.input.checks import System
from ...models.input.convert import realize
from ...numerics.functions.brackets import local_maxima
from ...numerics.linalg.matrices import Array, gains
from ...numerics.linalg.slicot import complex_mu
from ...realization.base.form import WHOLE_SAMPLE, Realization
from ...realization.base.wiring import add
from ...realization.poles.stability import ON_BOUNDARY, stable
from ...realization.transform.arithmetic import loop as closed_loop
from .frequency_scan import Scan, swept_form
from .margins import all_margins, siso_loop
from .norms import peak_gain


def _sensitivity(sys: System, scan: Scan) -> Realization | None:
    """1 / (1 + L); None, with a warning, if that is not stable. Hidden modes count."""
    system = realize(sys)
    one = Realization.gain(np.eye(len(system.D)))
    if stable(closed_loop(one, system.replace(rate=0.0) if system.affordable else scan.system, -1)):
        return closed_loop(one, scan.system, -1)
    warn("the closed loop is not stable, so it has no margin", UserWarning)
    return None


def delay_margin(loop: System) -> float:
    """The smallest extra delay that makes a SISO loop unstable, under negative feedback.

    Parameters
    ----------
    loop : system
        The loop transfer function.

    Returns
    -------
    float
        In seconds; for a discrete loop in samples, to be rounded up. It is inf if the gain stays
        below one, and 0 if it is one or more at infinite frequency.

    Warns
    -----
    UserWarning
        If the closed loop is not stable as it is. The margin is then 0.

    Examples
    --------
    >>> round(mor.delay_margin(mor.exp(-mor.s) / mor.s), 4)  # pi / 2 - 1
    0.5708
    """
    system = (scan := siso_loop(loop)).system
    if _sensitivity(loop, scan) is None:
        return 0.0
    if not system.discrete and (
        system.E is not None or peak_gain(system.at_infinity())[0] >= 1 - ON_BOUNDARY
    ):
        return 0.0
    _, pm, _, _, wgc, _ = all_margins(scan)
    margins = np.radians(pm % 360)[wgc > 0] / wgc[wgc > 0] / system.period
    # One sample turns the end of a discrete curve over, from one side of -1 to the other.
    flips = system.discrete and abs(scan(np.array([system.nyquist])).item()) >= 1
    least = float(margins.min(initial=1.0 if flips else np.inf))
    whole = system.discrete and least < np.inf and abs(least - round(least)) <= WHOLE_SAMPLE
    return float(round(least)) if whole else least


def disk_margins(
    L: System, omega: ArrayLike | None = None, skew: float = 0.0, returnall: bool = False
) -> tuple[Any, Any, Any]:
    """The disk margin of a square loop: how far gain and phase may change at once, in all signals.

    Parameters
    ----------
    L : system
        The loop transfer function, under negative feedback.
    omega : array_like, optional
        The frequencies to look at, in rad/s. By default the worst of all is found.
    skew : float, optional
        0 balances a rise and a fall of the gain; 1 bounds the sensitivity, and -1 its complement.
    returnall : bool, optional
        Return arrays with the margins at each of `omega`, not the smallest.

    Returns
    -------
    DM, DGM, DPM : float or ndarray
        The size of the disk, and the gain margin in dB and phase margin in degrees that it holds.

    Warns
    -----
    UserWarning
        If the closed loop is not stable. Unlike in python-control, the margins are then 0.

    Examples
    --------
    >>> [round(value, 2) for value in mor.disk_margins(mor.exp(-mor.s) / (2 * mor.s))]
    [0.88, 8.24, 47.65]
    """
    skew, system = checks.number("skew", skew), realize(L)
    if len(system.D) != system.D.shape[1]:
        raise ValueError(f"a loop must be square, but L has the shape {system.D.shape}")
    if returnall and omega is None:
        raise ValueError("returnall needs omega, the frequencies to give the margins at")
    grid = None if omega is None else checks.real_array("omega", omega).ravel()
    if (S := _sensitivity(L, Scan(swept_form(system)))) is None:
        sizes = np.zeros(1 if grid is None else len(grid))
    else:
        shifted = swept_form(add(S, Realization.gain((skew - 1) / 2 * np.eye(len(S.D)))))
        with np.errstate(divide="ignore"):
            sizes = 1 / (_worst(shifted) if grid is None else complex_mu(Scan(shifted)(grid)))
    margins = sizes, *_gain_and_phase(sizes, skew)
    return (
        margins
        if returnall
        else cast(Any, tuple(float(one.min(initial=np.inf)) for one in margins))
    )


def _worst(system: Realization) -> Array:
    """The peak of the structured singular value, which the largest singular value bounds."""
    if len(system.D) == 1:
        return np.array([peak_gain(system)[0]])
    scan = Scan(system)
    omega, values, _ = scan.sweep(lambda top: top / 2, most_ripples=200)
    sizes, best = np.zeros(len(omega)), 0.0
    for i in np.argsort(-(bounds := gains(values))):
        if bounds[i] < 0.9 * best:
            break
        sizes[i] = complex_mu(values[i : i + 1])[0]
        best = max(best, sizes[i])
    return local_maxima(lambda w: complex_mu(scan(w)), omega, sizes, 3, 8)[1]


def _gain_and_phase(sizes: Array, skew: float) -> tuple[Array, Array]:
    """Those of the disks, as python-control has them also for a half-plane or more."""
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = (
            (2 + sign * sizes * (1 - skew)) / (2 - sign * sizes * (1 + skew)) for sign in (-1, 1)
        )
        gain, cosine = 20 * np.log10(np.minimum(1 / low, high)), (1 + low * high) / (low + high)
        phase = np.where(np.abs(cosine) < 1, np.degrees(np.arccos(cosine)), np.inf)
    return np.where(np.isnan(gain), np.inf, gain), np.select(
        [sizes == 0, np.isinf(high)], [0, 90], phase
    )
