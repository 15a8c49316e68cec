"""The values of a delay for which a model is stable."""

from __future__ import annotations

from functools import reduce

import numpy as np

from .. import limits
from ..errors import TooLargeError, UnsupportedError, warn
from ..models.input import checks
from ..models.input.checks import System
from ..models.input.convert import realize
from ..numerics.linalg.matrices import Array, spectral_radius
from ..realization.base.derivatives import AdvancedError
from ..realization.base.form import WHOLE_SAMPLE, Realization
from ..realization.frequency.evaluation import response
from ..realization.poles.crossings import Varying, crossings, cut_open, require_few_periods
from ..realization.poles.parts import determinant, has_pole_at_dc, parts
from ..realization.poles.stability import ON_BOUNDARY, has_unstable_chains, stable, unstable_count
from .frequency.norms import warn_if_delays_vary
from .guard import guarded

# The ends are meant to be good to this fraction. Crossings that are far closer are one.
_ACCURACY, _SAME = 1e-8, 1e-12
# Rounding scatters the crossing of a multiple root into several, at most this fraction apart.
_SCATTERED = 0.05


def stable_delays(sys: System, up_to: float, *, which: int | None = None) -> Array:
    """The intervals of a delay in which a model is stable.

    Their ends are the delays at which a root crosses the boundary. For one delay, or multiples of
    one, in a continuous model of integer order, they come from an eigenvalue problem and none can
    be missed. Otherwise they come from an adaptive sweep, and each interval is confirmed by a
    count of the roots.

    Parameters
    ----------
    sys : system
        A model with delays.
    up_to : float
        The longest delay of interest: in seconds, or in samples in discrete time.
    which : int, optional
        The index in ``sys.tau`` of the delay that varies, while the others stay. By default all
        grow in proportion, and the values are those of the longest.

    Returns
    -------
    ndarray
        A row (low, high) for each interval within [0, `up_to`]; no rows if there is none. In
        discrete time these are whole samples, and both ends are stable.

    Raises
    ------
    ValueError
        If the model has no delay, or `which` is not an index into ``sys.tau``.
    StructureError
        If rounding or the model's size makes its stability undecidable.

    Warns
    -----
    UserWarning
        If an end is less exact than 1e-8, because a multiple root crosses there. Also if the model
        has a `rate`, because the answer is for constant delays.

    Examples
    --------
    >>> G = 1 / (mor.s**2 - 0.1 * mor.s + 2 - mor.exp(-mor.s))
    >>> mor.stable_delays(G, 10).round(4)
    array([[0.1002, 1.7179]])
    """
    system, up_to = realize(sys).replace(rate=0.0), checks.positive("up_to", up_to)
    if system.discrete and up_to % 1:
        raise ValueError(f"up_to counts samples in discrete time, so it cannot be {up_to:g}")
    if system.discrete and up_to > limits.LONGEST_DELAY:
        raise TooLargeError(
            f"up_to is {up_to:g} samples, above the limit of {limits.LONGEST_DELAY:,}; pass less"
        )
    system, value = _with_varying_delay(system, which)
    warn_if_delays_vary(realize(sys))

    def ratios(part: Realization) -> Array:
        return part.delays / value if which is None else 1.0 * (part.delays == value)

    with guarded():
        try:
            families = [Varying(one.system, ratios(one.system)) for one in parts(system)]
        except AdvancedError:
            return np.zeros((0, 2))
        if system.discrete:
            return _stable_samples(system, families, ratios(system), int(up_to))
        found = np.array([[0, up_to]])
        for family in families:
            found = _intersection(found, _intervals(family, found[-1, 1])) if len(found) else found
        return found


def _with_varying_delay(system: Realization, which: int | None) -> tuple[Realization, float]:
    """The model, and the value that the varying delay has in it. That must not be zero."""
    if (count := len(system.tau)) == 0:
        raise ValueError("stable_delays needs a model with a delay; for others use mor.is_stable")
    if which is not None and not (isinstance(which, int | np.integer) and -count <= which < count):
        raise ValueError(f"which must be an index into the model's {count} delays, not {which!r}")
    if (value := system.tau.max() if which is None else system.tau[which]) > 0:
        return system, float(value)
    value = system.tau.max() + 1
    return system.replace(delays=np.where(system.delays == 0, value, system.delays)), float(value)


def _is_never_stable(family: Varying) -> bool:
    """Whether a fault that no value of the delay changes rules stability out."""
    if not family.ratios.any():
        return not stable(family.part)
    return has_pole_at_dc(family.part) or has_unstable_chains(family.part)


def _intervals(family: Varying, up_to: float) -> Array:
    if _is_never_stable(family):
        return np.zeros((0, 2))
    values, omega = crossings(family, up_to)
    edges, found, i = np.concatenate([[0], values, [up_to]]), [], 0
    while i < len(edges) - 1:
        low, high = edges[i : i + 2]
        count = _count_between(family, low, high) if high - low > _SAME * high else np.nan
        if count == 0:
            found.append([low, high])
        # Each crossing takes at most two roots back, so some intervals need no count.
        i += max(int(count // 2), 1) if np.isfinite(count) else 1
    intervals = _joined(np.reshape(found, (-1, 2)))
    ends = np.intersect1d(values, intervals, return_indices=True)[1]
    _check_ends(family, values[ends], omega[ends])
    return intervals


def _count_between(family: Varying, low: float, high: float) -> float:
    """The unstable roots between two crossings; NaN if they are those of one multiple root."""
    # Any value between them will do, and a short delay is counted sooner.
    value = min((low + high) / 2, 2 * low or family.part.delays.max(initial=0))
    try:
        return unstable_count(family.at(value))
    except UnsupportedError:
        if high - low < _SCATTERED * high:
            return np.nan
        raise


def _check_ends(family: Varying, values: Array, omega: Array) -> None:
    """Rounding scatters a multiple root, and its crossing with it."""
    for value, frequency in zip(values, omega, strict=True):
        at = determinant(family.at(value)).at_log
        offsets = _ACCURACY * 10.0 ** np.arange(9)
        blurred = at(np.log(frequency) + 0.5j * np.pi + offsets).noise >= 1
        if blurred[0]:
            warn(
                f"the end {value:.6g} may be off by {offsets[blurred.sum() - 1]:.0e}: a "
                "multiple root crosses there, which rounding scatters",
                UserWarning,
            )


def _joined(intervals: Array, gap: float = 0.0) -> Array:
    """Sorted intervals, with those that touch as one."""
    apart = intervals[1:, 0] - intervals[:-1, 1] > gap + _SAME * intervals[1:, 0]
    first, last = np.append(True, apart)[: len(intervals)], np.append(apart, True)[: len(intervals)]
    return np.column_stack([intervals[first, 0], intervals[last, 1]])


def _intersection(first: Array, second: Array) -> Array:
    low = np.maximum(first[:, None, 0], second[:, 0])
    high = np.minimum(first[:, None, 1], second[:, 1])
    return np.column_stack([low[low < high], high[low < high]])


def _stable_samples(
    system: Realization, families: list[Varying], ratios: Array, up_to: int
) -> Array:
    """Runs of the values at which every delay is a whole number of samples."""
    samples = np.arange(up_to + 1)
    for ratio in np.unique(ratios[system.feedback_channels]):
        samples = samples[np.abs(samples * ratio - np.round(samples * ratio)) <= WHOLE_SAMPLE]
    step = samples[1] if len(samples) > 1 else 1
    samples = reduce(_stable_among, families, samples)
    return _joined(np.column_stack([samples, samples]).astype(float), step)


def _stable_among(samples: Array, family: Varying) -> Array:
    if len(samples) == 0 or _is_never_stable(family):
        return samples[:0]
    part, varies = family.part, family.ratios > 0
    groups = np.minimum(samples, 1) if not varies.any() else samples
    if varies.any() and np.ptp(family.ratios[varies]) == 0:
        # Roots also come in at z = -1 with every other sample, if the loop is strong there.
        edge = response(cut_open(part, varies), np.array([part.nyquist]))
        if np.isfinite(edge).all() and spectral_radius(edge).item() < 1 - ON_BOUNDARY:
            values = crossings(family, samples[-1] + 1.0)[0]
            sides = (np.searchsorted(values, samples + offset) for offset in (-1e-6, 1e-6))
            groups = np.minimum(samples, 1) + sum(sides)
    first, group = np.unique(groups, return_index=True, return_inverse=True)[1:]
    require_few_periods(2 * np.pi * len(first))
    return samples[np.array([_is_stable_at(family, value) for value in samples[first]])[group]]


def _is_stable_at(family: Varying, value: int) -> bool:
    try:
        return stable(family.at(value))
    except ValueError:  # without its delay the loop is ill-posed
        if value:
            raise
        return False
